"""Exact usage for any span of time, from the coarsest summaries that fit inside it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from billing.catalog.windows import Window, add_months
from billing.context import Transaction
from billing.plumbing.postgres import columns
from billing.reports.parameters import EARLIEST

# (workspace, meter) -> figure
Amounts = dict[tuple[str, str], int]

_AMOUNTS = """
    SELECT p.n, r.workspace, r.meter, sum(r.quantity),
           (max(ARRAY[extract(epoch FROM r.last_at), r.last_value])
                FILTER (WHERE r.meter = ANY ($7::text[])))[2]
    FROM unnest($3::int[], $4::text[], $5::timestamptz[], $6::timestamptz[])
        AS p (n, period, since, until), LATERAL (
        SELECT workspace, meter, quantity, last_at, last_value FROM tallyd.usage_summaries s
        WHERE account_id = $1 AND s.period = p.period AND starts_at >= since AND starts_at < until
        UNION ALL
        SELECT workspace, meter, quantity, at, quantity FROM tallyd.events_between($1, since, until)
        WHERE p.period = 'raw'
        OFFSET 0
    ) r WHERE $2::text IS NULL OR r.workspace = $2
    GROUP BY 1, 2, 3
"""
# A user's day shows that they were active, unless the span lies between its first and last event.
ACTIVE_DAYS = """
    FROM tallyd.usage_by_user u
    WHERE u.account_id = $1 AND u.day > since - interval '24 hours' AND u.day < until
      AND u.last_at >= since AND u.first_at < until
      AND (u.first_at >= since OR u.last_at < until OR (u.workspace, u.meter, u.user_id) IN (
           SELECT workspace, meter, user_id FROM tallyd.events_between($1, since, until)))
"""
_USERS = f"""
    SELECT p.n, r.* FROM unnest($3::int[], $4::timestamptz[], $5::timestamptz[]) p (n, since, until),
    LATERAL (
        SELECT meter, count(DISTINCT user_id) FROM (
            SELECT DISTINCT meter, user_id {ACTIVE_DAYS} AND ($2::text IS NULL OR workspace = $2)
        ) seen GROUP BY ROLLUP (meter)
    ) r
"""


@dataclass
class SpanUsage:
    sums: Amounts = field(default_factory=dict)
    # The newest reading of each gauge within the span.
    readings: Amounts = field(default_factory=dict)


def floor_to(period: str, moment: datetime) -> datetime:
    hour = moment.replace(minute=0, second=0, microsecond=0)
    if period == "hour":
        return hour
    return hour.replace(hour=0) if period == "day" else hour.replace(day=1, hour=0)


def next_start(period: str, start: datetime) -> datetime:
    if period == "month":
        return add_months(start, 1)
    return start + timedelta(hours=1 if period == "hour" else 24)


def _split_span(
    since: datetime, until: datetime, periods: Sequence[str] = ("month", "day", "hour")
) -> Iterator[tuple[str, datetime, datetime]]:
    if since >= until:
        return
    if not periods:
        yield "raw", since, until
        return
    period, *finer = periods
    first, last = floor_to(period, since), floor_to(period, until)
    if first < since:
        first = next_start(period, first)
    if first >= last:
        yield from _split_span(since, until, finer)
        return
    yield from _split_span(since, first, finer)
    yield period, first, last
    yield from _split_span(last, until, finer)


async def aggregate_spans(
    tx: Transaction, account_id: str, spans: Sequence[Window], workspace: str | None = None
) -> list[SpanUsage]:
    pieces = ((n, *piece) for n, span in enumerate(spans) for piece in _split_span(*span))
    found = [SpanUsage() for _ in spans]
    for n, place, meter, total, reading in await tx.db.fetch(
        _AMOUNTS, account_id, workspace, *columns(pieces, 4), tx.catalog.meters_of("latest")
    ):
        found[n].sums[place, meter] = int(total)
        if reading is not None:
            found[n].readings[place, meter] = int(reading)
    return found


async def count_users(
    tx: Transaction, account_id: str, spans: Sequence[Window], workspace: str | None = None
) -> list[dict[str | None, int]]:
    """For each span, the distinct users of each meter, and under None those of all meters."""
    found: list[dict[str | None, int]] = [{} for _ in spans]
    numbered = columns(((n, *span) for n, span in enumerate(spans)), 3)
    for n, meter, users in await tx.db.fetch(_USERS, account_id, workspace, *numbered):
        found[n][meter] = users
    return found


async def gauges_before(
    tx: Transaction, account_id: str, until: datetime, workspace: str | None = None
) -> Amounts:
    if not tx.catalog.meters_of("latest"):
        return {}
    return (await aggregate_spans(tx, account_id, [Window(EARLIEST, until)], workspace))[0].readings


async def workspace_departures(tx: Transaction, account_id: str) -> dict[str, datetime | None]:
    """When each workspace left the account, which ends its gauges; None while it stays."""
    rows = await tx.db.fetch(
        """SELECT workspace, max(until) FROM tallyd.tenures WHERE account_id = $1 GROUP BY 1
           UNION ALL SELECT id, NULL FROM tallyd.workspaces WHERE account_id = $1
           ORDER BY 2 NULLS LAST""",
        account_id,
    )
    return {row[0]: row[1] for row in rows}


def gauges_still_owned(
    readings: Amounts, left: dict[str, datetime | None], until: datetime
) -> Amounts:
    """The gauge values of the workspaces that the account still had at `until`."""
    return {
        key: value
        for key, value in readings.items()
        if key[0] in left and (left[key[0]] or until) >= until
    }


def total(amounts: Amounts, meter: str) -> int:
    return sum(value for (_, name), value in amounts.items() if name == meter)
