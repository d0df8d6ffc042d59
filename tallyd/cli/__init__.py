"""The command line. A command's module is imported only when it is called, so help is quick."""

import gc
import importlib
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from billing.errors import BillingError, NewerVersion, suggestion

# name: (module in this package, its function or Typer group, help)
COMMANDS = {
    "up": ("up", "up", "Run all of tallyd in one process, on one port."),
    "worker": ("processes", "worker", "Run a worker, which processes webhooks, usage and jobs."),
    "receiver": ("processes", "receiver", "Run the server that queues Stripe webhooks and usage."),
    "api": ("processes", "api", "Run the HTTP API, the console and the usage page."),
    "migrate": ("processes", "migrate", "Apply database migrations and deploy the catalog."),
    "init": ("setup", "init", "Write a starter catalog: the file of your plans."),
    "env": ("setup", "env", "Print the running instance's URLs and keys."),
    "demo": ("demo", "demo", "Simulate 45 days of billing on temporary servers."),
    "doctor": ("setup", "doctor", "Check a deployment and suggest fixes."),
    "account": ("account", "app", "Manage accounts, their plans and their subscriptions."),
    "usage": ("usage", "app", "Import, report and export usage."),
    "gate": ("gate", "app", "Check or reserve quota, as your app would."),
    "stripe": ("setup", "stripe_app", "Set up your Stripe account, and test tallyd against it."),
    "webhooks": ("webhooks", "app", "List, import and replay Stripe events."),
    "views": ("views", "app", "Manage views: saved SQL queries with cached results."),
    "emails": ("emails", "app", "List and preview customer emails."),
    "revenue": ("revenue", "revenue", "Show monthly recurring revenue and churn."),
    "plans": ("plans", "app", "Show the deployed plans, or try out and make changes to them."),
    "run": ("jobs", "run", "Run a job now, and print its result."),
    "jobs": ("jobs", "jobs", "Show each job's schedule, last run and next run."),
    "failed": ("jobs", "failed_app", "List, retry or drop parked (dead-letter) jobs and emails."),
    "alerts": ("jobs", "alerts_app", "List or dismiss alerts: problems that need a person."),
    "wait": ("jobs", "wait", "Wait until all queued and due work has finished."),
    "sandbox": ("sandbox", "app", "Pay or be declined, as a customer of `up --sandbox`."),
    "clock": ("clock", "app", "Show or move the test clock."),
}


def _load(name: str) -> Any:
    module, attribute, summary = COMMANDS[name]
    # Imports make no garbage, so looking for it, now and at exit, only slows every command.
    gc.disable()
    target = getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
    gc.freeze()
    gc.enable()
    parent = typer.Typer(add_completion=False, rich_markup_mode=None)
    if isinstance(target, typer.Typer):
        parent.add_typer(target, name=name, help=summary)
    else:
        parent.command(name, help=target.__doc__ or summary)(target)
    return typer.main.get_group(parent).commands[name]


class _LazyGroup(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        summary = COMMANDS[cmd_name][2]
        return TyperCommand(cmd_name, help=summary, short_help=summary)

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if args[0] not in COMMANDS:
            ctx.fail(f"No such command {args[0]!r}. {suggestion(args[0], COMMANDS)}")
        return args[0], _load(args[0]), args[1:]


app = typer.Typer(
    cls=_LazyGroup,
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("tallyd"))
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """tallyd runs beside your app and handles plans, trials, usage quotas, billing emails and
    Stripe.

    New here? Try `tallyd demo`, then `tallyd up`.

    The catalog is the TOML file that defines your plans. An account is a customer of yours, and
    its workspaces share its quotas. A meter is something you count, such as API calls. The
    window is the period after which quotas reset.
    """


def run() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with explaining_errors():
        app(prog_name="tallyd")


@contextmanager
def explaining_errors() -> Iterator[None]:
    """Ends the process with a message, where the error has one."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        message, code = _explain(error)
        from tallyd.cli.output import plain

        print(f"tallyd: {plain(message, lines=True)}", file=sys.stderr)
        sys.exit(code)


def _explain(error: Exception) -> tuple[str, int]:
    if isinstance(error, BillingError):
        return error.message, error.exit_code
    if isinstance(error, NewerVersion):
        return str(error), 1
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}.", 2
    import asyncpg

    from billing.plumbing.retry import outage_reason, transient_reason

    if reason := outage_reason(error):
        advice = "Check DATABASE_URL and REDIS_URL. For tallyd's own servers, start `tallyd up`."
        return f"Cannot reach Postgres or Redis. {reason}\n{advice}", 1
    if reason := transient_reason(error):
        return f"The command timed out, or clashed with other work. Try again. {reason}", 1
    if isinstance(error, asyncpg.DataError):
        return "An argument contains a value that Postgres cannot store.", 2
    if isinstance(error, asyncpg.InsufficientPrivilegeError):
        return f"The role in DATABASE_URL lacks a Postgres privilege: {error}.", 2
    raise error
