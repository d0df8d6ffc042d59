"""Dunning: an account's billing status, its payment_failed flag, and the failed-payment email.

`recompute_billing_status` works from what is stored, so the order of events does not matter.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from billing.accounts.status import refresh_status
from billing.catalog.model import Catalog
from billing.changes import Change, changing
from billing.context import Context
from billing.entitlements import account_table
from billing.entitlements.account import Account
from billing.entitlements.resolution import LIVE_STATUSES, SOURCE_ADDON, SOURCE_ASSIGNED
from billing.journal import clear_alerts
from billing.plumbing.formatting import format_money
from billing.plumbing.postgres import columns
from billing.plumbing.tally import Tally
from billing.subscriptions.invoices.arrears import (
    ALERT_AFTER,
    Arrears,
    fell_due,
    find_arrears,
    next_review,
    unpaid_invoices,
)
from billing.subscriptions.invoices.notifications import notify_invoices
from billing.subscriptions.invoices.records import InvoiceRow, load_invoice_rows
from billing.subscriptions.mirror.rows import SubscriptionRow, load_subscription_rows

# The failure that ended a subscription is not notified after this long.
_NOTIFY_WITHIN = timedelta(days=7)
# In place of an attempt's number, for an invoice that nobody tries to charge.
_OVERDUE = 0
CHUNK = 200


class FailedAttempt(NamedTuple):
    """The payment attempt that an `invoice.payment_failed` event reports."""

    invoice: str
    attempt: int


@dataclass
class DunningCase:
    row: SubscriptionRow
    records: list[InvoiceRow]
    arrears: Arrears | None
    # The former `unpaid_since`, set only when the stored arrears change.
    was_unpaid_since: datetime | None = None
    withholds_quota: bool = False

    def was_paid_off(self, now: datetime) -> bool:
        since = self.was_unpaid_since
        paid = (record.invoice for record in self.records if record.invoice.status == "paid")
        if since is None or unpaid_invoices(self.row._replace(status="unpaid"), self.records, now):
            return False
        return any(fell_due(invoice) >= since for invoice in paid)


async def recompute_billing_status(
    change: Change, account_ids: Collection[str], reported: FailedAttempt | None = None
) -> dict[str, Account]:
    """Updates locked accounts' arrears, status and plan, notifies, and returns the accounts."""
    if not account_ids:
        return {}
    records: dict[str | None, list[InvoiceRow]] = defaultdict(list)
    for record in await load_invoice_rows(change, account_ids):
        records[record.invoice.subscription].append(record)
    rows = await load_subscription_rows(change, list(records)) if records else {}
    # An invoice says nothing until its subscription is known to be ours.
    cases = [
        DunningCase(row, records[id], find_arrears(row, records[id], change.catalog, change.now))
        for id, row in rows.items()
    ]
    await _save_arrears(change, cases)
    await notify_invoices(change, [record for id in (None, *rows) for record in records[id]])
    accounts = await refresh_status(change, account_ids)
    for case in cases:
        await notify_payment_failures(change, case, accounts[str(case.row.account_id)], reported)
    await _update_payment_failed(change, accounts, cases)
    await _alert_if_several_plans(change, list(accounts))
    return accounts


async def review_unpaid(ctx: Context) -> Tally:
    """Recomputes the accounts for which an invoice's due date, or `unpaid_days`, has passed."""
    reviewed, after = Tally(), ""
    while True:
        async with changing(ctx) as change:
            due = await change.db.fetchval(
                """SELECT ARRAY(SELECT DISTINCT account_id FROM (
                                    SELECT account_id FROM tallyd.subscriptions
                                    WHERE review_at <= $1 OFFSET 0) s
                                WHERE account_id > $2 ORDER BY 1 LIMIT $3)""",
                change.now,
                after,
                CHUNK,
            )
            if not due:
                return reviewed
            after = due[-1]
            reviewed.add(list(await recompute_billing_status(change, await change.lock(due))))


