"""Connections to Postgres, from URLs as hosts hand them out, and a pool that follows the primary.

A failover moves the address, and leaves open connections on the old server. That one may have
become read-only, or may never answer again.
"""

import asyncio
import ssl
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias
from urllib.parse import parse_qsl, urlencode
from weakref import WeakSet

import asyncpg
import certifi
import orjson
from pydantic_core import from_json, to_json

from billing.errors import ConfigError
from billing.plumbing.config_files import require_files

if TYPE_CHECKING:
    Connection: TypeAlias = "asyncpg.Connection[Any] | asyncpg.pool.PoolConnectionProxy[Any]"
    Pool: TypeAlias = "asyncpg.Pool[Any]"
    _Connection = asyncpg.Connection[Any]
else:
    Connection, Pool, _Connection = asyncpg.Connection, asyncpg.Pool, asyncpg.Connection

CONNECT_SECONDS = 15
# SQL that is true on a standby, and on a primary that has been made read-only.
READ_ONLY = "current_setting('transaction_read_only')::boolean"
# SQL for the real time in microseconds, whatever the test clock says.
REAL_MICROS = "(extract(epoch FROM clock_timestamp()) * 1000000)::bigint"
_KNOWN_PARAMETERS = frozenset(
    {"host", "port", "user", "password", "dbname", "passfile", "options", "target_session_attrs"}
    | {"sslmode", "sslrootcert", "sslcert", "sslkey", "sslpassword", "sslcrl", "sslnegotiation"}
)
_SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")

# The last resort against a server that vanished without closing its sockets, and has no successor.
STATEMENT_SECONDS = 300
# Each time that a connection has been in use for this long, the address is looked at again.
SUSPECT_SECONDS = 8.0
_PROBE_SECONDS = 7


def normalise(url: str, name: str = "DATABASE_URL") -> str:
    """Drops what other drivers put in a URL: asyncpg would send it on, and be refused."""
    scheme, _, rest = url.partition("://")
    if scheme.partition("+")[0] not in ("postgres", "postgresql") or not rest:
        raise ConfigError(f"{name} must start with postgresql://")
    address, _, query = rest.partition("?")
    given = dict(parse_qsl(query))
    if (switch := given.get("ssl", "false")) != "false":
        given.setdefault("sslmode", "require" if switch in ("true", "1") else switch)
    if given.get("sslmode") == "no-verify":
        given["sslmode"] = "require"
    if given.get("sslrootcert") == "system":
        given["sslmode"] = "verify-full"
        del given["sslrootcert"]
    if given.get("sslmode", "").startswith("verify") and "sslrootcert" not in given:
        given["sslrootcert"] = certifi.where()
    if given.get("sslmode", "prefer").replace("_", "-") not in _SSL_MODES:
        raise ConfigError(f"The sslmode in {name} must be one of {', '.join(_SSL_MODES)}.")
    if "," in address.rpartition("@")[2] and name == "DATABASE_URL":
        given.setdefault("target_session_attrs", "read-write")
    require_files(name, given, "sslrootcert", "sslcert", "sslkey", "sslcrl")
    kept = urlencode({key: value for key, value in given.items() if key in _KNOWN_PARAMETERS})
    return f"postgresql://{address}" + (f"?{kept}" if kept else "")


async def connect(url: str, name: str = "DATABASE_URL") -> "asyncpg.Connection[Any]":
    """One connection that also works behind PgBouncer. `name` is for error messages."""
    try:
        return await asyncpg.connect(
            normalise(url, name), timeout=CONNECT_SECONDS, statement_cache_size=0
        )
    except ssl.SSLCertVerificationError as error:  # Also a ValueError.
        raise ConfigError(
            f"The certificate of the server in {name} was rejected: "
            f"{error.verify_message.rstrip('.')}. Check the hostname, or give its CA "
            "certificate with sslrootcert=FILE."
        ) from None
    except ValueError:
        # The driver's own message may quote a piece of the password.
        raise ConfigError(
            f"{name} is not a valid URL. Special characters in a password must be percent-encoded."
        ) from None
    except (asyncpg.InvalidAuthorizationSpecificationError, asyncpg.InvalidCatalogNameError) as e:
        raise ConfigError(f"Postgres refused {name}: {e}") from None
    except asyncpg.ProtocolViolationError as error:
        # PgBouncer gives this one code for a wrong password and for a server that is away.
        if "authentication failed" not in str(error) and "no such" not in str(error):
            raise
        raise ConfigError(f"Postgres refused {name}: {error}") from None


