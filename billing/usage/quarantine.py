"""Quarantined usage: events that were accepted but cannot be counted yet, in `usage_held`."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel

from billing.changes import Change, changing
from billing.context import Context
from billing.usage.ingest import IncomingEvent, IngestResult, ingest_events

CHUNK = 5000
Reason = Literal[
    "unknown_workspace", "unknown_meter", "too_far_ahead", "user_required", "unreadable"
]

_Key = tuple[str, str, str]
_FIRST = ("", "", "")
_TAKE = """
    WITH taken AS (
        DELETE FROM tallyd.usage_held WHERE (workspace, id, meter) IN (
            SELECT workspace, id, meter FROM tallyd.usage_held
            WHERE (workspace, id, meter) > ($1, $2, $3) AND no_mail = ANY ($6::boolean[]) AND {}
            ORDER BY workspace, id, meter LIMIT $4)
        RETURNING workspace, meter, quantity, id, at, user_id, metadata::text, received_at, account_id
    ) SELECT * FROM taken ORDER BY workspace, id, meter
"""
_OF_WORKSPACES = _TAKE.format("workspace = ANY ($5::text[]) AND reason = 'unknown_workspace'")
_REJECTED = _TAKE.format("reason <> ALL ($5::text[])")
_DROP_COUNTED = """
    WITH gone AS (
        DELETE FROM tallyd.usage_held h
        WHERE EXISTS (SELECT FROM tallyd.usage_events WHERE tallyd.event_key(id, workspace, meter)
                      = tallyd.event_key(h.id, h.workspace, h.meter) OFFSET 0)
        RETURNING 1
    ) SELECT count(*) FROM gone
"""
_FILTER = """
    reason = coalesce($1, reason) AND workspace = coalesce($2, workspace) AND meter = coalesce($3, meter)
"""
_DISCARD = f"""
    WITH gone AS (DELETE FROM tallyd.usage_held WHERE {_FILTER} RETURNING 1) SELECT count(*) FROM gone
"""
_CLEAR_ALERTS = """
    DELETE FROM tallyd.ops_alerts WHERE starts_with(key, 'usage:')
      AND key NOT IN (SELECT DISTINCT 'usage:' || reason FROM tallyd.usage_held)
"""


class QuarantinedEvent(BaseModel):
    id: str
    workspace: str
    meter: str
    quantity: int
    at: datetime
    user: str | None
    metadata: dict[str, Any] | None
    reason: str


async def _reingest_chunk(
    change: Change,
    take: str,
    which: Sequence[str],
    no_mail: list[bool],
    after: _Key,
    total: IngestResult,
) -> _Key | None:
    """Ingests a page again. What still cannot count goes back, behind the returned cursor."""
    events = [
        IncomingEvent(*row) for row in await change.db.fetch(take, *after, CHUNK, which, no_mail)
    ]
    if not events:
        return None
    total.add(await ingest_events(change, events))
    return events[-1].workspace, events[-1].id, events[-1].meter


async def _reingest(ctx: Context, take: str, which: Sequence[str]) -> IngestResult:
    total = IngestResult()
    # What was imported without mail goes first, so that the thresholds it crosses are its own.
    for no_mail in (True, False):
        after: _Key | None = _FIRST
        while after:
            async with changing(ctx) as change:
                change.journal.no_mail |= no_mail
                after = await _reingest_chunk(change, take, which, [no_mail], after, total)
    return total


async def release_for_workspaces(change: Change, workspaces: Sequence[str]) -> None:
    """Counts what waited for these workspaces as a part of the change that gave them an owner."""
    after: _Key | None = _FIRST
    while after:
        after = await _reingest_chunk(
            change, _OF_WORKSPACES, workspaces, [True, False], after, IngestResult()
        )


async def release_quarantined(
    ctx: Context, workspaces: Sequence[str] | None = None
) -> IngestResult:
    """Counts the usage that waited for workspaces that have an owner now."""
    ready = await ctx.pool.fetchval(
        """SELECT ARRAY(SELECT id FROM tallyd.workspaces
                        WHERE has_held_usage AND account_id IS NOT NULL
                          AND ($1::text[] IS NULL OR id = ANY ($1)) ORDER BY id LIMIT 1000)""",
        workspaces,
    )
    if not ready:
        return IngestResult()
    result = await _reingest(ctx, _OF_WORKSPACES, ready)
    async with ctx.transaction() as tx:
        # Locked first, so that the next statement sees what a batch in progress quarantines.
        await tx.db.execute(
            "SELECT FROM tallyd.workspaces WHERE id = ANY ($1::text[]) ORDER BY id FOR UPDATE",
            ready,
        )
        await tx.db.execute(
            """UPDATE tallyd.workspaces w SET has_held_usage = EXISTS (
                   SELECT FROM tallyd.usage_held
                   WHERE workspace = w.id AND reason = 'unknown_workspace')
               WHERE id = ANY ($1::text[])""",
            ready,
        )
    return result


async def replay_rejected(ctx: Context) -> IngestResult:
    """Ingests rejected events again, after the catalog is mended or they were sent anew."""
    async with ctx.transaction() as tx:
        repeats = await tx.db.fetchval(_DROP_COUNTED)
    result = await _reingest(ctx, _REJECTED, ["unknown_workspace", "unreadable"])
    result.repeats += repeats
    async with ctx.transaction() as tx:
        await tx.db.execute(_CLEAR_ALERTS)
    return result


async def discard_quarantined(
    ctx: Context, reason: Reason | None, workspace: str | None, meter: str | None
) -> IngestResult:
    """Deletes the matching quarantined events for good. None matches any."""
    async with ctx.transaction() as tx:
        discarded = await tx.db.fetchval(_DISCARD, reason, workspace, meter)
        await tx.db.execute(_CLEAR_ALERTS)
    return IngestResult(discarded=discarded)


async def list_quarantined(
    ctx: Context,
    limit: int,
    reason: Reason | None = None,
    workspace: str | None = None,
    meter: str | None = None,
) -> list[QuarantinedEvent]:
    """Quarantined events: first those that need mending, then those that await a workspace."""
    rows = await ctx.pool.fetch(
        f"""SELECT id, workspace, meter, quantity, at, user_id AS user, metadata, reason
            FROM tallyd.usage_held WHERE {_FILTER}
            ORDER BY reason = 'unknown_workspace', received_at, id LIMIT $4""",
        reason,
        workspace,
        meter,
        limit,
    )
    return [QuarantinedEvent(**row) for row in rows]
