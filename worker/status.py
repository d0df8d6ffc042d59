"""The status of jobs and runs, and waiting for them to finish."""

import asyncio
from datetime import datetime
from time import monotonic

from pydantic import BaseModel

from billing.cache.upkeep import is_ready
from billing.context import Context
from billing.errors import BillingError
from billing.plumbing.queue import depth
from billing.plumbing.streams import USAGE
from billing.stripe.sandbox import sync_sandbox
from jobs import find_job, job_names
from schedules.cron import cron_lines, next_due
from schedules.due import find_due_work
from worker.heartbeat import live_workers
from worker.runs import OPEN, Run, get_run

POLL_SECONDS = 0.05


class JobStatus(BaseModel):
    job: str
    summary: str
    schedule: str | None
    last_run: Run | None
    last_success_at: datetime | None
    next_run: datetime | None


async def job_statuses(ctx: Context) -> list[JobStatus]:
    statuses = []
    async with ctx.transaction() as tx:
        lines = cron_lines(tx.catalog)
        claims = {row[0]: row[1] for row in await tx.db.fetch("SELECT * FROM tallyd.ticks")}
        ended = """FROM tallyd.runs WHERE job = $1 AND finished_at IS NOT NULL AND NOT dry_run"""
        for name in job_names():
            last = await tx.db.fetchrow(f"SELECT * {ended} ORDER BY finished_at DESC LIMIT 1", name)
            success = await tx.db.fetchval(
                f"SELECT max(finished_at) {ended} AND state = 'done'", name
            )
            line = lines.get(name)
            statuses.append(
                JobStatus(
                    job=name,
                    summary=find_job(name).summary,
                    schedule=line,
                    last_run=Run(**last) if last else None,
                    last_success_at=success,
                    next_run=next_due(line, claims.get(name), tx.now) if line else None,
                )
            )
    return statuses


async def recent_runs(ctx: Context, job: str, limit: int) -> list[Run]:
    rows = await ctx.pool.fetch(
        "SELECT * FROM tallyd.runs WHERE job = $1 ORDER BY finished_at DESC LIMIT $2",
        find_job(job).name,
        limit,
    )
    return [Run(**row) for row in rows]


async def outstanding(ctx: Context) -> list[str]:
    """What is queued, due, in flight or waiting for a retry. Redis first: work leaves it last."""
    unsent = await sync_sandbox(ctx)
    entries, _ = await USAGE.backlog(ctx.redis)
    jobs, _ = await depth(ctx.redis)
    due = await find_due_work(ctx)
    parts = {
        f"{unsent} webhook(s) from the sandbox": unsent,
        f"{entries} usage batch(es)": entries,
        f"{max(jobs, due.open_runs)} job(s)": jobs or due.open_runs,
        f"schedules due: {', '.join(due.schedules)}": due.schedules,
        f"views due: {', '.join(due.views)}": due.views,
        "emails and app events to send": due.notices,
        "usage of new workspaces": due.usage_to_adopt,
        "cache updates": due.cache_behind or due.catalog_changing or not await is_ready(ctx),
    }
    return [what for what, any_left in parts.items() if any_left]


async def wait_until_idle(ctx: Context, seconds: float) -> None:
    deadline = monotonic() + seconds
    # Twice in a row, since work can move between Redis and Postgres while they are being read.
    while left := await outstanding(ctx) or await outstanding(ctx):
        if monotonic() >= deadline:
            hint = "" if await live_workers(ctx.redis) else " No worker is running."
            raise BillingError(
                "timeout", f"Still waiting after {seconds:g} s for: {'; '.join(left)}.{hint}"
            )
        await asyncio.sleep(POLL_SECONDS)


async def wait_for_run(ctx: Context, run: Run, seconds: float) -> Run:
    """Waits for a run to end. Returns it still open if time is up, or no worker shows for 10 s."""
    started = last_seen = monotonic()
    while run.state in OPEN and monotonic() - started < seconds and monotonic() - last_seen < 10:
        await asyncio.sleep(POLL_SECONDS)
        run = await get_run(ctx, run.id)
        if await live_workers(ctx.redis):
            last_seen = monotonic()
    return run
