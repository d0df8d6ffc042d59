"""Connections to Redis that follow its primary through a failover; Lua scripts; leases."""

import asyncio
import secrets
from contextlib import suppress
from time import monotonic
from typing import Any, Literal

import redis
import redis.asyncio
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError

from billing.errors import ConfigError
from billing.plumbing.config_files import require_files
from billing.plumbing.redis_owner import checking_owner
from tallyd_client.addresses import Sentinels, connection_options
from tallyd_client.failover import PROBE, PROBE_SECONDS, is_demoted, probing, with_reset_errors
from tallyd_client.keys import PREFIX
from tallyd_client.scripts import Script

Redis = redis.asyncio.Redis
# Lua that sets `now`: real time in milliseconds, on the one clock that all processes share.
NOW_MS = "local time = redis.call('TIME') local now = time[1] * 1000 + floor(time[2] / 1000)"
# Redis checks its memory only until a script's first write, and always allows a delete.
_EVEN_IF_FULL = f"redis.call('DEL', '{PREFIX}nothing') "
_COMMAND = Script("return redis.call(unpack(ARGV))")
# ARGV: a lease, a token, milliseconds; then perhaps a key, and the number at which it says "done".
_ACQUIRE = Script("""
    if ARGV[4] and tonumber(redis.call('GET', ARGV[4]) or 0) >= tonumber(ARGV[5]) then return 'done' end
    return redis.call('SET', ARGV[1], ARGV[2], 'NX', 'PX', ARGV[3]) and 'acquired' or 'busy'
""")
# ARGV: a lease, a token, milliseconds (0 deletes it); then perhaps a command.
_EXPIRE_IF_OWNED = Script("""
    if redis.call('GET', ARGV[1]) ~= ARGV[2] then return 0 end
    if ARGV[4] then redis.call(unpack(ARGV, 4)) end
    return redis.call('PEXPIRE', ARGV[1], ARGV[3])
""")


def open_redis(url: str, timeout: float = 5) -> Redis:
    try:
        options = connection_options(url, timeout, redis.asyncio)
        # Well inside the timeout, so that a silent Sentinel leaves time for the next.
        sentinels = Sentinels.of(url, timeout / 3)
    except ValueError:
        raise ConfigError(
            "REDIS_URL must look like redis://:password@host:6379/0, or start with rediss://. "
            "Sentinels are named as redis+sentinel://:password@host:26379,host:26379/name/0. "
            "Special characters in a password must be percent-encoded."
        ) from None
    require_files("REDIS_URL", options, "ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
    plain = with_reset_errors(options["connection_class"])
    options["connection_class"] = checking_owner(following_primary(plain, sentinels))
    # One more try, for a connection that was closed while idle, or led to a demoted primary.
    retry = Retry(NoBackoff(), 1, (redis.ConnectionError,))
    pool = redis.asyncio.ConnectionPool(
        **options, retry=retry, retry_on_error=[redis.ConnectionError]
    )
    return Redis.from_pool(pool)


async def command(client: Redis, *words: Any) -> Any:
    return await client.execute_command(*words)  # type: ignore[no-untyped-call]


def is_full(error: BaseException) -> bool:
    """Whether Redis refused a write because it has reached `maxmemory`."""
    return isinstance(error, redis.ResponseError) and "when used memory >" in str(error)


async def run_if_room(client: Redis, script: Script, *arguments: str | bytes | int) -> Any:
    """Runs a script that accepts new work, so a full Redis refuses it."""
    try:
        return await command(client, "EVALSHA", script.sha, *script.keys, *arguments)
    except NoScriptError:
        return await command(client, "EVAL", script.source, *script.keys, *arguments)


async def run_script(client: Redis, script: Script, *arguments: str | bytes | int) -> Any:
    """Runs a script, on a full Redis too, since draining that takes a few small writes."""
    try:
        return await run_if_room(client, script, *arguments)
    except redis.ResponseError as error:
        if not is_full(error):
            raise
    return await command(client, "EVAL", _EVEN_IF_FULL + script.source, *script.keys, *arguments)


async def write(client: Redis, *words: str | bytes | int) -> Any:
    """One small command that a full Redis must not refuse."""
    return await run_script(client, _COMMAND, *words)


class Lease:
    """A key in Redis that has one owner at a time, and expires if that owner dies."""

    def __init__(self, client: Redis, key: str, ms: int) -> None:
        self._client, self._key, self._ms, self._token = client, key, ms, secrets.token_hex(8)

    async def acquire(
        self, *, done_at: tuple[str, int] | tuple[()] = ()
    ) -> Literal["acquired", "busy", "done"]:
        """Tries once. `done_at` is a key and a number: once it is reached, no lease is needed."""
        reply = await run_script(self._client, _ACQUIRE, self._key, self._token, self._ms, *done_at)
        return reply.decode()  # type: ignore[no-any-return]

    async def renew(self) -> bool:
        """Extends the lease. False if it has been lost."""
        return await self._expire(self._ms)

    async def release(self, *last_command: str) -> bool:
        """Runs the command and frees the lease in one step. If it was lost, does neither: False."""
        return await self._expire(0, *last_command)

    async def _expire(self, ms: int, *words: str) -> bool:
        owned = await run_script(self._client, _EXPIRE_IF_OWNED, self._key, self._token, ms, *words)
        return bool(owned)


class Demoted(redis.ConnectionError):
    """The server is a replica now. As a connection error, it has redis-py try a new one."""


def following_primary(base: Any, sentinels: Sentinels | None) -> Any:
    """A connection class for one pool, which leaves a demoted or silent server."""
    # When a connection last met a demoted or silent server. All that are older lead there too.
    failed_at = 0.0

    class Following(base):  # type: ignore[misc]
        opened_at = probe_at = 0.0
        in_handshake = False

        async def connect(self) -> None:
            if self.is_connected:
                return
            if sentinels:
                primary = await asyncio.to_thread(sentinels.primary)
                self.host, self.port = primary["host"], primary["port"]
            self.opened_at, self.in_handshake = monotonic(), True
            try:
                await super().connect()
            finally:
                self.in_handshake = False
            self.probe_at = monotonic() + PROBE_SECONDS

        async def check_health(self) -> None:
            """redis-py calls this before each command on an open connection."""
            if self.in_handshake:
                return  # It sends several commands, and then waits for a reply to each.
            if self.opened_at < failed_at:
                await self.disconnect(nowait=True)
            elif self.probe_at < monotonic():
                with suppress(Demoted), probing(self):
                    await self.send_command(*PROBE, check_health=False)
                    await self.read_response()
            await self.connect()

        async def read_response(self, *arguments: Any, **named: Any) -> Any:
            nonlocal failed_at
            try:
                return await super().read_response(*arguments, **named)
            except redis.TimeoutError:
                failed_at = monotonic()
                raise
            except redis.ResponseError as error:
                if not is_demoted(error):
                    raise
                failed_at = monotonic()
                await self.disconnect(nowait=True)
                raise Demoted(f"The server is read-only, and may be a replica: {error}") from None

    return Following
