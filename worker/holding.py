"""The jobs that this worker has in hand.

arq keeps a killed worker's jobs locked for the job timeout plus 10 seconds, so that timeout has to
be short. A job that takes longer goes on here in a task of its own, and arq's job comes back, turn
after turn, until it finds the task done. Any worker may get a turn, so a note in Redis tells the
others that the task runs here, and then how it ended.
"""

import asyncio
import random
import re
from time import monotonic
from typing import Any

from arq import Retry
from redis import RedisError

from billing.plumbing.redis import Redis, write
from tallyd_client.keys import PREFIX
from worker.heartbeat import LEASE_MS, send_heartbeat
from worker.runner import Runner
from worker.runs import Attempt
from worker.serialization import Ending, read_ending, write_ending

TURN_SECONDS = 5
_RUNNING = PREFIX + "running:"
# Long enough for a full queue to give the job a turn.
_ENDING_MS = 3_600_000
_RUN = re.compile(rf"{PREFIX}\w+:run-([0-9]{{1,18}})")


class Holder:
    def __init__(self, redis: Redis, runner: Runner, worker: str) -> None:
        self._redis, self._runner, self._worker = redis, runner, worker
        self._tasks: dict[str, asyncio.Task[object]] = {}
        # The jobs whose turn ran out, and when each was queued.
        self._between_turns: dict[str, int] = {}

    def start(self, attempt: Attempt) -> asyncio.Task[object]:
        task = self._tasks[attempt.id] = asyncio.create_task(self._runner.run(attempt))
        # `Retry` is an answer, which asyncio would log if nobody came for it.
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        return task

    async def take_turn(
        self, id: str, job: str, arguments: dict[str, Any], tries: int, queued_at_ms: int
    ) -> object:
        """Raises nothing but `Retry`: arq would drop a job that raised anything else."""
        has_note = self._between_turns.pop(id, None) is not None
        try:
            if (task := self._tasks.get(id)) is None:
                if tries > 1 and (note := await self._redis.get(_RUNNING + id)):
                    if (ended := read_ending(note)) is None:
                        raise Retry(random.uniform(0.2, 0.6))
                    await self._redis.delete(_RUNNING + id)
                    # An id is used again, so the note may be of an earlier job.
                    if ended.queued_at_ms == queued_at_ms:
                        return ended.result
                run_id = int(found[1]) if (found := _RUN.fullmatch(id)) else None
                task = self.start(Attempt(id, job, arguments, run_id, tries, queued_at_ms))
            await asyncio.wait([task])
            if has_note:
                await self._redis.delete(_RUNNING + id)
            self._tasks.pop(id, None)
            return task.result()
        except (asyncio.CancelledError, RedisError) as error:
            if id in self._tasks:
                self._between_turns[id] = queued_at_ms
                await asyncio.gather(self._leave_note(id), return_exceptions=True)
            raise Retry(1 if isinstance(error, RedisError) else None) from None

    async def _leave_note(self, id: str) -> None:
        if id not in self._between_turns or (task := self._tasks.get(id)) is None:
            return
        note: str | bytes = self._worker
        lasts = LEASE_MS
        if task.done():
            queued_at_ms = self._between_turns.pop(id)
            del self._tasks[id]
            if task.cancelled():
                lasts = 0
            elif isinstance(retry := task.exception(), Retry):
                lasts = retry.defer_score or 0
            else:
                note, lasts = write_ending(Ending(queued_at_ms, task.result())), _ENDING_MS
        await write(self._redis, "SET", _RUNNING + id, note, "PX", max(lasts, 1))

    async def renew(self) -> None:
        await send_heartbeat(self._redis, self._worker)
        await self.leave_notes()

    async def leave_notes(self) -> None:
        for id in list(self._between_turns):
            await self._leave_note(id)

    async def finish(self, seconds: float) -> None:
        """Lets the jobs end. Any that takes too long is cancelled, and left to another worker."""
        deadline = monotonic() + seconds
        while running := [task for task in self._tasks.values() if not task.done()]:
            if (left := deadline - monotonic()) <= 0:
                for task in running:
                    task.cancel()
                await asyncio.wait(running, timeout=3)
                return
            await asyncio.wait(running, timeout=left)
