"""Cancelling and resuming."""

from billing.changes import changing
from billing.context import Context
from billing.purchases.account_lock import LockedAccount, lock_account
from billing.purchases.current import (
    CurrentSubscription,
    edit_subscription,
    no_subscription,
    plan_subscription,
    sync_account_subscriptions,
)
from billing.purchases.refunds import finish_refund
from billing.stripe.payments import payment_statuses, period_funds
from billing.subscriptions.sync.subscriptions import sync_subscription


async def cancel(ctx: Context, account_id: str, *, immediately: bool = False) -> None:
    """All of its subscriptions. One that gives no access, or whose period is unpaid, ends at once."""
    async with lock_account(ctx, account_id) as turn:
        if immediately:
            await finish_refund(turn)
        if not (everything := await sync_account_subscriptions(turn)):
            raise no_subscription(turn)
        for held in everything:
            if held.has_ended:
                continue
            if immediately or _has_no_paid_time(held):
                credited = await _end_now(turn, held)
                when = f"at once, with {'a' if credited else 'no'} credit for the unused time"
            elif held.has_unpaid_upgrade or not held.ends_with_period:
                await (await edit_subscription(turn, held.id)).schedule_cancellation()
                when = "at the period's end"
            else:
                continue
            message = f"Asked to cancel {held.id} {when}."
            await turn.audit("cancellation_requested", message, {"subscription": held.id})
            await sync_subscription(ctx, held.id)


def _has_no_paid_time(held: CurrentSubscription) -> bool:
    return not held.is_live or held.period_is_unpaid


async def ending_early(ctx: Context, account_id: str) -> list[str]:
    """The subscriptions that `cancel` would end at once, even if asked for the period's end."""
    async with lock_account(ctx, account_id) as turn:
        return [
            h.id
            for h in await sync_account_subscriptions(turn)
            if not h.has_ended and _has_no_paid_time(h)
        ]


async def _end_now(turn: LockedAccount, held: CurrentSubscription) -> bool:
    """Whether it gave a credit, which only money that was received and kept earns."""
    editor = await edit_subscription(turn, held.id)
    await editor.before_ending()
    found = (
        None if held.owes or editor.status != "active" else await period_funds(turn.stripe, held.id)
    )
    awaited = found and found.awaited
    is_on_its_way = awaited and "processing" in await payment_statuses(turn.stripe, awaited)
    await editor.end_now(credit=(credit := bool(found and found.is_whole)))
    if is_on_its_way:
        async with changing(turn.ctx) as change:
            message = (
                f"{held.id} was canceled with no credit, while a bank debit for "
                f"{awaited} was still processing. If that money arrives, refund the "
                "unused time in Stripe."
            )
            change.journal.alert_ops(f"debit:{awaited}", message, turn.account.id)
    return credit


async def resume(ctx: Context, account_id: str) -> None:
    """Of the plans, only the one that counts is resumed, so that nobody goes on paying twice."""
    async with lock_account(ctx, account_id) as turn:
        everything = await sync_account_subscriptions(turn)
        main = plan_subscription(everything)
        if not (live := [h for h in everything if h is main or (h.is_live and not h.row.plan)]):
            raise no_subscription(turn)
        for held in live:
            await _carry_on(turn, held)


async def _carry_on(turn: LockedAccount, held: CurrentSubscription) -> None:
    """Revokes a cancellation and a pending change."""
    row = held.row
    is_changing = row.pending_plan if row.plan else held.next_terms
    if not (row.cancel_at or is_changing or held.has_unpaid_upgrade):
        return
    editor = await edit_subscription(turn, held.id)
    await editor.release_schedule()
    await editor.undo_cancellation()
    what = "cancellation" if row.cancel_at else "pending change"
    await turn.audit("resumed", f"The {what} was revoked.", {"subscription": held.id})
    await sync_subscription(turn.ctx, held.id)
