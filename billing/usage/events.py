"""Storing raw events. The table's unique index decides what is a repeat."""

from collections.abc import Mapping
from datetime import datetime
from time import monotonic
from typing import Any, NamedTuple

from asyncpg import UniqueViolationError

from billing.plumbing.postgres import Connection, columns

# COPY costs half of what an INSERT that skips repeats does, but one repeat makes it fail, which
# leaves dead rows and a line in Postgres's log. So it is tried only on a batch of some size, and
# only while no repeats have been seen.
COPY_FROM = 200
WARY_SECONDS = 60
_no_copy_until = 0.0

_COLUMNS = ("at", "quantity", "workspace", "id", "account_id", "meter", "user_id", "metadata")
# Answers with the places of the repeats.
_INSERT = """
    WITH batch AS (
        SELECT * FROM unnest($1::timestamptz[], $2::bigint[], $3::text[], $4::text[],
                             $5::text[], $6::text[], $7::text[], $8::text[])
            WITH ORDINALITY AS e (at, quantity, workspace, id, account, meter, who, data, n)
    ), new AS (
        INSERT INTO tallyd.usage_events
        SELECT at, quantity, workspace, id, account, meter, who, data::jsonb FROM batch
        ON CONFLICT DO NOTHING RETURNING id, workspace, meter
    )
    SELECT CASE WHEN (SELECT count(*) FROM new) < cardinality($4) THEN ARRAY(
        SELECT min(n) FROM (
            SELECT id COLLATE "C", workspace COLLATE "C", meter COLLATE "C", n FROM batch
            UNION ALL SELECT id, workspace, meter, NULL FROM new) seen
        GROUP BY id, workspace, meter HAVING count(*) = 1) END
"""

# (id, workspace, meter)
EventKey = tuple[str, str, str]


class EventRow(NamedTuple):
    """A row of `usage_events`. `metadata` is JSON text."""

    at: datetime
    quantity: int
    workspace: str
    id: str
    account: str
    meter: str
    user: str | None
    metadata: str | None


async def store_events(db: Connection, events: Mapping[EventKey, EventRow]) -> list[EventRow]:
    """Stores events and returns the new ones, in order. Call it inside a transaction."""
    global _no_copy_until
    if not events:
        return []
    # In one order, so that two batches with repeats cannot deadlock.
    keys = sorted(events)
    rows = list(map(events.__getitem__, keys))
    if len(rows) >= COPY_FROM and monotonic() >= _no_copy_until and await _try_copy(db, rows):
        return list(events.values())
    if not (places := await db.fetchval(_INSERT, *columns(rows, 8))):
        return list(events.values())
    _no_copy_until = monotonic() + WARY_SECONDS
    repeats = {keys[place - 1] for place in places}
    return [event for key, event in events.items() if key not in repeats]


async def _try_copy(db: Connection, rows: list[EventRow]) -> bool:
    try:
        records: list[tuple[Any, ...]] = [
            row if (metadata := row[7]) is None else (*row[:7], str.encode(metadata))
            for row in rows
        ]
        async with db.transaction():
            await db.copy_records_to_table(
                "usage_events", schema_name="tallyd", columns=_COLUMNS, records=records
            )
    except (UniqueViolationError, TypeError, ValueError, OverflowError):
        # For a value that cannot be sent, the INSERT raises the error that callers know.
        return False
    return True
