"""Links to Stripe's hosted pages: Checkout, for a subscription or a pack, and the customer portal."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from hashlib import sha256
from time import time
from uuid import uuid4

from billing.accounts.trials import checkout_trial
from billing.catalog.model import Interval
from billing.catalog.products import checked_currency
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
from billing.purchases.moves import free_portal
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
    checkout_locale,
    create_checkout,
    create_customer,
    create_portal,
    expire_checkout,
    find_customers,
    find_promotion_code,
    open_checkouts,
)
from billing.stripe.client import Stripe
from billing.stripe.instance_name import is_foreign
from billing.stripe.models import ENDED, INSTANCE_KEY, PACK_KEY, PLAN_KEY, CustomerRef
from billing.stripe.payments import payment_statuses
from billing.stripe.subscriptions import can_bill_in
from billing.subscriptions.sync.customers import customers_of, link_customer
from billing.subscriptions.sync.subscriptions import sync_subscription

# An open Checkout is handed out again while it has this long to live.
_MIN_SECONDS_LEFT = 3600
# Names a Checkout's currency, code and trial, so that one with others is not handed out again.
_OPTIONS_KEY = "checkout_options"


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
    currency: str | None = None,
    promotion_code: str | None = None,
) -> str:
    """A Checkout link. An account has at most one open for a plan, so it cannot pay for two."""
    async with lock_account(ctx, account_id) as locked:
        catalog, home = locked.catalog, ctx.settings.app_url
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
            with_metadata(choice.tags(catalog, account_id), metadata or {}, locked.instance),
            catalog.stripe.automatic_tax or catalog.stripe.managed_payments,
            catalog.stripe.managed_payments,
            is_one_off=pack is not None,
            promotion_codes=pack is None or catalog.stripe.pack_promotion_codes,
            invoice=pack is not None and catalog.stripe.pack_invoices,
            locale=checkout_locale(locked.account.locale),
            currency=None if currency is None else checked_currency(currency),
        )
        if order.success_url is None:
            raise InvalidInput("invalid_url", "Give a success_url, or set APP_URL.")
        usable = await usable_customers(locked)
        if promotion_code is not None:
            order = await _with_promotion_code(locked, order, promotion_code, usable)
        if isinstance(choice, PackChoice):
            await sync_account_subscriptions(locked)
        order = replace(order, currency=await _currency(locked, order, usable))
        if order.currency:
            choice = replace(choice, price=await _price_in(locked, choice, order.currency))

        async def as_of_now() -> CheckoutOptions:
            return await _final_order(locked, choice, order, metadata or {})

        if isinstance(choice, PackChoice):
            return await _pack_checkout_url(locked, choice, await as_of_now(), usable)
        # Before subscriptions are read: a Checkout paid until this moment then shows as one.
        same = await expire_checkouts(locked, usable, keep=await as_of_now())
        try:
            await _refuse_or_end_existing(locked)
        except Conflict:
            if same:
                await expire_checkout(locked.stripe, locked.idempotency_key(same.id), same.id)
            raise
        # The subscriptions that were just read may have used up the trial.
        if same and same.url and same.order == await as_of_now():
            return same.url
        if same:
            await expire_checkout(locked.stripe, locked.idempotency_key(same.id), same.id)
            await _refuse_or_end_existing(locked)
        if not usable:
            usable = [await ensure_customer(locked)]
            # One that was found may have a subscription of which no event has come yet.
            await _refuse_or_end_existing(locked)
        url = await _create_session(locked, usable[0], choice, await as_of_now())
        data = {"plan": choice.plan, "interval": choice.interval}
        await locked.audit("checkout_started", f"Checkout for {choice} started.", data)
        return url


async def _with_promotion_code(
    locked: LockedAccount, order: CheckoutOptions, code: str, customers: list[str]
) -> CheckoutOptions:
    if not order.promotion_codes:
        message = "Packs take no promotion code, since stripe.pack_promotion_codes is false."
        raise InvalidInput("invalid_promotion_code", message)
    code, found = code.strip(), None
    if 0 < len(code) <= 500 and code.isprintable():
        found = await find_promotion_code(locked.stripe, code, next(iter(customers), None))
    if found is None:
        message = f"Stripe has no active promotion code {code[:80]!r} for this customer."
        raise InvalidInput("invalid_promotion_code", message)
    return replace(order, promotion_code=found)


async def _currency(
    locked: LockedAccount, order: CheckoutOptions, customers: list[str]
) -> str | None:
    """The currency of a running subscription, or else the one asked for. None lets Checkout choose.

    A subscription to a plan does not bind a new one, which can only take its place. Another
    product's does, since Stripe bills a customer's subscriptions in one currency.
    """
    running = await locked.ctx.pool.fetchrow(
        """SELECT id, currency FROM tallyd.subscriptions
           WHERE currency IS NOT NULL AND status <> ALL ($4::text[])
             AND CASE WHEN $3 THEN account_id = $1 AND status <> 'incomplete'
                      ELSE customer_id = $2 AND (plan IS NULL OR account_id <> $1) END
           ORDER BY plan IS NULL, created_at DESC LIMIT 1""",
        locked.account.id,
        next(iter(customers), None),
        order.is_one_off,
        list(ENDED),
    )
    if running is None:
        return order.currency
    kept: str = running["currency"]
    if order.currency not in (None, kept):
        message = f"{running['id']} is billed in {kept.upper()}, so this purchase must be too."
        raise Conflict("currency_fixed", message)
    return kept


async def _price_in(locked: LockedAccount, choice: PlanChoice | PackChoice, currency: str) -> str:
    """The first of the listed prices that has the currency."""
    if isinstance(choice, PackChoice):
        prices, what = choice.pack.prices, f"pack {choice.key!r} has no"
    else:
        prices = locked.catalog.plans[choice.plan].offers[choice.interval].prices
        what = f"plan {choice.plan!r} has no {choice.interval}"
    for price in prices:
        if await can_bill_in(locked.stripe, price, currency):
            return price
    message = f"The {what} price in {currency.upper()}. Nothing was changed."
    raise Conflict("no_price_in_currency", message)


async def _final_order(
    locked: LockedAccount,
    choice: PlanChoice | PackChoice,
    order: CheckoutOptions,
    metadata: Mapping[str, str],
) -> CheckoutOptions:
    """The order with the trial that the account would get now, and metadata that names it all."""
    catalog, trial = locked.catalog, None
    if catalog.trial and not order.is_one_off:
        async with locked.ctx.transaction() as tx:
            trial = checkout_trial(await get_account(tx, locked.account.id), catalog, tx.now)
    free = f"until {trial:%FT%TZ}" if isinstance(trial, datetime) else f"of {trial} days"
    options = (order.currency, order.promotion_code, trial and f"trial {free}")
    tags = choice.tags(catalog, locked.account.id)
    # A pack's Checkout is never handed out again.
    if any(options) and not order.is_one_off:
        tags[_OPTIONS_KEY] = ", ".join(str(each) for each in options if each)
    return replace(order, trial=trial, metadata=with_metadata(tags, metadata, locked.instance))


async def _pack_checkout_url(
    locked: LockedAccount, choice: PackChoice, order: CheckoutOptions, usable: list[str]
) -> str:
    """A pack's Checkout leaves subscriptions and other Checkouts alone: each is paid for apart."""
    customer = next(iter(usable), None) or await ensure_customer(locked)
    url = await _create_session(locked, customer, choice, order)
    data = {"pack": choice.key, "quantity": choice.quantity}
    await locked.audit("checkout_started", f"Checkout for the pack {choice.key} started.", data)
    return url


