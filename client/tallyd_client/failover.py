"""Detecting a Redis failover on an open connection.

A failover moves the address. It leaves connections on the demoted server, or a load balancer
resets them.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

import redis
from redis.exceptions import MasterDownError

from tallyd_client.keys import PREFIX

# A connection that only reads would never be told, so this often it tries a write that changes
# nothing. A full Redis takes it too.
PROBE_SECONDS = 5.0
PROBE = ("DEL", PREFIX + "probe")
_DEMOTION_CODES = ("READONLY", "MASTERDOWN", "NOREPLICAS")
_DEMOTION_ERRORS = (redis.ReadOnlyError, MasterDownError)


def has_code(error: BaseException, *codes: str) -> bool:
    """Whether Redis's reply has one of these error codes, and does not merely quote the word."""
    # redis-py puts a pipeline's command first, and Redis 6.2 a script's name.
    reply = re.split(r"of pipeline caused error: \W*", str(error))[-1]
    code = rf"(?:^|\d: -|because of: )(?:{'|'.join(codes)})\b"
    return isinstance(error, redis.ResponseError) and re.search(code, reply) is not None


def is_demoted(error: BaseException) -> bool:
    return isinstance(error, _DEMOTION_ERRORS) or has_code(error, *_DEMOTION_CODES)


@contextmanager
def probing(connection: Any) -> Iterator[None]:
    """Wraps the sending of a probe. Any refusal but a demotion, such as an ACL's, says nothing."""
    connection.probe_at = monotonic() + PROBE_SECONDS
    try:
        yield
    except redis.ResponseError as error:
        if is_demoted(error):
            raise


def is_reset(error: BaseException) -> bool:
    """Whether uvloop refused a write to a reset connection. The drivers expect an `OSError`."""
    return isinstance(error, RuntimeError) and "the handler is closed" in str(error)


def with_reset_errors(base: Any) -> Any:
    """A subclass of a `redis.asyncio` connection that raises `ConnectionError` on a reset."""

    class ResetAware(base):  # type: ignore[misc]
        async def send_packed_command(self, command: Any, check_health: bool = True) -> None:
            try:
                await super().send_packed_command(command, check_health)
            except RuntimeError as error:
                if not is_reset(error):
                    raise
                raise redis.ConnectionError("The connection was reset.") from None

    return ResetAware
