"""An account's invoices, and its tie to Stripe."""

from typing import Annotated

import typer

from billing.context import Context
from billing.plumbing.formatting import format_money
from billing.subscriptions.invoices.records import list_invoices
from billing.subscriptions.mirror.rows import Difference
from billing.subscriptions.sync.accounts import link_account, sync_account
from tallyd.cli.account.display import AccountId, change_and_show
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, table

app = typer.Typer()


@app.command()
def invoices(
    id: AccountId,
    limit: Annotated[int, typer.Option(min=1, max=1_000_000, help="The most rows to show.")] = 100,
    as_json: AsJson = False,
) -> None:
    """List the account's invoices, newest first."""
    found = call(list_invoices, id, limit)
    rows = (
        (i.id, i.created_at, i.status, format_money(i.total, i.currency), i.attempts) for i in found
    )
    headers = ("invoice", "created", "status", "total", "attempts")
    report({"rows": found}, as_json, lambda _: table(headers, rows, "No invoices."))


@app.command()
def link(
    id: AccountId,
    customer: Annotated[str, typer.Argument(help="The Stripe customer id, such as cus_123.")],
    move: Annotated[
        bool, typer.Option("--move", help="Move the customer here if another account has it.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Link a Stripe customer to the account.

    The customer's subscriptions then apply to this account.
    """
    change_and_show(id, as_json, lambda ctx: link_account(ctx, id, customer, move=move))


@app.command()
def sync(
    id: AccountId,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what differs.")] = False,
    as_json: AsJson = False,
) -> None:
    """Update the account to match Stripe.

    Fetches its subscriptions and invoices. Nothing changes in Stripe.
    """

    async def action(ctx: Context) -> list[Difference]:
        return await sync_account(ctx.because(ctx.cause, dry_run=dry_run), id)

    found = call(action)
    rows = ((each.subject, each.field, each.ours, each.stripe) for each in found)
    headers = ("object", "field", "tallyd had", "Stripe has")
    report({"rows": found}, as_json, lambda _: table(headers, rows, "No difference from Stripe."))
