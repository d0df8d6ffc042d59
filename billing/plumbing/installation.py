"""An installation is one tallyd schema in Postgres, and the Redis database that it has claimed.

Its identity is `tallyd.state.instance`. A backup or a replica has the same one, and so keeps its Redis.
"""

import asyncio
from contextlib import suppress
from time import monotonic
from typing import Any

from asyncpg import UndefinedTableError
from redis import RedisError

from billing.errors import ConfigError
from billing.plumbing.postgres import Connection, Pool, connect
from billing.plumbing.redis import Redis, command
from billing.plumbing.redis_owner import (
    CLAIM,
    OWNER_FIELDS,
    TRUST_SECONDS,
    ForeignRedis,
    Installation,
    Ownership,
)
from billing.plumbing.sandbox import WrongKind, require_same_kind
from billing.plumbing.settings import Settings
from tallyd_client import keys

# How long a process that can do without Postgres waits for it, and rests before it asks again.
POSTGRES_SECONDS = 2
# A request to the gate waits this long for the check. After a check that fails, none waits for a while.
_CHECK_SECONDS, _REST_SECONDS = 0.25, 5
_DATABASE = """(SELECT extract(epoch FROM pg_postmaster_start_time()) || ' ' || oid
                FROM pg_database WHERE datname = current_database())"""


def _ownership(redis: Redis) -> Ownership:
    ownership: Ownership = redis.connection_pool.connection_class.ownership  # type: ignore[attr-defined]
    return ownership


def installation_id(redis: Redis) -> str | None:
    """The installation that this client works for, once that is known."""
    own = _ownership(redis).installation
    return own.id if own else None


async def _identify(db: "Connection | Pool", redis: Redis) -> Installation:
    """Reads the database's installation, and makes the client work for it."""
    try:
        [row] = await db.fetch(f"SELECT instance::text, {_DATABASE} FROM tallyd.state")
    except UndefinedTableError:
        return Installation(None, await db.fetchval(f"SELECT {_DATABASE}"))
    own = _ownership(redis).installation = Installation(*row)
    return own


async def _unchecked(redis: Redis, *words: str) -> Any:
    """One command that is sent whoever owns the Redis."""
    pool = redis.connection_pool
    connection: Any = await pool.get_connection()
    try:
        return await connection.retry.call_with_retry(
            lambda: connection.unchecked(*words), lambda _: connection.disconnect()
        )
    finally:
        await pool.release(connection)


async def claim_redis(db: "Connection | Pool", redis: Redis, *, take_over: bool = False) -> None:
    """Claims the Redis, or raises `ForeignRedis`, having written nothing, if it is taken.

    Whatever Redis answers, the client works only for the database's installation from now on.
    """
    try:
        # Redis first, since a process that starts beside this one migrates and then claims.
        claimed, ready, database = await _unchecked(
            redis, "HMGET", keys.META, *OWNER_FIELDS, "database"
        )
    except RedisError:
        await _identify(db, redis)
        raise
    own = await _identify(db, redis)
    owner = (claimed or ready or b"").decode()
    # A database has one installation. If that was this very one, a restore has replaced it.
    is_same_database = database == own.database.encode()
    if owner not in ("", own.id) and not (is_same_database or take_over):
        raise ForeignRedis(owner, own.id)
    if own.id is None or (owner == own.id and is_same_database):
        return
    winner = await _unchecked(redis, "EVAL", CLAIM.source, *CLAIM.keys, own.id, own.database, owner)
    if winner.decode() != own.id:
        raise ForeignRedis(winner.decode(), own.id)
    if owner not in ("", own.id):
        await asyncio.sleep(TRUST_SECONDS)  # Until the former owner's processes have noticed.


async def claim_redis_at_startup(db: "Connection | Pool", redis: Redis) -> None:
    """Claims the Redis, or stops the start. One that is away is checked at its first command."""
    try:
        await claim_redis(db, redis)
    except ForeignRedis as error:
        raise ConfigError(str(error)) from None
    except RedisError:
        pass


async def claim_redis_if_known(settings: Settings, redis: Redis) -> None:
    """As `claim_redis_at_startup`, for a process that must also work without Postgres."""
    if settings.database_url is None:
        return
    db = None
    try:
        async with asyncio.timeout(POSTGRES_SECONDS):
            db = await connect(settings.required("database_url"))
            await require_same_kind(db, settings)
            await claim_redis(db, redis)
    except (ForeignRedis, WrongKind) as error:
        raise ConfigError(str(error)) from None
    except Exception:  # Not even a refused password may keep webhooks out.
        pass
    finally:
        if db:
            db.terminate()


async def follow_installation(settings: Settings, redis: Redis) -> None:
    """For a process without a worker. Postgres may be away at its start, or be restored later."""
    ownership = _ownership(redis)
    while True:
        await asyncio.sleep(POSTGRES_SECONDS)
        if ownership.installation is None or ownership.is_foreign:
            with suppress(ConfigError):
                await claim_redis_if_known(settings, redis)


class OwnerCheck:
    """For calls to Redis on connections that check nothing, such as the gate's."""

    def __init__(self, redis: Redis) -> None:
        self._redis, self._ownership = redis, _ownership(redis)
        self._task: asyncio.Task[ForeignRedis | None] | None = None
        self._patient_from = 0.0

    async def refusal(self) -> ForeignRedis | None:
        """None also while Redis does not answer, which the gate has its own rules for."""
        if not self._ownership.is_due:
            return None
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._look())
        if monotonic() < self._patient_from:
            return None
        done, _ = await asyncio.wait([self._task], timeout=_CHECK_SECONDS)
        if not done:
            self._patient_from = monotonic() + _REST_SECONDS
        return done.pop().result() if done else None

    async def _look(self) -> ForeignRedis | None:
        try:
            await command(self._redis, "PING")
        except ForeignRedis as error:
            self._patient_from = 0
            return error
        except RedisError:
            pass
        return None

    async def aclose(self) -> None:
        if self._task:
            self._task.cancel()
