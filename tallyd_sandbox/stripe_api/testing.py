"""Stripe's own aids for testing: test clocks and test cards.

Source: docs.stripe.com/billing/testing/test-clocks/api-advanced-usage.
An advance is done at once here. Events keep the account's time.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from .clock import Clock
from .objects import Json, Ref
from .store import action
from .subscriptions import first_item
from .times import step
from .wire import ApiError, integer

TEST_CLOCK = "test_helpers.test_clock"
_PAYS, _DECLINES = "pm_card_visa", "pm_card_chargeCustomerFail"
_NEEDS_AUTHENTICATION = "pm_card_authenticationRequired"
_MAX_CUSTOMERS = 3


class Testing(Clock):
    # While `now` is a test clock's time: the account's own.
    _account_time: int | None = None

    @contextlib.contextmanager
    def _at_time_of(self, clock: Json | None) -> Iterator[None]:
        if clock is None:
            yield
            return
        before, self._account_time = self.state.now, self.now
        self.state.now = clock["frozen_time"]
        try:
            yield
        finally:
            self.state.now, self._account_time = before, None

    def _emit(self, type: str, obj: Json, previous: Json | None = None, **fields: Any) -> Json:
        if self._account_time is not None:
            fields.setdefault("created", self._account_time)
        return super()._emit(type, obj, previous, **fields)

    def _clock_for(self, obj: Json, params: Json) -> Json | None:
        """The test clock of the customer whom a request concerns."""
        names = ("customer", "subscription", "from_subscription")
        named = [obj, *(self._by_id.get(params.get(name, ""), {}) for name in names)]
        id = params.get("test_clock") or next(filter(None, map(self._test_clock_of, named)), None)
        return self._find(TEST_CLOCK, id, "test_clock") if id else None

    def _create_test_clock(self, params: Json) -> Json:
        frozen = integer(params["frozen_time"], "frozen_time")
        return self._new(
            TEST_CLOCK, "clock", frozen_time=frozen, name=params.get("name"), status="ready"
        )

    def _on_clock(self, kind: str, clock: str) -> list[Json]:
        return [o for o in self.state.objects[kind].values() if self._test_clock_of(o) == clock]

    def _advance_test_clock(self, clock: Json, params: Json) -> Json:
        to, start = integer(params["frozen_time"], "frozen_time"), clock["frozen_time"]
        running = [
            sub for sub in self._on_clock("subscription", clock["id"]) if not sub["ended_at"]
        ]
        intervals = [first_item(sub)["price"]["recurring"] for sub in running]
        if not start < to <= min(step(start, i, 2) for i in intervals or [{"interval": "year"}]):
            message = "A test clock moves forward, by at most two of its shortest intervals."
            raise ApiError(message, param="frozen_time")
        with self._at_time_of(clock):
            self._run_until(to, running)
        clock["frozen_time"] = to
        return clock | {"status": "advancing"}

    def _delete_test_clock(self, clock: Json) -> Json:
        with self._at_time_of(clock):
            for customer in self._on_clock("customer", clock["id"]):
                self.delete_customer(customer)
        clock["deleted"] = True
        return {"id": clock["id"], "object": TEST_CLOCK, "deleted": True}

    @action
    def create_customer(self, email: str | None = None, **fields: Any) -> Json:
        clock = fields.get("test_clock")
        if clock and len(self._on_clock("customer", clock)) >= _MAX_CUSTOMERS:
            raise ApiError(f"A test clock holds {_MAX_CUSTOMERS} customers.", param="test_clock")
        return super().create_customer(email, **fields)

    def _attach_test_card(self, card: str, params: Json) -> Json:
        """Attaching a test card makes a payment method with an id of its own."""
        if card not in (_PAYS, _DECLINES, _NEEDS_AUTHENTICATION):
            raise ApiError(f"No such PaymentMethod: '{card}'", 404, code="resource_missing")
        customer = self._find("customer", params.get("customer"), "customer")
        method = self._new("payment_method", "pm", customer=customer["id"], type="card")
        self.state.test_cards[method["id"]] = card
        return method

    @action
    def update_customer(self, customer: Ref, **fields: Any) -> Json:
        """The default payment method decides what becomes of the customer's charges."""
        method = (fields.get("invoice_settings") or {}).get("default_payment_method")
        if card := self.state.test_cards.get(method or ""):
            self.decline(customer, card == _DECLINES)
            self.require_authentication(customer, card == _NEEDS_AUTHENTICATION)
        return super().update_customer(customer, **fields)

    def _pay_on_request(self, invoice: Json, params: Json) -> Json:
        if method := params.get("payment_method"):
            self._find("payment_method", method, "payment_method")
            fails = self.state.test_cards.get(method, _PAYS) != _PAYS
        else:
            fails = self._card_error(invoice["customer"]) is not None
        if fails and invoice["status"] == "open":
            raise ApiError("Your card was declined.", 402, "card_error", code="card_declined")
        return self.pay_invoice(invoice)
