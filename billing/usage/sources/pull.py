"""Pulling a meter's totals from its source, and correcting the meter to match.

Where an hour differs, the difference is written as an ordinary correction event. So counters,
alerts, reports and every later recount follow, and know nothing of sources.
"""

from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID, uuid4

from billing.catalog.model import Source
from billing.catalog.windows import Window, window_of
from billing.changes import Change, changing
from billing.context import Context
from billing.entitlements.account import Account
from billing.errors import PassingFault
from billing.journal import clear_alerts
from billing.plumbing.postgres import columns
from billing.plumbing.tally import Tally
from billing.usage.events import EventRow
from billing.usage.ingest import store_cost_events
from billing.usage.rollups import add_to_rollups, group_events
from billing.usage.sources.query import SourceFailed, read_source
from billing.usage.sweeps import AccountPager
from tallyd_client.events import MAX_QUANTITY, new_id

CHUNK = 5000
TRIES = 3
# A warehouse lags, so a window is still read for this long after it has closed.
SOURCE_LAG = timedelta(days=1)
_HOUR = timedelta(hours=1)
_MARK = '{"corrected_by":"source"}'

_SNAPSHOT = """
    WITH ours AS (
        INSERT INTO tallyd.source_hours (pull, hour, workspace, account_id, counted)
        SELECT $1, starts_at, workspace, account_id, quantity FROM tallyd.usage_summaries
        WHERE period = 'hour' AND meter = $2 AND starts_at >= $3 AND starts_at < $4
    ) SELECT coalesce((SELECT version FROM tallyd.sources WHERE meter = $2), 0)
"""
_COMPARE = """
    INSERT INTO tallyd.source_differences
    SELECT $1, hour, workspace, owner, counted, truth FROM (
        SELECT hour, workspace, max(account_id) AS account, sum(counted) AS counted, sum(truth) AS truth
        FROM tallyd.source_hours WHERE pull = $1
        GROUP BY hour, workspace HAVING sum(counted) <> sum(truth)
    ) h LEFT JOIN tallyd.workspaces w ON w.id = h.workspace, coalesce(
        h.account,
        -- An hour in which the workspace changed hands goes to its first owner in that hour.
        (SELECT t.account_id FROM tallyd.tenures t
         WHERE t.workspace = h.workspace AND h.hour < t.until
           AND (t.since IS NULL OR t.since < h.hour + interval '1 hour') ORDER BY t.until LIMIT 1),
        CASE WHEN w.since IS NULL OR w.since < h.hour + interval '1 hour' THEN w.account_id END) owner
    WHERE owner IS NOT NULL
"""
# Whole accounts at a time: half of an account's corrections could set off a false alert.
_NEXT = """
    SELECT account_id, workspace, hour, counted, truth FROM tallyd.source_differences
    WHERE pull = $1 AND account_id > $2 AND account_id <= (
        SELECT max(account_id) FROM (SELECT account_id FROM tallyd.source_differences
                                     WHERE pull = $1 AND account_id > $2 ORDER BY 1 LIMIT $3) page)
    ORDER BY account_id
"""
# Both change nothing if the pull has lost its scratch rows, or another has got ahead of it.
_ADVANCE = """
    UPDATE tallyd.sources SET version = version + 1
    WHERE meter = $1 AND version = $2 AND $3 IN (SELECT id FROM tallyd.source_pulls)
      AND pulled_at IS NOT DISTINCT FROM $4 RETURNING true
"""
_FINISH = """
    UPDATE tallyd.sources SET pulled_at = $4
    WHERE meter = $1 AND version = $2 AND $3 IN (SELECT id FROM tallyd.source_pulls) RETURNING true
"""
_CLEAR = """
    WITH ended AS (
        DELETE FROM tallyd.source_pulls
        WHERE id = $1 OR started_at < now() - interval '6 hours' RETURNING id
    ), hours AS (
        DELETE FROM tallyd.source_hours WHERE pull = $1 OR pull IN (SELECT id FROM ended)
    ) DELETE FROM tallyd.source_differences WHERE pull = $1 OR pull IN (SELECT id FROM ended)
"""


@dataclass
class Pulled:
    rows: int = 0
    corrected: Tally = field(default_factory=Tally)
    net_change: int = 0
    error: str | None = None


@dataclass(frozen=True)
class _Pull:
    id: UUID
    meter: str
    previous: datetime | None
    now: datetime

    @property
    def since(self) -> datetime:
        """Each account's windows are read from the one that contains this to the current one."""
        return min(self.previous or self.now, self.now - SOURCE_LAG)


async def pull_source(ctx: Context, meter: str, source: Source) -> Pulled:
    for _ in range(TRIES):
        try:
            if pulled := await _try_pull(ctx, meter, source):
                return pulled
        except SourceFailed as fault:
            message = f"The source of {meter} failed: {fault}. Its counters stay as they were."
            async with changing(ctx) as change:
                change.journal.alert_ops(f"source:{meter}", message)
            return Pulled(error=message)
    raise PassingFault(
        "source_busy", f"Concurrent runs kept updating {meter}, so this run gave up."
    )


