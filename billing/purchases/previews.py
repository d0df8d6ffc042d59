"""What a change would cost, by Stripe's own preview of its invoices."""

from dataclasses import replace
from datetime import UTC, datetime

from pydantic import BaseModel

from billing.catalog.model import MONTHS, Interval
from billing.catalog.windows import add_months
from billing.context import Context
from billing.errors import Conflict, InvalidInput
from billing.purchases.account_lock import LockedAccount, lock_account
from billing.purchases.addons import SeparateSubscription, prepare_addon_changes
from billing.purchases.line_items import LineItems, plan_line, same_items
from billing.purchases.plan_change import (
    PREVIEW_VALID_FOR,
    SubscriptionChange,
    check_plan_request,
    prepare_plan_change,
)
from billing.purchases.validation import check_quantity
from billing.stripe import subscriptions
from billing.stripe.subscriptions import InvoicePreview, Update, defers_earlier_prorations


class Preview(BaseModel):
    """Amounts are in minor units, after discounts, tax and the customer's balance."""

    amount_due_now: int
    next_amount: int
    # None if the subscription ends before then.
    next_payment_at: datetime | None
    currency: str
    effective_at: datetime


async def preview(
    ctx: Context,
    account_id: str,
    plan: str | None,
    interval: Interval | None = None,
    quantity: int | None = None,
    addon: str | None = None,
) -> Preview:
    """Of `change_plan` with these arguments, or with an `addon` of `set_addon`."""
    async with lock_account(ctx, account_id) as turn:
        now = (await ctx.now()).replace(microsecond=0)
        if addon is None:
            check_plan_request(turn, plan, interval, quantity)
            return await _of_amendment(
                await prepare_plan_change(turn, plan, interval, quantity), now
            )
        if plan or interval or quantity is None:
            raise InvalidInput("invalid_request", "With addon, give a quantity and no plan.")
        check_quantity(quantity, least=0)
        steps = await prepare_addon_changes(turn, turn.catalog.require_addon(addon), quantity)
        if not steps:
            raise Conflict("no_subscription", f"The account does not have the add-on {addon!r}.")
        if isinstance(first := steps[0], SeparateSubscription):
            return await _of_beside(turn, first, now)
        return await _of_amendment(first, now)


async def _of_beside(turn: LockedAccount, step: SeparateSubscription, now: datetime) -> Preview:
    first = await subscriptions.preview_new_subscription(
        turn.stripe, step.of.editor.body, step.item
    )
    renewal = add_months(now, MONTHS[step.interval])
    return _figures(first, first.total, first.total - first.extras, renewal, now)


async def _of_amendment(amendment: SubscriptionChange, now: datetime) -> Preview:
    of, course, update = amendment.of, amendment.course, amendment.update
    stripe, body, plan = of.turn.stripe, of.editor.body, plan_line(course.now)
    renews_at = period_end = datetime.fromtimestamp(of.editor.period[1], UTC)
    if update and update.new_period and plan:
        renews_at = add_months(now, plan.months or 1)
    is_billed = bool(update and update.is_billed_now and of.editor.status != "trialing")
    lasting = [
        each["id"]
        for each in of.held.row.discounts
        if not (each["ends_at"] and datetime.fromisoformat(each["ends_at"]) <= renews_at)
        and not (is_billed and each.get("duration") == "once")
    ]
    renewal = await _renewal(amendment, course.later or course.now, lasting)
    due, coming = 0, renewal.total
    if update and of.editor.status != "trialing":
        changed = await subscriptions.preview_update(
            stripe, body, update.at(int(now.timestamp()), body)
        )
        if not is_billed:
            coming += changed.extras - renewal.extras
        elif defers_earlier_prorations(body, update):
            due = changed.total - renewal.extras
        else:
            due, coming = changed.total, coming - renewal.extras
        await _remember(amendment, now)
    if amendment.stays_canceled or not course.later:
        return _figures(
            renewal, due, None, None, now if update or amendment.ends_now else period_end
        )
    waits = not update and not course.has_no_scheduled_change
    return _figures(renewal, due, coming, renews_at, period_end if waits else now)


async def _renewal(
    amendment: SubscriptionChange, lines: LineItems, discounts: list[str]
) -> InvoicePreview:
    """A whole period of these lines, with the prorations that are waiting already."""
    of = amendment.of
    update = Update(of.items(lines), "none")
    # The next invoice would show the schedule's next phase, so one is asked for that starts now.
    if not same_items(of.course.later, lines) and not of.course.has_no_scheduled_change:
        update = replace(update, new_period=True, ends_trial=of.editor.status == "trialing")
    return await subscriptions.preview_update(of.turn.stripe, of.editor.body, update, discounts)


def _figures(
    seen: InvoicePreview, due: int, coming: int | None, at: datetime | None, effective_at: datetime
) -> Preview:
    """An invoice takes from the customer's balance, and a negative one adds to it."""
    balance = min(seen.balance + due, 0) if due else seen.balance
    return Preview(
        amount_due_now=max(due + seen.balance, 0) if due else 0,
        next_amount=0 if coming is None else max(coming + balance, 0),
        next_payment_at=at,
        currency=seen.currency,
        effective_at=effective_at,
    )


async def _remember(amendment: SubscriptionChange, now: datetime) -> None:
    await amendment.of.turn.ctx.pool.execute(
        """WITH old AS (
               DELETE FROM tallyd.previews WHERE subscription_id = $1 AND digest <> $2 AND at < $4
           )
           INSERT INTO tallyd.previews VALUES ($1, $2, $3)
           ON CONFLICT (subscription_id, digest) DO UPDATE SET at = $3""",
        amendment.of.held.id,
        amendment.digest,
        now,
        now - PREVIEW_VALID_FOR,
    )
