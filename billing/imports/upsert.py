"""Creating or updating accounts with their legacy state, for a file and for a PUT."""

from collections.abc import Sequence
from dataclasses import replace

from billing.accounts.legacy_state import LegacyState, apply_plan_since, checked_legacy_state
from billing.accounts.registration import (
    Registration,
    RegistrationResult,
    checked_registration,
    register,
    register_accounts,
    registered_ids,
)
from billing.accounts.status import refresh_status
from billing.changes import Change, changing
from billing.context import Context
from billing.errors import InvalidInput
from billing.stripe.models import CustomerRef
from billing.subscriptions.mirror.customer_lock import lock_customers
from billing.subscriptions.sync.accounts import require_customer, sync_customer
from billing.subscriptions.sync.customers import check_customer_id, link_customers
from billing.usage.quarantine import release_for_workspaces


async def upsert_accounts(
    change: Change, wanted: Sequence[Registration], *, overwrite: bool
) -> RegistrationResult:
    """Registers accounts. Without `overwrite`, an existing one keeps its legacy state."""
    wanted = [replace(each, past=checked_legacy_state(change, each.past)) for each in wanted]
    owners = {each.past.customer: each.id for each in wanted if each.past.customer}
    if owners:
        await lock_customers(change, [(CustomerRef(customer), None) for customer in owners])
    done = await register_accounts(change, wanted, overwrite=overwrite)
    if links := {c: id for c, id in owners.items() if overwrite or id in done.new}:
        done.changed.update(await link_customers(change, links))
    accounts = await refresh_status(change, [each.id for each in wanted])
    given = ((accounts[each.id], each.past) for each in wanted if overwrite or each.id in done.new)
    if dated := await apply_plan_since(change, given):
        done.changed.update(await refresh_status(change, dated))
    if done.quarantined:
        await release_for_workspaces(change, done.quarantined)
    return done


async def put_account(
    ctx: Context,
    account_id: str,
    email: str | None,
    workspaces: Sequence[str] | None,
    *,
    name: str | None,
    locale: str | None,
    past: LegacyState,
) -> None:
    """Registers an account. Legacy state counts only the first time, so it can be repeated."""
    if past.trial_ends_at and not past.trial and past.trial_ends_at > await ctx.now():
        raise InvalidInput("invalid_request", "trial is false, but trial_ends_at is in the future.")
    if past.customer is not None:
        check_customer_id(past.customer)
    wanted = checked_registration(account_id, email, workspaces, name, locale, past)
    if past == LegacyState() or await registered_ids(ctx.pool, [account_id]):
        await register(ctx, account_id, email, workspaces, name=name, locale=locale)
        return
    ctx = replace(ctx, no_mail=True)
    # Stripe is read first: if that fails, the call has registered nothing and can be tried again.
    if past.customer and ctx.settings.stripe_secret_key:
        await require_customer(ctx, past.customer)
        await sync_customer(ctx, past.customer)
    async with changing(ctx) as change:
        await upsert_accounts(change, [wanted], overwrite=False)
