"""Parking (dead-lettering) work that could not be done, with its reason, for `tallyd failed`."""

from collections.abc import Mapping, Sequence

from billing.context import Context
from billing.plumbing.postgres import Connection, Pool


async def park(
    ctx: Context,
    job: str,
    arguments: Mapping[str, object],
    reason: str,
    *,
    run_id: int | None = None,
    tries: int = 1,
    seconds: float = 0,
) -> None:
    """Parks a run. The same work is parked once, under its newest reason; a dry run only reports."""
    await ctx.catalog()
    async with ctx.pool.acquire() as db, db.transaction():
        if not ctx.dry_run:
            await unpark(db, job, [arguments])
        run_id = run_id or await db.fetchval(
            """INSERT INTO tallyd.runs (job, arguments, trigger, state, tries, queued_at)
               VALUES ($1, $2, 'queue', 'running', $3, tallyd.now()) RETURNING id""",
            job,
            arguments,
            tries,
        )
        await db.execute(
            """UPDATE tallyd.runs SET state = CASE WHEN dry_run THEN 'dropped' ELSE 'parked' END,
                      finished_at = tallyd.now(), seconds = $3, error = $4
               WHERE id = $1 AND job = $2""",
            run_id,
            job,
            seconds,
            reason,
        )


async def unpark(db: "Connection | Pool", job: str, each: Sequence[Mapping[str, object]]) -> None:
    """Drops the job's parked runs that have any of these arguments."""
    await db.execute(
        """UPDATE tallyd.runs SET state = 'dropped' WHERE state = 'parked' AND job = $1
           AND md5(arguments::text) = ANY (ARRAY(SELECT md5(a::text) FROM unnest($2::jsonb[]) a))""",
        job,
        each,
    )
