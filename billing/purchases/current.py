"""An account's subscriptions, fresh from Stripe. Every action finds its subscriptions here."""

from dataclasses import dataclass

from billing.entitlements.resolution import LIVE_STATUSES
from billing.errors import Conflict, PassingFault
from billing.purchases.account_lock import LockedAccount
from billing.stripe import reads
from billing.stripe.client import StripeRefusal
from billing.stripe.models import ENDED, PricedItems
from billing.stripe.payment_models import Invoice
from billing.stripe.reads import FetchedSubscription, redis_micros
from billing.stripe.subscriptions import SubscriptionEditor
from billing.subscriptions.invoices.arrears import Arrears, find_arrears
from billing.subscriptions.invoices.records import load_invoice_rows
from billing.subscriptions.mirror.rows import SubscriptionRow, load_subscription_rows
from billing.subscriptions.sync.customers import customers_of
from billing.subscriptions.sync.subscriptions import save_subscription, sync_subscription


@dataclass(frozen=True)
class CurrentSubscription:
    row: SubscriptionRow
    arrears: Arrears | None
    has_lapsed: bool
    has_unpaid_upgrade: bool
    latest_invoice: Invoice | None
    # The next phase of its subscription schedule.
    next_phase: PricedItems | None

    @property
    def id(self) -> str:
        return self.row.id

    @property
    def is_live(self) -> bool:
        return self.row.status in LIVE_STATUSES and not self.has_lapsed

    @property
    def has_ended(self) -> bool:
        return self.row.status in ENDED

    @property
    def ends_with_period(self) -> bool:
        at, end = self.row.cancel_at, self.row.current_period_end
        return bool(at and end and at <= end)

    @property
    def owes(self) -> bool:
        return self.row.status == "past_due" or bool(self.arrears and not self.arrears.is_upgrade)

    @property
    def period_is_unpaid(self) -> bool:
        latest = self.latest_invoice
        if latest and latest.status == "draft" and latest.finalization_error:
            return latest.opens_period or self.owes
        return self.arrears.covers_period if self.arrears else self.owes

    @property
    def cannot_be_paid(self) -> bool:
        """Whether its debt has no payable invoice, as when Stripe voids a failed bank debit's."""
        return self.arrears is not None and not self.arrears.can_be_paid


async def linked_customers(locked: LockedAccount) -> list[str]:
    async with locked.ctx.transaction() as tx:
        return await customers_of(tx, locked.account.id)


async def sync_account_subscriptions(locked: LockedAccount) -> list[CurrentSubscription]:
    """Fetches the account's subscriptions from Stripe, writes them to the mirror, and returns them.

    The mirror stores all that its customers have, and says which of them are the account's.
    The one that gives the plan comes first.
    """
    fetched_by_id: dict[str | None, FetchedSubscription] = {}
    for customer in await linked_customers(locked):
        try:
            async for page in reads.subscriptions(locked.ctx, customer):
                for fetched in page:
                    await save_subscription(locked.ctx, fetched)
                    fetched_by_id[fetched.id] = fetched
        except StripeRefusal as refusal:
            # A customer that was deleted, or that belongs to the other mode.
            if refusal.stripe_code != "resource_missing":
                raise
    found = []
    async with locked.ctx.transaction() as tx:
        invoices = await load_invoice_rows(tx, [locked.account.id])
        for id, row in (await load_subscription_rows(tx, list(fetched_by_id))).items():
            if row.account_id == locked.account.id:
                own = [each for each in invoices if each.invoice.subscription == id]
                owed, read = find_arrears(row, own, tx.catalog, tx.now), fetched_by_id[id]
                has_lapsed = owed is not None and owed.has_lapsed(tx.now)
                coming = read.subscription(tx.catalog).next_terms
                found.append(
                    CurrentSubscription(
                        row,
                        owed,
                        has_lapsed,
                        read.has_unpaid_upgrade,
                        read.latest_invoice(),
                        coming,
                    )
                )

    def priority(sub: CurrentSubscription) -> tuple[object, ...]:
        row = sub.row
        return sub.is_live, locked.catalog.rank(row.plan), row.status == "active", row.created_at

    return sorted(found, key=priority, reverse=True)


def plan_subscription(subs: list[CurrentSubscription]) -> CurrentSubscription | None:
    return next((sub for sub in subs if sub.is_live and sub.row.plan), None)


def no_subscription(locked: LockedAccount) -> Conflict:
    message = (
        f"The account {locked.account.id!r} has no active subscription. Start one with Checkout."
    )
    return Conflict("no_subscription", message)


async def owns_subscription(locked: LockedAccount, subscription_id: str) -> bool:
    query = "SELECT true FROM tallyd.subscriptions WHERE id = $1 AND account_id = $2"
    return bool(await locked.ctx.pool.fetchval(query, subscription_id, locked.account.id))


async def edit_subscription(locked: LockedAccount, subscription_id: str) -> SubscriptionEditor:
    """Opens one of the account's subscriptions for writing. Every write to one starts here."""
    if not await owns_subscription(locked, subscription_id):
        raise no_subscription(locked)
    return await SubscriptionEditor.open(locked.stripe, locked.idempotency_key, subscription_id)


async def sync_after_write(locked: LockedAccount, editor: SubscriptionEditor) -> None:
    """Mirrors a change that stands, and may have been charged, even if Stripe is now out of reach."""
    began = await redis_micros(locked.ctx)
    try:
        await sync_subscription(locked.ctx, editor.id)
    except (PassingFault, StripeRefusal):
        await save_subscription(locked.ctx, FetchedSubscription(began, editor.body))
