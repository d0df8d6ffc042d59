"""Refunds. Each is recorded in Postgres first, and then retried at Stripe until it is complete."""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from pydantic import BaseModel

from billing.accounts.adjustments import checked_reason
from billing.changes import changing
from billing.context import Context
from billing.errors import BillingError, Conflict, PassingFault
from billing.journal import clear_alerts
from billing.plumbing.formatting import format_money
from billing.plumbing.tally import Tally
from billing.purchases.account_lock import LockedAccount, lock_account
from billing.purchases.current import (
    edit_subscription,
    owns_subscription,
    plan_subscription,
    sync_account_subscriptions,
)
from billing.purchases.refund_policy import RefundPart, Rule, not_refundable, quote_refund
from billing.stripe.client import StripeRefusal
from billing.stripe.payments import refund_up_to
from billing.subscriptions.sync.subscriptions import sync_subscription

# Stripe may yet carry out a request that it answered with 500, so a new key has to wait.
_NEW_KEY_AFTER = timedelta(hours=1)


class Refund(BaseModel):
    subscription: str
    rule: Rule
    amount: int
    currency: str
    explanation: str
    dry_run: bool


async def refund(
    ctx: Context, account_id: str, reason: str | None = None, *, dry_run: bool = False
) -> Refund:
    reason = None if reason is None else checked_reason(reason)
    async with lock_account(ctx, account_id) as locked:
        row = await _unfinished_or_drop_foreign(locked) or await _record_refund(
            locked, reason, dry_run
        )
        amount = sum(part["amount"] for part in row["parts"])
        return Refund(
            subscription=row["subscription_id"],
            rule=row["rule"],
            amount=amount if dry_run else await _complete_refund(locked, row),
            currency=row["currency"],
            explanation=row["explanation"],
            dry_run=dry_run,
        )


async def _unfinished_or_drop_foreign(locked: LockedAccount) -> Any:
    """The account's unfinished refund, if any.

    One for a subscription that is not the account's, as 0.1.0 could record, is deleted and left to ops.
    """
    row = await locked.ctx.pool.fetchrow(
        "SELECT * FROM tallyd.refunds WHERE account_id = $1 AND finished_at IS NULL",
        locked.account.id,
    )
    if row is None or await owns_subscription(locked, row["subscription_id"]):
        return row
    why = "was stopped, because that subscription is not this account's."
    await _abandon_refund(locked, row, f"{why} Check in Stripe whether any of it was made.")
    return None


async def _abandon_refund(locked: LockedAccount, row: Any, why: str) -> None:
    async with changing(locked.ctx) as change:
        await change.lock_one(locked.account.id)
        await change.db.execute("DELETE FROM tallyd.refunds WHERE id = $1", row["id"])
        message = f"The refund for {row['subscription_id']} {why}"
        change.journal.alert_ops(f"refund:{row['id']}", message, locked.account.id)


async def _record_refund(locked: LockedAccount, reason: str | None, dry_run: bool) -> Any:
    ctx, account_id = locked.ctx, locked.account.id
    if (policy := locked.catalog.refunds) is None:
        raise Conflict("no_refunds", "The catalog has no [refunds] section.")
    sub = plan_subscription(await sync_account_subscriptions(locked))
    if sub is None:
        if last := await ctx.pool.fetchval(
            "SELECT max(finished_at) FROM tallyd.refunds WHERE account_id = $1", account_id
        ):
            message = f"The account {account_id!r} was refunded on {last:%Y-%m-%d}."
            raise Conflict("already_refunded", message)
        raise not_refundable(f"The account {account_id!r} has no active subscription.")
    found, currency = await quote_refund(locked, sub, policy)
    async with ctx.because(ctx.cause, dry_run=dry_run).transaction() as tx:
        return await tx.db.fetchrow(
            """INSERT INTO tallyd.refunds (account_id, subscription_id, rule, currency, parts,
                                           explanation, reason, requested_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8) RETURNING *""",
            account_id,
            sub.id,
            found.rule,
            currency,
            found.parts,
            found.explanation,
            reason,
            tx.now,
        )


