"""Processes queued Stripe webhooks, or one given event."""

from collections import Counter

from pydantic import Field

from billing.context import Context
from billing.stripe.events import parse_event
from billing.subscriptions.webhooks.consumer import arrival_micros, consume_webhooks
from billing.subscriptions.webhooks.processing import Outcome, process_event, replay_event
from jobs import DRAIN_SECONDS, Arguments


class Delivery(Arguments):
    event_id: str | None = None
    # Without it, as when a parked run is retried, the stored copy is used.
    payload: str | None = Field(None, exclude=True)
    queued_at_ms: int | None = None


async def run(ctx: Context, args: Delivery) -> Outcome | Counter[str]:
    if args.payload is not None:
        arrived = args.queued_at_ms and arrival_micros(args.queued_at_ms)
        return (await process_event(ctx, parse_event(args.payload), arrived)).or_raise()
    if args.event_id is not None:
        return await replay_event(ctx, args.event_id)
    return await consume_webhooks(ctx, DRAIN_SECONDS)
