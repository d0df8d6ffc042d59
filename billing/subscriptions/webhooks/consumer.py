"""Draining the stream of webhooks. An entry is deleted only after Postgres has its event."""

import asyncio
import json
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic

import structlog
from asyncpg import UniqueViolationError
from redis import ResponseError
from structlog.contextvars import bind_contextvars

from billing.context import Context
from billing.journal.parking import park, unpark
from billing.plumbing.queue import enqueue
from billing.plumbing.redis import is_full, run_script
from billing.plumbing.retry import transient_reason
from billing.plumbing.streams import WEBHOOKS, Claimed, Entry, written_ms
from billing.stripe.events import Event, parse_event
from billing.subscriptions.webhooks.processing import (
    Delivery,
    Outcome,
    failure_reason,
    process_events,
)
from tallyd_client.events import storable
from tallyd_client.scripts import Script

JOB = "process_webhook"
# Batches in hand at once, and the events in each. Without a key, a batch shares its transactions,
# and one that waits for a lock does not stop the rest. With a key each event waits for its own
# turn at Stripe, and a customer's Checkout waits behind them all.
KEYLESS, KEYED = (3, 200), (48, 1)
# How soon a new entry is seen while others are in hand.
LOOK_SECONDS = 0.02

_DELETE = Script(f"""
    redis.call('XACK', '{WEBHOOKS.key}', '{WEBHOOKS.group}', unpack(ARGV))
    redis.call('XDEL', '{WEBHOOKS.key}', unpack(ARGV))
""")

log = structlog.get_logger()


def arrival_micros(queued_at_ms: int) -> int:
    """Rounded up, so that a read of Stripe which began just before is not taken to cover it."""
    return (queued_at_ms + 1) * 1000


async def consume_webhooks(ctx: Context, seconds: float) -> Counter[str]:
    """Takes entries until it has caught up, or the time is up. Counts the events by outcome."""
    lanes, size = KEYED if ctx.settings.stripe_secret_key else KEYLESS
    if ctx.dry_run:
        entries = await ctx.redis.xrange(WEBHOOKS.key, count=lanes * size)
        return Counter(each.state for each in await process_events(ctx, [*map(_delivery, entries)]))
    states: Counter[str] = Counter()
    batches: set[asyncio.Task[list[Outcome]]] = set()
    deadline = monotonic() + seconds
    async with WEBHOOKS.keeping(ctx.redis) as in_hand:
        try:
            while True:
                if len(batches) < lanes and monotonic() < deadline:
                    entries = await WEBHOOKS.read(ctx.redis, (lanes - len(batches)) * size)
                    for start in range(0, len(entries), size):
                        some = entries[start : start + size]
                        batches.add(asyncio.create_task(_settle(ctx, some, in_hand)))
                if not batches:
                    return states
                done, _ = await asyncio.wait(
                    batches, timeout=LOOK_SECONDS, return_when=asyncio.FIRST_COMPLETED
                )
                for batch in done:
                    states.update(outcome.state for outcome in batch.result())
                batches -= done
        except asyncio.CancelledError:
            for batch in batches:
                batch.cancel()
            raise
        finally:
            # One batch's fault does not cut off the others.
            await asyncio.gather(*batches, return_exceptions=True)


async def _settle(ctx: Context, entries: Sequence[Entry], in_hand: Claimed) -> list[Outcome]:
    ids = [entry_id for entry_id, _ in entries]
    in_hand.ids.update(ids)
    try:
        outcomes = await _process_or_park(ctx, entries)
    except Exception:
        in_hand.progress(ids)
        await WEBHOOKS.give_back(ctx.redis, ids)
        raise
    in_hand.progress(ids)
    await run_script(ctx.redis, _DELETE, *ids)
    return outcomes


async def _process_or_park(ctx: Context, entries: Sequence[Entry]) -> list[Outcome]:
    """An entry that cannot be read, or even stored as failed, must not stop the stream."""
    try:
        return await _process(ctx, entries)
    except Exception as error:
        if transient_reason(error):
            raise
        if len(entries) == 1:
            [(entry_id, fields)] = entries
            event_id = fields.get(b"id", entry_id).decode(errors="replace")
            await _park(ctx, storable(event_id), failure_reason(ctx, error))
            return []
    return [outcome for entry in entries for outcome in await _process_or_park(ctx, [entry])]


async def _process(ctx: Context, entries: Sequence[Entry]) -> list[Outcome]:
    deliveries = [_delivery(entry) for entry in entries]
    if len(deliveries) == 1:
        bind_contextvars(event_id=deliveries[0].event.id)
    outcomes = await process_events(ctx, deliveries)
    for outcome in outcomes:
        log.info("event done", event_id=outcome.event, type=outcome.type, state=outcome.state)
        if outcome.state == "failed":
            await _park(ctx, outcome.event, str(outcome.note))
        elif outcome.state == "retrying":
            await _retry(ctx, next(d.event for d in deliveries if d.event.id == outcome.event))
    settled = (each for each in outcomes if each.state not in ("failed", "retrying"))
    await unpark(ctx.pool, JOB, [{"event_id": each.event} for each in settled])
    return outcomes


def _delivery(entry: Entry) -> Delivery:
    entry_id, fields = entry
    event = parse_event(fields.get(b"payload", b"").decode(errors="replace"))
    return Delivery.of(event, arrival_micros(written_ms(entry_id)))


async def _park(ctx: Context, event_id: str, reason: str) -> None:
    with suppress(UniqueViolationError):  # A repeat of it was parked at the same moment.
        await park(ctx, JOB, {"event_id": event_id}, reason)
    log.error("event parked", event_id=event_id, reason=reason)


async def _retry(ctx: Context, event: Event) -> None:
    """It gets a job of its own, with backoff. If that is lost, the next catch-up tries it."""
    arguments = {"event_id": event.id, "payload": json.dumps(event.payload)}
    try:
        await enqueue(ctx.redis, JOB, event.id, arguments)
    except ResponseError as error:
        if not is_full(error):
            raise
