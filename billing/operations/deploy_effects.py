"""What a proposed catalog would do to a page of accounts: who is blocked, mailed or stranded."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from functools import cache
from math import inf
from typing import Literal, NamedTuple

from billing.catalog.diff import Path
from billing.catalog.model import CapKind, Catalog
from billing.catalog.windows import period_of
from billing.context import Transaction
from billing.entitlements.terms import LIMIT_PREFIX, CapSetting, Terms, terms_of
from billing.operations.projection import Page, Projected
from billing.plumbing.postgres import columns
from billing.quotas.alerts import due_crossings
from billing.quotas.figures import Figures
from billing.quotas.thresholds import hard_limit_of
from billing.usage.caps import CAPS_FROM_EVENTS

Kind = Literal[
    "blocked",
    "unlimited",
    "stranded",
    "feature_lost",
    "plan_changed",
    "overruled",
    "currency_dropped",
]

_STORED_CAPS = """
    SELECT p.*, c.who, c.used
    FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::timestamptz[], $6::timestamptz[])
        AS p (account, meter, per, "each", since, until), LATERAL (
        SELECT who, used FROM tallyd.cap_counters k
        WHERE (k.account_id, k.meter, k.per, k."each", k.starts_at)
            = (p.account, p.meter, p.per, p."each", p.since) OFFSET 0) c
"""
_CAP_SETTINGS = """
    SELECT account_id, meter, per, "each", who, "limit", by_ops FROM tallyd.cap_settings
    WHERE account_id = ANY ($1::text[])
"""
_UNMAILED = """
    SELECT count(*) FROM unnest($1::text[], $2::text[]) AS due (account, once) WHERE NOT EXISTS (
        SELECT FROM tallyd.notices WHERE account_id = due.account AND channel = 'email'
          AND kind = 'payment_failed' AND once_key = due.once)
"""


class Consequence(NamedTuple):
    kind: Kind
    # A sentence without its full stop, which the number of accounts follows.
    message: str
    # Whether `protect_customers` refuses it.
    harmful: bool = False


class Refusal(NamedTuple):
    """A `check` that the gate refuses."""

    # None for a check that names no meter, and so asks about all.
    meter: str | None
    # For whom: the whole account, or one workspace or user. An empty `who` is each of them.
    each: str = "account"
    who: str = ""


Refusals = frozenset[Refusal]
# By account and kind of cap, the limit of each who has a setting. That of all others is under "".
Limits = dict[tuple[str, CapKind], dict[str, int]]
# (meter, each, who, units that still fit), of a quota or a cap.
Room = tuple[str, str, str, int]


def differing_terms(old: Terms, new: Terms) -> set[Path]:
    """The terms that differ, such as ("features",), or ("quotas",) and ("quotas", "events")."""
    found: set[Path] = set()
    for name in (field.name for field in fields(Terms)):
        before, after = getattr(old, name), getattr(new, name)
        if before != after:
            found.add((name,))
            if isinstance(before, Mapping):
                found |= {(name, k) for k in {*before, *after} if before.get(k) != after.get(k)}
    return found


def _weights(catalog: Catalog, meter: str) -> dict[str, int]:
    """How much one unit of the meter counts towards itself, and towards those that it costs."""
    return {meter: 1} | {name: n for name, n in catalog.meters[meter].costs.items() if n}


def _heaviest(catalog: Catalog) -> int:
    """The most that one unit of any meter counts towards any."""
    weights = (n for meter in catalog.meters for n in _weights(catalog, meter).values())
    return max(weights, default=1)


def _is_bounded(catalog: Catalog, terms: Terms, meter: str) -> bool:
    charged = _weights(catalog, meter)
    return any(terms.quotas[name] is not None for name in charged) or any(
        kind.meter in charged for kind in terms.caps
    )


def consequences_of_terms(
    deployed: Catalog, old: Terms, proposed: Catalog, new: Terms
) -> Iterator[Consequence]:
    """What follows from an account's terms alone, whatever it has used."""
    if old.plan != new.plan:
        was, then = (f"the plan {t.plan}" if t.plan else "no plan" for t in (old, new))
        yield Consequence("plan_changed", f"Moved from {was} to {then}")
    if new.plan is None:
        return
    on = f"on the plan {new.plan}"
    for meter in proposed.meters:
        is_bounded = _is_bounded(proposed, new, meter)
        if meter not in deployed.meters or old.plan is None:
            if not is_bounded:
                yield Consequence("unlimited", f"The meter {meter} starts out unlimited {on}")
        elif not is_bounded and _is_bounded(deployed, old, meter):
            yield Consequence("unlimited", f"The meter {meter} becomes unlimited {on}", True)
        elif old.quotas[meter] is not None and new.quotas[meter] is None:
            message = f"The quota of {meter} becomes unlimited {on}, which leaves its caps or costs"
            yield Consequence("unlimited", message, True)
    for what, before, after in (
        ("limit", old.limits, new.limits),
        ("rate limit", old.rate_limits, new.rate_limits),
    ):
        for name, figure in before.items():
            if figure is not None and after.get(name) is None:
                yield Consequence("unlimited", f"The {what} {name} no longer applies {on}")
    for feature in old.features:
        if feature not in new.features:
            yield Consequence("feature_lost", f"The feature {feature} is lost {on}")