async def _create_session(
    locked: LockedAccount, customer: str, choice: PlanChoice | PackChoice, order: CheckoutOptions
) -> str:
    key, account_id = locked.idempotency_key("checkout"), locked.account.id
    return await create_checkout(
        locked.stripe, key, account_id, customer, choice.price, choice.quantity, order
    )


async def usable_customers(locked: LockedAccount) -> list[str]:
    """The ids of the account's customers that Stripe still has, and that are not foreign."""
    found = [(id, await reads.customer(locked.ctx, id)) for id in await linked_customers(locked)]
    return [
        id
        for id, known in found
        if known and not known[1] and not await is_foreign(locked.ctx, known[0])
    ]


async def expire_checkouts(
    locked: LockedAccount, customer_ids: list[str], keep: CheckoutOptions | None = None
) -> OpenCheckout | None:
    """Expires the account's open Checkouts, but not its customers' for another account or product.

    With a subscription's order to `keep`, a Checkout for it stays and is returned. Packs' stay too.
    """
    kept = None
    for customer in customer_ids:
        for each in await open_checkouts(locked.stripe, customer):
            if not _is_for_account(locked, each.order) or (keep and each.order.is_one_off):
                continue
            if await is_foreign(locked.ctx, CustomerRef(customer, metadata=(each.order.metadata,))):
                continue
            # Stripe expires it by the real clock.
            if not kept and each.order == keep and each.expires_at > time() + _MIN_SECONDS_LEFT:
                kept = each
            else:
                await expire_checkout(locked.stripe, locked.idempotency_key(each.id), each.id)
    return kept


