"""Whether a subscription has been paid for. Its invoices say so; its status alone does not."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from billing.catalog.model import Catalog
from billing.entitlements.resolution import LIVE_STATUSES
from billing.stripe.models import dunning_status
from billing.stripe.payment_models import SUBSCRIPTION_CREATE, SUBSCRIPTION_UPDATE, UNPAID, Invoice
from billing.subscriptions.invoices.records import InvoiceRow
from billing.subscriptions.mirror.rows import SubscriptionRow

# Ops hear of a failed payment that has lasted this long.
ALERT_AFTER = timedelta(days=7)
# Stripe's statuses while it chases a payment.
_DUNNING = ("past_due", "unpaid")


@dataclass(frozen=True)
class Arrears:
    # The invoices that failed or are overdue, oldest first.
    records: list[InvoiceRow]
    since: datetime
    # By `stripe.unpaid_days`.
    access_ends_at: datetime | None
    # All that failed is an upgrade that waits for its payment, so the present plan is safe.
    is_upgrade: bool = False
    # Stripe itself has stopped the subscription until it is paid.
    is_stopped: bool = False

    def has_lapsed(self, now: datetime) -> bool:
        return self.access_ends_at is not None and self.access_ends_at <= now

    def withholds_access(self, now: datetime) -> bool:
        return self.is_stopped or self.has_lapsed(now)

    @property
    def can_be_paid(self) -> bool:
        return any(record.invoice.status != "void" for record in self.records)

    @property
    def covers_period(self) -> bool:
        """Whether a whole period is unpaid, and not just a change within one that was paid for."""
        return not self.is_upgrade and any(record.invoice.opens_period for record in self.records)


def fell_due(invoice: Invoice) -> datetime:
    return invoice.due_at or invoice.created_at


def find_arrears(
    row: SubscriptionRow, records: Sequence[InvoiceRow], catalog: Catalog, now: datetime
) -> Arrears | None:
    """What a subscription owes. Only one that gives access, or would again once paid, has arrears."""
    row = row._replace(status=dunning_status(row.status, row.end_reason))
    if row.status not in (*LIVE_STATUSES, "unpaid") or not (
        failed := unpaid_invoices(row, records, now)
    ):
        return None
    if not (owed := [record for record in failed if not _is_pending_update(row, record.invoice)]):
        return Arrears(failed, fell_due(failed[0].invoice), None, is_upgrade=True)
    since, days = min(fell_due(record.invoice) for record in owed), catalog.stripe.unpaid_days
    ends_at = None if days is None else since + timedelta(days=days)
    return Arrears(owed, since, ends_at, is_stopped=row.status == "unpaid")


def next_review(
    records: Sequence[InvoiceRow], found: Arrears | None, now: datetime
) -> datetime | None:
    """When the passing of time alone will next change the arrears."""
    moments = [record.invoice.due_at for record in records if record.invoice.status in UNPAID]
    if found:
        moments += [found.since + ALERT_AFTER, found.access_ends_at]
    return min((at for at in moments if at and at > now), default=None)


def unpaid_invoices(
    row: SubscriptionRow, records: Sequence[InvoiceRow], now: datetime
) -> list[InvoiceRow]:
    paid = [record for record in records if record.invoice.status == "paid"]
    return [
        record
        for record in records
        if _has_failed(row, record, now) and not any(_makes_up_for(each, record) for each in paid)
    ]


def _has_failed(row: SubscriptionRow, record: InvoiceRow, now: datetime) -> bool:
    invoice = record.invoice
    if invoice.status in ("draft", "paid"):
        return False
    if invoice.due_at:
        return invoice.status != "void" and invoice.amount_due > 0 and invoice.due_at <= now
    if invoice.status == "void":
        return _is_failed_debit(row, record)
    # A card declined at Checkout has been replaced by the time the subscription runs.
    return bool(record.failed_attempts) and (
        row.status in _DUNNING or invoice.reason != SUBSCRIPTION_CREATE
    )


def _is_pending_update(row: SubscriptionRow, invoice: Invoice) -> bool:
    """Whether the invoice is for a change that takes effect only once it is paid."""
    is_charged = invoice.due_at is None and row.status not in _DUNNING
    return is_charged and invoice.reason == SUBSCRIPTION_UPDATE and not _took_effect(row, invoice)


def _is_failed_debit(row: SubscriptionRow, record: InvoiceRow) -> bool:
    """Whether a void invoice is a failed bank debit, after which the subscription stays active.

    Stripe chases any other failure, so an invoice that was chased and is void has been forgiven.
    """
    invoice = record.invoice
    if invoice.reason is None or (
        invoice.reason == SUBSCRIPTION_UPDATE and not _took_effect(row, invoice)
    ):
        return False
    was_chased = row.past_due_at is not None and invoice.created_at <= row.past_due_at
    if (was_chased or invoice.attempts > 1) and row.status not in _DUNNING:
        return False
    is_first_charge = invoice.reason == SUBSCRIPTION_CREATE and invoice.amount_due > 0
    return bool(record.failed_attempts or invoice.attempts or is_first_charge)


def _took_effect(row: SubscriptionRow, change: Invoice) -> bool:
    return any(
        price == change.price_id and change.quantity in (None, quantity)
        for price, quantity in zip(row.price_ids, row.quantities, strict=False)
    )


def _makes_up_for(paid: InvoiceRow, failed: InvoiceRow) -> bool:
    """Whether a payment clears a failure. A later one does, unless for a change that cost less."""

    def order(record: InvoiceRow) -> tuple[datetime, datetime]:
        return record.invoice.created_at, record.outcome_at or record.invoice.created_at

    is_enough = (
        paid.invoice.reason != SUBSCRIPTION_UPDATE
        or paid.invoice.amount_paid >= failed.invoice.amount_due
    )
    return is_enough and order(paid) > order(failed)
