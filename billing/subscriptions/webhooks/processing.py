"""Processing Stripe's events. `process_events` takes each through three steps.

1. It drops repeats, and stores the events that tallyd ignores.
2. `_sync_to_mirror` commits a payment or reversal (`sync_payment`) or, with a Stripe key, the
   subscription as Stripe has it now (`sync_subscription`).
3. `_apply_batch` locks the customer, runs `handle_events` and stores the event, in one transaction.
   Without a key, this is where a subscription is written, from its payload.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import structlog

from billing.changes import changing
from billing.context import Context
from billing.errors import BillingError, NotFound, PassingFault
from billing.plumbing.retry import TimedOut, is_confirmed_outage, transient_reason
from billing.stripe import reads
from billing.stripe.events import PAYMENT_TOPICS, Event
from billing.stripe.fields import UnusablePayload
from billing.stripe.instance_name import ForeignObject, instance_name, is_foreign, refuse_foreign
from billing.stripe.models import CustomerRef
from billing.stripe.payment_models import PaymentActivity, payment_activity
from billing.subscriptions.mirror.customer_lock import lock_customer, lock_customers
from billing.subscriptions.sync.payments import sync_payment
from billing.subscriptions.sync.subscriptions import sync_subscription
from billing.subscriptions.webhooks.event_log import (
    State,
    load_event,
    processed_event_ids,
    store_events,
)
from billing.subscriptions.webhooks.handlers import handle_events, refund_has_failed

log = structlog.get_logger()


@dataclass(frozen=True)
class Delivery:
    event: Event
    # The id by which a repeat is known. A replay has none.
    once: str | None
    # In microseconds on Redis's clock. A read of Stripe that began since then serves for it.
    arrived: int | None = None

    @classmethod
    def of(cls, event: Event, arrived: int | None = None) -> Self:
        return cls(event, event.id, arrived)


@dataclass(frozen=True)
class Outcome:
    event: str
    type: str
    state: State | Literal["repeat"]
    account: str | None = None
    note: str | None = None

    def or_raise(self) -> Self:
        if self.state == "retrying":
            raise PassingFault("stripe_unavailable", str(self.note))
        if self.state == "failed":
            raise BillingError("event_failed", str(self.note))
        return self


class _TimedOutOutcome(Outcome):
    """An event that timed out. It is retried, but less often than one that waits for Stripe."""

    def or_raise(self) -> Self:
        raise TimedOut(str(self.note))


async def process_events(ctx: Context, deliveries: Sequence[Delivery]) -> list[Outcome]:
    """Returns each event's outcome, in no order. Only an outage raises; other faults are outcomes."""
    known = await processed_event_ids(ctx, [each.once for each in deliveries if each.once])
    outcomes, ready = [], []
    own = await instance_name(ctx) if any(each.event.ref.instance for each in deliveries) else None
    for delivery in deliveries:
        if delivery.once in known:
            outcomes.append(Outcome(delivery.event.id, delivery.event.type, "repeat"))
        elif reason := _reason_to_ignore(ctx, delivery.event):
            envelope = replace(delivery.event, payload=delivery.event.envelope)
            outcomes.append(await _store_unapplied(ctx, envelope, UnusablePayload(reason)))
        elif (ref := delivery.event.ref).instance != own and await is_foreign(ctx, ref):
            outcomes.append(await _store_foreign(ctx, delivery.event, ForeignObject("It", ref)))
        else:
            try:
                ready.append(await _sync_to_mirror(ctx.because(_cause(delivery.event)), delivery))
            except ForeignObject as foreign:
                outcomes.append(await _store_foreign(ctx, delivery.event, foreign))
            except Exception as error:
                outcomes.append(await _store_unapplied(ctx, delivery.event, error))
    for batch in _batches(ready):
        outcomes += await _apply_or_halve(ctx, batch)
    return outcomes


async def process_event(ctx: Context, event: Event, arrived: int | None = None) -> Outcome:
    [outcome] = await process_events(ctx, [Delivery.of(event, arrived)])
    return outcome


async def replay_event(ctx: Context, event_id: str) -> Outcome:
    """Runs a stored event again, whatever became of it before."""
    event = await load_event(ctx, event_id)
    if "data" not in event.payload:
        return Outcome(event.id, event.type, "ignored", note="Its payload was not stored.")
    [outcome] = await process_events(ctx, [Delivery(event, once=None)])
    return outcome.or_raise()


def _reason_to_ignore(ctx: Context, event: Event) -> str | None:
    if event.connected_account:
        return "It belongs to a connected account."
    live = ctx.settings.live_mode
    if live is not None and event.livemode not in (None, live):
        return f"It is from {'test' if live else 'live'} mode, and the key is not."
    return None if event.topic else "tallyd does not use this event type."


async def _sync_to_mirror(ctx: Context, delivery: Delivery) -> Delivery:
    """Writes the event's payment or subscription, and returns the delivery with its customer.

    With a key Stripe is fetched first, so that a failure which has been paid since sends no mail.
    """
    event = delivery.event
    if event.topic in PAYMENT_TOPICS:
        activity = payment_activity(str(event.topic), event.subject)
        ref, _ = await sync_payment(ctx, activity, event.created_at)
        customer = ref.customer or event.ref.customer or await _find_customer(ctx, event, activity)
        if event.topic == "refund" and refund_has_failed(event):
            await _refuse_foreign_customer(ctx, event, customer)
        return replace(delivery, event=replace(event, ref=replace(ref, customer=customer)))
    subscription = event.ref.subscription
    if ctx.settings.stripe_secret_key and subscription and event.type != "invoice.finalized":
        try:
            await sync_subscription(ctx, subscription, arrived=delivery.arrived)
        except NotFound as error:
            hint = "Are STRIPE_SECRET_KEY and the webhook from one Stripe account?"
            async with changing(ctx) as change:
                change.journal.alert_ops("unknown_subscription", f"{error.message} {hint}")
            raise UnusablePayload(error.message) from None
    elif event.topic in ("checkout", "invoice"):
        await _refuse_foreign_customer(ctx, event, event.ref.customer)
    return delivery


