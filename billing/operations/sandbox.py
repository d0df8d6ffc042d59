"""Playing the customer in a sandbox: paying, and having a card that fails."""

import asyncio
from time import monotonic

from billing.context import Context
from billing.errors import Conflict, NotConfigured
from billing.plumbing.streams import WEBHOOKS
from billing.purchases.account_lock import lock_account
from billing.purchases.checkout import ensure_customer
from billing.purchases.current import linked_customers
from billing.stripe.client import StripeRefusal
from billing.stripe.sandbox import call_sandbox

_WAIT_SECONDS = 30


async def pay(ctx: Context, account_id: str) -> None:
    """Completes the account's open Checkout, or else pays its open invoice."""
    _require_sandbox(ctx)
    async with lock_account(ctx, account_id) as locked:
        customers = await linked_customers(locked)
    try:
        await call_sandbox(ctx, "pay", customers=customers)
    except StripeRefusal as refusal:
        if refusal.stripe_code == "nothing_to_pay":
            message = f"The account {account_id!r} has no open Checkout and no open invoice."
            raise Conflict("nothing_to_pay", message) from None
        if refusal.stripe_code == "card_declined":
            message = (
                "The card was declined. `tallyd sandbox decline ID --off` makes it work again."
            )
            raise StripeRefusal(message, 402, refusal.stripe_code) from None
        raise
    await _wait_for_webhooks(ctx)


async def decline(ctx: Context, account_id: str, enabled: bool = True) -> None:
    """Makes the account's card fail from now on, or work again."""
    _require_sandbox(ctx)
    async with lock_account(ctx, account_id) as locked:
        customers = await linked_customers(locked) or [await ensure_customer(locked)]
    await call_sandbox(ctx, "decline", customers=customers, enabled=enabled)


def _require_sandbox(ctx: Context) -> None:
    if not ctx.settings.sandbox:
        raise NotConfigured("no_sandbox", "This works only with `tallyd up --sandbox`.")


async def _wait_for_webhooks(ctx: Context) -> None:
    """Lets the worker apply the webhooks, so that the caller's next read shows the payment."""
    deadline = monotonic() + _WAIT_SECONDS
    while (await WEBHOOKS.backlog(ctx.redis))[0] and monotonic() < deadline:
        await asyncio.sleep(0.02)
