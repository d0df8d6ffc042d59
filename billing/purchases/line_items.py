"""A subscription's line items, and how a request changes them: upgrades now, downgrades later."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from billing.catalog.model import MONTHS, BillingInterval, Catalog, Interval
from billing.catalog.products import is_retired
from billing.errors import Conflict, InvalidInput
from billing.purchases.validation import check_seats, choose_plan
from billing.quotas.offers import PlanComparison, is_step_up
from billing.stripe.models import PricedItems
from billing.subscriptions.mirror.plan_mapping import addon_of, cadence, matching_plans, plan_price

When = Literal["now", "period_end"]


@dataclass(frozen=True)
class LineItem:
    """An item of a subscription. Two are equal if Stripe would bill them alike."""

    price: str
    quantity: int
    kind: Literal["plan", "addon", "other"] = field(compare=False)
    # None where the catalog has no name for it.
    key: str | None = field(default=None, compare=False)
    interval: BillingInterval | None = field(default=None, compare=False)

    @property
    def months(self) -> int | None:
        return next((n for interval, n in MONTHS.items() if interval == self.interval), None)


LineItems = tuple[LineItem, ...]


@dataclass(frozen=True)
class Phases:
    """A subscription's items now, and from the end of its period."""

    now: LineItems
    later: LineItems

    @property
    def differ(self) -> bool:
        return not same_items(self.now, self.later)


def same_items(one: LineItems, other: LineItems) -> bool:
    return set(one) == set(other)


def to_line_items(priced: PricedItems, catalog: Catalog) -> LineItems:
    """The line items for a subscription's prices, in Stripe's order."""
    main, named, lines = plan_price(priced, catalog), matching_plans(priced, catalog), []
    for price in priced.prices:
        if addon := addon_of(price, priced, catalog):
            lines.append(
                LineItem(price.id, price.quantity, "addon", addon[0], cadence(price, addon[1]))
            )
        elif price is main and named:
            lines.append(
                LineItem(price.id, price.quantity, "plan", named[0].plan, named[0].interval)
            )
        elif (
            price is main
            and sum(not addon_of(each, priced, catalog) for each in priced.prices) == 1
        ):
            lines.append(
                LineItem(price.id, price.quantity, "plan", None, cadence(price, "monthly"))
            )
        else:
            lines.append(LineItem(price.id, price.quantity, "other"))
    return tuple(lines)


def plan_line(lines: LineItems) -> LineItem | None:
    return next((line for line in lines if line.kind == "plan"), None)


def addon_quantity(lines: LineItems, addon: str) -> int:
    return sum(line.quantity for line in lines if (line.kind, line.key) == ("addon", addon))


def describe_items(lines: LineItems, catalog: Catalog) -> str:
    def words(line: LineItem) -> str:
        if line.kind == "addon":
            return f"{catalog.addon_name(line.key or line.price)} (quantity {line.quantity:,})"
        seats = f", {line.quantity:,} seat{'s' * (line.quantity != 1)}"
        detail = f"{line.interval}{seats if catalog.per_seat(line.key) else ''}"
        return f"{catalog.plan_name(line.key or line.price)} ({detail})"

    return " and ".join(words(line) for line in lines if line.kind != "other")


def _applies_at_once(plans: PlanComparison, old: LineItem, new: LineItem) -> bool:
    """Whether a change of plan is immediate, unless the request says otherwise.

    A longer interval is, and so is a higher or dearer plan, unless it would block the account.
    Any other plan is if it lifts a block.
    """
    if old.key == new.key:
        return (new.months or 13) > (old.months or 13)
    if is_step_up(plans.catalog, old.key, new.key):
        return not plans.adds_block(new.key)
    return plans.lifts_block(new.key)


def is_step_down(catalog: Catalog, old: LineItem | None, new: LineItem | None) -> bool:
    """Whether the plan's item goes to a lower plan or to fewer seats, with nothing going up."""
    if not (old and new) or is_step_up(catalog, old.key, new.key):
        return False
    if old.key == new.key:
        return old.price == new.price and new.quantity < old.quantity
    return new.quantity <= old.quantity


