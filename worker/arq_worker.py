"""arq's worker, with one function for each job, and every workaround that arq needs.

Each workaround says what arq would do without it, and has a test in `tests/worker/test_queue.py`.
"""

import asyncio
import re
import sys
from collections import Counter
from functools import partial
from typing import Any

import orjson
from arq import Retry
from arq.constants import in_progress_key_prefix
from arq.worker import Worker, func
from redis import RedisError
from redis.asyncio.client import Pipeline

from billing.plumbing.queue import QUEUE, Queue
from billing.plumbing.redis import Redis
from jobs import ANY_JOB, UNREADABLE, job_names
from tallyd_client.keys import PREFIX
from worker.heartbeat import LEASE_MS
from worker.runner import JOB_SECONDS, NUL, Failure, Runner
from worker.runs import Attempt

MAX_JOBS_OF_A_KIND = 64
_RUN_ID = re.compile(rf"{PREFIX}\w+:run-([0-9]{{1,18}})")


def arq_options(redis: Redis) -> dict[str, Any]:
    calls: dict[str, Any] = {job: partial(_run_named_job, job) for job in job_names()}
    calls[ANY_JOB] = _run_job
    return {
        "functions": [func(call, name=name, keep_result=3600) for name, call in calls.items()],
        # Or a job whose body Redis lost would leave a result, which blocks its id.
        "keep_result": 0,
        "redis_pool": _QueueWithoutInfo(redis),
        "queue_name": QUEUE,
        "job_serializer": _serialize_result,
        "job_deserializer": _deserialize_job,
        # arq drops a job that times out. The runner's own limit comes first, and retries or parks.
        "job_timeout": 2 * JOB_SECONDS,
        # arq drops a job that runs out of tries, and counts those that met an outage. The runner
        # counts only the others, and parks the job.
        "max_tries": sys.maxsize,
        "max_jobs": 4 * MAX_JOBS_OF_A_KIND,
        "poll_delay": 0.1,
        "health_check_interval": 5,
        "handle_signals": False,
    }


async def _run_named_job(job: str, arq: dict[str, Any], /, **arguments: Any) -> object:
    return await _run_job(arq, job, arguments)


async def _run_job(arq: dict[str, Any], job: str, arguments: dict[str, Any]) -> object:
    id, tries, queued_at_ms = arq["job_id"], arq["job_try"], arq["enqueue_time"].timestamp() * 1000
    run_id = int(found[1]) if (found := _RUN_ID.fullmatch(id)) else None
    attempt = Attempt(id, job, arguments, run_id, tries, round(queued_at_ms))
    if tries > 1 and (results := await _result_left_by_0_2(arq["redis"], attempt)):
        return results[0]
    return await arq["runner"].run(attempt)


async def _result_left_by_0_2(redis: Redis, attempt: Attempt) -> list[object]:
    """The job's result, if a worker of 0.2.0 ended it. Raises `Retry` while one still runs it.

    Such a worker unlocks a job after 5 seconds, and keeps a key with its name, then the result.
    """
    key = f"{PREFIX}running:{attempt.id}"
    try:
        if (value := await redis.get(key)) is None:
            return []
        if not value.startswith(b"["):
            raise Retry(0.5)
        await redis.delete(key)
    except RedisError:
        raise Retry(1) from None
    queued_at_ms, failed, result = orjson.loads(value)
    # An id is used again, so the result may be an earlier job's.
    return [Failure(**result) if failed else result] if queued_at_ms == attempt.queued_at_ms else []


def _deserialize_job(body: bytes) -> dict[str, Any]:
    """Reads a job as JSON, and never as a pickle.

    arq would drop a job that it cannot read or has no function for. Those go to `ANY_JOB`, which
    parks them. Version 0.1.0 queued every job under that name.
    """
    try:
        given = orjson.loads(body)
        job, arguments, queued_at = given["f"], {**given["k"]}, int(given["et"])
        if job == ANY_JOB:
            job, arguments = arguments["job"], {**arguments["arguments"]}
        # Postgres could not store a NUL, nor Python make a date of every number.
        if NUL.search(body) or given["a"] or not isinstance(job, str) or not 0 <= queued_at < 2**45:
            raise ValueError
    except (ValueError, TypeError, KeyError):
        job, arguments, queued_at = UNREADABLE, {"body": repr(body)[2:-1]}, 0
    if job not in job_names():
        job, arguments = ANY_JOB, {"job": job, "arguments": arguments}
    return {"f": job, "a": [], "k": arguments, "t": None, "et": queued_at}


