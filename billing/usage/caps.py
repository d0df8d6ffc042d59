"""The counters of caps, such as units per user and day. Callers have locked the accounts."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime

from billing.cache.snapshots import CapSlot
from billing.catalog.model import CapKind
from billing.catalog.windows import Window, period_of
from billing.changes import Change
from billing.entitlements.account import Account
from billing.plumbing.postgres import columns
from billing.quotas.figures import BACKDATING, SHORT_BACKDATING

# (account, meter, time, workspace, user, quantity)
Use = tuple[str, str, datetime, str, str | None, int]

_COLUMNS = 'account_id, meter, per, "each", starts_at, ends_at, who, used'
_ADD = f"""
    INSERT INTO tallyd.cap_counters AS old ({_COLUMNS})
    SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::timestamptz[],
                         $6::timestamptz[], $7::text[], $8::numeric[])
    ON CONFLICT (account_id, meter, per, "each", starts_at, who)
    DO UPDATE SET used = old.used + excluded.used
"""
# Rows of `cap_counters` as the raw events give them. `$1` to `$6` are accounts, kinds and periods.
CAPS_FROM_EVENTS = """
    SELECT p.account, p.meter, p.per, p."each", p.since, p.until, e.who, e.used
    FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::timestamptz[], $6::timestamptz[])
        AS p (account, meter, per, "each", since, until), LATERAL (
        SELECT CASE p."each" WHEN 'user' THEN user_id WHEN 'workspace' THEN workspace ELSE '' END,
               sum(quantity)
        FROM tallyd.events_between(p.account, p.since, p.until) WHERE meter = p.meter
        GROUP BY 1
    ) e (who, used) WHERE e.who IS NOT NULL
"""
_RECOUNT = f"INSERT INTO tallyd.cap_counters ({_COLUMNS}) {CAPS_FROM_EVENTS}"
_ACTIVE_HOURS = """
    SELECT a.id, h.* FROM unnest($1::text[]) a (id), LATERAL (
        SELECT meter, min(at), max(at) FROM tallyd.events_between(a.id, $2, 'infinity')
        WHERE meter = ANY ($3::text[])
        GROUP BY meter, date_trunc('hour', at)) h
"""


def _periods(
    change: Change, account: Account, meter: str | None, at: datetime
) -> Iterator[tuple[CapKind, Window]]:
    """The periods of the meter's caps, or of all, in which the gate still takes this time."""
    for kind in change.catalog.cap_kinds:
        if meter in (None, kind.meter):
            if kind.per == "window":
                period, grace = account.window(change.catalog, at), BACKDATING
            else:
                period, grace = period_of(kind.per, at), SHORT_BACKDATING
            if period.end > change.now - grace:
                yield kind, period


def _who(kind: CapKind, workspace: str, user: str | None) -> str | None:
    return user if kind.each == "user" else workspace if kind.each == "workspace" else ""


def _slot(kind: CapKind, period: Window, who: str) -> CapSlot:
    return *kind, int(period.start.timestamp()), who


async def count_caps(change: Change, accounts: Mapping[str, Account], uses: Iterable[Use]) -> None:
    added: Counter[tuple[str, CapKind, Window, str]] = Counter()
    # Periods begin on whole seconds.
    known: dict[tuple[str, str, int], list[tuple[CapKind, Window]]] = {}
    for account, meter, at, workspace, user, quantity in uses:
        if (key := (account, meter, int(at.timestamp()))) not in known:
            known[key] = list(_periods(change, accounts[account], meter, at))
        for kind, period in known[key]:
            if (who := _who(kind, workspace, user)) is not None:
                added[account, kind, period, who] += quantity
    if added:
        rows = ((id, *kind, *period, who, n) for (id, kind, period, who), n in added.items())
        await change.db.execute(_ADD, *columns(rows, 8))
    for account, kind, period, who in added:
        change.touch(account, usage_only=True).caps.append(_slot(kind, period, who))


def republish_caps(
    change: Change, account: Account, at: datetime, workspace: str, user: str | None
) -> None:
    """Republishes the caps of an event that the gate counted and Postgres did not."""
    for kind, period in _periods(change, account, None, at):
        if (who := _who(kind, workspace, user)) is not None:
            change.touch(account.id, usage_only=True).caps.append(_slot(kind, period, who))


async def recount_caps(change: Change, ids: Sequence[str]) -> None:
    """Recounts caps from the raw events, which are kept for longer than any cap looks back."""
    await change.db.execute("DELETE FROM tallyd.cap_counters WHERE account_id = ANY ($1)", ids)
    if not (meters := list({kind.meter for kind in change.catalog.cap_kinds})):
        return
    accounts = await change.lock(ids)
    hours = await change.db.fetch(_ACTIVE_HOURS, ids, change.now - 2 * BACKDATING, meters)
    periods = {
        (id, *kind, *period)
        for id, meter, *ends in hours
        for at in ends
        for kind, period in _periods(change, accounts[id], meter, at)
    }
    await change.db.execute(_RECOUNT, *columns(periods, 6))
