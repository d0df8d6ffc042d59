"""All that the local Stripe account remembers, as plain data that can be saved and loaded."""

from collections import defaultdict
from dataclasses import dataclass, field

import orjson
from pydantic import TypeAdapter

from .objects import Json


def _settings() -> dict[str, Json]:
    return {
        "account": {"object": "account", "charges_enabled": True},
        "tax/settings": {
            "object": "tax.settings",
            "status": "active",
            "defaults": {"tax_behavior": None},
        },
    }


@dataclass
class State:
    """A new field needs a default, so that what was saved without it still loads."""

    # Unix seconds, or None to follow the wall clock.
    now: int | None = None
    # By the `object` field and then by id, oldest first.
    objects: defaultdict[str, dict[str, Json]] = field(default_factory=lambda: defaultdict(dict))
    # The objects that have no id, by their path.
    settings: dict[str, Json] = field(default_factory=_settings)
    # The first request under each key, and its answer.
    idempotency_keys: dict[str, Json] = field(default_factory=dict)
    # The ids of the events that the webhook endpoint has not accepted yet.
    undelivered: set[str] = field(default_factory=set)
    # Customers whose card is declined.
    declining: set[str] = field(default_factory=set)
    # Customers whose card needs 3-D Secure for every payment.
    authenticating: set[str] = field(default_factory=set)
    # By price: its `currency_options`, which Stripe shows only when they are expanded.
    currency_options: dict[str, Json] = field(default_factory=dict)
    # By Checkout Session for one payment: the metadata of the invoice that it is to get.
    checkout_invoices: dict[str, Json] = field(default_factory=dict)
    # The Checkout Sessions that were given a currency, and so do not pick one.
    fixed_currency: set[str] = field(default_factory=set)
    # By payment method: the test card that it was made from.
    test_cards: dict[str, str] = field(default_factory=dict)
    # Customers whose invoices cannot be finalized.
    unfinalizable: set[str] = field(default_factory=set)
    # Subscriptions that have had their `trial_will_end` event.
    trial_end_announced: set[str] = field(default_factory=set)
    # By subscription: the proration lines for its next invoice.
    pending_lines: dict[str, list[Json]] = field(default_factory=dict)
    # By subscription: the fields that its pending update will set.
    pending_updates: dict[str, Json] = field(default_factory=dict)
    # By invoice: all its lines, of which the invoice shows ten.
    invoice_lines: dict[str, list[Json]] = field(default_factory=dict)
    # By invoice: the id of its payment that has no outcome yet.
    processing_payments: dict[str, str] = field(default_factory=dict)
    # By Checkout Session: the arguments for `subscribe`.
    checkout_subscriptions: dict[str, Json] = field(default_factory=dict)

    def dump(self) -> bytes:
        return orjson.dumps(self, default=sorted)

    @classmethod
    def load(cls, saved: bytes) -> "State":
        return TypeAdapter(cls).validate_json(saved)
