"""Typed subscriptions and pack sales from Stripe's JSON since 2020, and our metadata keys.

The mirror stores subscriptions in this form, so a new field needs a default.
"""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime

from billing.catalog.model import Catalog, Interval, Pack, interval_key
from billing.stripe.fields import (
    Json,
    UnusablePayload,
    entries,
    id_of,
    integer,
    metadata,
    part,
    required,
    text,
    timestamp,
)

# The key for the account's id is the catalog's `stripe.account_key`.
PLAN_KEY = "plan_key"
PACK_KEY = "pack_key"
# The price that `plan_key` was written for.
PRICE_ID = "price_id"
# On a refund: its row in `tallyd.refunds`.
REFUND_ID = "tallyd_refund_id"
# The name of the installation that made the object.
INSTANCE_KEY = "tallyd_instance"
METADATA_KEYS = (PLAN_KEY, PRICE_ID, REFUND_ID, INSTANCE_KEY)

# Stripe's statuses, in the direction that a subscription's life usually takes.
ENDED = ("incomplete_expired", "canceled")
LIFE_CYCLE = ("incomplete", "trialing", "paused", "active", "past_due", "unpaid", *ENDED)
# In place of the account that a subscription names, where that was not stored.
UNRECORDED = ""
_MONTHS = {"day": 12 / 365, "week": 12 / 52, "month": 1, "year": 12}
EPOCH = datetime.fromtimestamp(0, UTC)
# What the customer was offered, since the catalog can change before a slow payment arrives.
_OFFER_KEY = "pack_terms"
_OFFER = re.compile(
    r"([\w.-]{1,64}) ([1-9]\d{0,12}) (?:never|([1-9]\d{0,2}|1[01]\d\d|1200)|([1-9]\d{0,4})d)( first)?",
    re.ASCII,
)


@dataclass(frozen=True, slots=True)
class Price:
    id: str
    plan_key: str | None
    yearly: bool
    # Such as "3 month". None where the price is given by its id alone.
    every: str | None = None
    product: str | None = None
    quantity: int = 1
    # For one period, of the whole quantity. None where Stripe does not say, as with tiers.
    cost: int | None = None
    currency: str | None = None
    # The same in its subscription's currency, if that is another. Only a fetch can tell.
    local_cost: int | None = field(default=None, compare=False)

    @property
    def months(self) -> float | None:
        count, _, unit = (self.every or "").partition(" ")
        return int(count) * _MONTHS[unit] if unit in _MONTHS else None


@dataclass(frozen=True, slots=True)
class PricedItems:
    """All that can name a plan, on a subscription or on a phase of its schedule."""

    prices: tuple[Price, ...]
    plan_key: str | None
    price_id: str | None


@dataclass(frozen=True, slots=True)
class Discount:
    id: str
    coupon: str | None
    percent_off: float | None
    amount_off: int | None
    ends_at: datetime | None
    duration: str | None = None


@dataclass(frozen=True, slots=True)
class Subscription:
    id: str
    customer: str
    status: str
    created_at: datetime
    billing_anchor: datetime | None
    current_period_end: datetime | None
    cancel_at: datetime | None
    collection_paused: bool
    # Its items. The names `terms` and `next_terms` are keys in the stored versions.
    terms: PricedItems
    # Known only when the schedule is expanded.
    next_terms: PricedItems | None
    discounts: tuple[Discount, ...]
    # What its own metadata names.
    account: str | None = UNRECORDED
    trial_end: datetime | None = None
    ended_at: datetime | None = None
    # Why it ended, or was paused.
    end_reason: str | None = None
    currency: str | None = None


@dataclass(frozen=True, slots=True)
class CustomerRef:
    """The customer, subscription and account that a Stripe object refers to, as far as it says."""

    customer: str | None = None
    subscription: str | None = None
    # Where an account may be named, in the order that counts.
    metadata: tuple[dict[str, str], ...] = ()
    reference: str | None = None
    email: str | None = None
    # The subscription's own metadata, if the object has it.
    own: Json = field(default_factory=dict)

    def account(self, catalog: Catalog) -> str | None:
        key = catalog.stripe.account_key
        return next((found[key] for found in self.metadata if key in found), self.reference)

    @property
    def instance(self) -> str | None:
        """The name of the installation that made the object, or else its customer."""
        return next((found[INSTANCE_KEY] for found in self.metadata if INSTANCE_KEY in found), None)


