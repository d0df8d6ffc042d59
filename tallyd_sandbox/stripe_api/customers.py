"""Customers."""

from typing import Any

from . import shapes
from .objects import Json, Ref
from .store import action
from .subscriptions import Subscriptions
from .wire import merged


class Customers(Subscriptions):
    @action
    def create_customer(
        self,
        email: str | None = None,
        *,
        id: str | None = None,
        metadata: Json | None = None,
        **fields: Any,
    ) -> Json:
        customer = shapes.customer(
            id, email, metadata=merged({}, metadata), created=self.now, **fields
        )
        return self._add(customer, "customer.created")

    @action
    def update_customer(
        self, customer: Ref, *, metadata: Json | None = None, **fields: Any
    ) -> Json:
        customer = self._find("customer", customer)
        with self._changing(customer):
            customer["metadata"] = merged(customer["metadata"], metadata)
            customer |= fields
        return customer

    @action
    def delete_customer(self, customer: Ref) -> Json:
        """Also cancels the customer's subscriptions, as Stripe does."""
        customer = self._find("customer", customer)
        for sub in self.state.objects["subscription"].values():
            if sub["customer"] == customer["id"] and not sub["ended_at"]:
                self._end(sub)
        self._emit("customer.deleted", customer)
        stub = {"id": customer["id"], "object": "customer", "deleted": True}
        customer.clear()
        customer |= stub
        return customer
