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
from billing.purchases.line_items import LineItem, addon_quantity, with_addon
from billing.purchases.plan_change import (
    EditableSubscription,
    Outcome,
    SubscriptionChange,
    after,
    apply_change,
    in_own_currency,
    open_for_change,
    prepare_change,
)
from billing.purchases.refunds import finish_refund
from billing.purchases.validation import check_quantity
from billing.stripe.models import INSTANCE_KEY, own_metadata
from billing.stripe.subscriptions import Item, current_items
from billing.subscriptions.sync.subscriptions import sync_subscription


@dataclass(frozen=True)
class SeparateSubscription:
    """A subscription of its own, for an add-on that is not sold at the plan's interval."""

    parent: EditableSubscription
    item: Item
    interval: Interval


async def set_addon(ctx: Context, account_id: str, addon: str, quantity: int) -> str | None:
    """Sets the total quantity of an add-on that the account is to have.

    Returns the link at which the customer pays or confirms, if the change waits for that.
    """
    async with lock_account(ctx, account_id) as locked:
        key = locked.catalog.require_addon(addon)
        check_quantity(quantity, least=0)
        await finish_refund(locked)
        steps = await prepare_addon_changes(locked, key, quantity)
        if url := await _keep_or_end_unconfirmed(locked, key, steps):
            return url
        done = None
        for step in steps:
            with after(done):
                outcome = await (
                    _start_separate(locked, key, step)
                    if isinstance(step, SeparateSubscription)
                    else apply_change(step)
                )
            url, done = url or outcome.payment_url, done or outcome.done
        return url


async def _keep_or_end_unconfirmed(
    locked: LockedAccount, key: str, steps: list[SubscriptionChange | SeparateSubscription]
) -> str | None:
    """Returns the link of a separate subscription that awaits confirmation for this same request.

    One for another quantity is ended, so that the customer cannot pay for both.
    """
    asked = [step.item[1:] for step in steps if isinstance(step, SeparateSubscription)]
    url = None
    for (id,) in await locked.ctx.pool.fetch(
        """SELECT id FROM tallyd.subscriptions
           WHERE account_id = $1 AND status = 'incomplete' AND plan IS NULL AND addons ? $2""",
        locked.account.id,
        key,
    ):
        editor = await edit_subscription(locked, id)
        if editor.status != "incomplete":
            await sync_after_write(locked, editor)
            message = f"{id} has changed this moment. Try again."
            raise PassingFault("account_busy", message, retry_after=1)
        if not url and [item[1:] for item in current_items(editor.body)] == asked:
            url = editor.payment_url
        else:
            await editor.end_now(credit=False)
            message = f"Ended {id}, whose payment was never confirmed."
            await locked.audit("cancellation_requested", message, {"subscription": id})
            await sync_subscription(locked.ctx, id)
    return url


async def prepare_addon_changes(
    locked: LockedAccount, key: str, quantity: int
) -> list[SubscriptionChange | SeparateSubscription]:
    """The changes that set an add-on: in the subscriptions that have it, or else in the plan's."""
    subs = await sync_account_subscriptions(locked)
    with_it = [
        sub
        for sub in subs
        if sub.is_live and key in sub.row.addons | (sub.row.pending_addons or {})
    ]
    if not with_it and quantity:
        if (main := plan_subscription(subs)) is None:
            raise no_subscription(locked)
        with_it = [main]
    opened = [await open_for_change(locked, sub) for sub in with_it]
    shares: list[int] = []
    for each in opened:
        shares.append(min(addon_quantity(each.phases.now, key), quantity - sum(shares)))
    steps: list[SubscriptionChange | SeparateSubscription] = []
    for each, share in zip(opened, shares, strict=True):
        wanted = share + (quantity - sum(shares)) * (each is opened[0])
        if phases := with_addon(locked.catalog, each.phases, key, wanted):
            resumes = bool(wanted and not each.sub.row.plan)
            steps.append(await prepare_change(each, phases, resumes=resumes))
        else:
            steps.append(await _separate_subscription(locked, each, key, wanted))
    return steps


async def _separate_subscription(
    locked: LockedAccount, parent: EditableSubscription, key: str, quantity: int
) -> SeparateSubscription:
    offers = locked.catalog.addons[key].offers
    if not (sold := [(interval, o.prices[0]) for interval, o in offers.items() if o.prices]):
        message = f"The catalog has no price for the add-on {key!r}."
        raise InvalidInput("addon_not_for_sale", message)
    if parent.sub.owes:
        raise Conflict(
            "payment_overdue", f"The account {locked.account.id!r} has an unpaid invoice."
        )
    # Managed Payments sells through Checkout alone, and an add-on must not outlive its plan.
    if (
        addon_quantity(parent.phases.now, key)
        or parent.sub.row.cancel_at
        or locked.catalog.stripe.managed_payments
    ):
        message = f"The add-on {key!r} is not sold at the interval of {parent.sub.id}."
        raise Conflict("addon_not_for_sale", message)
    interval, price = sold[0]
    line = await in_own_currency(parent, LineItem(price, quantity, "addon", key, interval))
    return SeparateSubscription(parent, Item(None, line.price, quantity), interval)


async def _start_separate(locked: LockedAccount, key: str, step: SeparateSubscription) -> Outcome:
    tags = own_metadata(locked.catalog, locked.account.id, key, step.interval, step.item.price)
    tags[INSTANCE_KEY] = locked.instance
    try:
        editor = await step.parent.editor.create_sibling(step.item, tags)
    except PassingFault:
        # The answer may be all that was lost, with the card charged.
        created = [
            sub.id
            for sub in await sync_account_subscriptions(locked)
            if (sub.is_live or sub.row.status == "incomplete") and key in sub.row.addons
        ]
        if not created:
            raise
        editor = await edit_subscription(locked, created[0])
    id = editor.id
    message = (
        f"Asked for the add-on {key} (quantity {step.item.quantity}) in a separate "
        f"subscription, {id}."
    )
    await locked.audit("upgrade_requested", message, {"subscription": id})
    await sync_after_write(locked, editor)
    return Outcome(editor.payment_url)
