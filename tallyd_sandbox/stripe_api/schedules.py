"""Subscription schedules, made from a running subscription."""

from . import shapes
from .invoices import is_flexible
from .objects import Json, copy
from .subscriptions import Subscriptions, first_item, priced_items
from .times import step
from .wire import ApiError, integer, merged, required


def _span(phase: Json) -> Json:
    return {name: phase[name] for name in ("start_date", "end_date")}


class Schedules(Subscriptions):
    def _create_schedule(self, params: Json) -> Json:
        sub = self._find("subscription", required(params, "from_subscription"), "from_subscription")
        if extra := set(params) - {"from_subscription", "expand"}:
            raise ApiError(f"You cannot set {sorted(extra)} if `from_subscription` is set.")
        if sub["ended_at"] or sub["status"] == "incomplete":
            raise ApiError(f"You cannot migrate a subscription that is {sub['status']}.")
        if sub["schedule"]:
            raise ApiError(
                "You cannot migrate a subscription that is already attached to a schedule: "
                f"`{sub['schedule']}`."
            )
        phase = {
            "start_date": first_item(sub)["current_period_start"],
            "end_date": sub["cancel_at"] or first_item(sub)["current_period_end"],
            "automatic_tax": sub["automatic_tax"],
            "billing_cycle_anchor": None,
            "currency": sub["currency"],
            "discounts": [
                {"coupon": None, "discount": id, "promotion_code": None} for id in sub["discounts"]
            ],
            "items": priced_items(sub),
            "metadata": {},
            "proration_behavior": "create_prorations",
            "trial_end": sub["trial_end"] if sub["status"] == "trialing" else None,
        }
        schedule = self._new(
            "subscription_schedule",
            "sub_sched",
            "subscription_schedule.created",
            canceled_at=None,
            completed_at=None,
            current_phase=_span(phase),
            customer=sub["customer"],
            end_behavior="cancel" if sub["cancel_at"] else "release",
            metadata={},
            phases=[phase],
            released_at=None,
            released_subscription=None,
            status="active",
            subscription=sub["id"],
        )
        with self._changing(sub):
            sub["schedule"] = schedule["id"]
        return schedule

    def _update_schedule(self, schedule: Json, params: Json) -> Json:
        sub = self._managed(schedule)
        changes: Json = {
            "metadata": merged(schedule["metadata"], params.get("metadata")),
            "end_behavior": params.get("end_behavior", schedule["end_behavior"]),
            "phases": self._phases(schedule, params) if "phases" in params else schedule["phases"],
        }
        start = schedule["current_phase"]["start_date"]
        current = next((p for p in changes["phases"] if p["start_date"] == start), None)
        if current is None:
            raise ApiError("You cannot modify the start date of the current phase.", param="phases")
        if current["end_date"] < self.now:
            raise ApiError("You cannot update a phase that has already ended.", param="phases")
        with self._changing(schedule):
            schedule |= changes | {"current_phase": _span(current)}
        with self._changing(sub):
            if "phases" in params:
                self._enter_phase(sub, current, self.now)
            ending = schedule["end_behavior"] == "cancel"
            sub["cancel_at"] = schedule["phases"][-1]["end_date"] if ending else None
            if not ending:
                sub |= {"cancel_at_period_end": False, "canceled_at": None}
        return schedule

    def _phases(self, schedule: Json, params: Json) -> list[Json]:
        phases: list[Json] = []
        for given in params["phases"]:
            items = required(given, "items")
            prices = [self._find("price", item.get("price"), "phases") for item in items]
            follows = phases[-1]["end_date"] if phases else None
            start = self._date(given.get("start_date", follows) or required(given, "start_date"))
            length = given.get("duration") or prices[0]["recurring"]
            end = self._date(given.get("end_date") or step(start, length))
            if follows not in (None, start) or end <= start:
                raise ApiError("Phases must follow each other without gaps.", param="phases")
            phase = {
                "start_date": start,
                "end_date": end,
                "automatic_tax": {"enabled": given.get("automatic_tax") == {"enabled": "true"}},
                "billing_cycle_anchor": given.get("billing_cycle_anchor"),
                "currency": given.get("currency", prices[0]["currency"]),
                "discounts": given.get("discounts") or [],
                "items": [
                    {"price": i["price"], "quantity": integer(i.get("quantity", 1), "quantity")}
                    for i in items
                ],
                "metadata": given.get("metadata") or {},
                "proration_behavior": given.get("proration_behavior", "create_prorations"),
                "trial_end": self._date(given["trial_end"]) if "trial_end" in given else None,
            }
            self._check_phase(self._managed(schedule), phase, items)
            phases.append(phase)
        return phases

    def _check_phase(self, sub: Json, phase: Json, items: list[Json]) -> None:
        """A phase without `currency` has its price's. This and the discounts' rule are reported by users."""
        if phase["currency"] != sub["currency"]:
            raise ApiError("A phase must be in its subscription's currency.", param="phases")
        for item in items:
            taxed = phase["automatic_tax"]["enabled"]
            self._check_billable(self._by_id[item["price"]], phase["currency"], taxed)
        for named in (each for holder in (phase, *items) for each in holder.get("discounts") or ()):
            if id := named.get("discount"):
                end = self._find("discount", id, "phases")["end"]
                if end and end <= phase["start_date"]:
                    message = f"The discount `{id}` ends before its phase starts."
                    raise ApiError(message, param="phases")

    def _date(self, value: str | int) -> int:
        return self.now if value == "now" else integer(value, "phases")

    def _release(self, schedule: Json, params: Json) -> Json:
        sub = self._managed(schedule)
        with self._changing(sub):
            self._detach(schedule, sub)
            if params.get("preserve_cancel_date") != "true":
                sub |= {"cancel_at": None, "cancel_at_period_end": False, "canceled_at": None}
        return schedule

    def _managed(self, schedule: Json) -> Json:
        if schedule["status"] != "active":
            raise ApiError(
                f"You cannot change a subscription schedule that is {schedule['status']}."
            )
        return self._by_id[schedule["subscription"]]

    def _detach(self, schedule: Json, sub: Json) -> None:
        sub["schedule"] = None
        schedule |= {"status": "released", "released_at": self.now, "current_phase": None}
        schedule |= {"subscription": None, "released_subscription": sub["id"]}
        self._emit("subscription_schedule.released", schedule)

    def _next_phase(self, schedule: Json, sub: Json) -> None:
        end = schedule["current_phase"]["end_date"]
        phase = next((p for p in schedule["phases"] if p["start_date"] == end), None)
        if phase is None:
            self._detach(schedule, sub)
            return
        with self._changing(schedule):
            schedule["current_phase"] = _span(phase)
        self._enter_phase(sub, phase, end)

    def _phase_items(self, sub: Json, phase: Json) -> list[Json]:
        period = first_item(sub)["current_period_start"], first_item(sub)["current_period_end"]
        return [
            shapes.subscription_item(
                sub["id"], copy(self._by_id[item["price"]]), *period, item["quantity"]
            )
            for item in phase["items"]
        ]

    def _enter_phase(self, sub: Json, phase: Json, at: int) -> None:
        """A discount that the phase does not restate is lost, as in Stripe. So, here, is tax."""
        sub["automatic_tax"] = phase["automatic_tax"]
        sub["metadata"] = merged(sub["metadata"], phase["metadata"])
        kept = {d.get(name) for d in phase["discounts"] for name in ("discount", "coupon")}
        sub["discounts"] = [
            id for id in sub["discounts"] if {id, self._by_id[id]["source"]["coupon"]} & kept
        ]
        if phase["items"] == priced_items(sub):
            return
        old = first_item(sub)
        sub["items"]["data"] = self._phase_items(sub, phase)
        new_interval = first_item(sub)["price"]["recurring"] != old["price"]["recurring"]
        if phase["billing_cycle_anchor"] == "phase_start" or (
            new_interval and not is_flexible(sub)
        ):
            sub["billing_cycle_anchor"] = at
            self._renew(sub, at)
