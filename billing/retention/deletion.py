"""After paid access ends: the warning, then the deletion queue. Nothing here erases."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from operator import itemgetter

from pydantic import BaseModel

from billing.changes import Change, changing
from billing.context import Context
from billing.entitlements import account_table
from billing.plumbing.tally import Tally

CHUNK = 1000
WARNING_PERIOD = timedelta(days=7)
# The job is daily, so it looks a day further. If it is late, the date moves to give the notice.
_LOOK_AHEAD = WARNING_PERIOD + timedelta(days=1)


@dataclass
class Deletions:
    warned: Tally = field(default_factory=Tally)
    queued: Tally = field(default_factory=Tally)


class QueuedAccount(BaseModel):
    id: str
    email: str | None
    delete_after: datetime
    warned_at: datetime
    queued_at: datetime


async def sweep_deletions(ctx: Context) -> Deletions:
    done, after = Deletions(), ""
    while True:
        async with changing(ctx) as change:
            due = await change.db.fetchval(
                """SELECT ARRAY(
                       SELECT a.id FROM tallyd.accounts a LEFT JOIN tallyd.deletions d
                           ON d.account_id = a.id AND d.delete_after = a.delete_after
                       WHERE a.id > $1 AND a.delete_after <= $2 AND d.queued_at IS NULL
                       ORDER BY a.id LIMIT $3)""",
                after,
                change.now + _LOOK_AHEAD,
                CHUNK,
            )
            if not due:
                return done
            after = due[-1]
            await change.lock(due)
            done.warned.add(await _warn(change, due))
            done.queued.add(await _queue(change, due))


async def _warn(change: Change, ids: list[str]) -> list[str]:
    week_on = change.now.replace(microsecond=0) + WARNING_PERIOD
    rows = await change.db.fetch(
        """INSERT INTO tallyd.deletions
           SELECT id, greatest(delete_after, $3), $2 FROM tallyd.accounts a
           WHERE id = ANY ($1::text[]) AND delete_after <= $4 AND NOT EXISTS (
               SELECT FROM tallyd.deletions WHERE account_id = a.id AND delete_after = a.delete_after)
           ORDER BY id
           ON CONFLICT (account_id) DO UPDATE
           SET delete_after = excluded.delete_after, warned_at = $2, queued_at = NULL
           RETURNING account_id, delete_after""",
        ids,
        change.now,
        week_on,
        change.now + _LOOK_AHEAD,
    )
    await account_table.set_delete_after(change, rows)
    for account_id, date in rows:
        data = {"delete_after": date}
        message = f"Warned of deletion after {date:%Y-%m-%d}."
        change.journal.audit(account_id, "deletion_warned", message, data)
        change.journal.mail(account_id, "deletion_warning", data)
    return [row[0] for row in rows]


async def _queue(change: Change, ids: list[str]) -> list[str]:
    rows = await change.db.fetch(
        """UPDATE tallyd.deletions d SET queued_at = $2 FROM tallyd.accounts a
           WHERE a.id = ANY ($1::text[]) AND d.account_id = a.id AND d.queued_at IS NULL
             AND d.delete_after = a.delete_after AND a.delete_after <= $2
           RETURNING a.id, a.delete_after""",
        ids,
        change.now,
    )
    rows.sort(key=itemgetter(0))
    for account_id, date in rows:
        data = {"delete_after": date}
        change.journal.audit(account_id, "deletion_due", "Entered the deletion queue.", data)
        change.journal.emit_event(account_id, "account.deletion_due", data)
    return [row[0] for row in rows]


async def deletion_queue(
    ctx: Context, after: str = "", limit: int | None = None
) -> list[QueuedAccount]:
    """The accounts that are queued for deletion, by id."""
    rows = await ctx.pool.fetch(
        """SELECT a.id, a.email, a.delete_after, d.warned_at, d.queued_at
           FROM tallyd.accounts a
           JOIN tallyd.deletions d ON d.account_id = a.id AND d.delete_after = a.delete_after
           WHERE d.queued_at IS NOT NULL AND a.id > $1 ORDER BY a.id LIMIT $2""",
        after,
        limit,
    )
    return [QueuedAccount(**row) for row in rows]
