"""`tallyd stripe`: setting the Stripe account up."""

import sys
from typing import Annotated

import typer

from billing.operations.stripe_setup import Setup, set_up_stripe
from tallyd.catalog_file import read_catalog
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, say, table
from tallyd.instance import current_settings

app = typer.Typer(no_args_is_help=True)


@app.command()
def setup(
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Show what would change in Stripe, without changing it."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Create the catalog's products and prices in Stripe.

    Also configures the customer portal and the webhook endpoint.
    """
    catalog = read_catalog(current_settings())

    def show_plan(plan: Setup) -> None:
        if not as_json:
            say(f"Steps for Stripe, in {'LIVE mode' if plan.live else 'a sandbox'}:")
            table(None, ((s.action, s.kind, s.name, s.detail) for s in plan.steps))
            sys.stdout.flush()

    done = call(
        lambda ctx: set_up_stripe(ctx.because(ctx.cause, dry_run=dry_run), catalog, show_plan)
    )
    report(done, as_json, _show)


def _show(done: Setup) -> None:
    changes = sum(step.action in ("create", "update") for step in done.steps)
    if done.dry_run:
        say("This was a dry run. Nothing was changed.")
    else:
        say(f"Done: {changes} change(s)." if changes else "Stripe needed no change.")
    if done.signing_secret:
        say("Set this variable and restart tallyd. It is not shown again:")
        say(f"STRIPE_WEBHOOK_SECRET={done.signing_secret}")
