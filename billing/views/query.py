"""Running a view's query: one statement, read-only, within limits of time, rows and size."""

import asyncio
import base64
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import asyncpg
import orjson

from billing.errors import InvalidInput, PassingFault
from billing.plumbing.postgres import Connection, connect
from billing.plumbing.settings import Settings
from tallyd_client.events import storable

MAX_SECONDS = 30
MAX_ROWS = 10_000
MAX_BYTES = 8 * 2**20

_PREPARE = """
    SELECT set_config('statement_timeout', $1, true),
           set_config('idle_in_transaction_session_timeout', '45s', true),
           set_config('TimeZone', 'UTC', true), set_config('IntervalStyle', 'iso_8601', true),
           set_config('bytea_output', 'hex', true), set_config('jit', 'off', true),
           (SELECT bool_or(rolsuper) FROM pg_roles WHERE rolname IN (session_user, current_user))
               AS superuser
"""
# A query can undo SET ROLE with set_config(), but Postgres refuses that inside a SECURITY DEFINER
# function. The function goes away with the transaction. "$user" in the search path is resolved first.
_DROP_SUPERUSER = """
    SELECT set_config('search_path', string_agg(quote_ident(name), ','), true)
    FROM unnest(current_schemas(false)) name;
    CREATE FUNCTION pg_temp.tallyd_view(query text) RETURNS SETOF text
        LANGUAGE plpgsql SECURITY DEFINER AS 'BEGIN RETURN QUERY EXECUTE query; END';
    ALTER FUNCTION pg_temp.tallyd_view OWNER TO pg_read_all_data;
    SET LOCAL ROLE pg_read_all_data
"""
# Rows past the size limit come as NULL, so that they never reach this process.
_BEFORE = """
    SELECT CASE WHEN sum(octet_length(line)) OVER (ROWS UNBOUNDED PRECEDING) <= {bytes} THEN line END
    FROM (SELECT row_to_json(q.*)::text AS line FROM (
"""
_AFTER = "\n) q LIMIT {rows}) lines"


@dataclass(frozen=True)
class Result:
    json: str
    count: int


class QueryFailed(InvalidInput):
    def __init__(self, message: str) -> None:
        super().__init__("invalid_query", storable(message)[:1000])


async def run_query(settings: Settings, query: str) -> Result:
    """Runs a query on a connection of its own, so that nothing it sets is met by other work."""
    own = settings.views_database_url
    name = "TALLYD_VIEWS_DATABASE_URL" if own else "DATABASE_URL"
    try:
        db = await connect(
            own.get_secret_value() if own else settings.required("database_url"), name
        )
        try:
            # In case the server is too far gone to enforce the limit itself.
            async with asyncio.timeout(MAX_SECONDS + 10):
                return await _run(db, query)
        finally:
            with suppress(Exception):
                await db.execute("ROLLBACK", timeout=1)
                await db.close(timeout=1)
            db.terminate()
    except (OSError, asyncpg.PostgresError, asyncpg.InterfaceError) as error:
        said = settings.redact(str(error) or type(error).__name__)
        raise PassingFault("unavailable", f"The query could not run on {name}: {said}") from None


async def _run(db: Connection, query: str) -> Result:
    await db.execute("BEGIN")
    superuser = (await db.fetch(_PREPARE, f"{MAX_SECONDS}s"))[0]["superuser"]
    if superuser:
        try:
            await db.execute(_DROP_SUPERUSER)
        except asyncpg.ReadOnlySQLTransactionError:
            raise QueryFailed(
                "On a read-only server, views need a role that is not a superuser."
            ) from None
    await db.execute("SET TRANSACTION READ ONLY; SAVEPOINT untouched")
    try:
        types = await _column_types(db, query)
        sql = await _as_lines(db, query)
        found = await (
            db.fetch("SELECT * FROM pg_temp.tallyd_view($1)", sql) if superuser else db.fetch(sql)
        )
    except asyncpg.QueryCanceledError:
        raise QueryFailed(f"The query was stopped at its time limit of {MAX_SECONDS} s.") from None
    except asyncpg.PostgresError as error:
        if db.is_closed():
            raise
        raise QueryFailed(_explain(error)) from None
    if len(found) > MAX_ROWS:
        raise QueryFailed(f"The query returns more than {MAX_ROWS:,} rows. Add a LIMIT, or group.")
    if found and found[-1][0] is None:
        raise QueryFailed(
            f"The query returns more than {MAX_BYTES // 2**20} MiB. Select fewer rows or columns."
        )
    try:
        return Result(encode_rows([row[0] for row in found], types), len(found))
    except (ValueError, TypeError, RecursionError) as error:
        raise QueryFailed(f"The rows cannot be written as JSON: {error}.") from None


