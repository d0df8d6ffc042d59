"""Storing the pack ledgers of locked accounts: their new facts, and the result of their replay."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import astuple, replace
from datetime import datetime, timedelta
from typing import Protocol

from billing.context import Transaction
from billing.entitlements.account import Account
from billing.packs.ledger import Ledger, Lot, QuotaPeriod, quota_period_of
from billing.plumbing.postgres import columns

# (account, meter)
Key = tuple[str, str]
_INSTANT = timedelta(microseconds=1)

_LOTS = """
    SELECT account_id, meter, id, quantity, granted_at, expires_at,
           ARRAY(SELECT (at, units) FROM tallyd.pack_reversals r WHERE lot = l.id ORDER BY r.id)
    FROM tallyd.pack_lots l WHERE account_id = ANY ($1::text[])
"""
_PERIODS = """
    SELECT account_id, meter, since, window_rule, anchor, quota, granted, trial_ends_at,
           quota_after_trial, opening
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
    for account, meter, *period, opening in await tx.db.fetch(_PERIODS, list(accounts)):
        opening = None if opening is None else int(opening)
        ledgers[account, meter].periods.append(replace(QuotaPeriod(*period), opening=opening))
    for account, meter, fresh_starts in await tx.db.fetch(_FRESH_STARTS, list(accounts)):
        ledgers[account, meter].fresh_starts = fresh_starts
    return ledgers


class CountedEvent(Protocol):
    @property
    def account(self) -> str: ...
    @property
    def meter(self) -> str: ...
    @property
    def at(self) -> datetime: ...
    @property
    def quantity(self) -> int: ...


async def record_pack_usage(
    tx: Transaction, accounts: Mapping[str, Account], counted: Iterable[CountedEvent]
) -> None:
    """Adds new events to their spans, where the account has had a pack for the meter."""
    kept = {(id, meter) for id, account in accounts.items() for meter in account.pack_meters}
    events = [(e.account, e.meter, e.at, e.quantity) for e in counted] if kept else []
    if not (events := [event for event in events if event[:2] in kept]):
        return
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


async def replay_ledgers(tx: Transaction, present: Mapping[Key, QuotaPeriod]) -> None:
    """Stores the quota periods that have changed, and what each pack has paid for."""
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
        ledger = ledgers[key]
        await _add_period_if_changed(tx, key, ledger, period)
        lots.update({lot.id: 0 for lot in ledger.lots})
        spans.update({(*key, since): 0 for since in ledger.usage})
        for draw in ledger.draws():
            lots[draw.lot] += draw.units
            # A span's `drawn` raises its window's limit, to make up for usage in the counter.
            if not ledger.was_reset(draw.span):
                spans[*key, draw.span] += draw.units
    await tx.db.execute(
        _STORE, *columns(lots.items(), 2), *columns(((*key, n) for key, n in spans.items()), 4)
    )


async def backdate_quota_periods(tx: Transaction, account: Account, since: datetime) -> None:
    """Applies the account's present quotas from a recent moment on, which was heard of late."""
    ledgers = await _load(tx, [account.id]) if account.pack_meters else {}
    for key, old in ledgers.items():
        new = replace(old, periods=[period for period in old.periods if period.since < since])
        removed = int(await tx.db.fetchval(_DELETE_SINCE, *key, since))
        for at in sorted(
            {since, *(period.since for period in old.periods if period.since > since)}
        ):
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
        if cut := old.span_of(since - _INSTANT):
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
        period = period.as_of(max(period.since, last.since + _INSTANT))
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
        "INSERT INTO tallyd.pack_terms VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)",
        *key,
        *astuple(period),
    )
    ledger.periods.append(period)
