"""Noticing that a connection leads to a Redis that is no longer the primary.

A failover moves the address, and leaves open connections on the old server.
"""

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
# Redis 6.2 puts these in the middle of a script's error.
_REFUSALS = ("READONLY", "MASTERDOWN", "NOREPLICAS")
_KINDS = (redis.ReadOnlyError, MasterDownError)


def is_demoted(error: BaseException) -> bool:
    return isinstance(error, _KINDS) or (
        isinstance(error, redis.ResponseError) and any(word in str(error) for word in _REFUSALS)
    )


@contextmanager
def probing(connection: Any) -> Iterator[None]:
    """Around a probe. Any refusal but a demotion, such as an ACL's, says nothing."""
    connection.probe_at = monotonic() + PROBE_SECONDS
    try:
        yield
    except redis.ResponseError as error:
        if is_demoted(error):
            raise