def chosen_plan(
    catalog: Catalog, had: Phases, plan: str | None, interval: Interval | None, quantity: int | None
) -> LineItem | None:
    """The plan item asked for. None for seats alone, which may name the plan without its interval."""
    current = _require_plan_line(had.now)
    if plan is None and interval is None:
        return None
    if (plan := plan or current.key) is None:
        raise InvalidInput(
            "invalid_request",
            "Specify a plan: the subscription's current plan is not in the catalog.",
        )
    key, named = catalog.require_plan(plan)
    said = interval or (None if named == "monthly" else named)
    if quantity is not None and key == current.key and said in (None, current.interval):
        return None
    for line in (plan_line(had.later), current) if is_retired(catalog, key) else ():
        if line and line.key == key and said in (None, line.interval):
            return line
    choice = choose_plan(catalog, plan, interval)
    # The price that it has, or is to get, may be an older one. A move to a new one stands.
    for line in (plan_line(had.later), current):
        if line and (line.key, line.interval) == (choice.plan, choice.interval):
            return line
    return LineItem(choice.price, 1, "plan", choice.plan, choice.interval)


def with_plan(
    plans: PlanComparison,
    had: Phases,
    chosen: LineItem | None,
    quantity: int | None,
    when: When | None,
) -> Phases:
    """The phases with a new plan or seats. What is not asked for stays, a pending change too."""
    catalog, current = plans.catalog, _require_plan_line(had.now)
    coming = plan_line(had.later) or current
    later = chosen or coming
    now = current
    is_other = chosen and (chosen.key, chosen.interval) != (current.key, current.interval)
    if chosen and is_other and (when == "now" or _applies_at_once(plans, current, chosen)):
        now = chosen
    has_seats, gets_seats = catalog.per_seat(current.key), catalog.per_seat(later.key)
    if chosen or not has_seats:
        check_seats(catalog, later.key, quantity)
    seats = quantity or (coming if catalog.per_seat(coming.key) else current).quantity
    # A plan that is not sold by the seat must not inherit the number of seats as its quantity.
    flat = 1 if has_seats or quantity else current.quantity
    later = replace(later, quantity=seats if gets_seats else flat)
    if has_seats and catalog.per_seat(now.key):
        least = 0 if when == "now" else current.quantity
        now = replace(now, quantity=max(least, quantity or current.quantity))
    elif now is not current:
        now = later
    then = _replace_plan(catalog, had, had.later, later)
    if when == "period_end":
        return Phases(had.now, then)
    # A new interval ends the period, so what waited for that happens now.
    if now.interval != current.interval:
        return Phases(then, then)
    return Phases(_replace_plan(catalog, had, had.now, now), then)


def _require_plan_line(lines: LineItems) -> LineItem:
    if line := plan_line(lines):
        return line
    message = "None of the subscription's prices is in the catalog, so none can be replaced."
    raise Conflict("unknown_price", message)


def _replace_plan(catalog: Catalog, had: Phases, lines: LineItems, plan: LineItem) -> LineItems:
    """The items with another plan. Add-ons follow the plan's interval."""
    old = plan_line(lines)

    def at_plan_interval(line: LineItem) -> LineItem:
        if line.kind != "addon" or (old and old.interval == plan.interval):
            return plan if line.kind == "plan" else line
        if found := addon_line(catalog, had.now, str(line.key), plan.interval, line.quantity):
            return found
        message = f"The add-on {line.key!r} has no {plan.interval} price. Remove it first."
        raise Conflict("addon_not_for_sale", message)

    return (*map(at_plan_interval, lines), *([] if old else [plan]))


def addon_line(
    catalog: Catalog,
    known: Sequence[LineItem],
    key: str,
    interval: BillingInterval | None,
    quantity: int,
) -> LineItem | None:
    """An add-on's item, at a price that the subscription already has, or else at the one on sale."""
    for line in known:
        if (line.kind, line.key, line.interval) == ("addon", key, interval):
            return replace(line, quantity=quantity)
    for sold_for, offer in catalog.addons[key].offers.items():
        if sold_for == interval and offer.prices:
            return LineItem(offer.prices[0], quantity, "addon", key, interval)
    return None


def with_addon(catalog: Catalog, had: Phases, key: str, quantity: int) -> Phases | None:
    """The phases with an add-on's new quantity. None if it is not sold at the interval of either."""

    def set_to(lines: LineItems, wanted: int) -> LineItems | None:
        if wanted == addon_quantity(lines, key):
            return lines
        own = [line for line in lines if (line.kind, line.key) == ("addon", key)]
        rest = tuple(line for line in lines if line not in own)
        if not wanted:
            return rest
        like = next(iter(own), None) or plan_line(lines) or next(iter(had.now))
        line = addon_line(catalog, (*own, *had.now), key, like.interval, wanted)
        return (*rest, line) if line else None

    now, later = (
        set_to(had.now, max(quantity, addon_quantity(had.now, key))),
        set_to(had.later, quantity),
    )
    return None if now is None or later is None else Phases(now, later)
