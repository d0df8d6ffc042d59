"""Rebuilding the gate's cache for 100,000 accounts, after Redis has lost it.

The cache is emptied under a running worker. The clock stops when the worker declares it whole, and
so includes the time that it takes to notice, which is up to a second. On the way, it notes when the
gate answers for the least recent of the 1 in 100 accounts that were active last. The baseline is the
same benchmark of the released version, which runs straight afterwards on servers of its own.
"""

from time import perf_counter

from bench.rig.lab import Lab, Site
from bench.rig.processes import until
from bench.rig.released import RELEASE, released_figures
from bench.rig.results import Row, at_most, expect
from bench.rig.seeding import UNITS_PER_ACCOUNT, account_id, workspace_id
from billing.cache.upkeep import is_ready
from billing.changes import changing
from billing.plumbing.redis import command
from tallyd_client import AsyncGate, keys


async def _once(site: Site, active: str) -> tuple[float, float, float]:
    """Seconds until that workspace is answered, and until all are; and bytes for each account."""
    redis = site.ctx.redis
    async with AsyncGate.from_url(
        site.variables["REDIS_URL"], timeout=10, on_unavailable="refuse"
    ) as gate:
        # By default Valkey frees the memory later, which would spoil the size.
        await command(redis, "FLUSHDB", "SYNC")
        started, empty = perf_counter(), (await redis.info("memory"))["used_memory"]
        await until("an active account", lambda: gate.check(active), 600, pause=0.05)
        first = perf_counter() - started
        await until("the cache", lambda: command(redis, "HEXISTS", keys.META, "ready"), 600, 0.05)
        whole = perf_counter() - started
        size = (await redis.info("memory"))["used_memory"] - empty
        expect("the cache is whole", await is_ready(site.ctx), True)
        expect("workspaces cached", await command(redis, "HLEN", keys.WORKSPACES), site.accounts)
        used = (await gate.check(workspace_id(site.accounts - 1), "events")).used
        expect("an account's usage at the gate", used, UNITS_PER_ACCOUNT)
    return first, whole, size / site.accounts


async def run(lab: Lab) -> list[Row]:
    site = await lab.with_history(100_000)
    for numbers in ([2], range(102, site.accounts, 100)):
        async with changing(site.ctx) as change:
            for id in await change.lock(map(account_id, numbers)):
                change.touch(id, usage_only=True)
    async with site.start("worker"):
        runs = [await _once(site, workspace_id(2)) for _ in range(lab.runs)]
    first, whole, sizes = zip(*runs, strict=True)
    work, rows = f"Rebuilding the cache, {site.accounts:,} accounts", []
    if theirs := await released_figures(lab, "rebuild"):
        targets = at_most(0.5, times=True), at_most(0.2, times=True)
        rows.append(Row(work, "s", whole, RELEASE, theirs, *targets))
    else:
        rows.append(Row(work, "s", whole, note=f"the baseline needs {RELEASE} in git's history."))
    return [
        *rows,
        Row(f"{work}, until the active 1% are answered", "s", first),
        Row("The cache in Redis, per account", "bytes", sizes),
    ]
