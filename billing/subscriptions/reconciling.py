"""Comparing the whole mirror with Stripe. The first pass adopts an existing Stripe account."""

from collections.abc import Awaitable
from dataclasses import dataclass, field, replace

import structlog

from billing.context import Context
from billing.errors import PassingFault
from billing.plumbing.outages import may_pass
from billing.plumbing.tally import Tally
from billing.stripe import reads
from billing.stripe.client import StripeRefusal
from billing.stripe.fetching import redis_micros
from billing.stripe.payment_shapes import Movement
from billing.subscriptions.differences import Difference
from billing.subscriptions.movements import follow, unseen
from billing.subscriptions.passes import NO_KEY, Faults, finish_pass, last_pass
from billing.subscriptions.reading import apply_reading, read_invoice, sync_subscription
from billing.subscriptions.webhooks import failure_reason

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

log = structlog.get_logger()


@dataclass
class Reconciled:
    checked: int = 0
    corrected: Tally = field(default_factory=Tally)
    # Live subscriptions that name no account; `tallyd account link` gives them one.
    unlinked: Tally = field(default_factory=Tally)
    failed: Tally = field(default_factory=Tally)
    note: str | None = None


async def reconcile(ctx: Context) -> Reconciled:
    if ctx.settings.stripe_secret_key is None:
        return Reconciled(note=NO_KEY)
    is_first, _ = await last_pass(ctx, "reconcile_subscriptions")
    ctx, result, faults = replace(ctx, no_mail=is_first), Reconciled(), Faults()
    passed_over: set[str] = set()

    async def mend(id: str, work: Awaitable[list[Difference]]) -> None:
        try:
            differences = await work
        except Exception as error:
            if may_pass(error):
                raise
            reason = failure_reason(ctx, error)
            passed_over.add(id)
            log.warning("object skipped", id=id, reason=reason)
            result.failed.add([f"{id}: {reason}"])
            faults.count(isinstance(error, PassingFault), reason)
            return
        faults.count(False, None)
        if differences:
            result.corrected.add(["; ".join(map(str, differences))])

    began, after = await _bookmark(ctx)
    async for page in reads.subscriptions(ctx, after=after):
        for reading in page:
            result.checked += 1
            await mend(reading.id, apply_reading(ctx, reading))
        await _set_bookmark(ctx, began, page[-1].id if page else None)
    await _set_bookmark(ctx, began, None)

    # The list leaves out subscriptions on a test clock. A dry run has marked none as read.
    for row in [] if ctx.dry_run else await ctx.pool.fetch(_NOT_LISTED, began):
        if row["id"] not in passed_over:
            result.checked += 1
            await mend(row["id"], sync_subscription(ctx, row["id"]))
    for row in await ctx.pool.fetch(_STILL_UNPAID):
        await mend(row["id"], read_invoice(ctx, row["id"]))
    for kind in ("refund", "dispute", "credit_note"):
        try:
            async for movement in unseen(ctx, kind):
                await mend(
                    movement.reversal.id if movement.reversal else kind, _follow(ctx, movement)
                )
        except StripeRefusal as refusal:
            # A restricted key that was made for an earlier version may not read these.
            result.note = f"{result.note or ''} No {kind} was compared. {refusal.message}".strip()
    result.unlinked.add([row[0] for row in await ctx.pool.fetch(_UNLINKED)])
    await finish_pass(ctx, "reconcile_subscriptions", result.failed)
    return result


async def _follow(ctx: Context, movement: Movement) -> list[Difference]:
    return (await follow(ctx, movement))[1]


async def _bookmark(ctx: Context) -> tuple[int, str | None]:
    """When the pass began, and the last subscription that it got to if it was cut short."""
    row = await ctx.pool.fetchrow(
        "SELECT began, after FROM tallyd.reconcile_bookmarks WHERE livemode = $1",
        ctx.settings.live_mode,
    )
    # Stripe refuses to page on from one that it no longer has, as in a sandbox that was emptied.
    if row and not ctx.dry_run and await reads.subscription(ctx, row["after"]):
        return row["began"], row["after"]
    return await redis_micros(ctx), None


async def _set_bookmark(ctx: Context, began: int, after: str | None) -> None:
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
