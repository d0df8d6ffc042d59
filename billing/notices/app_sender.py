"""Sending the outbox's due events to the app's webhook."""

import asyncio
from time import monotonic

from billing.context import Context
from billing.errors import ConfigError
from billing.notices.outbox import (
    DUE,
    LEASE_EXPIRED,
    RUN_SECONDS,
    TAKE_LEASE,
    DeliveryCounts,
    Notice,
    Outcome,
    finish_due_notices,
    record_outcomes,
)

CONCURRENCY = 16
# While a slow call is out, newly due events are looked for this often.
POLL_SECONDS = 0.25
_CLAIM = f"""
    WITH taken AS (
        UPDATE tallyd.notices
        SET {TAKE_LEASE}, delivery_key = coalesce(delivery_key, gen_random_uuid())
        WHERE id = ANY ((ARRAY(
            SELECT id FROM tallyd.notices WHERE channel = 'app' AND {LEASE_EXPIRED}
            ORDER BY leased_until LIMIT $1::int FOR UPDATE SKIP LOCKED
        ) || ARRAY(
            SELECT id FROM tallyd.notices WHERE channel = 'app' AND leased_until IS NULL AND {DUE}
            ORDER BY next_try_at, id LIMIT $1::int FOR UPDATE SKIP LOCKED
        ))[:$1::int])
        RETURNING id, account_id, kind, delivery_key, created_at, data, tries,
                  statement_timestamp() - unsure_since AS failing_for
    )
    SELECT * FROM taken ORDER BY id
"""


async def send_app_events(ctx: Context) -> DeliveryCounts:
    """Sends the events that are due. A dry run counts as sent what would be sent."""
    progress = DeliveryCounts()
    if not ctx.settings.notify_url:
        await finish_due_notices(ctx, "app", "skipped", None, progress.skipped)
        return progress
    from billing.notices.app_webhook import AppWebhook, Event

    try:
        webhook = ctx.service(AppWebhook)
    except ConfigError as error:
        await finish_due_notices(ctx, "app", "parked", error.message, progress.parked)
        return progress
    if ctx.dry_run:
        await finish_due_notices(ctx, "app", "sent", None, progress.sent)
        return progress

    deadline = monotonic() + RUN_SECONDS
    calls: set[asyncio.Task[Outcome]] = set()
    try:
        while True:
            if len(calls) < CONCURRENCY and monotonic() < deadline:
                for row in await ctx.pool.fetch(_CLAIM, CONCURRENCY - len(calls)):
                    event = Event(Notice(*row[:3]), *row[3:])
                    calls.add(asyncio.create_task(webhook.deliver(event)))
            if not calls:
                return progress
            done, calls = await asyncio.wait(
                calls, timeout=POLL_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
            if outcomes := [call.result() for call in done]:
                async with ctx.transaction() as tx:
                    await record_outcomes(tx, outcomes)
                progress.add(outcomes)
    finally:
        for call in calls:
            call.cancel()
