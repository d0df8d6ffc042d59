"""Buying and dropping add-ons: more at once, fewer at the period's end."""

from dataclasses import dataclass

from billing.catalog.model import Interval
from billing.context import Context
from billing.errors import Conflict, InvalidInput, PassingFault
from billing.purchases.account_lock import LockedAccount, lock_account
from billing.purchases.current import (
    edit_subscription,
    no_subscription,
    plan_subscription,
    sync_account_subscriptions,
    sync_after_write,
)
from billing.purchases.line_items import addon_quantity, with_addon
from billing.purchases.plan_change import (
    EditableSubscription,
    SubscriptionChange,
    apply_change,
    open_for_change,
    prepare_change,
)
from billing.purchases.refunds import finish_refund
from billing.purchases.validation import check_quantity
from billing.stripe.models import own_metadata
from billing.stripe.subscriptions import Item


@dataclass(frozen=True)
class SeparateSubscription:
    """A subscription of its own, for an add-on that is not sold at the plan's interval."""

    of: EditableSubscription
    item: Item
    interval: Interval


async def set_addon(ctx: Context, account_id: str, addon: str, quantity: int) -> None:
    """`quantity` is what the account is to have in all."""
    async with lock_account(ctx, account_id) as turn:
        key = turn.catalog.require_addon(addon)
        check_quantity(quantity, least=0)
        await finish_refund(turn)
        for step in await prepare_addon_changes(turn, key, quantity):
            await (
                _start(turn, key, step)
                if isinstance(step, SeparateSubscription)
                else apply_change(step)
            )


async def prepare_addon_changes(
    turn: LockedAccount, key: str, quantity: int
) -> list[SubscriptionChange | SeparateSubscription]:
    """It stays in the subscriptions that have it. Otherwise it joins that of the plan."""
    everything = await sync_account_subscriptions(turn)
    holders = [
        held
        for held in everything
        if held.is_live and key in held.row.addons | (held.row.pending_addons or {})
    ]
    if not holders and quantity:
        if (main := plan_subscription(everything)) is None:
            raise no_subscription(turn)
        holders = [main]
    opened = [await open_for_change(turn, held) for held in holders]
    shares: list[int] = []
    for each in opened:
        shares.append(min(addon_quantity(each.course.now, key), quantity - sum(shares)))
    steps: list[SubscriptionChange | SeparateSubscription] = []
    for each, share in zip(opened, shares, strict=True):
        wanted = share + (quantity - sum(shares)) * (each is opened[0])
        if course := with_addon(turn.catalog, each.course, key, wanted):
            resumes = bool(wanted and not each.held.row.plan)
            steps.append(await prepare_change(each, course, resumes=resumes))
        else:
            steps.append(_beside(turn, each, key, wanted))
    return steps


def _beside(
    turn: LockedAccount, of: EditableSubscription, key: str, quantity: int
) -> SeparateSubscription:
    offers = turn.catalog.addons[key].offers
    if not (sold := [(interval, o.prices[0]) for interval, o in offers.items() if o.prices]):
        message = f"The catalog has no price for the add-on {key!r}."
        raise InvalidInput("addon_not_for_sale", message)
    if of.held.owes:
        raise Conflict("payment_overdue", f"The account {turn.account.id!r} has an unpaid invoice.")
    # Managed Payments sells through Checkout alone, and an add-on must not outlive its plan.
    if (
        addon_quantity(of.course.now, key)
        or of.held.row.cancel_at
        or turn.catalog.stripe.managed_payments
    ):
        message = f"The add-on {key!r} is not sold at the interval of {of.held.id}."
        raise Conflict("addon_not_for_sale", message)
    interval, price = sold[0]
    return SeparateSubscription(of, Item(None, price, quantity), interval)


async def _start(turn: LockedAccount, key: str, step: SeparateSubscription) -> None:
    tags = own_metadata(turn.catalog, turn.account.id, key, step.interval, step.item.price)
    try:
        editor = await step.of.editor.create_sibling(step.item, tags)
    except PassingFault:
        # The answer may be all that was lost, with the card charged.
        made = [
            held.id
            for held in await sync_account_subscriptions(turn)
            if held.is_live and key in held.row.addons
        ]
        if not made:
            raise
        editor = await edit_subscription(turn, made[0])
    id = editor.id
    message = (
        f"Asked for the add-on {key} (quantity {step.item.quantity}) in a separate "
        f"subscription, {id}."
    )
    await turn.audit("upgrade_requested", message, {"subscription": id})
    await sync_after_write(turn, editor)
