"""`tallyd demo`."""

import signal
import socket
import sys
from typing import Annotated, Any

import typer
import uvloop
from rich.table import Table
from rich.text import Text

from billing.accounts.usage_links import LONGEST_LIFE, make_link
from billing.context import Context
from billing.errors import BillingError
from tallyd import daemon
from tallyd.cli.account.display import quota_text
from tallyd.cli.output import AsJson, console, plain, report, say, table
from tallyd.demo.deployment import pricing_page, temporary_deployment, with_upgrade_url
from tallyd.demo.player import Day, Player, client_of
from tallyd.demo.story import CLAY
from tallyd.http_server import stop_on_signal
from tallyd.instance import shared_variables
from tallyd.logs import configure_logs
from worker.parked import list_parked

_COLOURS = {"timeline": "", "usage": "blue", "mail": "magenta", "gate": "yellow"}
# Bookkeeping, which the lines around it sum up. `--json` has it all.
_HIDDEN_KINDS = ("account_created", "workspace_added", "customer_linked", "subscription_changed")


def _print_day(day: Day) -> None:
    out, last = console(), None
    grid = Table.grid(padding=(0, 0, 0, 2), pad_edge=True)
    grid.add_column(width=15, style="cyan")
    grid.add_column(width=10, style="dim")
    grid.add_column(overflow="fold")
    for line in day.lines:
        if line.kind not in _HIDDEN_KINDS:
            text = Text(plain(line.text), _COLOURS[line.source])
            grid.add_row(line.account if line.account != last else "", line.source, text)
            last = line.account
    with out.capture() as captured:
        out.print(Text.assemble((f"Day {day.day}", "bold"), (f"  {day.at:%d %b %Y}", "dim")))
        out.print(grid)
    print(*(line.rstrip() for line in captured.get().splitlines()), sep="\n", flush=True)


def _print_end(story: dict[str, Any]) -> None:
    say("")
    table(
        ("account", "status", "plan", "usage in this window"),
        (
            (a.id, a.status, a.plan, [quota_text(q) for q in a.meters.values() if a.plan])
            for a in story["accounts"]
        ),
    )
    mails = sum(line.source == "mail" for day in story["days"] for line in day.lines)
    say(f"\n{mails} emails created, {len(story['parked'])} jobs parked.")
    if kept := story["kept"]:
        say("\nThe demo stays up. Ctrl-C stops it, and deletes its data.\n")
        # Not a table, which would fold the link.
        for name, value in kept.items():
            say(f"{name.replace('_', ' '):<12}{value}")
    else:
        say("`tallyd demo --keep` leaves it running, with its console and usage pages.")


async def _addresses(ctx: Context) -> dict[str, str]:
    return {
        "usage_page": (await make_link(ctx, CLAY.id, LONGEST_LIFE)).url,
        "console": f"{ctx.settings.own_url}/console",
        "admin_key": shared_variables(ctx.settings)["TALLYD_ADMIN_KEY"],
    }


async def _play(
    deployment: daemon.Deployment, app: socket.socket, keep: bool, as_json: bool
) -> None:
    stop, days = stop_on_signal(), []
    async with daemon.running(deployment) as ctx, client_of(ctx) as http:
        player = Player(ctx, http)
        async for day in player.days():
            if stop.is_set():
                raise BillingError("interrupted", "The demo was stopped before its end.")
            days.append(day)
            if not as_json:
                _print_day(day)
        story = {
            "days": days,
            "accounts": await player.accounts(),
            "parked": await list_parked(ctx),
            "kept": await _addresses(ctx) if keep else None,
        }
        async with pricing_page(ctx, app):
            report(story, as_json, _print_end)
            sys.stdout.flush()
            if keep:
                await stop.wait()


def demo(
    keep: Annotated[
        bool, typer.Option("--keep", help="Keep it running afterwards, to explore the console.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Simulate 45 days of billing for a few accounts, on temporary servers.

    They pay in the sandbox. It ignores your environment and .env, and calls no outside service.
    """
    # Also while the servers start or stop, so that the folder is always deleted.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with temporary_deployment() as deployment, socket.create_server(("127.0.0.1", 0)) as app:
        configure_logs(deployment.settings, "warning")
        uvloop.run(_play(with_upgrade_url(deployment, app), app, keep, as_json))
