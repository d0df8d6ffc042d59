"""Running one job: retried after a transient error, and parked with the reason after any other."""

import asyncio
import re
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

import structlog
from arq import Retry
from pydantic_core import from_json, to_json

from billing.context import Context
from billing.errors import BillingError, PassingFault
from billing.journal.parking import park
from billing.plumbing.redis import write
from billing.plumbing.retry import (
    TimedOut,
    backoff,
    cannot_connect,
    is_confirmed_outage,
    log_wait,
    servers_answer,
    transient_reason,
)
from jobs import UNREADABLE, find_job, is_own
from schedules.timetable import WAITS_FOR_STREAM
from tallyd_client.events import storable
from tallyd_client.keys import PREFIX
from worker import runs
from worker.metrics import record_attempt
from worker.runs import Attempt

# About an hour of a service failing. Postgres or Redis being away uses up no tries.
MAX_TRIES = 20
# A lock or a busy moment passes, and work that is too slow does not.
MAX_TIMEOUTS = 5
MAX_BACKOFF_SECONDS = 300
MAX_OUTAGE_BACKOFF_SECONDS = 5
# Only a backstop: every call to a server or service has a timeout of its own.
JOB_SECONDS = 6 * 3600
# Counted apart, so that a service's bad hour does not use up the few tries for timeouts.
_TRIES, _TIMEOUTS = PREFIX + "tries:", PREFIX + "timeouts:"
# A NUL in JSON, after any escaped backslashes.
NUL = re.compile(rb"(?<!\\)((?:\\\\)*)\\u0000")

log = structlog.get_logger()


@dataclass(frozen=True)
class Failure:
    """The result of a job that was parked."""

    reason: str


def _without_blanks(result: object) -> object:
    if not isinstance(result, dict):
        return result
    return {name: kept for name, value in result.items() if (kept := _without_blanks(value))}


class Runner:
    def __init__(
        self, ctx: Context, after_run: Callable[[], None], stop: asyncio.Event | None = None
    ) -> None:
        self._ctx, self._after_run, self._stop = ctx, after_run, stop or asyncio.Event()
        # When each job was last parked here, so that the tick does not queue it again at once.
        self.parked_at: dict[str, float] = {}

    async def run(self, attempt: Attempt) -> object:
        """The job's result, or a `Failure` if it was parked. Raises nothing but `Retry`."""
        structlog.contextvars.bind_contextvars(job=attempt.job, job_id=attempt.id)
        try:
            await self._wait_for_stream(attempt)
            result = await self._attempt(attempt)
            await self._ctx.redis.delete(_TRIES + attempt.id, _TIMEOUTS + attempt.id)
        except Retry:
            raise
        except Exception as error:
            await record_attempt(self._ctx.redis, attempt, "retried")
            log_wait("job will be retried", error)
            raise Retry(backoff(attempt.tries, MAX_OUTAGE_BACKOFF_SECONDS)) from None
        if attempt.run_id is not None:
            self._after_run()
        return result

    async def _wait_for_stream(self, attempt: Attempt) -> None:
        # The app's events are not checked again before they go, so waiting would only delay them.
        if (stream := WAITS_FOR_STREAM.get(attempt.job)) and attempt.arguments.get(
            "channel"
        ) != "app":
            await stream.wait_until_drained(self._ctx.redis, self._stop)
            if self._stop.is_set():
                raise Retry(0)

    async def _attempt(self, attempt: Attempt) -> object:
        if attempt.run_id is not None and not await runs.begin(self._ctx, attempt):
            return None
        try:
            result = await self._perform(attempt)
            await runs.succeed(self._ctx, attempt, result)
        except TimedOut as fault:
            return await self._retry_or_park(attempt, fault.message, _TIMEOUTS)
        except PassingFault as fault:
            return await self._retry_or_park(attempt, fault.message, _TRIES, fault.retry_after)
        except BillingError as error:
            return await self._park(attempt, error.message)
        except (Exception, SystemExit) as error:
            described, servers = (
                f"{type(error).__name__}: {error}",
                (self._ctx.settings, self._ctx.redis),
            )
            if not (reason := transient_reason(error)):
                log.exception("job raised an error")
                return await self._park(attempt, described)
            if is_own(attempt.job) and cannot_connect(error) and await servers_answer(*servers):
                # It is the job's own service that is away, perhaps for good.
                return await self._retry_or_park(attempt, f"{described}.", _TRIES)
            if await is_confirmed_outage(error, *servers):
                raise
            return await self._retry_or_park(attempt, f"{reason.rstrip('.')}.", _TIMEOUTS)
        await record_attempt(self._ctx.redis, attempt, "done")
        summary = _without_blanks(result)
        # Most scheduled runs find nothing to do. Their history is in `tallyd jobs`.
        is_idle = not summary or (isinstance(summary, dict) and summary.keys() == {"note"})
        write_log = log.debug if is_idle and not is_own(attempt.job) else log.info
        write_log("job done", seconds=round(attempt.seconds, 3), result=summary)
        return result

    async def _perform(self, attempt: Attempt) -> object:
        if attempt.job == UNREADABLE:
            raise BillingError(
                "unreadable_job", "A job must be JSON, with its arguments as keywords."
            )
        job, given = find_job(attempt.job), attempt.arguments
        if "queued_at_ms" in job.arguments.model_fields:
            given = given | {"queued_at_ms": attempt.queued_at_ms}
        arguments = job.parse(given)
        attempt.arguments = arguments.model_dump(mode="json", exclude_defaults=True)
        attempt.arguments.pop("queued_at_ms", None)
        structlog.contextvars.bind_contextvars(**attempt.arguments)
        ctx = self._ctx.because(job.name, dry_run=attempt.dry_run)
        try:
            async with asyncio.timeout(JOB_SECONDS) as limit:
                result = to_json(await job.run(ctx, arguments), inf_nan_mode="null")
        except TimeoutError:
            if limit.expired():
                raise TimeoutError("The job ran for too long.") from None
            raise
        # Postgres stores neither NaN nor NUL.
        return from_json(NUL.sub(rb"\1\\ufffd", result))

    async def _retry_or_park(
        self, attempt: Attempt, reason: str, counter: str, wait: float = 0
    ) -> Failure:
        tries = await write(self._ctx.redis, "INCR", counter + attempt.id)
        # The count must outlast the longest try.
        await self._ctx.redis.expire(
            counter + attempt.id, int(JOB_SECONDS) + 3 * MAX_BACKOFF_SECONDS
        )
        if tries >= (MAX_TIMEOUTS if counter == _TIMEOUTS else MAX_TRIES):
            return await self._park(attempt, f"{reason} Gave up after {tries} tries.")
        await runs.mark_retrying(self._ctx, attempt, self._clean(reason))
        await record_attempt(self._ctx.redis, attempt, "retried")
        log.warning("job will be retried", reason=reason, tries=tries)
        raise Retry(max(wait, backoff(tries, MAX_BACKOFF_SECONDS)))

    async def _park(self, attempt: Attempt, reason: str) -> Failure:
        a, reason = attempt, self._clean(reason)
        ctx = self._ctx.because(a.job, dry_run=a.dry_run)
        await park(
            ctx, a.job, a.arguments, reason, run_id=a.run_id, tries=a.tries, seconds=a.seconds
        )
        self.parked_at[a.job] = monotonic()
        await record_attempt(self._ctx.redis, attempt, "parked")
        log.error("job parked", reason=reason)
        return Failure(reason)

    def _clean(self, reason: str) -> str:
        return storable(self._ctx.settings.redact(reason))[:2000]
