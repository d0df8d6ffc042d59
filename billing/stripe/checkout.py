"""Customers, Checkout and the portal at Stripe."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING

from billing.errors import InvalidInput, PassingFault
from billing.stripe.client import Stripe, StripeRefusal, create_once, idempotent
from billing.stripe.fields import id_of, metadata, part
from billing.stripe.models import INSTANCE_KEY

if TYPE_CHECKING:
    from stripe import RequestOptions
    from stripe._v1_services import V1Services
    from stripe.params import CustomerCreateParams
    from stripe.params.billing_portal import SessionCreateParams as PortalParams
    from stripe.params.checkout import SessionCreateParams

# docs.stripe.com/api/checkout/sessions/create, `locale`.
LOCALES = frozenset(
    """ar bg cs da de el en en-GB es es-419 et fi fil fr fr-CA he hi-IN hr hu id it ja ko lt lv ms
    mt nb nl pl pt pt-BR ro ru sk sl sv th tr vi zh zh-HK zh-TW""".split()  # noqa: SIM905
)
_NEAREST_LOCALES = {"hi": "hi-IN", "nn": "nb", "no": "nb", "zh-MO": "zh-HK"}


def checkout_locale(locale: str | None) -> str | None:
    """Stripe's nearest locale to one of Babel's. None leaves the choice to the browser."""
    language, *rest = (locale or "").split("_")
    names = [f"{language}-{each}" for each in rest]
    if language == "es" and rest and rest[-1] not in ("ES", "EA", "IC", "GQ", "PH"):
        names.append("es-419")
    if (language, *rest[:1]) == ("zh", "Hant"):
        names.append("zh-TW")
    if (language, *rest[:1]) == ("zh", "Hans"):
        names = []
    nearest = (_NEAREST_LOCALES.get(name, name) for name in (*names, language))
    return next((name for name in nearest if name in LOCALES), None)


async def find_promotion_code(stripe: Stripe, code: str, customer: str | None) -> str | None:
    """The id of the active code with this text. Several customers can each have their own."""
    page = await stripe.call(
        lambda v1: v1.promotion_codes.list_async({"code": code, "active": True, "limit": 100})
    )
    owners = {id_of(each.to_dict().get("customer")): each.id for each in page.data}
    if page.has_more and customer and customer not in owners:
        own = await stripe.call(
            lambda v1: v1.promotion_codes.list_async(
                {"code": code, "active": True, "customer": customer}
            )
        )
        return next((each.id for each in own.data), None)
    return owners.get(customer) or owners.get(None)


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
    locale: str | None = None
    # An open session does not show all of these, so they are compared through the metadata.
    currency: str | None = field(default=None, compare=False)
    # The id of a code that is applied already.
    promotion_code: str | None = field(default=None, compare=False)
    # Its end, or its length in days.
    trial: datetime | int | None = field(default=None, compare=False)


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
                locale=s.to_dict().get("locale"),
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
        # Some accounts have it on by default.
        "managed_payments": {"enabled": order.managed_payments},
        "metadata": order.metadata,
    }
    if order.is_one_off:
        params["payment_intent_data"] = {"metadata": order.metadata}
    else:
        params["subscription_data"] = {"metadata": order.metadata}
        if isinstance(order.trial, datetime):
            params["subscription_data"]["trial_end"] = int(order.trial.timestamp())
        elif order.trial:
            params["subscription_data"]["trial_period_days"] = order.trial
    # Stripe takes only one of the two.
    if order.promotion_code:
        params["discounts"] = [{"promotion_code": order.promotion_code}]
    else:
        params["allow_promotion_codes"] = order.promotion_codes
    if order.currency:
        params["currency"] = order.currency
    if order.locale:
        params["locale"] = order.locale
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
    try:
        session = await stripe.call(
            lambda v1: v1.checkout.sessions.create_async(params, idempotent(key))
        )
    except StripeRefusal as refusal:
        # Such as a code for first orders, for other products, or in another currency.
        said = f"{refusal.stripe_code} {refusal.message}".lower()
        if refusal.http_status == 400 and ("promotion" in said or "coupon" in said):
            raise InvalidInput("invalid_promotion_code", refusal.message) from None
        raise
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
