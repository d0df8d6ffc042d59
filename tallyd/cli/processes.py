"""The Procfile's processes. Each imports only what it runs, which keeps the receiver small."""

import asyncio
import logging
import math
import sys
from typing import Annotated

import structlog
import typer
import uvloop

from billing.errors import HarmfulDeploy
from billing.plumbing.concurrency import background_task
from billing.plumbing.settings import Settings, environment, misspelt
from tallyd.cli.output import AsJson, report, report_text, say
from tallyd.http_server import bind, serve, stop_on_signal, tune_gc
from tallyd.instance import current_settings
from tallyd.logs import configure_logs

TakeOverRedis = Annotated[
    bool,
    typer.Option(
        "--take-over-redis",
        help="Claim a Redis that belongs to another installation. Its cache is replaced, and the "
        "work that waits in it becomes this installation's.",
    ),
]
Force = Annotated[
    bool, typer.Option("--force", help="Deploy a catalog that protect_customers would refuse.")
]

log = structlog.get_logger()


def configure_process(settings: Settings, level: str | None = None) -> None:
    configure_logs(settings, level)
    for warning in misspelt(environment()):
        log.warning(warning)
    tune_gc()


def _init_process(level: str | None = None) -> Settings:
    settings = current_settings(own_address=True)
    configure_process(settings, level)
    settings.required("redis_url")
    return settings


def receiver() -> None:
    from billing.plumbing.installation import claim_redis_if_known, follow_installation
    from billing.plumbing.redis import open_redis
    from tallyd.receiver import Receiver

    async def main(settings: Settings) -> None:
        stop, redis = stop_on_signal(), open_redis(settings.required("redis_url"), timeout=3)
        async with redis:
            with bind(settings) as listener, background_task(follow_installation(settings, redis)):
                await claim_redis_if_known(settings, redis)
                log.info("receiver started", url=settings.own_url)
                await serve(Receiver(settings, redis).app, listener, stop)

    uvloop.run(main(_init_process()))


def worker() -> None:
    uvloop.run(run_worker(worker_settings()))


def worker_settings() -> Settings:
    from jobs import load_own_jobs

    settings = _init_process()
    load_own_jobs(settings.jobs)
    return settings


async def run_worker(settings: Settings, *, until_idle: bool = False) -> None:
    from tallyd.catalog_file import read_catalog
    from tallyd.startup import start_context
    from worker.main import work
    from worker.status import wait_until_idle

    # arq's command gives its logger a handler, which would log each job's arguments.
    logging.getLogger("arq").handlers.clear()
    logging.getLogger("arq").setLevel(logging.NOTSET)
    stop = stop_on_signal()
    async with start_context(settings, read_catalog(settings)) as ctx:
        if until_idle:
            idle = asyncio.create_task(wait_until_idle(ctx, math.inf))
            idle.add_done_callback(lambda _: stop.set())
        await work(ctx, stop)


def api() -> None:
    from billing.plumbing.installation import follow_installation
    from tallyd.api import create_api
    from tallyd.catalog_file import read_catalog
    from tallyd.startup import start_context

    async def main(settings: Settings) -> None:
        stop = stop_on_signal()
        with bind(settings) as listener:
            async with start_context(settings, read_catalog(settings)) as ctx:
                log.info("api started", url=settings.own_url)
                with background_task(follow_installation(settings, ctx.redis)):
                    await serve(create_api(ctx), listener, stop)

    uvloop.run(main(_init_process()))


def migrate(
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what the deploy would do, and change nothing.")
    ] = False,
    force: Force = False,
    as_json: AsJson = False,
    take_over: TakeOverRedis = False,
) -> None:
    """Apply database migrations and deploy the catalog.

    It first shows each change of the catalog, who would be blocked, and how many emails would go.
    """
    from billing.context import Context, open_context
    from billing.operations.deploy_preview import Preview, preview_deploy
    from billing.plumbing.postgres import close_pool, open_pool
    from billing.plumbing.redis import open_redis
    from billing.plumbing.sandbox import require_same_kind
    from billing.stripe.sandbox import sync_sandbox
    from tallyd.catalog_file import catalog_path, read_catalog
    from worker.startup import prepare, take_over_redis

    settings = _init_process("warning")
    catalog, preview = read_catalog(settings), Preview()

    def show(found: Preview) -> None:
        nonlocal preview
        preview = found
        if not as_json:
            say("\n".join(found.lines()))
            sys.stdout.flush()

    def finish(applied: list[str], text: str) -> None:
        facts = {"dry_run": dry_run, "refused": preview.is_refused(catalog, force)}
        report_text({"applied": applied} | vars(preview) | facts, as_json, text)

    async def only_preview() -> None:
        # Not `open_context`, which claims an empty Redis.
        async with open_redis(settings.required("redis_url")) as redis:
            pool = await open_pool(settings.required("database_url"), settings.postgres_connections)
            try:
                await require_same_kind(pool, settings)
                show(await preview_deploy(Context(settings, pool, redis, dry_run=True), catalog))
            finally:
                await close_pool(pool)

    async def deploy() -> list[str]:
        applied = await take_over_redis(settings) if take_over else []
        async with open_context(settings) as ctx:
            applied += await prepare(ctx, catalog, release=True, force=force, show=show)
            await sync_sandbox(ctx)
            return applied

    if dry_run:
        uvloop.run(only_preview())
        verdict = "protect_customers would refuse this deploy without --force.\n"
        text = "This was a dry run. Nothing was changed."
        return finish([], verdict * preview.is_refused(catalog, force) + text)
    try:
        applied = uvloop.run(deploy())
    except HarmfulDeploy:
        if as_json:
            report(vars(preview) | {"dry_run": False, "refused": True}, as_json)
        raise
    text = f"Applied {len(applied)} migration(s), and deployed {catalog_path(settings)}."
    return finish(applied, text)
