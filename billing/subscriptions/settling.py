"""Bringing accounts in line with their subscriptions and invoices, whatever order those came in."""

from collections import defaultdict
from collections.abc import Collection

from billing.accounts.standing import refresh_standing
from billing.changes import Change, changing
from billing.context import Context
from billing.entitlements.account import Account
from billing.entitlements.resolution import ADDON, LIVE
from billing.plumbing.postgres import columns
from billing.plumbing.tally import Tally
from billing.subscriptions.arrears import arrears, next_review
from billing.subscriptions.dunning import Case, Report, flag, tell_of_failures
from billing.subscriptions.invoice_news import tell_of_invoices
from billing.subscriptions.invoices import Bill, load_bills
from billing.subscriptions.rows import load_rows

CHUNK = 200


async def settle(
    change: Change, account_ids: Collection[str], reported: Report | None = None
) -> dict[str, Account]:
    """The accounts must be locked. Returns them as they are afterwards."""
    if not account_ids:
        return {}
    bills: dict[str | None, list[Bill]] = defaultdict(list)
    for bill in await load_bills(change, account_ids):
        bills[bill.invoice.subscription].append(bill)
    rows = await load_rows(change, list(bills)) if bills else {}
    # An invoice says nothing until its subscription is known to be ours.
    cases = [
        Case(row, bills[id], arrears(row, bills[id], change.catalog, change.now))
        for id, row in rows.items()
    ]
    await _store(change, cases)
    await tell_of_invoices(change, [bill for id in (None, *rows) for bill in bills[id]])
    accounts = await refresh_standing(change, account_ids)
    for case in cases:
        await tell_of_failures(change, case, accounts[str(case.row.account_id)], reported)
    await flag(change, accounts, cases)
    await _tell_of_two_plans(change, list(accounts))
    return accounts


async def _tell_of_two_plans(change: Change, account_ids: list[str]) -> None:
    """By Stripe's status: a subscription that has lapsed here is still charged for there."""
    rows = await change.db.fetch(
        """SELECT account_id, string_agg(format('%s (%s)', id, plan), ', ' ORDER BY id)
           FROM tallyd.subscriptions
           WHERE account_id = ANY ($1::text[]) AND status = ANY ($2::text[]) AND plan_source <> $3
           GROUP BY account_id HAVING count(*) > 1""",
        account_ids,
        list(LIVE),
        ADDON,
    )
    running = {row[0]: row[1] for row in rows}
    for id in account_ids:
        if id in running:
            message = (
                f"The account {id!r} has several running subscriptions to plans: {running[id]}. "
                "Only one counts. In Stripe, cancel what is not wanted, and refund it if need be."
            )
            change.journal.tell_ops(f"two_plans:{id}", message, id)
        else:
            change.journal.clear_alert(f"two_plans:{id}")


async def _store(change: Change, cases: list[Case]) -> None:
    if not cases:
        return
    now = change.now
    verdicts = (
        (
            case.row.id,
            case.arrears and case.arrears.since,
            bool(case.arrears and case.arrears.has_lapsed(now)),
            next_review(case.bills, case.arrears, now),
        )
        for case in cases
    )
    before = await change.db.fetch(
        """UPDATE tallyd.subscriptions s
           SET unpaid_since = n.since, lapsed = n.lapsed, review_at = n.review
           FROM unnest($1::text[], $2::timestamptz[], $3::boolean[], $4::timestamptz[])
               AS n (id, since, lapsed, review), tallyd.subscriptions old
           WHERE s.id = n.id AND old.id = n.id AND s.id = ANY ($1::text[])
             AND (s.unpaid_since, s.lapsed, s.review_at) IS DISTINCT FROM (n.since, n.lapsed, n.review)
           RETURNING s.id, s.account_id, old.unpaid_since, s.lapsed AND NOT old.lapsed""",
        *columns(verdicts, 4),
    )
    by_id = {case.row.id: case for case in cases}
    for id, account_id, unpaid_since, lapses in before:
        by_id[id].was_unpaid_since = unpaid_since
        if lapses:
            message = f"{id} has been unpaid for too long, and gives no access until it is paid."
            change.journal.audit(account_id, "access_suspended", message, {"subscription": id})


async def review_unpaid(ctx: Context) -> Tally:
    """Settles the accounts for which a date has passed: an invoice's, or that of `unpaid_days`."""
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
            reviewed.add(list(await settle(change, await change.lock(due))))
