"""Stripe's events as they are stored: once each, with what became of them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from pydantic import BaseModel

from billing.context import Context, Transaction
from billing.errors import Conflict, NotFound
from billing.plumbing.postgres import columns
from billing.stripe.events import Event, read_event
from billing.subscriptions.mirror.customer_lock import LockedCustomer

State = Literal["applied", "ignored", "retrying", "failed"]


class StoredEvent(BaseModel):
    id: str
    type: str
    state: State
    note: str | None
    account: str | None
    customer: str | None
    created_at: datetime | None
    received_at: datetime


async def store_events(
    tx: Transaction, pairs: Sequence[tuple[LockedCustomer, Event]], state: State, note: str | None
) -> None:
    """Stores the events with their state. A failure never overwrites a success."""
    rows = (
        (
            event.id,
            event.type,
            None if locked.erased else locked.ref.customer,
            None if locked.erased else locked.account_id or min(locked.accounts, default=None),
            event.created_at,
            None if locked.erased else event.payload,
        )
        for locked, event in pairs
    )
    await tx.db.execute(
        """INSERT INTO tallyd.webhook_events AS old
               (id, type, customer_id, account_id, created_at, payload, received_at, state, note)
           SELECT *, $7, $8, $9 FROM unnest(
               $1::text[], $2::text[], $3::text[], $4::text[], $5::timestamptz[], $6::jsonb[])
           ON CONFLICT (id) DO UPDATE
           SET customer_id = excluded.customer_id, account_id = excluded.account_id,
               state = $8, note = $9, payload = excluded.payload
           WHERE old.state <> 'applied' OR excluded.payload IS NULL""",
        *columns(rows, 6),
        tx.now,
        state,
        note,
    )


async def load_event(ctx: Context, event_id: str) -> Event:
    row = await ctx.pool.fetchrow(
        "SELECT payload FROM tallyd.webhook_events WHERE id = $1", event_id
    )
    if row is None:
        message = f"No event {event_id!r} is stored. See `tallyd webhooks list`."
        raise NotFound("unknown_event", message)
    if row["payload"] is None:
        raise Conflict("event_erased", f"The event {event_id!r} was for an erased account.")
    return read_event(row["payload"])


async def processed_event_ids(ctx: Context, ids: Sequence[str]) -> set[str]:
    rows = await ctx.pool.fetch(
        """SELECT id FROM tallyd.webhook_events
           WHERE id = ANY ($1::text[]) AND state IN ('applied', 'ignored')""",
        ids,
    )
    return {row["id"] for row in rows}


async def list_events(
    ctx: Context,
    *,
    account: str | None = None,
    type: str | None = None,
    state: State | None = None,
    limit: int = 100,
) -> list[StoredEvent]:
    """The stored events, newest first. `type` is matched from its start."""
    rows = await ctx.pool.fetch(
        """SELECT id, type, state, note, account_id AS account, customer_id AS customer,
                  created_at, received_at
           FROM tallyd.webhook_events
           WHERE ($1::text IS NULL OR account_id = $1) AND ($2::text IS NULL OR starts_with(type, $2))
             AND ($3::text IS NULL OR state = $3)
           ORDER BY received_at DESC, id LIMIT $4""",
        account,
        type,
        state,
        limit,
    )
    return [StoredEvent(**row) for row in rows]
