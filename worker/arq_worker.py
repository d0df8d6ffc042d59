"""arq's worker, with one function for each job."""

import asyncio
from functools import partial
from typing import Any

from arq.worker import Worker, func

from billing.plumbing.queue import QUEUE, Queue
from billing.plumbing.redis import Redis
from jobs import ANY_JOB, job_names
from worker.holding import TURN_SECONDS, Holder
from worker.serialization import read_job, write_result


async def _any_job(arq: dict[str, Any], job: str, arguments: dict[str, Any]) -> object:
    holder: Holder = arq["holder"]
    queued_at_ms = round(arq["enqueue_time"].timestamp() * 1000)
    return await holder.take_turn(arq["job_id"], job, arguments, arq["job_try"], queued_at_ms)


async def _named_job(job: str, arq: dict[str, Any], /, **arguments: Any) -> object:
    return await _any_job(arq, job, arguments)


def arq_options() -> dict[str, Any]:
    calls: dict[str, Any] = {job: partial(_named_job, job) for job in job_names()}
    calls[ANY_JOB] = _any_job
    return {
        "functions": [func(call, name=name, keep_result=3600) for name, call in calls.items()],
        # Or a job whose body Redis lost would leave a result, which blocks its id.
        "keep_result": 0,
        "queue_name": QUEUE,
        "job_serializer": write_result,
        "job_deserializer": read_job,
        "job_timeout": TURN_SECONDS,
        # arq drops a job that runs out of tries. The runner counts them, and parks it.
        "max_tries": 2**31,
        "max_jobs": 64,
        "poll_delay": 0.1,
        "health_check_interval": 5,
        "handle_signals": False,
    }


class _Worker(Worker):
    async def start_jobs(self, job_ids: list[bytes]) -> None:
        """A failover can lose a running job's lock. arq would start it here again, and drop it."""
        await super().start_jobs([id for id in job_ids if id.decode() not in self.tasks])


class ArqWorker:
    def __init__(self, redis: Redis, holder: Holder) -> None:
        own: dict[str, Any] = {"redis_pool": Queue(redis), "ctx": {"holder": holder}}
        self._options = arq_options() | own
        self._worker = _Worker(**self._options)
        self._is_stopping = False

    async def run(self) -> None:
        """Raises when Redis is away or full, which ends arq's worker. Call it again for a new one."""
        try:
            await self._worker.async_run()
        except Exception:
            ended, self._worker = self._worker, _Worker(**self._options)
            self._worker.allow_pick_jobs = ended.allow_pick_jobs
            # Its jobs go on. One whose end Redis misses is run again when its lock expires.
            asyncio.gather(*ended.tasks.values(), return_exceptions=True)
            raise

    def pause(self, paused: bool) -> None:
        self._worker.allow_pick_jobs = not (paused or self._is_stopping)

    def take_no_more(self) -> None:
        self._is_stopping = True
        self._worker.allow_pick_jobs = False

    async def handed_back(self) -> None:
        """Until Redis has heard how each job ended."""
        while tasks := [task for task in self._worker.tasks.values() if not task.done()]:
            await asyncio.gather(*tasks, return_exceptions=True)
