"""Validation of the plan, pack, quantity, metadata and URLs of a purchase, before Stripe is called."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import urlsplit

from billing.catalog.model import MAX_PACK, Catalog, Interval, Pack
from billing.catalog.products import is_retired
from billing.errors import InvalidInput
from billing.stripe.models import INSTANCE_KEY, own_metadata, pack_metadata
from tallyd_client.events import storable

# Stripe's limits.
MAX_KEYS, MAX_KEY, MAX_VALUE, MAX_URL = 50, 40, 500, 5000
MAX_QUANTITY = 999_999
SNAKE_CASE = re.compile(r"[a-z][a-z0-9]*(_[a-z0-9]+)*")


@dataclass(frozen=True)
class PlanChoice:
    plan: str
    interval: Interval
    price: str
    quantity: int = 1

    def __str__(self) -> str:
        return f"{self.plan} ({self.interval})"

    def tags(self, catalog: Catalog, account_id: str) -> dict[str, str]:
        tags = own_metadata(catalog, account_id, self.plan, self.interval, self.price)
        # So that an open Checkout for another number of seats is not handed out again.
        return tags | ({"checkout_quantity": str(self.quantity)} if self.quantity != 1 else {})


def check_quantity(quantity: int | None, least: int = 1, most: int = MAX_QUANTITY) -> None:
    if quantity is not None and not least <= quantity <= most:
        raise InvalidInput("invalid_request", f"quantity must be between {least} and {most}.")


def check_seats(catalog: Catalog, plan: str | None, quantity: int | None) -> None:
    check_quantity(quantity)
    if quantity not in (None, 1) and not catalog.per_seat(plan):
        message = f"The plan {plan!r} is not sold by the seat, so it takes no quantity."
        raise InvalidInput("invalid_request", message)


def choose_plan(
    catalog: Catalog, key: str, interval: Interval | None, quantity: int | None = None
) -> PlanChoice:
    plan, named = catalog.require_plan(key)
    if is_retired(catalog, plan):
        raise InvalidInput("plan_not_for_sale", f"The plan {plan!r} is no longer for sale.")
    check_seats(catalog, plan, quantity)
    if named != "monthly" and interval not in (None, named):
        raise InvalidInput(
            "invalid_request", f"plan {key!r} is {named}, but interval is {interval}."
        )
    interval = interval or named
    offer = catalog.plans[plan].offers.get(interval)
    if not offer or not offer.prices:
        message = f"The catalog has no {interval} price for the plan {plan!r}."
        if plan == catalog.default_plan:
            message += " To return to it, cancel the subscription."
        elif offer and offer.amount is not None:
            message += " `tallyd stripe setup` creates one."
        raise InvalidInput("plan_not_for_sale", message)
    return PlanChoice(plan, interval, offer.prices[0], quantity or 1)


@dataclass(frozen=True)
class PackChoice:
    key: str
    # With the units of all that are bought together.
    pack: Pack
    price: str
    quantity: int

    def tags(self, catalog: Catalog, account_id: str) -> dict[str, str]:
        return pack_metadata(catalog, account_id, self.key, self.pack)


def choose_pack(catalog: Catalog, key: str, quantity: int | None) -> PackChoice:
    pack, quantity = catalog.require_pack(key), 1 if quantity is None else quantity
    if not pack.prices:
        message = f"The catalog has no price for the pack {key!r}."
        message += " `tallyd stripe setup` creates one." * (pack.amount is not None)
        raise InvalidInput("pack_not_for_sale", message)
    check_quantity(quantity, most=min(MAX_QUANTITY, MAX_PACK // pack.quantity))
    together = pack.model_copy(update={"quantity": pack.quantity * quantity})
    return PackChoice(key, together, pack.prices[0], quantity)


def with_metadata(own: dict[str, str], given: Mapping[str, str], instance: str) -> dict[str, str]:
    """tallyd's metadata plus the caller's, validated. Empty values are left out, as Stripe does."""
    if len(given) > (room := MAX_KEYS - len(own)):
        raise InvalidInput("invalid_metadata", f"metadata has {len(given)} keys; {room} fit.")
    for key, value in given.items():
        if key in own or key == INSTANCE_KEY:
            fault = "is set by tallyd"
        elif not SNAKE_CASE.fullmatch(key):
            fault = "is not snake_case"
        elif len(key) > MAX_KEY:
            fault = f"is longer than {MAX_KEY} characters"
        elif len(value) > MAX_VALUE:
            fault = f"has a value longer than {MAX_VALUE} characters"
        elif storable(value) != value:
            fault = "has a value with a NUL or a broken character"
        else:
            continue
        raise InvalidInput("invalid_metadata", f"The metadata key {key[:80]!r} {fault}.")
    tags = {key: value for key, value in given.items() if value} | own
    # The caller may use all the room. The customer's metadata then names the installation.
    return tags | {INSTANCE_KEY: instance} if len(tags) < MAX_KEYS else tags


def checked_return_url(field: str, given: str | None, default: str | None) -> str | None:
    if given is None:
        return default
    try:
        parts = urlsplit(given)
        usable = parts.scheme in ("http", "https") and bool(parts.hostname)
    except ValueError:
        usable = False
    if not usable or not given.isprintable() or " " in given or len(given) > MAX_URL:
        message = f"{field} must be a full http:// or https:// address, not {given[:80]!r}."
        raise InvalidInput("invalid_url", message)
    return given
