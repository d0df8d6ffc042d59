"""The outbox, `tallyd.notices`: leases, outcomes, parked notices, and the list of emails."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Literal

import structlog
from pydantic import BaseModel

from billing.context import Context, Transaction
from billing.errors import NotFound
from billing.journal import MailKind
from billing.plumbing.postgres import columns
from billing.plumbing.tally import Tally
from tallyd_client.events import storable

Channel = Literal["email", "app"]
State = Literal["pending", "sent", "kept", "skipped", "parked", "dropped"]

# Longer than any call may take. After it, another worker takes the notice over.
LEASE = timedelta(seconds=25)
# A backlog is worked off by many short runs, so that a worker can stop between them.
RUN_SECONDS = 5
MAX_BACKOFF_SECONDS = 3600

DUE = """state = 'pending' AND next_try_at <= (SELECT tallyd.now())
         AND (leased_until IS NULL OR leased_until <= statement_timestamp())"""
# Taken before all else: by `next_try_at`, a dead worker's notices would wait behind any backlog.
LEASE_EXPIRED = f"leased_until <= statement_timestamp() AND {DUE}"
# `next_try_at` moves too, so that a notice in flight does not read as due.
TAKE_LEASE = f"""tries = tries + 1,
    leased_until = statement_timestamp() + interval '{LEASE.seconds} seconds',
    next_try_at = tallyd.now() + interval '{LEASE.seconds} seconds',
    unsure_since = coalesce(unsure_since, statement_timestamp())"""

log = structlog.get_logger()
_EMAILS = """
    SELECT id, account_id AS account, kind, recipient AS "to", subject, state, text_body AS text,
           html_body AS html, created_at, CASE state WHEN 'sent' THEN finished_at END AS sent_at,
           CASE state WHEN 'pending' THEN next_try_at END AS next_try_at, tries, error, resend_id
    FROM tallyd.notices WHERE channel = 'email'
"""


@dataclass(frozen=True)
class Notice:
    id: int
    account: str
    kind: str


@dataclass(frozen=True)
class Outcome:
    notice: Notice
    state: State
    error: str | None = None
    # For `pending`: how long until the next try.
    wait_seconds: float = 0
    resend_id: str | None = None


@dataclass
class DeliveryCounts:
    sent: Tally = field(default_factory=Tally)
    kept: Tally = field(default_factory=Tally)
    skipped: Tally = field(default_factory=Tally)
    put_off: Tally = field(default_factory=Tally)
    parked: Tally = field(default_factory=Tally)
    dropped: Tally = field(default_factory=Tally)

    def add(self, outcomes: Sequence[Outcome]) -> None:
        for outcome in outcomes:
            notice = outcome.notice
            name = "put_off" if outcome.state == "pending" else outcome.state
            getattr(self, name).add([f"{notice.kind} for {notice.account}"])
            if outcome.error:
                log.warning(
                    f"notice {name.replace('_', ' ')}",
                    notice_id=notice.id,
                    account_id=notice.account,
                    reason=outcome.error,
                )


def retry_after(header: str | None) -> float:
    """The seconds that a `Retry-After` header asks for, within reason."""
    return min(float(header), MAX_BACKOFF_SECONDS) if header and header.isdecimal() else 0


def redact_error(ctx: Context, text: str) -> str:
    """Another service's error text, without secrets and fit to store and show."""
    return storable(ctx.settings.redact(text))[:1000]


async def record_outcomes(tx: Transaction, outcomes: Sequence[Outcome]) -> None:
    """Stores outcomes and ends the leases. A late failure never undoes another worker's delivery."""
    await tx.db.execute(
        """UPDATE tallyd.notices n
           SET state = o.state, error = o.error, resend_id = o.resend_id, leased_until = NULL,
               next_try_at = $1::timestamptz + make_interval(secs => o.wait),
               finished_at = CASE WHEN o.state <> 'pending' THEN $1 END
           FROM unnest($2::bigint[], $3::text[], $4::text[], $5::float8[], $6::text[])
               AS o (id, state, error, wait, resend_id)
           WHERE n.id = o.id AND n.id = ANY ($2) AND (n.state = 'pending' OR o.state = 'sent')""",
        tx.now,
        *columns(
            ((o.notice.id, o.state, o.error, o.wait_seconds, o.resend_id) for o in outcomes), 5
        ),
    )


