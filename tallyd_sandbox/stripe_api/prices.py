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
        )
        price["recurring"]["interval_count"] = int(recurring.get("interval_count", 1))
        if not recurring:
            price |= {"recurring": None, "type": "one_time"}
        return self._add(price)