def _is_for_account(locked: LockedAccount, order: CheckoutOptions) -> bool:
    catalog, tags = locked.catalog, order.metadata
    sells_plan = catalog.find_plan(tags.get(PLAN_KEY, "")) is not None
    is_ours = PACK_KEY in tags if order.is_one_off else sells_plan
    return is_ours and tags.get(catalog.stripe.account_key) == locked.account.id


async def _refuse_or_end_existing(locked: LockedAccount) -> None:
    """Refuses an account that pays. Ends what would bill beside the new subscription."""
    running = [
        sub
        for sub in await sync_account_subscriptions(locked)
        if sub.row.plan and not sub.has_ended
    ]
    if any(sub.is_live and not sub.cannot_be_paid for sub in running):
        raise _already_subscribed(locked)
    if any([await _payment_may_come(locked, sub) for sub in running]):
        message = (
            f"The account {locked.account.id!r} has a payment that is still processing. "
            "Wait for it, or cancel first."
        )
        raise Conflict("payment_pending", message)
    for sub in running:
        editor = await edit_subscription(locked, sub.id)
        # It has been paid for since it was read.
        if editor.status in LIVE_STATUSES and editor.status != sub.row.status:
            raise _already_subscribed(locked)
        await editor.end_now(credit=False)
        was = "unpaid" if sub.owes else sub.row.status
        message = f"Ended {sub.id}, which was {was}, to make way for a new Checkout."
        await locked.audit("cancellation_requested", message, {"subscription": sub.id})
        await sync_subscription(locked.ctx, sub.id)


async def _payment_may_come(locked: LockedAccount, sub: CurrentSubscription) -> bool:
    """Whether a payment is in progress. A bank debit or voucher is an attempt long before it ends."""
    if (invoice := sub.latest_invoice) is None or not invoice.attempts:
        return sub.row.status == "incomplete"
    statuses = await payment_statuses(locked.stripe, invoice.id)
    return "processing" in statuses or (
        sub.row.status == "incomplete" and "requires_action" in statuses
    )


def _already_subscribed(locked: LockedAccount) -> Conflict:
    who = f"The account {locked.account.id!r}"
    message = f"{who} has a subscription already. Use change-plan, or the portal."
    return Conflict("already_subscribed", message)


async def ensure_customer(locked: LockedAccount) -> str:
    account, pool = locked.account, locked.ctx.pool
    tags = {locked.catalog.stripe.account_key: account.id, INSTANCE_KEY: locked.instance}

    async def find() -> str | None:
        found = await find_customers(locked.stripe, account.email, tags) if account.email else []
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
        locked.stripe, f"tallyd-customer-{digest}", account.email, tags, find
    )
    async with changing(locked.ctx) as change:
        await link_customer(change, customer, account.id)
    return customer


async def portal_url(ctx: Context, account_id: str, return_url: str | None = None) -> str:
    """A link to the customer portal. Each call gives a new one, since it lasts only minutes."""
    stripe = ctx.service(Stripe)
    back = checked_return_url("return_url", return_url, ctx.settings.app_url)
    async with ctx.transaction() as tx:
        await get_account(tx, account_id)
        customers = await customers_of(tx, account_id)
    for customer in customers:
        known = await reads.customer(ctx, customer)
        if not (known and await is_foreign(ctx, known[0])):
            break
    else:
        message = f"The account {account_id!r} has no Stripe customer yet. Checkout creates one."
        raise Conflict("no_customer", message)
    await free_portal(ctx, account_id)
    settings = (await provisioned_ids(ctx)).get(PORTAL)
    return await create_portal(stripe, f"tallyd-portal-{uuid4()}", customer, back, settings)
