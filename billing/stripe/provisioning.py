"""Finding and creating products, prices, the portal's settings and the webhook endpoint."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast
from uuid import uuid4

from billing.catalog.products import CatalogPrice
from billing.stripe.client import Stripe, StripeRefusal, idempotent
from billing.stripe.fields import Json, entries, metadata, part
from billing.stripe.instance_name import DEFAULT_NAME
from billing.stripe.models import INSTANCE_KEY

if TYPE_CHECKING:
    from stripe import RequestOptions
    from stripe._v1_services import V1Services
    from stripe.params import PriceCreateParams, WebhookEndpointCreateParams
    from stripe.params.billing_portal import ConfigurationCreateParamsFeatures

# The metadata that marks an object as made by tallyd. Its value names the app.
APP_KEY = "tallyd_app"
# The name that a product was last given, so that a name from the dashboard can be told from it.
_GIVEN_NAME = "tallyd_name"
# Stands for the prices whose quantity the portal may change.
_SEATS = "tallyd_seats"
# The currencies that a price was given from the catalog, and not in the dashboard.
_CURRENCIES = "tallyd_currencies"
# The most products that a portal configuration takes.
PORTAL_PRODUCTS = 10
# Changing plans is left out: the portal would not follow the catalog's rules for timing.
_PORTAL_FEATURES: "ConfigurationCreateParamsFeatures" = {
    "customer_update": {"enabled": True, "allowed_updates": ["address", "email", "name", "tax_id"]},
    "invoice_history": {"enabled": True},
    "payment_method_update": {"enabled": True},
    "subscription_cancel": {"enabled": True, "mode": "at_period_end"},
}


@dataclass(frozen=True)
class FoundProduct:
    app: str | None
    active: bool
    given_name: str | None


@dataclass(frozen=True)
class FoundPrice:
    id: str
    app: str | None
    active: bool
    amount: int | None
    currency: str
    # None while it is unspecified.
    tax_behavior: str | None
    # Its amounts in other currencies, and those of them that came from the catalog.
    currencies: dict[str, int | None]
    given_currencies: list[str]

    def can_become(self, price: CatalogPrice) -> bool:
        """Whether it lacks at most some currencies. No amount may change under its subscribers."""
        wanted = price.offer.currencies
        return (
            self.active
            and (self.amount, self.currency) == (price.offer.amount or 0, price.currency)
            and all(self.currencies.get(code, amount) == amount for code, amount in wanted.items())
            and wanted.keys() >= set(self.given_currencies)
        )


def _for_portal(prices: Sequence[Json], *interval: str) -> dict[str, list[str]]:
    """Price ids by product, as far as the portal takes them: one for each value of `interval`."""
    found: dict[str, dict[object, str]] = {}
    for price in prices:
        every = tuple(part(price, "recurring").get(name) for name in interval)
        found.setdefault(price["product"], {}).setdefault(every, price["id"])
    return {id: list(found[id].values()) for id in list(found)[:PORTAL_PRODUCTS]}


def other_amounts(price: Json) -> dict[str, int | None]:
    """A price's amounts in its further currencies. Its `currency_options` must be expanded."""
    options = part(price, "currency_options").items()
    return {code: each.get("unit_amount") for code, each in options if code != price["currency"]}


def _currency_params(price: CatalogPrice, tax_behavior: str | None) -> Any:
    """The price's metadata and `currency_options`. Each currency has a tax behavior of its own."""
    if not (amounts := price.offer.currencies):
        return {"metadata": {}}
    tax = {"tax_behavior": tax_behavior} if tax_behavior else {}
    return {
        "currency_options": {code: {"unit_amount": n, **tax} for code, n in amounts.items()},
        "metadata": {_CURRENCIES: " ".join(sorted(amounts))},
    }


def tax_behavior_of(price: Json) -> str | None:
    given = price.get("tax_behavior")
    return None if given == "unspecified" else given


