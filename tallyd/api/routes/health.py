"""The API's `/healthz`. Redis alone decides the status, since the gate works without Postgres."""

import asyncio

from fastapi import APIRouter, Response

from billing.cache.upkeep import why_stale
from billing.context import Context
from billing.errors import NewerVersion
from billing.plumbing.postgres import READ_ONLY
from tallyd.api.routing import Ctx
from tallyd.health import Problem, health_response, probe_redis

POSTGRES_SECONDS = 2
_STILL_WORKS = "Quota checks still work, and usage and webhooks are queued in Redis."
_UNAVAILABLE = Problem(
    "postgres_away", f"Postgres is not responding. {_STILL_WORKS}", is_down=False
)
_READ_ONLY = Problem(
    "postgres_read_only",
    f"Postgres is read-only: DATABASE_URL points to a standby, or its disk is full. {_STILL_WORKS}",
    is_down=False,
)

router = APIRouter(tags=["health"])


class _PostgresCheck:
    """Probes Postgres, one probe at a time. Cancelling one would wait for a silent server too."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._task: asyncio.Task[Problem | None] | None = None

    async def problem(self) -> Problem | None:
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._probe())
        done, _ = await asyncio.wait([self._task], timeout=POSTGRES_SECONDS)
        return done.pop().result() if done else _UNAVAILABLE

    async def _probe(self) -> Problem | None:
        try:
            if await self._ctx.pool.fetchval(f"SELECT {READ_ONLY}"):
                return _READ_ONLY
            catalog_id = await self._ctx.pool.fetchval("SELECT catalog_id FROM tallyd.state")
            await self._ctx.catalog_by_id(self._ctx.pool, catalog_id)
            reason = await why_stale(self._ctx)
        except NewerVersion as error:
            return Problem("newer_version", f"{error} {_STILL_WORKS}", is_down=False)
        except Exception:  # A refused password or a missing schema is no reason to answer 500.
            return _UNAVAILABLE
        message = f"{reason}. A running worker fixes this automatically."
        return Problem("cache_stale", message, is_down=False) if reason else None

    async def aclose(self) -> None:
        if self._task:
            self._task.cancel()


@router.get("/healthz", response_model=dict[str, str])
async def health(ctx: Ctx) -> Response:
    problem = await probe_redis(ctx.redis)
    if problem is None or not problem.is_down:
        # A backlog fills because Postgres is away, so that is the cause to name.
        problem = await ctx.service(_PostgresCheck).problem() or problem
    return health_response(problem)
