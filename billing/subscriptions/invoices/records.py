"""Invoices in the mirror. What is known only moves forward: paid is final, and attempts only rise."""

from collections.abc import Collection
from dataclasses import astuple, dataclass, fields
from datetime import datetime
from typing import Any

from pydantic import BaseModel

from billing.changes import Change
from billing.context import Context, Transaction
from billing.entitlements.account import get_account
from billing.stripe.payment_models import UNPAID, Invoice
from billing.subscriptions.mirror.customer_lock import LockedCustomer
from billing.subscriptions.mirror.rows import Difference, compare

_PROGRESS = ("draft", "open", "uncollectible", "void", "paid")
_RENAMED = {"customer": "customer_id", "subscription": "subscription_id"}
_NAMES = [_RENAMED.get(field.name, field.name) for field in fields(Invoice)]
_COLUMNS = ", ".join(_NAMES)
_WRITE = f"""
    INSERT INTO tallyd.invoices AS old (account_id, failed_attempts, outcome_at, untold, {_COLUMNS})
    VALUES ($1, $2, $3, true, {", ".join(f"${n + 4}" for n in range(len(_NAMES)))})
    ON CONFLICT (id) DO UPDATE SET ({_COLUMNS}) = ({", ".join(f"excluded.{n}" for n in _NAMES)}),
        failed_attempts = ARRAY(SELECT DISTINCT unnest(old.failed_attempts || $2) ORDER BY 1),
        outcome_at = greatest(old.outcome_at, $3), untold = true
"""


class DisputeView(BaseModel):
    id: str
    status: str
    amount: int
    reason: str | None


class InvoiceView(BaseModel):
    id: str
    number: str | None
    subscription: str | None
    status: str
    currency: str | None
    total: int
    amount_due: int
    amount_paid: int
    amount_refunded: int
    # By credit notes. What one of them refunded is in both amounts.
    amount_credited: int
    discount: int
    attempts: int
    created_at: datetime
    due_at: datetime | None
    paid_at: datetime | None
    next_attempt_at: datetime | None
    finalization_error: str | None
    disputes: list[DisputeView]
    url: str | None
    pdf_url: str | None


@dataclass(frozen=True, slots=True)
class InvoiceRow:
    """An invoice, with what the mirror has gathered about it."""

    invoice: Invoice
    account_id: str
    failed_attempts: list[int]
    # Stripe's time of the newest payment or failure.
    outcome_at: datetime | None
    amount_refunded: int
    amount_credited: int
    disputes: list[dict[str, Any]]
    # What has been notified of it, and whether that may be behind.
    told_attempts: list[int]
    told: dict[str, Any]
    untold: bool


_SELECT = f"""SELECT {_COLUMNS}, {", ".join(field.name for field in fields(InvoiceRow)[1:])}
             FROM tallyd.invoices WHERE account_id = ANY ($1::text[])"""


def _progress(invoice: Invoice) -> tuple[int, int, int]:
    return _PROGRESS.index(invoice.status), invoice.attempts, invoice.amount_paid


def has_failed(invoice: Invoice, subscription_status: str | None = None) -> bool:
    """Whether a fetched invoice's payment failed. A bank debit under way is also open and attempted."""
    given_up = subscription_status in ("past_due", "unpaid", "canceled")
    unpaid = invoice.status in UNPAID and invoice.attempts > 0
    return unpaid and (given_up or invoice.next_attempt_at is not None)


async def lock_stripe_id(tx: Transaction, id: str) -> None:
    """Locks an invoice's or payment's id, so that events arriving together cannot miss each other."""
    await tx.db.execute("SELECT pg_advisory_xact_lock(hashtextextended('tallyd ' || $1, 0))", id)


async def record_invoice(
    change: Change,
    locked: LockedCustomer,
    invoice: Invoice,
    *,
    failed: bool,
    at: datetime | None = None,
) -> list[Difference]:
    """Upserts an invoice, as of its event's time `at`. Call `recompute_billing_status` next."""
    is_being_drafted = invoice.status == "draft" and not invoice.finalization_error
    if invoice.status not in _PROGRESS or is_being_drafted:
        return []
    await lock_stripe_id(change, invoice.id)
    row = await change.db.fetchrow(
        f"SELECT {_COLUMNS} FROM tallyd.invoices WHERE id = $1", invoice.id
    )
    old = Invoice(*row) if row else None
    # Between two that have come equally far, a failure or a read knows more.
    knows_more = failed or at is None
    new = old if old and (_progress(invoice), knows_more) < (_progress(old), True) else invoice
    decided = failed or invoice.status == "paid"
    outcome_at = (at or invoice.paid_at or invoice.created_at) if decided else None
    failures = [invoice.attempts] if failed else []
    await change.db.execute(_WRITE, locked.account_id, failures, outcome_at, *astuple(new))
    if locked.ours is False:
        return []
    if old is None:
        return compare(new.id, {"status": (None, new.status)})
    return compare(
        new.id, {"status": (old.status, new.status), "attempts": (old.attempts, new.attempts)}
    )


async def load_invoice_rows(tx: Transaction, account_ids: Collection[str]) -> list[InvoiceRow]:
    """The invoices with something to notify, and those of subscriptions that may owe, oldest first."""
    rows = await tx.db.fetch(
        f"""{_SELECT} AND (untold OR subscription_id = ANY (ARRAY(
                SELECT subscription_id FROM tallyd.invoices
                WHERE account_id = ANY ($1) AND status <> 'paid')))
            ORDER BY created_at, outcome_at, id""",
        list(account_ids),
    )
    return [InvoiceRow(Invoice(*row[: len(_NAMES)]), *row[len(_NAMES) :]) for row in rows]


async def list_invoices(ctx: Context, account_id: str, limit: int = 100) -> list[InvoiceView]:
    """The account's invoices, newest first."""
    async with ctx.transaction() as tx:
        await get_account(tx, account_id)
        rows = await tx.db.fetch(
            """SELECT *, subscription_id AS subscription FROM tallyd.invoices
               WHERE account_id = $1 ORDER BY created_at DESC, id LIMIT $2""",
            account_id,
            limit,
        )
    return [InvoiceView(**row) for row in rows]
