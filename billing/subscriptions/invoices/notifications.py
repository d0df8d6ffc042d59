"""What the timeline, the app and ops hear of an invoice, failures apart. Each is told once.

What the timeline, the app and ops hear of a dispute, over an invoice or over a pack.
"""

from collections.abc import Sequence
from typing import Any

from billing.changes import Change
from billing.journal import clear_alerts
from billing.plumbing.formatting import format_money
from billing.plumbing.postgres import columns
from billing.stripe.payment_models import FINAL, Reversal
from billing.subscriptions.invoices.records import InvoiceRow


async def notify_invoices(change: Change, bills: Sequence[InvoiceRow]) -> None:
    told = [(bill.invoice.id, await _tell(change, bill)) for bill in bills if bill.untold]
    if told:
        await change.db.execute(
            """UPDATE tallyd.invoices i SET told = n.told, untold = false
               FROM unnest($1::text[], $2::jsonb[]) AS n (id, told)
               WHERE i.id = n.id AND i.id = ANY ($1::text[])""",
            *columns(told, 2),
        )


async def _tell(change: Change, bill: InvoiceRow) -> dict[str, Any]:
    """Returns all that has then been told."""
    invoice, told = bill.invoice, bill.told

    def line(kind: str, amount: int, message: str) -> None:
        data = {"invoice": invoice.id, "amount": amount, "currency": invoice.currency}
        change.journal.audit(bill.account_id, kind, message, data)

    if invoice.status == "draft":
        message = (
            f"Invoice {invoice.id} cannot be finalized, so nothing is collected for it. "
            f"Stripe says: {invoice.finalization_error}"
        )
        if told.get("status") != "draft":
            line("invoice_not_finalized", invoice.total, message)
            change.journal.alert_ops(f"unfinalized:{invoice.id}", message, bill.account_id)
    elif told.get("status") == "draft":
        await clear_alerts(change, f"unfinalized:{invoice.id}")
    if invoice.status == "paid" and told.get("status") != "paid":
        line("invoice_paid", invoice.amount_paid, f"Invoice {invoice.id} paid.")
    more = bill.amount_refunded - told.get("refunded", 0)
    if more > 0 and not await _is_own_refund(change, bill):
        amount = format_money(more, invoice.currency)
        line("invoice_refunded", more, f"{amount} of invoice {invoice.id} was refunded in Stripe.")
    if more := bill.amount_credited - told.get("credited", 0):
        what = (
            f"A credit note for {format_money(abs(more), invoice.currency)} of invoice {invoice.id}"
        )
        line("invoice_credited", more, f"{what} was {'issued' if more > 0 else 'voided'}.")
    for each in bill.disputes:
        notify_dispute(
            change,
            bill.account_id,
            Reversal(route="dispute", source=invoice.id, currency=invoice.currency, **each),
            told.get("disputes", {}).get(each["id"]),
            invoice=invoice.id,
            subscription=invoice.subscription,
        )
    return {
        "status": invoice.status,
        "refunded": bill.amount_refunded,
        "credited": bill.amount_credited,
        "disputes": {dispute["id"]: dispute["status"] for dispute in bill.disputes},
    }


async def _is_own_refund(change: Change, bill: InvoiceRow) -> bool:
    """tallyd's own refund has a line of its own."""
    parts = await change.db.fetchval(
        "SELECT parts FROM tallyd.refunds WHERE subscription_id = $1", bill.invoice.subscription
    )
    ours = sum(part["amount"] for part in parts or () if part.get("invoice") == bill.invoice.id)
    return bool(bill.amount_refunded - bill.told.get("refunded", 0) == ours)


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
    """`told` is the status that they last heard of."""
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
