"""What ops have been told."""

import typer

from billing.errors import NotFound
from billing.journal import dismiss_alert, list_alerts
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, say, table

app = typer.Typer()


@app.callback(invoke_without_command=True)
def show(context: typer.Context, as_json: AsJson = False) -> None:
    if context.invoked_subcommand is None:
        found = call(list_alerts)
        rows = ((a.key, a.account_id, a.last_at, a.times, a.message) for a in found)
        headers = ("key", "account", "last", "times", "message")
        report(found, as_json, lambda _: table(headers, rows, "No alerts."))


@app.command()
def dismiss(key: str, as_json: AsJson = False) -> None:
    """Dismiss an alert. It reappears if the problem happens again."""
    if not call(dismiss_alert, key):
        raise NotFound("unknown_alert", f"There is no alert {key[:80]!r}. See `tallyd alerts`.")
    report({"dismissed": key}, as_json, lambda _: say(f"Dismissed {key}."))
