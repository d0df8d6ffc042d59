"""Starting work when it is due: the scheduler's tick, and the consumers of the two streams."""

import asyncio
from collections.abc import Mapping
from time import monotonic

from arq import Retry

from billing.context import Context
from billing.plumbing.precedence import high_priority
from billing.plumbing.queue import FRONT, enqueue
from billing.plumbing.redis import Redis
from billing.plumbing.streams import USAGE, WEBHOOKS
from jobs import DRAIN_SECONDS
from schedules.due import claim_schedules, find_due_work
from tallyd_client.keys import PREFIX
from worker.runner import Failure, Runner
from worker.runs import Attempt, enqueue_run

# Data that a parked job left undone still reads as due, so that job waits before it runs again.
PARKED_COOLDOWN_SECONDS = 30


async def tick(ctx: Context, worker: str, parked_at: Mapping[str, float]) -> None:
    """Queues whatever is due. Every worker runs it."""
    due = await find_due_work(ctx)
    if due.schedules:
        await claim_schedules(ctx, due)
        due = await find_due_work(ctx)
    # Every time, since queueing is a no-op unless Redis lacks the job.
    for run_id, job in due.ready_runs:
        await enqueue_run(ctx, job, run_id)

    work: list[tuple[str, str, dict[str, str]]] = [
        ("refresh_view", name, {"name": name}) for name in due.views
    ]
    # One for each channel, so that an app that hangs delays no mail.
    work += [("send_notices", c, {"channel": c}) for c, at in due.notices.items() if at <= due.now]
    # That one may be locked by a dead worker, or stuck in a slow call, so a takeover has its own.
    work += [("send_notices", f"{c}:{worker}", {"channel": c}) for c in due.abandoned]
    if due.usage_to_adopt:
        work.append(("aggregate_usage", "held", {}))
    if due.contracts_to_end:
        work.append(("end_contracts", "all", {}))
    if due.addresses_to_pass_on:
        work.append(("pass_on_addresses", "all", {}))
    for job, key, arguments in work:
        if job not in parked_at or monotonic() - parked_at[job] > PARKED_COOLDOWN_SECONDS:
            await enqueue(ctx.redis, job, key, arguments, at=FRONT)


class StreamConsumers:
    """Runs the two jobs that drain a stream, whenever it has entries.

    They do not pass through the queue: a stream already shares its entries among the workers, a
    poll would delay each webhook, and a full Redis, which only they can empty, takes no job.
    """

    def __init__(self, redis: Redis, runner: Runner, worker: str) -> None:
        self._redis, self._runner, self._worker = redis, runner, worker
        self._runs: dict[str, asyncio.Task[object]] = {}
        self._slot = 0
        self._unpaused = asyncio.Event()
        self._unpaused.set()

    def running(self) -> list[asyncio.Task[object]]:
        return [task for task in self._runs.values() if not task.done()]

    def pause(self, paused: bool) -> None:
        (self._unpaused.clear if paused else self._unpaused.set)()

    async def usage(self) -> None:
        if await USAGE.has_waiting(self._redis):
            await self._run("aggregate_usage", 0)

    async def webhooks(self) -> None:
        if not await self._redis.xread({WEBHOOKS.key: 0}, count=1, block=2000):
            return
        with high_priority():
            waiting = await WEBHOOKS.has_waiting(self._redis)
            if waiting and not await self._run("process_webhook", self._slot, DRAIN_SECONDS):
                # It takes no more and waits for a slow call to Stripe, so the next starts beside it.
                self._slot = (self._slot + 1) % 3
        if not waiting:
            await asyncio.sleep(0.05)  # They are claimed, here or elsewhere.

    async def _run(self, job: str, slot: int, seconds: float | None = None) -> bool:
        """Runs a job. Returns False if it is still running after `seconds`."""
        await self._unpaused.wait()
        id = f"{PREFIX}{job}:{self._worker}:{slot}"
        if (task := self._runs.get(id)) is None or task.done():
            task = self._runs[id] = asyncio.create_task(self._runner.run(Attempt(id, job, {})))
            # `Retry` is an answer, which asyncio would log if nobody came for it.
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.wait([task], timeout=seconds)
        try:
            if task.done() and isinstance(task.result(), Failure):
                await asyncio.sleep(PARKED_COOLDOWN_SECONDS)
        except Retry as retry:
            await asyncio.sleep((retry.defer_score or 0) / 1000)
        return task.done()
