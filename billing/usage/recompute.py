"""Checking open counters against the truth, and the cache against Postgres."""

from dataclasses import asdict, dataclass, field
from math import ceil

from billing.cache.upkeep import republish_stale
from billing.catalog.windows import window_of
from billing.changes import changing
from billing.context import Context
from billing.plumbing.concurrency import task_group
from billing.plumbing.tally import SHOWN
from billing.usage.counters import Drift, Span, find_drift, recount
from billing.usage.sources.pull import Pulled, pull_source
from billing.usage.sweeps import AccountPager, sweeping

CHUNK = 2000
# Chunks in progress at once, so that Postgres does not wait while Python and Redis do their part.
CONCURRENCY = 3


@dataclass
class Recomputed:
    accounts: int = 0
    drifted: int = 0
    first_drifts: list[Drift] = field(default_factory=list)
    republished: int = 0
    sources: dict[str, Pulled] = field(default_factory=dict)

    def add(self, drift: list[Drift]) -> None:
        self.drifted += len(drift)
        self.first_drifts += drift[: SHOWN - len(self.first_drifts)]


async def recompute(ctx: Context, *, only_changed: bool = False) -> Recomputed:
    """Checks counters, then pulls sources whole: last, so that a slow one delays no meter."""
    async with sweeping(ctx, "recompute_counters", only_changed) as ids:
        total = await _check_counters(ctx, ids)
    for name, meter in (await ctx.catalog()).meters.items():
        if meter.source:
            total.sources[name] = await pull_source(ctx, name, meter.source)
    return total


async def _check_counters(ctx: Context, ids: list[str] | None) -> Recomputed:
    """Corrects drift, and only reads the rest. Units in flight are in Redis, and stay there."""
    total, pager = Recomputed(), AccountPager(CHUNK, ids)

    async def check_pages() -> None:
        while True:
            async with ctx.transaction() as tx:
                rule = tx.catalog.window
                if not (page := await pager.next_page(tx.db, rule)):
                    return
                spans = [(id, *window_of(rule, anchor, tx.now)) for id, _, anchor, _ in page]
                suspects = {drift.account for drift in await find_drift(tx, spans)}
            if suspects:
                total.add(await _correct(ctx, suspects))
            behind = await republish_stale(ctx, {id: version for id, version, _, _ in page})
            total.republished += behind
            total.accounts += len(page)

    async with task_group() as tasks:
        for _ in range(CONCURRENCY if ids is None else min(CONCURRENCY, ceil(len(ids) / CHUNK))):
            tasks.create_task(check_pages())
    return total


async def _correct(ctx: Context, ids: set[str]) -> list[Drift]:
    async with changing(ctx) as change:
        accounts = (await change.lock(ids)).values()
        spans: list[Span] = [(a.id, *a.window(change.catalog, change.now)) for a in accounts]
        drift = await recount(change, spans)
        for found in drift:
            message = f"The {found.meter} counter read {found.counted}; corrected to {found.truth}."
            change.journal.audit(found.account, "counter_corrected", message, asdict(found))
        if drift:
            message = (
                f"{len(drift)} counter(s) had drifted and were corrected, such as "
                f"{drift[0].account}'s."
            )
            change.journal.alert_ops("counter_drift", message)
        return drift
