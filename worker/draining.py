"""Running the two jobs that drain a stream, whenever it has entries.

They do not pass through the queue: a stream already shares its entries among the workers, a poll
would delay each webhook, and a full Redis, which only they can empty, takes no job.
"""

import asyncio

from arq import Retry

from billing.plumbing.precedence import going_first
from billing.plumbing.redis import Redis
from billing.plumbing.streams import USAGE, WEBHOOKS
from jobs import DRAIN_SECONDS
from tallyd_client.keys import PREFIX
from worker.formats import Failure
from worker.holding import Holder
from worker.runs import Attempt
from worker.tick import REST_SECONDS


class Drains:
    def __init__(self, redis: Redis, holder: Holder, worker: str) -> None:
        self._redis, self._holder, self._worker = redis, holder, worker
        self._runs: dict[str, asyncio.Task[object]] = {}
        self._lane = 0
        self._unpaused = asyncio.Event()
        self._unpaused.set()

    def pause(self, paused: bool) -> None:
        (self._unpaused.clear if paused else self._unpaused.set)()

    async def usage(self) -> None:
        if await USAGE.has_waiting(self._redis):
            await self._run("aggregate_usage", 0)

    async def webhooks(self) -> None:
        if not await self._redis.xread({WEBHOOKS.key: 0}, count=1, block=2000):
            return
        with going_first():
            waiting = await WEBHOOKS.has_waiting(self._redis)
            if waiting and not await self._run("process_webhook", self._lane, DRAIN_SECONDS):
                # It takes no more and waits for a slow call to Stripe, so the next starts beside it.
                self._lane = (self._lane + 1) % 3
        if not waiting:
            await asyncio.sleep(0.05)  # They are in hand, here or elsewhere.

    async def _run(self, job: str, lane: int, seconds: float | None = None) -> bool:
        """False if it is still running after `seconds`."""
        await self._unpaused.wait()
        id = f"{PREFIX}{job}:{self._worker}:{lane}"
        if (task := self._runs.get(id)) is None or task.done():
            task = self._runs[id] = self._holder.start(Attempt(id, job, {}))
        await asyncio.wait([task], timeout=seconds)
        try:
            if task.done() and isinstance(task.result(), Failure):
                await asyncio.sleep(REST_SECONDS)
        except Retry as retry:
            await asyncio.sleep((retry.defer_score or 0) / 1000)
        return task.done()
