"""`tallyd up`."""

import sys
from typing import Annotated

import structlog
import typer
import uvloop

from billing.operations.deploy_preview import Preview
from billing.plumbing.settings import Settings, environment
from tallyd import catalog_file, daemon
from tallyd.cli.output import say, table
from tallyd.cli.processes import Force, TakeOverRedis, configure_process
from tallyd.http_server import stop_on_signal
from tallyd.sandbox.variables import is_sandbox_by_default
from worker.startup import take_over_redis

log = structlog.get_logger()


def _print_preview(preview: Preview) -> None:
    if preview.changes and sys.stderr.isatty():
        say("\n".join(preview.lines()))
    elif preview.changes:
        log.info("the catalog differs from the deployed one", preview=preview.lines())


def _print_banner(settings: Settings) -> None:
    url, example = settings.own_url, settings.catalog == catalog_file.EXAMPLE
    facts = {
        "url": url,
        "console": f"{url}/console",
        "admin_key": "TALLYD_ADMIN_KEY signs you in; `tallyd env` prints it",
        "catalog": "the built-in example; `tallyd init` writes a copy that you can edit"
        if example
        else str(settings.catalog or catalog_file.DEFAULT),
        "webhooks": url + settings.webhook_path
        if settings.webhook_secrets
        else "off until you set STRIPE_WEBHOOK_SECRET",
        "mail": f"sent through {settings.mail_service}"
        if settings.mail_service
        else "kept in `tallyd emails` until you set RESEND_API_KEY or SMTP_URL",
    }
    if settings.sandbox:
        facts["stripe"] = "a local sandbox, where no money moves; see `tallyd sandbox`"
    if sys.stderr.isatty():
        say("\ntallyd is up. Ctrl-C stops it.\n")
        table(None, ((name.replace("_", " "), fact) for name, fact in facts.items()))
        say(
            "\nTry this in another terminal:\n  tallyd account create acme --email you@example.com\n"
        )
    else:
        log.info("tallyd is up", **facts)


def up(
    take_over: TakeOverRedis = False,
    sandbox: Annotated[
        bool,
        typer.Option(
            "--sandbox",
            help="Rehearse payments with a local Stripe and a test clock. The data folder or "
            "database is then a sandbox's for good.",
        ),
    ] = False,
    sandbox_if_new: Annotated[
        bool,
        typer.Option(
            "--sandbox-if-new",
            help="As --sandbox, if the data folder is a sandbox's, or is new while no STRIPE_ "
            "variable is set.",
        ),
    ] = False,
    force: Force = False,
) -> None:
    """Run all of tallyd in one process, on one port.

    This applies migrations, then runs the worker, the receiver and the API. If DATABASE_URL or
    REDIS_URL is not set, tallyd starts its own Postgres or Redis, with the data in
    TALLYD_DATA_DIR.
    """

    async def main(deployment: daemon.Deployment) -> None:
        stop = stop_on_signal()
        if take_over:
            await take_over_redis(deployment.settings)
        async with daemon.running(deployment, force=force, show=_print_preview):
            _print_banner(deployment.settings)
            await stop.wait()

    variables = environment()
    if sandbox or (sandbox_if_new and is_sandbox_by_default(variables)):
        variables["TALLYD_SANDBOX"] = "true"
    with daemon.set_up(variables) as deployment:
        configure_process(deployment.settings)
        uvloop.run(main(deployment))
