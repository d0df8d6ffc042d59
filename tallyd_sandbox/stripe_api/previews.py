"""Previews of an invoice.

From docs.stripe.com/api/invoices/create_preview: a preview is of the invoice that the change makes
at once, or else of the next one, which follows the subscription's schedule. Nothing is stored.
"""

from . import shapes
from .objects import Json, copy, new_id
from .schedules import Schedules
from .subscriptions import first_item
from .times import step
from .wire import ApiError, integer, required


class Previews(Schedules):
    def _preview(self, params: Json) -> Json:
        details = params.get("subscription_details", {})
        schedule = None
        if "schedule" in params:
            schedule = self._find("subscription_schedule", params["schedule"], "schedule")
            params = params | {"subscription": self._managed(schedule)["id"]}
        if "subscription" not in params:
            [item] = required(details, "items")
            sub = shapes.subscription(
                customer=self._find("customer", params.get("customer"), "customer"),
                price=self._find("price", item["price"], "subscription_details"),
                quantity=integer(item.get("quantity", 1), "quantity"),
                period_start=self.now,
            )
            sub["currency"] = params.get("currency", sub["currency"])
            self._check_one_currency(sub["customer"], sub["currency"])
            return self._previewed(sub, self._period_lines(sub), self.now)
        sub = self._running(params["subscription"])
        if "proration_date" in details and "items" not in details:
            raise ApiError("With proration_date, items are required.", param="subscription_details")
        draft: Json = copy(sub) | {"schedule": None}
        if "discounts" in params:
            draft["discounts"] = [each["discount"] for each in params["discounts"]]
        lines, bill_now = self._change_items(sub, draft, details)
        lines = self.state.pending_lines.get(sub["id"], []) + lines
        if details.get("trial_end") == "now" and sub["status"] == "trialing":
            self._set_period(
                draft, self.now, step(self.now, first_item(draft)["price"]["recurring"])
            )
            draft["status"] = "active"
            lines, bill_now = lines + self._period_lines(draft), True
        if bill_now:
            return self._previewed(draft, lines, self.now)
        self._change_cancellation(draft, details)
        if draft["cancel_at"]:
            raise ApiError("There is no upcoming invoice.", 404, code="invoice_upcoming_none")
        end = first_item(draft)["current_period_end"]
        phases = self._by_id[sub["schedule"]]["phases"] if sub["schedule"] else []
        if schedule and "phases" in params.get("schedule_details", {}):
            phases = self._phases(schedule, params["schedule_details"])
        for phase in (each for each in phases if self.now < each["start_date"] <= end):
            draft["items"]["data"] = self._phase_items(draft, phase)
        self._set_period(draft, end, step(end, first_item(draft)["price"]["recurring"]))
        draft["status"] = "active"
        return self._previewed(draft, lines + self._period_lines(draft), end)

    def _previewed(self, sub: Json, lines: list[Json], at: int) -> Json:
        invoice = self._draw_up(sub, "upcoming", copy(lines), at, new_id("upcoming_in"))
        self.state.invoice_lines[invoice["id"]] = every = invoice["lines"]["data"]
        invoice["lines"] |= {"data": every[:10], "has_more": len(every) > 10}
        return invoice | {"status": "draft"}