@dataclass(frozen=True)
class PackSale:
    session: str
    key: str
    # None if neither the session nor the catalog says what it is.
    pack: Pack | None
    # None if nothing had to be paid.
    payment: str | None
    amount: int


def dunning_status(status: str, reason: str | None) -> str:
    """The status for dunning: paused for a failed payment counts as `unpaid`, since both await it."""
    is_for_payment = reason in ("first_payment_failure", "final_payment_failure")
    return "unpaid" if status == "paused" and is_for_payment else status


def own_metadata(
    catalog: Catalog, account_id: str, plan: str, interval: Interval, price_id: str
) -> dict[str, str]:
    """What tallyd writes on a Checkout session, a subscription or a schedule's phase."""
    key = interval_key(plan, interval)
    return {catalog.stripe.account_key: account_id, PLAN_KEY: key, PRICE_ID: price_id}


def _price(item: Json, currency: str | None) -> Price | None:
    given = item.get("price") or item.get("plan")
    if (id := id_of(given)) is None:
        return None
    price = part(given)
    every = part(price, "recurring") or price
    unit, count = text(every.get("interval")), integer(every.get("interval_count")) or 1
    quantity = 1 if (said := integer(item.get("quantity"), 2**30)) is None else said
    option = part(price, "currency_options", currency or "")
    return Price(
        id,
        metadata(price).get(PLAN_KEY),
        yearly=(count, unit) in ((1, "year"), (12, "month")),
        every=unit and f"{count} {unit}",
        product=id_of(price.get("product")),
        quantity=quantity,
        cost=0 if every.get("usage_type") == "metered" else _cost(price, quantity),
        currency=text(price.get("currency")),
        local_cost=_cost({**price, **option}, quantity) if option else None,
    )


def _cost(price: Json, quantity: int) -> int | None:
    """The cost of a quantity. A price may be for a package of several units."""
    package = part(price, "transform_quantity") or part(price, "transform_usage")
    size = max(integer(package.get("divide_by")) or 1, 1)
    packages = quantity // size if package.get("round") == "down" else -(-quantity // size)
    amount = integer(price.get("unit_amount", price.get("amount")))
    return None if amount is None else integer(amount * packages, 2**52)


def _priced_items(given: Json) -> PricedItems:
    currency = text(given.get("currency"))
    prices = (_price(part(item), currency) for item in entries(given.get("items")) or [given])
    own = metadata(given)
    return PricedItems(tuple(filter(None, prices)), own.get(PLAN_KEY), own.get(PRICE_ID))


def _next_phase(schedule: Json) -> PricedItems | None:
    phase_end = timestamp(part(schedule, "current_phase").get("end_date"))
    for phase in map(part, entries(schedule.get("phases"))):
        if phase_end and timestamp(phase.get("start_date")) == phase_end:
            return _priced_items(phase)
    return None


def coupon_of(discount: object) -> object:
    """A discount's coupon, whole or as an id."""
    return part(part(discount), "source").get("coupon") or part(discount).get("coupon")


def _amount_off(coupon: Json, currency: str | None) -> int | None:
    """In the subscription's currency. Only a fetch can tell, if that is not the coupon's first."""
    if currency and coupon.get("currency") not in (None, currency):
        coupon = part(coupon, "currency_options", currency)
    return integer(coupon.get("amount_off"))


def _discount(given: object, currency: str | None) -> Discount | None:
    found, coupon = part(given), coupon_of(given)
    if (id := id_of(given) or id_of(coupon)) is None:
        return None
    percent = part(coupon).get("percent_off")
    return Discount(
        id,
        id_of(coupon),
        percent if isinstance(percent, int | float) and 0 <= percent <= 100 else None,
        _amount_off(part(coupon), currency),
        timestamp(found.get("end")),
        text(part(coupon).get("duration")),
    )


