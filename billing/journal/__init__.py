"""What commits with a change: audit lines, emails, events for the app, and alerts for ops."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

import structlog
from pydantic import BaseModel

from billing.context import Context, Transaction
from billing.plumbing.postgres import columns

MailKind = Literal[
    "quota_warning",
    "quota_exceeded",
    "trial_ending",
    "trial_expired",
    "payment_failed",
    "deletion_warning",
    "plan_changing",
]
AppEvent = Literal[
    "account.changed",
    "account.deletion_due",
    "trial.ending",
    "trial.expired",
    "quota.threshold_crossed",
    "window.rolled_over",
    "pack.granted",
    "payment.failed",
    "payment.recovered",
    "dispute.opened",
    "dispute.closed",
    "plan.changing",
]
Data = Mapping[str, Any]

log = structlog.get_logger()


@dataclass
class Journal:
    cause: str
    # For accounts whose change has a cause of its own.
    causes: Mapping[str, str] = field(default_factory=dict)
    # Set while importing history, about which nobody should get mail.
    no_mail: bool = False
    _audit: list[tuple[str, str, str, str, Data]] = field(default_factory=list)
    _notices: list[tuple[str, str, str, str | None, Data]] = field(default_factory=list)
    _alerts: dict[str, tuple[str, str | None, str]] = field(default_factory=dict)
    _cleared: set[str] = field(default_factory=set)

    def audit(self, account: str, kind: str, message: str, data: Data | None = None) -> None:
        """Adds an audit line. `message` is a sentence for the account's timeline."""
        cause = self.causes.get(account, self.cause)
        self._audit.append((account, kind, message, cause, data or {}))

    def mail(self, account: str, kind: MailKind, data: Data, once: str | None = None) -> None:
        """Queues an email, unless an earlier one has the same account, kind and `once`."""
        if not self.no_mail:
            self._notices.append((account, "email", kind, once, data))

    def emit_event(self, account: str, kind: AppEvent, data: Data, once: str | None = None) -> None:
        self._notices.append((account, "app", kind, once, data))

    def alert_ops(self, key: str, message: str, account: str | None = None) -> None:
        """Raises an alert. The same key again updates it."""
        self._alerts[key] = (key, account, message)

    # Their released names, which an operator's job may call.
    tell_app, tell_ops = emit_event, alert_ops

    def clear_alert(self, key: str) -> None:
        """Clears an alert whose cause is gone, also one that this same change has raised."""
        self._alerts.pop(key, None)
        self._cleared.add(key)

    async def write(self, tx: Transaction) -> None:
        if self._audit or self._notices:
            await tx.db.execute(
                """WITH audit AS (
                       INSERT INTO tallyd.audit (account_id, kind, message, cause, data, at)
                       SELECT *, $1 FROM unnest(
                           $2::text[], $3::text[], $4::text[], $5::text[], $6::jsonb[])
                   )
                   INSERT INTO tallyd.notices
                       (account_id, channel, kind, once_key, data, created_at, next_try_at)
                   SELECT *, $1, $1 FROM unnest(
                       $7::text[], $8::text[], $9::text[], $10::text[], $11::jsonb[])
                   ON CONFLICT DO NOTHING""",
                tx.now,
                *columns(self._audit, 5),
                *columns(self._notices, 5),
            )
        if cleared := self._cleared - self._alerts.keys():
            await clear_alerts(tx, *cleared)
        if self._alerts:
            await tx.db.execute(
                """INSERT INTO tallyd.ops_alerts AS old (key, account_id, message, first_at, last_at)
                   SELECT *, $1, $1 FROM unnest($2::text[], $3::text[], $4::text[]) ORDER BY 1
                   ON CONFLICT (key) DO UPDATE
                   SET message = excluded.message, last_at = $1, times = old.times + 1""",
                tx.now,
                *columns(self._alerts.values(), 3),
            )

    def log(self) -> None:
        for account, kind, _, cause, _ in self._audit:
            log.info(kind, account_id=account, cause=cause)
        for key, owner, message in self._alerts.values():
            log.warning(message, alert=key, account_id=owner)


class OpsAlert(BaseModel):
    key: str
    account_id: str | None
    message: str
    first_at: datetime
    last_at: datetime
    times: int


async def list_alerts(ctx: Context, limit: int | None = None) -> list[OpsAlert]:
    """The alerts for ops, newest first."""
    rows = await ctx.pool.fetch(
        "SELECT * FROM tallyd.ops_alerts ORDER BY last_at DESC, key LIMIT $1", limit
    )
    return [OpsAlert(**row) for row in rows]


async def dismiss_alert(ctx: Context, key: str) -> bool:
    """Deletes an alert; false if there is none. It comes back if its cause does."""
    gone = await ctx.pool.fetchval("DELETE FROM tallyd.ops_alerts WHERE key = $1 RETURNING 1", key)
    return bool(gone)


async def clear_alerts(tx: Transaction, *keys: str) -> None:
    await tx.db.execute("DELETE FROM tallyd.ops_alerts WHERE key = ANY ($1::text[])", keys)
