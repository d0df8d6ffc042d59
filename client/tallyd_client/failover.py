"""Noticing that a connection leads to a Redis that is no longer the primary.

A failover moves the address, and leaves open connections on the old server.

Noticing that the other side has reset a connection, as load balancers do at a failover.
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
_REFUSALS = ("READONLY", "MASTERDOWN", "NOREPLICAS")
_KINDS = (redis.ReadOnlyError, MasterDownError)


def has_code(error: BaseException, *codes: str) -> bool:
    """Whether Redis's reply has one of these error codes, and does not merely quote the word."""
    # redis-py puts a pipeline's command first, and Redis 6.2 a script's name.
    reply = re.split(r"of pipeline caused error: \W*", str(error))[-1]
    code = rf"(?:^|\d: -|because of: )(?:{'|'.join(codes)})\b"
    return isinstance(error, redis.ResponseError) and re.search(code, reply) is not None


def is_demoted(error: BaseException) -> bool:
    return isinstance(error, _KINDS) or has_code(error, *_REFUSALS)


@contextmanager
def probing(connection: Any) -> Iterator[None]:
    """Around a probe. Any refusal but a demotion, such as an ACL's, says nothing."""
    connection.probe_at = monotonic() + PROBE_SECONDS
    try:
        yield
    except redis.ResponseError as error:
        if is_demoted(error):
            raise


def is_reset(error: BaseException) -> bool:
    """How uvloop refuses a write to such a connection. The drivers expect an `OSError`."""
    return isinstance(error, RuntimeError) and "the handler is closed" in str(error)


def with_reset_errors(base: Any) -> Any:
    """One of `redis.asyncio`'s connection classes, raising what redis-py's callers expect."""

    class Noticing(base):  # type: ignore[misc]
        async def send_packed_command(self, command: Any, check_health: bool = True) -> None:
            try:
                await super().send_packed_command(command, check_health)
            except RuntimeError as error:
                if not is_reset(error):
                    raise
                raise redis.ConnectionError("The connection was reset.") from None

    return Noticing
