"""What each kind of event does with its payload. Its customer is held."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from billing.changes import Change
from billing.stripe import models, payment_models
from billing.stripe.events import Event
from billing.stripe.fields import Unusable, id_of, metadata, needed
from billing.subscriptions.invoices import reversals
from billing.subscriptions.invoices.dunning import Report, settle
from billing.subscriptions.invoices.records import record_invoice
from billing.subscriptions.mirror.customer_lock import Holder
from billing.subscriptions.mirror.links import keep_claims
from billing.subscriptions.mirror.ordering import Version
from billing.subscriptions.mirror.upsert import apply_payloads, ended, recall
from billing.subscriptions.sync import payments
from billing.subscriptions.sync.customers import adopt, end_customer


async def handle(change: Change, held: Sequence[tuple[Holder, Event]], *, has_key: bool) -> None:
    """With a key, the subscription has been read already, and in any case money has been followed.

    `Unusable` undoes the transaction.
    """
    payloads = []
    for holder, event in held:
        if event.topic == "subscription" and not has_key:
            payloads.append((holder, _version(change, event)))
        else:
            await _handle_one(change, holder, event, has_key)
    if payloads:
        await settle(change, (await apply_payloads(change, payloads)).accounts)


async def _handle_one(change: Change, holder: Holder, event: Event, has_key: bool) -> None:
    match event.topic:
        case "subscription":
            needed(event.party.subscription, "subscription")
            with suppress(Unusable):
                await settle(
                    change, (await recall(change, holder, _version(change, event))).accounts
                )
        case "schedule" if has_key:
            needed(event.party.subscription, "subscription")
        case "schedule":
            raise Unusable("Subscription schedules are tracked only if STRIPE_SECRET_KEY is set.")
        case "checkout":
            await _checkout(change, holder, event, has_key)
        case "invoice":
            await _invoice(change, holder, event)
        case "customer":
            await _customer(change, holder, event)
        case "refund" if refund_has_failed(event):
            await _failed_refund(change, holder, event)
        case "charge":
            needed(event.party.customer, "customer")


def _version(change: Change, event: Event) -> Version:
    state, at = models.subscription(event.subject, change.catalog), event.created_at or change.now
    if event.type == "customer.subscription.deleted":
        state = replace(state, status=ended(state.status), ended_at=state.ended_at or at)
    return Version(
        event.id,
        int(at.timestamp()),
        state,
        event.subscription_before(change.catalog),
        is_creation=event.type == "customer.subscription.created",
    )


async def _checkout(change: Change, holder: Holder, event: Event, has_key: bool) -> None:
    if sale := models.sale(event.subject, change.catalog):
        if not event.checkout_is_paid:
            raise Unusable("The Checkout session is not paid.")
        await payments.grant_pack(change, holder, sale)
        return
    plan_key = metadata(event.subject).get(models.PLAN_KEY)
    is_paid_once = event.subject.get("mode") == "payment" and event.checkout_is_paid
    if not (plan_key and is_paid_once):
        needed(event.party.customer, "customer")
    # With a key, the subscription's own status says whether it has been paid for.
    if not has_key and not event.checkout_is_paid:
        raise Unusable("The Checkout session is not paid.")
    await adopt(change, holder, is_ours=bool(plan_key and change.catalog.find_plan(plan_key)))
    if plan_key and is_paid_once:
        session = id_of(event.subject)
        message = (
            f"The one-off Checkout {session} was paid, with the plan_key {plan_key[:80]!r}. Only a "
            "subscription gives a plan: use `tallyd account assign-plan`, or refund it in Stripe."
        )
        account_id = holder.named if holder.named_exists else holder.link
        change.journal.tell_ops(f"one_off:{session}", message, account_id)


async def _customer(change: Change, holder: Holder, event: Event) -> None:
    customer = needed(event.party.customer, "customer")
    if event.type == "customer.deleted":
        await adopt(change, holder)
        await end_customer(change, holder)
        return
    # Any product's subscription makes Stripe update its customer, as with a balance.
    is_deliberate = not event.previous or not {"metadata", "email"}.isdisjoint(event.previous)
    is_foreign = await change.db.fetchval(
        "SELECT bool_and(plan_source IS NULL) FROM tallyd.subscriptions WHERE customer_id = $1",
        customer,
    )
    await adopt(change, holder, is_ours=is_deliberate if is_foreign is None else not is_foreign)


async def _invoice(change: Change, holder: Holder, event: Event) -> None:
    invoice = payment_models.invoice(event.subject)
    if event.type in ("invoice.paid", "invoice.payment_succeeded"):
        invoice = replace(invoice, status="paid")
    elif event.type == "invoice.finalization_failed":
        error = invoice.finalization_error or "no reason given."
        invoice = replace(invoice, status="draft", finalization_error=error)
    failed = event.type == "invoice.payment_failed"
    # The subscription may be another product's, whose customer must not become the account's.
    if invoice.subscription and holder.ours is None:
        await keep_claims(change, [holder])
    else:
        await adopt(change, holder)
    await record_invoice(change, holder, invoice, failed=failed, at=event.created_at or change.now)
    for payment in payment_models.payments_of(event.subject):
        await reversals.record_payment(change, payment)
    await reversals.match_payments(change, invoice.customer)
    await reversals.sum_up(change, invoice.customer)
    if holder.account_id:
        reported = Report(invoice.id, invoice.attempts) if failed else None
        await settle(change, [holder.account_id], reported)


def refund_has_failed(event: Event) -> bool:
    return event.type == "refund.failed" or event.subject.get("status") == "failed"


async def _failed_refund(change: Change, holder: Holder, event: Event) -> None:
    refund, account_id = (
        payment_models.movement("refund", event.subject).reversal,
        holder.account_id,
    )
    if refund is None or holder.ours is False:
        return
    message = (
        f"The refund {refund.id} failed ({refund.reason or 'no reason given'}). "
        "The money is back in the Stripe balance, and the customer has not received it."
    )
    change.journal.tell_ops(f"refund_failed:{refund.id}", message, account_id)
    # Stripe reports one failure under several event types.
    if account_id and not await change.db.fetchval(
        """SELECT true FROM tallyd.audit
           WHERE account_id = $1 AND kind = 'refund_failed' AND data ->> 'refund' = $2""",
        account_id,
        refund.id,
    ):
        data = {"refund": refund.id, "amount": refund.amount, "currency": refund.currency}
        change.journal.audit(account_id, "refund_failed", message, data)
