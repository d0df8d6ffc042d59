"""Checkout Sessions, for a subscription or for one payment.

Source: docs.stripe.com/checkout/fulfillment. With a delayed method the session completes `unpaid`,
and one of the two `async_payment_*` events follows. In payment mode there is no invoice without
`invoice_creation`.
"""

from typing import Any

from . import shapes
from .customers import Customers
from .dunning import Dunning
from .objects import Json, Ref
from .store import action
from .times import DAY
from .wire import ApiError, integer, merged, required

_NOT_WITH_MANAGED_PAYMENTS = {"automatic_tax", "customer_update", "invoice_creation"}


class Checkout(Customers, Dunning):
    # On for some new accounts: github.com/TryGhost/Ghost/issues/29715.
    managed_payments_by_default = False

    @action
    def complete_checkout(self, session: Ref, paid: bool = True, email: str | None = None) -> Json:
        """With `paid=False` the money is on its way: follow with `finish_checkout_payment`."""
        session = self._open_session(session)
        if session["mode"] == "payment":
            return self._complete_payment(session, paid)
        customer = self._by_id.get(session["customer"]) or self.create_customer(
            email or session["customer_email"]
        )
        order = self.state.checkout_subscriptions[session["id"]]
        coupons = self._coupons(session)
        sub = self.subscribe(
            customer, status=None if paid else "incomplete", coupons=coupons, **order
        )
        if not paid:
            self._begin_payment(self._by_id[sub["latest_invoice"]])
        payment_status = "no_payment_required" if sub["status"] == "trialing" else "paid"
        session |= {
            "customer": customer["id"],
            "customer_details": {"email": email or customer["email"], "name": customer["name"]},
            "invoice": sub["latest_invoice"],
            "payment_status": payment_status if paid else "unpaid",
            "status": "complete",
            "subscription": sub["id"],
            "url": None,
        }
        self._emit("checkout.session.completed", session)
        return session

    @action
    def localize_checkout(self, session: Ref, currency: str) -> Json:
        """Checkout picks the visitor's currency from the price's `currency_options` by itself.

        Source: docs.stripe.com/payments/checkout/localize-prices/manual-currency-prices.
        """
        session = self._open_session(session)
        order = self.state.checkout_subscriptions[session["id"]]
        if session["id"] in self.state.fixed_currency:
            raise ApiError("This Checkout Session was given its currency.")
        session |= self._totals(session | {"currency": currency}, order)
        order["currency"] = currency
        return session

    def _coupons(self, session: Json) -> list[Json]:
        return [
            self._redeem(each["promotion_code"], session["customer"], session["currency"])
            for each in session.get("discounts") or []
        ]

    def _totals(self, session: Json, order: Json) -> Json:
        """A session's currency, and what is due in it today, which is nothing with a trial."""
        currency = session["currency"]
        due = self._unit_amount(self._by_id[order["price"]], currency) * order["quantity"]
        subtotal = due = 0 if order["trial_days"] or order.get("trial_until") else due
        for coupon in self._coupons(session):
            due -= min(due, coupon["amount_off"] or round(due * coupon["percent_off"] / 100))
        return {"currency": currency, "amount_subtotal": subtotal, "amount_total": due}

    @action
    def discount_payment(self, session: Ref, percent_off: int) -> Json:
        """The buyer of one payment enters a code whose coupon has no `applies_to`.

        At 100% nothing is paid: docs.stripe.com/payments/checkout/no-cost-orders.
        """
        session = self._open_session(session)
        if session["mode"] != "payment" or not session["allow_promotion_codes"]:
            raise ApiError("This Checkout Session takes no promotion code for a payment.")
        session["amount_total"] -= round(session["amount_total"] * percent_off / 100)
        return session

    @action
    def finish_checkout_payment(self, session: Ref, succeeded: bool = True) -> Json:
        session = self._find("checkout.session", session)
        if (session["status"], session["payment_status"]) != ("complete", "unpaid"):
            raise ApiError("This Checkout Session awaits no payment.")
        if session["mode"] == "payment":
            return self._finish_payment(session, succeeded)
        if succeeded:
            self.pay_invoice(session["invoice"])
            session["payment_status"] = "paid"
            self._emit("checkout.session.async_payment_succeeded", session)
        else:
            self._fail(self._by_id[session["invoice"]], last=True)
            self._emit("checkout.session.async_payment_failed", session)
        return session

    @action
    def pay_once(
        self, customer: Ref, amount: int, metadata: Json, paid: bool = True, **fields: Any
    ) -> Json:
        """A session that tallyd did not make, as from a Payment Link."""
        session = shapes.checkout_session(
            None, customer, None, metadata=metadata, created=self.now, mode="payment", **fields
        )
        session = self._add(session | {"amount_total": amount})
        return self._complete_payment(session, paid)

    def _create_session(self, params: Json) -> Json:
        mode = required(params, "mode")
        if (data := "subscription_data" if mode == "payment" else "payment_intent_data") in params:
            raise ApiError(f"You can not pass `{data}` in `{mode}` mode.", param=data)
        if "customer" in params:
            self._find("customer", params["customer"], "customer")
            if "customer_email" in params:
                raise ApiError("Pass only one of customer and customer_email.")
        elif "customer_update" in params:
            raise ApiError("`customer_update` can only be used with `customer`.")
        line = required(params, "line_items")[0]
        price = self._find("price", line.get("price"), "line_items[0][price]")
        if not price["active"]:
            raise ApiError("The price is inactive.", param="line_items[0][price]")
        if bool(price["recurring"]) != (mode == "subscription"):
            raise ApiError(f"This price cannot be used in `{mode}` mode.", param="line_items")
        data = params.get("subscription_data", {})
        taxed = {"enabled": params.get("automatic_tax", {}).get("enabled") == "true"}
        managed = params.get("managed_payments", {}).get("enabled")
        managed = managed == "true" if managed else self.managed_payments_by_default
        # docs.stripe.com/payments/managed-payments/update-checkout
        if managed and (extra := params.keys() & _NOT_WITH_MANAGED_PAYMENTS):
            raise ApiError(f"Managed Payments does not support {min(extra)}.", param=min(extra))
        currency: str = params.get("currency") or price["currency"]
        self._check_billable(price, currency, taxed["enabled"])
        if "discounts" in params and "allow_promotion_codes" in params:
            raise ApiError("Pass only one of allow_promotion_codes and discounts.")
        if "invoice_creation" in params and mode != "payment":
            raise ApiError("`invoice_creation` is only for `payment` mode.")
        taxed["enabled"] |= managed
        order = {
            "automatic_tax": taxed,
            "billing_mode": data.get("billing_mode", {"type": "flexible"}),
            "currency": currency,
            "metadata": merged({}, data.get("metadata")),
            "price": price["id"],
            "quantity": integer(required(line, "quantity"), "quantity"),
            # docs.stripe.com/api/checkout/sessions/create, `subscription_data.trial_end`.
            **self._trial(data, least=2 * DAY),
        }
        echoed = ("cancel_url", "client_reference_id", "customer", "customer_email", "success_url")
        session = shapes.checkout_session(
            allow_promotion_codes=params.get("allow_promotion_codes") == "true",
            automatic_tax=taxed,
            created=self.now,
            currency=currency,
            expires_at=integer(params.get("expires_at", self.now + DAY), "expires_at"),
            discounts=params.get("discounts", []),
            locale=params.get("locale"),
            managed_payments={"enabled": managed},
            metadata=merged({}, params.get("metadata")),
            mode=mode,
            payment_status="unpaid",
            status="open",
            subscription=None,
            **{name: params.get(name) for name in echoed},
        )
        session |= self._totals(session, order)
        if "currency" in params:
            self.state.fixed_currency.add(session["id"])
        session["url"] = f"https://checkout.stripe.test/{session['id']}"
        self.state.checkout_subscriptions[session["id"]] = order
        invoicing = params.get("invoice_creation", {})
        if mode == "payment" and (managed or invoicing.get("enabled") == "true"):
            tags = invoicing.get("invoice_data", {}).get("metadata")
            self.state.checkout_invoices[session["id"]] = merged({}, tags)
        return self._add(session)

    def _expire_session(self, session: Json) -> Json:
        session = self._open_session(session)
        session |= {"status": "expired", "url": None}
        self._emit("checkout.session.expired", session)
        return session

    def _open_session(self, session: Ref) -> Json:
        session = self._find("checkout.session", session)
        if session["status"] != "open":
            raise ApiError(f"This Checkout Session is {session['status']}, not open.")
        return session

    def _complete_payment(self, session: Json, paid: bool) -> Json:
        session |= {"status": "complete", "url": None, "payment_intent": None}
        session["payment_status"] = "unpaid" if session["amount_total"] else "no_payment_required"
        if session["amount_total"]:
            money = {name: session[name] for name in ("currency", "customer")}
            session["payment_intent"] = self._new(
                "payment_intent", "pi", **money, amount=session["amount_total"], status="processing"
            )["id"]
            if paid:
                self._collect_once(session)
        else:
            self._invoice_once(session)
        self._emit("checkout.session.completed", session)
        return session

    def _finish_payment(self, session: Json, succeeded: bool) -> Json:
        if succeeded:
            self._collect_once(session)
        self._emit(
            f"checkout.session.async_payment_{'succeeded' if succeeded else 'failed'}", session
        )
        return session

    def _collect_once(self, session: Json) -> None:
        intent = self._by_id[session["payment_intent"]]
        intent["status"], session["payment_status"] = "succeeded", "paid"
        intent["latest_charge"] = self._new(
            "charge",
            "ch",
            **{name: intent[name] for name in ("amount", "currency", "customer", "status")},
            amount_refunded=0,
            disputed=False,
            payment_intent=intent["id"],
            refunded=False,
        )["id"]
        self._invoice_once(session)

    def _invoice_once(self, session: Json) -> None:
        """The paid invoice that follows the payment: docs.stripe.com/payments/checkout/receipts."""
        if (tags := self.state.checkout_invoices.pop(session["id"], None)) is None:
            return
        order, amount = self.state.checkout_subscriptions[session["id"]], session["amount_total"]
        price = self._by_id[order["price"]]
        item = shapes.subscription_item("", price, self.now, self.now, order["quantity"])
        line = shapes.invoice_line(item, amount, self.now, self.now)
        line |= {"currency": session["currency"], "parent": {"type": "invoice_item_details"}}
        invoice = shapes.invoice(
            None,
            session["customer"],
            None,
            amount=amount,
            lines=[line],
            created=self.now,
            currency=session["currency"],
            metadata=tags,
        )
        self.state.invoice_lines[invoice["id"]] = [line]
        session["invoice"] = self._add(invoice, "invoice.finalized")["id"]
        if amount:
            self._record_payment(invoice, session["payment_intent"])
        self._emit("invoice.paid", invoice)
