"""Syncing payments, refunds, disputes and credit notes to the invoice or pack that they concern."""

from collections.abc import AsyncIterator
from dataclasses import replace
from datetime import datetime, timedelta

from billing.accounts.lots import add_pack
from billing.accounts.packs import reverse_pack
from billing.accounts.status import refresh_status
from billing.changes import Change, changing
from billing.context import Context, Transaction
from billing.journal import clear_alerts
from billing.plumbing.formatting import format_money
from billing.stripe import reads
from billing.stripe.models import CustomerRef, PackSale
from billing.stripe.payment_models import Payment, PaymentActivity, Reversal
from billing.subscriptions.invoices import reversals
from billing.subscriptions.invoices.dunning import recompute_billing_status
from billing.subscriptions.invoices.notifications import notify_dispute
from billing.subscriptions.invoices.records import lock_stripe_id
from billing.subscriptions.mirror import links
from billing.subscriptions.mirror.customer_lock import LockedCustomer, lock_customer
from billing.subscriptions.mirror.rows import Difference
from billing.subscriptions.sync.customers import link_named_account
from billing.subscriptions.sync.subscriptions import sync_invoice

# How far back reconciling looks. A card payment can be disputed for about 120 days.
LOOK_BACK = timedelta(days=120)
# A dispute that was prevented has been refunded.
_MONEY_IS_GONE = ("lost", "prevented")


async def sync_payment(
    ctx: Context, activity: PaymentActivity, at: datetime | None = None
) -> tuple[CustomerRef, list[Difference]]:
    """Saves a payment or reversal as of its event's time `at`. Returns the payer and what changed."""
    if ctx.settings.stripe_secret_key:
        activity = await _sync_its_invoice(ctx, activity)
    else:
        # Committed before its invoice is looked for, so that whichever comes last finds the other.
        async with ctx.transaction() as tx:
            await _record_activity(tx, activity, at)
    async with ctx.transaction() as tx:
        ref = await _payer(tx, activity.payment)
    return await _save_activity(ctx, activity, at, ref)


async def _save_activity(
    ctx: Context, activity: PaymentActivity, at: datetime | None, ref: CustomerRef
) -> tuple[CustomerRef, list[Difference]]:
    reversal, buyer = activity.reversal, None
    async with changing(ctx) as change:
        locked = await lock_customer(change, ref, reversal.id if reversal else None)
        if locked.erased:
            return ref, []
        await _record_activity(change, activity, at)
        found = []
        if ref.customer:
            await reversals.match_payments(change, ref.customer)
            found = await reversals.update_invoice_totals(change, ref.customer)
            payers = (
                "SELECT DISTINCT account_id FROM tallyd.invoices WHERE customer_id = $1 AND untold"
            )
            rows = await change.db.fetch(payers, ref.customer)
            await recompute_billing_status(change, await change.lock(row[0] for row in rows))
        elif reversal:
            buyer = await _lock_payment_and_find_buyer(change, reversal.source)
        if reversal and not buyer and not await reverse_pack_sale(change, reversal.source):
            await _alert_if_unmatched(ctx, change, reversal, activity.payment)
    # A pack was sold meanwhile. Its customer must be locked before its payment, so start again.
    return await _save_activity(ctx, activity, at, CustomerRef(buyer)) if buyer else (ref, found)


async def _alert_if_unmatched(
    ctx: Context, change: Change, dispute: Reversal, payment: Payment
) -> None:
    is_blind = dispute.route == "dispute" and not ctx.settings.stripe_secret_key
    if is_blind and not await _lock_paid_invoice(change, payment):
        message = (
            f"The dispute {dispute.id} over {format_money(dispute.amount, dispute.currency)} is "
            f"{dispute.status}. No event has said which invoice {dispute.source} paid, so "
            "tallyd cannot tell whose it is. Look it up in Stripe."
        )
        change.journal.alert_ops(reversals.unmatched_dispute_key(dispute.id), message)


async def _record_activity(tx: Transaction, activity: PaymentActivity, at: datetime | None) -> None:
    if activity.payment.invoice or activity.payment.customer:
        await reversals.record_payment(tx, activity.payment)
    if activity.reversal:
        await reversals.record_reversal(tx, activity.reversal, at)


async def _sync_its_invoice(ctx: Context, activity: PaymentActivity) -> PaymentActivity:
    """Asks Stripe which invoice a reversal concerns, syncs it, and fills it into the activity."""
    payment = activity.payment
    if activity.reversal:
        async with ctx.transaction() as tx:
            known = await _lock_paid_invoice(tx, payment)
        if not known and (id := await reads.invoice_paid_by(ctx, payment)):
            await sync_invoice(ctx, id)
            known = id
        payment = replace(payment, invoice=known)
    # Without its customer, a payment that Stripe ties to no invoice is matched to none.
    return replace(activity, payment=replace(payment, customer=None))


async def _lock_paid_invoice(tx: Transaction, payment: Payment) -> str | None:
    """Locks the id of the invoice that the payment paid, and returns it if the mirror has it."""
    id = payment.invoice or await tx.db.fetchval(
        "SELECT min(invoice_id) FROM tallyd.payments WHERE id = ANY ($1::text[])", payment.ids
    )
    if id is None:
        return None
    await lock_stripe_id(tx, id)
    known: str | None = await tx.db.fetchval("SELECT id FROM tallyd.invoices WHERE id = $1", id)
    return known