async def _refuse_foreign_customer(ctx: Context, event: Event, customer: str | None) -> None:
    """An object that names no installation goes by its customer, whom its payload gives by id only."""
    if not (ctx.settings.stripe_secret_key and customer) or event.ref.instance:
        return
    query = "SELECT true FROM tallyd.subscriptions WHERE id = $1 AND plan_source IS NOT NULL"
    if await ctx.pool.fetchval(query, event.ref.subscription):
        return
    if known := await reads.customer(ctx, customer):
        await refuse_foreign(ctx, customer, known[0])


async def _store_foreign(ctx: Context, event: Event, foreign: ForeignObject) -> Outcome:
    """Stores the envelope of another installation's event, under no customer or account of ours."""
    envelope = replace(event, payload=event.envelope, ref=CustomerRef())
    return await _store_unapplied(ctx, envelope, UnusablePayload(foreign.message))


async def _find_customer(ctx: Context, event: Event, activity: PaymentActivity) -> str | None:
    """The customer of a refund that leads to no invoice, by our own record or by its charge."""
    customer: str | None = None
    if activity.own_id:
        customer = await ctx.pool.fetchval(
            """SELECT s.customer_id FROM tallyd.refunds r
               JOIN tallyd.subscriptions s ON s.id = r.subscription_id WHERE r.id::text = $1""",
            activity.own_id,
        )
    is_lost = customer is None and ctx.settings.stripe_secret_key and refund_has_failed(event)
    if is_lost and activity.payment.charge:
        charge = await reads.charge(ctx, activity.payment.charge)
        return charge.customer if charge else None
    return customer


def _batches(deliveries: Sequence[Delivery]) -> list[list[Delivery]]:
    """Batches of one topic with no customer twice. A customer's events keep their order."""
    counts: Counter[str] = Counter()
    batches: dict[tuple[int, str], list[Delivery]] = defaultdict(list)
    for delivery in deliveries:
        customer = delivery.event.ref.customer or delivery.event.id
        counts[customer] += 1
        batches[counts[customer], str(delivery.event.topic)].append(delivery)
    return [batches[key] for key in sorted(batches)]


async def _apply_or_halve(ctx: Context, batch: Sequence[Delivery]) -> list[Outcome]:
    """Applies a batch. Halving it finds an event that fails, so that it blocks no other."""
    try:
        return await _apply_batch(ctx, batch)
    except Exception as error:
        if len(batch) == 1:
            return [await _store_unapplied(ctx, batch[0].event, error)]
    half = len(batch) // 2
    return await _apply_or_halve(ctx, batch[:half]) + await _apply_or_halve(ctx, batch[half:])


async def _apply_batch(ctx: Context, batch: Sequence[Delivery]) -> list[Outcome]:
    """Locks the customers, runs the handlers and stores the events, all in one transaction."""
    cause = _cause(batch[0].event) if len(batch) == 1 else "Stripe's events"
    async with changing(ctx.because(cause)) as change:
        customer_locks = await lock_customers(
            change, [(each.event.ref, each.once) for each in batch]
        )
        pairs = [(locked, each.event) for locked, each in zip(customer_locks, batch, strict=True)]
        new = [(locked, event) for locked, event in pairs if not locked.seen]
        if any(locked.erased for locked, _ in new):
            raise UnusablePayload("Its account was erased.")
        change.journal.causes = {
            id: _cause(event)
            for locked, event in new
            for id in (locked.link, locked.owner, locked.named)
            if id
        }
        await handle_events(change, new, has_key=ctx.settings.stripe_secret_key is not None)
        await store_events(change, new, "applied", None)
    return [
        Outcome(event.id, event.type, "repeat")
        if locked.seen
        else Outcome(event.id, event.type, "applied", locked.account_id)
        for locked, event in pairs
    ]


async def _store_unapplied(ctx: Context, event: Event, error: Exception) -> Outcome:
    """Stores an event that was not applied, with the reason."""
    if await is_confirmed_outage(error, ctx.settings, ctx.redis):
        raise error
    is_timeout = bool(transient_reason(error))
    state: State = "ignored"
    note = str(error)
    if not isinstance(error, UnusablePayload):
        state = "retrying" if isinstance(error, PassingFault) or is_timeout else "failed"
        note = failure_reason(ctx, error)
        bug = None if isinstance(error, BillingError) or is_timeout else error
        log.warning("event failed", event_id=event.id, reason=note, exc_info=bug)
    async with changing(ctx) as change:
        locked = await lock_customer(change, event.ref, event.id)
        # A second event under a known id must not take the first one's place.
        if not locked.seen:
            await store_events(change, [(locked, event)], state, note)
    is_repeat = locked.seen and state == "ignored"
    kind = _TimedOutOutcome if is_timeout else Outcome
    return kind(event.id, event.type, "repeat" if is_repeat else state, note=note)


def failure_reason(ctx: Context, error: Exception) -> str:
    said = error.message if isinstance(error, BillingError) else ascii(error)
    return ctx.settings.redact(said)[:2000]


def _cause(event: Event) -> str:
    return f"{event.id} ({event.type})"
