"""Creating accounts and looking at them."""

from datetime import datetime
from typing import Annotated

import typer

from billing.accounts import overview, registration, trials
from billing.accounts.legacy_state import LegacyState, parse_iso_time
from billing.entitlements.account import Status
from billing.imports.upsert import put_account
from tallyd.cli.account.display import AccountId, change_and_show, print_account, quota_text
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, table

app = typer.Typer()


@app.command()
def create(
    id: AccountId,
    email: Annotated[str, typer.Option(help="The address that gets billing emails.")],
    workspace: Annotated[
        list[str] | None,
        typer.Option(
            help=(
                "A workspace (tenant, project, site) that shares the account's quotas. Repeat "
                "for several. Default: one with the account's id."
            )
        ),
    ] = None,
    name: Annotated[str | None, typer.Option(help="The name shown in emails and on pages.")] = None,
    locale: Annotated[
        str | None, typer.Option(help="How to format numbers and dates, such as de_DE.")
    ] = None,
    created_at: Annotated[
        datetime | None,
        typer.Option(
            parser=parse_iso_time, metavar="TIME", help="When the account signed up. Default: now."
        ),
    ] = None,
    trial_ends_at: Annotated[
        datetime | None,
        typer.Option(
            parser=parse_iso_time,
            metavar="TIME",
            help="When its trial ends, instead of the catalog's trial length.",
        ),
    ] = None,
    no_trial: Annotated[bool, typer.Option("--no-trial", help="Do not start a trial.")] = False,
    customer: Annotated[
        str | None, typer.Option(help="An existing Stripe customer, such as cus_123.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Create or update an account.

    If it already exists, the workspaces are added to those it has.
    """
    past = LegacyState(created_at, trial_ends_at, not no_trial, customer=customer)
    change_and_show(
        id,
        as_json,
        lambda ctx: put_account(ctx, id, email, workspace, name=name, locale=locale, past=past),
    )


@app.command()
def show(id: AccountId, as_json: AsJson = False) -> None:
    """Show an account's plan, subscription and usage."""
    report(call(overview.show_account, id), as_json, print_account)


@app.command("list")
def list_accounts(
    search: Annotated[
        str | None, typer.Option(help="Search by id, name, email, workspace or Stripe id.")
    ] = None,
    status: Annotated[Status | None, typer.Option(help="Only accounts with this status.")] = None,
    plan: Annotated[str | None, typer.Option(help="Only accounts on this plan.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, help="The most rows to show.")] = None,
    as_json: AsJson = False,
) -> None:
    """List accounts, by id."""
    found = call(overview.list_accounts, search=search, status=status, plan=plan, limit=limit)
    rows = (
        (a.id, a.email, a.status, a.plan, [f"{m} {quota_text(q)}" for m, q in a.meters.items()])
        for a in found
    )
    headers = ("account", "email", "status", "plan", "usage")
    report(found, as_json, lambda _: table(headers, rows, "No accounts."))


@app.command()
def add_workspace(id: AccountId, workspace: str, as_json: AsJson = False) -> None:
    """Add a workspace, which shares the account's quotas."""
    change_and_show(id, as_json, lambda ctx: registration.add_workspace(ctx, id, workspace))


@app.command()
def remove_workspace(id: AccountId, workspace: str, as_json: AsJson = False) -> None:
    """Remove a workspace. Its past usage stays with the account."""
    change_and_show(id, as_json, lambda ctx: registration.remove_workspace(ctx, id, workspace))


@app.command()
def trial(id: AccountId, as_json: AsJson = False) -> None:
    """Start the account's trial."""
    change_and_show(id, as_json, lambda ctx: trials.start_trial(ctx, id))


@app.command()
def timeline(id: AccountId, as_json: AsJson = False) -> None:
    """Show the account's history (its audit log)."""
    entries = call(overview.timeline, id)
    rows = ((entry.at, entry.message, entry.cause) for entry in entries)
    report({"rows": entries}, as_json, lambda _: table(("at", "what", "cause"), rows))
