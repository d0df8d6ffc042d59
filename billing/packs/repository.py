"""Storing the pack ledgers of locked accounts: their new facts, and the result of their replay."""

import json
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import astuple, replace
from datetime import datetime
from math import inf
from operator import attrgetter
from typing import NamedTuple, Protocol

from billing.context import Transaction
from billing.entitlements.account import Account
from billing.packs.ledger import INSTANT, Ledger, Lot, QuotaPeriod, RolloverRule, quota_period_of
from billing.packs.replay import Replay
from billing.plumbing.postgres import columns

# (account, meter)
Key = tuple[str, str]
_QUANTITY = attrgetter("quantity")

_LOTS = """
    SELECT account_id, meter, id, quantity, granted_at, expires_at,
           ARRAY(SELECT (at, units) FROM tallyd.pack_reversals r WHERE lot = l.id ORDER BY r.id),
           spend_first
    FROM tallyd.pack_lots l WHERE account_id = ANY ($1::text[]) AND source IS DISTINCT FROM 'rollover'
"""
_PERIODS = """
    SELECT account_id, meter, since, window_rule, anchor, quota, granted, trial_ends_at,
           quota_after_trial, opening, rollover
    FROM tallyd.pack_terms WHERE account_id = ANY ($1::text[]) ORDER BY since
"""
_FRESH_STARTS = """
    SELECT id, unnest(pack_meters), fresh_starts FROM tallyd.accounts
    WHERE id = ANY ($1::text[]) AND fresh_starts <> '{}'
"""
_ADD_USAGE = """
    WITH spans AS (
        INSERT INTO tallyd.pack_spans AS old (account_id, meter, since, used)
        SELECT * FROM unnest($1::text[], $2::text[], $3::timestamptz[], $4::numeric[])
        ON CONFLICT (account_id, meter, since) DO UPDATE SET used = old.used + excluded.used
    )
    UPDATE tallyd.pack_terms t SET opening = opening + n.units
    FROM unnest($5::text[], $6::text[], $7::timestamptz[], $8::numeric[])
        AS n (account, meter, since, units)
    WHERE (t.account_id, t.meter, t.since) = (n.account, n.meter, n.since)
"""
_STORE = """
    WITH lots AS (
        UPDATE tallyd.pack_lots l SET spent = n.spent
        FROM unnest($1::bigint[], $2::bigint[]) AS n (id, spent)
        WHERE l.id = n.id AND l.spent <> n.spent
    )
    UPDATE tallyd.pack_spans s SET drawn = n.drawn
    FROM unnest($3::text[], $4::text[], $5::timestamptz[], $6::bigint[])
        AS n (account, meter, since, drawn)
    WHERE (s.account_id, s.meter, s.since) = (n.account, n.meter, n.since) AND s.drawn <> n.drawn
"""
# Usage that the head of its ledger has room for. The replay would store the same.
_DRAW = """
    WITH fitting AS MATERIALIZED (
        SELECT h.account_id, h.meter, h.since, h.lot, n.units
        FROM unnest($1::text[], $2::text[], $3::numeric[], $4::timestamptz[], $5::timestamptz[])
            AS n (account, meter, units, earliest, latest)
        JOIN tallyd.pack_heads h ON (h.account_id, h.meter) = (n.account, n.meter)
        WHERE n.earliest >= h.since AND greatest(n.latest, $6) < h.until AND n.units >= 0
          AND h.ceiling >= n.units + coalesce((
              SELECT used FROM tallyd.pack_spans s
              WHERE (s.account_id, s.meter, s.since) = (h.account_id, h.meter, h.since)), 0)
    ), spans AS (
        INSERT INTO tallyd.pack_spans AS old (account_id, meter, since, used, drawn)
        SELECT account_id, meter, since, units, CASE WHEN lot IS NULL THEN 0 ELSE units END FROM fitting
        ON CONFLICT (account_id, meter, since)
        DO UPDATE SET used = old.used + excluded.used, drawn = old.drawn + excluded.drawn
    ), lots AS (
        UPDATE tallyd.pack_lots l SET spent = spent + f.units FROM fitting f WHERE l.id = f.lot
    )
    SELECT account_id, meter FROM fitting
"""
# `$1` and `$2` name the ledgers, and the rest is all their rolled-over lots. Returns the new ones.
_STORE_ROLLED = """
    WITH derived AS (
        SELECT * FROM unnest($3::text[], $4::text[], $5::timestamptz[], $6::bigint[], $7::timestamptz[],
                             $8::timestamptz[], $9::bigint[], $10::bigint[], $11::timestamptz[],
                             $12::bigint[])
            AS n (account, meter, at, quantity, expiry, spend_by, spent, trimmed, trim_at, trim_to)
    ), stored AS (
        SELECT l.id, l.account_id AS account, l.meter, l.granted_at AS at
        FROM unnest($1::text[], $2::text[]) AS k (account, meter)
        JOIN tallyd.pack_lots l ON (l.account_id, l.meter, l.source) = (k.account, k.meter, 'rollover')
    ), paired AS MATERIALIZED (
        SELECT * FROM derived FULL JOIN stored USING (account, meter, at)
    ), gone AS (
        DELETE FROM tallyd.pack_lots WHERE id = ANY (ARRAY(SELECT id FROM paired WHERE quantity IS NULL))
    ), changed AS (
        UPDATE tallyd.pack_lots l
        SET (quantity, expires_at, spend_by, spent, trimmed, trim_at, trim_to)
            = (n.quantity, n.expiry, n.spend_by, n.spent, n.trimmed, n.trim_at, n.trim_to)
        FROM paired n WHERE l.id = n.id AND n.quantity IS NOT NULL
          AND (l.quantity, l.expires_at, l.spend_by, l.spent, l.trimmed, l.trim_at, l.trim_to)
              IS DISTINCT FROM (n.quantity, n.expiry, n.spend_by, n.spent, n.trimmed, n.trim_at, n.trim_to)
    )
    INSERT INTO tallyd.pack_lots (account_id, meter, granted_at, quantity, expires_at, spend_by, spent,
                                  trimmed, trim_at, trim_to, pack, source, spend_first, expiry_noted)
    SELECT account, meter, at, quantity, expiry, spend_by, spent, trimmed, trim_at, trim_to,
           'rollover', 'rollover', true, true
    FROM paired WHERE id IS NULL ORDER BY at
    RETURNING account_id, meter, quantity, expires_at
"""
# The replay knows a rolled-over lot by its negated time.
_STORE_HEADS = """
    INSERT INTO tallyd.pack_heads AS old
    SELECT account, n.meter, since, until, window_end, CASE WHEN lot > 0 THEN lot ELSE (
               SELECT id FROM tallyd.pack_lots l WHERE l.source = 'rollover'
                 AND (l.account_id, l.meter, l.granted_at) = (account, n.meter, to_timestamp(-lot))) END,
           ceiling, carries::jsonb
    FROM unnest($1::text[], $2::text[], $3::timestamptz[], $4::timestamptz[], $5::timestamptz[],
                $6::bigint[], $7::numeric[], $8::text[])
        AS n (account, meter, since, until, window_end, lot, ceiling, carries)
    ON CONFLICT (account_id, meter) DO UPDATE
    SET (since, until, window_end, lot, ceiling, carries) = (excluded.since, excluded.until,
        excluded.window_end, excluded.lot, excluded.ceiling, excluded.carries)
"""
_OPENING = """
    SELECT coalesce(sum(quantity), 0) FROM tallyd.usage_in_span($1, $3, $4) WHERE meter = $2
"""
_GRANTED = """
    SELECT coalesce(sum(quantity), 0) FROM tallyd.grants
    WHERE account_id = $1 AND meter = $2 AND granted_at BETWEEN $3 AND $4
"""
_DELETE_SINCE = """
    WITH periods AS (
        DELETE FROM tallyd.pack_terms WHERE account_id = $1 AND meter = $2 AND since >= $3
    ), rolled AS (
        DELETE FROM tallyd.pack_lots
        WHERE account_id = $1 AND meter = $2 AND source = 'rollover' AND granted_at > $3
    ), head AS (
        DELETE FROM tallyd.pack_heads WHERE account_id = $1 AND meter = $2
    ), spans AS (
        DELETE FROM tallyd.pack_spans WHERE account_id = $1 AND meter = $2 AND since >= $3
        RETURNING used
    ) SELECT coalesce(sum(used), 0) FROM spans
"""
_USAGE_BY_SPAN = """
    SELECT ($4::timestamptz[])[width_bucket(at, $4::timestamptz[])], sum(quantity)
    FROM tallyd.events_between($1, $3, 'infinity') WHERE meter = $2 GROUP BY 1
"""


