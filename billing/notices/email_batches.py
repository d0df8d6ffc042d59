"""Claiming a batch of emails, and recording its result. Members, text and key commit before the call.

A batch is the pending mails that share a `delivery_key`, in the order of their ids. Until it may
have arrived, it is checked and rendered afresh for each try, under a new key.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import Enum, auto
from typing import Any
from uuid import UUID, uuid4

from billing.context import Context, Transaction
from billing.journal import Journal
from billing.notices.email_content import recheck_and_render
from billing.notices.outbox import (
    DUE,
    LEASE_EXPIRED,
    MAX_BACKOFF_SECONDS,
    TAKE_LEASE,
    Notice,
    Outcome,
    record_outcomes,
)
from billing.plumbing.retry import backoff

BATCH_SIZE = 100
# Resend keeps a key for 24 hours.
KEY_LIFE = timedelta(hours=23)
QUOTA_WAIT_SECONDS = 900
EMAIL_DUE = f"channel = 'email' AND {DUE}"
_ADVICE = (
    "Check your email provider's log. `tallyd failed retry` sends it again, and `tallyd "
    "failed drop` discards it."
)


@dataclass(frozen=True)
class Mail:
    notice: Notice
    sender: str
    recipient: str
    subject: str
    text: str
    html: str
    written_at: datetime


@dataclass(frozen=True)
class Batch:
    key: UUID
    mails: list[Mail]
    # Members that were taken out of it just now.
    ended: list[Outcome]
    tries: int = 0
    leased_until: datetime | None = None
    # How long ago an earlier try began that may have arrived; zero if there is none.
    unsure_for: timedelta = timedelta(0)
    # Whether an earlier try got no answer at all.
    unanswered: bool = False


@dataclass(frozen=True)
class Accepted:
    """A provider's answer, by index in the batch: the ids of emails it took, and why it refused others."""

    ids: dict[int, str | None]
    refused: dict[int, str]


class Fault(Enum):
    UNKNOWN = auto()  # No answer: the mail may well have gone out.
    BROKEN = auto()  # An error of the service's own: the mail has probably not gone out.
    AWAY = auto()  # The mail was not handed over.
    BUSY = auto()
    QUOTA = auto()
    DENIED = auto()
    INVALID = auto()
    KEY_USED = auto()
    KEY_EXPIRED = auto()


@dataclass(frozen=True)
class Failure:
    fault: Fault
    reason: str = ""
    retry_after: float = 0


async def _lock_batches(tx: Transaction) -> None:
    """Takes an advisory lock. Row locks alone would let two workers each take a part of one batch."""
    await tx.db.execute("SELECT pg_advisory_xact_lock(hashtext('tallyd.mail_batches'))")


async def claim_batch(ctx: Context, size: int = BATCH_SIZE) -> Batch | None:
    """Leases a dead worker's batch, or else that of the email due longest, forming it if need be."""
    async with ctx.transaction() as tx:
        await _lock_batches(tx)
        if not (members := await _next_members(tx, size)):
            return None
        notices = [Notice(*row[:3]) for row in members]
        unsure = [row for row in members if row["unsure_since"]]
        # Taking a mail out of a batch that has arrived would leave the others in doubt.
        unanswered = any(row["unanswered"] for row in unsure)
        ended = []
        if not unanswered:
            ended = await recheck_and_render(ctx, tx, notices, may_have_arrived=bool(unsure))
            await record_outcomes(tx, ended)
        key = members[0]["delivery_key"] if unsure else uuid4()
        rows = await tx.db.fetch(
            f"""WITH taken AS (
                    UPDATE tallyd.notices
                    SET {TAKE_LEASE}, unanswered = true, delivery_key = $2, sender = coalesce($3, sender)
                    WHERE id = ANY ($1::bigint[]) AND state = 'pending'
                    RETURNING id, account_id, kind, sender, recipient, subject, text_body, html_body,
                              created_at, tries, leased_until,
                              statement_timestamp() - unsure_since AS unsure_for
                )
                SELECT * FROM taken ORDER BY id""",
            [notice.id for notice in notices],
            key,
            None if unsure else ctx.settings.email_from,
        )
    if not rows:
        return Batch(key, [], ended)
    mails = [Mail(Notice(*row[:3]), *row[3:9]) for row in rows]
    unsure_for = max(row["unsure_for"] for row in rows)
    return Batch(
        key, mails, ended, rows[0]["tries"], rows[0]["leased_until"], unsure_for, unanswered
    )


