"""Rollups: adding new events to the summaries by hour, day, month and user, and to the counters.

`group_events` needs no lock, so it is done before any. `add_to_rollups` needs the accounts locked.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from operator import attrgetter, itemgetter
from typing import Any, TypeVar

from billing.catalog.windows import Window
from billing.changes import Change
from billing.entitlements.account import Account
from billing.packs.repository import record_pack_usage
from billing.plumbing.postgres import columns
from billing.usage.caps import count_caps
from billing.usage.events import EventRow

_AT, _QUANTITY = itemgetter(0), itemgetter(1)
# Of two gauge values the later stands; at the same microsecond, the higher.
_RECENCY = itemgetter(0, 1)
_HOUR, _DAY = timedelta(hours=1), timedelta(days=1)
_Period = TypeVar("_Period", bound=tuple[datetime, datetime])

# Of two gauge values the later stands; at the same microsecond, the higher.
_NEWEST = """
    last_value = CASE WHEN (excluded.last_at, excluded.last_value) > (old.last_at, old.last_value)
                      THEN excluded.last_value ELSE old.last_value END,
    last_at = greatest(old.last_at, excluded.last_at)
"""
_SUMMARIES = f"""
    INSERT INTO tallyd.usage_summaries AS old
        (account_id, period, starts_at, meter, workspace, quantity, events, last_at, last_value)
    SELECT account, period, date_trunc(period, last_at), meter, workspace, sum(quantity),
           sum(events), max(last_at), (array_agg(last_value ORDER BY last_at DESC))[1]
    FROM unnest($1::text[], $2::text[], $3::text[], $4::numeric[], $5::bigint[],
                $6::timestamptz[], $7::bigint[])
             AS h (account, meter, workspace, quantity, events, last_at, last_value),
         unnest(ARRAY['hour', 'day', 'month']) period
    GROUP BY 1, 2, 3, 4, 5
    ON CONFLICT (account_id, period, starts_at, meter, workspace) DO UPDATE
    SET quantity = old.quantity + excluded.quantity, events = old.events + excluded.events, {_NEWEST}
"""
_BY_USER = f"""
    INSERT INTO tallyd.usage_by_user AS old
        (account_id, meter, workspace, user_id, quantity, first_at, last_at, last_value, day)
    SELECT *, date_trunc('day', last_at)
    FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::numeric[],
                $6::timestamptz[], $7::timestamptz[], $8::bigint[])
        AS u (account, meter, workspace, who, quantity, first_at, last_at, last_value)
    ON CONFLICT (account_id, day, meter, workspace, user_id) DO UPDATE
    SET quantity = old.quantity + excluded.quantity,
        first_at = least(old.first_at, excluded.first_at), {_NEWEST}
"""
_COUNTERS = """
    INSERT INTO tallyd.counters AS old (account_id, meter, window_start, window_end, used)
    SELECT * FROM unnest($1::text[], $2::text[], $3::timestamptz[], $4::timestamptz[], $5::numeric[])
    ON CONFLICT (account_id, window_start, meter) DO UPDATE SET used = old.used + excluded.used
    RETURNING account_id, meter, window_start, used
"""
_WINDOW_USERS = """
    INSERT INTO tallyd.window_users (account_id, meter, window_start, user_id)
    SELECT * FROM unnest($1::text[], $2::text[], $3::timestamptz[], $4::text[])
    ON CONFLICT DO NOTHING RETURNING account_id, meter, window_start, user_id
"""
_GAUGES = """
    INSERT INTO tallyd.gauges AS old (account_id, meter, workspace, at, value)
    SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::timestamptz[], $5::bigint[])
    ON CONFLICT (account_id, meter, workspace) DO UPDATE SET at = excluded.at, value = excluded.value
    WHERE (excluded.at, excluded.value) > (old.at, old.value)