def subscription(given: Json, catalog: Catalog) -> Subscription:
    status = required(text(given.get("status")), "status")
    if status not in LIFE_CYCLE:
        raise UnusablePayload(f"The subscription status {status[:40]!r} is not known.")
    ends = (timestamp(part(item).get("current_period_end")) for item in entries(given.get("items")))
    period_end = timestamp(given.get("current_period_end")) or min(filter(None, ends), default=None)
    at_period_end = period_end if given.get("cancel_at_period_end") is True else None
    paused = part(given, "status_details", "paused", "subscription") if status == "paused" else {}
    discounts: dict[str, Discount] = {}
    # Some versions send one discount whole, and its id again in the list.
    for each in (given.get("discount"), *entries(given.get("discounts"))):
        if found := _discount(each, text(given.get("currency"))):
            discounts.setdefault(found.id, found)
    return Subscription(
        id=required(id_of(given), "subscription"),
        customer=required(id_of(given.get("customer")), "customer"),
        status=status,
        created_at=timestamp(given.get("created")) or timestamp(given.get("start_date")) or EPOCH,
        billing_anchor=timestamp(given.get("billing_cycle_anchor")),
        current_period_end=period_end,
        cancel_at=timestamp(given.get("cancel_at")) or at_period_end,
        collection_paused=bool(given.get("pause_collection")),
        terms=_priced_items(given),
        next_terms=_next_phase(part(given, "schedule")),
        discounts=tuple(discounts.values()),
        account=metadata(given).get(catalog.stripe.account_key),
        trial_end=timestamp(given.get("trial_end")),
        ended_at=timestamp(given.get("ended_at")),
        end_reason=text(paused.get("type") or part(given, "cancellation_details").get("reason")),
        currency=text(given.get("currency")),
    )


def subscription_details(invoice: Json) -> Json:
    return part(invoice, "parent", "subscription_details") or part(invoice, "subscription_details")


def customer_ref(kind: str, given: Json) -> CustomerRef:
    """Whom a Stripe object refers to. `kind` is the object's type, such as "invoice"."""
    customer = given if kind == "customer" else given.get("customer")
    parent = subscription_details(given)
    concerns = (
        parent.get("subscription")
        or given.get("subscription")
        or given.get("released_subscription")
    )
    email = (
        part(customer).get("email")
        or part(given, "customer_details").get("email")
        or given.get("customer_email")
    )
    # A one-off sale's reference is often an order's id, which may equal some account's.
    is_foreign_sale = given.get("mode") == "payment" and PACK_KEY not in metadata(given)
    reference = None if is_foreign_sale else given.get("client_reference_id")
    return CustomerRef(
        customer=id_of(customer),
        subscription=id_of(given if kind == "subscription" else concerns),
        metadata=(metadata(parent), metadata(given), metadata(part(customer))),
        reference=text(reference),
        email=text(email),
        own=metadata(given if kind == "subscription" else parent),
    )


def pack_metadata(catalog: Catalog, account_id: str, key: str, pack: Pack) -> dict[str, str]:
    life = f"{pack.expires_days}d" if pack.expires_days else pack.expires_months or "never"
    offer = f"{pack.meter} {pack.quantity} {life}" + " first" * (pack.spend == "first")
    return {catalog.stripe.account_key: account_id, PACK_KEY: key, _OFFER_KEY: offer}


def pack_sale(session: Json, catalog: Catalog) -> PackSale | None:
    """The pack that a Checkout session sells, if any."""
    tags = metadata(session)
    if session.get("mode") != "payment" or not (key := tags.get(PACK_KEY)):
        return None
    pack = catalog.packs.get(key)
    if offer := _OFFER.fullmatch(tags.get(_OFFER_KEY, "")):
        pack = Pack.model_construct(
            meter=offer[1],
            quantity=int(offer[2]),
            expires_months=int(offer[3]) if offer[3] else None,
            expires_days=int(offer[4]) if offer[4] else None,
            spend="first" if offer[5] else "last",
        )
    return PackSale(
        required(id_of(session), "Checkout session"),
        key,
        pack,
        id_of(session.get("payment_intent")),
        integer(session.get("amount_total")) or 0,
    )
