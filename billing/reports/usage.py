"""An account's usage reports: a summary, a history by UTC day or month, and a breakdown."""

from datetime import datetime, timedelta

from pydantic import BaseModel

from billing.catalog.windows import Window
from billing.context import Context, Transaction
from billing.entitlements.account import get_account, unknown_account
from billing.errors import InvalidInput
from billing.plumbing.formatting import parse_duration
from billing.quotas.figures import load_figures
from billing.reports.aggregates import (
    ACTIVE_DAYS,
    aggregate_spans,
    count_users,
    floor_to,
    gauges_before,
    gauges_still_owned,
    next_start,
    total,
    workspace_departures,
)
from billing.reports.parameters import (
    EARLIEST,
    LATEST,
    Bound,
    bounds,
    check_choice,
    check_limit,
    check_workspace,
    invalid,
)

MAX_ROLLING = timedelta(days=3660)
MAX_HISTORY_ROWS = 1000
_UNITS = {"daily": "day", "monthly": "month"}
MAX_BREAKDOWN_ROWS = 500
# Raw events are read only for a user's day that one of the span's ends cuts through.
_BY_USER = """
    WITH cut AS (
        SELECT day, meter, workspace, user_id FROM tallyd.usage_by_user
        WHERE account_id = $1
          AND day IN (date_trunc('day', $2::timestamptz), date_trunc('day', $3::timestamptz))
          AND last_at >= $2 AND first_at < $3 AND (first_at < $2 OR last_at >= $3)
    ), parts AS (
        SELECT user_id, meter, workspace, quantity, last_at, last_value FROM tallyd.usage_by_user
        WHERE account_id = $1 AND day >= date_trunc('day', $2) AND day < $3
          AND first_at >= $2 AND last_at < $3
        UNION ALL
        SELECT e.* FROM (SELECT DISTINCT day FROM cut) d, LATERAL (
            SELECT user_id, meter, workspace, quantity, at, quantity
            FROM tallyd.events_between($1, greatest($2, d.day), least($3, d.day + interval '24 hours'))
            OFFSET 0
        ) e WHERE (d.day, e.meter, e.workspace, e.user_id) IN (SELECT * FROM cut)
    ), places AS (
        SELECT user_id, meter, sum(quantity) AS total,
               (max(ARRAY[extract(epoch FROM last_at), last_value])
                    FILTER (WHERE meter = ANY ($6::text[])))[2] AS reading
        FROM parts WHERE meter = ANY ($5::text[]) GROUP BY user_id, meter, workspace
    )
    SELECT user_id, ARRAY[{figures}]::numeric[] FROM places
    GROUP BY user_id ORDER BY 2 DESC, 1 LIMIT $4
"""
_FIGURE = {"sum": "sum(total)", "unique_users": "max(1)", "latest": "sum(reading)"}
_USERS_BY_WORKSPACE = f"""
    SELECT r.* FROM (SELECT $2::timestamptz, $3::timestamptz) p (since, until), LATERAL (
        SELECT workspace, meter, count(DISTINCT user_id) {ACTIVE_DAYS} AND meter = ANY ($4::text[])
        GROUP BY 1, 2) r
"""


class MeterUsage(BaseModel):
    used: int
    # The account's pooled limit for the current window; None is unlimited.
    limit: int | None


class Summary(BaseModel):
    period_start: datetime
    period_end: datetime
    active_users: int
    meters: dict[str, MeterUsage]


async def summary(
    ctx: Context, account_id: str, workspace: str | None = None, rolling: str | None = None
) -> Summary:
    """Usage in the current window, or in a `rolling` span up to now, such as `30d`."""
    length, workspace = _rolling_length(rolling) if rolling else None, workspace or None
    async with ctx.transaction() as tx:
        if not (found := await load_figures(tx, [account_id])):
            raise unknown_account(account_id)
        figures = found[0]
        await check_workspace(tx, account_id, workspace)
        window = figures.account.window(tx.catalog, tx.now)
        span = Window(tx.now - length, tx.now) if length else window
        (measured,) = await aggregate_spans(tx, account_id, [span], workspace)
        (users,) = await count_users(tx, account_id, [span], workspace)
    gauges = {(w, m): value for m, w, _, value in figures.gauges if workspace in (None, w)}
    meters = {}
    for name, quota in figures.quotas(tx.catalog, tx.now).items():
        used = {
            "sum": total(measured.sums, name),
            "unique_users": users.get(name, 0),
            "latest": total(gauges, name),
        }[tx.catalog.meters[name].aggregation]
        meters[name] = MeterUsage(used=used, limit=quota.limit)
    return Summary(
        period_start=span.start, period_end=span.end, active_users=users[None], meters=meters
    )


def _rolling_length(rolling: str) -> timedelta:
    try:
        length = parse_duration(rolling)
    except InvalidInput as error:
        raise invalid("rolling", error.message) from None
    if not timedelta(0) < length <= MAX_ROLLING:
        raise invalid("rolling", f"must be more than zero and at most {MAX_ROLLING.days}d.")
    return length


