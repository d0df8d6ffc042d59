"""A subscription's money at Stripe: what was collected, what has gone back, and refunding it.

A subscription's status does not say whether its money has come.
"""

from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import takewhile
from typing import TYPE_CHECKING, Any

from billing.catalog.windows import Window
from billing.stripe import payment_models
from billing.stripe.client import Stripe, StripeRefusal, create_once
from billing.stripe.fields import Json, entries, id_of, integer, part
from billing.stripe.models import INSTANCE_KEY, REFUND_ID
from billing.stripe.payment_models import (
    SUBSCRIPTION_UPDATE,
    is_proration,
    line_price,
    payment_activity,
)
from billing.stripe.reads import invoice_lines

if TYPE_CHECKING:
    from stripe import RequestOptions
    from stripe._v1_services import V1Services

# From docs.stripe.com/billing/subscriptions/pending-updates. Apple Pay and Google Pay are cards.
_CAN_WAIT = {
    *("card", "link", "alipay", "amazon_pay", "afterpay_clearpay", "cashapp", "eps", "gopay"),
    *("kakao_pay", "klarna", "kr_card", "naver_pay", "ng_card", "paypal", "payto", "pix"),
    *("promptpay", "revolut_pay", "satispay", "crypto", "swish", "twint", "upi", "wechat_pay"),
}


@dataclass(frozen=True)
class Reversed:
    amount: int
    # Of tallyd's own refunds, failed ones too: the row's id -> the amount.
    tags: dict[str, int]


@dataclass
class PeriodFunds:
    """What was billed for the current period. Stripe credits unused time whatever became of it."""

    billed: int = 0
    # Never to be collected, or gone back.
    lost: int = 0
    # An invoice that is still to be paid, as a renewal is in its first hour.
    awaited: str | None = None

    @property
    def is_whole(self) -> bool:
        return not self.lost and not self.awaited

    def covers(self, unused: float) -> bool:
        """Whether enough is kept to credit this share of the period."""
        return not self.lost or self.billed - self.lost >= self.billed * unused


@dataclass(frozen=True)
class PaidInvoice:
    id: str
    currency: str
    created_at: datetime
    # Billed for a change within a period.
    mid_period: bool
    # Each line's amount, and the end of the time that it is for.
    lines: tuple[tuple[int, datetime], ...]
    # For more seats or an add-on, beside the plan that an earlier invoice paid for.
    only_adds: bool


def _payment_param(payment: str) -> dict[str, Any]:
    """The parameter by which Stripe's calls take this payment."""
    return {"payment_intent" if payment.startswith("pi_") else "charge": payment}


async def invoice_payments(stripe: Stripe, invoice: str) -> dict[str, int]:
    """Payment intent or charge -> its amount. Money paid outside Stripe is left out."""
    page = await stripe.call(
        lambda v1: v1.invoice_payments.list_async(
            {"invoice": invoice, "status": "paid", "limit": 100}
        )
    )
    found = {}
    for each in page.data:
        source = each.payment.to_dict()
        if id := id_of(source.get("payment_intent") or source.get("charge")):
            found[id] = each.amount_paid or 0
    return found


async def amount_reversed(stripe: Stripe, payment: str, invoice: str | None) -> Reversed:
    """What has gone back of a payment, by refunds, disputes and credit notes.

    A credit note names no payment, so it counts against each one of its invoice.
    """
    params: Any = _payment_param(payment) | {"limit": 100}
    page = await stripe.call(lambda v1: v1.refunds.list_async(params))
    refunds = [payment_activity("refund", each.to_dict(for_json=True)) for each in page.data]
    amount = sum(r.reversal.amount for r in refunds if r.reversal and r.reversal.takes_money)
    amount += await _disputed(stripe, payment, params)
    if invoice:
        read = await stripe.call(lambda v1: v1.invoices.retrieve_async(invoice))
        amount += await _credited_without_refund(stripe, read.to_dict(for_json=True))
    return Reversed(
        amount, {r.own_id: r.reversal.amount for r in refunds if r.own_id and r.reversal}
    )


async def _disputed(stripe: Stripe, payment: str, params: Any) -> int:
    try:
        page = await stripe.call(lambda v1: v1.disputes.list_async(params))
    except StripeRefusal:
        # A restricted key may not read disputes. A charge says that it had one, and no more.
        if payment.startswith("pi_"):
            charges = (await stripe.call(lambda v1: v1.charges.list_async(params))).data
        else:
            charges = [await stripe.call(lambda v1: v1.charges.retrieve_async(payment))]
        return sum(each.amount for each in charges if each.to_dict().get("disputed"))
    disputes = (
        payment_activity("dispute", each.to_dict(for_json=True)).reversal for each in page.data
    )
    return sum(each.amount for each in disputes if each and each.takes_money)


async def _credited_without_refund(stripe: Stripe, invoice: Json) -> int:
    """The amount credited as a balance or outside Stripe. If the notes are unreadable, all of it."""
    if not (credited := integer(invoice.get("post_payment_credit_notes_amount"))):
        return 0
    try:
        page = await stripe.call(
            lambda v1: v1.credit_notes.list_async({"invoice": invoice["id"], "limit": 100})
        )
    except StripeRefusal:
        return credited
    notes = [each.to_dict(for_json=True) for each in page.data if each.status != "void"]
    refunds = (part(refund) for note in notes for refund in entries(note.get("refunds")))
    return max(credited - sum(integer(each.get("amount_refunded")) or 0 for each in refunds), 0)


