"""Reading how the Stripe account is set up: prices, endpoints, permissions and Checkout's needs."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from billing.catalog.model import StripeOptions
from billing.context import Context
from billing.stripe.client import Stripe, StripeRefusal
from billing.stripe.fields import Json, id_of, metadata, part
from billing.stripe.models import INSTANCE_KEY, PLAN_KEY
from billing.stripe.provisioning import APP_KEY, other_amounts, tax_behavior_of

if TYPE_CHECKING:
    from stripe._v1_services import V1Services

TAX_BEHAVIOR_FIX = (
    'Set stripe.tax_behavior to "exclusive" or "inclusive" and run `tallyd stripe setup`, or '
    "choose a default tax behavior in Stripe's tax settings."
)
Request = Callable[["V1Services"], Awaitable[Any]]
# Under the names that a restricted key's permissions have.
_READS: dict[str, Request] = {
    "Checkout Sessions": lambda v1: v1.checkout.sessions.list_async({"limit": 1}),
    "Customers": lambda v1: v1.customers.list_async({"limit": 1}),
    "Subscriptions": lambda v1: v1.subscriptions.list_async({"limit": 1}),
    "Invoices": lambda v1: v1.invoices.list_async({"limit": 1}),
    "Charges": lambda v1: v1.charges.list_async({"limit": 1}),
    "Disputes": lambda v1: v1.disputes.list_async({"limit": 1}),
    "Credit notes": lambda v1: v1.credit_notes.list_async({"limit": 1}),
    "Payment methods": lambda v1: v1.payment_methods.list_async({"limit": 1}),
}


@dataclass(frozen=True)
class Price:
    active: bool
    amount: int | None
    currency: str
    # Such as "1 month"; None for a price that is paid once.
    every: str | None
    plan_key: str | None
    tax_behavior: str | None
    # In each of its currencies.
    amounts: dict[str, int | None]


@dataclass(frozen=True)
class Endpoint:
    id: str
    url: str
    enabled: bool
    events: list[str]
    # The app and the installation for which `tallyd stripe setup` made it.
    app: str | None
    instance: str | None


async def read_price(ctx: Context, id: str) -> Price | None:
    try:
        price = await ctx.service(Stripe).call(
            lambda v1: v1.prices.retrieve_async(id, {"expand": ["currency_options"]})
        )
    except StripeRefusal as refusal:
        if refusal.http_status == 404:
            return None
        raise
    every = price.recurring and f"{price.recurring.interval_count} {price.recurring.interval}"
    plan_key = price.to_dict().get("metadata", {}).get(PLAN_KEY)
    return Price(
        price.active,
        price.unit_amount,
        price.currency,
        every or None,
        plan_key,
        tax_behavior_of(price.to_dict()),
        {price.currency: price.unit_amount} | other_amounts(price.to_dict(for_json=True)),
    )


async def read_endpoints(ctx: Context) -> list[Endpoint]:
    # Stripe allows an account 16, so one page has them all.
    page = await ctx.service(Stripe).call(
        lambda v1: v1.webhook_endpoints.list_async({"limit": 100})
    )
    return [
        Endpoint(
            e.id,
            e.url,
            e.status == "enabled",
            list(e.enabled_events),
            metadata(e.to_dict()).get(APP_KEY),
            metadata(e.to_dict()).get(INSTANCE_KEY),
        )
        for e in page.data
    ]


async def _read(ctx: Context, request: Request) -> Json | None:
    """Stripe's answer, or None if the key may not read it."""
    try:
        return part((await ctx.service(Stripe).call(request)).to_dict(for_json=True))
    except StripeRefusal as refusal:
        if refusal.http_status == 401:
            raise
        return None if refusal.http_status == 403 else {}


async def missing_permissions(ctx: Context) -> list[str]:
    return [name for name, request in _READS.items() if await _read(ctx, request) is None]


async def charges_enabled(ctx: Context) -> bool | None:
    return (await _read(ctx, lambda v1: v1.accounts.retrieve_current_async()) or {}).get(
        "charges_enabled"
    )


async def tax_status(ctx: Context) -> str | None:
    return (await _read(ctx, lambda v1: v1.tax.settings.retrieve_async()) or {}).get("status")


async def needs_tax_behavior(ctx: Context, options: StripeOptions) -> bool:
    """Whether Checkout refuses a price without `tax_behavior`, as far as the key can tell."""
    if not options.automatic_tax or options.managed_payments:
        return False
    settings = await _read(ctx, lambda v1: v1.tax.settings.retrieve_async())
    return bool(settings) and not part(settings, "defaults").get("tax_behavior")


async def price_problems(ctx: Context, price_id: str, *, needs_tax_code: bool) -> list[str]:
    """Why Checkout would not sell the price, beyond what the price itself is checked for."""
    price = await _read(ctx, lambda v1: v1.prices.retrieve_async(price_id, {"expand": ["product"]}))
    product, found = part(price, "product"), []
    if part(price, "recurring").get("usage_type") == "metered":
        found.append("is metered, so it takes no quantity")
    if product.get("active") is False:
        found.append(f"belongs to the archived product {id_of(product)}")
    if needs_tax_code and product and not product.get("tax_code"):
        found.append(f"belongs to {id_of(product)}, which lacks the tax code for Managed Payments")
    return found
