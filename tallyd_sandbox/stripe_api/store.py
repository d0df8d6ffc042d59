"""The account's objects, its clock, and the events that record each change."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from . import shapes
from .objects import Json, Ref, copy, id_of, listing, new_id
from .state import State
from .times import DAY, Moment, seconds
from .wire import ApiError, integer

EXPANDABLE = {
    "charge",
    "coupon",
    "customer",
    "discounts",
    "invoice",
    "latest_invoice",
    "payment_intent",
    "price",
    "product",
    "schedule",
    "subscription",
}
COMPARISONS = {"gt": int.__gt__, "gte": int.__ge__, "lt": int.__lt__, "lte": int.__le__}
Method = TypeVar("Method", bound=Callable[..., Any])


def action(method: Method) -> Method:
    """Marks what happens outside Stripe's API, such as in its dashboard or at a bank.

    The method runs under the lock, and returns a snapshot.
    """

    @functools.wraps(method)
    def locked(self: "Store", *args: Any, **kwargs: Any) -> Any:
        with self.lock:
            return copy(method(self, *args, **kwargs))

    return cast(Method, locked)


def previous_attributes(before: Json, after: Json) -> Json:
    """Maps show only their changed keys, and arrays show whole."""
    previous = {}
    for key in before | after:
        old, new = before.get(key), after.get(key)
        if old != new:
            if isinstance(old, dict) and isinstance(new, dict):
                old = previous_attributes(old, new)
            previous[key] = old
    return previous


class Store:
    """The base of every resource's class. What must outlast a restart belongs in `state`."""

    livemode = False

    def __init__(self, state: State | None = None) -> None:
        self.lock = threading.Condition()
        self.state = state or State()
        self._by_id = {
            id: obj for table in self.state.objects.values() for id, obj in table.items()
        }
        # The API request under way, which events name as their cause.
        self._request: Json = {"id": None, "idempotency_key": None}

    @property
    def now(self) -> int:
        """Unix seconds. Follows the wall clock until it is set; setting it renews nothing."""
        return seconds(self.state.now)

    @now.setter
    def now(self, moment: Moment | None) -> None:
        self.state.now = None if moment is None else seconds(moment)

    @property
    def events(self) -> list[Json]:
        with self.lock:
            return list(self.state.objects["event"].values())

    @property
    def settings(self) -> dict[str, Json]:
        return self.state.settings

    @action
    def get(self, id: Ref) -> Json:
        return self._by_id[id_of(id)]

    @action
    def all(self, kind: str) -> list[Json]:
        """Every object whose `object` field is `kind`, oldest first."""
        return list(self.state.objects[kind].values())

    @action
    def edit(self, obj: Ref, **fields: Any) -> None:
        """As a person does in the dashboard."""
        self._by_id[id_of(obj)].update(fields)

    @action
    def emit(self, type: str, obj: Json, previous: Json | None = None, **fields: Any) -> Json:
        return self._emit(type, obj, previous, **fields)

    def _emit(self, type: str, obj: Json, previous: Json | None = None, **fields: Any) -> Json:
        fields = {"livemode": self.livemode, "request": self._request, **fields}
        event = shapes.event(type, obj, fields.pop("created", self.now), previous, **fields)
        self.state.undelivered.add(event["id"])
        self.state.objects["event"][event["id"]] = event
        return event

    def _add(self, obj: Json, event_type: str | None = None) -> Json:
        obj["livemode"] = self.livemode
        self.state.objects[obj["object"]][obj["id"]] = self._by_id[obj["id"]] = obj
        if event_type:
            self._emit(event_type, obj)
        return obj

    def _new(self, kind: str, prefix: str, event_type: str | None = None, /, **fields: Any) -> Json:
        return self._add(shapes.record(kind, new_id(prefix), self.now, **fields), event_type)

    def _find(self, kind: str, id: Ref | None, param: str | None = None) -> Json:
        """A missing id is a 404 in the path, and a 400 in a parameter."""
        obj = self.state.objects[kind].get(id_of(id))
        if obj is None or obj.get("deleted") or self._aged_out(obj, self.now):
            raise ApiError(
                f"No such {kind}: '{id_of(id)}'",
                400 if param else 404,
                code="resource_missing",
                param=param or "id",
            )
        return obj

    def _running(self, subscription: Ref) -> Json:
        sub = self._find("subscription", subscription)
        if sub["ended_at"]:
            raise ApiError(f"The subscription {sub['id']} has ended, and nothing revives it.")
        return sub

    @staticmethod
    def _aged_out(obj: Json, now: int) -> bool:
        return bool(obj["object"] == "event" and obj["created"] < now - 30 * DAY)

    @contextlib.contextmanager
    def _changing(self, obj: Json, event_type: str | None = None) -> Iterator[None]:
        """Emit one `updated` event for whatever the block changes."""
        before = copy(obj)
        yield
        if previous := previous_attributes(before, obj):
            prefix = "customer." if obj["object"] == "subscription" else ""
            self._emit(event_type or f"{prefix}{obj['object']}.updated", obj, previous)

    def _page(self, kind: str, url: str, params: Json, keep: Callable[[Json], bool]) -> Json:
        limit = integer(params.get("limit", 10), "limit")
        if not 1 <= limit <= 100:
            raise ApiError("The limit must be between 1 and 100.", param="limit")
        if "starting_after" in params and "ending_before" in params:
            raise ApiError("Pass only one of starting_after and ending_before.")
        created = params.get("created", {})
        if not isinstance(created, dict):
            created = {"gte": created, "lte": created}
        bounds = [(COMPARISONS[op], integer(at, "created")) for op, at in created.items()]

        rows = sorted(self.state.objects[kind].values(), key=lambda row: row.get("created", 0))
        backwards = "ending_before" in params
        if not backwards:
            rows.reverse()
        if cursor := params.get(name := "ending_before" if backwards else "starting_after"):
            self._find(kind, cursor, name)
            rows = rows[next(i for i, row in enumerate(rows) if row["id"] == cursor) + 1 :]
        found, now = [], self.now
        for row in rows:
            if row.get("deleted") or self._aged_out(row, now) or not keep(row):
                continue
            if all(holds(row["created"], at) for holds, at in bounds):
                found.append(row)
            if len(found) > limit:
                break
        page = found[:limit]
        return listing(page[::-1] if backwards else page, url, has_more=len(found) > limit)

    def _expanded(self, obj: Json, paths: list[str]) -> Json:
        obj = copy(obj)
        for path in paths:
            if path.count(".") > 3:
                raise ApiError(f"You cannot expand more than 4 levels of a property ({path}).")
            self._expand(obj, path.split("."), path)
        return obj

    def _expand(self, node: Any, names: list[str], path: str) -> None:
        if isinstance(node, list):
            for each in node:
                self._expand(each, names, path)
        elif isinstance(node, dict) and not node.get("deleted"):
            name, *rest = names
            if (node.get("object"), name) == ("price", "currency_options"):
                own = {node["currency"]: {"unit_amount": node["unit_amount"]}}
                node[name] = own | self.state.currency_options.get(node["id"], {})
                return
            if (node.get("object"), name) == ("coupon", "currency_options"):
                node[name] = self.state.currency_options.get(node["id"], {})
                return
            if (node.get("object"), name) == ("invoice", "payments") and name not in node:
                payments = self.state.objects["invoice_payment"].values()
                mine = [p for p in payments if p["invoice"] == node["id"]]
                node[name] = listing(copy(mine), "/v1/invoice_payments")
            if name not in node or not (rest or name in EXPANDABLE or name == "payments"):
                raise ApiError(f"This property cannot be expanded ({path}).")
            if name in EXPANDABLE:
                node[name] = self._resolved(node[name])
            if rest:
                self._expand(node[name], rest, path)

    def _resolved(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._resolved(each) for each in value]
        return copy(self._by_id.get(value, value)) if isinstance(value, str) else value
