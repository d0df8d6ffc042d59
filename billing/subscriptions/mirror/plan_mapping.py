"""Mapping a subscription's prices and metadata to a plan and add-ons in the catalog."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from billing.catalog.model import BillingInterval, Catalog, Interval
from billing.entitlements.resolution import LIVE_STATUSES, SOURCE_ADDON, SOURCE_KEPT
from billing.stripe.models import ENDED, Price, PricedItems, Subscription
from billing.subscriptions.mirror.ordering import Version, latest_version


class PlanMatch(NamedTuple):
    plan: str
    interval: BillingInterval
    source: str


class PlanColumns(NamedTuple):
    """A subscription's plan columns. `plan_source` is None while nothing has matched the catalog."""

    plan: str | None = None
    interval: BillingInterval | None = None
    plan_source: str | None = None
    pending_plan: str | None = None
    pending_interval: BillingInterval | None = None
    # None unless they change.
    pending_quantity: int | None = None
    pending_addons: dict[str, int] | None = None


def addon_of(price: Price, items: PricedItems, catalog: Catalog) -> tuple[str, Interval] | None:
    """The add-on for a price, by a plan's three sources. Subscription metadata names one item only."""
    if not catalog.addons or catalog.find_plan(price.plan_key or ""):
        return None
    is_meant = price.id == items.price_id if items.price_id else len(items.prices) == 1
    own = is_meant and not catalog.find_price(price.id) and catalog.find_addon(items.plan_key)
    return catalog.find_addon(price.plan_key) or own or catalog.find_addon(None, price.id)


def addons_in(items: PricedItems, catalog: Catalog) -> dict[str, int]:
    found: Counter[str] = Counter()
    for price in items.prices:
        if named := addon_of(price, items, catalog):
            found[named[0]] += price.quantity
    return dict(+found)


def _plan_prices(items: PricedItems, catalog: Catalog) -> list[Price]:
    return [price for price in items.prices if not addon_of(price, items, catalog)]


def next_phase_items(state: Subscription) -> PricedItems | None:
    """The items of the schedule's next phase. It gives only price ids, so known ones are filled in."""
    if (items := state.next_terms) is None or state.status in ENDED:
        return None
    known = {price.id: price for price in state.terms.prices}
    prices = (replace(known.get(p.id, p), quantity=p.quantity) for p in items.prices)
    return replace(items, prices=tuple(prices))


def matching_plans(items: PricedItems, catalog: Catalog) -> list[PlanMatch]:
    """The plan by each source, the one that counts first. Of several items the highest counts."""
    if not (prices := _plan_prices(items, catalog)) and items.prices:
        return []
    # A swap in the portal, or a schedule's next phase, leaves the metadata behind.
    stale = items.price_id is not None and all(price.id != items.price_id for price in prices)
    own = catalog.find_plan(items.plan_key) if items.plan_key and not stale else None
    listed = [catalog.find_price(price.id) for price in prices]
    sources = {
        "price metadata": [catalog.find_plan(p.plan_key) for p in prices if p.plan_key],
        "subscription metadata": [own],
        "catalog price": listed,
    }
    intervals = dict(filter(None, listed))
    named = []
    for source, found in sources.items():
        if any(found):
            plan, interval = max(filter(None, found), key=lambda each: catalog.rank(each[0]))
            billed = cadence(plan_price(items, catalog), intervals.get(plan, interval))
            named.append(PlanMatch(plan, billed, source))
    return named


def _plans_billed(items: PricedItems, catalog: Catalog) -> list[str]:
    """The plans that the prices of a subscription's items stand for."""
    prices = (price for price in _plan_prices(items, catalog) if price.quantity)
    named = (catalog.find_plan(p.plan_key or "") or catalog.find_price(p.id) for p in prices)
    return sorted({each[0] for each in named if each})


def plan_price(items: PricedItems, catalog: Catalog) -> Price | None:
    """The price of the item that stands for the plan."""

    def rank(price: Price) -> tuple[int, bool]:
        named = catalog.find_plan(price.plan_key or "") or catalog.find_price(price.id)
        return catalog.rank(named[0] if named else None), price.id == items.price_id

    prices = _plan_prices(items, catalog)
    return prices[0] if len(prices) == 1 else max(prices, key=rank, default=None)


