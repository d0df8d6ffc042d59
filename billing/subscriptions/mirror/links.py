"""Writing which account a Stripe customer belongs to. The customer must be locked."""

from collections.abc import Collection, Mapping, Sequence

from billing.accounts.profiles import is_email_address
from billing.accounts.registration import insert_account
from billing.changes import Change
from billing.entitlements import account_table
from billing.plumbing.postgres import columns
from billing.subscriptions.mirror.customer_lock import LockedCustomer


async def accounts_exist(change: Change, names: Collection[str]) -> dict[str, bool]:
    """Whether each account exists. One that was erased is left out."""
    if not names:
        return {}
    rows = await change.db.fetch(
        """SELECT name, EXISTS (SELECT FROM tallyd.accounts WHERE id = name COLLATE "C")
           FROM unnest($1::text[]) name WHERE NOT EXISTS (
               SELECT FROM tallyd.erased WHERE kind = 'account' AND digest = tallyd.digest(name))""",
        list(names),
    )
    return {row[0]: row[1] for row in rows}


async def create_accounts(change: Change, ids: Collection[str]) -> None:
    """Creates and locks accounts that Stripe names before the app has registered them."""
    for id in sorted(ids):
        await insert_account(change, id, None)
    if ids:
        await change.lock(ids)


async def write_links(change: Change, links: Mapping[str, str]) -> list[str]:
    """Links each customer to its account. Returns the customers whose subscriptions waited for it."""
    if not links:
        return []
    waiting: list[str] = await change.db.fetchval(
        """WITH customers AS (
               INSERT INTO tallyd.customers (id, account_id, linked_at)
               SELECT *, $3 FROM unnest($1::text[], $2::text[])
               ON CONFLICT (id) DO UPDATE SET account_id = excluded.account_id, linked_at = $3
           ), claims AS (
               DELETE FROM tallyd.claims WHERE subject = ANY ($1)
           ), events AS (
               UPDATE tallyd.webhook_events SET account_id = ($2)[array_position($1, customer_id)]
               WHERE customer_id = ANY ($1) AND account_id IS NULL
           ), invoices AS (
               UPDATE tallyd.invoices i SET account_id = ($2)[array_position($1, customer_id)]
               WHERE customer_id = ANY ($1)
                 AND NOT EXISTS (SELECT FROM tallyd.subscriptions WHERE id = i.subscription_id)
           )
           SELECT ARRAY(SELECT DISTINCT customer_id FROM tallyd.subscriptions
                        WHERE customer_id = ANY ($1) AND account_id IS NULL
                          AND plan_source IS NOT NULL)""",
        list(links),
        list(links.values()),
        change.now,
    )
    for customer, account_id in links.items():
        message = f"Linked to Stripe customer {customer}."
        change.journal.audit(account_id, "customer_linked", message, {"customer": customer})
    return waiting


async def save_claims(change: Change, customer_locks: Sequence[LockedCustomer]) -> None:
    """Saves the account that each customer names, for when its subscription turns out to be ours."""
    claims = {
        h.ref.subscription or h.ref.customer: (h.ref.customer, h.named, h.email, change.now)
        for h in customer_locks
        if h.named and h.ref.customer
    }
    if claims:
        await change.db.execute(
            """INSERT INTO tallyd.claims AS old SELECT * FROM unnest(
                   $1::text[], $2::text[], $3::text[], $4::text[], $5::timestamptz[])
               ON CONFLICT (subject) DO UPDATE SET named = excluded.named, email = excluded.email
               WHERE (old.named, old.email) IS DISTINCT FROM (excluded.named, excluded.email)""",
            *columns(((subject, *rest) for subject, rest in claims.items()), 5),
        )


async def fill_missing_emails(change: Change, customer_locks: Sequence[LockedCustomer]) -> None:
    """Gives the customer's email address to an account that has none."""
    found = {
        h.account_id: h.email
        for h in customer_locks
        if h.account_id and is_email_address(h.email or "")
    }
    if found:
        await account_table.set_missing_emails(change, found)


def alert_account_mismatch(change: Change, locked: LockedCustomer, name: str | None) -> None:
    """Alerts ops when a subscription has not gone to the account that Stripe names."""
    customer, owner = locked.ref.customer, locked.owner
    if name and locked.ours and name != owner and not locked.moved_at:
        why = f"it is linked to {owner!r}" if owner else "that cannot be an account's id"
        message = f"Stripe names the account {name[:80]!r} for {customer}, but {why}."
        change.journal.alert_ops(f"account:{customer}", message, owner)