async def _try_pull(ctx: Context, meter: str, source: Source) -> Pulled | None:
    """Pulls once. None if another pull wrote corrections first, which makes this one stale."""
    pool, now = ctx.pool, await ctx.now()
    last = await pool.fetchval("SELECT pulled_at FROM tallyd.sources WHERE meter = $1", meter)
    pull, pulled = _Pull(uuid4(), meter, last, now), Pulled()
    span = await _span(ctx, pull)
    # Scratch rows are written outside transactions, so that a dry run has them too.
    await pool.execute("INSERT INTO tallyd.source_pulls VALUES ($1)", pull.id)
    try:
        # Before the source is read: whatever is ingested from here on counts on top.
        version = await pool.fetchval(_SNAPSHOT, pull.id, meter, *span)
        async with aclosing(read_source(source, span)) as batches:
            async for batch in batches:
                pulled.rows += len(batch)
                await pool.execute(
                    """INSERT INTO tallyd.source_hours (pull, workspace, hour, truth)
                       SELECT $1, * FROM unnest($2::text[], $3::timestamptz[], $4::bigint[])""",
                    pull.id,
                    *columns(batch, 3),
                )
        await pool.execute(_COMPARE, pull.id)
        return pulled if await _apply(ctx, pull, version, pulled) else None
    finally:
        await pool.execute(_CLEAR, pull.id)


async def _span(ctx: Context, pull: _Pull) -> Window:
    """The whole days that cover every account's windows."""
    start, end, pager = pull.now, pull.now, AccountPager(CHUNK)
    rule = (await ctx.catalog()).window
    while page := await pager.next_page(ctx.pool, rule):
        for _, _, anchor, created_at in page:
            start = min(start, window_of(rule, anchor, max(pull.since, created_at)).start)
            end = max(end, window_of(rule, anchor, pull.now).end)
    ends = start, end + timedelta(days=1, microseconds=-1)
    return Window(*(at.replace(hour=0, minute=0, second=0, microsecond=0) for at in ends))


async def _apply(ctx: Context, pull: _Pull, version: int, pulled: Pulled) -> bool:
    after = ""
    while True:
        async with changing(ctx) as change:
            meter = change.catalog.meters.get(pull.meter)
            if meter is None or meter.source is None:
                return True
            rows = await change.db.fetch(_NEXT, pull.id, after, CHUNK)
            await change.db.execute(
                "INSERT INTO tallyd.sources (meter) VALUES ($1) ON CONFLICT DO NOTHING", pull.meter
            )
            claim = pull.meter, version, pull.id
            if not rows:
                await clear_alerts(change, f"source:{pull.meter}")
                return bool(await change.db.fetchval(_FINISH, *claim, pull.now))
            if not await change.db.fetchval(_ADVANCE, *claim, pull.previous):
                return False
            events = await _correct(change, pull, rows)
        pulled.corrected.add(sorted({event.account for event in events}))
        pulled.net_change += sum(event.quantity for event in events)
        version += not ctx.dry_run
        after = rows[-1][0]


async def _correct(change: Change, pull: _Pull, rows: Sequence[Any]) -> list[EventRow]:
    accounts = await change.lock({row[0] for row in rows})
    events = []
    for id, workspace, hour, counted, truth in rows:
        if id not in accounts:
            continue
        parts = await _split_difference(
            change, pull, accounts[id], workspace, hour, int(counted), int(truth)
        )
        for at, difference in parts:
            if quantity := max(-MAX_QUANTITY, min(difference, MAX_QUANTITY)):
                events.append(
                    EventRow(at, quantity, workspace, new_id(), id, pull.meter, None, _MARK)
                )
    await change.db.execute(
        """INSERT INTO tallyd.usage_events (at, quantity, workspace, id, account_id, meter, metadata)
           SELECT *, $7::text::jsonb FROM unnest(
               $1::timestamptz[], $2::bigint[], $3::text[], $4::text[], $5::text[], $6::text[])""",
        *columns(events, 8)[:6],
        _MARK,
    )
    await add_to_rollups(
        change, accounts, group_events(events + await store_cost_events(change, events))
    )
    return events


async def _split_difference(
    change: Change,
    pull: _Pull,
    account: Account,
    workspace: str,
    hour: datetime,
    counted: int,
    truth: int,
) -> list[tuple[datetime, int]]:
    """When in the hour its difference falls; nowhere, if outside the windows being pulled."""
    # No event may be further ahead: a recount does not look there, and would report drift.
    if hour > pull.now + _HOUR:
        return []
    window = account.window(change.catalog, hour)
    edge = window.end if window.end < hour + _HOUR and window.end <= pull.now else None
    if edge:
        window = account.window(change.catalog, edge)
    if window.end <= max(pull.since, account.created_at) or window.start > pull.now:
        return []
    if start := next((at for at in account.fresh_starts if hour < at < hour + _HOUR), None):
        # The source cannot say which side of a fresh start its units are on, so the trial takes them.
        after = await _counted(change, pull, account, workspace, start, hour + _HOUR)
        excess = max(0, after - max(truth, 0))
        return [(hour, truth - counted + excess), (start, -excess)]
    if edge is None:
        return [(hour, truth - counted)]
    # The old window keeps what it has of the hour, up to the truth; the new one gets the rest.
    before = await _counted(change, pull, account, workspace, hour, edge)
    excess = max(0, before - max(truth, 0))
    return [(hour, -excess), (edge, truth - counted + excess)]


async def _counted(
    change: Change, pull: _Pull, account: Account, workspace: str, since: datetime, until: datetime
) -> int:
    units = await change.db.fetchval(
        """SELECT coalesce(sum(quantity), 0) FROM tallyd.events_between($1, $2, $3)
           WHERE workspace = $4 AND meter = $5""",
        account.id,
        since,
        until,
        workspace,
        pull.meter,
    )
    return int(units)