def stranded(page: Page) -> Iterator[tuple[str, Consequence]]:
    """What accounts have of a meter or a limit that the proposed catalog cannot apply, or ends."""
    deployed, proposed, now = page.before.catalog, page.after.catalog, page.before.now
    gone = [name for name in deployed.meters if name not in proposed.meters]
    not_sums = [name for name in deployed.meters_of("sum") if name not in proposed.meters_of("sum")]
    limits = [name for name in deployed.limit_names() if name not in proposed.limit_names()]

    def of_account(figures: Figures) -> Iterator[str]:
        account = figures.account
        for meter in gone:
            window = account.window(deployed, now)
            if figures.used(deployed, meter, window):
                yield f"Usage of the removed meter {meter}"
            if meter in account.overrides or meter in account.exemptions:
                yield f"An override or exemption of the removed meter {meter}"
            if figures.granted(meter, window):
                yield f"A grant of the removed meter {meter}"
        for meter in not_sums:
            if meter in figures.packs and figures.packs[meter].left(now):
                yield f"A pack of {meter}, which is no longer a `sum` meter,"
        for name in limits:
            if LIMIT_PREFIX + name in account.overrides:
                yield f"An override of the removed limit {name}"

    for before, after, _ in page.accounts if deployed.rollover_meters else ():
        for meter, balance in before.packs.items():
            if after.packs[meter].rolled_over < balance.rolled_over:
                message = f"Rolled-over {meter} are lost at once"
                yield before.account.id, Consequence("stranded", message, True)
    for each in page.accounts if gone or not_sums or limits else ():
        for what in of_account(each.before):
            yield each.before.account.id, Consequence("stranded", f"{what} is stranded", True)


