"""One worker, from its start to a clean stop."""

import asyncio
import os
import secrets
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic

import structlog

from billing.cache.upkeep import flush_cache_outbox, rebuild_if_lost
from billing.context import Context
from billing.errors import NewerVersion
from billing.operations.catalog_deploy import apply_catalog_to_accounts
from billing.plumbing.retry import log_wait, transient_reason
from billing.plumbing.streams import publish_backlog_limit
from jobs import find_job, job_names
from worker.arq_worker import ArqWorker
from worker.heartbeat import WORKERS, send_heartbeat
from worker.runner import Runner
from worker.scheduler import StreamConsumers, tick

TICK_SECONDS = 0.25
UPKEEP_SECONDS = 1.0
RENEW_SECONDS = 3.0
# Well inside the 30 seconds that Heroku and Kubernetes leave after SIGTERM.
STOP_SECONDS = 15.0

log = structlog.get_logger()


class Loop:
    """Repeats a step until stopped, whatever it raises."""

    def __init__(self, seconds: float, step: Callable[[], Awaitable[object]]) -> None:
        self._seconds, self._step = seconds, step
        self._woken = asyncio.Event()
        self._stopped = False
        self._task = asyncio.create_task(self._run())

    async def _run(self) -> None:
        failing = False
        while not self._stopped:
            self._woken.clear()
            try:
                await self._step()
                failing = False
            except Exception as error:
                if transient_reason(error) is None:
                    log.exception("internal error in the worker")
                elif not failing or isinstance(error, NewerVersion):
                    log_wait("waiting for Postgres or Redis", error)
                failing = True
            if pause := 1.0 if failing else self._seconds:
                timer = asyncio.get_running_loop().call_later(pause, self._woken.set)
                await self._woken.wait()
                timer.cancel()

    def wake(self) -> None:
        self._woken.set()

    async def stop(self) -> None:
        # The flag is for a cancellation that a driver swallows.
        self._stopped = True
        self._task.cancel()
        await asyncio.wait([self._task], timeout=2)


async def _maintain_cache(ctx: Context) -> None:
    await rebuild_if_lost(ctx)
    await flush_cache_outbox(ctx)
    if await ctx.pool.fetchval("SELECT conform_after IS NOT NULL FROM tallyd.state"):
        await apply_catalog_to_accounts(ctx)


async def _finish_or_cancel(running: Callable[[], list[asyncio.Task[object]]]) -> None:
    """Lets the jobs end. Any that takes too long is cancelled, and left to another worker."""
    deadline = monotonic() + STOP_SECONDS
    while (tasks := running()) and (left := deadline - monotonic()) > 0:
        await asyncio.wait(tasks, timeout=left)
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks, timeout=5)


async def work(ctx: Context, stop: asyncio.Event) -> None:
    for job in job_names():
        find_job(job)
    name = f"{socket.gethostname()}.{os.getpid()}.{secrets.token_hex(2)}"
    runner = Runner(ctx, after_run=lambda: ticker.wake(), stop=stop)
    arq, consumers = ArqWorker(ctx.redis, runner), StreamConsumers(ctx.redis, runner, name)

    async def tick_or_pause() -> None:
        """A worker that cannot read the catalog leaves the work to one that can."""
        paused = False
        try:
            await tick(ctx, name, runner.parked_at)
        except NewerVersion:
            paused = True
            raise
        finally:
            arq.pause(paused)
            consumers.pause(paused)

    async def renew_leases() -> None:
        await arq.renew_leases()
        await send_heartbeat(ctx.redis, name)

    ticker = Loop(TICK_SECONDS, tick_or_pause)
    intake = [
        ticker,
        Loop(0, consumers.webhooks),
        Loop(TICK_SECONDS, consumers.usage),
        Loop(UPKEEP_SECONDS, lambda: _maintain_cache(ctx)),
        Loop(UPKEEP_SECONDS, lambda: publish_backlog_limit(ctx.redis, ctx.settings)),
    ]
    support = [Loop(0, arq.run), Loop(RENEW_SECONDS, renew_leases)]
    log.info("worker started", worker=name)
    try:
        await stop.wait()
    finally:
        arq.stop_taking_jobs()
        await asyncio.gather(*(loop.stop() for loop in intake))
        await _finish_or_cancel(lambda: [*arq.running().values(), *consumers.running()])
        await asyncio.gather(*(loop.stop() for loop in support))
        with suppress(Exception):
            async with asyncio.timeout(2):
                await ctx.redis.zrem(WORKERS, name)
        log.info("worker stopped", worker=name)
