"""Which plan and which add-ons a subscription stands for."""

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
    """A subscription's columns of the same names. It has no source while none has named a plan."""

    plan: str | None = None
    interval: BillingInterval | None = None
    plan_source: str | None = None
    pending_plan: str | None = None
    pending_interval: BillingInterval | None = None
    # None unless they change.
    pending_quantity: int | None = None
    pending_addons: dict[str, int] | None = None


def addon_of(price: Price, terms: PricedItems, catalog: Catalog) -> tuple[str, Interval] | None:
    """By the same three sources as a plan. The subscription's metadata speaks of one item only."""
    if not catalog.addons or catalog.find_plan(price.plan_key or ""):
        return None
    is_meant = price.id == terms.price_id if terms.price_id else len(terms.prices) == 1
    own = is_meant and not catalog.find_price(price.id) and catalog.find_addon(terms.plan_key)
    return catalog.find_addon(price.plan_key) or own or catalog.find_addon(None, price.id)


def addons_in(terms: PricedItems, catalog: Catalog) -> dict[str, int]:
    found: Counter[str] = Counter()
    for price in terms.prices:
        if named := addon_of(price, terms, catalog):
            found[named[0]] += price.quantity
    return dict(+found)


def _less_addons(terms: PricedItems, catalog: Catalog) -> list[Price]:
    return [price for price in terms.prices if not addon_of(price, terms, catalog)]


def next_phase_items(state: Subscription) -> PricedItems | None:
    """A phase gives its prices by id alone, so those that stay are filled in."""
    if (terms := state.next_terms) is None or state.status in ENDED:
        return None
    known = {price.id: price for price in state.terms.prices}
    prices = (replace(known.get(p.id, p), quantity=p.quantity) for p in terms.prices)
    return replace(terms, prices=tuple(prices))


def matching_plans(terms: PricedItems, catalog: Catalog) -> list[PlanMatch]:
    """What each source says, the one that counts first. Of several items the highest counts."""
    if not (prices := _less_addons(terms, catalog)) and terms.prices:
        return []
    # A swap in the portal, or a schedule's next phase, leaves the metadata behind.
    stale = terms.price_id is not None and all(price.id != terms.price_id for price in prices)
    own = catalog.find_plan(terms.plan_key) if terms.plan_key and not stale else None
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
            billed = cadence(plan_price(terms, catalog), intervals.get(plan, interval))
            named.append(PlanMatch(plan, billed, source))
    return named


def _plans_billed(terms: PricedItems, catalog: Catalog) -> list[str]:
    """The plans that the prices of a subscription's items stand for."""
    prices = (price for price in _less_addons(terms, catalog) if price.quantity)
    named = (catalog.find_plan(p.plan_key or "") or catalog.find_price(p.id) for p in prices)
    return sorted({each[0] for each in named if each})


def plan_price(terms: PricedItems, catalog: Catalog) -> Price | None:
    """That of the item which stands for the plan."""

    def rank(price: Price) -> tuple[int, bool]:
        named = catalog.find_plan(price.plan_key or "") or catalog.find_price(price.id)
        return catalog.rank(named[0] if named else None), price.id == terms.price_id

    prices = _less_addons(terms, catalog)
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


def _with_pending(plans: PlanColumns, state: Subscription, catalog: Catalog) -> PlanColumns:
    """With the change that its schedule will make."""
    if (terms := next_phase_items(state)) is None:
        return plans
    now, then = (plan_price(each, catalog) for each in (state.terms, terms))
    coming = next((each[:2] for each in matching_plans(terms, catalog)), plans[:2])
    quantity = then.quantity if now and then and then.quantity != now.quantity else None
    addons = addons_in(terms, catalog)
    # A new price that only its metadata would name may be an add-on at another interval.
    is_clear = all(each.every or each == then for each in _less_addons(terms, catalog))
    changed = addons if is_clear and addons != addons_in(state.terms, catalog) else None
    if (coming, quantity, changed) == (plans[:2], None, None):
        return plans
    return PlanColumns(*plans[:3], *coming, quantity, changed)


def _kept(versions: Sequence[Version], had: PlanColumns, catalog: Catalog) -> PlanColumns | None:
    """The last plan that was named, for a subscription for which none is now."""
    if known := [version for version in versions if plan_ever_matched(version, catalog)]:
        found = plan_ever_matched(latest_version(known), catalog)
        # An add-on beside a price that has become unknown does not take the plan away.
        if not had.plan or (found and found.plan):
            return found
    if had.plan_source:
        return PlanColumns(had.plan, had.interval, SOURCE_KEPT if had.plan else SOURCE_ADDON)
    # Metadata that a swap has left behind did name a plan before it.
    left_behind = catalog.find_plan(latest_version(versions).state.terms.plan_key or "")
    return PlanColumns(*left_behind, SOURCE_KEPT) if left_behind else None


def choose_plan(
    versions: Sequence[Version], status: str, had: PlanColumns, catalog: Catalog
) -> tuple[PlanColumns, str | None]:
    """The plans, and what ops should hear of them."""
    state = latest_version(versions).state
    named, trouble = matching_plans(state.terms, catalog), None
    if named:
        plans = PlanColumns(*named[0])
        if len(billed := _plans_billed(state.terms, catalog)) > 1:
            trouble = (
                f"The subscription {state.id} charges for several plans at once: "
                f"{', '.join(billed)}. Only {plans.plan} counts, so remove the other items in Stripe."
            )
        elif len({each.plan for each in named}) > 1:
            said = ", ".join(f"{each.source} says {each.plan}" for each in named)
            trouble = (
                f"The subscription {state.id} points to different plans: {said}. The first "
                "one is used."
            )
    elif state.terms.prices and not _less_addons(state.terms, catalog):
        plans = PlanColumns(plan_source=SOURCE_ADDON)
    else:
        if (kept := _kept(versions, had, catalog)) is None:
            return PlanColumns(), None
        price = plan_price(state.terms, catalog)
        plans = (
            kept._replace(interval=cadence(price, "monthly"))
            if price and price.every and kept.plan
            else kept
        )
        prices = ", ".join(price.id for price in state.terms.prices) or "none"
        trouble = (
            f"The subscription {state.id} (price: {prices}) matches no plan in the "
            "catalog, so its account keeps its current plan. Add the price to the "
            "catalog, or give it the metadata plan_key."
        )
    if plans.plan and status not in ENDED:
        plans = _with_pending(plans, state, catalog)
    return plans, trouble if status in LIVE_STATUSES else None
