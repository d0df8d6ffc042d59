"""Money that goes back: refunds, disputes and credit notes.

Sources, under docs.stripe.com:
- api/disputes/object, and billing/subscriptions/cancel: by default a dispute ends no subscription.
- error-codes, `charge_disputed`: a charge that is disputed cannot be refunded.
- api/credit_notes/create: after payment, the amount is refunded, put on the customer's balance or
  given outside Stripe. All of it counts in the invoice's `post_payment_credit_notes_amount`.
"""

from .objects import Json, Ref
from .store import Store, action
from .wire import ApiError, integer, merged


class Refunds(Store):
    # Of new refunds. "pending" is the other usual one.
    refund_status = "succeeded"

    @action
    def refund(self, invoice: Ref, amount: int | None = None) -> Json:
        """As in the dashboard."""
        params = {"charge": self._charge_of(invoice)["id"]}
        return self._create_refund(params | ({"amount": amount} if amount else {}))

    @action
    def dispute(self, invoice: Ref, status: str = "needs_response") -> Json:
        charge = self._charge_of(invoice)
        charge["disputed"] = True
        money = {name: charge[name] for name in ("amount", "currency", "payment_intent")}
        return self._new(
            "dispute",
            "du",
            "charge.dispute.created",
            **money,
            charge=charge["id"],
            reason="fraudulent",
            status=status,
        )

    @action
    def close_dispute(self, dispute: Ref, status: str) -> Json:
        dispute = self._find("dispute", dispute)
        with self._changing(dispute, "charge.dispute.closed"):
            dispute["status"] = status
        return dispute

    @action
    def credit(self, invoice: Ref, amount: int | None = None, refunded: int = 0) -> Json:
        """A credit note for a paid invoice. What is not `refunded` is given outside Stripe."""
        invoice = self._find("invoice", invoice)
        amount = amount or invoice["amount_paid"]
        refunds = [self.refund(invoice, refunded)] if refunded else []
        with self._changing(invoice):
            invoice["post_payment_credit_notes_amount"] += amount
        return self._new(
            "credit_note",
            "cn",
            "credit_note.created",
            amount=amount,
            currency=invoice["currency"],
            customer=invoice["customer"],
            invoice=invoice["id"],
            out_of_band_amount=amount - refunded or None,
            post_payment_amount=amount,
            pre_payment_amount=0,
            reason=None,
            refunds=[{"amount_refunded": r["amount"], "refund": r["id"]} for r in refunds],
            status="issued",
            type="post_payment",
        )

    def _charge_of(self, invoice: Ref) -> Json:
        """Or of a one-off Checkout session."""
        if isinstance(invoice, dict) and invoice.get("mode") == "payment":
            return self._by_id[self._by_id[invoice["payment_intent"]]["latest_charge"]]
        id = self._find("invoice", invoice)["id"]
        payments = self.state.objects["invoice_payment"].values()
        [paid] = (each for each in payments if (each["invoice"], each["status"]) == (id, "paid"))
        return self._by_id[self._by_id[paid["payment"]["payment_intent"]]["latest_charge"]]

    @action
    def fail_refund(self, refund: Ref, reason: str = "expired_or_canceled_card") -> Json:
        refund = self._find("refund", refund)
        if refund["status"] == "failed":
            raise ApiError("The refund has failed already.")
        with self._changing(refund):
            refund |= {"status": "failed", "failure_reason": reason}
        charge = self._by_id[refund["charge"]]
        charge["amount_refunded"] -= refund["amount"]
        charge["refunded"] = False
        self._emit("refund.failed", refund)
        return refund

    def _create_refund(self, params: Json) -> Json:
        if "payment_intent" in params:
            intent = self._find("payment_intent", params["payment_intent"], "payment_intent")
            charge = self._by_id[intent["latest_charge"]]
        elif "charge" in params:
            charge = self._find("charge", params["charge"], "charge")
        else:
            raise ApiError("A refund needs a payment_intent or a charge.")
        disputes = (
            d for d in self.state.objects["dispute"].values() if d["charge"] == charge["id"]
        )
        if any(d["status"] != "won" and not d["status"].startswith("warning") for d in disputes):
            raise ApiError(f"Charge {charge['id']} has been charged back.", code="charge_disputed")
        left = charge["amount"] - charge["amount_refunded"]
        amount = integer(params.get("amount", left), "amount")
        if not left:
            message = f"Charge {charge['id']} has already been refunded."
            raise ApiError(message, code="charge_already_refunded")
        if not 0 < amount <= left:
            message = f"The amount ({amount}) must be from 1 to what is not refunded yet ({left})."
            raise ApiError(message, param="amount")
        refund = self._new(
            "refund",
            "re",
            "refund.created",
            amount=amount,
            charge=charge["id"],
            currency=charge["currency"],
            metadata=merged({}, params.get("metadata")),
            payment_intent=charge["payment_intent"],
            reason=params.get("reason"),
            status=self.refund_status,
        )
        with self._changing(charge, "charge.refunded"):
            charge["amount_refunded"] += amount
            charge["refunded"] = amount == left
        return refund
