"""The refund policy: how much a refund gives back, and from which payments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Literal

from billing.catalog.model import Refunds
from billing.catalog.windows import Window, add_months
from billing.errors import Conflict
from billing.plumbing.formatting import format_money
from billing.purchases.account_lock import LockedAccount
from billing.purchases.current import CurrentSubscription
from billing.stripe.payments import (
    PaidInvoice,
    amount_reversed,
    current_period,
    invoice_payments,
    paid_invoices,
    unspent_credit,
)

Rule = Literal["money_back", "unused_months"]


@dataclass(frozen=True)
class Payment:
    id: str
    amount: int
    # By anyone and by any route: a refund, a dispute or a credit note.
    refunded: int
    # What of `amount` bought the current period: a renewal can also pay for the last one's upgrade.
    for_period: int
    # The period's start, or the moment of an upgrade within it.
    covers_from: datetime
    invoice: str | None = None

    @property
    def left(self) -> int:
        return self.amount - self.refunded


@dataclass(frozen=True)
class RefundPart:
    payment: str
    amount: int
    # So that a refund made by hand after the quote is not made again.
    refunded_before: int
    invoice: str | None = None


@dataclass(frozen=True)
class Quote:
    rule: Rule
    parts: list[RefundPart]
    explanation: str


def not_refundable(message: str) -> Conflict:
    return Conflict("not_refundable", message)


def money_back(last: Sequence[Payment], bought_at: datetime, days: int, now: datetime) -> Quote:
    """Quotes a refund of `last`, the last invoice's payments, counting days from `bought_at`."""
    if not days:
        raise not_refundable(
            "Plans of less than a year are not refunded: refunds.money_back_days is 0."
        )
    if now > (deadline := bought_at + timedelta(days=days)):
        raise not_refundable(
            f"The refund period of {days} days from the purchase or upgrade ended on "
            f"{deadline:%Y-%m-%d %H:%M} UTC."
        )
    explanation = (
        f"This refunds the last payment, because the purchase or upgrade was within {days} days."
    )
    return _quote("money_back", {payment: payment.left for payment in last}, explanation)


def unused_months(payments: Sequence[Payment], year: Window, now: datetime) -> Quote:
    """Quotes an annual plan's unused months. A month that has begun is used. Amounts round down."""
    months = sum(add_months(year.start, month) >= now for month in range(12))
    if not months:
        raise not_refundable("No whole unused month is left in the annual plan.")
    parts = {}
    for payment in payments:
        covered = Fraction(_seconds(payment.covers_from, year.end), _seconds(*year))
        share = min(Fraction(months, 12) / min(covered, Fraction(1)), Fraction(1))
        parts[payment] = min(int(payment.for_period * share), payment.left)
    return _quote("unused_months", parts, f"{months} of the year's 12 months are unused.")


def _seconds(start: datetime, end: datetime) -> int:
    return max(int((end - start).total_seconds()), 1)


def _quote(rule: Rule, amounts: dict[Payment, int], explanation: str) -> Quote:
    parts = [
        RefundPart(p.id, amount, p.refunded, p.invoice)
        for p, amount in amounts.items()
        if amount > 0
    ]
    if not parts:
        raise not_refundable(
            "Nothing is left to refund: nothing was paid, or it was refunded, credited or disputed."
        )
    return Quote(rule, parts, explanation)


async def quote_refund(
    locked: LockedAccount, sub: CurrentSubscription, policy: Refunds
) -> tuple[Quote, str]:
    """The refund that the policy allows for a subscription, and its currency."""
    quote, currency = await _quote_by_policy(locked, sub, policy)
    if not (credit := await unspent_credit(locked.stripe, sub.id)):
        return quote, currency
    said = f"{format_money(credit, currency)} has already gone to the customer's Stripe balance."
    parts = []
    for part in quote.parts:
        if part.amount > credit:
            parts.append(replace(part, amount=part.amount - credit))
        credit = max(credit - part.amount, 0)
    if not parts:
        raise not_refundable(f"Nothing is left to refund: {said}")
    return Quote(quote.rule, parts, f"{quote.explanation} {said}"), currency


async def _quote_by_policy(
    locked: LockedAccount, sub: CurrentSubscription, policy: Refunds
) -> tuple[Quote, str]:
    invoices = await paid_invoices(locked.stripe, sub.id)
    if not invoices:
        raise not_refundable(f"No payment has been made for {sub.id}.")
    period, now = await current_period(locked.stripe, sub.id), await locked.ctx.now()
    # By the period's length, which also works for a price that the catalog does not know.
    if (period.end - period.start).days > 360:
        if not policy.prorate_annual:
            raise not_refundable("Annual plans are not refunded: refunds.prorate_annual is false.")
        # By its lines, since Stripe can date an invoice a second before the period that it opens.
        this_year = [i for i in invoices if any(until >= period.end for _, until in i.lines)]
        payments = [p for each in this_year for p in await _payments(locked, each, period)]
        return unused_months(payments, period, now), invoices[0].currency

    if await locked.ctx.pool.fetchval(
        "SELECT true FROM tallyd.refunds WHERE account_id = $1 AND rule = 'money_back'",
        locked.account.id,
    ):
        raise not_refundable(
            f"The account {locked.account.id!r} has already had its one money-back refund."
        )
    for_plan = next((n for n, each in enumerate(invoices) if not each.only_adds), 0)
    if _bought_longer_than(invoices[for_plan], period):
        raise not_refundable(
            "The last payment was for an annual plan, and it has been used up or turned "
            "into a Stripe credit."
        )
    purchase = invoices[-1].created_at
    bought_at = max(purchase, await _last_upgrade(locked) or purchase)
    last = [p for each in invoices[: for_plan + 1] for p in await _payments(locked, each, period)]
    days = policy.money_back_days
    return money_back(last, bought_at, days, now), invoices[0].currency


def _bought_longer_than(invoice: PaidInvoice, period: Window) -> bool:
    # Months differ by up to three days.
    limit = invoice.created_at + (period.end - period.start) + timedelta(days=4)
    return any(amount > 0 and until > limit for amount, until in invoice.lines)


async def _payments(locked: LockedAccount, invoice: PaidInvoice, period: Window) -> list[Payment]:
    billed = sum(amount for amount, _ in invoice.lines)
    current = sum(amount for amount, until in invoice.lines if until > period.start)
    return [
        Payment(
            id,
            amount,
            (await amount_reversed(locked.stripe, id, invoice.id)).amount,
            amount * max(current, 0) // billed if current < billed and billed > 0 else amount,
            invoice.created_at if invoice.mid_period else period.start,
            invoice.id,
        )
        for id, amount in (await invoice_payments(locked.stripe, invoice.id)).items()
    ]


async def _last_upgrade(locked: LockedAccount) -> datetime | None:
    """When the plan was last upgraded, by the audit log: one prorated later leaves no invoice."""
    at: datetime | None = await locked.ctx.pool.fetchval(
        """SELECT max(at) FROM tallyd.audit
           WHERE account_id = $1 AND kind = 'standing_changed'
             AND data ->> 'interval' IS NOT NULL AND data #>> '{previous,interval}' IS NOT NULL
             AND array_position($2::text[], data ->> 'plan')
                 > array_position($2::text[], data #>> '{previous,plan}')""",
        locked.account.id,
        list(locked.catalog.plans),
    )
    return at
