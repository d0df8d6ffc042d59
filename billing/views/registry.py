"""Creating, refreshing, listing and dropping views.

Every change leaves its view due again in a few seconds, until the cache has it. So after a crash
between the commit and the caching, the scheduler finishes the work.
"""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import structlog
from pydantic import BaseModel

from billing.context import Context
from billing.errors import BillingError, InvalidInput
from billing.plumbing.formatting import parse_duration
from billing.plumbing.postgres import REAL_MICROS
from billing.views import cache
from billing.views.cache import COLUMNS, unknown_view
from billing.views.query import QueryFailed, run_query
from tallyd_client.events import storable

MAX_QUERY_LENGTH = 100_000
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_SOON = "tallyd.now() + interval '5 seconds'"
# From real time, so that versions go on rising when a view is dropped and made again.
_CHANGED = f"version = greatest(v.version + 1, {REAL_MICROS}), next_refresh_at = {_SOON}"

log = structlog.get_logger()


class View(BaseModel):
    name: str
    query: str
    refresh: str
    row_count: int
    refreshed_at: datetime
    next_refresh_at: datetime | None
    error: str | None


@dataclass(frozen=True)
class Refresh:
    view: str
    # None if the query failed.
    row_count: int | None
    error: str | None = None


def _refresh_interval(refresh: str) -> timedelta | None:
    if refresh == "manual":
        return None
    try:
        every = parse_duration(refresh)
    except InvalidInput as error:
        raise InvalidInput("invalid_refresh", f"refresh: {error.message} Or `manual`.") from None
    if not timedelta(seconds=1) <= every <= timedelta(days=366):
        raise InvalidInput("invalid_refresh", "refresh: must be `manual`, or from 1s to 366d.")
    return every


async def create_view(ctx: Context, name: str, query: str, refresh: str = "manual") -> bytes:
    """Creates or replaces a view, unless the query fails. Returns the view as JSON."""
    if not NAME.fullmatch(name):
        raise InvalidInput(
            "invalid_name",
            "A view's name has 1 to 64 letters, digits, `_`, `.` or `-`, "
            "and starts with a letter or a digit.",
        )
    every = _refresh_interval(refresh := refresh.strip().lower())
    if len(query) > MAX_QUERY_LENGTH or storable(query) != query:
        raise QueryFailed(
            f"A query is text of at most {MAX_QUERY_LENGTH:,} characters, without NUL."
        )
    result = await run_query(ctx.settings, query)
    async with ctx.transaction() as tx:
        row = await tx.db.fetchrow(
            f"""INSERT INTO tallyd.views AS v (name, query, refresh, every, rows, row_count,
                                               refreshed_at, run_began_at, version, next_refresh_at)
                VALUES ($1, $2, $3, $4, $5, $6, $7, clock_timestamp(), {REAL_MICROS}, {_SOON})
                ON CONFLICT (name) DO UPDATE
                SET query = $2, refresh = $3, every = $4, rows = $5, row_count = $6, refreshed_at = $7,
                    run_began_at = clock_timestamp(), error = NULL, dropped = false, {_CHANGED}
                RETURNING {COLUMNS}""",
            name,
            query,
            refresh,
            every,
            result.json,
            result.count,
            tx.now,
        )
    await _publish(ctx, row)
    return cache.body_of(row)


async def refresh_view(ctx: Context, name: str) -> Refresh:
    """Runs a view's query again.

    A failure keeps the old rows, and is stored and returned, not raised.
    """
    view = NAME.fullmatch(name) and await ctx.pool.fetchrow(
        "SELECT query, dropped, clock_timestamp() AS began FROM tallyd.views WHERE name = $1", name
    )
    if not view:
        raise unknown_view(name)
    if view["dropped"]:
        left = await ctx.pool.fetchrow(f"SELECT {COLUMNS} FROM tallyd.views WHERE name = $1", name)
        await _publish(ctx, left)
        raise unknown_view(name)
    try:
        result = await run_query(ctx.settings, view["query"])
        rows, outcome = result.json, Refresh(name, result.count)
    except BillingError as error:
        rows, outcome = None, Refresh(name, None, error.message)
        log.warning("view not refreshed", view=name, reason=error.message)
    async with ctx.transaction() as tx:
        row = await tx.db.fetchrow(
            f"""UPDATE tallyd.views v
                SET rows = coalesce($4, rows), row_count = coalesce($5, row_count), error = $6,
                    refreshed_at = CASE WHEN $6::text IS NULL THEN $7 ELSE refreshed_at END,
                    run_began_at = $3, {_CHANGED}
                WHERE name = $1 AND query = $2 AND run_began_at <= $3 AND NOT dropped
                RETURNING {COLUMNS}""",
            name,
            view["query"],
            view["began"],
            rows,
            outcome.row_count,
            outcome.error,
            tx.now,
        )
    await _publish(ctx, row)
    return outcome


async def drop_view(ctx: Context, name: str) -> None:
    async with ctx.transaction() as tx:
        row = NAME.fullmatch(name) and await tx.db.fetchrow(
            f"""UPDATE tallyd.views v SET dropped = true, rows = '[]', {_CHANGED}
                WHERE name = $1 RETURNING {COLUMNS}""",
            name,
        )
    if not row:
        raise unknown_view(name)
    await _publish(ctx, row)


async def list_views(ctx: Context) -> list[View]:
    rows = await ctx.pool.fetch(
        f"SELECT {', '.join(View.model_fields)} FROM tallyd.views WHERE NOT dropped ORDER BY name"
    )
    return [View(**row) for row in rows]


async def _publish(ctx: Context, row: Any) -> None:
    if row is None or ctx.dry_run:
        return
    await cache.put(ctx, row)
    action = (
        "DELETE FROM tallyd.views"
        if row["dropped"]
        else "UPDATE tallyd.views SET next_refresh_at = tallyd.now() + every"
    )
    await ctx.pool.execute(
        f"{action} WHERE name = $1 AND version = $2", row["name"], row["version"]
    )
