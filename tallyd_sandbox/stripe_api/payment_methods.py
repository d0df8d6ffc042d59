"""How a customer pays, and whether that works.

docs.stripe.com/billing/subscriptions/pending-updates, "Before you begin", lists no bank debit.
"""

from .objects import Json, Ref, id_of
from .store import Store, action
from .wire import ApiError

DEBITS = ("us_bank_account", "sepa_debit", "bacs_debit")


class PaymentMethods(Store):
    @action
    def decline(self, customer: Ref, declining: bool = True) -> None:
        """Make the customer's card fail on renewals and upgrades, or work again."""
        (self.state.declining.add if declining else self.state.declining.discard)(id_of(customer))

    @action
    def require_authentication(self, customer: Ref, required: bool = True) -> None:
        """As `pm_card_authenticationRequired`: a charge fails until `pay_invoice` confirms it."""
        customers = self.state.authenticating
        (customers.add if required else customers.discard)(id_of(customer))

    def _card_error(self, customer: str) -> ApiError | None:
        """What `error_if_incomplete` answers, if the card cannot be charged without its owner.

        It leaves nothing to confirm: docs.stripe.com/api/subscriptions/update, `payment_behavior`.
        The code for 3-D Secure is reported by users.
        """
        if customer in self.state.declining:
            return ApiError("Your card was declined.", 402, "card_error", code="card_declined")
        if customer in self.state.authenticating:
            message = "Payment for this subscription requires additional user action."
            code = "subscription_payment_intent_requires_action"
            return ApiError(message, 402, "card_error", code=code)
        return None

    def card_of(self, customer: str) -> str:
        """How the customer's card behaves: `working`, `declined` or `authentication`."""
        if customer in self.state.declining:
            return "declined"
        return "authentication" if customer in self.state.authenticating else "working"

    def set_card(self, customer: str, behavior: str) -> None:
        self.decline(customer, behavior == "declined")
        self.require_authentication(customer, behavior == "authentication")

    @action
    def pay_by(self, customer: Ref, type: str) -> Json:
        """Makes a payment method of this type the customer's default."""
        customer = self._find("customer", customer)
        method = self._new("payment_method", "pm", customer=customer["id"], type=type)
        with self._changing(customer):
            customer["invoice_settings"] = {"default_payment_method": method["id"]}
        return method

    def _pays_by_debit(self, customer: str) -> bool:
        method = self._by_id[customer].get("invoice_settings", {}).get("default_payment_method")
        return bool(method) and self._by_id[method]["type"] in DEBITS