@dataclass(frozen=True)
class Provisioner:
    """Creates objects in Stripe, each with its app's name in the metadata.

    An app's installations share its products and prices. Each has a portal and an endpoint of its own.
    """

    stripe: Stripe
    app: str
    instance: str

    @property
    def _own_tags(self) -> dict[str, str]:
        return {APP_KEY: self.app, INSTANCE_KEY: self.instance}

    async def _read(self, request: Callable[["V1Services"], Awaitable[Any]]) -> Json:
        return part((await self.stripe.call(request)).to_dict(for_json=True))

    async def _write(
        self, request: Callable[["V1Services", "RequestOptions"], Awaitable[Any]]
    ) -> Json:
        """Writes under a key that serves only this call's retries. A later run looks first."""
        options = idempotent(f"tallyd-setup-{uuid4()}")
        return await self._read(lambda v1: request(v1, options))

    async def product(self, id: str) -> FoundProduct | None:
        try:
            found = await self._read(lambda v1: v1.products.retrieve_async(id))
        except StripeRefusal as refusal:
            if refusal.http_status == 404:
                return None
            raise
        tags = metadata(found)
        return FoundProduct(tags.get(APP_KEY), found.get("active") is True, tags.get(_GIVEN_NAME))

    async def create_product(self, id: str, name: str) -> None:
        tags = {APP_KEY: self.app, _GIVEN_NAME: name}
        await self._write(
            lambda v1, key: v1.products.create_async(
                {"id": id, "name": name, "metadata": tags}, key
            )
        )

    async def update_product(self, id: str, name: str) -> None:
        await self._write(
            lambda v1, key: v1.products.update_async(
                id, {"name": name, "active": True, "metadata": {_GIVEN_NAME: name}}, key
            )
        )

    async def price(self, lookup_key: str) -> FoundPrice | None:
        """The price with this lookup key. It may be archived, and Stripe lists those only if asked."""
        return await self._price(lookup_key, True) or await self._price(lookup_key, False)

    async def _price(self, lookup_key: str, active: bool) -> FoundPrice | None:
        page = await self._read(
            lambda v1: v1.prices.list_async(
                {"lookup_keys": [lookup_key], "active": active, "expand": ["data.currency_options"]}
            )
        )
        for each in entries(page):
            app = metadata(each).get(APP_KEY)
            return FoundPrice(
                each["id"],
                app,
                active,
                each.get("unit_amount"),
                each["currency"],
                tax_behavior_of(each),
                other_amounts(each),
                metadata(each).get(_CURRENCIES, "").split(),
            )
        return None

    async def create_price(
        self, product: str, lookup_key: str, price: CatalogPrice, tax_behavior: str | None
    ) -> str:
        """Creates a price. It takes the lookup key from the former one, which goes on billing."""
        others = _currency_params(price, tax_behavior)
        params: PriceCreateParams = {
            "product": product,
            "currency": price.currency,
            "unit_amount": price.offer.amount or 0,
            "lookup_key": lookup_key,
            "transfer_lookup_key": True,
            "metadata": price.metadata | {APP_KEY: self.app} | others["metadata"],
        }
        if price.offer.currencies:
            params["currency_options"] = others["currency_options"]
        if tax_behavior:
            params["tax_behavior"] = cast(Any, tax_behavior)
        if price.months == 12:
            params["recurring"] = {"interval": "year"}
        elif price.months:
            params["recurring"] = {"interval": "month", "interval_count": price.months}
        return str((await self._write(lambda v1, key: v1.prices.create_async(params, key)))["id"])

    async def complete_price(self, id: str, price: CatalogPrice, tax_behavior: str | None) -> None:
        """Adds currencies, and a tax behavior. Stripe allows the latter while the price has none."""
        params = _currency_params(price, tax_behavior)
        if tax_behavior:
            params["tax_behavior"] = tax_behavior
        await self._write(lambda v1, key: v1.prices.update_async(id, params, key))

    async def portal(self, made_before: str | None) -> tuple[str, str] | None:
        """This installation's portal configuration: its id, and the mark that `offer_seats` left on it."""
        after: dict[str, Any] = {}
        while True:
            page = await self._read(
                lambda v1: v1.billing_portal.configurations.list_async(
                    cast(Any, {"active": True, "limit": 100} | after)
                )
            )
            for each in (rows := entries(page)):
                # One from before installations had names is its maker's, and the default name's.
                unnamed = self.instance if each["id"] == made_before else DEFAULT_NAME
                if self._own_tags.items() <= ({INSTANCE_KEY: unnamed} | metadata(each)).items():
                    return str(each["id"]), metadata(each).get(_SEATS, "")
            if not rows or not page.get("has_more"):
                return None
            after["starting_after"] = rows[-1]["id"]

    async def create_portal(self) -> str:
        made = await self._write(
            lambda v1, key: v1.billing_portal.configurations.create_async(
                {"features": _PORTAL_FEATURES, "metadata": self._own_tags}, key
            )
        )
        return str(made["id"])

    async def offer_seats(
        self, portal: str, prices: Sequence[str], proration: str, mark: str
    ) -> list[str]:
        """Lets customers change these prices' quantity: more at once, fewer at the period's end.

        Returns the prices that the portal has no room for.
        """
        read = [await self._price_by_id(id) for id in prices]
        offered = _for_portal(read, "interval", "interval_count")
        try:
            await self._offer_seats(portal, offered, proration, mark)
        except StripeRefusal as refusal:
            # Stripe does not say whether one month and three count as distinct intervals.
            if refusal.http_status != 400 or (fewer := _for_portal(read, "interval")) == offered:
                raise
            await self._offer_seats(portal, offered := fewer, proration, mark)
        return [id for id in prices if all(id not in ids for ids in offered.values())]

    async def _price_by_id(self, id: str) -> Json:
        return await self._read(lambda v1: v1.prices.retrieve_async(id))

    async def _offer_seats(
        self, portal: str, by_product: dict[str, list[str]], proration: str, mark: str
    ) -> None:
        seats = {"enabled": True, "minimum": 1}
        feature = {
            "enabled": bool(by_product),
            "default_allowed_updates": ["quantity"],
            "products": [
                {"product": product, "prices": ids, "adjustable_quantity": seats}
                for product, ids in by_product.items()
            ],
            "proration_behavior": proration,
            "schedule_at_period_end": {"conditions": [{"type": "decreasing_item_amount"}]},
            "trial_update_behavior": "continue_trial",
        }
        params: Any = {"features": {"subscription_update": feature}, "metadata": {_SEATS: mark}}
        await self._write(
            lambda v1, key: v1.billing_portal.configurations.update_async(portal, params, key)
        )

    async def create_endpoint(self, url: str, events: Sequence[str]) -> tuple[str, str]:
        """Creates the endpoint. Returns its id and signing secret, which Stripe gives only now."""
        from stripe import api_version

        params: WebhookEndpointCreateParams = {
            "url": url,
            "enabled_events": cast(Any, list(events)),
            # The account's own version may be older than any that tallyd reads.
            "api_version": cast(Any, api_version),
            "description": "tallyd",
            "metadata": self._own_tags,
        }
        made = await self._write(lambda v1, key: v1.webhook_endpoints.create_async(params, key))
        return made["id"], made["secret"]

    async def update_endpoint(self, id: str, url: str, events: Sequence[str]) -> None:
        await self._write(
            lambda v1, key: v1.webhook_endpoints.update_async(
                id, {"url": url, "enabled_events": cast(Any, list(events)), "disabled": False}, key
            )
        )
