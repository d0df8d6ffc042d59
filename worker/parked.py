"""Work that could not be done, kept with its reason: jobs, and notices."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from pydantic import BaseModel

from billing.context import Context, Transaction
from billing.errors import NotFound
from billing.notices.outbox import drop_notice, retry_notice


class Parked(BaseModel):
    id: str
    job: str
    arguments: dict[str, Any]
    reason: str
    parked_at: datetime
    tries: int


async def list_parked(ctx: Context) -> list[Parked]:
    rows = await ctx.pool.fetch(
        """SELECT 'run-' || id AS id, job, arguments, error AS reason, finished_at AS parked_at, tries
           FROM tallyd.runs WHERE state = 'parked'
           UNION ALL
           SELECT 'notice-' || id, 'send_notices',
                  jsonb_build_object('account', account_id, 'channel', channel, 'kind', kind),
                  error, finished_at, tries
           FROM tallyd.notices WHERE state = 'parked'
           ORDER BY parked_at, id"""
    )
    return [Parked(**row) for row in rows]


async def retry(ctx: Context, ids: Sequence[str]) -> None:
    await _move(ctx, ids, "queued")


async def drop(ctx: Context, ids: Sequence[str]) -> None:
    await _move(ctx, ids, "dropped")


async def _move(ctx: Context, ids: Sequence[str], state: str) -> None:
    """Moves all the parked items to `state`, or none."""
    async with ctx.transaction() as tx:
        for id in dict.fromkeys(ids):
            if not await _move_one(tx, id, state):
                raise NotFound("not_parked", f"Nothing is parked as {id!r}. See `tallyd failed`.")


async def _move_one(tx: Transaction, id: str, state: str) -> bool:
    if not (found := re.fullmatch(r"(run|notice)-([0-9]{1,18})", id)):
        return False
    if found[1] == "notice":
        return await (drop_notice if state == "dropped" else retry_notice)(tx, int(found[2]))
    return bool(
        await tx.db.fetchval(
            "UPDATE tallyd.runs SET state = $2 WHERE id = $1 AND state = 'parked' RETURNING true",
            int(found[2]),
            state,
        )
    )
