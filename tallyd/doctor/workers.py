"""Checks that the catalog is deployed, workers run, and no job is late or parked."""

from collections.abc import AsyncIterator
from datetime import timedelta

from billing.context import Context
from billing.errors import ConfigError
from billing.journal import list_alerts
from billing.operations.deploy_preview import preview_deploy
from tallyd.catalog_file import read_catalog
from tallyd.doctor.findings import Finding
from worker.heartbeat import live_workers
from worker.parked import list_parked
from worker.status import job_statuses

LATE = timedelta(minutes=10)
_SHOWN_ALERTS = 10


async def check_catalog(ctx: Context) -> AsyncIterator[Finding]:
    deployed = await ctx.catalog()
    try:
        written = read_catalog(ctx.settings)
    except ConfigError as error:
        yield Finding(
            "catalog",
            "fault",
            error.message,
            "Fix the catalog. tallyd cannot start until it is valid.",
        )
        return
    if written.to_store() == deployed.to_store():
        yield Finding(
            "catalog", "ok", f"The catalog is deployed, with {len(deployed.plans)} plan(s)."
        )
        return
    fix = "Run `tallyd migrate` to deploy it."
    try:
        preview = await preview_deploy(ctx, written)
    except ConfigError as error:
        lines, fix = error.message.splitlines(), "Fix the catalog. It cannot be deployed as it is."
    else:
        lines = preview.lines()
        if preview.is_refused(written):
            fix = "protect_customers refuses it. Fix the catalog, or run `tallyd migrate --force`."
    differs = (
        "The catalog file, with the current environment variables, differs from the "
        "deployed catalog. If it is deployed:"
    )
    yield Finding("catalog", "warning", "\n".join([differs, *lines]), fix)


async def check_workers(ctx: Context) -> AsyncIterator[Finding]:
    if live := await live_workers(ctx.redis):
        yield Finding("workers", "ok", f"{len(live)} worker(s) running.")
    else:
        yield Finding("workers", "fault", "No worker is running.", "Start `tallyd worker`.")


async def check_schedules(ctx: Context) -> AsyncIterator[Finding]:
    overdue = await ctx.now() - LATE
    waiting = await ctx.pool.fetchval(
        """SELECT ARRAY(SELECT job FROM tallyd.runs WHERE state IN ('queued', 'retrying')
                          AND trigger = 'schedule' AND queued_at < $1)""",
        overdue,
    )
    late = [
        job.job
        for job in await job_statuses(ctx)
        if job.job in waiting or (job.next_run and job.next_run < overdue)
    ]
    if late:
        fix = "Check that a worker is running. `tallyd jobs JOB` shows why a run is being retried."
        yield Finding("schedules", "fault", f"Late: {', '.join(late)}.", fix)
    else:
        yield Finding("schedules", "ok", "No scheduled job is late.")


async def check_parked(ctx: Context) -> AsyncIterator[Finding]:
    if items := await list_parked(ctx):
        message = (
            f"{len(items)} item(s) failed and are parked, such as {items[0].id}: {items[0].reason}"
        )
        fix = "See `tallyd failed`; fix the cause, then `tallyd failed retry ID`."
        yield Finding("parked", "fault", message, fix)
    else:
        yield Finding("parked", "ok", "Nothing is parked.")
    for alert in await list_alerts(ctx, _SHOWN_ALERTS):
        fix = f"Once it is resolved: `tallyd alerts dismiss {alert.key}`."
        yield Finding("alerts", "warning", alert.message, fix)