async def _save_arrears(change: Change, cases: list[DunningCase]) -> None:
    if not cases:
        return
    now = change.now
    verdicts = (
        (
            case.row.id,
            case.arrears and case.arrears.since,
            bool(case.arrears and case.arrears.has_lapsed(now)),
            next_review(case.records, case.arrears, now),
            bool(case.arrears and case.arrears.covers_period),
        )
        for case in cases
    )
    before = await change.db.fetch(
        """UPDATE tallyd.subscriptions s
           SET unpaid_since = n.since, lapsed = n.lapsed, review_at = n.review, period_unpaid = n.period
           FROM unnest($1::text[], $2::timestamptz[], $3::boolean[], $4::timestamptz[], $5::boolean[])
               AS n (id, since, lapsed, review, period), tallyd.subscriptions old
           WHERE s.id = n.id AND old.id = n.id AND s.id = ANY ($1::text[])
             AND (s.unpaid_since, s.lapsed, s.review_at, s.period_unpaid)
                 IS DISTINCT FROM (n.since, n.lapsed, n.review, n.period)
           RETURNING s.id, s.account_id, old.unpaid_since, s.lapsed AND NOT old.lapsed""",
        *columns(verdicts, 5),
    )
    by_id = {case.row.id: case for case in cases}
    for id, account_id, unpaid_since, lapses in before:
        by_id[id].was_unpaid_since = unpaid_since
        if lapses:
            message = f"{id} has been unpaid for too long, and gives no access until it is paid."
            change.journal.audit(account_id, "access_suspended", message, {"subscription": id})


async def notify_payment_failures(
    change: Change, case: DunningCase, account: Account, reported: FailedAttempt | None
) -> None:
    """Turns each new failed attempt into an audit line, an event for the app and an email."""
    row, found, key = case.row, case.arrears, f"unpaid:{case.row.id}"
    case.withholds_quota = account.quota_withheld and account.subscription_id == row.id
    if found and not found.is_upgrade and found.since + ALERT_AFTER <= change.now:
        change.journal.alert_ops(key, _unpaid_alert(row, found, change.now), account.id)
    elif case.was_unpaid_since:
        await clear_alerts(change, key)
    failed = found.records if found else _invoice_that_ended_it(case, account, change.now)
    matters = not _is_outranked(row, account, change.catalog)
    for record in failed:
        id, attempts = record.invoice.id, _attempts(record)
        new_attempt = max(attempts - set(record.told_attempts), default=None)
        if new_attempt is not None:
            await _record_failure(
                change, record, new_attempt, _details(case, record, new_attempt, change.now)
            )
        elif found and not account.payment_failed:
            # It failed while it was outranked, so only the timeline has it.
            new_attempt = max(attempts)
        if not matters:
            continue
        if new_attempt is not None:
            details = _details(case, record, new_attempt, change.now)
            change.journal.emit_event(account.id, "payment.failed", details, f"{id}:{new_attempt}")
        # Of several invoices that are heard of at once, one is enough to write about.
        to_mail = {new_attempt} if record is failed[-1] else set()
        if reported and reported.invoice == id and reported.attempt in attempts:
            # A silent first pass may have come upon this failure just ahead of its webhook.
            to_mail.add(reported.attempt)
        for attempt in sorted(each for each in to_mail if each is not None):
            details = _details(case, record, attempt, change.now)
            change.journal.mail(account.id, "payment_failed", details, f"{id}:{attempt}")
        # A mail that is still waiting must be true of what has happened since.
        await change.db.execute(
            """UPDATE tallyd.notices SET data = $3
               WHERE account_id = $1 AND channel = 'email' AND kind = 'payment_failed'
                 AND once_key = $2 AND state = 'pending' AND data <> $3""",
            account.id,
            f"{id}:{max(attempts)}",
            _details(case, record, max(attempts), change.now),
        )


def failure_mail_key(
    row: SubscriptionRow, found: Arrears, account: Account, catalog: Catalog
) -> str | None:
    """The `once` key of the email that `notify_payment_failures` would queue with no event."""
    record = found.records[-1]
    untold = _attempts(record) - set(record.told_attempts)
    if _is_outranked(row, account, catalog) or (account.payment_failed and not untold):
        return None
    return f"{record.invoice.id}:{max(untold or _attempts(record))}"


async def _update_payment_failed(
    change: Change, accounts: Mapping[str, Account], cases: Sequence[DunningCase]
) -> None:
    # Being outranked clears no flag, and keeps none that another subscription's payment clears.
    cleared = {c.row.account_id for c in cases if c.was_unpaid_since and not c.arrears}
    owing = {
        account.id
        for case in cases
        if case.arrears and (account := accounts[str(case.row.account_id)])
        if (account.payment_failed and account.id not in cleared)
        or not _is_outranked(case.row, account, change.catalog)
    }
    paid_off = {case.row.account_id for case in cases if case.was_paid_off(change.now)}
    running = {
        c.row.account_id for c in cases if c.was_unpaid_since and c.row.status in LIVE_STATUSES
    }
    changed = [each for id, each in accounts.items() if each.payment_failed != (id in owing)]
    for account in changed:
        account.payment_failed = account.id in owing
        if account.payment_failed:
            continue
        if account.id in paid_off:
            change.journal.audit(
                account.id, "payment_recovered", "No failed payment is outstanding."
            )
        else:
            message = "The failed payment no longer affects access. It was not paid."
            change.journal.audit(account.id, "payment_given_up", message)
        # Where the subscription has ended unpaid, `account.changed` says so.
        if account.id in paid_off or account.id in running:
            data = {"paid": account.id in paid_off}
            change.journal.emit_event(account.id, "payment.recovered", data)
    if changed:
        await account_table.set_payment_failed(change, {a.id: a.id in owing for a in changed})


