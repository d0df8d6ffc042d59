"""Invoices and their payments.

docs.stripe.com/billing/subscriptions/webhooks: a subscription stays active when its invoice
cannot be finalized.
"""

from . import shapes
from .discounts import Discounts
from .objects import Json, Ref, id_of, listing
from .payment_methods import PaymentMethods
from .prices import Prices
from .store import action
from .times import DAY
from .wire import integer


def is_flexible(sub: Json) -> bool:
    return bool(sub["billing_mode"]["type"] == "flexible")


class Invoices(PaymentMethods, Discounts, Prices):
    @action
    def refuse_finalizing(self, customer: Ref) -> None:
        """As when automatic tax lacks the customer's address."""
        self.state.unfinalizable.add(id_of(customer))

    @action
    def finalize(self, invoice: Ref) -> Json:
        invoice = self._find("invoice", invoice)
        self.state.unfinalizable.discard(invoice["customer"])
        self._finalize(invoice)
        self._collect(invoice)
        return invoice

    def _cost(self, sub: Json, item: Json) -> int:
        return int(self._unit_amount(item["price"], sub["currency"]) * item["quantity"])

    def _period_lines(self, sub: Json) -> list[Json]:
        return [
            shapes.invoice_line(
                item,
                0 if sub["status"] == "trialing" else self._cost(sub, item),
                item["current_period_start"],
                item["current_period_end"],
            )
            for item in sub["items"]["data"]
        ]

    def _prorations(self, sub: Json, sign: int, at: int | None = None) -> list[Json]:
        """Lines for the rest of the period: a charge with `sign` 1, a credit with -1.

        They come from the discounted price, and take no further discount
        (docs.stripe.com/billing/subscriptions/prorations, "Prorations and discounts").
        """
        lines, at, kept = [], at or self.now, 1.0
        for id in sub["discounts"]:
            kept *= 1 - (self._by_id[self._by_id[id]["source"]["coupon"]]["percent_off"] or 0) / 100
        for item in sub["items"]["data"] if sub["status"] != "trialing" else []:
            start, end = item["current_period_start"], item["current_period_end"]
            amount = sign * round(self._cost(sub, item) * kept * max(end - at, 0) / (end - start))
            lines.append(shapes.invoice_line(item, amount, at, end, proration=True))
        return lines

    def _invoice(
        self, sub: Json, reason: str, lines: list[Json], with_unbilled: bool = True
    ) -> Json:
        """An open invoice that nobody has tried to pay yet."""
        customer = self._by_id[sub["customer"]]
        lines = (self.state.pending_lines.pop(sub["id"], []) if with_unbilled else []) + lines
        invoice = self._draw_up(sub, reason, lines, self.now)
        self.state.invoice_lines[invoice["id"]] = every = invoice["lines"]["data"]
        invoice["lines"] |= {"data": every[:10], "has_more": len(every) > 10}
        with self._changing(customer):
            customer["balance"] = invoice["ending_balance"]
        sub["latest_invoice"] = invoice["id"]
        self._add(invoice, "invoice.created")
        self._finalize(invoice)
        return invoice

    def _draw_up(
        self, sub: Json, reason: str, lines: list[Json], at: int, id: str | None = None
    ) -> Json:
        customer = self._by_id[sub["customer"]]
        lines = [line | {"currency": sub["currency"]} for line in lines]
        total = subtotal = sum(line["amount"] for line in lines)
        prorations = filter(shapes.is_proration, lines)
        taken, fixed = [], sum(line["amount"] for line in prorations)
        total -= fixed
        for discount in [self._by_id[id] for id in sub["discounts"]]:
            coupon = self._by_id[discount["source"]["coupon"]]
            over = discount["end"] and discount["end"] <= at
            if not over:
                off = coupon["amount_off"] or round(total * (coupon["percent_off"] or 0) / 100)
                taken.append({"discount": discount["id"], "amount": max(min(off, total), 0)})
                total -= taken[-1]["amount"]
            if over or coupon["duration"] == "once":
                sub["discounts"].remove(discount["id"])
        total += fixed
        owed = total + customer["balance"]
        return shapes.invoice(
            id,
            customer=customer,
            subscription=sub,
            status="open",
            amount=max(owed, 0),
            lines=lines,
            created=self.now,
            subscription_metadata=sub["metadata"],
            attempt_count=0,
            attempted=False,
            billing_reason=reason,
            collection_method=sub["collection_method"],
            currency=sub["currency"],
            due_date=sub["days_until_due"] and self.now + sub["days_until_due"] * DAY,
            customer_email=customer["email"],
            discounts=[each["discount"] for each in taken],
            ending_balance=min(owed, 0),
            next_payment_attempt=None,
            starting_balance=customer["balance"],
            subtotal=subtotal,
            total=total,
            total_discount_amounts=taken,
        )

    def _finalize(self, invoice: Json) -> None:
        if invoice["customer"] in self.state.unfinalizable:
            code, message = "customer_tax_location_invalid", "The customer's location is not known."
            error = {"type": "invalid_request_error", "code": code, "message": message}
            invoice |= {"status": "draft", "last_finalization_error": error}
            self._emit("invoice.finalization_failed", invoice)
        else:
            invoice |= {"status": "open", "last_finalization_error": None}
            self._emit("invoice.finalized", invoice)

    def _list_lines(self, invoice: Json, params: Json) -> Json:
        lines, limit = (
            self.state.invoice_lines[invoice["id"]],
            integer(params.get("limit", 10), "limit"),
        )
        if after := params.get("starting_after"):
            lines = lines[[line["id"] for line in lines].index(after) + 1 :]
        return listing(lines[:limit], invoice["lines"]["url"], len(lines) > limit)

    def _collect(self, invoice: Json) -> bool:
        """Charge the customer, and say whether nothing has failed."""
        if invoice["status"] == "draft" or (invoice["amount_due"] and invoice["due_date"]):
            return True
        if invoice["amount_due"] and self._pays_by_debit(invoice["customer"]):
            self._begin_payment(invoice)
            return True
        if invoice["amount_due"] and invoice["customer"] in self.state.declining:
            self._fail(invoice)
        elif invoice["amount_due"] and invoice["customer"] in self.state.authenticating:
            # docs.stripe.com/billing/subscriptions/overview
            self._fail(invoice, last=True)
            self._emit("invoice.payment_action_required", invoice)
        else:
            self._pay(invoice)
        return bool(invoice["status"] == "paid")

    def _begin_payment(self, invoice: Json) -> None:
        """A slow payment counts as an attempt while it is still under way."""
        invoice |= {"attempted": True, "attempt_count": invoice["attempt_count"] + 1}
        intent = self._new("payment_intent", "pi", status="processing")
        paying = {"type": "payment_intent", "payment_intent": intent["id"]}
        self.state.processing_payments[invoice["id"]] = self._new(
            "invoice_payment", "inpay", invoice=invoice["id"], payment=paying, status="open"
        )["id"]

    def _end_payment(self, invoice: Json) -> None:
        """Its outcome takes its place."""
        if id := self.state.processing_payments.pop(invoice["id"], None):
            del self.state.objects["invoice_payment"][id]
            invoice["attempt_count"] -= 1

    def _fail(self, invoice: Json, last: bool = False) -> None:
        self._end_payment(invoice)
        with self._changing(invoice):
            invoice["attempt_count"] += 1
            invoice["attempted"] = True
            invoice["next_payment_attempt"] = None if last else self.now + 3 * DAY
        self._emit("invoice.payment_failed", invoice)

    def _void(self, invoice: Json) -> None:
        invoice |= {"status": "void", "next_payment_attempt": None}
        invoice["status_transitions"]["voided_at"] = self.now
        # The balance that it took returns: `unapplied_from_invoice` among balance transactions.
        if taken := invoice.get("starting_balance", 0) - (invoice.get("ending_balance") or 0):
            with self._changing(customer := self._by_id[invoice["customer"]]):
                customer["balance"] += taken
        self._emit("invoice.voided", invoice)

    def _pay(self, invoice: Json) -> None:
        self._end_payment(invoice)
        amount = invoice["amount_due"]
        with self._changing(invoice):
            invoice |= {"status": "paid", "amount_paid": amount, "amount_remaining": 0}
            invoice |= {"attempted": True, "next_payment_attempt": None}
            invoice["attempt_count"] += 1 if amount else 0
            invoice["status_transitions"]["paid_at"] = self.now
        if amount:
            money = {name: invoice[name] for name in ("currency", "customer")}
            money |= {"amount": amount, "status": "succeeded"}
            intent = self._new("payment_intent", "pi", **money)
            intent["latest_charge"] = self._new(
                "charge",
                "ch",
                **money,
                amount_refunded=0,
                disputed=False,
                payment_intent=intent["id"],
                refunded=False,
            )["id"]
            self._record_payment(invoice, intent["id"])
        self._emit("invoice.paid", invoice)
        self._emit("invoice.payment_succeeded", invoice)

    def _record_payment(self, invoice: Json, intent: str) -> None:
        self._new(
            "invoice_payment",
            "inpay",
            "invoice_payment.paid",
            amount_paid=invoice["amount_paid"],
            amount_requested=invoice["amount_paid"],
            currency=invoice["currency"],
            invoice=invoice["id"],
            is_default=True,
            payment={"type": "payment_intent", "payment_intent": intent},
            status="paid",
            status_transitions={"canceled_at": None, "paid_at": self.now},
        )
