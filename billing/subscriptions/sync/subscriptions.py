"""Syncing a subscription or an invoice: fetching it from Stripe, and saving it in the mirror."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress

from redis import RedisError

from billing.changes import Change, changing
from billing.context import Context
from billing.entitlements.account import Account
from billing.errors import BillingError, NotFound
from billing.plumbing.redis import Lease, write
from billing.stripe import reads
from billing.stripe.client import Stripe
from billing.stripe.fields import UnusablePayload
from billing.stripe.instance_name import ForeignObject, is_foreign
from billing.stripe.models import ENDED, CustomerRef, dunning_status
from billing.stripe.payment_models import Invoice, Reversal
from billing.stripe.reads import FetchedSubscription, redis_micros
from billing.subscriptions.invoices.dunning import recompute_billing_status
from billing.subscriptions.invoices.records import has_failed, record_invoice
from billing.subscriptions.invoices.reversals import record_reversal, update_invoice_totals
from billing.subscriptions.mirror.customer_lock import LockedCustomer, lock_customer, lock_customers
from billing.subscriptions.mirror.plan_mapping import matching_plans
from billing.subscriptions.mirror.rows import Difference, compare
from billing.subscriptions.mirror.upsert import disown, remap_subscriptions, upsert_from_fetch
from billing.subscriptions.sync.customers import mark_customer_deleted
from tallyd_client.keys import PREFIX

# One change at Stripe sends several events. Waiting this long lets them share a read.
GATHER_MICROS = 100_000
# The lease only saves reads: `read_began` keeps them in order even if it lapses.
LEASE_MS = 15_000
REMEMBER_SECONDS = 6 * 3600
# Subscriptions remapped in one transaction. Each takes an advisory lock.
CHUNK = 500


async def sync_subscription(
    ctx: Context, subscription_id: str, *, arrived: int | None = None
) -> list[Difference]:
    """Fetches and saves a subscription, unless a fetch that began since `arrived` has done so.

    Afterwards the mirror is at least as new as `arrived` (on Redis's clock), or as this call.
    Raises `ForeignObject` for another installation's.
    """
    ctx.service(Stripe)
    if ctx.dry_run:
        return await save_subscription(ctx, await _fetch_subscription(ctx, subscription_id))
    now = await redis_micros(ctx)
    if arrived is not None:
        await asyncio.sleep(min(arrived + GATHER_MICROS - now, GATHER_MICROS) / 1e6)
    lease = Lease(ctx.redis, f"{PREFIX}stripe:lease:{subscription_id}", LEASE_MS)
    last_read, pause = f"{PREFIX}stripe:read:{subscription_id}", 0.025
    while (answer := await lease.acquire(done_at=(last_read, arrived or now))) == "busy":
        # In a backlog, dozens wait for seconds, and asking at one pace would keep Redis busy.
        await asyncio.sleep(pause)
        pause = min(pause * 1.5, 0.3)
    if answer == "done":
        return []
    try:
        fetched = await _fetch_subscription(ctx, subscription_id)
        found = await save_subscription(ctx, fetched)
        await write(ctx.redis, "SET", last_read, fetched.began, "EX", REMEMBER_SECONDS)
        return found
    finally:
        with suppress(RedisError):
            await lease.release()


async def _fetch_subscription(ctx: Context, id: str) -> FetchedSubscription:
    if (fetched := await reads.subscription(ctx, id)) is None:
        raise NotFound("unknown_subscription", f"Stripe has no subscription {id} for this key.")
    if await is_foreign(ctx, fetched.ref()):
        await _drop_foreign(ctx, fetched)
        raise ForeignObject(id, fetched.ref())
    return fetched


async def _drop_foreign(ctx: Context, fetched: FetchedSubscription) -> list[Difference]:
    """Gives up another installation's subscription, which an earlier version may have adopted."""
    query = "SELECT true FROM tallyd.subscriptions WHERE id = $1 AND plan_source IS NOT NULL"
    if not await ctx.pool.fetchval(query, fetched.id):
        return []
    async with changing(ctx) as change:
        locked = await lock_customer(change, fetched.ref())
        before = await change.lock(locked.accounts)
        await disown(change, locked, ForeignObject(fetched.id, locked.ref).message)
        return _account_differences(before, await recompute_billing_status(change, before))


async def save_subscription(
    ctx: Context, fetched: FetchedSubscription, *, moving: bool = False
) -> list[Difference]:
    """Writes a fetched subscription and its invoices. `moving`: ops are moving its customer."""
    if await is_foreign(ctx, fetched.ref()):
        return await _drop_foreign(ctx, fetched)
    try:
        latest = fetched.latest_invoice()
        invoices = [latest] if latest else []
        if fetched.may_owe_more:
            invoices += await reads.invoices_since_last_paid(ctx, fetched.id)
        async with changing(ctx) as change:
            state = fetched.subscription(change.catalog)
            locked = await lock_customer(change, fetched.ref())
            if locked.erased:
                if state.status not in ENDED and matching_plans(state.terms, change.catalog):
                    message = f"Stripe still charges for {state.id}, whose account was erased."
                    change.journal.alert_ops(
                        f"erased:{state.id}", f"{message} Cancel it in Stripe."
                    )
                return []
            before = await change.lock(locked.accounts)
            written = await upsert_from_fetch(change, locked, state, fetched.began, moving=moving)
            found = written.differences
            if fetched.customer_is_deleted:
                found += await mark_customer_deleted(change, locked)
            status = dunning_status(state.status, state.end_reason)
            found += await _record_invoices(change, [(locked, each) for each in invoices], status)
            touched = written.accounts | set(filter(None, [locked.owner]))
            return found + _account_differences(
                before, await recompute_billing_status(change, touched)
            )
    except UnusablePayload as error:
        message = f"Stripe's {fetched.id} cannot be used. {error}"
        raise BillingError("unusable_subscription", message) from None


async def sync_invoice(ctx: Context, id: str) -> list[Difference]:
    """Fetches and saves an invoice, and its subscription if the mirror does not have that yet."""
    if (invoice := await reads.invoice(ctx, id)) is None:
        return []
    query = "SELECT true FROM tallyd.subscriptions WHERE id = $1"
    if invoice.subscription and not await ctx.pool.fetchval(query, invoice.subscription):
        try:
            await sync_subscription(ctx, invoice.subscription)
        except ForeignObject:
            return []
    return await save_invoices(ctx, [invoice])


async def save_invoices(ctx: Context, invoices: Sequence[Invoice]) -> list[Difference]:
    """Writes fetched invoices of one customer, given newest first."""
    async with changing(ctx) as change:
        refs = [(CustomerRef(each.customer, each.subscription), None) for each in invoices]
        pairs = [
            (locked, invoice)
            for locked, invoice in zip(await lock_customers(change, refs), invoices, strict=True)
            if not locked.erased
        ]
        before = await change.lock({locked.account_id for locked, _ in pairs if locked.account_id})
        found = await _record_invoices(change, pairs)
        return found + _account_differences(before, await recompute_billing_status(change, before))


async def _record_invoices(
    change: Change, pairs: Sequence[tuple[LockedCustomer, Invoice]], status: str | None = None
) -> list[Difference]:
    found = []
    for locked, invoice in reversed(pairs):
        found += await record_invoice(change, locked, invoice, failed=has_failed(invoice, status))
        if invoice.credited:
            total = Reversal.total("credit_note", invoice.id, invoice.credited, invoice.currency)
            await record_reversal(change, total, None)
    return found + (await update_invoice_totals(change, pairs[0][1].customer) if pairs else [])


def _account_differences(
    before: Mapping[str, Account], after: Mapping[str, Account]
) -> list[Difference]:
    blank = {"status": None, "plan": None, "payment_failed": False}
    return [
        difference
        for id, account in after.items()
        for difference in compare(
            id,
            {
                name: (getattr(before.get(id), name, was), getattr(account, name))
                for name, was in blank.items()
            },
        )
    ]


async def apply_catalog_to_subscriptions(change: Change, after: str) -> str | None:
    """Remaps one chunk of subscriptions by a new catalog. Returns the id to go on from, if any."""
    rows = await change.db.fetch(
        "SELECT customer_id, id FROM tallyd.subscriptions WHERE id > $1 ORDER BY id LIMIT $2",
        after,
        CHUNK,
    )
    written = await remap_subscriptions(change, [CustomerRef(*row) for row in rows])
    before = await change.lock(written.disowned)
    accounts = await recompute_billing_status(change, written.accounts)
    for id, old in before.items():
        if (was := _describe_account(old)) != (now := _describe_account(accounts[id])):
            message = (
                f"The account {id!r} was {was}, because of {written.disowned[id]}, which "
                f"matches no plan in the catalog. It is now {now}. If that subscription "
                "is yours, add its price to the catalog."
            )
            change.journal.alert_ops(f"corrected:{id}", message, id)
    return rows[-1]["id"] if len(rows) == CHUNK else None


def _describe_account(account: Account) -> str:
    plan = f"on the plan {account.plan}" if account.plan else "with no plan"
    return f"{account.status} {plan}" + ", with a failed payment" * account.payment_failed
