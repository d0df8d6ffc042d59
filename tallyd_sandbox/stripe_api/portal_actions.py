"""What a customer does in the portal, beside canceling.

docs.stripe.com/customer-management/configure-portal, "Manage downgrades": with
`schedule_at_period_end`, the portal makes a subscription schedule for a decrease.
"""

from .objects import Json, Ref, copy
from .schedules import Schedules
from .store import action
from .subscriptions import first_item
from .times import step


class PortalActions(Schedules):
    @action
    def renew_in_portal(self, subscription: Ref) -> Json:
        """Takes back a cancellation that has not happened yet."""
        return self._update(self._running(subscription), {"cancel_at": ""})

    @action
    def set_seats_in_portal(self, subscription: Ref, seats: int, proration_behavior: str) -> Json:
        sub = self._running(subscription)
        item = first_item(sub)
        if seats >= item["quantity"] or sub["status"] == "trialing" or sub["cancel_at"]:
            params = {
                "items": [{"id": item["id"], "quantity": seats}],
                "payment_behavior": "error_if_incomplete",
                "proration_behavior": proration_behavior,
            }
            return self._update(sub, params)
        schedule = self._create_schedule({"from_subscription": sub["id"]})
        start = item["current_period_end"]
        phase = copy(schedule["phases"][0])
        phase |= {"start_date": start, "end_date": step(start, item["price"]["recurring"])}
        phase["items"][0]["quantity"] = seats
        with self._changing(schedule):
            schedule["phases"].append(phase)
        return sub
