"""What an account has at Stripe right now. Every action finds its subscriptions here."""

from dataclasses import dataclass

from billing.entitlements.resolution import LIVE
from billing.errors import Conflict, PassingFault
from billing.purchases.account_lock import Turn
from billing.stripe import reads
from billing.stripe.client import StripeRefusal
from billing.stripe.models import ENDED, Terms
from billing.stripe.payment_models import Invoice
from billing.stripe.reads import Reading, redis_micros
from billing.stripe.subscriptions import Editor
from billing.subscriptions.invoices.arrears import Arrears, arrears
from billing.subscriptions.invoices.records import load_bills
from billing.subscriptions.mirror.rows import Row, load_rows
from billing.subscriptions.sync.customers import customers_of
from billing.subscriptions.sync.subscriptions import apply_reading, sync_subscription


@dataclass(frozen=True)
class Held:
    row: Row
    arrears: Arrears | None
    has_lapsed: bool
    has_unpaid_upgrade: bool
    latest_invoice: Invoice | None
    # Those of its schedule's next phase.
    next_terms: Terms | None

    @property
    def id(self) -> str:
        return self.row.id

    @property
    def is_live(self) -> bool:
        return self.row.status in LIVE and not self.has_lapsed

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


async def customers(turn: Turn) -> list[str]:
    async with turn.ctx.transaction() as tx:
        return await customers_of(tx, turn.account.id)


async def read_held(turn: Turn) -> list[Held]:
    """The account's subscriptions, the one that counts first.

    The mirror takes in all that its customers have, and says which of them are the account's.
    """
    readings: dict[str | None, Reading] = {}
    for customer in await customers(turn):
        try:
            async for page in reads.subscriptions(turn.ctx, customer):
                for reading in page:
                    await apply_reading(turn.ctx, reading)
                    readings[reading.id] = reading
        except StripeRefusal as refusal:
            # A customer that was deleted, or that belongs to the other mode.
            if refusal.stripe_code != "resource_missing":
                raise
    found = []
    async with turn.ctx.transaction() as tx:
        bills = await load_bills(tx, [turn.account.id])
        for id, row in (await load_rows(tx, list(readings))).items():
            if row.account_id == turn.account.id:
                own = [bill for bill in bills if bill.invoice.subscription == id]
                owed, read = arrears(row, own, tx.catalog, tx.now), readings[id]
                has_lapsed = owed is not None and owed.has_lapsed(tx.now)
                coming = read.subscription(tx.catalog).next_terms
                found.append(
                    Held(
                        row,
                        owed,
                        has_lapsed,
                        read.has_unpaid_upgrade,
                        read.latest_invoice(),
                        coming,
                    )
                )

    def weight(held: Held) -> tuple[object, ...]:
        row = held.row
        return held.is_live, turn.catalog.rank(row.plan), row.status == "active", row.created_at

    return sorted(found, key=weight, reverse=True)


def giving_plan(everything: list[Held]) -> Held | None:
    return next((held for held in everything if held.is_live and held.row.plan), None)


def no_subscription(turn: Turn) -> Conflict:
    message = (
        f"The account {turn.account.id!r} has no active subscription. Start one with Checkout."
    )
    return Conflict("no_subscription", message)


async def owns(turn: Turn, subscription_id: str) -> bool:
    query = "SELECT true FROM tallyd.subscriptions WHERE id = $1 AND account_id = $2"
    return bool(await turn.ctx.pool.fetchval(query, subscription_id, turn.account.id))


async def edit(turn: Turn, subscription_id: str) -> Editor:
    """The only way to write to a subscription."""
    if not await owns(turn, subscription_id):
        raise no_subscription(turn)
    return await Editor.open(turn.stripe, turn.key, subscription_id)


async def take_in(turn: Turn, editor: Editor) -> None:
    """After a change that stands, and may have been charged, even if Stripe is now out of reach."""
    began = await redis_micros(turn.ctx)
    try:
        await sync_subscription(turn.ctx, editor.id)
    except PassingFault:
        await apply_reading(turn.ctx, Reading(began, editor.body))
