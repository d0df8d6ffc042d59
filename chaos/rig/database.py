"""Blocking SQL, for one thread. It connects again after a fault."""

import asyncio
from pathlib import Path
from typing import Any

import asyncpg
import redis

# What either server raises while it restarts or is frozen.
AWAY = (
    OSError,
    asyncpg.PostgresConnectionError,
    asyncpg.OperatorInterventionError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
    redis.ConnectionError,
    redis.TimeoutError,
)


class Database:
    def __init__(self, url: str) -> None:
        self._url, self._loop = url, asyncio.new_event_loop()
        self._connection: Any = None

    def rows(self, query: str, *arguments: object) -> list[tuple[Any, ...]]:
        return [tuple(row) for row in self._call("fetch", query, *arguments, timeout=30)]

    def export(self, query: str, file: Path) -> None:
        self._call("copy_from_query", query, output=file, format="csv", timeout=120)

    def _call(self, method: str, *arguments: object, **named: object) -> Any:
        run = self._loop.run_until_complete
        try:
            self._connection = self._connection or run(asyncpg.connect(self._url, timeout=15))
            return run(getattr(self._connection, method)(*arguments, **named))
        except AWAY:
            self.disconnect()
            raise

    def disconnect(self) -> None:
        if self._connection:
            self._connection.terminate()
            self._loop.run_until_complete(asyncio.sleep(0))
        self._connection = None

    def close(self) -> None:
        self.disconnect()
        self._loop.close()
