"""What a change would cost, by Stripe's own preview of its invoices."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime

from pydantic import BaseModel, Field

from billing.accounts.status import load_subscription_summaries, next_status
from billing.catalog.model import MONTHS, Interval
from billing.catalog.windows import add_months
from billing.context import Context
from billing.entitlements.account import get_account
from billing.entitlements.paid_quota import Items
from billing.entitlements.resolution import SubscriptionSummary
from billing.entitlements.terms import terms_of
from billing.errors import Conflict, InvalidInput
from billing.purchases.account_lock import LockedAccount, lock_account
from billing.purchases.addons import SeparateSubscription, prepare_addon_changes
from billing.purchases.line_items import LineItems, When, plan_line, same_items
from billing.purchases.plan_change import (
    PREVIEW_VALID_FOR,
    SubscriptionChange,
    check_plan_request,
    prepare_plan_change,
)
from billing.purchases.validation import check_quantity
from billing.quotas.offers import Reduction, reductions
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
    # What the account would have less of, once all of the change has taken effect.
    reductions: list[Reduction]
    quotas: dict[str, int | None] = Field(
        default_factory=dict,
        description="The quotas for this window right after the change, without grants and packs.",
    )


async def preview(
    ctx: Context,
    account_id: str,
    plan: str | None,
    interval: Interval | None = None,
    quantity: int | None = None,
    addon: str | None = None,
    when: When | None = None,
) -> Preview:
    """Prices `change_plan`, or with an `addon` `set_addon`, and saves the date to prorate it from."""
    async with lock_account(ctx, account_id) as locked:
        now = (await ctx.now()).replace(microsecond=0)
        if addon is None:
            check_plan_request(locked, plan, interval, quantity)
            return await _preview_change(
                await prepare_plan_change(locked, plan, interval, quantity, when), now
            )
        if plan or interval or when or quantity is None:
            raise InvalidInput(
                "invalid_request", "With addon, give a quantity and no plan or when."
            )
        check_quantity(quantity, least=0)
        steps = await prepare_addon_changes(locked, locked.catalog.require_addon(addon), quantity)
        if not steps:
            raise Conflict("no_subscription", f"The account does not have the add-on {addon!r}.")
        if isinstance(first := steps[0], SeparateSubscription):
            return await _preview_separate(locked, first, addon.lower(), quantity, now)
        return await _preview_change(first, now)


async def _preview_separate(
    locked: LockedAccount, step: SeparateSubscription, addon: str, quantity: int, now: datetime
) -> Preview:
    first = await subscriptions.preview_new_subscription(
        locked.stripe, step.parent.editor.body, step.item
    )
    renewal = add_months(now, MONTHS[step.interval])
    priced = _after_balance(first, first.total, first.total - first.extras, renewal, now)
    async with locked.ctx.transaction() as tx:
        account = await get_account(tx, locked.account.id)
    addons = account.addons | {addon: quantity}
    terms = terms_of(replace(account, addons=addons), tx.catalog, tx.now)
    return priced.model_copy(update={"quotas": dict(terms.quotas)})


async def _preview_change(change: SubscriptionChange, now: datetime) -> Preview:
    priced = await _price_change(change, now)
    return priced.model_copy(
        update={
            "reductions": await change_reductions(change),
            "quotas": await _quotas_after(change),
        }
    )


def _addons(lines: LineItems) -> Counter[str]:
    return sum((Counter({str(i.key): i.quantity}) for i in lines if i.kind == "addon"), Counter())


async def _quotas_after(change: SubscriptionChange) -> dict[str, int | None]:
    """The account's quotas if the subscription had the change's first phase from now on."""
    id, lines = change.target.locked.account.id, change.phases.now
    async with change.target.locked.ctx.transaction() as tx:
        account, summaries = await get_account(tx, id), await load_subscription_summaries(tx, [id])

    def changed(old: SubscriptionSummary) -> SubscriptionSummary:
        if old.id != change.target.sub.id or not change.update:
            return old
        new = old._replace(addons=dict(_addons(lines)))
        if (line := plan_line(lines)) and line.key and line.key != old.plan:
            new = new._replace(plan=line.key, plan_since=tx.now)
        new = new._replace(quantity=line.quantity) if line else new
        new = new._replace(billing_anchor=tx.now) if change.update.new_period else new
        seen = [(int(tx.now.timestamp()), Items.of(each)) for each in (old, new)]
        return new._replace(item_history=[*(old.item_history or ()), *seen])

    after = next_status(account, list(map(changed, summaries[id])), tx.catalog, tx.now)
    return dict(terms_of(after, tx.catalog, tx.now).quotas)


async def change_reductions(change: SubscriptionChange) -> list[Reduction]:
    """What falls from the account's terms now to those with the change's last phase."""
    target, later = change.target, change.phases.later
    async with target.locked.ctx.transaction() as tx:
        account, catalog = await get_account(tx, target.locked.account.id), tx.catalog
    units = Counter(account.addons) - _addons(target.phases.now) + _addons(later)
    after = replace(account, addons=dict(units))
    if (line := plan_line(later)) and line.key:
        is_outranked = catalog.rank(account.assigned_plan) > catalog.rank(line.key)
        plan, seats = (account.assigned_plan, None) if is_outranked else (line.key, line.quantity)
        after = replace(after, plan=plan, quantity=seats)
    return reductions(terms_of(account, catalog, tx.now), terms_of(after, catalog, tx.now))


async def renewal_amounts(change: SubscriptionChange, at: datetime) -> tuple[int, int, str]:
    """A period's cost from the renewal `at`, its cost once passing discounts end, and the currency.

    Both are with tax, and leave out prorations and the customer's balance.
    """
    lasting = _lasting_discounts(change, at)
    forever = [
        each["id"]
        for each in change.target.sub.row.discounts
        if each["id"] in lasting and not each["ends_at"] and each.get("duration") != "once"
    ]
    first = full = await _preview_renewal(change, change.phases.later, lasting)
    if forever != lasting:
        full = await _preview_renewal(change, change.phases.later, forever)
    return first.total - first.extras, full.total - full.extras, first.currency


def _lasting_discounts(
    change: SubscriptionChange, renews_at: datetime, *, is_billed: bool = False
) -> list[str]:
    return [
        each["id"]
        for each in change.target.sub.row.discounts
        if not (each["ends_at"] and datetime.fromisoformat(each["ends_at"]) <= renews_at)
        and not (is_billed and each.get("duration") == "once")
    ]


async def _price_change(change: SubscriptionChange, now: datetime) -> Preview:
    target, phases, update = change.target, change.phases, change.update
    stripe, body, plan = target.locked.stripe, target.editor.body, plan_line(phases.now)
    renews_at = period_end = datetime.fromtimestamp(target.editor.period[1], UTC)
    if update and update.new_period and plan:
        renews_at = add_months(now, plan.months or 1)
    is_billed = bool(update and update.is_billed_now and target.editor.status != "trialing")
    lasting = _lasting_discounts(change, renews_at, is_billed=is_billed)
    renewal = await _preview_renewal(change, phases.later or phases.now, lasting)
    due, coming = 0, renewal.total
    if update and target.editor.status != "trialing":
        changed = await subscriptions.preview_update(
            stripe, body, update.at(int(now.timestamp()), body)
        )
        if not is_billed:
            coming += changed.extras - renewal.extras
        elif defers_earlier_prorations(body, update):
            due = changed.total - renewal.extras
        else:
            due, coming = changed.total, coming - renewal.extras
        await _save_proration_date(change, now)
    if change.stays_canceled or not phases.later:
        return _after_balance(
            renewal, due, None, None, now if update or change.ends_now else period_end
        )
    waits = not update and phases.differ
    return _after_balance(renewal, due, coming, renews_at, period_end if waits else now)


async def _preview_renewal(
    change: SubscriptionChange, lines: LineItems, discounts: list[str]
) -> InvoicePreview:
    """The invoice for a whole period of these items, with the prorations already pending."""
    target = change.target
    update = Update(target.items(lines), "none")
    # The next invoice would show the schedule's next phase, so one is asked for that starts now.
    if not same_items(target.phases.later, lines) and target.phases.differ:
        # In flexible billing mode a new period bills nothing unless the items change too.
        if same_items(target.phases.now, lines):
            return await target.editor.preview_next_phase(update.items)
        update = replace(update, new_period=True, ends_trial=target.editor.status == "trialing")
    return await subscriptions.preview_update(
        target.locked.stripe, target.editor.body, update, discounts
    )


def _after_balance(
    seen: InvoicePreview, due: int, coming: int | None, at: datetime | None, effective_at: datetime
) -> Preview:
    """The preview after the customer's balance: an invoice takes from it, a negative one adds."""
    balance = min(seen.balance + due, 0) if due else seen.balance
    return Preview(
        amount_due_now=max(due + seen.balance, 0) if due else 0,
        next_amount=0 if coming is None else max(coming + balance, 0),
        next_payment_at=at,
        currency=seen.currency,
        effective_at=effective_at,
        reductions=[],
    )


async def _save_proration_date(change: SubscriptionChange, now: datetime) -> None:
    await change.target.locked.ctx.pool.execute(
        """WITH old AS (
               DELETE FROM tallyd.previews WHERE subscription_id = $1 AND digest <> $2 AND at < $4
           )
           INSERT INTO tallyd.previews VALUES ($1, $2, $3)
           ON CONFLICT (subscription_id, digest) DO UPDATE SET at = $3""",
        change.target.sub.id,
        change.digest,
        now,
        now - PREVIEW_VALID_FOR,
    )
