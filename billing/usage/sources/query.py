"""Running a meter's query in the app's own warehouse: the rules that apply to every engine."""

import asyncio
import re
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from datetime import UTC, date, datetime, time
from decimal import Decimal
from operator import itemgetter
from typing import Any, Protocol
from urllib.parse import unquote

from billing.catalog.loader import expand
from billing.catalog.model import Source
from billing.catalog.windows import Window
from billing.plumbing.settings import environment
from billing.usage.sources.clickhouse import ClickHouseQuery
from billing.usage.sources.postgres import PostgresQuery
from tallyd_client.events import MAX_QUANTITY

SOURCE_SECONDS = 600
CHECK_SECONDS = 20
BATCH = 10_000
_COLUMNS = ("workspace", "hour", "quantity")
_PASSWORDS = re.compile(r"://[^:/]*:(.+)@|password=([^&]+)")

Hour = tuple[str, datetime, int]


class SourceFailed(Exception):
    """A source could not be read. The message contains no password."""


class _Query(Protocol):
    """An engine's query: bound to the span, read-only, and with a time limit on the server."""

    async def describe(self) -> Sequence[str]:
        """The names of the columns, without running the query."""

    def blocks(self, size: int) -> AsyncGenerator[tuple[Sequence[str], Sequence[Any]], None]:
        """The names of the columns with up to `size` rows, at least once."""

    async def aclose(self) -> None: ...


async def read_source(source: Source, span: Window) -> AsyncGenerator[list[Hour], None]:
    """Batches of rows inside the span, whose ends are midnights."""
    deadline = asyncio.get_running_loop().time() + SOURCE_SECONDS
    async with (
        _opened(source, span, SOURCE_SECONDS) as query,
        aclosing(query.blocks(BATCH)) as blocks,
    ):
        while True:
            async with asyncio.timeout_at(deadline):
                block = await anext(blocks, None)
            if block is None:
                return
            wanted = itemgetter(*_column_indexes(block[0]))
            hours = (_checked(*wanted(row)) for row in block[1])
            yield [hour for hour in hours if hour[0] and span.start <= hour[1] < span.end]


async def check_source(source: Source, now: datetime) -> None:
    """Raises `SourceFailed` unless the server accepts the query, and its columns will do."""
    midnight = now.replace(hour=0, minute=0, second=0, microsecond=0)
    async with (
        _opened(source, Window(midnight, midnight), CHECK_SECONDS) as query,
        asyncio.timeout(CHECK_SECONDS),
    ):
        _column_indexes(await query.describe())


@asynccontextmanager
async def _opened(source: Source, span: Window, seconds: int) -> AsyncIterator[_Query]:
    url = source.url
    try:
        url = expand(url, environment(), "url")
        async with aclosing(_engine(url)(url, source.query, span, seconds)) as query:
            yield query
    except TimeoutError:
        raise SourceFailed("it did not answer in time") from None
    except Exception as error:
        # Any kind: a driver that meets a broken reply raises whatever its parser ran into.
        raise SourceFailed(_without_passwords(str(error) or type(error).__name__, url)) from None


def _engine(url: str) -> type[PostgresQuery] | type[ClickHouseQuery]:
    if url.startswith("postgres"):
        return PostgresQuery
    if url.startswith(("clickhouse://", "clickhouses://")):
        return ClickHouseQuery
    raise ValueError("its url must start with postgresql://, clickhouse:// or clickhouses://")


def _without_passwords(message: str, url: str) -> str:
    for found in _PASSWORDS.finditer(url):
        password = found[1] or found[2]
        # Left unescaped, a password is split at these, and a piece taken for the host or port.
        for piece in (password, unquote(password), *re.split("[@/:?#]", password)):
            if piece:
                message = re.sub(rf"(?<!\w){re.escape(piece)}(?!\w)", "***", message)
    return message.partition("\n")[0].rstrip(".")


def _column_indexes(names: Sequence[str]) -> list[int]:
    if set(names).issuperset(_COLUMNS):
        return [names.index(name) for name in _COLUMNS]
    if len(names) != len(_COLUMNS):
        raise ValueError(f"the query must return {', '.join(_COLUMNS)}, not {len(names)} column(s)")
    return [0, 1, 2]


def _checked(workspace: object, hour: object, quantity: Any) -> Hour:
    if not isinstance(hour, date):
        raise ValueError(f"hour must be a timestamp, not {hour!r:.40}")
    at = hour if isinstance(hour, datetime) else datetime.combine(hour, time())
    quantity = 0 if quantity is None else quantity
    number = isinstance(quantity, int | float | Decimal) and quantity == quantity
    if not number or abs(quantity) > MAX_QUANTITY or quantity != int(quantity):
        raise ValueError(f"quantity must be a whole number, not {quantity!s:.40}")
    at = at.astimezone(UTC) if at.tzinfo else at.replace(tzinfo=UTC)
    if at.minute or at.second or at.microsecond:
        at = at.replace(minute=0, second=0, microsecond=0)
    # ClickHouse pads a FixedString with NULs. No workspace has one elsewhere, and Postgres refuses it.
    name = "" if workspace is None else str(workspace).rstrip("\0")
    return "" if "\0" in name else name, at, int(quantity)
