"""Whether an error is worth a retry, and after how long.

- An outage is waited out, however long it lasts. So is a catalog or snapshot of a newer version.
- A timeout, or a clash with other work, may pass, and earns a few more tries.
- Any other error is a bug, and would only happen again.

Some errors fit both an outage and a fault of the work: a frozen server is as silent as a slow
query. So whoever would retry for ever asks `is_confirmed_outage`, which probes the servers.
"""

import asyncio
import errno
import random
import socket
import ssl
from time import monotonic
from traceback import walk_tb

import asyncpg
import redis
import structlog
from redis.exceptions import NoPermissionError

from billing.errors import NewerVersion, PassingFault
from billing.plumbing.postgres import READ_ONLY, connect
from billing.plumbing.redis import Redis
from billing.plumbing.settings import Settings
from tallyd_client.failover import has_code, is_demoted, is_reset

# Short, so that a server which has thawed meanwhile is not taken to have answered all along.
ANSWER_SECONDS = 3.0
# How often a process says that it waits for a newer version.
REMIND_SECONDS = 60

# Prefixes of SQLSTATEs: https://www.postgresql.org/docs/current/errcodes-appendix.html
# The connection, a lack of resources, a full disk, no free connection, a shutdown, a failing disk.
_LOST_STATES = ("08", "53000", "53100", "53300", "57000", "57P", "58000", "58030")
# A pooler's word for any trouble, read-only, out of memory. The work can cause each of them too.
_AMBIGUOUS_STATES = ("08P01", "25006", "53200")
# `statement_timeout`, `lock_timeout`, the two limits on a transaction, a deadlock or the like.
_TIMEOUT_STATES = ("57014", "55P03", "25P03", "25P04", "40")
# asyncpg says the same of a connection that was cut and of one that its user has given up.
_CLOSED = ("connection is closed", "released back to the pool", "pool is clos", "is cancelling")
_STALE_PLAN = (asyncpg.InvalidCachedStatementError, asyncpg.OutdatedSchemaCacheError)
_NO_ROUTE = frozenset(
    {errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.EADDRNOTAVAIL}
)
_REDIS_CODES = (r"BUSY \w+ is busy", "LOADING", "MISCONF", "NOPERM", "OOM", "UNBLOCKED")
# An ACL's refusal as Redis 6.2, 7 and Valkey word it inside a script. Work waits until it is mended.
_DENIALS = ("ACL failure in script", "The user executing the script")

_reminded_at: dict[str, float] = {}

log = structlog.get_logger()


class TimedOut(PassingFault):
    """A timeout that was caught and stored, raised again for the job's runner to count."""

    def __init__(self, message: str) -> None:
        super().__init__("timeout", message)


def outage_reason(error: BaseException) -> str | None:
    """What is wrong with Postgres or Redis, if that is what the error seems to mean."""
    return _certain_outage(error) or _possible_outage(error)


def timed_out(error: BaseException) -> bool:
    """Whether a time limit of any kind struck, or the work clashed with other work."""
    if isinstance(error, TimedOut):
        return True
    if isinstance(error, asyncpg.PostgresError | asyncpg.InternalClientError):
        return _has_state(error, _TIMEOUT_STATES) or isinstance(error, _STALE_PLAN)
    # Libraries share no base class for these, but they agree on the word.
    return any("Timeout" in kind.__name__ for kind in type(error).__mro__)


def transient_reason(error: BaseException) -> str | None:
    """Why the error may pass, if it is an outage or a timeout. None for a bug."""
    if isinstance(error, BaseExceptionGroup):
        reasons = [transient_reason(each) for each in error.exceptions]
        return reasons[0] if all(reasons) else None
    if reason := outage_reason(error):
        return reason
    if not timed_out(error):
        return None
    return f"Postgres: {_message(error)}" if _is_of_asyncpg(error) else _message(error)


def unavailable_message(error: BaseException) -> str:
    """What a caller over HTTP is told of an error that may pass."""
    if isinstance(error, NewerVersion):
        return str(error)
    if outage_reason(error):
        return "Postgres or Redis is unavailable. Try again shortly."
    return "The request timed out, or clashed with another. Try again shortly."


def log_wait(event: str, error: BaseException, **fields: object) -> None:
    """Logs why work is put off. All work meets a newer version, so that is said only now and then."""
    reason = transient_reason(error) or repr(error)
    if not isinstance(error, NewerVersion):
        log.warning(event, **fields, reason=reason)
    elif reason not in _reminded_at or monotonic() - _reminded_at[reason] >= REMIND_SECONDS:
        _reminded_at[reason] = monotonic()
        log.warning("waiting for an upgrade", reason=reason)


async def is_confirmed_outage(error: BaseException, settings: Settings, client: Redis) -> bool:
    """Whether the error is the servers' fault, so that it must cost the work none of its tries."""
    if _certain_outage(error):
        return True
    return bool(transient_reason(error)) and not await servers_answer(settings, client)


