"""Products and prices.

From Stripe's API reference: /api/products/create, /api/prices/create and /list.
"""

from typing import Any

from . import shapes
from .objects import Json, new_id
from .store import Store, action
from .wire import ApiError, integer, merged, required


class Prices(Store):
    @action
    def add_price(
        self, id: str, unit_amount: int = 2900, interval: str = "month", **fields: Any
    ) -> Json:
        self.state.currency_options[id] = fields.pop("currency_options", {})
        price = shapes.price(id, unit_amount, interval, created=self.now, **fields)
        if price["product"] not in self._by_id:
            self._add(
                shapes.record("product", price["product"], self.now, name="Plan", metadata={})
            )
        return self._add(price)

    def _create_product(self, params: Json) -> Json:
        if (id := params.get("id") or new_id("prod")) in self.state.objects["product"]:
            raise ApiError("Product already exists.", code="resource_already_exists", param="id")
        fields = {"name": required(params, "name"), "metadata": merged({}, params.get("metadata"))}
        return self._add(shapes.record("product", id, self.now, active=True, **fields))

    def _update_product(self, product: Json, params: Json) -> Json:
        product["name"] = params.get("name", product["name"])
        product["active"] = params.get("active", str(product["active"]).lower()) == "true"
        product["metadata"] = merged(product["metadata"], params.get("metadata"))
        return product

    def _create_price(self, params: Json) -> Json:
        product = self._find("product", required(params, "product"), "product")
        key, recurring = params.get("lookup_key"), params.get("recurring", {})
        for other in self.state.objects["price"].values():
            if key and other["lookup_key"] == key:
                if params.get("transfer_lookup_key") != "true":
                    message = f"A price (`{other['id']}`) already uses that lookup key."
                    raise ApiError(message, param="lookup_key")
                other["lookup_key"] = None
        price = shapes.price(
            new_id("price"),
            integer(required(params, "unit_amount"), "unit_amount"),
            recurring.get("interval"),
            metadata=merged({}, params.get("metadata")),
            created=self.now,
            currency=required(params, "currency"),
            lookup_key=key,
            product=product["id"],
            tax_behavior=params.get("tax_behavior", "unspecified"),
        )
        self._add_currency_options(price, params)
        price["recurring"]["interval_count"] = int(recurring.get("interval_count", 1))
        if not recurring:
            price |= {"recurring": None, "type": "one_time"}
        return self._add(price)

    def _add_currency_options(self, price: Json, params: Json) -> None:
        """The price's own currency is refused: github.com/stripe/stripe-node/issues/1559.

        An amount stays as it is, like the price's own: github.com/stripe/stripe-php/issues/999.
        """
        options = dict(self.state.currency_options.get(price["id"], {}))
        for currency, given in params.get("currency_options", {}).items():
            amount = integer(required(given, "unit_amount"), "unit_amount")
            had = options.get(currency, {"unit_amount": amount})
            if currency == price["currency"] or had["unit_amount"] != amount:
                message = f"The price already has an amount in `{currency}`."
                raise ApiError(message, param="currency_options")
            options[currency] = {"tax_behavior": "unspecified"} | had
            self._set_tax_behavior(options[currency], given)
        self.state.currency_options[price["id"]] = options

    def _set_tax_behavior(self, price: Json, params: Json) -> None:
        """docs.stripe.com/api/prices/update: once inclusive or exclusive, it cannot be changed."""
        wanted = params.get("tax_behavior", price["tax_behavior"])
        if price["tax_behavior"] not in ("unspecified", wanted):
            raise ApiError("A price's tax_behavior cannot be changed.", param="tax_behavior")
        price["tax_behavior"] = wanted

    def _update_price(self, price: Json, params: Json) -> Json:
        self._add_currency_options(price, params)
        self._set_tax_behavior(price, params)
        price["active"] = params.get("active", str(price["active"]).lower()) == "true"
        price["metadata"] = merged(price["metadata"], params.get("metadata"))
        return price

    def _unit_amount(self, price: Json, currency: str) -> int:
        """docs.stripe.com/payments/checkout/localize-prices/manual-currency-prices"""
        options = self.state.currency_options.get(price["id"], {}) | {price["currency"]: price}
        if currency not in options:
            raise ApiError(
                f"The price specified only supports `{'`, `'.join(options)}`. "
                f"This doesn't match the expected currency: `{currency}`."
            )
        return int(options[currency]["unit_amount"])

    def _check_billable(self, price: Json, currency: str, automatic_tax: bool) -> None:
        """For tax, see docs.stripe.com/tax/products-prices-tax-codes-tax-behavior."""
        self._unit_amount(price, currency)
        default = self.settings["tax/settings"].get("defaults", {}).get("tax_behavior")
        sold = price | self.state.currency_options.get(price["id"], {}).get(currency, {})
        if automatic_tax and sold["tax_behavior"] == "unspecified" and not default:
            raise ApiError(
                f"The price `{price['id']}` does not have a tax behavior set, which is required "
                "for automatic tax computation."
            )