async def _column_types(db: Connection, query: str) -> dict[str, str]:
    """Each column's type.

    Postgres prepares only one whole statement, so it cannot leave its brackets.
    """
    try:
        statement = await db.prepare(query, name="")
    except asyncpg.PostgresError as error:
        if not (position := _position(error)):
            raise
        before = query[: position - 1]
        line, column = before.count("\n") + 1, position - before.rfind("\n") - 1
        place = f" (position {position}: line {line}, column {column})"
        raise QueryFailed(_explain(error, place)) from None
    types: dict[str, str] = {}
    for name, kind in statement.get_attributes():
        if name in types:
            raise QueryFailed(f"Two columns are named {name!r}. Rename one with AS.")
        types[name] = kind.name.removesuffix("[]")
    if not types or statement.get_parameters():
        raise QueryFailed("A view is one SELECT that returns columns and takes no parameters.")
    return types


async def _as_lines(db: Connection, query: str) -> str:
    """SQL that gives each of the query's rows as JSON."""
    before, after = _BEFORE.format(bytes=MAX_BYTES), _AFTER.format(rows=MAX_ROWS + 1)
    try:
        await db.prepare(before + query + after, name="")
    except (asyncpg.PostgresSyntaxError, asyncpg.FeatureNotSupportedError) as error:
        # Only Postgres can tell a closing semicolon from one in a string or a comment.
        end = _position(error) - len(before) - 1
        if end < 0 or query[end : end + 1] != ";":
            raise QueryFailed("A view is one SELECT, and changes nothing.") from None
        await db.execute("ROLLBACK TO untouched")
        return await _as_lines(db, query[:end])
    return before + query + after


def _position(error: asyncpg.PostgresError) -> int:
    return int(error.as_dict().get("position", 0))


def _explain(error: asyncpg.PostgresError, place: str = "") -> str:
    said = error.as_dict()
    return f"Postgres: {said.get('message', error)}{place}. {said.get('hint', '')}".strip()


def _time(text: str) -> str:
    """A timestamp as ISO 8601 in UTC. One without a zone is taken to be in UTC."""
    try:
        moment = datetime.fromisoformat(text)
        moment = moment.astimezone(UTC) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return text  # Infinity, or a year outside 1 to 9999.
    return moment.replace(tzinfo=None).isoformat() + "Z"


def _not_a_number(text: str) -> None:
    """Turns a quoted number into null: Postgres quotes only NaN and the infinities, which JSON lacks."""


def _bytes(text: str) -> str:
    return base64.b64encode(bytes.fromhex(text[2:])).decode()


_CONVERTERS: dict[str, Callable[[str], str | None]] = {
    "timestamptz": _time,
    "timestamp": _time,
    "numeric": _not_a_number,
    "float4": _not_a_number,
    "float8": _not_a_number,
    "bytea": _bytes,
}
# Numbers are passed on digit for digit, never through a float.
_DECODER = json.JSONDecoder(parse_float=orjson.Fragment, parse_int=orjson.Fragment)


def _converted(value: object, convert: Callable[[str], str | None]) -> object:
    if isinstance(value, list):
        return [_converted(item, convert) for item in value]
    return convert(value) if isinstance(value, str) else value


def encode_rows(lines: Sequence[str], types: Mapping[str, str]) -> str:
    """Joins Postgres's JSON rows into an array, converting what a client would expect otherwise.

    `types` gives each column's type, or for an array the type of its elements.
    """
    converters = {
        column: _CONVERTERS[kind] for column, kind in types.items() if kind in _CONVERTERS
    }
    encoded = []
    for line in lines:
        row = _DECODER.decode(line)
        for column, convert in converters.items():
            row[column] = _converted(row[column], convert)
        encoded.append(orjson.dumps(row).decode())
    return f"[{','.join(encoded)}]"
