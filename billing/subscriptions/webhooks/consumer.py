"""Consuming the stream of webhooks. An entry is deleted only after Postgres has its event."""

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
# Batches processed at once, and the events in each. Without a Stripe key, a batch shares its
# transactions, and one that waits for a lock does not stop the rest. With a key each event waits
# for Stripe's rate limit, and a customer's Checkout waits behind them all.
KEYLESS, KEYED = (3, 200), (48, 1)
# How soon a new entry is seen while others are being processed.
POLL_SECONDS = 0.02

_ACK = Script(f"""
    redis.call('XACK', '{WEBHOOKS.key}', '{WEBHOOKS.group}', unpack(ARGV))
    redis.call('XDEL', '{WEBHOOKS.key}', unpack(ARGV))
""")

log = structlog.get_logger()


def arrival_micros(queued_at_ms: int) -> int:
    """An entry's arrival, rounded up so that a fetch which began just before does not cover it."""
    return (queued_at_ms + 1) * 1000


async def consume_webhooks(ctx: Context, seconds: float) -> Counter[str]:
    """Takes entries until it has caught up, or the time is up. Counts the events by outcome."""
    concurrency, size = KEYED if ctx.settings.stripe_secret_key else KEYLESS
    if ctx.dry_run:
        entries = await ctx.redis.xrange(WEBHOOKS.key, count=concurrency * size)
        return Counter(each.state for each in await process_events(ctx, [*map(_delivery, entries)]))
    states: Counter[str] = Counter()
    batches: set[asyncio.Task[list[Outcome]]] = set()
    deadline = monotonic() + seconds
    async with WEBHOOKS.renewing_claims(ctx.redis) as claimed:
        try:
            while True:
                if len(batches) < concurrency and monotonic() < deadline:
                    entries = await WEBHOOKS.read(ctx.redis, (concurrency - len(batches)) * size)
                    for start in range(0, len(entries), size):
                        some = entries[start : start + size]
                        batches.add(asyncio.create_task(_process_and_ack(ctx, some, claimed)))
                if not batches:
                    return states
                done, _ = await asyncio.wait(
                    batches, timeout=POLL_SECONDS, return_when=asyncio.FIRST_COMPLETED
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


async def _process_and_ack(
    ctx: Context, entries: Sequence[Entry], claimed: Claimed
) -> list[Outcome]:
    ids = [entry_id for entry_id, _ in entries]
    claimed.ids.update(ids)
    try:
        outcomes = await _process_or_park(ctx, entries)
    except Exception:
        claimed.progress(ids)
        await WEBHOOKS.give_back(ctx.redis, ids)
        raise
    claimed.progress(ids)
    await run_script(ctx.redis, _ACK, *ids)
    return outcomes


async def _process_or_park(ctx: Context, entries: Sequence[Entry]) -> list[Outcome]:
    """Processes entries. One that cannot be read or stored is parked, so that the stream goes on."""
    try:
        return await _process_entries(ctx, entries)
    except Exception as error:
        if transient_reason(error):
            raise
        if len(entries) == 1:
            [(entry_id, fields)] = entries
            event_id = fields.get(b"id", entry_id).decode(errors="replace")
            await _park(ctx, storable(event_id), failure_reason(ctx, error))
            return []
    return [outcome for entry in entries for outcome in await _process_or_park(ctx, [entry])]


async def _process_entries(ctx: Context, entries: Sequence[Entry]) -> list[Outcome]:
    deliveries = [_delivery(entry) for entry in entries]
    if len(deliveries) == 1:
        bind_contextvars(event_id=deliveries[0].event.id)
    outcomes = await process_events(ctx, deliveries)
    for outcome in outcomes:
        log.info("event done", event_id=outcome.event, type=outcome.type, state=outcome.state)
        if outcome.state == "failed":
            await _park(ctx, outcome.event, str(outcome.note))
        elif outcome.state == "retrying":
            await _enqueue_retry(
                ctx, next(d.event for d in deliveries if d.event.id == outcome.event)
            )
    finished = (each for each in outcomes if each.state not in ("failed", "retrying"))
    await unpark(ctx.pool, JOB, [{"event_id": each.event} for each in finished])
    return outcomes


def _delivery(entry: Entry) -> Delivery:
    entry_id, fields = entry
    event = parse_event(fields.get(b"payload", b"").decode(errors="replace"))
    return Delivery.of(event, arrival_micros(written_ms(entry_id)))


async def _park(ctx: Context, event_id: str, reason: str) -> None:
    with suppress(UniqueViolationError):  # A repeat of it was parked at the same moment.
        await park(ctx, JOB, {"event_id": event_id}, reason)
    log.error("event parked", event_id=event_id, reason=reason)


async def _enqueue_retry(ctx: Context, event: Event) -> None:
    """Gives the event a job of its own, with backoff. If that is lost, the next catch-up tries it."""
    arguments = {"event_id": event.id, "payload": json.dumps(event.payload)}
    try:
        await enqueue(ctx.redis, JOB, event.id, arguments)
    except ResponseError as error:
        if not is_full(error):
            raise