def columns(rows: Iterable[Sequence[Any]], width: int) -> list[Sequence[Any]]:
    """Rows turned into one list per column, for `unnest`."""
    return list(zip(*rows, strict=True)) or [()] * width


def _jsonb(value: object) -> bytes:
    """Encodes jsonb. Bytes are JSON already; orjson is faster, but takes no model or huge sum."""
    if type(value) is bytes:
        return b"\x01" + value
    try:
        return b"\x01" + orjson.dumps(value, option=orjson.OPT_UTC_Z)
    except TypeError:
        return b"\x01" + to_json(value)


class _PooledConnection(_Connection):
    # When its server started, which tells one server from another.
    server: object = None
    _timer: asyncio.TimerHandle | None = None

    def watch(self, hooks: "_FailoverHooks") -> None:
        def overdue() -> None:
            if not self.is_closed():
                hooks.probe_primary()
                self.watch(hooks)

        self._timer = asyncio.get_running_loop().call_later(SUSPECT_SECONDS, overdue)

    def stop_watching(self) -> None:
        if self._timer:
            self._timer.cancel()


class _FailoverHooks:
    """The pool's hooks, which notice a failover and drop the connections to the old server."""

    pool: Pool

    def __init__(self, url: str) -> None:
        self._url = url
        self._connections: WeakSet[_PooledConnection] = WeakSet()
        self._probing: asyncio.Task[None] | None = None
        self._write_refused = False

    async def on_connect(self, connection: Any) -> None:
        await connection.set_type_codec(
            "jsonb",
            schema="pg_catalog",
            format="binary",
            encoder=_jsonb,
            decoder=lambda data: from_json(data[1:]),
        )
        connection.server = await self._drop_stale(connection)
        connection.add_query_logger(self._on_query)
        self._connections.add(connection)

    async def on_acquire(self, connection: Any) -> None:
        connection.watch(self)

    async def on_release(self, connection: Any) -> None:
        """Drops connections to a read-only server. No reset: nothing outlasts a transaction."""
        connection.stop_watching()
        # Postgres reports this unasked, so reads notice it too. A pooler may not pass it on.
        reported = getattr(connection.get_settings(), "default_transaction_read_only", "off")
        standby = getattr(connection.get_settings(), "in_hot_standby", "off")
        if self._write_refused or "on" in (reported, standby):
            self._write_refused = False
            await self.pool.expire_connections()

    def _on_query(self, query: Any) -> None:
        if isinstance(query.exception, asyncpg.ReadOnlySQLTransactionError):
            self._write_refused = True

    def probe_primary(self) -> None:
        if self._probing is None or self._probing.done():
            self._probing = asyncio.create_task(self._probe())

    async def _probe(self) -> None:
        with suppress(Exception):
            async with asyncio.timeout(_PROBE_SECONDS):
                probe = await connect(self._url)
                try:
                    await self._drop_stale(probe)
                finally:
                    probe.terminate()

    async def _drop_stale(self, fresh: _Connection) -> object:
        """If a new connection has reached a primary, those to any other server are cut."""
        [(server, read_only)] = await fresh.fetch(f"SELECT pg_postmaster_start_time(), {READ_ONLY}")
        for other in [] if read_only else list(self._connections):
            if other.server != server:
                other.terminate()
        return server


async def open_pool(url: str, size: int = 10) -> Pool:
    probe = await connect(url)
    try:
        # A pooler makes up the process id, and cannot be trusted with prepared statements.
        direct = probe.get_server_pid() == await probe.fetchval("SELECT pg_backend_pid()")
        if probe.get_server_version().major < 15:
            raise ConfigError("tallyd needs Postgres 15 or newer.")
    finally:
        await probe.close()
    hooks = _FailoverHooks(url)
    hooks.pool = await asyncpg.create_pool(
        normalise(url),
        min_size=0,
        max_size=size,
        timeout=CONNECT_SECONDS,
        command_timeout=STATEMENT_SECONDS,
        statement_cache_size=200 if direct else 0,
        connection_class=_PooledConnection,
        init=hooks.on_connect,
        setup=hooks.on_acquire,
        reset=hooks.on_release,
    )
    return hooks.pool


async def close_pool(pool: Pool) -> None:
    try:
        await asyncio.wait_for(pool.close(), 2)
    except (TimeoutError, OSError):
        pool.terminate()
