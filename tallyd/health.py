"""Whether Redis can take work, for `/healthz` and `tallyd doctor`."""

from dataclasses import dataclass

from redis import RedisError
from starlette.responses import Response

from billing.plumbing.redis import Redis, command, is_full
from billing.plumbing.redis_owner import ForeignRedis
from tallyd.web import json_response
from tallyd_client import keys

_PROBE = keys.PREFIX + "probe"


@dataclass(frozen=True)
class Problem:
    cause: str
    message: str
    # False while webhooks are still taken: a load balancer must then keep sending them.
    is_down: bool = True


FULL = Problem(
    "redis_full",
    "Redis is full: it has reached maxmemory. Start a worker to drain it, or give it more memory.",
)
READ_ONLY = Problem("redis_read_only", "Redis is read-only: REDIS_URL points to a replica.")
UNAVAILABLE = Problem("redis_away", "Redis is unavailable.")
FOREIGN = Problem("redis_foreign", "Redis belongs to another installation of tallyd.")
BACKLOG_FULL = Problem(
    "backlog_full",
    "The usage queue is full, so new usage is rejected. Start a worker. If one is "
    "running, check that Postgres is up and that Redis has free memory. Webhooks are "
    "still accepted.",
    is_down=False,
)


def problem_of(error: Exception) -> Problem:
    if isinstance(error, ForeignRedis):
        return FOREIGN
    if is_full(error):
        return FULL
    said = str(error).lower().replace("-", " ")
    return READ_ONLY if "read only" in said or "readonly" in said else UNAVAILABLE


async def probe_redis(redis: Redis) -> Problem | None:
    """Probes Redis with a write, since a full or read-only one still answers PING."""
    try:
        await redis.set(_PROBE, "", px=1)
        waiting, limit = await command(redis, "HMGET", keys.META, "backlog", "max_backlog")
    except RedisError as error:
        return problem_of(error)
    return BACKLOG_FULL if limit and int(waiting or 0) >= int(limit) else None


def health_response(problem: Problem | None) -> Response:
    if problem is None:
        return json_response({"status": "ok"})
    body = {"cause": problem.cause, "message": problem.message}
    if problem.is_down:
        return json_response({"error": "unavailable"} | body, 503, {"Retry-After": "5"})
    return json_response({"status": "degraded"} | body)
