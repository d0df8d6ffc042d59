"""Each hourly job at 100,000 accounts beside itself at 10,000: time, and the worker's peak memory.

A new worker runs the job to warm up, then with nothing due, and then with 1 account in 100 due. The
time is the one that the worker records for the run. The peak is read every 10 ms until the mail that
the job wrote has been rendered too. "The same memory" is taken as within a tenth. The two checks
visit every account here, as in a run started by hand; `sweeps.py` has them as they are scheduled.
"""

from dataclasses import dataclass
from functools import reduce
from operator import getitem
from typing import Any

from bench.rig.lab import Lab, Site
from bench.rig.processes import watching_memory
from bench.rig.results import Row, at_most, expect
from bench.rig.seeding import account_id


@dataclass(frozen=True)
class Sweep:
    job: str
    # Where its result says how many it dealt with.
    count: tuple[str, ...]
    # Which of every 100 accounts the statement makes due; see customers.sql.
    offset: int
    make_due: str


SWEEPS = (
    Sweep(
        "expire_trials",
        ("expired", "count"),
        1,
        """UPDATE tallyd.accounts SET status = 'trialing', plan = 'growth',
                  trial_ends_at = date_trunc('second', tallyd.now()) WHERE id = ANY ($1::text[])""",
    ),
    Sweep(
        "roll_over_windows",
        ("closed", "count"),
        5,
        """UPDATE tallyd.accounts SET window_start = created_at, window_end = window_start
           WHERE id = ANY ($1::text[])""",
    ),
    Sweep(
        "recompute_counters",
        ("drifted",),
        6,
        "UPDATE tallyd.counters SET used = used + 1 WHERE account_id = ANY ($1::text[])",
    ),
    Sweep(
        "send_quota_alerts",
        ("announced", "count"),
        0,
        "DELETE FROM tallyd.quota_alerts WHERE account_id = ANY ($1::text[])",
    ),
)


@dataclass(frozen=True)
class Cost:
    quiet_ms: float
    quiet_mb: float
    due_ms: float
    due_mb: float


async def _cost(site: Site, sweep: Sweep) -> Cost:
    figures = []
    async with site.start("worker") as worker:
        # The cost of connecting is the same at both sizes, and would flatter the ratio.
        await site.run_job(sweep.job)
        for due in ([], [account_id(n) for n in range(sweep.offset, site.accounts, 100)]):
            await site.ctx.pool.execute(sweep.make_due, due)
            async with watching_memory(worker) as sizes:
                job = await site.run_job(sweep.job)
                await site.wait_until_idle()
            dealt_with: Any = reduce(getitem, sweep.count, job.result)
            expect(f"accounts that {sweep.job} dealt with", dealt_with, len(due))
            assert job.seconds
            figures += [job.seconds * 1000, max(sizes)]
    return Cost(*figures)


async def run(lab: Lab) -> list[Row]:
    small, large = await lab.with_history(10_000), await lab.with_history(100_000)
    time, memory = at_most(12, times=True), at_most(1.1, times=True)
    columns = (
        ("quiet_ms", "nothing due", "ms", time),
        ("due_ms", "1% due", "ms", time),
        ("quiet_mb", "nothing due, memory", "MB", memory),
        ("due_mb", "1% due, memory", "MB", memory),
    )
    rows = []
    for sweep in SWEEPS:
        runs = [(await _cost(large, sweep), await _cost(small, sweep)) for _ in range(lab.runs)]
        for field, case, unit, must in columns:
            ours, theirs = ([getattr(costs[side], field) for costs in runs] for side in (0, 1))
            work = f"`{sweep.job}` at {large.accounts:,}, {case}"
            rows.append(Row(work, unit, ours, f"at {small.accounts:,}", theirs, must))
    return rows
