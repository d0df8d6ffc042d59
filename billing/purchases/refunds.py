"""Refunds. Each is written down first, and then carried out as often as it takes."""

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
_KEY_RESTS = timedelta(hours=1)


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
    async with lock_account(ctx, account_id) as turn:
        row = await _unfinished(turn) or await _write_down(turn, reason, dry_run)
        amount = sum(part["amount"] for part in row["parts"])
        return Refund(
            subscription=row["subscription_id"],
            rule=row["rule"],
            amount=amount if dry_run else await _carry_out(turn, row),
            currency=row["currency"],
            explanation=row["explanation"],
            dry_run=dry_run,
        )


async def _unfinished(turn: LockedAccount) -> Any:
    """One whose subscription is not the account's, as 0.1.0 could record, is left to ops."""
    row = await turn.ctx.pool.fetchrow(
        "SELECT * FROM tallyd.refunds WHERE account_id = $1 AND finished_at IS NULL",
        turn.account.id,
    )
    if row is None or await owns_subscription(turn, row["subscription_id"]):
        return row
    async with changing(turn.ctx) as change:
        await change.lock_one(turn.account.id)
        await change.db.execute("DELETE FROM tallyd.refunds WHERE id = $1", row["id"])
        message = (
            f"The refund for {row['subscription_id']} was stopped, because that subscription is "
            "not this account's. Check in Stripe whether any of it was made."
        )
        change.journal.alert_ops(f"refund:{row['id']}", message, turn.account.id)
    return None


async def _write_down(turn: LockedAccount, reason: str | None, dry_run: bool) -> Any:
    ctx, account_id = turn.ctx, turn.account.id
    if (policy := turn.catalog.refunds) is None:
        raise Conflict("no_refunds", "The catalog has no [refunds] section.")
    held = plan_subscription(await sync_account_subscriptions(turn))
    if held is None:
        if last := await ctx.pool.fetchval(
            "SELECT max(finished_at) FROM tallyd.refunds WHERE account_id = $1", account_id
        ):
            message = f"The account {account_id!r} was refunded on {last:%Y-%m-%d}."
            raise Conflict("already_refunded", message)
        raise not_refundable(f"The account {account_id!r} has no active subscription.")
    found, currency = await quote_refund(turn, held, policy)
    async with ctx.because(ctx.cause, dry_run=dry_run).transaction() as tx:
        return await tx.db.fetchrow(
            """INSERT INTO tallyd.refunds (account_id, subscription_id, rule, currency, parts,
                                           explanation, reason, requested_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8) RETURNING *""",
            account_id,
            held.id,
            found.rule,
            currency,
            found.parts,
            found.explanation,
            reason,
            tx.now,
        )


async def _carry_out(turn: LockedAccount, row: Any) -> int:
    ctx, subscription = turn.ctx, row["subscription_id"]
    try:
        amount, trouble = await _give_back(turn, row)
        await (await edit_subscription(turn, subscription)).end_now(credit=False)
        await sync_subscription(ctx, subscription)
    except PassingFault as fault:
        message = f"{fault.message} The refund is recorded, and finish_refunds will complete it."
        raise PassingFault(fault.code, message, fault.retry_after) from None
    async with changing(ctx) as change:
        await change.lock_one(account_id := turn.account.id)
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


async def _give_back(turn: LockedAccount, row: Any) -> tuple[int, str | None]:
    """The amount, and why a part of it was refused."""
    spare_keys = max((await turn.ctx.now() - row["requested_at"]) // _KEY_RESTS, 0)
    amount, refusal = 0, None
    for part in (RefundPart(**each) for each in row["parts"]):
        total = part.refunded_before + part.amount
        try:
            amount += await refund_up_to(
                turn.stripe, str(row["id"]), part.payment, part.invoice, total, spare_keys
            )
        except StripeRefusal as error:
            # A key that Stripe turns away says nothing of what an earlier attempt did.
            if error.http_status not in (400, 402):
                raise
            refusal = error
    if refusal and not amount:
        # No money has moved, as with a disputed payment, so the subscription stays.
        async with changing(turn.ctx) as change:
            await change.lock_one(turn.account.id)
            await change.db.execute("DELETE FROM tallyd.refunds WHERE id = $1", row["id"])
            message = f"The refund for {row['subscription_id']} was not made. {refusal.message}"
            change.journal.alert_ops(f"refund:{row['id']}", message, turn.account.id)
        raise refusal
    return amount, refusal.message if refusal else None


async def finish_refund(turn: LockedAccount) -> None:
    """If the account has one that was cut short. Call it before anything else moves money."""
    if row := await _unfinished(turn):
        await _carry_out(turn, row)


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
                async with lock_account(ctx, account_id) as turn:
                    await finish_refund(turn)
            done.finished.add([account_id])
        except BillingError as error:
            done.failed.add([account_id])
            await _tell_ops(ctx, f"refund:{id}", account_id, error)
    return done


async def _tell_ops(ctx: Context, key: str, account_id: str, error: BillingError) -> None:
    async with changing(ctx) as change:
        if await change.lock([account_id]):
            change.journal.alert_ops(
                key, f"A refund has not been completed. {error.message}", account_id
            )
