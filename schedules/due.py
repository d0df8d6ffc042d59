"""What is due now. It is read from the data, never from a tick having fired."""

from dataclasses import dataclass
from datetime import datetime

from billing.context import Context
from billing.notices.outbox import LEASE_EXPIRED
from schedules.cron import cron_lines, next_due
from schedules.timetable import AFTER, ARGUMENTS

_DUE_WORK = f"""
    SELECT t.now, s.catalog_id,
           ARRAY(SELECT (job, claimed_at) FROM tallyd.ticks) AS ticks,
           ARRAY(SELECT (id, job, trigger, state) FROM tallyd.runs
                 WHERE state IN ('queued', 'running', 'retrying') ORDER BY id) AS runs,
           ARRAY(SELECT name FROM tallyd.views WHERE next_refresh_at <= t.now) AS views,
           ARRAY(SELECT (c, (SELECT min(next_try_at) FROM tallyd.notices
                             WHERE state = 'pending' AND channel = c))
                 FROM unnest(ARRAY['email', 'app']) c) AS notices,
           ARRAY(SELECT DISTINCT channel FROM tallyd.notices WHERE {LEASE_EXPIRED}) AS abandoned,
           (SELECT min(id) FROM tallyd.workspaces
            WHERE has_held_usage AND account_id IS NOT NULL) IS NOT NULL AS usage_to_adopt,
           (SELECT min(id) FROM tallyd.customers
            WHERE former_emails IS NOT NULL) IS NOT NULL AS addresses_to_pass_on,
           coalesce((SELECT min(review_at) FROM tallyd.accounts) <= t.now, false) AS contracts_to_end,
           (SELECT min(id) FROM tallyd.cache_updates) IS NOT NULL AS cache_behind,
           s.conform_after IS NOT NULL AS catalog_changing
    FROM tallyd.state s, (SELECT tallyd.now() OFFSET 0) t (now)
"""


@dataclass(frozen=True)
class DueWork:
    now: datetime
    # The last claim of each schedule that is due; None if it has had none.
    schedules: dict[str, datetime | None]
    open_runs: int
    # (id, job) of the open runs that wait for no other.
    ready_runs: list[tuple[int, str]]
    views: list[str]
    # When each channel that has pending notices is next to be tried.
    notices: dict[str, datetime]
    # The channels in which a notice's lease has run out.
    abandoned: list[str]
    usage_to_adopt: bool
    addresses_to_pass_on: bool
    contracts_to_end: bool
    cache_behind: bool
    catalog_changing: bool


async def find_due_work(ctx: Context) -> DueWork:
    [row] = await ctx.pool.fetch(_DUE_WORK)
    now, claims = row["now"], dict(row["ticks"])
    lines = cron_lines(await ctx.catalog_by_id(ctx.pool, row["catalog_id"]))
    under_way = {
        job for _, job, by, state in row["runs"] if by == "schedule" and state != "retrying"
    }
    return DueWork(
        now=now,
        schedules={
            job: claims.get(job)
            for job, line in lines.items()
            if next_due(line, claims.get(job), now) <= now
        },
        open_runs=len(row["runs"]),
        ready_runs=[
            (id, job)
            for id, job, by, _ in row["runs"]
            if by != "schedule" or AFTER.get(job) not in under_way
        ],
        views=row["views"],
        notices={channel: at for channel, at in row["notices"] if at},
        abandoned=row["abandoned"],
        usage_to_adopt=row["usage_to_adopt"],
        addresses_to_pass_on=row["addresses_to_pass_on"],
        contracts_to_end=row["contracts_to_end"],
        cache_behind=row["cache_behind"],
        catalog_changing=row["catalog_changing"],
    )


async def claim_schedules(ctx: Context, due: DueWork) -> None:
    """Writes a run for each due schedule. Of all workers that saw it due, only one does."""
    await ctx.pool.execute(
        """WITH claimed AS (
               INSERT INTO tallyd.ticks AS old
               SELECT job, tallyd.now() FROM unnest($1::text[]) job ORDER BY job
               ON CONFLICT (job) DO UPDATE SET claimed_at = excluded.claimed_at
               WHERE old.claimed_at = ($2::timestamptz[])[array_position($1, old.job)]
               RETURNING job, claimed_at
           )
           INSERT INTO tallyd.runs (job, arguments, trigger, state, queued_at)
           SELECT job, coalesce($3::jsonb -> job, '{}'), 'schedule', 'queued', claimed_at FROM claimed c
           WHERE NOT EXISTS (SELECT FROM tallyd.runs WHERE job = c.job AND trigger = 'schedule'
                                                       AND state IN ('queued', 'retrying'))""",
        list(due.schedules),
        list(due.schedules.values()),
        ARGUMENTS,
    )
