"""An account's terms: what it gets, given its plan and since when, seats, add-ons and exceptions.

Nothing else works that out. The SQL views `quotas`, `caps` and `entitlements` repeat these rules,
and `tests/accounts/test_terms.py` keeps them equal. Grants and packs come on top of the terms.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal, NamedTuple

from billing.catalog.model import CapKind, Catalog, Grandfathered, Plan, Rollover
from tallyd_client.events import MAX_QUANTITY

if TYPE_CHECKING:
    from billing.entitlements.account import Account

# Before a key of `overrides` or `sources` that names a limit, and not a meter.
LIMIT_PREFIX = "limit:"
# Before a key of `overrides` that names a feature. 1 gives it, and 0 takes it away.
FEATURE_PREFIX = "feature:"
Source = Literal["plan", "grandfathered", "seats", "override", "addons", "exemption"]


class Basis(NamedTuple):
    """All that terms depend on, beside the catalog. Accounts with equal ones share their `Terms`."""

    plan: str | None
    quantity: int | None = None
    addons: tuple[tuple[str, int], ...] = ()
    overrides: tuple[tuple[str, int | None], ...] = ()
    exemptions: tuple[str, ...] = ()
    # The `before` of its grandfathered terms.
    grandfathered: datetime | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Terms:
    """What an account gets. None is unlimited, as is a limit or rate limit that is left out."""

    # None where it has no plan of the catalog, and so gets nothing.
    plan: str | None
    # The catalog's entry, where it has grandfathered terms.
    grandfathered: Grandfathered | None
    # Those that are paid for, on a plan that is sold by the seat.
    seats: int | None
    # For every meter.
    quotas: Mapping[str, int | None]
    # The plan's, grandfathered or not, before overrides, add-ons and exemptions.
    plan_quotas: Mapping[str, int | None]
    caps: Mapping[CapKind, int]
    rollover: Mapping[str, Rollover]
    # The packs that an account is given when it comes to the plan.
    gives: tuple[str, ...]
    limits: Mapping[str, int | None]
    rate_limits: Mapping[str, int | None]
    features: tuple[str, ...]
    retention_months: int | None
    # For each quota and limit: what set it, and then what added to it.
    sources: Mapping[str, tuple[Source, ...]]


def terms_of(account: "Account", catalog: Catalog, at: datetime) -> Terms:
    """An account's terms at this moment, which may be later than its row was written."""
    return stored_terms(account.as_of(at, catalog), catalog)


def stored_terms(account: "Account", catalog: Catalog) -> Terms:
    """An account's terms as its row stands, which last until `next_change`."""
    basis = account.basis
    if old := grandfathered_terms(account, catalog):
        basis = basis._replace(grandfathered=old.before)
    return _shared_terms(_Key(basis, id(catalog), catalog))


def plan_terms(catalog: Catalog, plan: str | None) -> Terms:
    """The terms of a plan alone, as it is offered."""
    return _shared_terms(_Key(Basis(plan), id(catalog), catalog))


def grandfathered_terms(account: "Account", catalog: Catalog) -> Grandfathered | None:
    """The grandfathered terms that an account has as its row stands."""
    plan = catalog.plans.get(account.plan or "")
    if not (plan and plan.grandfathered and (since := account.plan_since)):
        return None
    old, ended = plan.grandfathered_since(since), account.grandfathering_ended_at
    return None if old and old.until and ended and old.until <= ended else old


def next_change(account: "Account", catalog: Catalog) -> datetime | None:
    """When time alone ends the stored terms, if ever. `Account.as_of` applies that change."""
    ends = account.trial_ends_at if account.on_own_trial else None
    old = grandfathered_terms(account, catalog)
    if not (old or account.assigned_until or account.overrides_until):
        return ends
    return min(
        filter(None, (ends, old and old.until, *account.contract_ends.values())), default=None
    )


@dataclass(slots=True, unsafe_hash=True)
class _Key:
    basis: Basis
    # A catalog has no hash. The key keeps it alive, so that no other can take its id.
    catalog_id: int
    catalog: Catalog = field(compare=False)


@lru_cache(1024)
def _shared_terms(key: _Key) -> Terms:
    """Most accounts are alike, and each batch of usage asks for the terms of all that it touches."""
    return _compute_terms(key.basis, key.catalog)


def _compute_terms(basis: Basis, catalog: Catalog) -> Terms:
    if (plan := catalog.plans.get(basis.plan or "")) is None:
        basis, plan = Basis(None), Plan(quotas=dict.fromkeys(catalog.meters, 0))
    if old := next((g for g in plan.grandfathered if g.before == basis.grandfathered), None):
        plan = plan.with_terms(old)
    seats = basis.quantity if plan.per_seat else None
    addons = [(catalog.addons[key], n) for key, n in basis.addons if key in catalog.addons]

    # Quotas and limits follow the same rules, under the keys that overrides use.
    figures = {meter: plan.quotas.get(meter) for meter in catalog.meters} | _prefixed(plan.limits)
    sources: dict[str, tuple[Source, ...]] = dict.fromkeys(figures, ("plan",))
    if old:
        kept = (old.quotas or {}) | _prefixed(old.limits or {})
        sources |= dict.fromkeys(kept, ("grandfathered",))

    def put(key: str, figure: int | None, *source: Source) -> None:
        figures[key], sources[key] = figure, source

    if plan.per_seat and seats is not None:
        put(LIMIT_PREFIX + plan.per_seat, seats, "seats")
    switched = {}
    for key, figure in basis.overrides:
        if key.startswith(FEATURE_PREFIX):
            switched[key.removeprefix(FEATURE_PREFIX)] = bool(figure)
        else:
            put(key, figure, "override")
    for addon, units in addons:
        for key, amount in (addon.quotas | _prefixed(addon.limits)).items():
            if (base := figures.get(key)) is not None:
                put(key, min(base + (amount or 0) * units, MAX_QUANTITY), sources[key][0], "addons")
    for meter in basis.exemptions:
        put(meter, None, "exemption")

    limits = {
        key.removeprefix(LIMIT_PREFIX): figure
        for key, figure in figures.items()
        if key.startswith(LIMIT_PREFIX)
    }
    caps = {cap.kind: cap.limit for cap in plan.caps if cap.meter not in basis.exemptions}
    added = {name for addon, _ in addons for name in addon.features} | switched.keys()
    features = (*plan.features, *sorted(added.difference(plan.features)))
    return Terms(
        plan=basis.plan,
        grandfathered=old,
        seats=seats,
        quotas=MappingProxyType({meter: figures[meter] for meter in catalog.meters}),
        plan_quotas=MappingProxyType(plan.quotas if basis.plan else {}),
        caps=MappingProxyType(caps),
        rollover=MappingProxyType(plan.rollover),
        gives=tuple(plan.gives),
        limits=MappingProxyType(limits),
        rate_limits=MappingProxyType(plan.rate_limits),
        features=tuple(name for name in features if switched.get(name, True)),
        retention_months=plan.retention_months,
        sources=MappingProxyType(sources if basis.plan else {}),
    )


def _prefixed(limits: Mapping[str, int | None]) -> dict[str, int | None]:
    return {LIMIT_PREFIX + name: figure for name, figure in limits.items()}
