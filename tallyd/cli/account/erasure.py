"""Erasing accounts, and the queue of those that are due."""

import typer

from billing.retention import deletion, erasure
from tallyd.cli.account.display import AccountId
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, say, table

app = typer.Typer()


@app.command()
def erase(id: AccountId, as_json: AsJson = False) -> None:
    """Permanently delete an account and its data.

    Its Stripe subscriptions are canceled.
    """
    report(call(erasure.erase, id), as_json, _print_erasure)


def _print_erasure(done: erasure.Erasure) -> None:
    say(f"Erased {done.id}.")
    for id in done.canceled:
        say(f"Canceled {id}.")
    for id in done.still_running:
        say(f"Stripe may still charge for {id}: cancel it in Stripe's dashboard.")


@app.command()
def deletion_queue(as_json: AsJson = False) -> None:
    """List the accounts that are due for deletion."""
    found = call(deletion.deletion_queue)
    rows = ((a.id, a.email, a.warned_at, a.delete_after) for a in found)
    headers = ("account", "email", "warned", "delete after")
    report(found, as_json, lambda _: table(headers, rows, "No account is due for deletion."))
