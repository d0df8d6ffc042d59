"""`recompute_counters` over 100,000 accounts and 10 million events, beside one query per account.

A worker runs the job, which finds no drift; it reads the summaries, and checks the cache too. Both
baselines sum an account's raw events through their index, with a prepared statement on one
connection. One only reads the sum, and the other also stores it in the counter. Their rates come
from a sample of 2,000 accounts, another in each run, and are extrapolated to all.
"""

import random
from time import perf_counter

from bench.rig.lab import Lab, Site
from bench.rig.results import Row, alternate, at_least, expect
from bench.rig.seeding import UNITS_PER_ACCOUNT, account_id
from billing.plumbing.postgres import connect

_SUM = "SELECT sum(quantity) FROM tallyd.events_between($1, $2, $3) WHERE meter = 'events'"
_STORE = f"""UPDATE tallyd.counters SET used = ({_SUM})
             WHERE account_id = $1 AND window_start = $2 AND meter = 'events' RETURNING used"""


async def _one_by_one(site: Site, query: str, sample: int) -> float:
    ids = [account_id(number) for number in random.sample(range(site.accounts), sample)]
    db = await connect(site.variables["DATABASE_URL"])
    try:
        spans = await db.fetch(
            """SELECT id, window_start, window_end FROM tallyd.accounts
               WHERE id = ANY ($1::text[]) ORDER BY id""",
            ids,
        )
        statement, started = await db.prepare(query), perf_counter()
        units = sum([await statement.fetchval(*span) for span in spans])
        seconds = perf_counter() - started
    finally:
        await db.close()
    expect("units that the baseline summed", units, sample * UNITS_PER_ACCOUNT)
    return sample / seconds


async def run(lab: Lab) -> list[Row]:
    site = await lab.with_history(100_000)
    sample = min(lab.size(2000, least=200), site.accounts)

    async def job_rate() -> float:
        job = await site.run_job("recompute_counters")
        found = job.result["accounts"], job.result["drifted"]
        expect("accounts checked, and drifted", found, (site.accounts, 0))
        assert job.seconds
        return site.accounts / job.seconds

    async with site.start("worker"):
        stored, ours, read = await alternate(
            lab.runs,
            lambda: _one_by_one(site, _STORE, sample),
            job_rate,
            lambda: _one_by_one(site, _SUM, sample),
        )
    work = f"`recompute_counters`, {site.accounts:,} accounts"
    targets = at_least(15, times=True), at_least(50, times=True)
    note = f"both baselines are extrapolated from {sample:,} accounts a run."
    return [
        Row(work, "accounts/s", ours, "a query each, sum and store", stored, *targets, note),
        Row(work, "accounts/s", ours, "a query each, sum only", read, *targets),
    ]
