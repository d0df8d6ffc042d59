"""An account's Stripe customers: linking, moving, deletion, email addresses and erasure."""

from collections.abc import Mapping
from uuid import uuid4

from billing.changes import Change, changing
from billing.context import Context, Transaction
from billing.errors import Conflict, InvalidInput
from billing.plumbing.tally import Tally
from billing.stripe import reads
from billing.stripe.checkout import set_email
from billing.stripe.client import Stripe, StripeRefusal
from billing.stripe.instance_name import is_foreign
from billing.stripe.models import ENDED, CustomerRef
from billing.subscriptions.invoices.dunning import recompute_billing_status
from billing.subscriptions.mirror import links
from billing.subscriptions.mirror.customer_lock import LockedCustomer, lock_customers
from billing.subscriptions.mirror.rows import Difference, compare
from billing.subscriptions.mirror.upsert import remap_customers

_NEXT_STALE_EMAIL = """
    SELECT c.id, c.account_id, c.former_emails, a.email, EXISTS (
               SELECT FROM tallyd.subscriptions WHERE customer_id = c.id AND account_id <> a.id
                 AND status NOT IN ('canceled', 'incomplete_expired')) AS is_shared
    FROM tallyd.customers c JOIN tallyd.accounts a ON a.id = c.account_id
    WHERE c.former_emails IS NOT NULL AND c.id > $1 ORDER BY c.id LIMIT 1
"""


async def link_named_account(
    change: Change, locked: LockedCustomer, *, is_ours: bool = False
) -> None:
    """Links the customer to the account that an event names.

    Another product may use the same metadata key, so an account is made only for what `is_ours`.
    """
    customer, named = locked.ref.customer, locked.named
    is_ours = is_ours if locked.ours is None else locked.ours
    links.alert_account_mismatch(
        change, locked, locked.ref.account(change.catalog) if locked.owner else None
    )
    may_link = is_ours or (locked.named_exists and locked.ours is None)
    if customer and named and may_link and not locked.link:
        await links.create_accounts(change, [] if locked.named_exists else [named])
        written = await remap_customers(change, await links.write_links(change, {customer: named}))
        await recompute_billing_status(change, {named, *written.accounts})
        locked.link, locked.named_exists = named, True
        locked.owner = locked.owner or (named if locked.ours else None)
    elif not locked.owner and named != locked.link:
        await links.save_claims(change, [locked])
    await links.fill_missing_emails(change, [locked])


def check_customer_id(customer: str) -> str:
    if customer.isascii() and customer.replace("-", "_").isidentifier() and len(customer) <= 255:
        return customer
    message = f"customer must be a Stripe id such as cus_123, not {customer[:80]!r}."
    raise InvalidInput("invalid_request", message)


async def link_customer(
    change: Change, customer_id: str, account_id: str, *, move: bool = False
) -> None:
    await link_customers(change, {customer_id: account_id}, move=move)


async def link_customers(
    change: Change, given: Mapping[str, str], *, move: bool = False
) -> list[str]:
    """Links customers to accounts, and returns those that gained one. Call it before locking any.

    `move` takes the customer from another account, and its subscriptions whatever they name.
    """
    key = change.catalog.stripe.account_key
    refs = [(CustomerRef(customer, metadata=({key: id},)), None) for customer, id in given.items()]
    new = {}
    for locked, (customer, account_id) in zip(
        await lock_customers(change, refs), given.items(), strict=True
    ):
        former = locked.link
        if not locked.named_exists:
            await change.lock_one(account_id)
        if locked.erased:
            raise Conflict("customer_erased", f"{customer} belonged to an account that was erased.")
        if former == account_id:
            continue
        if former and not move:
            message = (
                f"{customer} is linked to the account {former!r}. To move it, use --move "
                "(or `move` in the API)."
            )
            raise Conflict("customer_taken", message)
        new[customer] = account_id
        if former:
            message = f"Stripe customer {customer} moved to another account."
            change.journal.audit(former, "customer_unlinked", message, {"customer": customer})
    waiting = await links.write_links(change, new)
    if move:
        await change.db.execute(
            """WITH events AS (
                   UPDATE tallyd.webhook_events SET account_id = ($2::text[])[array_position($1, customer_id)]
                   WHERE customer_id = ANY ($1::text[])
               )
               UPDATE tallyd.customers SET moved_at = $3, former_emails = NULL WHERE id = ANY ($1)""",
            list(given),
            list(given.values()),
            change.now,
        )
    written = await remap_customers(change, given if move else waiting, moving=move)
    await recompute_billing_status(change, written.accounts)
    return list(new.values())


