"""`tallyd gate`: the quota checks that an app makes."""

from collections.abc import Callable
from typing import Annotated

import typer
import uvloop

from billing.errors import PassingFault
from billing.plumbing.installation import claim_redis_if_known
from billing.plumbing.redis import open_redis
from billing.plumbing.settings import Settings
from tallyd.cli.output import AsJson, report
from tallyd.instance import current_settings
from tallyd_client import Decision, Gate
from tallyd_client.requests import TTL_SECONDS

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
Workspace = Annotated[str, typer.Argument(help="The workspace's id.")]
Meter = Annotated[str, typer.Argument(help="A meter from the catalog.")]

Id = Annotated[str, typer.Option(help="The reservation's id, which is also its idempotency key.")]
User = Annotated[
    str | None, typer.Option(help="The user. Required if the plan has a per-user cap.")
]


async def _check_installation(settings: Settings) -> None:
    async with open_redis(settings.required("redis_url")) as redis:
        await claim_redis_if_known(settings, redis)


def _call_gate(request: Callable[[Gate], Decision], as_json: bool) -> None:
    settings = current_settings()
    url = settings.required("redis_url")
    uvloop.run(_check_installation(settings))
    with Gate.from_url(url, timeout=5, enforce=settings.enforce) as gate:
        decision = request(gate)
        if not gate.flush():
            raise PassingFault(
                "unavailable", "Redis did not accept the write. Run the command again."
            )
    report(decision.to_dict(), as_json)
    if not decision:
        raise typer.Exit(1)


@app.command()
def check(
    workspace: Workspace,
    meter: Annotated[
        str | None, typer.Argument(help="Default: the one with the worst status.")
    ] = None,
    quantity: Annotated[
        int | None, typer.Argument(help="Check whether this many more fit.")
    ] = None,
    user: User = None,
    as_json: AsJson = False,
) -> None:
    """Check whether usage is allowed, without counting it.

    Exits 1 if it is not.
    """
    _call_gate(lambda gate: gate.check(workspace, meter, quantity=quantity, user=user), as_json)


@app.command()
def reserve(
    workspace: Workspace,
    meter: Meter,
    quantity: Annotated[int, typer.Argument(help="How many units to reserve.")],
    id: Id,
    ttl_seconds: Annotated[
        int, typer.Option(help="Seconds until the reservation expires.")
    ] = TTL_SECONDS,
    user: User = None,
    as_json: AsJson = False,
) -> None:
    """Reserve quota before work whose cost is not yet known.

    Exits 1 if there is not enough left. Follow it with `settle` or `release`.
    """
    _call_gate(
        lambda gate: gate.reserve(
            workspace, meter, quantity, id=id, ttl_seconds=ttl_seconds, user=user
        ),
        as_json,
    )


@app.command()
def settle(
    workspace: Workspace,
    meter: Meter,
    quantity: Annotated[int, typer.Argument(help="How many units were used.")],
    id: Id,
    user: User = None,
    as_json: AsJson = False,
) -> None:
    """End a reservation and count the actual usage."""
    _call_gate(lambda gate: gate.settle(workspace, meter, quantity, id=id, user=user), as_json)


@app.command()
def release(workspace: Workspace, meter: Meter, id: Id, as_json: AsJson = False) -> None:
    """Cancel a reservation without counting any usage."""
    _call_gate(lambda gate: gate.release(workspace, meter, id=id), as_json)
