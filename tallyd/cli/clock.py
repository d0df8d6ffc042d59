"""`tallyd clock`: the test clock."""

from datetime import UTC, datetime
from typing import Annotated

import typer

from billing.context import Context
from billing.errors import InvalidInput
from billing.operations.clock import move_clock
from billing.plumbing.formatting import parse_duration
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, plain, report_text

app = typer.Typer()


def _print(now: datetime, as_json: bool) -> None:
    report_text({"now": now.replace(microsecond=0)}, as_json, plain(now))


@app.callback(invoke_without_command=True)
def show(context: typer.Context, as_json: AsJson = False) -> None:
    if context.invoked_subcommand is None:
        _print(call(Context.now), as_json)


@app.command("set")
def set_clock(
    time: Annotated[str, typer.Argument(help="Such as 2027-01-05T10:00:00Z.")],
    as_json: AsJson = False,
) -> None:
    """Set the test clock to an ISO 8601 time.

    A time without an offset is in UTC. Needs TALLYD_TEST_CLOCK=true.
    """
    try:
        moment = datetime.fromisoformat(time)
        moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        message = f"{time!r} is not a time. Write it like 2027-01-05T10:00:00Z."
        raise InvalidInput("invalid_time", message) from None
    _print(call(move_clock, moment), as_json)


@app.command()
def advance(
    span: Annotated[str, typer.Argument(help="How far, such as 31d.")], as_json: AsJson = False
) -> None:
    """Advance the test clock, such as by 31d or 1h30m.

    Needs TALLYD_TEST_CLOCK=true.
    """
    _print(call(move_clock, parse_duration(span)), as_json)
