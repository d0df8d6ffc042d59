"""Cancelling and resuming an account's subscriptions."""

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
    """Cancels all of the account's subscriptions. Any without access or paid time ends at once."""
    async with lock_account(ctx, account_id) as locked:
        if immediately:
            await finish_refund(locked)
        if not (subs := await sync_account_subscriptions(locked)):
            raise no_subscription(locked)
        for sub in subs:
            if sub.has_ended:
                continue
            if immediately or _has_no_paid_time(sub):
                credited = await _end_now(locked, sub)
                when = f"at once, with {'a' if credited else 'no'} credit for the unused time"
            elif sub.has_unpaid_upgrade or not sub.ends_with_period:
                await (await edit_subscription(locked, sub.id)).schedule_cancellation()
                when = "at the period's end"
            else:
                continue
            message = f"Asked to cancel {sub.id} {when}."
            await locked.audit("cancellation_requested", message, {"subscription": sub.id})
            await sync_subscription(ctx, sub.id)


def _has_no_paid_time(sub: CurrentSubscription) -> bool:
    return not sub.is_live or sub.period_is_unpaid


async def ending_early(ctx: Context, account_id: str) -> list[str]:
    """Syncs with Stripe, and lists the subscriptions that `cancel` would always end at once."""
    async with lock_account(ctx, account_id) as locked:
        return [
            h.id
            for h in await sync_account_subscriptions(locked)
            if not h.has_ended and _has_no_paid_time(h)
        ]


async def _end_now(locked: LockedAccount, sub: CurrentSubscription) -> bool:
    """Ends a subscription, and says whether with a credit: only money received and kept earns one."""
    editor = await edit_subscription(locked, sub.id)
    await editor.before_ending()
    found = (
        None if sub.owes or editor.status != "active" else await period_funds(locked.stripe, sub.id)
    )
    awaited = found and found.awaited
    is_processing = awaited and "processing" in await payment_statuses(locked.stripe, awaited)
    await editor.end_now(credit=(credit := bool(found and found.is_whole)))
    if is_processing:
        async with changing(locked.ctx) as change:
            message = (
                f"{sub.id} was canceled with no credit, while a bank debit for "
                f"{awaited} was still processing. If that money arrives, refund the "
                "unused time in Stripe."
            )
            change.journal.alert_ops(f"debit:{awaited}", message, locked.account.id)
    return credit


async def resume(ctx: Context, account_id: str) -> None:
    """Resumes the add-ons and the one plan that counts, so that nobody goes on paying twice."""
    async with lock_account(ctx, account_id) as locked:
        subs = await sync_account_subscriptions(locked)
        main = plan_subscription(subs)
        if not (live := [h for h in subs if h is main or (h.is_live and not h.row.plan)]):
            raise no_subscription(locked)
        for sub in live:
            await _resume_subscription(locked, sub)


async def _resume_subscription(locked: LockedAccount, sub: CurrentSubscription) -> None:
    """Revokes a cancellation and a pending change."""
    row = sub.row
    is_changing = row.pending_plan if row.plan else sub.next_phase
    if not (row.cancel_at or is_changing or sub.has_unpaid_upgrade):
        return
    editor = await edit_subscription(locked, sub.id)
    await editor.release_schedule()
    await editor.undo_cancellation()
    what = "cancellation" if row.cancel_at else "pending change"
    await locked.audit("resumed", f"The {what} was revoked.", {"subscription": sub.id})
    await sync_subscription(locked.ctx, sub.id)