async def payment_statuses(stripe: Stripe, invoice: str) -> set[str]:
    """The statuses of the payment intents that have yet to pay the invoice."""
    page = await stripe.call(
        lambda v1: v1.invoice_payments.list_async(
            {"invoice": invoice, "status": "open", "expand": ["data.payment.payment_intent"]}
        )
    )
    intents = (part(each.to_dict(for_json=True), "payment", "payment_intent") for each in page.data)
    return {intent["status"] for intent in intents if intent}


async def period_funds(
    stripe: Stripe, subscription: str, ignoring: str | None = None
) -> PeriodFunds:
    """What was billed and lost in the current period. `ignoring` is a pending update's invoice."""
    page = await stripe.call(
        lambda v1: v1.invoices.list_async({"subscription": subscription, "limit": 100})
    )
    found = PeriodFunds()
    for given in (each.to_dict(for_json=True) for each in page.data):
        invoice = payment_models.invoice(given)
        # An upgrade that was never paid for never happened.
        if (invoice.status, invoice.reason) == (
            "void",
            SUBSCRIPTION_UPDATE,
        ) or invoice.id == ignoring:
            continue
        found.billed += (billed := max(invoice.total, 0))
        if invoice.status in ("draft", "open"):
            found.awaited = invoice.id
        elif invoice.status != "paid":
            found.lost += billed
        else:
            found.lost += integer(given.get("pre_payment_credit_notes_amount")) or 0
            paid = await invoice_payments(stripe, invoice.id)
            gone = sum([(await amount_reversed(stripe, id, invoice.id)).amount for id in paid])
            found.lost += max(gone, integer(given.get("post_payment_credit_notes_amount")) or 0)
        if invoice.opens_period:
            break
    return found


async def supports_pending_updates(stripe: Stripe, subscription: Json) -> bool:
    """Whether Stripe can make a change wait for its payment. With a bank debit it cannot."""
    if subscription.get("collection_method") != "charge_automatically":
        return False
    try:
        method = subscription.get("default_payment_method") or subscription.get("default_source")
        if not method:
            payer = str(id_of(subscription["customer"]))
            customer = (await stripe.call(lambda v1: v1.customers.retrieve_async(payer))).to_dict()
            method = part(customer, "invoice_settings").get("default_payment_method")
            method = method or customer.get("default_source")
        if id := id_of(method):
            return (
                await stripe.call(lambda v1: v1.payment_methods.retrieve_async(id))
            ).type in _CAN_WAIT
    except StripeRefusal:
        # A restricted key may not read payment methods. `tallyd doctor` says so.
        pass
    allowed = part(subscription, "payment_settings").get("payment_method_types")
    return not allowed or not _CAN_WAIT.isdisjoint(allowed)


def _at(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


async def current_period(stripe: Stripe, subscription: str) -> Window:
    read = await stripe.call(lambda v1: v1.subscriptions.retrieve_async(subscription))
    item = max(read["items"].data, key=lambda each: each.current_period_end)
    return Window(_at(item.current_period_start), _at(item.current_period_end))


async def paid_invoices(stripe: Stripe, subscription: str) -> list[PaidInvoice]:
    """The newest hundred invoices that took money, newest first. Nothing older can be refunded."""
    page = await stripe.call(
        lambda v1: v1.invoices.list_async(
            {"subscription": subscription, "status": "paid", "limit": 100}
        )
    )
    found = []
    for each in (each for each in page.data if each.amount_paid > 0):
        lines, mid_period = (
            await invoice_lines(stripe, each),
            each.billing_reason == SUBSCRIPTION_UPDATE,
        )
        dated = tuple((line["amount"], _at(line["period"]["end"])) for line in lines)
        only_adds = mid_period and _only_adds(lines)
        found.append(
            PaidInvoice(each.id, each.currency, _at(each.created), mid_period, dated, only_adds)
        )
    return found


async def unspent_credit(stripe: Stripe, subscription: str) -> int:
    """What the subscription's invoices have added to the customer's balance since its last payment."""
    page = await stripe.call(
        lambda v1: v1.invoices.list_async(
            {"subscription": subscription, "status": "paid", "limit": 100}
        )
    )
    since = takewhile(lambda each: not each.amount_paid, page.data)
    return max(-sum(each.total for each in since), 0)


def _only_adds(lines: list[Json]) -> bool:
    """Whether every line is a proration, and no price is given up."""
    kept = {line_price(line) for line in lines if line["amount"] > 0}
    return all(is_proration(line) and line_price(line) in kept for line in lines)


async def refund_up_to(
    stripe: Stripe,
    instance: str,
    refund_id: str,
    payment: str,
    invoice: str | None,
    total: int,
    spare_keys: int,
) -> int:
    """Brings what has gone back of the payment up to `total`, once.

    Returns what `refund_id` has given back.
    """
    params: Any = _payment_param(payment) | {
        "reason": "requested_by_customer",
        "metadata": {REFUND_ID: refund_id, INSTANCE_KEY: instance},
    }

    async def find() -> int | None:
        so_far = await amount_reversed(stripe, payment, invoice)
        params["amount"] = total - so_far.amount
        return so_far.tags.get(refund_id, None if params["amount"] > 0 else 0)

    async def create(v1: "V1Services", options: "RequestOptions") -> int:
        return (await v1.refunds.create_async(params, options)).amount

    key = f"tallyd-refund-{refund_id}-{payment}"
    return await create_once(stripe, key, find, create, spare_keys)
