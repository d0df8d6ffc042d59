"""Starting a subscription, or buying a pack, through Stripe Checkout.

A link to Stripe's customer portal.
"""

from collections.abc import Mapping
from hashlib import sha256
from time import time
from uuid import uuid4

from billing.catalog.model import Interval
from billing.changes import changing
from billing.context import Context
from billing.entitlements.account import get_account
from billing.entitlements.resolution import LIVE_STATUSES
from billing.errors import Conflict, InvalidInput
from billing.purchases.account_lock import LockedAccount, lock_account
from billing.purchases.current import (
    CurrentSubscription,
    edit_subscription,
    linked_customers,
    sync_account_subscriptions,
)
from billing.purchases.provisioned import PORTAL, provisioned_ids
from billing.purchases.validation import (
    PackChoice,
    PlanChoice,
    checked_return_url,
    choose_pack,
    choose_plan,
    with_metadata,
)
from billing.stripe import reads
from billing.stripe.checkout import (
    CheckoutOptions,
    OpenCheckout,
    create_checkout,
    create_customer,
    create_portal,
    expire_checkout,
    find_customers,
    open_checkouts,
)
from billing.stripe.client import Stripe
from billing.stripe.models import PACK_KEY, PLAN_KEY
from billing.stripe.payments import payment_statuses
from billing.subscriptions.sync.customers import customers_of, link_customer
from billing.subscriptions.sync.subscriptions import sync_subscription

# An open Checkout is handed out again while it has this long to live.
_ENOUGH_SECONDS = 3600


async def checkout_url(
    ctx: Context,
    account_id: str,
    plan: str | None = None,
    interval: Interval | None = None,
    success_url: str | None = None,
    cancel_url: str | None = None,
    metadata: Mapping[str, str] | None = None,
    *,
    pack: str | None = None,
    quantity: int | None = None,
) -> str:
    """An account has one open Checkout for a plan at most, so it cannot pay for two."""
    async with lock_account(ctx, account_id) as turn:
        catalog, home = turn.catalog, ctx.settings.app_url
        choice: PlanChoice | PackChoice
        if pack is not None and plan is None and interval is None:
            choice = choose_pack(catalog, pack, quantity)
        elif plan is not None and pack is None:
            choice = choose_plan(catalog, plan, interval, quantity)
        else:
            message = "Specify either a plan (with an optional interval) or a pack."
            raise InvalidInput("invalid_request", message)
        order = CheckoutOptions(
            checked_return_url("success_url", success_url, home),
            checked_return_url("cancel_url", cancel_url, home),
            with_metadata(choice.tags(catalog, account_id), metadata or {}),
            catalog.stripe.automatic_tax or catalog.stripe.managed_payments,
            catalog.stripe.managed_payments,
            is_one_off=pack is not None,
        )
        if order.success_url is None:
            raise InvalidInput("invalid_url", "Give a success_url, or set APP_URL.")
        if isinstance(choice, PackChoice):
            return await _sell_pack(turn, choice, order)
        usable = await usable_customers(turn)
        # Before subscriptions are read: a Checkout paid until this moment then shows as one.
        same = await expire_checkouts(turn, usable, keep=order)
        try:
            await _make_way(turn)
        except Conflict:
            if same:
                await expire_checkout(turn.stripe, turn.key(same.id), same.id)
            raise
        if same and same.url:
            return same.url
        if not usable:
            usable = [await _new_customer(turn)]
            # One that was found may have a subscription of which no event has come yet.
            await _make_way(turn)
        url = await _open(turn, usable[0], choice, order)
        data = {"plan": choice.plan, "interval": choice.interval}
        await turn.audit("checkout_started", f"Checkout for {choice} started.", data)
        return url


async def _sell_pack(turn: LockedAccount, choice: PackChoice, order: CheckoutOptions) -> str:
    """It leaves the subscription and other Checkouts alone, since each pack is paid for apart."""
    customer = next(iter(await usable_customers(turn)), None) or await _new_customer(turn)
    url = await _open(turn, customer, choice, order)
    data = {"pack": choice.key, "quantity": choice.quantity}
    await turn.audit("checkout_started", f"Checkout for the pack {choice.key} started.", data)
    return url


async def _open(
    turn: LockedAccount, customer: str, choice: PlanChoice | PackChoice, order: CheckoutOptions
) -> str:
    key, account_id = turn.key("checkout"), turn.account.id
    return await create_checkout(
        turn.stripe, key, account_id, customer, choice.price, choice.quantity, order
    )


async def usable_customers(turn: LockedAccount) -> list[str]:
    """Those that Stripe still has."""
    found = [(id, await reads.customer(turn.ctx, id)) for id in await linked_customers(turn)]
    return [id for id, known in found if known and not known[1]]


