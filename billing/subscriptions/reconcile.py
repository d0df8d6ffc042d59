"""Making up for lost webhooks: `catch_up` lists Stripe's events, and `reconcile` its objects."""

from collections import defaultdict
from collections.abc import Awaitable
from dataclasses import dataclass, field, replace

import structlog

from billing.changes import changing
from billing.context import Context
from billing.errors import PassingFault
from billing.journal import clear_alerts
from billing.plumbing.concurrency import run_concurrently
from billing.plumbing.retry import transient_reason
from billing.plumbing.tally import Tally
from billing.stripe import reads
from billing.stripe.client import StripeRefusal
from billing.stripe.events import Event, read_event
from billing.stripe.instance_name import ForeignObject
from billing.stripe.payment_models import PaymentActivity
from billing.stripe.reads import redis_micros
from billing.subscriptions.mirror.rows import Difference
from billing.subscriptions.sync.payments import fetch_changed_reversals, sync_payment
from billing.subscriptions.sync.subscriptions import (
    save_subscription,
    sync_invoice,
    sync_subscription,
)
from billing.subscriptions.webhooks.event_log import processed_event_ids
from billing.subscriptions.webhooks.processing import failure_reason, process_event

_LIVE = "status IN ('active', 'trialing', 'past_due') AND plan_source IS NOT NULL"
_NOT_LISTED = f"SELECT id FROM tallyd.subscriptions WHERE read_began < $1 AND {_LIVE} ORDER BY id"
_UNLINKED = f"""SELECT id || ' of ' || customer_id FROM tallyd.subscriptions
                WHERE account_id IS NULL AND {_LIVE} ORDER BY id"""
# Each subscription brought its latest invoice along; these are others behind a flag or an alert.
_STILL_UNPAID = """
    SELECT id FROM tallyd.invoices i
    WHERE status IN ('draft', 'open', 'uncollectible') AND account_id IS NOT NULL
      AND (status = 'draft' OR account_id IN (SELECT id FROM tallyd.accounts WHERE payment_failed))
      AND EXISTS (SELECT FROM tallyd.invoices WHERE customer_id = i.customer_id AND id <> i.id
                    AND subscription_id = i.subscription_id AND created_at >= i.created_at)
    ORDER BY id"""
# An event can show up in Stripe's list a little after newer ones.
OVERLAP_SECONDS = 600
RETRIED_PER_PASS = 100
# Customers processed at once: enough to use Stripe's rate limit when a read takes 400 ms.
CONCURRENCY = 8
# This many transient faults in a row mean that Stripe is down, not that one object is bad.
MAX_FAULTS_IN_A_ROW = 5
NO_KEY = "STRIPE_SECRET_KEY is not set, so nothing was fetched from Stripe."

log = structlog.get_logger()


@dataclass
class Reconciled:
    checked: int = 0
    corrected: Tally = field(default_factory=Tally)
    # Live subscriptions that name no account; `tallyd account link` gives them one.
    unlinked: Tally = field(default_factory=Tally)
    failed: Tally = field(default_factory=Tally)
    note: str | None = None


@dataclass
class CaughtUp:
    listed: int = 0
    recovered: Tally = field(default_factory=Tally)
    failed: Tally = field(default_factory=Tally)
    note: str | None = None


class _OutageDetector:
    def __init__(self) -> None:
        self._in_a_row = 0

    def count(self, is_transient: bool, reason: str | None) -> None:
        self._in_a_row = self._in_a_row + 1 if is_transient else 0
        if self._in_a_row == MAX_FAULTS_IN_A_ROW:
            raise PassingFault("stripe_unavailable", reason or "Stripe keeps failing.")


async def reconcile(ctx: Context) -> Reconciled:
    """Corrects the whole mirror from Stripe. The first pass adopts an existing Stripe account."""
    if ctx.settings.stripe_secret_key is None:
        return Reconciled(note=NO_KEY)
    is_first, _ = await _load_checkpoint(ctx, "reconcile_subscriptions")
    ctx, result, outage = replace(ctx, no_mail=is_first), Reconciled(), _OutageDetector()
    skipped: set[str] = set()

    async def correct(id: str, work: Awaitable[list[Difference]]) -> None:
        try:
            differences = await work
        except ForeignObject:
            return
        except Exception as error:
            if transient_reason(error):
                raise
            reason = failure_reason(ctx, error)
            skipped.add(id)
            log.warning("object skipped", id=id, reason=reason)
            result.failed.add([f"{id}: {reason}"])
            outage.count(isinstance(error, PassingFault), reason)
            return
        outage.count(False, None)
        if differences:
            result.corrected.add(["; ".join(map(str, differences))])

    began, after = await _load_bookmark(ctx)
    async for page in reads.subscriptions(ctx, after=after):
        for fetched in page:
            result.checked += 1
            await correct(fetched.id, save_subscription(ctx, fetched))
        await _save_bookmark(ctx, began, page[-1].id if page else None)
    await _save_bookmark(ctx, began, None)

    # The list leaves out subscriptions on a test clock. A dry run has marked none as read.
    for row in [] if ctx.dry_run else await ctx.pool.fetch(_NOT_LISTED, began):
        if row["id"] not in skipped:
            result.checked += 1
            await correct(row["id"], sync_subscription(ctx, row["id"]))
    for row in await ctx.pool.fetch(_STILL_UNPAID):
        await correct(row["id"], sync_invoice(ctx, row["id"]))
    for kind in ("refund", "dispute", "credit_note"):
        try:
            async for activity in fetch_changed_reversals(ctx, kind):
                await correct(
                    activity.reversal.id if activity.reversal else kind,
                    _sync_reversal(ctx, activity),
                )
        except StripeRefusal as refusal:
            # A restricted key that was made for an earlier version may not read these.
            result.note = f"{result.note or ''} No {kind} was compared. {refusal.message}".strip()
    result.unlinked.add([row[0] for row in await ctx.pool.fetch(_UNLINKED)])
    await _save_checkpoint(ctx, "reconcile_subscriptions", result.failed)
    return result


