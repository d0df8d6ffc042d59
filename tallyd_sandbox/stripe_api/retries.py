"""Stripe's own retries of a failed payment.

docs.stripe.com/billing/revenue-recovery/smart-retries: when they happen, and what follows the last
one, are settings of the account. It recommends two weeks. Here the subscription is then canceled.
"""

from .clock import Clock
from .objects import Json
from .times import DAY

RETRY_FOR = 14 * DAY


class Retries(Clock):
    def _deadlines(self, obj: Json) -> dict[str, int]:
        deadlines = super()._deadlines(obj)
        if obj["status"] == "past_due":
            invoice = self._by_id[obj["latest_invoice"]]
            is_waiting = invoice["id"] not in self.state.processing_payments
            if is_waiting and invoice["next_payment_attempt"]:
                deadlines["retry"] = invoice["next_payment_attempt"]
        return deadlines

    def _act(self, obj: Json, at: int) -> None:
        if self._deadlines(obj).get("retry", at + 1) > at:
            return super()._act(obj, at)
        invoice = self._by_id[obj["latest_invoice"]]
        if self.card_of(obj["customer"]) == "working":
            self.pay_invoice(invoice)
        else:
            self.fail_payment(obj, "canceled" if at >= invoice["created"] + RETRY_FOR else None)
        return None
