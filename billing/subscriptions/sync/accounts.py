"""Syncing all of one account or customer from Stripe, and linking a customer to an account."""

from contextlib import suppress
from dataclasses import replace

from billing.changes import changing
from billing.context import Context
from billing.entitlements.account import get_account
from billing.errors import NotFound
from billing.stripe import reads
from billing.stripe.client import Stripe, StripeRefusal
from billing.stripe.instance_name import refuse_foreign
from billing.subscriptions.mirror.customer_lock import lock_customer
from billing.subscriptions.mirror.rows import Difference
from billing.subscriptions.sync.customers import (
    check_customer_id,
    customers_of,
    link_customer,
    mark_customer_deleted,
)
from billing.subscriptions.sync.payments import sync_payment
from billing.subscriptions.sync.subscriptions import save_invoices, save_subscription


async def sync_customer(ctx: Context, customer: str, *, moving: bool = False) -> list[Difference]:
    if (known := await reads.customer(ctx, customer)) is None:
        raise _unknown_customer(customer)
    ref, deleted = known
    if deleted:
        async with changing(ctx) as change:
            locked = await lock_customer(change, ref)
            return [] if locked.erased else await mark_customer_deleted(change, locked)
    found: list[Difference] = []
    async for page in reads.subscriptions(ctx, customer):
        for fetched in page:
            found += await save_subscription(ctx, fetched, moving=moving)
    async for invoices in reads.invoices(ctx, customer=customer):
        found += await save_invoices(ctx, invoices)
    # A restricted key may not read these. `tallyd doctor` says so.
    with suppress(StripeRefusal):
        async for activity in reads.reversals_of(ctx, customer):
            found += (await sync_payment(ctx, activity))[1]
    return found


async def sync_account(ctx: Context, account_id: str) -> list[Difference]:
    """Makes the account equal to Stripe, and returns what differed. A dry run only reports."""
    async with ctx.transaction() as tx:
        await get_account(tx, account_id)
        customers = await customers_of(tx, account_id)
    ctx.service(Stripe)
    found = [each for customer in customers for each in await sync_customer(ctx, customer)]
    # A dry run meets the same difference again with each transaction.
    return list(dict.fromkeys(found))


def _unknown_customer(customer: str) -> NotFound:
    return NotFound("unknown_customer", f"Stripe has no customer {customer} for this key.")


async def require_customer(ctx: Context, customer: str) -> None:
    """Refuses a customer that Stripe does not have, or that another installation made."""
    if (known := await reads.customer(ctx, customer)) is None:
        raise _unknown_customer(customer)
    await refuse_foreign(ctx, customer, known[0])


async def link_account(ctx: Context, account_id: str, customer: str, *, move: bool = False) -> None:
    """Links a customer, whose subscriptions take effect: those that waited and, with a key, all."""
    check_customer_id(customer)
    has_key = ctx.settings.stripe_secret_key is not None
    if has_key:
        await require_customer(ctx, customer)
    ctx = replace(ctx, no_mail=True)
    async with changing(ctx) as change:
        await link_customer(change, customer, account_id, move=move)
    if has_key:
        await sync_customer(ctx, customer, moving=move)