async def expire_checkouts(
    turn: LockedAccount, of: list[str], keep: CheckoutOptions | None = None
) -> OpenCheckout | None:
    """The account's own. Its customers may have others open, for another account or product.

    With a subscription's order to `keep`, those for packs stay too.
    """
    kept = None
    for customer in of:
        for each in await open_checkouts(turn.stripe, customer):
            if not _is_its_own(turn, each.order) or (keep and each.order.is_one_off):
                continue
            # Stripe expires it by the real clock.
            if not kept and each.order == keep and each.expires_at > time() + _ENOUGH_SECONDS:
                kept = each
            else:
                await expire_checkout(turn.stripe, turn.key(each.id), each.id)
    return kept


def _is_its_own(turn: LockedAccount, order: CheckoutOptions) -> bool:
    catalog, tags = turn.catalog, order.metadata
    sells_plan = catalog.find_plan(tags.get(PLAN_KEY, "")) is not None
    is_ours = PACK_KEY in tags if order.is_one_off else sells_plan
    return is_ours and tags.get(catalog.stripe.account_key) == turn.account.id


async def _make_way(turn: LockedAccount) -> None:
    """Refuses an account that pays. Ends what would bill beside the new subscription."""
    running = [
        held
        for held in await sync_account_subscriptions(turn)
        if held.row.plan and not held.has_ended
    ]
    if any(held.is_live and not held.cannot_be_paid for held in running):
        raise _already_subscribed(turn)
    if any([await _payment_may_come(turn, held) for held in running]):
        message = (
            f"The account {turn.account.id!r} has a payment that is still processing. "
            "Wait for it, or cancel first."
        )
        raise Conflict("payment_pending", message)
    for held in running:
        editor = await edit_subscription(turn, held.id)
        # It has been paid for since it was read.
        if editor.status in LIVE_STATUSES and editor.status != held.row.status:
            raise _already_subscribed(turn)
        await editor.end_now(credit=False)
        was = "unpaid" if held.owes else held.row.status
        message = f"Ended {held.id}, which was {was}, to make way for a new Checkout."
        await turn.audit("cancellation_requested", message, {"subscription": held.id})
        await sync_subscription(turn.ctx, held.id)


async def _payment_may_come(turn: LockedAccount, held: CurrentSubscription) -> bool:
    """A bank debit or a voucher counts as an attempt long before it has an outcome."""
    if (invoice := held.latest_invoice) is None or not invoice.attempts:
        return held.row.status == "incomplete"
    statuses = await payment_statuses(turn.stripe, invoice.id)
    return "processing" in statuses or (
        held.row.status == "incomplete" and "requires_action" in statuses
    )


def _already_subscribed(turn: LockedAccount) -> Conflict:
    who = f"The account {turn.account.id!r}"
    message = f"{who} has a subscription already. Use change-plan, or the portal."
    return Conflict("already_subscribed", message)


async def _new_customer(turn: LockedAccount) -> str:
    account, pool = turn.account, turn.ctx.pool
    tags = {turn.catalog.stripe.account_key: account.id}

    async def find() -> str | None:
        found = await find_customers(turn.stripe, account.email, tags) if account.email else []
        free: str | None = await pool.fetchval(
            """SELECT found FROM unnest($1::text[]) WITH ORDINALITY f (found, n)
               WHERE NOT EXISTS (SELECT FROM tallyd.erased
                                 WHERE kind = 'customer' AND digest = tallyd.digest(found))
                 AND NOT EXISTS (SELECT FROM tallyd.customers WHERE id = found AND account_id <> $2)
               ORDER BY n LIMIT 1""",
            found,
            account.id,
        )
        return free

    # The audit lines tell this account from an erased one of the same id, and from itself before
    # a customer was moved away.
    [facts] = await pool.fetch(
        """SELECT instance,
                  (SELECT max(id) FROM tallyd.audit
                   WHERE account_id = $1 AND kind IN ('account_created', 'customer_unlinked')),
                  ARRAY(SELECT id FROM tallyd.customers WHERE account_id = $1 ORDER BY id)
           FROM tallyd.state""",
        account.id,
    )
    digest = sha256(repr((*map(str, facts), tags, account.email)).encode()).hexdigest()
    customer = await create_customer(
        turn.stripe, f"tallyd-customer-{digest}", account.email, tags, find
    )
    async with changing(turn.ctx) as change:
        await link_customer(change, customer, account.id)
    return customer


async def portal_url(ctx: Context, account_id: str, return_url: str | None = None) -> str:
    """Each call gives a new link, since one lasts only minutes."""
    stripe = ctx.service(Stripe)
    back = checked_return_url("return_url", return_url, ctx.settings.app_url)
    async with ctx.transaction() as tx:
        await get_account(tx, account_id)
        customers = await customers_of(tx, account_id)
    if not customers:
        message = f"The account {account_id!r} has no Stripe customer yet. Checkout creates one."
        raise Conflict("no_customer", message)
    settings = (await provisioned_ids(ctx)).get(PORTAL)
    return await create_portal(stripe, f"tallyd-portal-{uuid4()}", customers[0], back, settings)
