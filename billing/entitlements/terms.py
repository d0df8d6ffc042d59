"""An account's terms: what it gets, given its plan, seats, add-ons, overrides and exemptions.

Nothing else works that out. The SQL views `quotas`, `caps` and `entitlements` repeat these rules,
and `tests/accounts/test_terms.py` keeps them equal. Grants and packs come on top of the terms.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal, NamedTuple

from billing.catalog.model import CapKind, Catalog, Plan
from tallyd_client.events import MAX_QUANTITY

if TYPE_CHECKING:
    from billing.entitlements.account import Account

# Before a key of `overrides` or `sources` that names a limit, and not a meter.
LIMIT_PREFIX = "limit:"
Source = Literal["plan", "seats", "override", "addons", "exemption"]


class Basis(NamedTuple):
    """All that terms depend on, beside the catalog. Accounts with equal ones share their `Terms`."""

    plan: str | None
    quantity: int | None = None
    addons: tuple[tuple[str, int], ...] = ()
    overrides: tuple[tuple[str, int | None], ...] = ()
    exemptions: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Terms:
    """What an account gets. None is unlimited, as is a limit or rate limit that is left out."""

    # None where it has no plan of the catalog, and so gets nothing.
    plan: str | None
    # Those that are paid for, on a plan that is sold by the seat.
    seats: int | None
    # For every meter.
    quotas: Mapping[str, int | None]
    # The plan's own, before overrides, add-ons and exemptions.
    plan_quotas: Mapping[str, int | None]
    caps: Mapping[CapKind, int]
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
    return _shared_terms(_Key(account.basis, id(catalog), catalog))


def plan_terms(catalog: Catalog, plan: str | None) -> Terms:
    """The terms of a plan alone, as it is offered."""
    return _shared_terms(_Key(Basis(plan), id(catalog), catalog))


def next_change(account: "Account") -> datetime | None:
    """When time alone ends the stored terms, if ever. `Account.as_of` applies that change."""
    return account.trial_ends_at if account.on_own_trial else None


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
    seats = basis.quantity if plan.per_seat else None
    addons = [(catalog.addons[key], n) for key, n in basis.addons if key in catalog.addons]

    # Quotas and limits follow the same rules, under the keys that overrides use.
    figures = {meter: plan.quotas.get(meter) for meter in catalog.meters} | _prefixed(plan.limits)
    sources: dict[str, tuple[Source, ...]] = dict.fromkeys(figures, ("plan",))

    def put(key: str, figure: int | None, *source: Source) -> None:
        figures[key], sources[key] = figure, source

    if plan.per_seat and seats is not None:
        put(LIMIT_PREFIX + plan.per_seat, seats, "seats")
    for key, figure in basis.overrides:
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
    added = {name for addon, _ in addons for name in addon.features}
    return Terms(
        plan=basis.plan,
        seats=seats,
        quotas=MappingProxyType({meter: figures[meter] for meter in catalog.meters}),
        plan_quotas=MappingProxyType(plan.quotas if basis.plan else {}),
        caps=MappingProxyType(caps),
        limits=MappingProxyType(limits),
        rate_limits=MappingProxyType(plan.rate_limits),
        features=(*plan.features, *sorted(added.difference(plan.features))),
        retention_months=plan.retention_months,
        sources=MappingProxyType(sources if basis.plan else {}),
    )


def _prefixed(limits: Mapping[str, int | None]) -> dict[str, int | None]:
    return {LIMIT_PREFIX + name: figure for name, figure in limits.items()}