async def _load(tx: Transaction, accounts: Collection[str]) -> dict[Key, Ledger]:
    """Reads the accounts' ledgers, without their usage."""
    ledgers: dict[Key, Ledger] = defaultdict(Ledger)
    for account, meter, *lot in await tx.db.fetch(_LOTS, list(accounts)):
        ledgers[account, meter].lots.append(Lot(*lot))
    for account, meter, *period, opening, rules in await tx.db.fetch(_PERIODS, list(accounts)):
        period.append(None if opening is None else int(opening))
        period.append(tuple(RolloverRule(*rule) for rule in rules or ()))
        ledgers[account, meter].periods.append(QuotaPeriod(*period))
    for account, meter, fresh_starts in await tx.db.fetch(_FRESH_STARTS, list(accounts)):
        ledgers[account, meter].fresh_starts = fresh_starts
    return ledgers


class CountedEvent(Protocol):
    @property
    def at(self) -> datetime: ...
    @property
    def quantity(self) -> int: ...


class RolledOver(NamedTuple):
    account: str
    meter: str
    quantity: int
    expires_at: datetime


async def record_pack_usage(
    tx: Transaction,
    accounts: Mapping[str, Account],
    series: Mapping[tuple[str, str, str], Sequence[CountedEvent]],
) -> dict[str, bool]:
    """Adds new events to the ledgers. `series` has them by account, meter and workspace, oldest first.

    Returns, by account, whether its ledgers are up to date without a replay.
    """
    if not (is_drawn := {id: True for id, account in accounts.items() if account.pack_meters}):
        return {}
    kept: dict[Key, list[Sequence[CountedEvent]]] = defaultdict(list)
    for (account, meter, _), events in series.items():
        if meter in accounts[account].pack_meters:
            kept[account, meter].append(events)
    if kept and tx.catalog.rollover_meters:
        totals = [(*key, *_total_and_times(parts)) for key, parts in kept.items()]
        for account, meter in await tx.db.fetch(_DRAW, *columns(totals, 5), tx.now):
            del kept[account, meter]
    if rest := [(*k, e.at, e.quantity) for k, parts in kept.items() for es in parts for e in es]:
        await _add_to_spans(tx, rest)
    return is_drawn | {account: False for account, _ in kept} if tx.catalog.rollover_meters else {}


