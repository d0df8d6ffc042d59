"""The life of a run in Postgres. One that is written there outlives the loss of Redis."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from time import monotonic
from typing import Any, Literal

from pydantic import BaseModel

from billing.context import Context
from billing.errors import NotFound
from billing.journal.parking import unpark
from billing.plumbing.queue import FRONT, enqueue
from jobs import find_job

OPEN = ("queued", "running", "retrying")


class Run(BaseModel):
    id: int
    job: str
    arguments: dict[str, Any]
    trigger: Literal["schedule", "manual", "queue"]
    dry_run: bool
    state: Literal["queued", "running", "retrying", "done", "parked", "dropped"]
    tries: int
    queued_at: datetime
    finished_at: datetime | None
    seconds: float | None
    result: Any
    error: str | None


@dataclass
class Attempt:
    # arq's id for the job.
    id: str
    job: str
    arguments: dict[str, Any]
    # None for work that came straight from the queue.
    run_id: int | None = None
    tries: int = 1
    queued_at_ms: int | None = None
    dry_run: bool = False
    started: float = field(default_factory=monotonic)

    @property
    def seconds(self) -> float:
        return monotonic() - self.started


async def enqueue_run(ctx: Context, job: str, run_id: int) -> None:
    """Queues a run by its id alone: its arguments are in Postgres."""
    await enqueue(ctx.redis, job, f"run-{run_id}", at=FRONT)


async def request(
    ctx: Context, job: str, arguments: Mapping[str, object], *, dry_run: bool = False
) -> Run:
    """Queues a job ad hoc."""
    checked = find_job(job).parse(arguments).model_dump(mode="json", exclude_defaults=True)
    [row] = await ctx.pool.fetch(
        """INSERT INTO tallyd.runs (job, arguments, trigger, dry_run, state, queued_at)
           VALUES ($1, $2, 'manual', $3, 'queued', tallyd.now()) RETURNING *""",
        job,
        checked,
        dry_run,
    )
    await enqueue_run(ctx, job, row["id"])
    return Run(**row)


async def get_run(ctx: Context, run_id: int) -> Run:
    if row := await ctx.pool.fetchrow("SELECT * FROM tallyd.runs WHERE id = $1", run_id):
        return Run(**row)
    raise NotFound("unknown_run", f"There is no run {run_id}.")


async def begin(ctx: Context, attempt: Attempt) -> bool:
    """Marks a run as running. False if it has ended, or a restore gave its id to another job."""
    row = await ctx.pool.fetchrow(
        """UPDATE tallyd.runs SET state = 'running', tries = tries + 1
           WHERE id = $1 AND job = $2 AND state = ANY ($3::text[]) RETURNING arguments, dry_run""",
        attempt.run_id,
        attempt.job,
        OPEN,
    )
    if row:
        attempt.arguments, attempt.dry_run = row
    return row is not None


async def mark_retrying(ctx: Context, attempt: Attempt, reason: str) -> None:
    if attempt.run_id is not None:
        await ctx.pool.execute(
            """UPDATE tallyd.runs SET state = 'retrying', error = $3
               WHERE id = $1 AND job = $2 AND state = 'running'""",
            attempt.run_id,
            attempt.job,
            reason,
        )


async def succeed(ctx: Context, attempt: Attempt, result: object) -> None:
    """Records a success, and unparks the same work if it is parked."""
    given = attempt.job, attempt.seconds, result
    if not attempt.dry_run:
        await unpark(ctx.pool, attempt.job, [attempt.arguments])
    if attempt.run_id is None:
        await ctx.pool.execute(
            """INSERT INTO tallyd.runs (job, seconds, result, arguments, tries, trigger, state,
                                        queued_at, finished_at)
               SELECT $1, $2::float8, $3, $4, $5, 'queue', 'done', now - $2 * interval '1 second', now
               FROM (SELECT tallyd.now() OFFSET 0) t (now)""",
            *given,
            attempt.arguments,
            attempt.tries,
        )
    else:
        await ctx.pool.execute(
            """UPDATE tallyd.runs
               SET state = 'done', finished_at = tallyd.now(), seconds = $2, result = $3, error = NULL
               WHERE job = $1 AND id = $4""",
            *given,
            attempt.run_id,
        )
