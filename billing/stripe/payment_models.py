"""Typed invoices, their payments, and the ways in which money goes back."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from billing.stripe.fields import (
    Json,
    entries,
    id_of,
    integer,
    metadata,
    part,
    required,
    text,
    timestamp,
)
from billing.stripe.models import EPOCH, REFUND_ID, subscription_details

# Stripe's billing reasons for a subscription's first invoice, and for that of a change.
SUBSCRIPTION_CREATE, SUBSCRIPTION_UPDATE = "subscription_create", "subscription_update"
# The statuses of an invoice that is owed.
UNPAID = ("open", "uncollectible")
# The statuses in which a refund, a credit note or a dispute has taken no money after all.
UNDONE = ("failed", "canceled", "void", "won", "warning_closed")
FINAL = (*UNDONE, "lost", "prevented")

ReversalKind = Literal["refund", "credit_note", "dispute"]


@dataclass(frozen=True, slots=True)
class Invoice:
    id: str
    customer: str
    subscription: str | None
    number: str | None
    status: str
    currency: str | None
    total: int
    amount_due: int
    amount_paid: int
    discount: int
    attempts: int
    created_at: datetime
    paid_at: datetime | None
    next_attempt_at: datetime | None
    url: str | None
    pdf_url: str | None
    # None in a row that was stored without it.
    reason: str | None
    # Only an invoice that is sent, and not charged, has one.
    due_at: datetime | None
    finalization_error: str | None
    # As Stripe had it on the invoice, by credit notes before and after the payment.
    credited: int
    # Of its largest line.
    price_id: str | None
    quantity: int | None
    prorated: bool

    @property
    def opens_period(self) -> bool:
        return self.reason != SUBSCRIPTION_UPDATE or not self.prorated


@dataclass(frozen=True, slots=True)
class Payment:
    """A payment, as far as one Stripe object describes it."""

    intent: str | None
    charge: str | None
    invoice: str | None = None
    # Only a charge has these.
    customer: str | None = None
    amount: int | None = None
    created_at: datetime | None = None

    @property
    def ids(self) -> list[str]:
        return [id for id in (self.intent, self.charge) if id]


@dataclass(frozen=True, slots=True)
class Reversal:
    id: str
    route: ReversalKind
    # The payment that it takes from, or for a credit note the invoice.
    source: str
    amount: int
    currency: str | None
    status: str
    reason: str | None = None
    # Stripe's sum of all that went by this route, as a charge or an invoice gives it.
    is_total: bool = False

    @classmethod
    def total(
        cls, route: ReversalKind, source: str, amount: int, currency: str | None
    ) -> "Reversal":
        return cls(f"total:{source}", route, source, amount, currency, "total", is_total=True)

    @property
    def takes_money(self) -> bool:
        """Whether money is withdrawn. An inquiry, whose statuses begin with "warning", takes none."""
        return self.status not in UNDONE and not self.status.startswith("warning")


@dataclass(frozen=True, slots=True)
class PaymentActivity:
    """What a charge, a refund, a dispute, a credit note or an invoice's payment says."""

    payment: Payment
    reversal: Reversal | None = None
    # On a refund that tallyd made: its row.
    own_id: str | None = None


def invoice(given: Json) -> Invoice:
    discounts = entries(given.get("total_discount_amounts"))
    lines = map(part, entries(given.get("lines")))
    line = max(lines, key=lambda each: integer(each.get("amount")) or 0, default={})
    error = part(given, "last_finalization_error")
    notes = (
        integer(given.get(f"{when}_payment_credit_notes_amount"), 2**61) for when in ("pre", "post")
    )
    return Invoice(
        id=required(id_of(given), "invoice"),
        customer=required(id_of(given.get("customer")), "customer"),
        subscription=id_of(
            subscription_details(given).get("subscription") or given.get("subscription")
        ),
        number=text(given.get("number")),
        status=text(given.get("status")) or "open",
        currency=text(given.get("currency")),
        total=integer(given.get("total")) or 0,
        amount_due=integer(given.get("amount_due")) or 0,
        amount_paid=integer(given.get("amount_paid")) or 0,
        discount=integer(sum(integer(part(each).get("amount")) or 0 for each in discounts)) or 0,
        attempts=integer(given.get("attempt_count"), 2**30) or 0,
        created_at=timestamp(given.get("created")) or EPOCH,
        paid_at=timestamp(part(given, "status_transitions").get("paid_at")),
        next_attempt_at=timestamp(given.get("next_payment_attempt")),
        url=text(given.get("hosted_invoice_url")),
        pdf_url=text(given.get("invoice_pdf")),
        reason=text(given.get("billing_reason")) or "unknown",
        due_at=timestamp(given.get("due_date")),
        finalization_error=text(error.get("message")) or text(error.get("code")),
        credited=sum(filter(None, notes)),
        price_id=line_price(line),
        quantity=integer(line.get("quantity"), 2**30),
        prorated=is_proration(line),
    )


def line_price(line: Json) -> str | None:
    return id_of(part(line, "pricing", "price_details").get("price") or line.get("price"))


def is_proration(line: Json) -> bool:
    return (part(line, "parent", "subscription_item_details") or line).get("proration") is True


def _payment(given: Json, invoice: object = None) -> Payment:
    return Payment(id_of(given.get("payment_intent")), id_of(given.get("charge")), id_of(invoice))


def payments_of(invoice: Json) -> list[Payment]:
    """The payments that an invoice names: always before 2025, and since then only if expanded."""
    named = [invoice, *(part(each, "payment") for each in entries(invoice.get("payments")))]
    return [payment for each in named if (payment := _payment(each, invoice)).ids]


def payment_activity(kind: str, given: Json) -> PaymentActivity:
    """Parses a charge, refund, dispute, credit note or invoice payment, as `kind` says."""
    id, currency = required(id_of(given), kind), text(given.get("currency"))
    amount = integer(given.get("amount")) or 0
    if kind == "invoice_payment":
        return PaymentActivity(_payment(part(given, "payment"), given.get("invoice")))
    if kind == "charge":
        intent, invoice = id_of(given.get("payment_intent")), id_of(given.get("invoice"))
        customer, created_at = id_of(given.get("customer")), timestamp(given.get("created"))
        refunded = integer(given.get("amount_refunded"))
        return PaymentActivity(
            Payment(intent, id, invoice, customer, amount, created_at),
            Reversal.total("refund", intent or id, refunded, currency) if refunded else None,
        )
    payment = _payment(given, given.get("invoice"))
    route: ReversalKind = (
        "refund" if kind == "refund" else "dispute" if kind == "dispute" else "credit_note"
    )
    reversal = Reversal(
        id,
        route,
        payment.intent or payment.charge or payment.invoice or id,
        amount,
        currency,
        text(given.get("status")) or "unknown",
        text(given.get("failure_reason")) or text(given.get("reason")),
    )
    return PaymentActivity(payment, reversal, metadata(given).get(REFUND_ID))
