"""A handler for each kind of Stripe event. The caller has locked the event's customer."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from billing.accounts.status import backdate_upgrade
from billing.changes import Change
from billing.stripe import models, payment_models
from billing.stripe.events import Event
from billing.stripe.fields import UnusablePayload, id_of, metadata, required
from billing.subscriptions.invoices import reversals
from billing.subscriptions.invoices.dunning import FailedAttempt, recompute_billing_status
from billing.subscriptions.invoices.records import record_invoice
from billing.subscriptions.mirror.customer_lock import LockedCustomer
from billing.subscriptions.mirror.item_changes import item_changes, present_items_since
from billing.subscriptions.mirror.links import save_claims
from billing.subscriptions.mirror.ordering import Version
from billing.subscriptions.mirror.upsert import ended_status, upsert_from_payloads, upsert_history
from billing.subscriptions.sync import payments
from billing.subscriptions.sync.customers import link_named_account, mark_customer_deleted


async def handle_events(
    change: Change, pairs: Sequence[tuple[LockedCustomer, Event]], *, has_key: bool
) -> None:
    """Applies each event's payload. `UnusablePayload` undoes the transaction.

    Payments and reversals are already synced. With a Stripe key, so is the subscription.
    """
    payloads = []
    for locked, event in pairs:
        if event.topic == "subscription" and not has_key:
            payloads.append((locked, _version(change, event)))
        else:
            await _handle_event(change, locked, event, has_key)
    if payloads:
        changes = await item_changes(change, [version for _, version in payloads])
        upserted = await upsert_from_payloads(change, payloads)
        await _update_accounts(change, upserted.accounts, changes)


async def _update_accounts(change: Change, ids: set[str], changes: list[Version]) -> None:
    """Recomputes these accounts, and dates the upgrades among `changes` by their own events."""
    since = await present_items_since(change, changes)
    accounts = await recompute_billing_status(change, ids | {id for id, _ in since})
    for account in accounts.values():
        if at := since.get((account.id, account.subscription_id)):
            await backdate_upgrade(change, account, at)


async def _handle_event(
    change: Change, locked: LockedCustomer, event: Event, has_key: bool
) -> None:
    match event.topic:
        case "subscription":
            required(event.ref.subscription, "subscription")
            with suppress(UnusablePayload):
                version = _version(change, event)
                # Without its earlier state, only the row could tell a change, and a fetch has replaced that.
                changes = await item_changes(change, [version]) if version.before else []
                upserted = await upsert_history(change, locked, version)
                await _update_accounts(change, upserted.accounts, changes)
        case "schedule" if has_key:
            required(event.ref.subscription, "subscription")
        case "schedule":
            raise UnusablePayload(
                "Subscription schedules are tracked only if STRIPE_SECRET_KEY is set."
            )
        case "checkout":
            await _handle_checkout(change, locked, event, has_key)
        case "invoice":
            await _handle_invoice(change, locked, event)
        case "customer":
            await _handle_customer(change, locked, event)
        case "refund" if refund_has_failed(event):
            await _handle_failed_refund(change, locked, event)
        case "charge":
            required(event.ref.customer, "customer")


def _version(change: Change, event: Event) -> Version:
    state, at = models.subscription(event.subject, change.catalog), event.created_at or change.now
    if event.type == "customer.subscription.deleted":
        state = replace(state, status=ended_status(state.status), ended_at=state.ended_at or at)
    return Version(
        event.id,
        int(at.timestamp()),
        state,
        event.subscription_before(change.catalog),
        is_creation=event.type == "customer.subscription.created",
    )


async def _handle_checkout(
    change: Change, locked: LockedCustomer, event: Event, has_key: bool
) -> None:
    if sale := models.pack_sale(event.subject, change.catalog):
        if not event.checkout_is_paid:
            raise UnusablePayload("The Checkout session is not paid.")
        await payments.grant_pack(change, locked, sale)
        return
    plan_key = metadata(event.subject).get(models.PLAN_KEY)
    is_paid_once = event.subject.get("mode") == "payment" and event.checkout_is_paid
    if not (plan_key and is_paid_once):
        required(event.ref.customer, "customer")
    # With a key, the subscription's own status says whether it has been paid for.
    if not has_key and not event.checkout_is_paid:
        raise UnusablePayload("The Checkout session is not paid.")
    await link_named_account(
        change, locked, is_ours=bool(plan_key and change.catalog.find_plan(plan_key))
    )
    if plan_key and is_paid_once:
        session = id_of(event.subject)
        message = (
            f"The one-off Checkout {session} was paid, with the plan_key {plan_key[:80]!r}. Only a "
            "subscription gives a plan: use `tallyd account assign-plan`, or refund it in Stripe."
        )
        account_id = locked.named if locked.named_exists else locked.link
        change.journal.alert_ops(f"one_off:{session}", message, account_id)


async def _handle_customer(change: Change, locked: LockedCustomer, event: Event) -> None:
    customer = required(event.ref.customer, "customer")
    if event.type == "customer.deleted":
        await link_named_account(change, locked)
        await mark_customer_deleted(change, locked)
        return
    # Any product's subscription makes Stripe update its customer, as with a balance.
    is_deliberate = not event.previous or not {"metadata", "email"}.isdisjoint(event.previous)
    is_foreign = await change.db.fetchval(
        "SELECT bool_and(plan_source IS NULL) FROM tallyd.subscriptions WHERE customer_id = $1",
        customer,
    )
    await link_named_account(
        change, locked, is_ours=is_deliberate if is_foreign is None else not is_foreign
    )


async def _handle_invoice(change: Change, locked: LockedCustomer, event: Event) -> None:
    invoice = payment_models.invoice(event.subject)
    if event.type in ("invoice.paid", "invoice.payment_succeeded"):
        invoice = replace(invoice, status="paid")
    elif event.type == "invoice.finalization_failed":
        error = invoice.finalization_error or "no reason given."
        invoice = replace(invoice, status="draft", finalization_error=error)
    failed = event.type == "invoice.payment_failed"
    # The subscription may be another product's, whose customer must not become the account's.
    if invoice.subscription and locked.ours is None:
        await save_claims(change, [locked])
    else:
        await link_named_account(change, locked)
    await record_invoice(change, locked, invoice, failed=failed, at=event.created_at or change.now)
    for payment in payment_models.payments_of(event.subject):
        await reversals.record_payment(change, payment)
    await reversals.match_payments(change, invoice.customer)
    await reversals.update_invoice_totals(change, invoice.customer)
    if locked.account_id:
        reported = FailedAttempt(invoice.id, invoice.attempts) if failed else None
        await recompute_billing_status(change, [locked.account_id], reported)


def refund_has_failed(event: Event) -> bool:
    return event.type == "refund.failed" or event.subject.get("status") == "failed"


async def _handle_failed_refund(change: Change, locked: LockedCustomer, event: Event) -> None:
    refund, account_id = (
        payment_models.payment_activity("refund", event.subject).reversal,
        locked.account_id,
    )
    if refund is None or locked.ours is False:
        return
    message = (
        f"The refund {refund.id} failed ({refund.reason or 'no reason given'}). "
        "The money is back in the Stripe balance, and the customer has not received it."
    )
    change.journal.alert_ops(f"refund_failed:{refund.id}", message, account_id)
    # Stripe reports one failure under several event types.
    if account_id and not await change.db.fetchval(
        """SELECT true FROM tallyd.audit
           WHERE account_id = $1 AND kind = 'refund_failed' AND data ->> 'refund' = $2""",
        account_id,
        refund.id,
    ):
        data = {"refund": refund.id, "amount": refund.amount, "currency": refund.currency}
        change.journal.audit(account_id, "refund_failed", message, data)
