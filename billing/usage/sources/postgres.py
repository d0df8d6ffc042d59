"""A meter's query on Postgres. The rules are in `query.py`."""

from collections.abc import AsyncGenerator, Sequence
from datetime import datetime
from typing import Any

import asyncpg
from asyncpg.prepared_stmt import PreparedStatement

from billing.catalog.windows import Window
from billing.plumbing.postgres import connect


class PostgresQuery:
    def __init__(self, url: str, text: str, span: Window, seconds: int) -> None:
        self._url, self._text, self._span, self._seconds = url, text, span, seconds
        self._db: asyncpg.Connection[Any] | None = None

    async def describe(self) -> Sequence[str]:
        return _names(await self._prepare())

    async def blocks(self, size: int) -> AsyncGenerator[tuple[Sequence[str], Sequence[Any]], None]:
        query = await self._prepare()
        names, kinds = _names(query), [parameter.name for parameter in query.get_parameters()]
        yield names, []
        cursor = await query.cursor(*map(_parameter, kinds, self._span))
        while rows := await cursor.fetch(size):
            yield names, rows

    async def aclose(self) -> None:
        if self._db is not None:
            self._db.terminate()

    async def _prepare(self) -> "PreparedStatement[Any]":
        db = self._db = await connect(self._url, "the source's url")
        await db.transaction(readonly=True).start()
        await db.execute(
            f"SET LOCAL TimeZone = 'UTC'; SET LOCAL statement_timeout = '{self._seconds}s'"
        )
        # Unnamed, so that nothing is left behind in a pooler's session.
        return await db.prepare(self._text, name="")


def _names(query: "PreparedStatement[Any]") -> list[str]:
    return [column.name for column in query.get_attributes()]


def _parameter(kind: str, moment: datetime) -> object:
    if kind == "timestamp":
        return moment.replace(tzinfo=None)
    if kind == "date":
        return moment.date()
    return moment.isoformat() if kind in ("text", "varchar") else moment
