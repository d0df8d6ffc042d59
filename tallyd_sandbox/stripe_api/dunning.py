"""What an open invoice does to its subscription when it is paid, fails or is voided.

Sources, under docs.stripe.com:
- billing/subscriptions/overview, "Payment methods with delayed payment confirmation": the
  subscription is active at once. If the debit fails, its invoice is voided and it stays active.
- api/subscriptions/object, `status`: with `send_invoice`, it is past_due after the due date.
"""

from .objects import Json, Ref, id_of
from .store import action
from .subscriptions import Subscriptions
from .wire import ApiError


class Dunning(Subscriptions):
    @action
    def fail_payment(self, subscription: Ref, then: str | None = None) -> Json:
        """One more failed attempt on the open invoice, or on a new one. Returns the invoice.

        `then="canceled"`, `"unpaid"` or `"paused"` makes it the last attempt. For the pause, see
        docs.stripe.com/changelog/endive/2026-09-30/pause-on-payment-failure.
        """
        sub = self._running(subscription)
        invoice = self._by_id.get(sub["latest_invoice"])
        with self._changing(sub):
            if invoice is None or invoice["status"] != "open":
                invoice = self._invoice(sub, "subscription_cycle", self._period_lines(sub))
            self._fail(invoice, last=then is not None)
            if then == "unpaid":
                sub["status"] = "unpaid"
            elif then == "paused":
                why = {"type": "subscription", "subscription": {"type": "final_payment_failure"}}
                sub |= {"status": "paused", "status_details": {"paused": why}}
            elif sub["status"] in ("active", "trialing") and not sub["pending_update"]:
                sub["status"] = "past_due"
        if then == "canceled":
            self._end(sub, "payment_failed")
        return invoice

    @action
    def pay_invoice(self, invoice: Ref) -> Json:
        """Pay this invoice or, given a subscription, its latest one."""
        invoice = self._by_id[id_of(invoice)]
        if invoice["object"] == "subscription":
            invoice = self._by_id[invoice["latest_invoice"]]
        if invoice["status"] != "open":
            raise ApiError(f"The invoice is {invoice['status']}, not open.")
        self._pay(invoice)
        sub = self._by_id[invoice["parent"]["subscription_details"]["subscription"]]
        if sub["latest_invoice"] == invoice["id"] and not sub["ended_at"]:
            pending = sub["pending_update"]
            with self._changing(sub):
                if sub["status"] in ("past_due", "unpaid", "incomplete"):
                    sub["status"] = "active"
                elif sub.get("status_details"):
                    sub |= {"status": "active", "status_details": None}
                if pending:
                    sub |= self.state.pending_updates.pop(sub["id"]) | {"pending_update": None}
            if pending:
                self._emit("customer.subscription.pending_update_applied", sub)
        return invoice

    @action
    def finish_debit(self, subscription: Ref, succeeded: bool = True) -> Json:
        """The outcome of the debit for its latest invoice. A later invoice than the first is chased."""
        sub = self._find("subscription", subscription)
        invoice = self._by_id[sub["latest_invoice"]]
        if invoice["id"] not in self.state.processing_payments:
            raise ApiError("No debit is on its way for this subscription.")
        if succeeded:
            return self.pay_invoice(invoice)
        if invoice["billing_reason"] != "subscription_create" and not sub["ended_at"]:
            return self.fail_payment(sub)
        self._fail(invoice, last=True)
        self._void(invoice)
        return invoice

    def _void_on_request(self, invoice: Json) -> Json:
        if invoice["status"] != "open" or invoice["id"] in self.state.processing_payments:
            raise ApiError("Only an open invoice with no payment under way can be voided.")
        sub = self._by_id[invoice["parent"]["subscription_details"]["subscription"]]
        if sub["pending_update"] and sub["latest_invoice"] == invoice["id"]:
            with self._changing(sub):
                self._drop_pending_update(sub)
        else:
            self._void(invoice)
        return invoice

    def _falls_overdue(self, sub: Json) -> int | None:
        """When an active one will."""
        invoice = self._by_id.get(sub["latest_invoice"])
        if sub["status"] == "active" and invoice and invoice["status"] == "open":
            due_date: int | None = invoice["due_date"]
            return due_date
        return None
