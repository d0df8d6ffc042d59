"""What an account has at Stripe right now. Every action finds its subscriptions here."""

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
    # Those of its schedule's next phase.
    next_terms: PricedItems | None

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
        """As after a failed bank debit, whose invoice Stripe voids."""
        return self.arrears is not None and not self.arrears.can_be_paid


async def linked_customers(turn: LockedAccount) -> list[str]:
    async with turn.ctx.transaction() as tx:
        return await customers_of(tx, turn.account.id)


async def sync_account_subscriptions(turn: LockedAccount) -> list[CurrentSubscription]:
    """The account's subscriptions, the one that counts first.

    The mirror takes in all that its customers have, and says which of them are the account's.
    """
    readings: dict[str | None, FetchedSubscription] = {}
    for customer in await linked_customers(turn):
        try:
            async for page in reads.subscriptions(turn.ctx, customer):
                for reading in page:
                    await save_subscription(turn.ctx, reading)
                    readings[reading.id] = reading
        except StripeRefusal as refusal:
            # A customer that was deleted, or that belongs to the other mode.
            if refusal.stripe_code != "resource_missing":
                raise
    found = []
    async with turn.ctx.transaction() as tx:
        bills = await load_invoice_rows(tx, [turn.account.id])
        for id, row in (await load_subscription_rows(tx, list(readings))).items():
            if row.account_id == turn.account.id:
                own = [bill for bill in bills if bill.invoice.subscription == id]
                owed, read = find_arrears(row, own, tx.catalog, tx.now), readings[id]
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

    def weight(held: CurrentSubscription) -> tuple[object, ...]:
        row = held.row
        return held.is_live, turn.catalog.rank(row.plan), row.status == "active", row.created_at

    return sorted(found, key=weight, reverse=True)


def plan_subscription(everything: list[CurrentSubscription]) -> CurrentSubscription | None:
    return next((held for held in everything if held.is_live and held.row.plan), None)


def no_subscription(turn: LockedAccount) -> Conflict:
    message = (
        f"The account {turn.account.id!r} has no active subscription. Start one with Checkout."
    )
    return Conflict("no_subscription", message)


async def owns_subscription(turn: LockedAccount, subscription_id: str) -> bool:
    query = "SELECT true FROM tallyd.subscriptions WHERE id = $1 AND account_id = $2"
    return bool(await turn.ctx.pool.fetchval(query, subscription_id, turn.account.id))


async def edit_subscription(turn: LockedAccount, subscription_id: str) -> SubscriptionEditor:
    """The only way to write to a subscription."""
    if not await owns_subscription(turn, subscription_id):
        raise no_subscription(turn)
    return await SubscriptionEditor.open(turn.stripe, turn.key, subscription_id)


async def sync_after_write(turn: LockedAccount, editor: SubscriptionEditor) -> None:
    """After a change that stands, and may have been charged, even if Stripe is now out of reach."""
    began = await redis_micros(turn.ctx)
    try:
        await sync_subscription(turn.ctx, editor.id)
    except PassingFault:
        await save_subscription(turn.ctx, FetchedSubscription(began, editor.body))