def _serialize_result(result: dict[str, Any]) -> bytes:
    """Keeps no result for a job that tallyd queued: arq queues no job whose id has a result."""
    if result["id"].startswith(PREFIX):
        return b""
    if isinstance(result["r"], Failure):
        result |= {"s": False, "r": result["r"].reason}
    return orjson.dumps(result, default=repr)


class _PipelineWithoutInfo(Pipeline):
    def info(self, *_: Any, **__: Any) -> Any:
        return self.hgetall(PREFIX + "nothing")

    def dbsize(self, **_: Any) -> Any:
        return self.exists(PREFIX + "nothing")


class _QueueWithoutInfo(Queue):
    """arq's worker starts by logging INFO and DBSIZE, and would end if an ACL withheld them."""

    def pipeline(self, transaction: bool = True, shard_hint: str | None = None) -> Pipeline:
        pool, callbacks = self.connection_pool, self.response_callbacks
        return _PipelineWithoutInfo(pool, callbacks, transaction, shard_hint)


def _kind(job_id: str) -> str:
    """The job's name if tallyd queued it. All that apps queue through arq are one kind."""
    return job_id.split(":")[1] if job_id.startswith(PREFIX) else ""


class _Worker(Worker):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # arq would keep a killed worker's jobs locked for the whole job timeout. Here the lock is
        # a short lease, which `ArqWorker.renew_leases` extends while the job runs.
        self.in_progress_timeout_s = LEASE_MS / 1000

    async def start_jobs(self, job_ids: list[bytes]) -> None:
        running = Counter(_kind(id) for id, task in self.tasks.items() if not task.done())
        for id in map(bytes.decode, job_ids):
            # A failover can lose a running job's lock: arq would start it here again, and drop it.
            # And arq would let slow jobs of one kind fill every slot.
            if id not in self.tasks and running[_kind(id)] < MAX_JOBS_OF_A_KIND:
                await super().start_jobs([id.encode()])
                running[_kind(id)] += id in self.tasks


class ArqWorker:
    """Runs arq's worker. An outage of Redis ends that for good, so a new one then takes its place."""

    def __init__(self, redis: Redis, runner: Runner) -> None:
        self._redis = redis
        self._options = arq_options(redis) | {"ctx": {"runner": runner}}
        self._worker = _Worker(**self._options)
        self._is_stopping = False

    async def run(self) -> None:
        """Runs jobs until Redis is away or full, and then raises. Call it again to go on."""
        try:
            await self._worker.async_run()
        except Exception:
            ended, self._worker = self._worker, _Worker(**self._options)
            self._worker.allow_pick_jobs = ended.allow_pick_jobs
            # Its jobs go on. One whose end Redis misses is run again when its lease expires.
            self._worker.tasks = {id: task for id, task in ended.tasks.items() if not task.done()}
            asyncio.gather(*ended.tasks.values(), return_exceptions=True)
            raise

    def running(self) -> dict[str, asyncio.Task[Any]]:
        """The tasks of the running jobs, by id. arq queues again a job whose task is cancelled."""
        return {id: task for id, task in self._worker.tasks.items() if not task.done()}

    async def renew_leases(self) -> None:
        async with self._redis.pipeline(transaction=False) as pipeline:
            for id in self.running():
                # Not SET, which would lock again a job that has just ended.
                pipeline.pexpire(in_progress_key_prefix + id, LEASE_MS)
            await pipeline.execute()

    def pause(self, paused: bool) -> None:
        self._worker.allow_pick_jobs = not (paused or self._is_stopping)

    def stop_taking_jobs(self) -> None:
        self._is_stopping = True
        self._worker.allow_pick_jobs = False