def _total_and_times(parts: list[Sequence[CountedEvent]]) -> tuple[int, datetime, datetime]:
    total, earliest, latest = 0, parts[0][0].at, parts[0][-1].at
    for events in parts:
        total += sum(map(_QUANTITY, events))
        earliest, latest = min(earliest, events[0].at), max(latest, events[-1].at)
    return total, earliest, latest


async def _add_to_spans(tx: Transaction, events: list[tuple[str, str, datetime, int]]) -> None:
    ledgers = await _load(tx, {event[0] for event in events})
    openings = {key: list(ledger.openings()) for key, ledger in ledgers.items()}
    spans: Counter[tuple[str, str, datetime]] = Counter()
    opened: Counter[tuple[str, str, datetime]] = Counter()
    for account, meter, at, quantity in events:
        if span := ledgers[account, meter].span_of(at):
            spans[account, meter, span] += quantity
        for start, since in openings[account, meter]:
            if start <= at < since:
                opened[account, meter, since] += quantity
    await tx.db.execute(
        _ADD_USAGE,
        *columns(((*key, units) for key, units in spans.items()), 4),
        *columns(((*key, units) for key, units in opened.items()), 4),
    )


async def replay_ledgers(tx: Transaction, present: Mapping[Key, QuotaPeriod]) -> list[RolledOver]:
    """Stores the changed quota periods, and the replay's results. Returns what has newly rolled over."""
    accounts = list({account for account, _ in present})
    ledgers = await _load(tx, accounts)
    for account, meter, since, used in await tx.db.fetch(
        "SELECT account_id, meter, since, used FROM tallyd.pack_spans WHERE account_id = ANY ($1)",
        accounts,
    ):
        ledgers[account, meter].usage[since] = int(used)
    lots: Counter[int | None] = Counter()
    spans: Counter[tuple[str, str, datetime]] = Counter()
    for key, period in present.items():
        await _add_period_if_changed(tx, key, ledgers[key], period)
    # A transaction that waited for the account's lock must not reopen a window that the last one closed.
    reached: dict[Key, datetime] = {}
    if with_heads := [key[0] for key in present if ledgers[key].spends_first]:
        query = "SELECT account_id, meter, since FROM tallyd.pack_heads WHERE account_id = ANY ($1)"
        reached = {(id, meter): since for id, meter, since in await tx.db.fetch(query, with_heads)}
    replays: dict[Key, Replay] = {}
    for key in present:
        ledger = ledgers[key]
        now = max(tx.now, ledger.periods[-1].since, reached.get(key, tx.now))
        replays[key] = replay = Replay.of(ledger, now)
        lots.update({lot.id: replay.spent[lot.id] for lot in ledger.lots})
        spans.update({(*key, since): 0 for since in ledger.usage})
        for draw in replay.draws:
            # A span's `drawn` raises its window's limit, to make up for usage in the counter.
            if draw.lot is not None and not ledger.was_reset(draw.span):
                spans[*key, draw.span] += draw.units
    await tx.db.execute(
        _STORE, *columns(lots.items(), 2), *columns(((*key, n) for key, n in spans.items()), 4)
    )
    return await _store_rollover(tx, replays) if with_heads else []