async def _next_members(tx: Transaction, size: int) -> list[Any]:
    oldest = await tx.db.fetchrow(
        f"""SELECT delivery_key FROM tallyd.notices WHERE {EMAIL_DUE} AND {LEASE_EXPIRED}
            ORDER BY leased_until LIMIT 1"""
    ) or await tx.db.fetchrow(
        f"SELECT delivery_key FROM tallyd.notices WHERE {EMAIL_DUE} ORDER BY next_try_at, id LIMIT 1"
    )
    if oldest is None:
        return []
    select = (
        "SELECT id, account_id, kind, delivery_key, unsure_since, unanswered FROM tallyd.notices"
    )
    if key := oldest["delivery_key"]:
        return await tx.db.fetch(
            f"{select} WHERE delivery_key = $1 AND state = 'pending' ORDER BY id FOR UPDATE", key
        )
    return await tx.db.fetch(
        f"""{select} WHERE {EMAIL_DUE} AND delivery_key IS NULL
            ORDER BY next_try_at, id LIMIT $1 FOR UPDATE SKIP LOCKED""",
        size,
    )


async def record_batch_result(
    ctx: Context, batch: Batch, answer: Accepted | Failure
) -> list[Outcome]:
    async with ctx.transaction() as tx:
        await _lock_batches(tx)
        if isinstance(answer, Accepted):
            outcomes = await _handle_accepted(tx, batch, answer)
        elif await _still_leased(tx, batch):
            outcomes = await _handle_failure(ctx, tx, batch, answer)
        else:
            return []
        await record_outcomes(tx, outcomes)
    return outcomes


async def _still_leased(tx: Transaction, batch: Batch) -> bool:
    return bool(
        await tx.db.fetchval(
            """SELECT true FROM tallyd.notices
               WHERE delivery_key = $1 AND state = 'pending' AND leased_until = $2 LIMIT 1""",
            batch.key,
            batch.leased_until,
        )
    )


async def _handle_accepted(tx: Transaction, batch: Batch, answer: Accepted) -> list[Outcome]:
    # Whatever else still has this key has not gone out, or the key would have been refused.
    await tx.db.execute(
        """UPDATE tallyd.notices SET delivery_key = NULL, unsure_since = NULL
           WHERE delivery_key = $1 AND state IN ('pending', 'parked') AND id <> ALL ($2::bigint[])""",
        batch.key,
        [batch.mails[place].notice.id for place in answer.ids],
    )
    return [
        Outcome(mail.notice, "sent", resend_id=answer.ids[place])
        if place in answer.ids
        else Outcome(mail.notice, "parked", answer.refused[place])
        for place, mail in enumerate(batch.mails)
    ]


async def _handle_failure(
    ctx: Context, tx: Transaction, batch: Batch, failure: Failure
) -> list[Outcome]:
    fault, why = failure.fault, failure.reason
    notices = [mail.notice for mail in batch.mails]

    async def update(assignments: str) -> None:
        await tx.db.execute(
            f"UPDATE tallyd.notices SET {assignments} WHERE id = ANY ($1::bigint[])",
            [notice.id for notice in notices],
        )

    if fault in (Fault.KEY_USED, Fault.KEY_EXPIRED):
        # The key guards nothing now, so a retry by ops is a new mail.
        await update("unsure_since = NULL")
        why = (
            (
                "It has probably been sent: Resend has seen its batch's idempotency key, "
                "but an email has since been removed from that batch."
            )
            if fault is Fault.KEY_USED
            else (
                "It may have been sent, and its idempotency key has expired, so a retry "
                "could send it twice."
            )
        )
        return [Outcome(notice, "parked", f"{why} {_ADVICE}") for notice in notices]

    unsure = fault in (Fault.UNKNOWN, Fault.BROKEN) or bool(batch.unsure_for)
    if not unsure:
        await update("unsure_since = NULL, unanswered = false")
    elif fault is not Fault.UNKNOWN and not batch.unanswered:
        await update("unanswered = false")
    if fault is Fault.INVALID and len(notices) > 1 and not unsure:
        # Refused as a whole: each goes alone, so that only the one at fault is parked.
        await update("delivery_key = gen_random_uuid()")
        return [Outcome(notice, "pending", why) for notice in notices]
    if fault in (Fault.INVALID, Fault.DENIED):
        return [Outcome(notice, "parked", why) for notice in notices]

    wait = max(failure.retry_after, backoff(batch.tries, MAX_BACKOFF_SECONDS))
    if fault is Fault.QUOTA:
        wait = max(wait, QUOTA_WAIT_SECONDS)
        journal = Journal(ctx.cause)
        journal.alert_ops(
            "resend_quota", f"Emails are delayed because the mail service's quota is used up. {why}"
        )
        await journal.write(tx)
    return [Outcome(notice, "pending", why, wait) for notice in notices]