async def mark_customer_deleted(change: Change, locked: LockedCustomer) -> list[Difference]:
    """Ends a deleted customer's subscriptions, as Stripe does. No later payload brings them back."""
    customer = locked.ref.customer
    if locked.deleted or customer is None:
        return []
    payers = await change.db.fetch(
        """WITH customer AS (
               INSERT INTO tallyd.customers (id, deleted) VALUES ($1, true)
               ON CONFLICT (id) DO UPDATE SET deleted = true
           )
           UPDATE tallyd.subscriptions
           SET status = CASE status WHEN 'incomplete' THEN 'incomplete_expired' ELSE 'canceled' END,
               pending_plan = NULL, pending_interval = NULL
           WHERE customer_id = $1 AND status <> ALL ($2::text[]) RETURNING account_id""",
        customer,
        ENDED,
    )
    locked.deleted = True
    accounts = set(filter(None, (locked.link, *(row[0] for row in payers))))
    for account_id in accounts:
        message = f"Stripe customer {customer} was deleted."
        change.journal.audit(account_id, "customer_deleted", message, {"customer": customer})
    await recompute_billing_status(change, accounts)
    return compare(customer, {"deleted": (False, True)}) if accounts else []


async def customers_of(tx: Transaction, account_id: str) -> list[str]:
    """The customers that are linked to the account or pay for it, and that Stripe still has.

    The one whose subscription counts is first, then the oldest.
    """
    rows = await tx.db.fetch(
        """SELECT c.id FROM tallyd.accounts a
           JOIN tallyd.customers c ON c.id = ANY (
               ARRAY(SELECT id FROM tallyd.customers WHERE account_id = $1)
               || ARRAY(SELECT customer_id FROM tallyd.subscriptions WHERE account_id = $1))
           LEFT JOIN tallyd.subscriptions s ON s.id = a.subscription_id AND s.customer_id = c.id
           WHERE a.id = $1 AND NOT c.deleted ORDER BY s.id IS NULL, c.linked_at, c.id""",
        account_id,
    )
    return [row["id"] for row in rows]


async def push_emails_to_stripe(ctx: Context) -> Tally:
    """Gives Stripe the accounts' new addresses, for receipts and invoices. Counts the customers."""
    changed, after = Tally(), ""
    while row := await ctx.pool.fetchrow(_NEXT_STALE_EMAIL, after):
        customer, account_id, former, email, is_shared = row
        after, refusal = customer, None
        try:
            if ctx.settings.stripe_secret_key and not is_shared:
                changed.add([customer] * await _push_email(ctx, customer, former, email))
        except StripeRefusal as error:
            refusal = error.message
        async with changing(ctx) as change:
            # If the address has changed again meanwhile, the customer goes on waiting.
            await change.db.execute(
                """UPDATE tallyd.customers SET former_emails = NULL
                   WHERE id = $1 AND former_emails = $2""",
                customer,
                former,
            )
            if refusal and await change.db.fetchval(
                "SELECT true FROM tallyd.accounts WHERE id = $1", account_id
            ):
                message = f"Could not update the email address of {customer} in Stripe. {refusal}"
                change.journal.alert_ops(f"address:{customer}", message, account_id)
    return changed


async def _push_email(ctx: Context, customer: str, former: list[str], email: str) -> bool:
    """Updates a customer's address, unless it was never the account's. Returns whether it differed."""
    if (known := await reads.customer(ctx, customer)) is None or known[1]:
        return False
    theirs = known[0].email
    if theirs == email or (theirs and theirs.lower() not in map(str.lower, former)):
        return False
    if await is_foreign(ctx, known[0]):
        return False
    if not ctx.dry_run:
        await set_email(ctx.service(Stripe), f"tallyd-email-{uuid4()}", customer, email)
    return True


async def erase_from_mirror(change: Change, account_id: str) -> None:
    """The first step of an erasure. It leaves the account only the customers that go with it."""
    # A customer that also pays for another account goes to that one.
    await change.db.execute(
        """UPDATE tallyd.customers c SET former_emails = NULL, account_id = coalesce((
               SELECT account_id FROM tallyd.subscriptions
               WHERE customer_id = c.id AND account_id <> $1 ORDER BY created_at, id LIMIT 1), $1)
           WHERE account_id = $1""",
        account_id,
    )
    # Its own rows go with the account. These are those of other products, and of payments.
    await change.db.execute(
        """WITH customers AS (
               SELECT ARRAY(SELECT id FROM tallyd.customers WHERE account_id = $1) AS ids
           ), claims AS (
               DELETE FROM tallyd.claims USING customers
               WHERE named = $1 OR customer_id = ANY (ids) RETURNING subject
           ), subscriptions AS (
               DELETE FROM tallyd.subscriptions WHERE account_id IS NULL AND id IN (
                   SELECT subject FROM claims
                   UNION SELECT id FROM tallyd.subscriptions, customers WHERE customer_id = ANY (ids))
           ), invoices AS (
               DELETE FROM tallyd.invoices WHERE id IN (
                   SELECT id FROM tallyd.invoices WHERE account_id = $1
                   UNION SELECT id FROM tallyd.invoices, customers WHERE customer_id = ANY (ids))
               RETURNING id
           ), payments AS (
               DELETE FROM tallyd.payments WHERE id IN (
                   SELECT p.id FROM tallyd.payments p JOIN invoices i ON i.id = p.invoice_id
                   UNION SELECT id FROM tallyd.payments, customers WHERE customer_id = ANY (ids))
               RETURNING id
           )
           DELETE FROM tallyd.reversals
           WHERE source IN (SELECT id FROM invoices UNION SELECT id FROM payments
                            UNION SELECT payment_id FROM tallyd.pack_lots WHERE account_id = $1)""",
        account_id,
    )
