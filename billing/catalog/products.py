"""What the catalog sells: products with prices, and which plans to offer to an account."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from billing.catalog.model import MONTHS, Catalog, Interval, Offer, Recurring, interval_key
from billing.errors import InvalidInput


@dataclass(frozen=True)
class CatalogPrice:
    """One way to pay for a product."""

    # Where the catalog has it, such as plans.growth.monthly.
    place: str
    offer: Offer
    currency: str
    # None for a price that is paid once.
    months: int | None
    # By which a subscription or a payment is recognised.
    metadata: dict[str, str]

    @property
    def key(self) -> str:
        others = (f" {amount} {code}" for code, amount in sorted(self.offer.currencies.items()))
        return f"{self.place} {self.offer.amount} {self.currency}{''.join(others)}"


@dataclass(frozen=True)
class Product:
    place: str
    name: str
    prices: list[CatalogPrice]


def products(catalog: Catalog) -> list[Product]:
    """Every plan, add-on and pack on sale. A further kind is added here and in `with_prices`."""
    recurring = [
        Product(
            f"{table}.{key}",
            each.name or key,
            [_recurring_price(catalog, table, key, interval) for interval in each.offers],
        )
        for table, goods in _recurring(catalog).items()
        for key, each in goods.items()
        if each.offers
    ]
    packs = [
        Product(f"packs.{key}", catalog.pack_name(key), [_pack_price(catalog, key)])
        for key in catalog.packs
    ]
    return recurring + packs


def catalog_prices(catalog: Catalog) -> list[CatalogPrice]:
    return [price for product in products(catalog) for price in product.prices]


def currencies(catalog: Catalog) -> list[str]:
    """Every currency that the catalog names, with its own first."""
    others = {code for price in catalog_prices(catalog) for code in price.offer.currencies}
    return [catalog.currency, *sorted(others)]


def lacks_currency(catalog: Catalog, offers: Iterable[Offer], currency: str | None) -> bool:
    """Whether the catalog shows that none of these offers can be bought in the currency.

    Only Stripe knows of a currency that the catalog never names, and of an offer's further prices.
    """
    return currency in currencies(catalog)[1:] and not any(
        currency in offer.currencies or len(offer.prices) > 1 for offer in offers
    )


def checked_currency(given: str) -> str:
    if not (len(given) == 3 and given.isascii() and given.isalpha()):
        raise InvalidInput("invalid_request", "currency must be a three-letter code such as usd.")
    return given.lower()


def _pack_price(catalog: Catalog, key: str) -> CatalogPrice:
    return CatalogPrice(
        f"packs.{key}", catalog.packs[key], catalog.currency, None, {"pack_key": key}
    )


def _recurring(catalog: Catalog) -> dict[str, Mapping[str, Recurring]]:
    return {"plans": catalog.plans, "addons": catalog.addons}


def _recurring_price(catalog: Catalog, table: str, key: str, interval: Interval) -> CatalogPrice:
    offer, place = _recurring(catalog)[table][key].offers[interval], f"{table}.{key}.{interval}"
    named = {"plan_key": interval_key(key, interval)}
    return CatalogPrice(place, offer, catalog.currency, MONTHS[interval], named)


def with_prices(catalog: Catalog, prices: Mapping[str, str]) -> Catalog:
    """The catalog, where each offer that lists no price has the one under its `CatalogPrice.key`."""

    def priced(table: str, key: str, sold: Recurring) -> Recurring:
        offers: dict[str, Offer] = {
            interval: offer.model_copy(update={"prices": [price]})
            for interval, offer in sold.offers.items()
            if not offer.prices
            and (price := prices.get(_recurring_price(catalog, table, key, interval).key))
        }
        return sold.model_copy(update=offers)

    recurring = {
        table: {key: priced(table, key, each) for key, each in goods.items()}
        for table, goods in _recurring(catalog).items()
    }
    packs = catalog.packs | {
        key: pack.model_copy(update={"prices": [price]})
        for key, pack in catalog.packs.items()
        if not pack.prices and (price := prices.get(_pack_price(catalog, key).key))
    }
    return catalog.model_copy(update={**recurring, "packs": packs})


def is_retired(catalog: Catalog, key: str) -> bool:
    """Whether a key, as `find_plan` takes it, names a plan that is no longer for sale."""
    return bool((found := catalog.find_plan(key)) and not catalog.plans[found[0]].for_sale)


def unpriced_plans(catalog: Catalog) -> list[str]:
    """The plans that are for sale, but have no price."""
    return [key for key, plan in catalog.plans.items() if plan.for_sale and not plan.offers]


def plans_to_offer(catalog: Catalog, plan: str | None, *, on_trial: bool = False) -> list[str]:
    """The plans on sale above this one, from the lowest. A trial's own plan is still to be bought."""
    least = catalog.rank(plan) + (not on_trial)
    return [
        key
        for key, each in catalog.plans.items()
        if each.offers and each.for_sale and catalog.rank(key) >= least
    ]
