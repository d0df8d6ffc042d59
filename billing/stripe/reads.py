"""Fetching objects and lists from Stripe, with the moment at which each fetch began."""

from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from time import monotonic
from typing import TYPE_CHECKING, Any
from urllib.parse import quote_plus

from billing.catalog.model import Catalog
from billing.context import Context
from billing.stripe import models, payment_models
from billing.stripe.client import Stripe, StripeRefusal
from billing.stripe.events import NEEDED_EVENTS, Event, read_event
from billing.stripe.fields import Json, entries, id_of, part, timestamp
from billing.stripe.instance_name import is_foreign
from billing.stripe.payment_models import Invoice, Payment, PaymentActivity

if TYPE_CHECKING:
    from stripe import Invoice as StripeInvoice
    from stripe import StripeClient
    from stripe.params import InvoiceLineItemListParams

PAGE = 100
SMALLEST_PAGE = 5
# A page that takes longer is followed by one of a quarter its size.
SLOW_PAGE_SECONDS = 5
# Expansions make a list slow, so its pages start smaller.
EXPANDED_PAGE = 50
# The most event types that Stripe takes in one list.
MAX_TYPES = 20
_EXPAND = ["customer", "discounts.source.coupon", "latest_invoice", "schedule"]


@dataclass(frozen=True)
class FetchedSubscription:
    """A subscription as Stripe had it, no earlier than `began`: microseconds on Redis's clock."""

    began: int
    _body: Json

    @property
    def id(self) -> str:
        return id_of(self._body) or "unknown"

    @property
    def customer_is_deleted(self) -> bool:
        return part(self._body, "customer").get("deleted") is True

    @property
    def has_unpaid_upgrade(self) -> bool:
        return bool(self._body.get("pending_update"))

    def ref(self) -> models.CustomerRef:
        return models.customer_ref("subscription", self._body)

    def subscription(self, catalog: Catalog) -> models.Subscription:
        return models.subscription(self._body, catalog)

    def latest_invoice(self) -> Invoice | None:
        found = part(self._body, "latest_invoice")
        return payment_models.invoice(found) if found else None

    @property
    def may_owe_more(self) -> bool:
        """Whether invoices before the latest can be unpaid too."""
        unpaid = part(self._body, "latest_invoice").get("status") not in (None, "paid")
        return unpaid and self._body.get("status") in ("active", "past_due", "unpaid")


async def redis_micros(ctx: Context) -> int:
    """Redis's time in microseconds: the one clock that all processes share with the queue."""
    seconds, micros = await ctx.redis.time()
    return int(seconds) * 1_000_000 + int(micros)


async def _get(
    ctx: Context, client: "StripeClient", path: str, params: Mapping[str, Any]
) -> tuple[int, Json]:
    """Fetches plain JSON, since the SDK's objects would only be built to be turned back into it."""
    began = await redis_micros(ctx)
    return began, (await client.raw_request_async("get", f"/v1/{path}", **params)).data


async def retrieve(
    ctx: Context, resource: str, id: str | None = None, **params: Any
) -> tuple[int, Json] | None:
    path = resource if id is None else f"{resource}/{quote_plus(id)}"
    try:
        return await ctx.service(Stripe).call_client(lambda client: _get(ctx, client, path, params))
    except StripeRefusal as refusal:
        if refusal.stripe_code == "resource_missing":
            return None
        raise