async def servers_answer(settings: Settings, client: Redis) -> bool:
    """Whether Redis and a writable Postgres answer now. The pool may be full, so it is not used."""
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            await client.ping()
            db = await connect(settings.required("database_url"))
            try:
                [(read_only,)] = await db.fetch(f"SELECT {READ_ONLY}")
            finally:
                db.terminate()
    except Exception as error:
        return isinstance(error, asyncpg.TooManyConnectionsError)
    return not read_only


def cannot_connect(error: BaseException) -> bool:
    """Whether the network failed, which does not tell whose server was at the other end."""
    if not isinstance(error, OSError):
        return is_reset(error) or isinstance(error, redis.ConnectionError)
    if error.filename or isinstance(error, PermissionError):
        return False
    return (
        isinstance(error, ConnectionError | socket.gaierror | ssl.SSLError)
        or error.errno in _NO_ROUTE
        or ("asyncpg", "connect") in _frames(error)
        # asyncio's one error for a host with several addresses.
        or str(error).startswith("Multiple exceptions")
    )


def _certain_outage(error: BaseException) -> str | None:
    """The reason, if no fault of the work can have caused the error."""
    if isinstance(error, NewerVersion):
        return str(error)
    if isinstance(error, asyncpg.PostgresError):
        # Postgres ends the connection of a transaction that is over its limit.
        is_late = error.__cause__ is not None and _has_state(error.__cause__, _TIMEOUT_STATES)
        is_lost = _has_state(error, _LOST_STATES) and not _has_state(error, _AMBIGUOUS_STATES)
        return f"Postgres: {_message(error)}" if is_lost and not is_late else None
    if isinstance(error, asyncpg.TargetServerAttributeNotMatched):
        return f"Postgres: {_message(error)}"
    if _is_closed(error):
        # The end of a `with` block raises this over the error that broke the connection.
        return _certain_outage(error.__context__) if error.__context__ else None
    if _cut_between_steps(error) or is_reset(error):
        return "Postgres: the connection was lost."
    if isinstance(error, redis.RedisError):
        return f"Redis: {_message(error)}" if _redis_is_lost(error) else None
    # Redis and the HTTP adapters wrap their network errors; asyncpg does not.
    if not cannot_connect(error):
        return None
    if isinstance(error, FileNotFoundError):
        return "Postgres: its Unix socket does not exist."
    return f"Postgres: {_message(error)}"


def _possible_outage(error: BaseException) -> str | None:
    """The reason, if the error comes of an outage unless the servers answer."""
    if isinstance(_behind_watch(error), redis.TimeoutError):
        return f"Redis: {_message(error)}"
    is_confused = isinstance(error, asyncpg.InternalClientError) and not timed_out(error)
    if is_confused or _is_closed(error) or _has_state(error, ("08", *_AMBIGUOUS_STATES)):
        return f"Postgres: {_message(error)}"
    return None


def _redis_is_lost(error: redis.RedisError) -> bool:
    if is_demoted(error) or isinstance(error, redis.OutOfMemoryError | NoPermissionError):
        return True
    if isinstance(error, redis.ResponseError):
        return has_code(error, *_REDIS_CODES) or any(words in str(error) for words in _DENIALS)
    return isinstance(_behind_watch(error), redis.ConnectionError)


def _behind_watch(error: BaseException) -> BaseException | None:
    """arq takes a job under WATCH, where a lost connection comes up as a WatchError."""
    return error.__context__ if isinstance(error, redis.WatchError) else error


def _has_state(error: BaseException, prefixes: tuple[str, ...]) -> bool:
    return isinstance(error, asyncpg.PostgresError) and (error.sqlstate or "").startswith(prefixes)


def _is_closed(error: BaseException) -> bool:
    return type(error) is asyncpg.InterfaceError and any(words in str(error) for words in _CLOSED)


def _cut_between_steps(error: BaseException) -> bool:
    """asyncpg sets a cut connection's parts to None, and a statement's next step still uses them."""
    if not isinstance(error, AttributeError) or error.obj is not None:
        return False
    return [package for package, _ in _frames(error)][-1:] == ["asyncpg"]


def _is_of_asyncpg(error: BaseException) -> bool:
    raised_in = (package for package, _ in _frames(error))
    return isinstance(error, asyncpg.PostgresError) or "asyncpg" in raised_in


def _frames(error: BaseException) -> list[tuple[str | None, str]]:
    """The package and the function of each call that the error has come up through."""
    frames = (frame for frame, _ in walk_tb(error.__traceback__))
    return [(frame.f_globals.get("__package__"), frame.f_code.co_name) for frame in frames]


def _message(error: BaseException) -> str:
    return str(error) or type(error).__name__


def backoff(tries: int, most: float) -> float:
    """Seconds before a retry, doubling from one. Jitter spreads out what failed together."""
    return float(min(2 ** min(tries - 1, 20), most)) * random.uniform(0.5, 1)
