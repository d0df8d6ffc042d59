"""Customers, Checkout and the portal at Stripe."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from billing.errors import PassingFault
from billing.stripe.client import Stripe, StripeRefusal, create_once, idempotent
from billing.stripe.fields import metadata, part
from billing.stripe.models import INSTANCE_KEY

if TYPE_CHECKING:
    from stripe import RequestOptions
    from stripe._v1_services import V1Services
    from stripe.params import CustomerCreateParams
    from stripe.params.billing_portal import SessionCreateParams as PortalParams
    from stripe.params.checkout import SessionCreateParams


async def find_customers(stripe: Stripe, email: str, tags: dict[str, str]) -> list[str]:
    """The matching customers, oldest first. Unlike Stripe's search, its list has new ones at once."""
    page = await stripe.call(lambda v1: v1.customers.list_async({"email": email, "limit": 100}))
    # One that carries no installation's name may be anyone's.
    unnamed = {INSTANCE_KEY: tags[INSTANCE_KEY]}
    return [
        c.id
        for c in reversed(page.data)
        if tags.items() <= (unnamed | metadata(c.to_dict())).items()
    ]


async def create_customer(
    stripe: Stripe,
    key: str,
    email: str | None,
    tags: dict[str, str],
    find: Callable[[], Awaitable[str | None]],
) -> str:
    params: CustomerCreateParams = {"metadata": tags}
    if email:
        params["email"] = email

    async def create(v1: "V1Services", options: "RequestOptions") -> str:
        return (await v1.customers.create_async(params, options)).id

    return await create_once(stripe, key, find, create, spare_keys=50)


async def set_email(stripe: Stripe, key: str, customer: str, email: str) -> None:
    await stripe.call(
        lambda v1: v1.customers.update_async(customer, {"email": email}, idempotent(key))
    )


@dataclass(frozen=True)
class CheckoutOptions:
    success_url: str | None
    cancel_url: str | None
    # Names the account and the price.
    metadata: dict[str, str]
    automatic_tax: bool
    managed_payments: bool
    # A pack, and no subscription.
    is_one_off: bool
    promotion_codes: bool = True
    # Whether to ask for an invoice of a one-off payment.
    invoice: bool = False


@dataclass(frozen=True)
class OpenCheckout:
    id: str
    url: str | None
    expires_at: int
    order: CheckoutOptions


async def open_checkouts(stripe: Stripe, customer: str) -> list[OpenCheckout]:
    page = await stripe.call(
        lambda v1: v1.checkout.sessions.list_async(
            {"customer": customer, "status": "open", "limit": 100}
        )
    )
    return [
        OpenCheckout(
            s.id,
            s.url,
            s.expires_at,
            CheckoutOptions(
                s.success_url,
                s.cancel_url,
                metadata(s.to_dict()),
                s.automatic_tax.enabled,
                part(s.to_dict(), "managed_payments").get("enabled") is True,
                s.mode != "subscription",
            ),
        )
        for s in page.data
    ]


async def expire_checkout(stripe: Stripe, key: str, id: str) -> None:
    """Expires a Checkout session, unless it was paid or expired a moment ago."""
    try:
        await stripe.call(lambda v1: v1.checkout.sessions.expire_async(id, options=idempotent(key)))
    except StripeRefusal:
        if (await stripe.call(lambda v1: v1.checkout.sessions.retrieve_async(id))).status == "open":
            raise


async def create_checkout(
    stripe: Stripe,
    key: str,
    account_id: str,
    customer: str,
    price: str,
    quantity: int,
    order: CheckoutOptions,
) -> str:
    params: SessionCreateParams = {
        "mode": "payment" if order.is_one_off else "subscription",
        "customer": customer,
        "line_items": [{"price": price, "quantity": quantity}],
        "allow_promotion_codes": order.promotion_codes,
        # Some accounts have it on by default.
        "managed_payments": {"enabled": order.managed_payments},
        "metadata": order.metadata,
    }
    if order.is_one_off:
        params["payment_intent_data"] = {"metadata": order.metadata}
    else:
        params["subscription_data"] = {"metadata": order.metadata}
    # Stripe takes no longer one, and the metadata names the account as well.
    if len(account_id) <= 200:
        params["client_reference_id"] = account_id
    if order.success_url:
        params["success_url"] = order.success_url
    if order.cancel_url:
        params["cancel_url"] = order.cancel_url
    # Managed Payments sees to tax itself, and refuses these.
    if not order.managed_payments:
        params["automatic_tax"] = {"enabled": order.automatic_tax}
    # It also invoices by itself.
    if order.invoice and not order.managed_payments:
        params["invoice_creation"] = {"enabled": True, "invoice_data": {"metadata": order.metadata}}
    if order.automatic_tax and not order.managed_payments:
        # Tax needs an address, which a customer that tallyd made does not have.
        params["customer_update"] = {"address": "auto"}
    session = await stripe.call(
        lambda v1: v1.checkout.sessions.create_async(params, idempotent(key))
    )
    if session.url is None:
        raise PassingFault("stripe_unavailable", "Stripe returned no URL for the Checkout session.")
    return session.url


async def create_portal(
    stripe: Stripe, key: str, customer: str, return_url: str | None, configuration: str | None
) -> str:
    params: PortalParams = {"customer": customer}
    if configuration:
        params["configuration"] = configuration
    if return_url:
        params["return_url"] = return_url
    session = await stripe.call(
        lambda v1: v1.billing_portal.sessions.create_async(params, idempotent(key))
    )
    return session.url