def cadence(price: Price | None, named: Interval) -> BillingInterval:
    if price and price.yearly:
        return "annual"
    if price is None or price.every in (None, "1 month"):
        return named
    return "quarterly" if price.every == "3 month" else "other"


def plan_ever_matched(version: Version, catalog: Catalog) -> PlanColumns | None:
    """The plan that this version shows the subscription to have, or to have had."""
    for state in filter(None, (version.state, version.before)):
        if named := matching_plans(state.terms, catalog):
            return PlanColumns(named[0].plan, named[0].interval, SOURCE_KEPT)
    return (
        PlanColumns(plan_source=SOURCE_ADDON) if addons_in(version.state.terms, catalog) else None
    )


def plan_changed_to(version: Version, catalog: Catalog) -> str | None:
    """The new plan, if this version's event is a change from one plan to another."""
    if version.before is None or version.before.terms == version.state.terms:
        return None
    old, new = (matching_plans(state.terms, catalog) for state in (version.before, version.state))
    return new[0].plan if old and new and old[0].plan != new[0].plan else None


def _with_pending(plans: PlanColumns, state: Subscription, catalog: Catalog) -> PlanColumns:
    """`plans`, with the change that the subscription's schedule will make."""
    if (items := next_phase_items(state)) is None:
        return plans
    now, then = (plan_price(each, catalog) for each in (state.terms, items))
    coming = next((each[:2] for each in matching_plans(items, catalog)), plans[:2])
    quantity = then.quantity if now and then and then.quantity != now.quantity else None
    addons = addons_in(items, catalog)
    # A new price that only its metadata would name may be an add-on at another interval.
    is_clear = all(each.every or each == then for each in _plan_prices(items, catalog))
    changed = addons if is_clear and addons != addons_in(state.terms, catalog) else None
    if (coming, quantity, changed) == (plans[:2], None, None):
        return plans
    return PlanColumns(*plans[:3], *coming, quantity, changed)


def _last_known_plan(
    versions: Sequence[Version], had: PlanColumns, catalog: Catalog
) -> PlanColumns | None:
    """The last plan that was named, for a subscription for which none is now."""
    if known := [version for version in versions if plan_ever_matched(version, catalog)]:
        found = plan_ever_matched(latest_version(known), catalog)
        # An add-on beside a price that has become unknown does not take the plan away.
        if not had.plan or (found and found.plan):
            return found
    if had.plan_source:
        return PlanColumns(had.plan, had.interval, SOURCE_KEPT if had.plan else SOURCE_ADDON)
    # Metadata that a swap has left behind did name a plan before it.
    stale = catalog.find_plan(latest_version(versions).state.terms.plan_key or "")
    return PlanColumns(*stale, SOURCE_KEPT) if stale else None


def choose_plan(
    versions: Sequence[Version], status: str, had: PlanColumns, catalog: Catalog
) -> tuple[PlanColumns, str | None]:
    """A subscription's plan columns, and an alert for ops if its plan is in doubt."""
    state = latest_version(versions).state
    named, alert = matching_plans(state.terms, catalog), None
    if named:
        plans = PlanColumns(*named[0])
        if len(billed := _plans_billed(state.terms, catalog)) > 1:
            alert = (
                f"The subscription {state.id} charges for several plans at once: "
                f"{', '.join(billed)}. Only {plans.plan} counts, so remove the other items in Stripe."
            )
        elif len({each.plan for each in named}) > 1:
            said = ", ".join(f"{each.source} says {each.plan}" for each in named)
            alert = (
                f"The subscription {state.id} points to different plans: {said}. The first "
                "one is used."
            )
    elif state.terms.prices and not _plan_prices(state.terms, catalog):
        plans = PlanColumns(plan_source=SOURCE_ADDON)
    else:
        if (kept := _last_known_plan(versions, had, catalog)) is None:
            return PlanColumns(), None
        price = plan_price(state.terms, catalog)
        plans = (
            kept._replace(interval=cadence(price, "monthly"))
            if price and price.every and kept.plan
            else kept
        )
        prices = ", ".join(price.id for price in state.terms.prices) or "none"
        alert = (
            f"The subscription {state.id} (price: {prices}) matches no plan in the "
            "catalog, so its account keeps its current plan. Add the price to the "
            "catalog, or give it the metadata plan_key."
        )
    if plans.plan and status not in ENDED:
        plans = _with_pending(plans, state, catalog)
    return plans, alert if status in LIVE_STATUSES else None