"""


@dataclass(frozen=True)
class GroupedEvents:
    """A batch totalled by hour and by user. Each list of events ends with the newest."""

    in_order: list[EventRow]
    # By account, meter and workspace.
    series: dict[tuple[str, str, str], list[EventRow]]
    # Columns, for `unnest`.
    hours: list[Sequence[Any]]
    users: list[Sequence[Any]]


def group_events(events: Sequence[EventRow]) -> GroupedEvents:
    in_order = sorted(events, key=_RECENCY)
    series = _group_by(itemgetter(4, 5, 2), in_order)
    hours, users = [], []
    for key, of_series in series.items():
        for _, hour in split(of_series, _hour):
            hours.append((*key, total(hour), len(hour), *_RECENCY(hour[-1])))
        for _, day in split(of_series, _day):
            for user, theirs in _group_by(itemgetter(6), day).items():
                if user is not None:
                    users.append((*key, user, total(theirs), theirs[0].at, *_RECENCY(theirs[-1])))
    return GroupedEvents(in_order, series, columns(hours, 7), columns(users, 8))


def split(
    events: list[EventRow], period_of: Callable[[datetime], _Period]
) -> Iterator[tuple[_Period, list[EventRow]]]:
    """Events in order of time, cut into periods, each of which is a start and an end."""
    first = 0
    while first < len(events):
        period = period_of(events[first].at)
        stop = bisect_left(events, period[1], first + 1, key=_AT)
        yield period, events[first:stop]
        first = stop


def total(events: list[EventRow]) -> int:
    return sum(map(_QUANTITY, events))


def _group_by(key: Callable[[EventRow], Any], events: list[EventRow]) -> dict[Any, list[EventRow]]:
    groups = defaultdict(list)
    for event in events:
        groups[key(event)].append(event)
    return groups


def _hour(at: datetime) -> tuple[datetime, datetime]:
    start = datetime(at.year, at.month, at.day, at.hour, 0, 0, 0, at.tzinfo)
    return start, start + _HOUR


def _day(at: datetime) -> tuple[datetime, datetime]:
    start = datetime(at.year, at.month, at.day, 0, 0, 0, 0, at.tzinfo)
    return start, start + _DAY


async def add_to_rollups(
    change: Change, accounts: Mapping[str, Account], batch: GroupedEvents
) -> None:
    if batch.in_order:
        await change.db.execute(_SUMMARIES, *batch.hours)
        if batch.users[0]:
            await change.db.execute(_BY_USER, *batch.users)
        await _add_to_counters(change, accounts, batch)
        for id, is_drawn in (await record_pack_usage(change, accounts, batch.series)).items():
            change.is_drawn[id] = is_drawn and change.is_drawn.get(id, True)
        if capped := {kind.meter for kind in change.catalog.cap_kinds}:
            events = (e for e in batch.in_order if e.meter in capped)
            uses = ((e.account, e.meter, e.at, e.workspace, e.user, e.quantity) for e in events)
            await count_caps(change, accounts, uses)


async def _add_to_counters(
    change: Change, accounts: Mapping[str, Account], batch: GroupedEvents
) -> None:
    catalog = change.catalog
    added: Counter[tuple[str, str, Window]] = Counter()
    users: set[tuple[str, str, datetime, str | None]] = set()
    gauges: dict[tuple[str, str, str], tuple[datetime, int]] = {}
    for (account, meter, workspace), events in batch.series.items():
        change.touch(account, usage_only=True)
        kind = catalog.meters[meter].aggregation
        if kind == "latest":
            gauges[account, meter, workspace] = events[-1].at, events[-1].quantity
            continue
        for window, part in split(events, partial(accounts[account].window, catalog)):
            if accounts[account].fresh_starts:
                part = _after_the_trial(change, accounts[account], window, part)
            if not part:
                continue
            if kind == "sum":
                added[account, meter, window] += total(part)
            else:
                users.update((account, meter, window.start, event.user) for event in part)
    if users:
        for account, meter, start, user in await change.db.fetch(_WINDOW_USERS, *columns(users, 4)):
            added[account, meter, accounts[account].window(catalog, start)] += 1
            change.updates[account].users.append((meter, int(start.timestamp()), user))
    if added:
        rows = ((account, meter, *window, n) for (account, meter, window), n in added.items())
        for account, meter, start, used in await change.db.fetch(_COUNTERS, *columns(rows, 5)):
            if used < 0:
                _alert_negative_total(change, account, meter, start, used)
    if gauges:
        await change.db.execute(_GAUGES, *columns((k + v for k, v in gauges.items()), 5))
        for account, meter, workspace in gauges:
            change.updates[account].gauges.append((meter, workspace))


def _after_the_trial(
    change: Change, account: Account, window: Window, events: list[EventRow]
) -> list[EventRow]:
    """One meter's events that the window counts. The gate forgets the others' users."""
    first = bisect_left(events, account.counts_from(window), key=attrgetter("at"))
    if change.catalog.meters[events[0].meter].aggregation == "unique_users":
        change.updates[account.id].to_verify += [
            (e.meter, e.workspace, int(e.at.timestamp()), e.user) for e in events[:first]
        ]
    return events[first:]


def _alert_negative_total(
    change: Change, account: str, meter: str, start: datetime, used: int
) -> None:
    is_paid_in = any(meter in each.costs for each in change.catalog.meters.values())
    change.journal.alert_ops(
        f"negative_usage:{meter}:{account}",
        f"Corrections took {account}'s {meter} to {used} in the window from {start:%Y-%m-%d}, so it "
        "can use that much more than its quota. Check the negative quantities that the app sends. "
        "Give each correction the `at` of the event that it corrects. Without one it counts in the "
        f"present window{', at the present `costs`' if is_paid_in else ''}.",
        account,
    )
