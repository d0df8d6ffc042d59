"""The customer portal's configurations and sessions.

From Stripe's API reference: /api/customer_portal/configurations/create.
"""

from .objects import Json, new_id
from .store import Store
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
            for product in feature.get("products", []):
                for price in product["prices"]:
                    if self._find("price", price, "features")["product"] != product["product"]:
                        raise ApiError(f"{price} belongs to another product.", param="features")
            configuration["features"][name] = feature | {"enabled": feature["enabled"] == "true"}
        configuration["metadata"] = merged(configuration["metadata"], params.get("metadata"))
        return configuration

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
