"""The hourly sweeps: which accounts they visit, and the sweep for quota alerts that were missed.

A sweep visits the accounts that changed, and those whose minute of the day has come. The latter
finds what no change announced, and a change that was committing just as a sweep began.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from itertools import islice
from typing import Any

from billing.catalog.model import WindowRule
from billing.changes import changing
from billing.context import Context
from billing.plumbing.postgres import Connection, Pool
from billing.plumbing.tally import Tally
from billing.quotas.alerts import announce_thresholds
from billing.quotas.figures import load_figures

# As in `tallyd.turn_of`.
LAP_MINUTES = 23 * 60

_BEGIN = """
    SELECT nextval('tallyd.sweep_round'), s.catalog_id, last.round, last.began_at
    FROM tallyd.state s LEFT JOIN tallyd.sweeps last ON (last.job, last.catalog_id) = ($1, s.catalog_id)
"""
_DUE = """
    SELECT ARRAY(SELECT id FROM tallyd.accounts WHERE changed_in >= $1
                 UNION
                 SELECT id FROM tallyd.accounts WHERE tallyd.turn_of(id) = ANY ($2::int[])
                 ORDER BY id)
"""
_END = """
    INSERT INTO tallyd.sweeps AS old VALUES ($1, $2, $3, $4)
    ON CONFLICT (job) DO UPDATE SET round = $2, began_at = $3, catalog_id = $4 WHERE old.round < $2
"""

_SELECT = """SELECT id, version, coalesce(CASE WHEN $1 THEN billing_anchor END, window_anchor),
                    created_at
             FROM tallyd.accounts"""
_PAGE = f"{_SELECT} WHERE id > $2 ORDER BY id LIMIT $3"
_CHOSEN = f"{_SELECT} WHERE id = ANY ($2::text[]) ORDER BY id"

# (id, version, anchor, created_at). Whole `Account`s would take longer than the work on them.
AccountAnchor = tuple[str, int, datetime, datetime]

CHUNK = 1000

# Generous: it need only let through every account that could be past a threshold.
_CANDIDATES = """
    SELECT c.account_id FROM tallyd.counters c
    JOIN tallyd.accounts a ON a.id = c.account_id JOIN tallyd.plans p ON p.key = a.plan
    WHERE c.used >= $3 AND c.window_start <= $1 AND c.window_end > $1
      AND c.used * 100 >= (p.quotas ->> c.meter)::numeric * $2::int
    UNION
    SELECT id FROM tallyd.accounts WHERE overrides <> '{}' OR quota_withheld OR prorated_until IS NOT NULL
    UNION
    SELECT c.account_id FROM tallyd.grandfathered g
    JOIN tallyd.accounts a ON a.plan = g.plan JOIN tallyd.counters c ON c.account_id = a.id
    WHERE c.window_start <= $1 AND c.window_end > $1
      AND c.used * 100 >= (g.quotas ->> c.meter)::numeric * $2::int
    UNION
    SELECT id FROM tallyd.accounts
    WHERE status = 'trialing' AND subscription_id IS NULL AND trial_ends_at <= $1
    UNION
    SELECT account_id FROM tallyd.gauges WHERE meter = ANY ($4::text[])
    ORDER BY 1
"""
_AMONG = f"SELECT id FROM ({_CANDIDATES}) found (id) WHERE id = ANY ($5::text[]) ORDER BY id"


def _minutes_between(since: datetime, until: datetime) -> list[int] | None:
    """The minutes of the lap in this span. None for all, or if the test clock was set back."""
    first, last = (int(at.timestamp()) // 60 for at in (since, until))
    if not 0 <= last - first < LAP_MINUTES:
        return None
    return [minute % LAP_MINUTES for minute in range(first, last)]


@asynccontextmanager
async def sweeping(ctx: Context, job: str, only_changed: bool) -> AsyncIterator[list[str] | None]:
    """The ids to visit, in order, or None for all, as a job's first sweep under a catalog is.

    If the block fails, the next sweep has the same accounts again.
    """
    ids = None
    async with ctx.transaction(by_key=True) as tx:
        [(this_round, catalog_id, last_round, since)] = await tx.db.fetch(_BEGIN, job)
        if only_changed and since and (minutes := _minutes_between(since, tx.now)) is not None:
            ids = await tx.db.fetchval(_DUE, last_round, minutes)
    yield ids
    if not ctx.dry_run:
        await ctx.pool.execute(_END, job, this_round, tx.now, catalog_id)


class AccountPager:
    """Pages of accounts, with only what their windows depend on. Tasks can share a pager."""

    def __init__(self, size: int, ids: list[str] | None = None) -> None:
        """All accounts, or those of `ids` that still exist."""
        self._left = None if ids is None else iter(ids)
        self._size, self._after, self._lock = size, "", asyncio.Lock()

    async def next_page(self, db: "Connection | Pool", rule: WindowRule) -> list[AccountAnchor]:
        """The next page, empty at the end. The anchor is that of `Account.anchor`."""
        by_billing, rows = rule == "billing_month", list[Any]()
        if self._left is None:
            async with self._lock:
                if rows := await db.fetch(_PAGE, by_billing, self._after, self._size):
                    self._after = rows[-1][0]
        else:
            while not rows and (ids := list(islice(self._left, self._size))):
                rows = await db.fetch(_CHOSEN, by_billing, ids)
        return [(id, version, anchor or created, created) for id, version, anchor, created in rows]


async def _candidates(ctx: Context, among: list[str] | None) -> list[str]:
    async with ctx.transaction(by_key=True) as tx:
        catalog = tx.catalog
        if not (lowest := min(catalog.alerts.thresholds, default=0)):
            return []
        plans = catalog.plan_variants
        quotas = [(m, n) for plan in plans for m, n in plan.base_quotas.items() if n is not None]
        least_used = min((n * lowest // 100 for _, n in quotas), default=None)
        gauges = [meter for meter, _ in quotas if meter in catalog.meters_of("latest")]
        given = tx.now, lowest, least_used, gauges
        if among is None:
            rows = await tx.db.fetch(_CANDIDATES, *given)
        else:
            rows = await tx.db.fetch(_AMONG, *given, among)
    return [row[0] for row in rows]


async def send_missed_alerts(ctx: Context, *, only_changed: bool = False) -> Tally:
    """The safety net under quota alerts, for crossings that no change set off."""
    announced = Tally()
    async with sweeping(ctx, "send_quota_alerts", only_changed) as due:
        ids = await _candidates(ctx, due)
        for start in range(0, len(ids), CHUNK):
            async with changing(ctx) as change:
                locked = await change.lock(ids[start : start + CHUNK])
                crossings = await announce_thresholds(
                    change, change.journal, await load_figures(change, locked)
                )
            announced.add([f"{c.account}: {c.meter} at {c.threshold}%" for c in crossings])
    return announced
