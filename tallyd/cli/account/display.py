"""Printing an account, as every command that changes one does."""

from collections.abc import Awaitable, Callable
from typing import Annotated

import typer

from billing.accounts.overview import AccountView, PendingChange, show_account
from billing.context import Context
from billing.plumbing.formatting import format_money
from billing.quotas.figures import Quota
from tallyd.cli.context import call
from tallyd.cli.output import plain, report, spell_unlimited, table

AccountId = Annotated[str, typer.Argument(metavar="ID", help="The account's id.")]
Reason = Annotated[str, typer.Option(help="The reason, which is saved in the account's timeline.")]


def quota_text(quota: Quota) -> str:
    if quota.limit is None:
        return f"{quota.used:,} (unlimited)"
    return f"{quota.used:,} of {quota.limit:,} ({quota.status})"


def _pending_text(pending: PendingChange) -> str:
    text = f"{pending.plan}, {pending.interval}"
    if pending.quantity is not None:
        text += f", quantity {pending.quantity}"
    if pending.addons is not None:
        text += f", add-ons: {plain(pending.addons) if pending.addons else 'none'}"
    return text


def print_account(account: AccountView) -> None:
    subscription, pending = account.subscription, account.pending_change
    old = account.grandfathered
    lines = {
        "account": account.id,
        "name": account.name,
        "email": account.email,
        "locale": account.locale,
        "status": account.status + (", payment failed" if account.payment_failed else ""),
        "plan": (account.plan or "none") + (f", {account.interval}" if account.interval else ""),
        "grandfathered": old and (f"until {plain(old.until)}" if old.until else "yes"),
        "assigned until": account.assigned_until,
        "quantity": account.quantity != 1 and account.quantity,
        "add-ons": account.addons,
        "changes to": pending and f"{_pending_text(pending)}, at {plain(pending.at)}",
        "awaits payment at": account.payment_url,
        "workspaces": account.workspaces,
        "trial end": account.trial_ends_at,
        "subscription": subscription and f"{subscription.id} ({subscription.status})",
        "price": subscription
        and subscription.amount
        and subscription.currency
        and format_money(subscription.amount, subscription.currency),
        "payments": subscription and subscription.collection_paused and "paused",
        "period end": subscription and subscription.current_period_end,
        "cancels": subscription and subscription.cancel_at,
        "delete after": account.delete_after,
        "window": f"{plain(account.window.start)} to {plain(account.window.end)}",
        "features": account.features,
        "limits": spell_unlimited(account.limits),
        "overrides": "; ".join(map(str, account.overrides)),
        "exempt": account.exemptions,
        "quota": account.quota_withheld and "withheld until the failed payment is made",
        "prorated until": account.prorated_until,
    }
    meters = [(name, quota_text(quota)) for name, quota in account.meters.items()]
    table(None, [line for line in lines.items() if line[1]] + meters)


def change_and_show(id: str, as_json: bool, change: Callable[[Context], Awaitable[object]]) -> None:
    async def action(ctx: Context) -> AccountView:
        await change(ctx)
        return await show_account(ctx, id)

    report(call(action), as_json, print_account)


def buy_and_show(id: str, as_json: bool, buy: Callable[[Context], Awaitable[str | None]]) -> None:
    """As `change_and_show`, for a change that returns a link if it waits for its payment."""

    async def action(ctx: Context) -> AccountView:
        url = await buy(ctx)
        return (await show_account(ctx, id)).model_copy(update={"payment_url": url})

    report(call(action), as_json, print_account)
