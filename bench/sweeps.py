"""The two hourly checks as the schedule runs them, at 100,000 accounts beside 10,000.

No account changes. A worker first visits all of them, and then runs the job with `only_changed=true`
five times for each figure, which is the median of the times that it records. In the first case each
run follows straight on the last. In the second the last is dated back by an hour, so that the run
also has that hour's share of the daily pass, which grows with the number of accounts.
"""

from functools import partial
from statistics import median

from bench.rig.lab import Lab, Site
from bench.rig.results import Row, alternate, at_most, expect

JOBS = ("recompute_counters", "send_quota_alerts")
REPEATS = 5


async def _milliseconds(site: Site, job: str, hours: int) -> float:
    times = []
    for _ in range(REPEATS):
        await site.ctx.pool.execute(
            "UPDATE tallyd.sweeps SET began_at = began_at - $1 * interval '1 hour'", hours
        )
        run = await site.run_job(job, only_changed=True)
        if job == "recompute_counters":
            share = run.result["accounts"] / site.accounts
            expect(
                f"a share of {share:.3f} is the daily pass's", abs(share - hours / 23) < 0.04, True
            )
        assert run.seconds
        times.append(run.seconds * 1000)
    return median(times)


async def run(lab: Lab) -> list[Row]:
    small, large = await lab.with_history(10_000), await lab.with_history(100_000)
    cases = (
        (0, "nothing changed", (at_most(2, times=True), at_most(1.2, times=True))),
        (1, "nothing changed, with an hour of the daily pass", (None, None)),
    )
    rows = []
    async with small.start("worker"), large.start("worker"):
        for job in JOBS:
            for site in (small, large):
                await site.run_job(job)
                await site.wait_until_idle()
            for hours, case, (must, aim) in cases:
                sides = (partial(_milliseconds, site, job, hours) for site in (large, small))
                ours, theirs = await alternate(lab.runs, *sides)
                work = f"`{job}` at {large.accounts:,}, {case}"
                rows.append(Row(work, "ms", ours, f"at {small.accounts:,}", theirs, must, aim))
    return rows
