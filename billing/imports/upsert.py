"""Registering accounts together with their past. A file and a PUT both end in `move_in`."""

from collections.abc import Sequence
from dataclasses import replace

from billing.accounts.legacy_state import Past, checked_past
from billing.accounts.registration import (
    Enrolled,
    Registration,
    checked_registration,
    enrol,
    register,
    registered,
)
from billing.accounts.status import refresh_standing
from billing.changes import Change, changing
from billing.context import Context
from billing.errors import InvalidInput
from billing.stripe.models import Party
from billing.subscriptions.mirror.customer_lock import hold_all
from billing.subscriptions.sync.accounts import sync_customer
from billing.subscriptions.sync.customers import checked_customer, link_customers
from billing.usage.quarantine import adopt_history


async def move_in(change: Change, wanted: Sequence[Registration], *, overwrite: bool) -> Enrolled:
    """Without `overwrite`, an account that is registered already keeps the past that it has."""
    wanted = [replace(each, past=checked_past(change, each.past)) for each in wanted]
    owners = {each.past.customer: each.id for each in wanted if each.past.customer}
    if owners:
        await hold_all(change, [(Party(customer), None) for customer in owners])
    done = await enrol(change, wanted, overwrite=overwrite)
    if links := {c: id for c, id in owners.items() if overwrite or id in done.new}:
        done.changed.update(await link_customers(change, links))
    await refresh_standing(change, [each.id for each in wanted])
    if done.held:
        await adopt_history(change, done.held)
    return done


async def put_account(
    ctx: Context,
    account_id: str,
    email: str | None,
    workspaces: Sequence[str] | None,
    *,
    name: str | None,
    locale: str | None,
    past: Past,
) -> None:
    """The past counts only at the first registration, so the call can be repeated at any time."""
    if past.trial_ends_at and not past.trial and past.trial_ends_at > await ctx.now():
        raise InvalidInput("invalid_request", "trial is false, but trial_ends_at is in the future.")
    if past.customer is not None:
        checked_customer(past.customer)
    wanted = checked_registration(account_id, email, workspaces, name, locale, past)
    if past == Past() or await registered(ctx.pool, [account_id]):
        await register(ctx, account_id, email, workspaces, name=name, locale=locale)
        return
    ctx = replace(ctx, no_mail=True)
    # Stripe is read first: if that fails, the call has registered nothing and can be tried again.
    if past.customer and ctx.settings.stripe_secret_key:
        await sync_customer(ctx, past.customer)
    async with changing(ctx) as change:
        await move_in(change, [wanted], overwrite=False)
