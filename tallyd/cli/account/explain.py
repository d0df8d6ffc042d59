"""Why an account is as it is."""

import typer

from billing.operations import explain as explaining
from tallyd.cli.account.display import AccountId
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, plain, report, say, table

app = typer.Typer()


def _print(found: explaining.Explanation) -> None:
    sections = {
        "Plan": found.plan,
        "Usage": found.usage,
        "Stripe": [found.stripe, *map(str, found.differences or ())],
        "Alerts": found.alerts,
    }
    for title, lines in sections.items():
        if lines:
            say("\n".join([title, *(f"  {plain(line)}" for line in lines), ""]))
    say("Mail")
    mails = ((" ", m.created_at, m.kind, m.state, m.error or m.subject) for m in found.mails)
    table(None, mails, "  None.")
    say("\nTimeline")
    table(None, ((" ", entry.at, entry.message, entry.cause) for entry in found.timeline))


@app.command()
def explain(id: AccountId, as_json: AsJson = False) -> None:
    """Explain an account's plan and usage.

    Also shows any difference between tallyd and Stripe.
    """
    report(call(explaining.explain, id), as_json, _print)