def _is_outranked(row: SubscriptionRow, account: Account, catalog: Catalog) -> bool:
    """Whether another subscription, or ops, give as much, so that paying this one keeps nothing."""
    is_given = account.plan_source == SOURCE_ASSIGNED or account.subscription_id not in (
        None,
        row.id,
    )
    is_as_high = catalog.rank(account.plan) >= catalog.rank(row.plan)
    return bool(row.plan) and is_given and account.status in LIVE_STATUSES and is_as_high


def _invoice_that_ended_it(case: DunningCase, account: Account, now: datetime) -> list[InvoiceRow]:
    row = case.row
    has_just_ended = (
        row.status == "canceled" and row.ended_at and now < row.ended_at + _NOTIFY_WITHIN
    )
    if has_just_ended and row.end_reason == "payment_failed" and account.subscription_id == row.id:
        return unpaid_invoices(row._replace(status="unpaid"), case.records, now)[-1:]
    return []


def _attempts(record: InvoiceRow) -> set[int]:
    if record.invoice.due_at:
        return {_OVERDUE}
    return set(record.failed_attempts) or {max(record.invoice.attempts, 1)}


def _details(
    case: DunningCase, record: InvoiceRow, attempt: int, now: datetime
) -> dict[str, object]:
    invoice, found = record.invoice, case.arrears
    access = "running" if found else "ended"
    if found and found.withholds_access(now):
        access = "suspended"
    elif found and found.is_upgrade:
        access = "unchanged"
    is_payable = found is not None and invoice.status != "void"
    return {
        "invoice": invoice.id,
        "amount": invoice.amount_due,
        "currency": invoice.currency,
        "attempt": attempt,
        "next_attempt_at": invoice.next_attempt_at if is_payable else None,
        "invoice_url": invoice.url if is_payable else None,
        "overdue": invoice.due_at is not None,
        "voided": invoice.status == "void",
        "access": access,
        "addon": case.row.plan is None,
        "access_ends_at": found and found.access_ends_at,
    } | ({"quota_withheld": True} if case.withholds_quota else {})


async def _record_failure(
    change: Change, record: InvoiceRow, attempt: int, details: dict[str, object]
) -> None:
    id, account_id = record.invoice.id, record.account_id
    await change.db.execute(
        "UPDATE tallyd.invoices SET told_attempts = $2 WHERE id = $1", id, sorted(_attempts(record))
    )
    message = f"Payment of invoice {id} failed (attempt {attempt})."
    if record.invoice.due_at:
        message = f"Invoice {id} was due on {record.invoice.due_at:%Y-%m-%d}, and is not paid."
    change.journal.audit(account_id, "payment_failed", message, details)


def _unpaid_alert(row: SubscriptionRow, found: Arrears, now: datetime) -> str:
    first = found.records[0].invoice
    owed = format_money(sum(record.invoice.amount_due for record in found.records), first.currency)
    access = "It still gives access: cancel it, or set stripe.unpaid_days."
    if found.withholds_access(now):
        access = "It gives no access until it is paid."
    elif found.access_ends_at:
        access = f"Access ends on {found.access_ends_at:%Y-%m-%d}."
    return (
        f"{row.id} has been unpaid since {found.since:%Y-%m-%d}, from the invoice {first.id} on, "
        f"and owes {owed}. {access}"
    )


async def _alert_if_several_plans(change: Change, account_ids: list[str]) -> None:
    """Alerts ops to two running plans. One that has lapsed here counts: Stripe still charges it."""
    rows = await change.db.fetch(
        """SELECT account_id, string_agg(format('%s (%s)', id, plan), ', ' ORDER BY id)
           FROM tallyd.subscriptions
           WHERE account_id = ANY ($1::text[]) AND status = ANY ($2::text[]) AND plan_source <> $3
           GROUP BY account_id HAVING count(*) > 1""",
        account_ids,
        list(LIVE_STATUSES),
        SOURCE_ADDON,
    )
    running = {row[0]: row[1] for row in rows}
    for id in account_ids:
        if id in running:
            message = (
                f"The account {id!r} has several running subscriptions to plans: {running[id]}. "
                "Only one counts. In Stripe, cancel what is not wanted, and refund it if need be."
            )
            change.journal.alert_ops(f"two_plans:{id}", message, id)
        else:
            change.journal.clear_alert(f"two_plans:{id}")
