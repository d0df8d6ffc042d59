"""Parked work."""

from typing import Annotated

import typer

from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, say, table
from worker import parked

app = typer.Typer()
Ids = Annotated[list[str], typer.Argument(metavar="ID...", help="Ids from `tallyd failed`.")]


@app.callback(invoke_without_command=True)
def list_parked(context: typer.Context, as_json: AsJson = False) -> None:
    if context.invoked_subcommand is None:
        found = call(parked.list_parked)
        rows = ((p.id, p.job, p.arguments, p.parked_at, p.reason) for p in found)
        headers = ("id", "job", "arguments", "parked", "reason")
        report(found, as_json, lambda _: table(headers, rows, "Nothing is parked."))


@app.command()
def retry(ids: Ids, as_json: AsJson = False) -> None:
    """Retry parked jobs or emails."""
    call(parked.retry, ids)
    report({"retried": ids}, as_json, lambda _: say(f"Queued again: {', '.join(ids)}."))


@app.command()
def drop(ids: Ids, as_json: AsJson = False) -> None:
    """Discard parked jobs or emails without retrying."""
    call(parked.drop, ids)
    report({"dropped": ids}, as_json, lambda _: say(f"Dropped: {', '.join(ids)}."))