async def _payer(tx: Transaction, payment: Payment) -> CustomerRef:
    if id := await _lock_paid_invoice(tx, payment):
        query = "SELECT customer_id, subscription_id FROM tallyd.invoices WHERE id = $1"
        return CustomerRef(*(await tx.db.fetchrow(query, id) or ()))
    query = "SELECT min(customer_id) FROM tallyd.payments WHERE id = ANY ($1::text[])"
    return CustomerRef(payment.customer or await tx.db.fetchval(query, payment.ids))


async def fetch_changed_reversals(ctx: Context, kind: str) -> AsyncIterator[PaymentActivity]:
    """The recent refunds, disputes or credit notes that the mirror lacks, or has as they were."""
    async for page in reads.payment_activities(ctx, kind, await ctx.now() - LOOK_BACK):
        listed = {each.reversal.id: (each, each.reversal) for each in page if each.reversal}
        query = "SELECT id, status FROM tallyd.reversals WHERE id = ANY ($1::text[])"
        known = {row[0]: row[1] for row in await ctx.pool.fetch(query, list(listed))}
        for activity, reversal in listed.values():
            if known.get(reversal.id) != reversal.status:
                yield activity


async def grant_pack(change: Change, locked: LockedCustomer, sale: PackSale) -> None:
    """Grants a paid pack, once for each Checkout session however many events report it."""
    await link_named_account(change, locked, is_ours=sale.pack is not None)
    # A name that cannot be used, as of an erased account, must not fall back on the customer's.
    account_id = locked.named if locked.ref.account(change.catalog) else locked.link
    alert = f"pack_sale:{sale.session}"
    if sale.pack is None or account_id is None:
        cause = "it does not name a valid account" if sale.pack else "the catalog has no such pack"
        message = (
            f"The Checkout {sale.session} was paid for the pack {sale.key[:80]!r}, but {cause}. "
            "Correct that and use `tallyd webhooks replay`, or refund it in Stripe."
        )
        change.journal.alert_ops(alert, message, locked.link)
        return
    if account_id not in locked.accounts:
        await links.create_accounts(change, [account_id])
        await refresh_status(change, [account_id])
    query = "SELECT true FROM tallyd.pack_lots WHERE session_id = $1"
    if await change.db.fetchval(query, sale.session):
        return
    how = f"bought in the Checkout {sale.session}."
    lot = await add_pack(change, account_id, sale.key, sale.pack, how, session_id=sale.session)
    await clear_alerts(change, alert)
    if sale.payment:
        query = "UPDATE tallyd.pack_lots SET payment_id = $2, amount = $3 WHERE id = $1"
        await change.db.execute(query, lot, sale.payment, sale.amount)
        # So that events about the payment are known as this customer's, and are erased with it.
        await reversals.record_payment(
            change, Payment(sale.payment, None, customer=locked.ref.customer)
        )
        await reverse_pack_sale(change, sale.payment)


async def _lock_payment_and_find_buyer(change: Change, payment: str) -> str | None:
    """The customer who bought a pack with this payment. Waits for a sale that is under way."""
    await lock_stripe_id(change, payment)
    customer: str | None = await change.db.fetchval(
        """SELECT p.customer_id FROM tallyd.pack_lots l
           JOIN tallyd.payments p ON p.id = l.payment_id WHERE l.payment_id = $1""",
        payment,
    )
    return customer


async def reverse_pack_sale(change: Change, payment: str) -> bool:
    """Withholds the share of a pack that its payment no longer covers. False if it paid for none."""
    # A refund and the payment's own event may arrive together, and must not miss each other.
    await lock_stripe_id(change, payment)
    lots = await change.db.fetch(
        "SELECT id, account_id, pack, quantity, amount FROM tallyd.pack_lots WHERE payment_id = $1",
        payment,
    )
    for lot, account_id, key, quantity, amount in lots:
        if not await change.lock([account_id]):
            continue
        refunded, disputes = await reversals.load_reversals(change, payment)
        lost = sum(each.amount for each in disputes if each.status in _MONEY_IS_GONE)
        gone = refunded + lost
        units = gone and quantity * gone // max(amount, gone)
        why = "a dispute was lost" if lost else "refunded" if gone else "its refund failed"
        await reverse_pack(change, lot, units, why)
        for dispute in disputes:
            await _notify_pack_dispute(change, account_id, key, dispute)
    return bool(lots)


async def _notify_pack_dispute(
    change: Change, account_id: str, key: str, dispute: Reversal
) -> None:
    await clear_alerts(change, reversals.unmatched_dispute_key(dispute.id))
    told = await change.db.fetchval(
        """SELECT data ->> 'status' FROM tallyd.audit
           WHERE account_id = $1 AND kind IN ('dispute_opened', 'dispute_closed')
             AND data ->> 'dispute' = $2 ORDER BY id DESC LIMIT 1""",
        account_id,
        dispute.id,
    )
    notify_dispute(change, account_id, dispute, told, pack=key)