class HistoryRow(BaseModel):
    period_start: datetime
    active_users: int
    meters: dict[str, int]


class History(BaseModel):
    rows: list[HistoryRow]


async def history(
    ctx: Context,
    account_id: str,
    period: str = "daily",
    start: Bound = None,
    end: Bound = None,
    limit: int = 90,
    workspace: str | None = None,
) -> History:
    """Usage in the newest `limit` periods that have events, oldest first."""
    check_choice("period", period, _UNITS)
    check_limit(limit, MAX_HISTORY_ROWS)
    unit, workspace = _UNITS[period], workspace or None
    since, until = bounds(start, end)
    since, until = since or EARLIEST, until or LATEST
    async with ctx.transaction() as tx:
        await get_account(tx, account_id)
        await check_workspace(tx, account_id, workspace)
        # One more than asked for: the newest may have all of its events after `until`.
        found = await tx.db.fetch(
            """SELECT DISTINCT starts_at FROM tallyd.usage_summaries
               WHERE account_id = $1 AND period = $2 AND starts_at >= $3 AND starts_at < $4
                 AND ($5::text IS NULL OR workspace = $5)
               ORDER BY starts_at DESC LIMIT $6""",
            account_id,
            unit,
            floor_to(unit, since),
            until,
            workspace,
            limit + 1,
        )
        spans = [Window(max(at, since), min(next_start(unit, at), until)) for (at,) in found[::-1]]
        if not spans:
            return History(rows=[])
        measured = await aggregate_spans(tx, account_id, spans, workspace)
        counted = await count_users(tx, account_id, spans, workspace)
        readings = await gauges_before(tx, account_id, spans[0].start, workspace)
        left = await workspace_departures(tx, account_id)
    rows = []
    for span, amounts, users in zip(spans, measured, counted, strict=True):
        if not amounts.sums:
            continue
        readings |= amounts.readings
        figures = {"sum": amounts.sums, "latest": gauges_still_owned(readings, left, span.end)}
        meters = {
            name: users.get(name, 0)
            if meter.aggregation == "unique_users"
            else total(figures[meter.aggregation], name)
            for name, meter in tx.catalog.meters.items()
        }
        starts_at = floor_to(unit, span.start)
        rows.append(HistoryRow(period_start=starts_at, active_users=users[None], meters=meters))
    return History(rows=rows[-limit:])


class BreakdownRow(BaseModel):
    key: str
    meters: dict[str, int]


class Breakdown(BaseModel):
    rows: list[BreakdownRow]


async def breakdown(
    ctx: Context,
    account_id: str,
    by: str = "user",
    start: Bound = None,
    end: Bound = None,
    limit: int = 100,
) -> Breakdown:
    """Usage by user or workspace, most first: by the catalog's first meter, then its second, etc."""
    check_choice("by", by, ("user", "workspace"))
    check_limit(limit, MAX_BREAKDOWN_ROWS)
    since, until = bounds(start, end)
    async with ctx.transaction() as tx:
        account = await get_account(tx, account_id)
        window = account.window(tx.catalog, until - timedelta(microseconds=1) if until else tx.now)
        span = Window(since or window.start, until or window.end)
        read = _by_user if by == "user" else _by_workspace
        return Breakdown(rows=await read(tx, account_id, span, limit))


async def _by_user(tx: Transaction, account: str, span: Window, limit: int) -> list[BreakdownRow]:
    meters = tx.catalog.meters
    figures = ", ".join(
        f"coalesce({_FIGURE[meter.aggregation]} FILTER (WHERE meter = ($5)[{n}]), 0)"
        for n, meter in enumerate(meters.values(), 1)
    )
    gauges = tx.catalog.meters_of("latest")
    rows = await tx.db.fetch(
        _BY_USER.format(figures=figures), account, *span, limit, list(meters), gauges
    )
    return [
        BreakdownRow(key=user, meters=dict(zip(meters, map(int, values), strict=True)))
        for user, values in rows
    ]


async def _by_workspace(
    tx: Transaction, account: str, span: Window, limit: int
) -> list[BreakdownRow]:
    catalog = tx.catalog
    (measured,) = await aggregate_spans(tx, account, [span])
    readings = await gauges_before(tx, account, span.end)
    users = await tx.db.fetch(
        _USERS_BY_WORKSPACE, account, *span, catalog.meters_of("unique_users")
    )
    figures = {
        "sum": measured.sums,
        "unique_users": {(workspace, meter): n for workspace, meter, n in users},
        "latest": gauges_still_owned(readings, await workspace_departures(tx, account), span.end),
    }
    rows = [
        BreakdownRow(
            key=workspace,
            meters={
                name: figures[meter.aggregation].get((workspace, name), 0)
                for name, meter in catalog.meters.items()
            },
        )
        for workspace in {workspace for workspace, _ in measured.sums | figures["latest"]}
    ]
    return sorted(rows, key=lambda row: ([-n for n in row.meters.values()], row.key))[:limit]
