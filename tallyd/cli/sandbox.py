"""`tallyd sandbox`: playing the customer of `tallyd up --sandbox`."""

from typing import Annotated

import typer

from billing.operations import sandbox
from tallyd.cli.account.display import AccountId, change_and_show
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report_text

app = typer.Typer(no_args_is_help=True)


@app.command()
def pay(id: AccountId, as_json: AsJson = False) -> None:
    """Complete the account's open Checkout, or else pay its open invoice."""
    change_and_show(id, as_json, lambda ctx: sandbox.pay(ctx, id))


@app.command()
def decline(
    id: AccountId,
    off: Annotated[bool, typer.Option("--off", help="Make the card work again.")] = False,
    as_json: AsJson = False,
) -> None:
    """Make the account's card fail from now on."""
    call(sandbox.decline, id, not off)
    text = f"The card of {id} {'works again' if off else 'is declined from now on'}."
    report_text({"enabled": not off}, as_json, text)
