"""Plain builders of Stripe's objects. Any other keyword sets that field."""

from datetime import datetime
from typing import Any

from .objects import Json, Ref, copy, id_of, listing, new_id
from .times import DAY, Moment, seconds, step

API_VERSION = "2026-12-16.endive"


def record(kind: str, id: str, created: Moment | None, /, **fields: Any) -> Json:
    given = {k: seconds(v) if isinstance(v, datetime) else v for k, v in fields.items()}
    return {"id": id, "object": kind, "created": seconds(created), "livemode": False} | given


def _finish(obj: Json, fields: Json) -> Json:
    obj = record(obj["object"], obj["id"], obj["created"], **(obj | fields))
    return copy(obj)


def price(
    id: str = "price_standin",
    unit_amount: int = 2900,
    interval: str = "month",
    *,
    metadata: Json | None = None,
    **fields: Any,
) -> Json:
    obj = record(
        "price",
        id,
        None,
        active=True,
        billing_scheme="per_unit",
        currency="usd",
        lookup_key=None,
        metadata=metadata or {},
        nickname=None,
        product="prod_standin",
        recurring={"interval": interval, "interval_count": 1, "usage_type": "licensed"},
        tax_behavior="unspecified",
        type="recurring",
        unit_amount=unit_amount,
    )
    return _finish(obj, {"unit_amount_decimal": str(unit_amount)} | fields)


def _priced(value: Ref, **options: Any) -> Json:
    return value if isinstance(value, dict) else price(value, **options)


def customer(
    id: str | None = None, email: str | None = None, *, metadata: Json | None = None, **fields: Any
) -> Json:
    obj = record("customer", id or new_id("cus"), None, email=email, metadata=metadata or {})
    return _finish(obj | {"name": None, "balance": 0, "delinquent": False}, fields)


def subscription_item(
    subscription_id: str, price: Json | None, start: int, end: int, quantity: int = 1
) -> Json:
    return {
        "id": new_id("si"),
        "object": "subscription_item",
        "created": start,
        "current_period_start": start,
        "current_period_end": end,
        "discounts": [],
        "metadata": {},
        "price": price,
        "quantity": quantity,
        "subscription": subscription_id,
    }


def subscription(
    id: str | None = None,
    customer: Ref = "cus_standin",
    price: Ref = "price_standin",
    status: str = "active",
    *,
    metadata: Json | None = None,
    price_metadata: Json | None = None,
    interval: str = "month",
    period_start: Moment | None = None,
    period_end: Moment | None = None,
    quantity: int = 1,
    **fields: Any,
) -> Json:
    """`price` is an id, described by `price_metadata` and `interval`, or a whole price."""
    id = id or new_id("sub")
    price = _priced(price, interval=interval, metadata=price_metadata)
    start = seconds(period_start or fields.get("created"))
    end = seconds(period_end or fields.get("trial_end") or step(start, price["recurring"]))
    item = subscription_item(id, price, start, end, quantity)
    trialing, canceled = status == "trialing", status == "canceled"
    obj = record(
        "subscription",
        id,
        start,
        automatic_tax={"enabled": False},
        billing_cycle_anchor=end if trialing else start,
        billing_mode={"type": "classic"},
        cancel_at=end if fields.get("cancel_at_period_end") else None,
        cancel_at_period_end=False,
        canceled_at=start if canceled else None,
        cancellation_details={"comment": None, "feedback": None, "reason": None},
        collection_method="charge_automatically",
        currency=price["currency"],
        customer=id_of(customer),
        days_until_due=None,
        default_payment_method=None,
        discounts=[],
        ended_at=start if canceled else None,
        items=listing([item], f"/v1/subscription_items?subscription={id}"),
        latest_invoice=None,
        metadata=metadata or {},
        pause_collection=None,
        pending_update=None,
        schedule=None,
        start_date=start,
        status=status,
        trial_end=end if trialing else None,
        trial_start=start if trialing else None,
    )
    return _finish(obj, fields)


