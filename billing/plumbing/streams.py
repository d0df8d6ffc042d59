"""The Redis streams that all workers read together. An entry stays until its reader deletes it.

The usage backlog is bounded, so that webhooks keep their room. Writers add each entry's weight to
`backlog`, and stop at `max_backlog`. Installed clients do the same, so the bound is changed here,
by what is published, and not in their scripts.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from redis import RedisError, ResponseError

from billing.plumbing.concurrency import background_task
from billing.plumbing.redis import NOW_MS, Redis, command, run_script, write
from billing.plumbing.settings import Settings
from tallyd_client import keys
from tallyd_client.scripts import Script

Entry = tuple[bytes, dict[bytes, bytes]]

# Entries are taken over by their idle time, so all workers can share one consumer's name, and the
# dead leave nothing to clean up.
_CONSUMER = "worker"
# A reader that finishes nothing for this long stops renewing its claims.
STALLED_SECONDS = 15
# Long enough for a stalled reader's entries to be taken over.
_STUCK_SECONDS = 3 * STALLED_SECONDS
_IDS_PER_CALL = 500
# ARGV: the stream, the group, the idle time.
_WAITING = Script("""
    local length = redis.call('XLEN', ARGV[1])
    if length == 0 then return 0 end
    local pending = redis.pcall('XPENDING', ARGV[1], ARGV[2])
    if pending.err or pending[1] < length then return 1 end
    return #redis.call('XPENDING', ARGV[1], ARGV[2], 'IDLE', ARGV[3], '-', '+', 1)
""")
_BACKLOG = Script(f"""
    {NOW_MS}
    local oldest = redis.call('XRANGE', ARGV[1], '-', '+', 'COUNT', 1)[1]
    return {{ redis.call('XLEN', ARGV[1]), oldest and now - string.match(oldest[1], '%d+') or 0 }}
""")

# `consume` counts its event's length, and also stores the units in flight and the id.
BYTES_PER_WEIGHT = 5
# Kept for webhooks and jobs however little else is free, since ids and holds outlast the backlog:
# this share of `maxmemory`, but not so much that a large Redis refuses usage with room to spare.
RESERVED = 0.1
MOST_RESERVED_BYTES = 4 * 2**20


def written_ms(entry_id: bytes) -> int:
    """When an entry was written, on Redis's clock."""
    return int(entry_id.partition(b"-")[0])


@dataclass
class Claimed:
    ids: set[bytes] = field(default_factory=set)
    progressed: float = field(default_factory=monotonic)

    def progress(self, done: Iterable[bytes] = ()) -> None:
        self.ids.difference_update(done)
        self.progressed = monotonic()