async def finish_due_notices(
    ctx: Context, channel: Channel, state: State, error: str | None, tally: Tally
) -> None:
    """Ends the channel's due notices without a try. What is past the chunk is still due."""
    async with ctx.transaction() as tx:
        [(count, first)] = await tx.db.fetch(
            f"""WITH closed AS (
                    UPDATE tallyd.notices SET state = $2, error = $3, finished_at = $4
                    WHERE id = ANY (ARRAY(
                        SELECT id FROM tallyd.notices WHERE channel = $1 AND {DUE}
                          AND (channel = 'app' OR subject IS NOT NULL)
                        ORDER BY next_try_at, id LIMIT 20000 FOR UPDATE SKIP LOCKED))
                    RETURNING id, kind || ' for ' || account_id AS name
                )
                SELECT count(*), coalesce((array_agg(name ORDER BY id))[:100], '{{}}') FROM closed""",
            channel,
            state,
            error,
            tx.now,
        )
    tally.add(first)
    tally.count += count - len(first)
    if count and error:
        log.error("notices parked", channel=channel, count=count, reason=error)


async def retry_notice(tx: Transaction, id: int) -> bool:
    """Requeues a parked notice. An email that may have arrived keeps its text, for its key to cover."""
    found = await tx.db.fetchrow(
        """UPDATE tallyd.notices
           SET state = 'pending', next_try_at = $2, finished_at = NULL, tries = 0, error = NULL,
               unsure_since = CASE WHEN channel = 'email' THEN unsure_since END
           WHERE id = $1 AND state = 'parked'
           RETURNING channel = 'email' AND unsure_since IS NULL AS afresh""",
        id,
        tx.now,
    )
    if found and found["afresh"]:
        await tx.db.execute(
            """UPDATE tallyd.notices SET delivery_key = NULL, sender = NULL, recipient = NULL,
                                         subject = NULL, text_body = NULL, html_body = NULL
               WHERE id = $1""",
            id,
        )
    return found is not None


async def drop_notice(tx: Transaction, id: int) -> bool:
    return bool(
        await tx.db.fetchval(
            """UPDATE tallyd.notices SET state = 'dropped', finished_at = $2
               WHERE id = $1 AND state = 'parked' RETURNING true""",
            id,
            tx.now,
        )
    )


class Email(BaseModel):
    """An email in the outbox. `to`, `subject`, `text` and `html` are None until it is rendered."""

    id: int
    account: str
    kind: str
    to: str | None
    subject: str | None
    state: State
    text: str | None
    html: str | None
    created_at: datetime
    sent_at: datetime | None
    next_try_at: datetime | None
    tries: int
    error: str | None
    resend_id: str | None


async def list_emails(
    ctx: Context,
    account: str | None = None,
    limit: int | None = 100,
    *,
    state: State | None = None,
    kind: MailKind | None = None,
) -> list[Email]:
    """The emails in the outbox, newest first."""
    given = {"account_id": account, "state": state, "kind": kind}
    filters = {column: value for column, value in given.items() if value is not None}
    where = "".join(f" AND {column} = ${i}" for i, column in enumerate(filters, 2))
    rows = await ctx.pool.fetch(
        f"{_EMAILS}{where} ORDER BY id DESC LIMIT $1", limit, *filters.values()
    )
    return [Email(**row) for row in rows]


async def get_email(ctx: Context, id: int) -> Email:
    if 0 < id < 2**63 and (row := await ctx.pool.fetchrow(f"{_EMAILS} AND id = $1", id)):
        return Email(**row)
    raise NotFound("unknown_email", f"There is no email {id}. See `tallyd emails`.")
