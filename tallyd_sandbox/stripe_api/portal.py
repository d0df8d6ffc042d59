"""The customer portal's configurations and sessions.

From Stripe's API reference: /api/customer_portal/configurations/create.
"""

from .objects import Json, new_id
from .store import Store
from .times import step
from .wire import ApiError, merged, required


class Portal(Store):
    def _create_portal_configuration(self, params: Json) -> Json:
        features = {
            name: feature | {"enabled": feature["enabled"] == "true"}
            for name, feature in required(params, "features").items()
        }
        fields = {"features": features, "metadata": merged({}, params.get("metadata"))}
        return self._new(
            "billing_portal.configuration", "bpc", active=True, is_default=False, **fields
        )

    def _update_portal_configuration(self, configuration: Json, params: Json) -> Json:
        for name, feature in params.get("features", {}).items():
            self._check_portal_products(feature.get("products", []))
            configuration["features"][name] = feature | {"enabled": feature["enabled"] == "true"}
        if "active" in params:
            configuration["active"] = params["active"] == "true"
        configuration["metadata"] = merged(configuration["metadata"], params.get("metadata"))
        return configuration

    def _check_portal_products(self, products: list[Json]) -> None:
        """docs.stripe.com/customer-management, "Limitations".

        It does not say whether one month and three are distinct intervals. Here they are.
        """
        if len(products) > 10:
            raise ApiError("You can offer at most 10 products.", param="features")
        for product in products:
            prices = [self._find("price", id, "features") for id in product["prices"]]
            if any(price["product"] != product["product"] for price in prices):
                raise ApiError("A price belongs to another product.", param="features")
            periods = {(price["currency"], step(0, price["recurring"])) for price in prices}
            if len(periods) < len(prices):
                message = "For each product, its prices must have unique billing intervals."
                raise ApiError(message, param="features")

    def _create_portal_session(self, params: Json) -> Json:
        customer = self._find("customer", required(params, "customer"), "customer")
        return self._new(
            "billing_portal.session",
            "bps",
            "billing_portal.session.created",
            configuration=params.get("configuration"),
            customer=customer["id"],
            return_url=params.get("return_url"),
            url=f"https://billing.stripe.test/{new_id('session')}",
        )