class Stream:
    def __init__(self, key: str, group: str, take_over_ms: int) -> None:
        self.key, self.group, self.take_over_ms = key, group, take_over_ms

    async def has_waiting(self, redis: Redis) -> bool:
        """Whether there are entries that no live worker has claimed."""
        return bool(await run_script(redis, _WAITING, self.key, self.group, self.take_over_ms))

    async def backlog(self, redis: Redis) -> tuple[int, float]:
        """The number of entries, and the age of the oldest in seconds."""
        count, age_ms = await run_script(redis, _BACKLOG, self.key)
        return count, max(age_ms, 0) / 1000

    async def wait_until_drained(self, redis: Redis, stop: asyncio.Event) -> None:
        """Waits until readers have dealt with the entries that are there now, or have got stuck."""
        if not (newest := await redis.xrevrange(self.key, count=1)):
            return
        oldest, deadline = None, monotonic() + _STUCK_SECONDS
        while left := await redis.xrange(self.key, max=newest[0][0], count=1):
            if left[0][0] != oldest:
                oldest, deadline = left[0][0], monotonic() + _STUCK_SECONDS
            if stop.is_set() or monotonic() > deadline:
                return
            await asyncio.sleep(0.05)

    async def read(self, redis: Redis, count: int) -> list[Entry]:
        """Up to `count` entries: first those that a dead worker left, then new ones."""
        try:
            entries = await self._take_over(redis, count)
            if room := count - len(entries):
                new = await redis.xreadgroup(self.group, _CONSUMER, {self.key: ">"}, room)
                entries += new[0][1] if new else []
            return entries
        except ResponseError as error:
            if not str(error).startswith("NOGROUP"):
                raise
        # The first read, or Redis lost its data.
        try:
            await write(redis, "XGROUP", "CREATE", self.key, self.group, "0", "MKSTREAM")
        except ResponseError as error:
            if "BUSYGROUP" not in str(error):
                raise
        return await self.read(redis, count)

    async def give_back(self, redis: Redis, ids: Sequence[bytes]) -> None:
        """Frees entries for the next reader. If Redis is away, they are taken over in time."""
        await self._set_idle(redis, ids, self.take_over_ms)

    @asynccontextmanager
    async def renewing_claims(self, redis: Redis) -> AsyncIterator[Claimed]:
        """Keeps the claimed entries from other readers, for as long as this one makes progress.

        Otherwise busy workers would repeat each other's batches, while those of a dead one waited.
        """
        claims = Claimed()

        async def renew() -> None:
            while True:
                await asyncio.sleep(self.take_over_ms / 3000)
                if monotonic() - claims.progressed < STALLED_SECONDS:
                    await self._set_idle(redis, list(claims.ids), 0)

        with background_task(renew()):
            yield claims

    async def _set_idle(self, redis: Redis, ids: Sequence[bytes], idle_ms: int) -> None:
        with suppress(RedisError):
            for start in range(0, len(ids), _IDS_PER_CALL):
                some = ids[start : start + _IDS_PER_CALL]
                await redis.xclaim(
                    self.key, self.group, _CONSUMER, 0, [*some], idle=idle_ms, justid=True
                )

    async def _take_over(self, redis: Redis, count: int) -> list[Entry]:
        idle = await redis.xpending_range(
            self.key, self.group, "-", "+", count, idle=self.take_over_ms
        )
        if not idle:
            return []
        ids = [entry["message_id"] for entry in idle]
        claimed = await redis.xclaim(self.key, self.group, _CONSUMER, self.take_over_ms, ids)
        return [entry for entry in claimed if entry[0]]


# Taking an entry twice is harmless, so a stalled worker may be taken for a dead one.
USAGE = Stream(keys.USAGE, "aggregators", take_over_ms=5000)
# An entry has the event's `id`, and its `payload` as Stripe sent it.
WEBHOOKS = Stream(keys.PREFIX + "webhooks", "workers", take_over_ms=15_000)


def configured_limit(settings: Settings) -> int:
    return settings.max_backlog_mb * 2**20 // BYTES_PER_WEIGHT


async def backlog_limit(redis: Redis, settings: Settings) -> int:
    """The backlog's bound: the setting, or half the memory free for usage if that is less."""
    info: dict[str, Any] = {}
    with suppress(ResponseError):  # An ACL may withhold INFO.
        info = await redis.info("memory")
    if not (room := info.get("maxmemory")):
        return configured_limit(settings)
    # A Redis that evicts is always nearly full, and makes room when it is needed.
    if info.get("maxmemory_policy") == "noeviction":
        waiting = int(await command(redis, "HGET", keys.META, "backlog") or 0) * BYTES_PER_WEIGHT
        used = info["used_memory"] - info.get("mem_not_counted_for_evict", 0)
        used += _replication_to_come(info | await redis.info("replication"))
        room -= min(room * RESERVED, MOST_RESERVED_BYTES) + max(used - waiting, 0)
    return min(configured_limit(settings), max(int(room / 2 / BYTES_PER_WEIGHT), 0))


def _replication_to_come(info: dict[str, Any]) -> int:
    """The buffer of writes for replicas: Redis 6.2 allocates it at once, later ones as it fills."""
    if not info.get("repl_backlog_active"):
        return 0
    return max(int(info["repl_backlog_size"] - info.get("mem_replication_backlog", 0)), 0)


async def publish_backlog_limit(redis: Redis, settings: Settings) -> None:
    await write(redis, "HSET", keys.META, "max_backlog", await backlog_limit(redis, settings))
