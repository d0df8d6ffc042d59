"""arq's queue: putting a job on it, and seeing how long it is."""

from datetime import UTC, datetime, timedelta
from time import time
from typing import Any

import orjson
from arq import ArqRedis

from billing.plumbing.redis import Redis
from billing.plumbing.streams import WEBHOOKS
from tallyd_client.keys import PREFIX

QUEUE = PREFIX + "queue"
# arq starts jobs in the order of the time that each is deferred until.
FRONT = datetime.fromtimestamp(0.001, UTC)
# arq would let a job expire after a day.
_KEPT = timedelta(days=365)


class Queue(ArqRedis):
    """On our own connections: arq's would misread many URLs, and miss a failover."""

    def __init__(self, redis: Redis) -> None:
        super().__init__(redis.connection_pool, orjson.dumps, orjson.loads, QUEUE)


async def enqueue(
    redis: Redis,
    job: str,
    key: str,
    arguments: dict[str, Any] | None = None,
    *,
    at: datetime | None = None,
) -> None:
    """Does nothing while the same job and key is queued or running.

    It can also do nothing when the connection drops, so the work's record must be elsewhere.
    """
    await Queue(redis).enqueue_job(
        job, _job_id=f"{PREFIX}{job}:{key}", _defer_until=at, _expires=_KEPT, **arguments or {}
    )


async def depth(redis: Redis) -> tuple[int, float]:
    """How many webhooks and jobs are not done yet, and the oldest due one's lag in seconds."""
    # Webhooks first, since one that is retried moves on to the queue.
    webhooks, lag = await WEBHOOKS.backlog(redis)
    now = time()
    for _, due in await redis.zrangebyscore(QUEUE, 2, now * 1000, 0, 1, withscores=True):
        lag = max(lag, now - due / 1000)
    return webhooks + await redis.zcard(QUEUE), lag
