"""Stripe's events: which types matter, and what of one may be kept."""

import json
import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import orjson

from billing.catalog.model import Catalog
from billing.errors import InvalidInput
from billing.stripe import models
from billing.stripe.fields import Json, UnusablePayload, id_of, part, text, timestamp
from tallyd_client.events import storable

Topic = Literal[
    "subscription",
    "schedule",
    "checkout",
    "invoice",
    "customer",
    "invoice_payment",
    "charge",
    "refund",
    "dispute",
    "credit_note",
]
# The topics whose object is a `PaymentActivity`.
PAYMENT_TOPICS = ("invoice_payment", "charge", "refund", "dispute", "credit_note")

# What a webhook endpoint must send. Catch-up asks for these.
NEEDED_EVENTS = (
    "checkout.session.completed",
    "checkout.session.async_payment_succeeded",
    "checkout.session.async_payment_failed",
    "customer.subscription.created",
    "customer.subscription.updated",
    "customer.subscription.deleted",
    "customer.subscription.paused",
    "customer.subscription.resumed",
    "customer.updated",
    "customer.deleted",
    "invoice.finalized",
    "invoice.finalization_failed",
    "invoice.paid",
    "invoice.payment_failed",
    "invoice.voided",
    "invoice.marked_uncollectible",
    "subscription_schedule.updated",
    "subscription_schedule.released",
    "subscription_schedule.canceled",
    "invoice_payment.paid",
    "charge.refunded",
    "charge.dispute.created",
    "charge.dispute.closed",
    "credit_note.created",
    "credit_note.voided",
    "refund.failed",
)
_ALSO_HANDLED = (
    "invoice.payment_succeeded",
    "invoice.overdue",
    "charge.succeeded",
    "refund.created",
    "refund.updated",
    "charge.refund.updated",
)
_TOPICS: dict[str, Topic] = {
    "customer.subscription": "subscription",
    "subscription_schedule": "schedule",
    "checkout.session": "checkout",
    "invoice": "invoice",
    "customer": "customer",
    "refund": "refund",
    "charge.refund": "refund",
    "invoice_payment": "invoice_payment",
    "charge": "charge",
    "charge.dispute": "dispute",
    "credit_note": "credit_note",
}

_ENVELOPE = ("id", "object", "type", "created", "livemode", "api_version", "account")
_CARD_KEYS = frozenset(
    {"card", "cards", "card_present", "last4", "exp_month", "exp_year", "fingerprint", "sources"}
    | {"payment_method_details", "destination_details", "billing_details", "client_secret"}
)
_CARD_OBJECTS = ("card", "source", "bank_account", "payment_method", "charge", "payment_intent")
# All that is kept of a charge or a dispute, which are full of card details and addresses.
_PAYMENT_KEYS = (
    *("id", "amount", "amount_refunded", "charge", "created", "currency", "customer"),
    *("invoice", "payment_intent", "reason", "status"),
)
_MAX_DEPTH = 32


@dataclass(frozen=True)
class Event:
    id: str
    type: str
    created_at: datetime | None
    livemode: bool | None
    connected_account: str | None
    # None for a type that tallyd does not handle.
    topic: Topic | None
    ref: models.CustomerRef
    # Fit to store: no card data, and nothing that Postgres refuses.
    payload: Json

    @property
    def envelope(self) -> Json:
        return {name: self.payload[name] for name in _ENVELOPE if name in self.payload}

    @property
    def subject(self) -> Json:
        return part(self.payload, "data", "object")

    @property
    def previous(self) -> Json:
        return part(self.payload, "data", "previous_attributes")

    @property
    def checkout_is_paid(self) -> bool:
        if self.type == "checkout.session.completed":
            return self.subject.get("payment_status") != "unpaid"
        return self.type == "checkout.session.async_payment_succeeded"

    def subscription_before(self, catalog: Catalog) -> models.Subscription | None:
        if not (previous := self.previous):
            return None
        try:
            return models.subscription(_with_previous(self.subject, previous), catalog)
        except UnusablePayload:
            return None


def _with_previous(now: Any, previous: Any) -> Any:
    """An object as it was. Maps give only changed keys; lists come whole, or in old versions sparse."""
    if isinstance(now, dict) and isinstance(previous, dict):
        return now | {key: _with_previous(now.get(key), value) for key, value in previous.items()}
    if isinstance(now, list) and isinstance(previous, list):
        return [
            _with_previous(now[i], entry) if i < len(now) and not id_of(entry) else entry
            for i, entry in enumerate(previous)
        ]
    return previous


def _scrubbed(value: Any, depth: int = 0) -> Any:
    kind = type(value)
    if kind is str:
        return value if value.isprintable() else storable(value)
    if kind is float:
        return value if math.isfinite(value) else None
    if kind is not dict and kind is not list:
        return value
    if depth > _MAX_DEPTH:
        return None
    if kind is list:
        return [_scrubbed(entry, depth + 1) for entry in value]
    if depth and value.get("object") in _CARD_OBJECTS:
        return id_of(value)
    return {
        key if key.isprintable() else storable(key): entry and _scrubbed(entry, depth + 1)
        for key, entry in value.items()
        if key not in _CARD_KEYS
    }


def _topic(type: str) -> Topic | None:
    topic = _TOPICS.get(type.rpartition(".")[0])
    every_type = topic in ("subscription", "schedule", "dispute", "credit_note")
    return topic if every_type or type in NEEDED_EVENTS or type in _ALSO_HANDLED else None


def read_event(given: object) -> Event:
    whole = part(given)
    if (id := id_of(whole)) is None:
        raise InvalidInput("invalid_event", "This is not a Stripe event: it has no id.")
    type = (text(whole.get("type")) or "unknown")[:255]
    topic = None if whole.get("object") == "v2.core.event" else _topic(type)
    subject = part(whole, "data", "object")
    if topic in ("charge", "dispute"):
        kept = {name: subject[name] for name in _PAYMENT_KEYS if name in subject}
        whole = {**whole, "data": {"object": kept}}
    livemode = whole.get("livemode")
    return Event(
        id=id,
        type=type,
        created_at=timestamp(whole.get("created")),
        livemode=livemode if isinstance(livemode, bool) else None,
        connected_account=text(whole.get("account")),
        topic=topic,
        ref=models.customer_ref(topic or text(subject.get("object")) or "", subject),
        payload=_scrubbed(whole if topic else {k: whole[k] for k in _ENVELOPE if k in whole}),
    )


def parse_event(payload: str) -> Event:
    try:
        return read_event(orjson.loads(payload))
    except orjson.JSONDecodeError:
        pass
    try:
        # Slower, and takes NaN and lone surrogates.
        return read_event(json.loads(payload))
    except (ValueError, RecursionError):
        raise InvalidInput("invalid_event", "This is not a Stripe event: it is not JSON.") from None
