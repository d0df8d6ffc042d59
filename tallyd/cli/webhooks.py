"""`tallyd webhooks`: Stripe's events."""

from pathlib import Path
from typing import Annotated

import typer

from billing.subscriptions.webhooks import event_log, file_import, processing
from billing.subscriptions.webhooks.event_log import State
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, report_table, say

app = typer.Typer(no_args_is_help=True)


@app.command("list")
def list_events(
    account: Annotated[str | None, typer.Option(help="Only this account's events.")] = None,
    type: Annotated[
        str | None, typer.Option(help="An event type, or a prefix such as invoice.")
    ] = None,
    state: Annotated[State | None, typer.Option(help="Only events with this outcome.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=1_000_000, help="The most rows to show.")] = 100,
    as_json: AsJson = False,
) -> None:
    """List Stripe events and their outcomes, newest first."""
    found = call(event_log.list_events, account=account, type=type, state=state, limit=limit)
    rows = ((e.id, e.type, e.received_at, e.account, e.state, e.note) for e in found)
    headers = ("event", "type", "received", "account", "state", "note")
    report_table(found, as_json, headers, rows, "No events.")


def _print_counts(done: file_import.Imported) -> None:
    for error in done.errors:
        say(error)
    say(
        f"Read {done.read:,} event(s): {done.applied:,} applied, {done.ignored:,} ignored, "
        f"{done.repeats:,} seen before. {done.failed:,} failed."
    )


@app.command("import")
def import_events(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="JSON files: one event, an array, a Stripe list object, or JSON Lines.",
        ),
    ],
    no_mail: Annotated[
        bool, typer.Option("--no-mail", help="Send no emails about these events.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Process Stripe events from files.

    Signatures are not checked, and no worker is needed.
    """
    done = call(file_import.import_events, files, no_mail=no_mail)
    report(done, as_json, _print_counts)
    if done.failed:
        raise typer.Exit(1)


@app.command()
def replay(
    id: Annotated[str, typer.Argument(metavar="ID", help="The event's id.")],
    as_json: AsJson = False,
) -> None:
    """Process a stored Stripe event again."""
    report(call(processing.replay_event, id), as_json)
