"""Connections that send nothing to another installation's Redis.

A Redis that has been emptied belongs to whoever claims it first, so a check at the start of a
process is not enough. `installation.py` tells the connections whose they are.
"""

from dataclasses import dataclass
from time import monotonic
from typing import Any

import redis

from tallyd_client import keys
from tallyd_client.scripts import Script

# No command is sent on a check that is older than this.
TRUST_SECONDS = 0.05
# Releases up to 0.2.0 left their identity only in `ready`, once they had built the cache.
OWNER_FIELDS = ("installation", "ready")
# ARGV: an installation, its database, and the installation that it may replace. Returns the owner.
# A full Redis runs it too, since it checks its memory only until a script's first write.
CLAIM = Script(f"""
    local owner = redis.call('HGET', META, 'installation') or redis.call('HGET', META, 'ready')
    if owner and owner ~= ARGV[1] and owner ~= ARGV[3] then return owner end
    redis.call('DEL', '{keys.PREFIX}nothing')
    redis.call('HSET', META, 'installation', ARGV[1], 'database', ARGV[2])
    return ARGV[1]
""")


@dataclass(frozen=True)
class Installation:
    # Made by the first migration, so every backup has it. None before that migration.
    id: str | None
    # Names one database in one run of one Postgres server.
    database: str


class ForeignRedis(redis.ConnectionError):
    """Another installation's Redis. As a connection error, it has work wait as in an outage."""

    def __init__(self, owner: str, own: str | None) -> None:
        ours = f"is installation {own}" if own else "has no tallyd schema"
        self.problem = (
            f"The Redis in REDIS_URL belongs to another installation of tallyd ({owner}). "
            f"The database in DATABASE_URL {ours}."
        )
        self.fix = (
            "Check both URLs: each installation needs a Redis database number of its own. If the "
            "other installation is gone for good, or has moved to another Redis, run "
            "`tallyd migrate --take-over-redis` or `tallyd up --take-over-redis`."
        )
        super().__init__(f"{self.problem} {self.fix}")


@dataclass
class Ownership:
    """What the connections of one pool share. They check nothing until `installation` is set."""

    installation: Installation | None = None
    trusted_until: float = 0
    # What the last check found.
    is_foreign: bool = False

    @property
    def is_due(self) -> bool:
        return self.installation is not None and monotonic() >= self.trusted_until


def checking_owner(base: Any) -> Any:
    """A connection class for one pool, on top of `following_primary`'s."""

    class Checking(base):  # type: ignore[misc]
        ownership = Ownership()

        async def send_packed_command(self, command: Any, check_health: bool = True) -> None:
            if check_health and not self.in_handshake and self.ownership.is_due:
                await self._check_owner()
            await super().send_packed_command(command, check_health)

        async def _check_owner(self) -> None:
            own = self.ownership.installation
            assert own and own.id
            claimed, ready = await self.unchecked("HMGET", keys.META, *OWNER_FIELDS)
            owner = claimed or ready
            if owner is None:
                owner = await self.unchecked(
                    "EVAL", CLAIM.source, *CLAIM.keys, own.id, own.database
                )
            self.ownership.is_foreign = owner.decode() != own.id
            if self.ownership.is_foreign:
                raise ForeignRedis(owner.decode(), own.id)
            self.ownership.trusted_until = monotonic() + TRUST_SECONDS

        async def unchecked(self, *words: str) -> Any:
            await super().send_packed_command(self.pack_command(*words))
            return await self.read_response()

    return Checking