def invoice_line(item: Json, amount: int, start: int, end: int, proration: bool = False) -> Json:
    details = {
        "proration": proration,
        "subscription": item["subscription"],
        "subscription_item": item["id"],
    }
    priced = {"price": item["price"]["id"], "product": item["price"]["product"]}
    return {
        "id": new_id("il"),
        "object": "line_item",
        "amount": amount,
        "currency": item["price"]["currency"],
        "parent": {"type": "subscription_item_details", "subscription_item_details": details},
        "period": {"start": start, "end": end},
        "pricing": {"type": "price_details", "price_details": priced},
        "quantity": item["quantity"],
    }


def is_proration(line: Json) -> bool:
    return bool(line["parent"]["subscription_item_details"]["proration"])


def invoice(
    id: str | None = None,
    customer: Ref = "cus_standin",
    subscription: Ref | None = "sub_standin",
    status: str = "paid",
    *,
    amount: int = 2900,
    price: Ref = "price_standin",
    subscription_metadata: Json | None = None,
    lines: list[Json] | None = None,
    created: Moment | None = None,
    **fields: Any,
) -> Json:
    """`subscription=None` makes a one-off invoice."""
    id, created, price = id or new_id("in"), seconds(created), _priced(price)
    paid = status == "paid"
    if lines is None:
        end = step(created, price["recurring"])
        item = subscription_item(id_of(subscription), price, created, end)
        lines = [invoice_line(item, amount, created, end)]
    details = {"subscription": id_of(subscription), "metadata": subscription_metadata or {}}
    parent = {"type": "subscription_details", "subscription_details": details}
    obj = record(
        "invoice",
        id,
        created,
        amount_due=amount,
        amount_paid=amount if paid else 0,
        amount_remaining=0 if paid else amount,
        attempt_count=1,
        attempted=True,
        billing_reason="subscription_cycle" if subscription else "manual",
        collection_method="charge_automatically",
        currency=price["currency"],
        customer=id_of(customer),
        customer_email=None,
        discounts=[],
        due_date=None,
        hosted_invoice_url=f"https://invoice.stripe.test/{id}",
        invoice_pdf=f"https://invoice.stripe.test/{id}/pdf",
        lines=listing(lines, f"/v1/invoices/{id}/lines"),
        metadata={},
        next_payment_attempt=created + 3 * DAY if status == "open" else None,
        number=id[-8:].upper(),
        parent=parent if subscription else None,
        period_end=created,
        period_start=created,
        post_payment_credit_notes_amount=0,
        pre_payment_credit_notes_amount=0,
        status=status,
        status_transitions={
            "finalized_at": created,
            "marked_uncollectible_at": None,
            "paid_at": created if paid else None,
            "voided_at": None,
        },
        subtotal=amount,
        total=amount,
        total_discount_amounts=[],
        total_taxes=[],
    )
    return _finish(obj, fields)


def checkout_session(
    id: str | None = None,
    customer: Ref | None = "cus_standin",
    subscription: Ref | None = "sub_standin",
    *,
    email: str | None = None,
    metadata: Json | None = None,
    created: Moment | None = None,
    **fields: Any,
) -> Json:
    """Complete and paid, unless `status` and `payment_status` say otherwise."""
    obj = record(
        "checkout.session",
        id or new_id("cs_test"),
        created,
        amount_total=2900,
        cancel_url=None,
        client_reference_id=None,
        currency="usd",
        customer=id_of(customer),
        customer_details={"email": email, "name": None} if email else None,
        customer_email=None,
        expires_at=seconds(created) + DAY,
        invoice=None,
        metadata=metadata or {},
        mode="subscription",
        payment_status="paid",
        status="complete",
        subscription=id_of(subscription),
        success_url=None,
        url=None,
    )
    return _finish(obj, fields)


def event(
    type: str,
    obj: Json,
    created: Moment | None = None,
    previous: Json | None = None,
    *,
    id: str | None = None,
    **fields: Any,
) -> Json:
    data = {"object": obj}
    if previous is not None:
        data["previous_attributes"] = previous
    envelope = record(
        "event",
        id or new_id("evt"),
        created,
        api_version=API_VERSION,
        data=data,
        pending_webhooks=1,
        request={"id": None, "idempotency_key": None},
        type=type,
    )
    return _finish(envelope, fields)
