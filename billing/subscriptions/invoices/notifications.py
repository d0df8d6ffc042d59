"""Audit lines, app events and ops alerts for invoices and disputes, once each.

Those for failed payments, and their email, are in `dunning.py`.
"""

from collections.abc import Sequence
from typing import Any

from billing.changes import Change
from billing.journal import clear_alerts
from billing.plumbing.formatting import format_money
from billing.plumbing.postgres import columns
from billing.stripe.payment_models import FINAL, Reversal
from billing.subscriptions.invoices.records import InvoiceRow


async def notify_invoices(change: Change, records: Sequence[InvoiceRow]) -> None:
    told = [
        (record.invoice.id, await _notify_invoice(change, record))
        for record in records
        if record.untold
    ]
    if told:
        await change.db.execute(
            """UPDATE tallyd.invoices i SET told = n.told, untold = false
               FROM unnest($1::text[], $2::jsonb[]) AS n (id, told)
               WHERE i.id = n.id AND i.id = ANY ($1::text[])""",
            *columns(told, 2),
        )


async def _notify_invoice(change: Change, record: InvoiceRow) -> dict[str, Any]:
    """Notifies what is new on an invoice. Returns the new value of its `told` column."""
    invoice, told = record.invoice, record.told

    def audit(kind: str, amount: int, message: str) -> None:
        data = {"invoice": invoice.id, "amount": amount, "currency": invoice.currency}
        change.journal.audit(record.account_id, kind, message, data)

    if invoice.status == "draft":
        message = (
            f"Invoice {invoice.id} cannot be finalized, so nothing is collected for it. "
            f"Stripe says: {invoice.finalization_error}"
        )
        if told.get("status") != "draft":
            audit("invoice_not_finalized", invoice.total, message)
            change.journal.alert_ops(f"unfinalized:{invoice.id}", message, record.account_id)
    elif told.get("status") == "draft":
        await clear_alerts(change, f"unfinalized:{invoice.id}")
    if invoice.status == "paid" and told.get("status") != "paid":
        audit("invoice_paid", invoice.amount_paid, f"Invoice {invoice.id} paid.")
    more = record.amount_refunded - told.get("refunded", 0)
    if more > 0 and not await _is_own_refund(change, record):
        amount = format_money(more, invoice.currency)
        audit("invoice_refunded", more, f"{amount} of invoice {invoice.id} was refunded in Stripe.")
    if more := record.amount_credited - told.get("credited", 0):
        what = (
            f"A credit note for {format_money(abs(more), invoice.currency)} of invoice {invoice.id}"
        )
        audit("invoice_credited", more, f"{what} was {'issued' if more > 0 else 'voided'}.")
    for each in () if await _is_dispute_over_pack(change, record) else record.disputes:
        notify_dispute(
            change,
            record.account_id,
            Reversal(route="dispute", source=invoice.id, currency=invoice.currency, **each),
            told.get("disputes", {}).get(each["id"]),
            invoice=invoice.id,
            subscription=invoice.subscription,
        )
    return {
        "status": invoice.status,
        "refunded": record.amount_refunded,
        "credited": record.amount_credited,
        "disputes": {dispute["id"]: dispute["status"] for dispute in record.disputes},
    }


async def _is_dispute_over_pack(change: Change, record: InvoiceRow) -> bool:
    """Whether the invoice is a disputed pack's. That dispute is notified with the pack."""
    if record.invoice.subscription or not record.disputes:
        return False
    query = """SELECT true FROM tallyd.payments p JOIN tallyd.pack_lots l ON l.payment_id = p.id
               WHERE p.invoice_id = $1"""
    return bool(await change.db.fetchval(query, record.invoice.id))


async def _is_own_refund(change: Change, record: InvoiceRow) -> bool:
    """Whether the newly refunded amount is tallyd's own refund, which has its own audit line."""
    parts = await change.db.fetchval(
        "SELECT parts FROM tallyd.refunds WHERE subscription_id = $1", record.invoice.subscription
    )
    ours = sum(part["amount"] for part in parts or () if part.get("invoice") == record.invoice.id)
    return bool(record.amount_refunded - record.told.get("refunded", 0) == ours)


def notify_dispute(
    change: Change,
    account_id: str,
    dispute: Reversal,
    told: str | None,
    *,
    invoice: str | None = None,
    subscription: str | None = None,
    pack: str | None = None,
) -> None:
    """Notifies of a dispute over an invoice or a pack. `told` is the status last notified."""
    id, status, journal = dispute.id, dispute.status, change.journal
    data = {
        "dispute": id,
        "invoice": invoice,
        "subscription": subscription,
        "pack": pack,
        "amount": dispute.amount,
        "currency": dispute.currency,
        "reason": dispute.reason,
        "status": status,
    }
    what = f"dispute {id} over {format_money(dispute.amount, dispute.currency)} "
    what += f"for the pack {pack}" if pack else f"of invoice {invoice}"
    if told is None:
        message = f"The customer's bank opened the {what} ({dispute.reason or 'no reason given'})."
        journal.audit(account_id, "dispute_opened", message, data)
        journal.emit_event(account_id, "dispute.opened", data, id)
        journal.alert_ops(f"dispute:{id}", f"{message} Respond to it in Stripe.", account_id)
    if status in FINAL and status != told:
        message = f"The {what} was {'closed' if status == 'warning_closed' else status}."
        journal.audit(account_id, "dispute_closed", message, data)
        journal.emit_event(account_id, "dispute.closed", data, f"{id}:{status}")
        if status == "lost" and subscription:
            message += " The money has been withdrawn. A dispute does not cancel the subscription."
        journal.alert_ops(f"dispute:{id}", message, account_id)