async def _store_rollover(tx: Transaction, replays: Mapping[Key, Replay]) -> list[RolledOver]:
    """Stores the rolled-over lots and the heads."""
    heads = {key: replay.head for key, replay in replays.items() if replay.head}
    lots = [
        (
            *(*key, lot.granted_at, lot.quantity, lot.expires_at, lot.spend_by),
            *(replay.spent[lot.id], replay.trimmed[lot.id]),
            *replay.coming_trims.get(lot.id, (None, None)),
        )
        for key, replay in replays.items()
        for lot in replay.rolled
    ]
    new = await tx.db.fetch(_STORE_ROLLED, *columns(heads, 2), *columns(lots, 10))
    rows = ((*key, *head[:-1], json.dumps(head.carries)) for key, head in heads.items())
    await tx.db.execute(_STORE_HEADS, *columns(rows, 8))
    return [RolledOver(*row) for row in new if row["expires_at"] > tx.now]


def _is_raised(ledger: Ledger, since: datetime, quota: int | None) -> bool:
    """Whether this quota is above one that the ledger has had since then, and below none."""
    times = [since, *(period.since for period in ledger.periods if period.since > since)]
    had = [period.as_of(at).quota for at in times if (period := ledger.period_at(at))]
    present, *before = (inf if each is None else each for each in (quota, *had))
    return bool(before) and min(before) < present >= max(before)


