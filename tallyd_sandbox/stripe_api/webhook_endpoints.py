"""Webhook endpoints.

From Stripe's API reference: /api/webhook_endpoints/create and /update.
"""

from collections.abc import Iterable

from . import shapes
from .objects import Json
from .store import Store, action
from .wire import merged, required


class WebhookEndpoints(Store):
    webhook_secret: str

    @action
    def add_webhook_endpoint(
        self, url: str, enabled_events: Iterable[str] = ("*",), status: str = "enabled"
    ) -> Json:
        return self._new(
            "webhook_endpoint",
            "we",
            api_version=shapes.API_VERSION,
            enabled_events=list(enabled_events),
            metadata={},
            status=status,
            url=url,
        )

    def _create_endpoint(self, params: Json) -> Json:
        events = params["enabled_events"]
        made = self.add_webhook_endpoint(required(params, "url"), events)
        stored = self._by_id[made["id"]]
        stored["metadata"] = merged({}, params.get("metadata"))
        return stored | {"secret": self.webhook_secret}

    def _update_endpoint(self, endpoint: Json, params: Json) -> Json:
        endpoint["url"] = params.get("url", endpoint["url"])
        if "enabled_events" in params:
            endpoint["enabled_events"] = params["enabled_events"]
        if "disabled" in params:
            endpoint["status"] = "disabled" if params["disabled"] == "true" else "enabled"
        return endpoint
