"""Links to the usage page."""

from typing import Annotated

import typer

from billing.accounts.usage_links import DEFAULT_LIFE, make_link
from billing.plumbing.formatting import parse_duration
from tallyd.cli.account.display import AccountId
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, say

app = typer.Typer()


@app.command()
def usage_link(
    id: AccountId,
    expires_in: Annotated[
        str, typer.Option(metavar="SPAN", help="How long the link works, such as 30m. At most 7d.")
    ] = DEFAULT_LIFE,
    as_json: AsJson = False,
) -> None:
    """Print an expiring link to the account's usage page."""
    report(call(make_link, id, parse_duration(expires_in)), as_json, lambda link: say(link.url))
