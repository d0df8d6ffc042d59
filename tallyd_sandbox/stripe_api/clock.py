"""What Stripe does by itself as time passes."""

import heapq
from datetime import datetime, timedelta

from .checkout import Checkout
from .objects import Json
from .schedules import Schedules
from .store import action
from .subscriptions import first_item
from .times import DAY, HOUR, seconds


class Clock(Checkout, Schedules):
    @action
    def advance(self, to: datetime | timedelta | int) -> None:
        """Move to a moment, or on by a timedelta, doing all that falls due, in order."""
        end = self.now + int(to.total_seconds()) if isinstance(to, timedelta) else seconds(to)
        if end < self.now:
            raise ValueError("Time only moves forward; set `now` to start in the past.")
        objects = [
            *self.state.objects["subscription"].values(),
            *self.state.objects["checkout.session"].values(),
        ]
        self._run_until(end, [each for each in objects if not self._test_clock_of(each)])

    def _test_clock_of(self, obj: Json) -> str | None:
        """The test clock by which a customer, or an object of one, lives. Checkout ignores it."""
        if obj.get("object") == "checkout.session":
            return None
        clock: str | None = self._by_id.get(obj.get("customer") or "", obj).get("test_clock")
        return clock

    def _run_until(self, end: int, objects: list[Json]) -> None:
        queue = [(due, i) for i, obj in enumerate(objects) if (due := self._due(obj))]
        heapq.heapify(queue)
        while queue and queue[0][0] <= end:
            due, i = heapq.heappop(queue)
            self.now = max(due, self.now)
            self._act(objects[i], due)
            if due := self._due(objects[i]):
                heapq.heappush(queue, (due, i))
        self.now = end

    def _due(self, obj: Json) -> int | None:
        return min(self._deadlines(obj).values(), default=None)

    def _deadlines(self, obj: Json) -> dict[str, int]:
        if obj["object"] == "checkout.session":
            return {"session": obj["expires_at"]} if obj["status"] == "open" else {}
        if obj["ended_at"] or obj["status"] in ("canceled", "incomplete_expired"):
            return {}
        if obj["status"] == "incomplete":
            return {"incomplete": obj["created"] + 23 * HOUR}
        warn = obj["status"] == "trialing" and obj["id"] not in self.state.trial_end_announced
        deadlines = {
            "cancel": obj["cancel_at"],
            "overdue": self._falls_overdue(obj),
            "pending": obj["pending_update"] and obj["pending_update"]["expires_at"],
            "phase": obj["schedule"] and self._by_id[obj["schedule"]]["current_phase"]["end_date"],
            "renew": obj["status"] != "paused" and first_item(obj)["current_period_end"],
            "warn": warn and obj["trial_end"] and obj["trial_end"] - 3 * DAY,
        }
        return {name: at for name, at in deadlines.items() if at}

    def _act(self, obj: Json, at: int) -> None:
        due = {name for name, deadline in self._deadlines(obj).items() if deadline <= at}
        if "session" in due:
            self._expire_session(obj)
        elif "incomplete" in due:
            self._expire_incomplete(obj)
        elif "cancel" in due:
            self._end(obj)
        elif "overdue" in due:
            with self._changing(obj):
                obj["status"] = "past_due"
        elif "warn" in due:
            self.state.trial_end_announced.add(obj["id"])
            self._emit("customer.subscription.trial_will_end", obj)
        elif "pending" in due or obj["pending_update"]:
            with self._changing(obj):
                self._drop_pending_update(obj)
            self._emit("customer.subscription.pending_update_expired", obj)
        else:
            with self._changing(obj):
                if "phase" in due:
                    self._next_phase(self._by_id[obj["schedule"]], obj)
                if "renew" in due and first_item(obj)["current_period_end"] <= at:
                    self._renew(obj, at)