async def backdate_quota_periods(
    tx: Transaction, account: Account, since: datetime, *, only_raised: bool = False
) -> None:
    """Applies the account's present quotas from a recent moment on, which was heard of late."""
    ledgers = await _load(tx, [account.id]) if account.pack_meters else {}
    for key, old in ledgers.items():
        if only_raised and not _is_raised(
            old, since, quota_period_of(account, tx.catalog, key[1], 0, tx.now).quota
        ):
            continue
        await _apply_quota_since(tx, account, key, old, since)


async def begin_ledger(tx: Transaction, account: Account, meter: str, since: datetime) -> None:
    """Begins a ledger at a recent moment, with the account's quota and its usage since."""
    empty = Ledger(fresh_starts=account.fresh_starts)
    await _apply_quota_since(tx, account, (account.id, meter), empty, since)


async def _apply_quota_since(
    tx: Transaction, account: Account, key: Key, old: Ledger, since: datetime
) -> None:
    new = replace(old, periods=[period for period in old.periods if period.since < since])
    removed = int(await tx.db.fetchval(_DELETE_SINCE, *key, since))
    for at in sorted({since, *(period.since for period in old.periods if period.since > since)}):
        start = account.window(tx.catalog, at).start
        granted = int(await tx.db.fetchval(_GRANTED, *key, start, at))
        period = quota_period_of(account, tx.catalog, key[1], granted, at)
        await _add_period(tx, key, new, period, at)
    starts = {at for at in new.boundaries if at >= since}
    edge = since
    while edge <= tx.now:
        starts.add(edge := account.window(tx.catalog, edge).end)
    spans = Counter(
        {at: int(n) for at, n in await tx.db.fetch(_USAGE_BY_SPAN, *key, since, sorted(starts))}
    )
    # The span that is cut short gives up what it had of the time since.
    if cut := old.span_of(since - INSTANT):
        spans[cut] = removed - spans.total()
    rows = ((*key, at, units) for at, units in spans.items())
    await tx.db.execute(_ADD_USAGE, *columns(rows, 4), *columns((), 4))


async def add_missed_periods(tx: Transaction, account: Account) -> None:
    """Stores a period for each end that another has followed, before the account or its usage changes.

    A period notes only the next end ahead, and several may pass while no worker runs.
    """
    for key, ledger in (await _load(tx, [account.id])).items():
        while (
            ledger.periods and (at := (last := ledger.periods[-1]).trial_ends_at) and at <= tx.now
        ):
            period = quota_period_of(account, tx.catalog, key[1], last.as_of(at).granted, at)
            if not period.trial_ends_at or period.trial_ends_at > tx.now:
                break
            await _add_period(tx, key, ledger, period, at)


async def _add_period_if_changed(
    tx: Transaction, key: Key, ledger: Ledger, period: QuotaPeriod
) -> None:
    if ledger.periods:
        last = ledger.periods[-1]
        # A transaction that waited for the account's lock read the clock before the last one did.
        period = period.as_of(max(period.since, last.since + INSTANT))
        if last.as_of(period.since) == period:
            return
    # Usage that was dated ahead is in no later span, so the opening takes it.
    await _add_period(tx, key, ledger, period, period.window(period.since).end)


async def _add_period(
    tx: Transaction, key: Key, ledger: Ledger, period: QuotaPeriod, until: datetime
) -> None:
    """Stores a period. The first, or one that moves the window, opens with the usage before `until`."""
    if not ledger.periods or ledger.periods[-1].window(period.since) != period.window(period.since):
        total = await tx.db.fetchval(
            _OPENING, *key, ledger.counts_from(period, period.since), until
        )
        period = replace(period, opening=int(total))
    await tx.db.execute(
        "INSERT INTO tallyd.pack_terms VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
        *key,
        *astuple(period)[:-1],
        [list(rule) for rule in period.rollover] or None,
    )
    ledger.periods.append(period)
