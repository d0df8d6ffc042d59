"""Noticing that the other side has reset a connection, as load balancers do at a failover."""

from typing import Any

import redis


def is_reset(error: BaseException) -> bool:
    """How uvloop refuses a write to such a connection. The drivers expect an `OSError`."""
    return isinstance(error, RuntimeError) and "the handler is closed" in str(error)


def noticing_resets(base: Any) -> Any:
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
