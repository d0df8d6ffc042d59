"""Workers' heartbeats. arq's own health key is shared by all, and outlives a killed worker."""

from billing.plumbing.redis import NOW_MS, Redis, run_script
from tallyd_client.keys import PREFIX
from tallyd_client.scripts import Script

# Each worker's name, scored by the time at which its lease runs out.
WORKERS = PREFIX + "workers"
LEASE_MS = 15_000

_ANNOUNCE = Script(f"""
    {NOW_MS}
    redis.call('ZREMRANGEBYSCORE', '{WORKERS}', 0, whole(now))
    redis.call('ZADD', '{WORKERS}', whole(now + {LEASE_MS}), ARGV[1])
""")
_LIVE = Script(f"{NOW_MS} return redis.call('ZRANGEBYSCORE', '{WORKERS}', whole(now), '+inf')")


async def send_heartbeat(redis: Redis, worker: str) -> None:
    await run_script(redis, _ANNOUNCE, worker)


async def live_workers(redis: Redis) -> list[str]:
    return [name.decode() for name in await run_script(redis, _LIVE)]