async def _sync_reversal(ctx: Context, activity: PaymentActivity) -> list[Difference]:
    return (await sync_payment(ctx, activity))[1]


async def _load_bookmark(ctx: Context) -> tuple[int, str | None]:
    """When the pass began, and the last subscription that it got to if it was cut short."""
    row = await ctx.pool.fetchrow(
        "SELECT began, after FROM tallyd.reconcile_bookmarks WHERE livemode = $1",
        ctx.settings.live_mode,
    )
    # Stripe refuses to page on from one that it no longer has, as in a sandbox that was emptied.
    if row and not ctx.dry_run and await reads.subscription(ctx, row["after"]):
        return row["began"], row["after"]
    return await redis_micros(ctx), None


async def _save_bookmark(ctx: Context, began: int, after: str | None) -> None:
    async with ctx.transaction() as tx:
        if after is None:
            query = "DELETE FROM tallyd.reconcile_bookmarks WHERE livemode = $1"
            await tx.db.execute(query, ctx.settings.live_mode)
            return
        await tx.db.execute(
            """INSERT INTO tallyd.reconcile_bookmarks VALUES ($1, $2, $3)
               ON CONFLICT (livemode) DO UPDATE SET began = $2, after = $3""",
            ctx.settings.live_mode,
            began,
            after,
        )


async def catch_up(ctx: Context) -> CaughtUp:
    """Processes missed events. The cursor moves after a whole pass, when failed ones are stored."""
    if ctx.settings.stripe_secret_key is None:
        return CaughtUp(note=NO_KEY)
    is_first, newest = await _load_checkpoint(ctx, "catch_up_events")
    result, outage, arrived = CaughtUp(), _OutageDetector(), None
    tried: set[str] = set()

    async def recover(event: Event) -> None:
        outcome = await process_event(replace(ctx, no_mail=is_first), event, arrived)
        if outcome.state in ("retrying", "failed"):
            tried.add(event.id)
            result.failed.add([f"{event.id}: {outcome.note}"])
        elif outcome.state != "repeat":
            result.recovered.add([event.id])
        outage.count(outcome.state == "retrying", outcome.note)

    async def recover_in_order(events: list[Event]) -> None:
        for event in events:
            await recover(event)

    async for page in reads.events(ctx, newest and newest - OVERLAP_SECONDS):
        # Later pages are older, so one read of a subscription covers all of its events.
        arrived = arrived or await redis_micros(ctx)
        result.listed += len(page)
        known = await processed_event_ids(ctx, [event.id for event in page])
        by_customer = defaultdict(list)
        for event in reversed(page):
            newest = max(newest or 0, int(event.created_at.timestamp()) if event.created_at else 0)
            if event.id not in known:
                by_customer[event.ref.customer or event.id].append(event)
        await run_concurrently(by_customer.values(), recover_in_order, CONCURRENCY)
    await _save_checkpoint(ctx, "catch_up_events", result.failed, newest)

    arrived = await redis_micros(ctx)
    for row in await ctx.pool.fetch(
        """SELECT id, payload FROM tallyd.webhook_events
           WHERE state = 'retrying' AND payload IS NOT NULL AND id <> ALL ($1::text[])
           ORDER BY received_at LIMIT $2""",
        list(tried),
        RETRIED_PER_PASS,
    ):
        await recover(read_event(row["payload"]))
    return result


async def _load_checkpoint(ctx: Context, job: str) -> tuple[bool, int | None]:
    """Whether this is the job's first pass, and the time of the newest event that it has seen."""
    row = await ctx.pool.fetchrow(
        "SELECT newest_event FROM tallyd.stripe_passes WHERE job = $1 AND livemode = $2",
        job,
        ctx.settings.live_mode,
    )
    return row is None, row["newest_event"] if row else None


async def _save_checkpoint(
    ctx: Context, job: str, failed: Tally, newest_event: int | None = None
) -> None:
    async with changing(ctx) as change:
        await change.db.execute(
            """INSERT INTO tallyd.stripe_passes AS old VALUES ($1, $2, $3, $4)
               ON CONFLICT (job, livemode) DO UPDATE
               SET finished_at = $3, newest_event = greatest(old.newest_event, $4)""",
            job,
            ctx.settings.live_mode,
            change.now,
            newest_event,
        )
        if failed.count:
            message = f"{job} skipped {failed.count} object(s), such as {failed.first[0]}"
            change.journal.alert_ops(job, message)
        else:
            await clear_alerts(change, job)
