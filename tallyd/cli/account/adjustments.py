"""The exceptions that ops make for an account."""

from typing import Annotated

import typer

from billing.accounts import adjustments
from billing.errors import InvalidInput
from tallyd.cli.account.display import AccountId, Reason, change_and_show
from tallyd.cli.output import AsJson

app = typer.Typer()


@app.command()
def extend_trial(
    id: AccountId,
    days: Annotated[int, typer.Option(help="How many days to add.")],
    reason: Reason,
    as_json: AsJson = False,
) -> None:
    """Extend the trial.

    The days are added to its end, or count from now if it has already ended.
    """
    change_and_show(id, as_json, lambda ctx: adjustments.extend_trial(ctx, id, days, reason))


@app.command()
def assign_plan(id: AccountId, plan: str, reason: Reason, as_json: AsJson = False) -> None:
    """Assign a plan by hand, without Stripe.

    Use it for a custom contract. Stripe keeps charging any existing subscription.
    """
    change_and_show(id, as_json, lambda ctx: adjustments.assign_plan(ctx, id, plan, reason))


@app.command()
def unassign_plan(id: AccountId, reason: Reason, as_json: AsJson = False) -> None:
    """Remove a plan that was assigned by hand."""
    change_and_show(id, as_json, lambda ctx: adjustments.assign_plan(ctx, id, None, reason))


@app.command()
def override(
    id: AccountId,
    meter: Annotated[str, typer.Argument(help="A meter, or a limit such as seats.")],
    limit: Annotated[str, typer.Argument(help='A whole number, or "unlimited".')],
    reason: Reason,
    as_json: AsJson = False,
) -> None:
    """Set a custom quota or limit for this account."""
    try:
        quota = None if limit.lower() == "unlimited" else int(limit)
    except ValueError:
        message = f'LIMIT must be a whole number or "unlimited", not {limit!r}.'
        raise InvalidInput("invalid_request", message) from None
    change_and_show(id, as_json, lambda c: adjustments.override_quota(c, id, meter, quota, reason))


@app.command()
def remove_override(id: AccountId, meter: str, reason: Reason, as_json: AsJson = False) -> None:
    """Remove a custom quota or limit."""
    change_and_show(id, as_json, lambda ctx: adjustments.remove_override(ctx, id, meter, reason))


@app.command()
def grant(
    id: AccountId, meter: str, quantity: int, reason: Reason, as_json: AsJson = False
) -> None:
    """Grant free units, which last until the quota resets."""
    change_and_show(id, as_json, lambda c: adjustments.grant_units(c, id, meter, quantity, reason))


@app.command()
def exempt(
    id: AccountId,
    meter: str,
    off: Annotated[bool, typer.Option("--off", help="End the exemption.")] = False,
    as_json: AsJson = False,
) -> None:
    """Exempt the account from a meter's quota and caps.

    Its usage is still counted. If it costs credits, they are still charged and can run out.
    """
    change_and_show(id, as_json, lambda ctx: adjustments.set_exemption(ctx, id, meter, not off))
