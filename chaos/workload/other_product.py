"""Another product on the same Stripe account. It has our customers, and uses our metadata key."""

import random
from typing import Any

from chaos.checks import Checker
from chaos.model import Json, Model, is_ours
from chaos.rig.environment import Environment

PRICE = "price_of_another_product"
# Accounts that try each of these at the end of a run.
TRIED = 4
_ACTIONS: tuple[tuple[str, Json], ...] = (
    ("change-plan", {"plan": "large"}),
    ("cancel", {}),
    ("resume", {}),
    ("cancel", {"immediately": True}),
)


class OtherProduct:
    def __init__(self, stripe: Any, model: Model, rng: random.Random) -> None:
        self._stripe, self._model, self._rng = stripe, model, rng
        self._running: dict[str, str] = {}
        stripe.add_price(PRICE, 200)

    def act(self) -> None:
        """Bills every fourth account, and a user of its own, whom tallyd must never register."""
        stripe, rng = self._stripe, self._rng
        payers = {s["metadata"]["user_id"]: s["customer"] for s in stripe.all("subscription")}
        for user in [*list(self._model.accounts)[::4], "stranger"]:
            if (id := self._running.get(user)) is None:
                customer = payers.get(user) or stripe.create_customer()
                made = stripe.subscribe(customer, PRICE, metadata={"user_id": user})
                self._running[user] = made["id"]
            elif (roll := rng.random()) < 0.3:
                stripe.fail_payment(id)
            elif roll < 0.5:
                stripe.cancel_now(self._running.pop(user))

    def tempt(self, env: Environment) -> set[str]:
        """Accounts that share a customer with it change plan and leave. Returns their ids."""
        self.act()
        theirs = {self._stripe.get(id)["customer"] for id in self._running.values()}
        asked = sorted(
            {
                each["metadata"]["user_id"]
                for each in self._stripe.all("subscription")
                if is_ours(each) and each["customer"] in theirs and each["status"] == "active"
            }
        )[:TRIED]
        for account in asked:
            for action, body in _ACTIONS:
                env.api.post(f"/v1/accounts/{account}/{action}", json=body)
        return set(asked)

    def check_writes(self, checker: Checker, asked: set[str]) -> int:
        """Each write must be to a subscription of ours, of an account that asked. Counts them."""
        written = 0
        for request in self._stripe.requests:
            # A preview writes nothing, and a request that was turned away unread has no parameters.
            if request.method == "GET" or request.path.endswith("/create_preview"):
                continue
            in_path = next(iter(request.path.split("/")[3:]), None)
            if named := (request.params or {}).get("from_subscription") or in_path:
                each = self._subscription_of(self._stripe.get(named))
                is_allowed = is_ours(each) and each["metadata"]["user_id"] in asked
                checker.expect("writes", f"{request.method} {request.path}", True, is_allowed)
                written += 1
        return written

    def _subscription_of(self, given: Json) -> Json:
        details = (given.get("parent") or {}).get("subscription_details", given)
        id = details.get("subscription") or given.get("released_subscription") or given["id"]
        found: Json = self._stripe.get(id)
        return found
