"""An account's terms: what it gets, given its plan and since when, seats, add-ons and exceptions.

Nothing else works that out. The SQL views `quotas`, `caps` and `entitlements` repeat these rules,
and `tests/accounts/test_terms.py` keeps them equal. Grants and packs come on top of the terms.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal, NamedTuple

from billing.catalog.model import Cap, CapKind, Catalog, Grandfathered, Plan, Rollover
from tallyd_client.events import MAX_QUANTITY

if TYPE_CHECKING:
    from billing.entitlements.account import Account

# Before a key of `overrides` or `sources` that names a limit, and not a meter.
LIMIT_PREFIX = "limit:"
# Before a key of `overrides` that names a feature. 1 gives it, and 0 takes it away.
FEATURE_PREFIX = "feature:"
Source = Literal["plan", "grandfathered", "seats", "override", "addons", "exemption"]


class CapSetting(NamedTuple):
    """A figure that an adjustable cap was set to."""

    limit: int
    # Ops gave a reason for it, so it may be above the plan's figure.
    by_ops: bool = False

    def under(self, plan_limit: int | None) -> int:
        """The limit that it gives on a plan with this figure. `bounds.lua` does the same."""
        return self.limit if self.by_ops or plan_limit is None else min(self.limit, plan_limit)


class Basis(NamedTuple):
    """All that terms depend on, beside the catalog. Accounts with equal ones share their `Terms`."""

    plan: str | None
    quantity: int | None = None
    addons: tuple[tuple[str, int], ...] = ()
    overrides: tuple[tuple[str, int | None], ...] = ()
    exemptions: tuple[str, ...] = ()
    # The `before` of its grandfathered terms.
    grandfathered: datetime | None = None
    # By `CapKind.key`. Those of single users and workspaces are too many, and the gate applies them.
    cap_settings: tuple[tuple[str, CapSetting], ...] = ()
    # By meter: what this window's quota lacks, since it was raised after the window began.
    shortfall: tuple[tuple[str, int], ...] = ()
    withheld: bool = False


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
    # The same, before any is prorated or withheld.
    whole_quotas: Mapping[str, int | None]
    # Whether the quotas of sums are 0 until a failed payment is made.
    withheld: bool
    # The plan's, grandfathered or not, with seats, and before overrides, add-ons and exemptions.
    plan_quotas: Mapping[str, int | None]
    quotas_per_seat: Mapping[str, int]
    # Those that have a limit, with the account's settings.
    caps: Mapping[CapKind, int]
    # The plan's own figure for each cap that can be set.
    adjustable_caps: Mapping[CapKind, int | None]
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
    return _shared_terms(basis, catalog)


def plan_terms(catalog: Catalog, plan: str | None, seats: int | None = None) -> Terms:
    """The terms of a plan alone, as it is offered."""
    return _shared_terms(Basis(plan, seats), catalog)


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
    if not (old or account.assigned_until or account.overrides_until or account.prorated_until):
        return ends
    times = (
        ends,
        old.until if old else None,
        account.prorated_until,
        *account.contract_ends.values(),
    )
    return min(filter(None, times), default=None)


# A catalog has no hash, so its id stands in. Each entry keeps it alive, so that no other takes that.
_SHARED: dict[tuple[Basis, int], tuple[Terms, Catalog]] = {}
_MAX_SHARED = 1024


def _shared_terms(basis: Basis, catalog: Catalog) -> Terms:
    """Most accounts are alike, and each batch of usage asks for the terms of all that it touches."""
    if (known := _SHARED.get(key := (basis, id(catalog)))) is None:
        if len(_SHARED) >= _MAX_SHARED:
            _SHARED.clear()
        known = _SHARED[key] = _compute_terms(basis, catalog), catalog
    return known[0]


def _compute_terms(basis: Basis, catalog: Catalog) -> Terms:
    if (plan := catalog.plans.get(basis.plan or "")) is None:
        basis, plan = Basis(None), Plan(quotas=dict.fromkeys(catalog.meters, 0))
    if old := next((g for g in plan.grandfathered if g.before == basis.grandfathered), None):
        plan = plan.with_terms(old)
    seats = basis.quantity if plan.per_seat else None
    addons = [(catalog.addons[key], n) for key, n in basis.addons if key in catalog.addons]

    # Quotas and limits follow the same rules, under the keys that overrides use.
    plan_quotas = plan.base_quotas
    figures = {meter: plan_quotas.get(meter) for meter in catalog.meters} | _prefixed(plan.limits)
    sources: dict[str, tuple[Source, ...]] = dict.fromkeys(figures, ("plan",))
    if old:
        kept = (old.quotas or {}) | (old.quotas_per_seat or {}) | _prefixed(old.limits or {})
        sources |= dict.fromkeys(kept, ("grandfathered",))

    def put(key: str, figure: int | None, *source: Source) -> None:
        figures[key], sources[key] = figure, source

    if plan.per_seat and seats is not None:
        put(LIMIT_PREFIX + plan.per_seat, seats, "seats")
    for meter, each in plan.quotas_per_seat.items():
        if (base := plan_quotas[meter]) is not None:
            plan_quotas[meter] = min(base + each * _counted_seats(basis, plan), MAX_QUANTITY)
            put(meter, plan_quotas[meter], *sources[meter], "seats")
    switched = {}
    for key, figure in basis.overrides:
        if key.startswith(FEATURE_PREFIX):
            switched[key.removeprefix(FEATURE_PREFIX)] = bool(figure)
        else:
            put(key, figure, "override")
    for addon, units in addons:
        for key, amount in (addon.quotas | _prefixed(addon.limits)).items():
            if (base := figures.get(key)) is not None:
                origin = dict.fromkeys((*sources[key], "addons"))
                put(key, min(base + (amount or 0) * units, MAX_QUANTITY), *origin)
    for meter in basis.exemptions:
        put(meter, None, "exemption")

    limits = {
        key.removeprefix(LIMIT_PREFIX): figure
        for key, figure in figures.items()
        if key.startswith(LIMIT_PREFIX)
    }
    whole_quotas = {meter: figures[meter] for meter in catalog.meters}
    caps = [cap for cap in plan.caps if cap.meter not in basis.exemptions]
    added = {name for addon, _ in addons for name in addon.features} | switched.keys()
    features = (*plan.features, *sorted(added.difference(plan.features)))
    return Terms(
        plan=basis.plan,
        grandfathered=old,
        seats=seats,
        quotas=MappingProxyType(_paid_quotas(whole_quotas, basis, catalog)),
        whole_quotas=MappingProxyType(whole_quotas),
        withheld=basis.withheld,
        plan_quotas=MappingProxyType(plan_quotas if basis.plan else {}),
        quotas_per_seat=MappingProxyType(plan.quotas_per_seat),
        caps=MappingProxyType(_cap_limits(caps, dict(basis.cap_settings))),
        adjustable_caps=MappingProxyType({cap.kind: cap.limit for cap in caps if cap.adjustable}),
        rollover=MappingProxyType(plan.rollover),
        gives=tuple(plan.gives),
        limits=MappingProxyType(limits),
        rate_limits=MappingProxyType(plan.rate_limits),
        features=tuple(name for name in features if switched.get(name, True)),
        retention_months=plan.retention_months,
        sources=MappingProxyType(sources if basis.plan else {}),
    )


def _counted_seats(basis: Basis, plan: Plan) -> int:
    """The seats that are paid for. A trial or an assigned plan has those of its limit, or one."""
    if basis.quantity is not None:
        return basis.quantity
    name = plan.per_seat or ""
    allowed = dict(basis.overrides).get(LIMIT_PREFIX + name, plan.limits.get(name))
    return 1 if allowed is None else allowed


def _paid_quotas(
    whole: Mapping[str, int | None], basis: Basis, catalog: Catalog
) -> dict[str, int | None]:
    """The quotas as far as they are paid for. Only a sum is used up, so the others stay whole."""
    quotas, shortfall = dict(whole), dict(basis.shortfall)
    for meter in catalog.meters_of("sum"):
        if quota := quotas[meter]:
            quotas[meter] = 0 if basis.withheld else max(quota - shortfall.get(meter, 0), 0)
    return quotas


def _cap_limits(caps: list[Cap], settings: Mapping[str, CapSetting]) -> dict[CapKind, int]:
    limits = {}
    for cap in caps:
        setting = settings.get(cap.kind.key) if cap.adjustable else None
        if (limit := setting.under(cap.limit) if setting else cap.limit) is not None:
            limits[cap.kind] = limit
    return limits


def _prefixed(limits: Mapping[str, int | None]) -> dict[str, int | None]:
    return {LIMIT_PREFIX + name: figure for name, figure in limits.items()}
