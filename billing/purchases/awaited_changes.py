"""Scheduling the rest of a change once the customer has confirmed its payment.

A pending update changes only the present items. What the same request meant for the period's end
waits in `tallyd.awaited_changes`.
"""

from dataclasses import dataclass, field

from billing.changes import changing
from billing.context import Context
from billing.errors import BillingError, PassingFault
from billing.plumbing.tally import Tally
from billing.purchases.account_lock import LockedAccount, lock_account
from billing.purchases.current import sync_account_subscriptions
from billing.purchases.line_items import LineItem, Phases, same_items
from billing.purchases.plan_change import apply_change, open_for_change, prepare_change

_FORGET = "DELETE FROM tallyd.awaited_changes WHERE invoice_id = $1"


@dataclass
class FinishedChanges:
    finished: Tally = field(default_factory=Tally)
    failed: Tally = field(default_factory=Tally)


async def finish_changes(ctx: Context) -> FinishedChanges:
    """Finishes the changes whose invoice was paid, and forgets those whose invoice was voided."""
    done = FinishedChanges()
    rows = await ctx.pool.fetch(
        """SELECT s.account_id, c.invoice_id FROM tallyd.awaited_changes c
           JOIN tallyd.subscriptions s ON s.id = c.subscription_id
           JOIN tallyd.invoices i ON i.id = c.invoice_id
           WHERE i.status IN ('paid', 'void') AND s.account_id IS NOT NULL ORDER BY s.id"""
    )
    for account_id, invoice in rows:
        try:
            if not ctx.dry_run:
                async with lock_account(ctx, account_id) as locked:
                    await _finish(locked, invoice)
            done.finished.add([account_id])
        except PassingFault:
            done.failed.add([account_id])
        except BillingError as error:
            done.failed.add([account_id])
            await _give_up(ctx, account_id, invoice, error)
    return done


async def _finish(locked: LockedAccount, invoice: str) -> None:
    subs = {sub.id: sub for sub in await sync_account_subscriptions(locked)}
    row = await locked.ctx.pool.fetchrow(
        "SELECT subscription_id, phases FROM tallyd.awaited_changes WHERE invoice_id = $1", invoice
    )
    if row and (sub := subs.get(row[0])) and sub.is_live and not sub.row.cancel_at:
        if sub.has_unpaid_upgrade:
            return
        now, later, had = (
            tuple(LineItem(**line) for line in row[1][name]) for name in ("now", "later", "had")
        )
        target = await open_for_change(locked, sub)
        # Otherwise the update was not applied, or a newer request has replaced this one.
        if same_items(target.phases.now, now) and same_items(target.phases.later, had or now):
            await apply_change(await prepare_change(target, Phases(now, later), resumes=False))
    await locked.ctx.pool.execute(_FORGET, invoice)


async def _give_up(ctx: Context, account_id: str, invoice: str, error: BillingError) -> None:
    async with changing(ctx) as change:
        if await change.lock([account_id]):
            message = (
                f"The change that invoice {invoice} was for is not scheduled beyond this period. "
                f"{error.message} Ask for the same change again."
            )
            change.journal.alert_ops(f"awaited_change:{invoice}", message, account_id)
        await change.db.execute(_FORGET, invoice)