async def _complete_refund(locked: LockedAccount, row: Any) -> int:
    ctx, subscription = locked.ctx, row["subscription_id"]
    try:
        amount, trouble = await _refund_payments(locked, row)
        await (await edit_subscription(locked, subscription)).end_now(credit=False)
        await sync_subscription(ctx, subscription)
    except PassingFault as fault:
        message = f"{fault.message} The refund is recorded, and finish_refunds will complete it."
        raise PassingFault(fault.code, message, fault.retry_after) from None
    async with changing(ctx) as change:
        await change.lock_one(account_id := locked.account.id)
        if await change.db.fetchval(
            """UPDATE tallyd.refunds SET finished_at = $2 WHERE id = $1 AND finished_at IS NULL
               RETURNING true""",
            row["id"],
            change.now,
        ):
            data = {name: row[name] for name in ("rule", "currency", "reason")} | {"amount": amount}
            message = (
                f"Refunded {format_money(amount, row['currency'])}, and ended "
                f"{subscription}. {row['explanation']} {row['reason'] or ''}"
            )
            change.journal.audit(account_id, "refunded", message.strip(), data)
        await clear_alerts(change, f"refund:{row['id']}")
        if trouble:
            message = f"Part of the refund for {subscription} was not made. {trouble}"
            change.journal.alert_ops(f"refund:{row['id']}", message, account_id)
    return amount


async def _refund_payments(locked: LockedAccount, row: Any) -> tuple[int, str | None]:
    """Makes the refunds at Stripe. Returns the amount, and why a part was refused, if one was."""
    spare_keys = max((await locked.ctx.now() - row["requested_at"]) // _NEW_KEY_AFTER, 0)
    amount, refusal = 0, None
    for part in (RefundPart(**each) for each in row["parts"]):
        total = part.refunded_before + part.amount
        try:
            amount += await refund_up_to(
                locked.stripe,
                locked.instance,
                str(row["id"]),
                part.payment,
                part.invoice,
                total,
                spare_keys,
            )
        except StripeRefusal as error:
            # A key that Stripe turns away says nothing of what an earlier attempt did.
            if error.http_status not in (400, 402):
                raise
            refusal = error
    if refusal and not amount:
        # No money has moved, as with a disputed payment, so the subscription stays.
        await _abandon_refund(locked, row, f"was not made. {refusal.message}")
        raise refusal
    return amount, refusal.message if refusal else None


async def finish_refund(locked: LockedAccount) -> None:
    """Completes the account's unfinished refund, if any. Call it before anything else moves money."""
    if row := await _unfinished_or_drop_foreign(locked):
        await _complete_refund(locked, row)


@dataclass
class FinishedRefunds:
    finished: Tally = field(default_factory=Tally)
    # Left for the next run, or refused by Stripe.
    failed: Tally = field(default_factory=Tally)


async def finish_refunds(ctx: Context) -> FinishedRefunds:
    done = FinishedRefunds()
    rows = await ctx.pool.fetch(
        "SELECT id, account_id FROM tallyd.refunds WHERE finished_at IS NULL ORDER BY requested_at"
    )
    for id, account_id in rows:
        try:
            if not ctx.dry_run:
                async with lock_account(ctx, account_id) as locked:
                    await finish_refund(locked)
            done.finished.add([account_id])
        except BillingError as error:
            done.failed.add([account_id])
            await _alert_unfinished(ctx, f"refund:{id}", account_id, error)
    return done


async def _alert_unfinished(ctx: Context, key: str, account_id: str, error: BillingError) -> None:
    async with changing(ctx) as change:
        if await change.lock([account_id]):
            change.journal.alert_ops(
                key, f"A refund has not been completed. {error.message}", account_id
            )
