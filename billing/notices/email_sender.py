"""Sending the outbox's due emails, through SMTP or within Resend's rate limit."""

import asyncio
from collections.abc import Sequence
from contextlib import aclosing
from time import monotonic
from typing import Protocol
from uuid import uuid4

from billing.context import Context
from billing.notices.email_batches import (
    EMAIL_DUE,
    KEY_LIFE,
    Accepted,
    Batch,
    Failure,
    Fault,
    Mail,
    claim_batch,
    record_batch_result,
)
from billing.notices.email_content import render_without_sending
from billing.notices.outbox import LEASE, RUN_SECONDS, DeliveryCounts, finish_due_notices
from billing.plumbing.redis import NOW_MS, run_script
from tallyd_client.keys import PREFIX
from tallyd_client.scripts import Script

NO_SENDER = (
    "TALLYD_EMAIL_FROM is not set. Set it to a sender that your email provider allows, "
    "like `Billing <billing@example.com>`."
)
# Resend's rate limit, across all workers: there are TALLYD_RESEND_RATE slots. A call keeps one until a
# second after its reply, so however long calls take, no more than that many arrive within a second.
RATE_SLOTS = PREFIX + "resend:turns"
PAUSE = PREFIX + "resend:pause"
POLL_SECONDS = 0.05
_ACQUIRE_SLOT = Script(f"""
    {NOW_MS}
    redis.call('ZREMRANGEBYSCORE', '{RATE_SLOTS}', 0, whole(now))
    if redis.call('EXISTS', '{PAUSE}') == 1 or redis.call('ZCARD', '{RATE_SLOTS}') >= tonumber(ARGV[2]) then
      return 0
    end
    return redis.call('ZADD', '{RATE_SLOTS}', whole(now + {LEASE.seconds * 1000}), ARGV[1])
""")
_RELEASE_SLOT = Script(f"""
    {NOW_MS}
    redis.call('ZADD', '{RATE_SLOTS}', whole(now + ARGV[2]), ARGV[1])
    if tonumber(ARGV[3]) > math.max(0, redis.call('PTTL', '{PAUSE}')) then
      redis.call('SET', '{PAUSE}', 1, 'PX', ARGV[3])
    end
""")


class EmailTransport(Protocol):
    async def send(self, mails: Sequence[Mail], key: str) -> Accepted | Failure: ...


async def send_emails(ctx: Context) -> DeliveryCounts:
    """Sends the emails that are due. A dry run renders, and counts as sent what would be sent."""
    progress, deadline = DeliveryCounts(), monotonic() + RUN_SECONDS
    service = ctx.settings.mail_service
    if ctx.dry_run or not (service and ctx.settings.email_from):
        await _finish_without_sending(ctx, progress, deadline)
    elif service == "SMTP":
        await _send_by_smtp(ctx, progress, deadline)
    else:
        while await _is_due(ctx, deadline) and await _send_by_resend(ctx, progress, deadline):
            pass
    return progress


async def _finish_without_sending(ctx: Context, progress: DeliveryCounts, deadline: float) -> None:
    after: int | None = 0
    while after is not None and (ctx.dry_run or monotonic() < deadline):
        after = await render_without_sending(ctx, progress, after)
    if not ctx.settings.mail_service:
        await finish_due_notices(ctx, "email", "kept", None, progress.kept)
    elif not ctx.settings.email_from:
        await finish_due_notices(ctx, "email", "parked", NO_SENDER, progress.parked)
    else:
        await finish_due_notices(ctx, "email", "sent", None, progress.sent)


async def _is_due(ctx: Context, deadline: float) -> bool:
    query = f"SELECT true FROM tallyd.notices WHERE {EMAIL_DUE} ORDER BY next_try_at LIMIT 1"
    return monotonic() < deadline and bool(await ctx.pool.fetchval(query))


async def _send_by_smtp(ctx: Context, progress: DeliveryCounts, deadline: float) -> None:
    """Sends one email at a time, so that a lost reply leaves only one in doubt."""
    from billing.notices.smtp import Smtp

    async with aclosing(Smtp(ctx)) as smtp:
        while monotonic() < deadline and (batch := await claim_batch(ctx, 1)):
            await _send_batch(ctx, smtp, batch, progress)


async def _send_by_resend(ctx: Context, progress: DeliveryCounts, deadline: float) -> bool:
    """Sends the next batch, and returns whether there was one."""
    from billing.notices.resend import Resend

    # The slot comes first, so that no lease runs out in the waiting.
    if (slot := await acquire_rate_slot(ctx, deadline)) is None:
        return False
    called, pause = False, 0.0
    try:
        if (batch := await claim_batch(ctx)) is None:
            return False
        called = bool(batch.mails) and batch.unsure_for < KEY_LIFE
        answer = await _send_batch(ctx, ctx.service(Resend), batch, progress)
        if isinstance(answer, Failure) and answer.fault is Fault.BUSY:
            pause = answer.retry_after or 1
    finally:
        await release_rate_slot(ctx, slot, called=called, pause_seconds=pause)
    return True


async def _send_batch(
    ctx: Context, transport: EmailTransport, batch: Batch, progress: DeliveryCounts
) -> Accepted | Failure | None:
    progress.add(batch.ended)
    if not batch.mails:
        return None
    answer = (
        await transport.send(batch.mails, f"tallyd-{batch.key}")
        if batch.unsure_for < KEY_LIFE
        else Failure(Fault.KEY_EXPIRED)
    )
    progress.add(await record_batch_result(ctx, batch, answer))
    return answer


async def acquire_rate_slot(ctx: Context, deadline: float) -> str | None:
    """Waits for a slot of Resend's rate limit. None if none came free in time."""
    slot = uuid4().hex
    while not await run_script(ctx.redis, _ACQUIRE_SLOT, slot, ctx.settings.resend_rate):
        if monotonic() >= deadline:
            return None
        await asyncio.sleep(POLL_SECONDS)
    return slot


async def release_rate_slot(
    ctx: Context, slot: str, *, called: bool, pause_seconds: float = 0
) -> None:
    """Frees a slot, a second later if it was used. A pause stops every worker."""
    await run_script(
        ctx.redis, _RELEASE_SLOT, slot, 1010 if called else 0, round(pause_seconds * 1000)
    )