def least_announced(catalog: Catalog, terms: Terms) -> float:
    """Below this, no counter can have reached a threshold: grants and packs only raise a limit."""
    quotas = (quota for quota in terms.quotas.values() if quota is not None)
    lowest = min(catalog.alerts.thresholds, default=0)
    return min((quota * lowest // 100 for quota in quotas), default=inf) if lowest else inf


async def emails_due(page: Page, near: Sequence[Figures]) -> Counter[str]:
    """The emails that the deploy would queue, by kind. Only those `near` can get a quota's."""
    emails: Counter[str] = Counter()
    for before, after, _ in page.accounts:
        if before.account.on_own_trial and after.account.status == "expired":
            emails["trial_expired"] += 1
    for crossing in await due_crossings(page.after, near):
        emails["quota_warning" if crossing.threshold < 100 else "quota_exceeded"] += 1
    if page.failure_mails:
        unmailed = await page.after.db.fetchval(_UNMAILED, *columns(page.failure_mails, 2))
        emails["payment_failed"] += unmailed
    return +emails


async def newly_blocked(page: Page, accounts: Sequence[Projected]) -> dict[str, list[Consequence]]:
    """The accounts for which a check of one more unit is allowed now, and would be refused."""
    deployed, proposed = page.before.catalog, page.after.catalog
    new_kinds = set(proposed.cap_kinds) - set(deployed.cap_kinds)
    moved = {each.after.account.id for each in accounts if each.recounted}
    after = await _refusals(page.after, [each.after for each in accounts], moved, new_kinds)
    refused = [each.before for each in accounts if each.before.account.id in after]
    before = await _refusals(page.before, refused, set(), set())

    @cache
    def consequences(had: Refusals, refusals: Refusals) -> list[Consequence]:
        meters = {
            refusal.meter
            for refusal in refusals
            if (refusal.meter is None or refusal.meter in deployed.meters)
            and not {refusal, refusal._replace(who=""), Refusal(refusal.meter)} & had
        }
        messages = [f"Blocked at once on {meter}" for meter in sorted(filter(None, meters))]
        if meters and not messages:
            messages = ["Blocked at once in a check that names no meter"]
        return [Consequence("blocked", message, True) for message in messages]

    return {
        id: found
        for id, refusals in after.items()
        if (found := consequences(before.get(id, frozenset()), refusals))
    }


async def _refusals(
    tx: Transaction, page: Sequence[Figures], moved: set[str], new_kinds: set[CapKind]
) -> dict[str, Refusals]:
    """What the gate refuses, by account. This repeats `bounds.lua`, less holds and units in flight."""
    catalog, found = tx.catalog, {}
    weights = {meter: _weights(catalog, meter) for meter in catalog.meters}
    of_caps = await _cap_rooms(tx, page, moved, new_kinds) if catalog.cap_kinds else {}
    everything = frozenset(Refusal(meter) for meter in (None, *catalog.meters))
    heaviest = _heaviest(catalog)

    @cache
    def refused_in(*rooms: Room) -> Refusals:
        return frozenset(
            Refusal(meter, each, who)
            for name, each, who, room in rooms
            for meter, charged in ((None, {name: 1}), *weights.items())
            if name in charged and room < charged[name]
        )

    for figures in page:
        id, terms = figures.account.id, terms_of(figures.account, catalog, tx.now)
        if terms.plan is None:
            found[id] = everything
            continue
        rooms: list[Room] = [
            (
                name,
                "account",
                "",
                hard_limit_of(q.limit, catalog.meters[name].grace_percent) - q.used,
            )
            for name, q in figures.quotas(catalog, tx.now).items()
            if q.limit is not None
        ]
        rooms += of_caps.get(id, ())
        # Accounts with no room are alike, however far past their limits they are.
        tight = [(name, each, who, max(n, 0)) for name, each, who, n in rooms if n < heaviest]
        if tight and (refusals := refused_in(*tight)):
            found[id] = refusals
    await _join_workspaces(tx, found)
    return found


async def _join_workspaces(tx: Transaction, found: dict[str, Refusals]) -> None:
    """What every workspace of an account is refused, the account is."""
    if not (ids := [id for id, own in found.items() if any(r.each == "workspace" for r in own)]):
        return
    for id, workspaces in await tx.db.fetch(
        """SELECT account_id, array_agg(id) FROM tallyd.workspaces
           WHERE account_id = ANY ($1::text[]) GROUP BY 1""",
        ids,
    ):
        own, names = set(found[id]), {"", *workspaces}
        own -= {r for r in own if r.each == "workspace" and r.who not in names}
        for meter in {r.meter for r in own}:
            is_refused = (Refusal(meter, "workspace", who) in own for who in workspaces)
            if Refusal(meter, "workspace") in own or all(is_refused):
                own.add(Refusal(meter))
        found[id] = frozenset(own)


async def _cap_limits(tx: Transaction, page: Sequence[Figures]) -> Limits:
    limits: Limits = defaultdict(dict)
    adjustable = {}
    for figures in page:
        id, terms = figures.account.id, terms_of(figures.account, tx.catalog, tx.now)
        for kind, limit in terms.caps.items():
            limits[id, kind][""] = limit
        if terms.adjustable_caps:
            adjustable[id] = terms.adjustable_caps
    for id, *key, who, limit, by_ops in await tx.db.fetch(_CAP_SETTINGS, list(adjustable)):
        if (kind := CapKind(*key)) in adjustable[id]:
            limits[id, kind][who] = CapSetting(limit, by_ops).under(adjustable[id][kind])
    return limits


async def _cap_rooms(
    tx: Transaction, page: Sequence[Figures], moved: set[str], new_kinds: set[CapKind]
) -> dict[str, list[Room]]:
    """The room in each cap's open period. What the deploy would recount comes from raw events."""
    catalog, now, by_id = tx.catalog, tx.now, {figures.account.id: figures for figures in page}
    heaviest = _heaviest(catalog)
    limits = await _cap_limits(tx, page)
    rooms: dict[str, list[Room]] = defaultdict(list)
    periods: dict[str, list[Sequence[object]]] = defaultdict(list)
    for (id, kind), own in limits.items():
        rooms[id] += [(kind.meter, kind.each, who, limit) for who, limit in own.items()]
        account, counters = by_id[id].account, by_id[id].counters
        if kind in new_kinds and id not in moved and not account.fresh_starts:
            # Raw events are slow to read, and most accounts have not used this much in all.
            total = sum(n for (meter, _), n in counters.items() if meter == kind.meter)
            if total + heaviest <= min(own.values()):
                continue
        span = account.window(catalog, now) if kind.per == "window" else period_of(kind.per, now)
        query = CAPS_FROM_EVENTS if id in moved or kind in new_kinds else _STORED_CAPS
        periods[query].append((id, *kind, *span))
    for query, rows in periods.items():
        least = min(min(own.values()) for own in limits.values()) - heaviest
        for id, meter, per, each, _, _, who, used in await tx.db.fetch(
            f"SELECT * FROM ({query}) c WHERE used > $7", *columns(rows, 6), least
        ):
            own = limits[id, CapKind(meter, per, each)]
            if (limit := own.get(who, own.get(""))) is not None:
                rooms[id].append((meter, each, who, limit - int(used)))
    return rooms