async def list_pages(
    ctx: Context, resource: str, given: Mapping[str, Any]
) -> AsyncIterator[tuple[int, list[Json]]]:
    """Each page of a list, with the time its fetch began. Parameters that are None are left out."""
    params = {"limit": PAGE} | {name: value for name, value in given.items() if value is not None}

    async def one_page(client: "StripeClient") -> tuple[int, Json]:
        began = monotonic()
        try:
            return await _get(ctx, client, resource, params)
        finally:
            if monotonic() - began > SLOW_PAGE_SECONDS:
                params["limit"] = max(params["limit"] // 4, SMALLEST_PAGE)

    while True:
        began, page = await ctx.service(Stripe).call_client(one_page, slow=True)
        rows = entries(page)
        yield began, rows
        if not rows or not page.get("has_more"):
            return
        params["starting_after"] = rows[-1]["id"]


async def invoice_lines(stripe: Stripe, invoice: "StripeInvoice") -> list[Json]:
    """All lines of an invoice. It comes with a few only, and prorations stand before the plan's."""
    page, lines = invoice.lines, list(invoice.lines.data)
    params: InvoiceLineItemListParams = {"limit": 100}
    while page.has_more:
        params["starting_after"] = lines[-1].id
        page = await stripe.call(lambda v1: v1.invoices.line_items.list_async(invoice.id, params))
        lines += page.data
    return [line.to_dict(for_json=True) for line in lines]


async def _add_currency_options(ctx: Context, body: Json, known: dict[str, Json]) -> None:
    """Completes a subscription's prices and coupons, if it is billed in a further currency of theirs.

    Stripe shows those amounts only if expanded, and a list of subscriptions cannot expand so deep.
    """

    async def complete(resource: str, given: Any) -> None:
        if (id := id_of(given)) and body.get("currency") not in (None, given.get("currency")):
            if (key := f"{resource}/{id}") not in known:
                known[key] = {}
                # A restricted key may not read these, and the subscription counts all the same.
                with suppress(StripeRefusal):
                    found = await retrieve(ctx, resource, id, expand=["currency_options"])
                    known[key] = part(found and found[1], "currency_options")
            given["currency_options"] = known[key]

    for item in entries(body.get("items")):
        await complete("prices", part(item, "price"))
    for discount in entries(body.get("discounts")):
        if (coupon := part(models.coupon_of(discount))).get("amount_off"):
            await complete("coupons", coupon)


async def subscription(ctx: Context, id: str) -> FetchedSubscription | None:
    found = await retrieve(ctx, "subscriptions", id, expand=_EXPAND)
    if found:
        await _add_currency_options(ctx, found[1], {})
    return FetchedSubscription(*found) if found else None


async def subscriptions(
    ctx: Context, customer: str | None = None, after: str | None = None
) -> AsyncIterator[list[FetchedSubscription]]:
    """Pages of subscriptions, newest first, from the one past `after`."""
    params = {
        "status": "all",
        "expand": [f"data.{each}" for each in _EXPAND],
        "limit": EXPANDED_PAGE,
        "customer": customer,
        "starting_after": after,
    }
    known: dict[str, Json] = {}
    async for began, rows in list_pages(ctx, "subscriptions", params):
        for row in rows:
            await _add_currency_options(ctx, row, known)
        yield [FetchedSubscription(began, row) for row in rows]


async def invoice(ctx: Context, id: str) -> Invoice | None:
    """An invoice, unless it is another installation's."""
    found = await retrieve(ctx, "invoices", id)
    return next(iter(await _own_invoices(ctx, [found[1]] if found else [])), None)


async def _own_invoices(ctx: Context, rows: list[Json]) -> list[Invoice]:
    return [
        payment_models.invoice(row)
        for row in rows
        if not await is_foreign(ctx, models.customer_ref("invoice", row))
    ]


async def invoices(ctx: Context, **of: str) -> AsyncIterator[list[Invoice]]:
    """Pages of the invoices of a `customer` or a `subscription`, newest first, but no foreign one."""
    async for _, rows in list_pages(ctx, "invoices", of):
        yield await _own_invoices(ctx, rows)


async def invoices_since_last_paid(ctx: Context, subscription: str) -> list[Invoice]:
    """A subscription's invoices, newest first, back to the last period that was paid for."""
    found = []
    async for page in invoices(ctx, subscription=subscription):
        for each in page:
            found.append(each)
            if each.status == "paid" and each.opens_period:
                return found
    return found


async def customer(ctx: Context, id: str) -> tuple[models.CustomerRef, bool] | None:
    """A customer, and whether it has been deleted."""
    found = await retrieve(ctx, "customers", id)
    return (
        (models.customer_ref("customer", found[1]), bool(found[1].get("deleted")))
        if found
        else None
    )


async def charge(ctx: Context, id: str) -> Payment | None:
    found = await retrieve(ctx, "charges", id)
    return payment_models.payment_activity("charge", found[1]).payment if found else None


async def invoice_paid_by(ctx: Context, payment: Payment) -> str | None:
    if payment.intent is None and payment.charge:
        payment = await charge(ctx, payment.charge) or payment
    if payment.invoice or payment.intent is None:
        return payment.invoice
    paid = {"type": "payment_intent", "payment_intent": payment.intent}
    found = await retrieve(ctx, "invoice_payments", payment=paid)
    return next((id_of(row.get("invoice")) for row in entries(found and found[1])), None)


async def payment_activities(
    ctx: Context, kind: str, since: datetime = models.EPOCH, **of: str
) -> AsyncIterator[list[PaymentActivity]]:
    """Pages of refunds, disputes or credit notes, newest first, until one reaches `since`."""
    async for _, rows in list_pages(ctx, f"{kind}s", of):
        yield [payment_models.payment_activity(kind, row) for row in rows]
        if rows and (timestamp(rows[-1].get("created")) or since) < since:
            return


async def reversals_of(ctx: Context, customer: str) -> AsyncIterator[PaymentActivity]:
    """A customer's refunds and disputes. Only charges that show one cost further calls."""
    async for _, rows in list_pages(ctx, "charges", {"customer": customer}):
        for row in rows:
            for kind, mark in (("refund", "amount_refunded"), ("dispute", "disputed")):
                if row.get(mark):
                    async for page in payment_activities(ctx, kind, charge=row["id"]):
                        for each in page:
                            yield each


async def events(ctx: Context, since: int | None) -> AsyncIterator[list[Event]]:
    """Pages of the events that tallyd needs, newest first, from the Unix second `since`.

    The types take several lists. They are read side by side, so that all end at the same moment.
    """
    lists = [
        list_pages(
            ctx,
            "events",
            {"types": list(NEEDED_EVENTS[n : n + MAX_TYPES]), "created": since and {"gte": since}},
        )
        for n in range(0, len(NEEDED_EVENTS), MAX_TYPES)
    ]
    while found := [page for each in lists if (page := await anext(each, None))]:
        merged = [read_event(row) for _, rows in found for row in rows]
        yield sorted(merged, key=lambda event: event.created_at or models.EPOCH, reverse=True)
