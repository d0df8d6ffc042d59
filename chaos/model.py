"""What should be true, worked out from the documented rules. It imports nothing of tallyd's."""

import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from chaos.config import DAY

WINDOW, TRIAL, REMINDER = 30 * DAY, 7 * DAY, 2 * DAY
DELETE_AFTER, WARNING = 20 * DAY, 7 * DAY
SUMS = ("events", "tokens", "calls", "prepaid")
USERS = ("visitors", "seats")
GAUGES = ("storage", "projects")
# The plan whose subscribers are moved. No other customer chooses it.
RETIRED = "retired"
LIMITS = {
    RETIRED: {"tokens": 500, "calls": 100, "seats": 5, "projects": 20},
    "small": {"tokens": 500, "calls": 100, "seats": 5, "projects": 20},
    "medium": {"tokens": 600, "calls": 120, "seats": 10, "projects": 25},
    "large": {"tokens": 900, "calls": 400, "seats": 15, "projects": 80},
}

Json = dict[str, Any]


class Event(NamedTuple):
    id: str
    workspace: str
    meter: str
    quantity: int
    at: int
    user: str | None


class Standing(NamedTuple):
    status: str
    plan: str | None
    interval: str | None = None
    payment_failed: bool = False
    # Its id, status, period's end and cancellation date.
    subscription: tuple[str, str, int, int | None] | None = None


class Notice(NamedTuple):
    """`about` is what its text shows; `occasion` tells two that read alike apart."""

    kind: str
    about: tuple[object, ...] = ()
    occasion: object = None


def is_ours(subscription: Json) -> bool:
    return subscription["items"]["data"][0]["price"]["id"].split("_")[1] in LIMITS


def _has_failed(invoice: Json) -> bool:
    """Stripe voids the invoice of a failed bank debit."""
    return invoice["status"] in ("open", "void")


def cap(meter: str, limit: int) -> int:
    return limit * 11 // 10 if meter == "calls" else limit


@dataclass
class Account:
    id: str
    created: int
    workspaces: list[str]
    standing: Standing = field(default_factory=lambda: Standing("trialing", "small"))
    canceled_at: int | None = None
    # Each (status, plan) that a round left it in, after another.
    changes: set[tuple[str, str | None]] = field(default_factory=set)
    # What has fallen due, and when.
    told: dict[Notice, int] = field(default_factory=dict)
    # Thresholds that an upgrade left the usage past: announced already, under the lower limit.
    unarmed: set[Notice] = field(default_factory=set)
    # Told, and at some later time no longer true: its mail may have been dropped.
    outdated: set[Notice] = field(default_factory=set)
    # The app's event about each dispute, with the dispute's id.
    disputes: list[tuple[str, str]] = field(default_factory=list)
    sums: Counter[tuple[str, int]] = field(default_factory=Counter)
    by_month: Counter[tuple[str, int]] = field(default_factory=Counter)
    users: dict[tuple[str, int], set[str | None]] = field(default_factory=lambda: defaultdict(set))
    readings: dict[tuple[str, str], tuple[int, int]] = field(default_factory=dict)

    def window(self, at: int) -> int:
        return self.created + (at - self.created) // WINDOW * WINDOW

    def reading(self, meter: str, workspace: str) -> int:
        return self.readings.get((meter, workspace), (0, 0))[1]

    def used(self, meter: str, at: int) -> int:
        if meter in GAUGES:
            return sum(self.reading(meter, workspace) for workspace in self.workspaces)
        key = meter, self.window(at)
        return len(self.users[key]) if meter in USERS else self.sums[key]

    def count(self, event: Event) -> None:
        _, workspace, meter, quantity, at, user = event
        if meter in SUMS:
            self.sums[meter, self.window(at)] += quantity
            self.by_month[meter, time.gmtime(at).tm_mon] += quantity
        elif meter in USERS:
            self.users[meter, self.window(at)].add(user)
        else:
            key = meter, workspace
            self.readings[key] = max(self.readings.get(key, (0, 0)), (at, quantity))

    def due_notices(self, now: int) -> list[Notice]:
        """The notices that the account's state calls for, and that it has not had."""
        return [n for n in self._true(now) if n not in self.told and n not in self.unarmed]

    def _true(self, now: int) -> list[Notice]:
        due = []
        if self.standing.subscription is None:
            if now >= self.created + TRIAL:
                return [Notice("trial_expired")]
            if now >= self.created + TRIAL - REMINDER:
                due.append(Notice("trial_ending"))
        elif self.standing.status == "trialing":
            id, _, ends, _ = self.standing.subscription
            if ends - REMINDER <= now < ends:
                due.append(Notice("trial_ending", (), id))
        if self.canceled_at and now >= self.canceled_at + DELETE_AFTER - WARNING:
            due.append(warning := Notice("deletion_warning", (), self.canceled_at))
            if now >= self.told.get(warning, now) + WARNING:
                due.append(Notice("deletion_due", (), self.canceled_at))
        for meter, limit in LIMITS.get(self.standing.plan or "", {}).items():
            if (used := self.used(meter, now)) >= 0.8 * limit:
                kind = "quota_exceeded" if used >= limit else "quota_warning"
                due.append(Notice(kind, (meter, limit), self.window(now)))
        return due

    def _was_past(self, notice: Notice) -> bool:
        return notice.kind.startswith("quota_") and any(
            told.kind in (notice.kind, "quota_exceeded")
            and (told.about[0], told.occasion) == (notice.about[0], notice.occasion)
            for told in self.told
        )

    def advance(self, now: int, subscriptions: list[Json], invoices: list[Json]) -> None:
        """Takes Stripe's objects, oldest first, and notes what is due by now."""
        before = self.standing
        if subscriptions:
            self.standing = _paying(subscriptions[-1], invoices)
        elif now >= self.created + TRIAL:
            self.standing = Standing("expired", None)
        if self.standing[:2] != before[:2]:
            self.changes.add(self.standing[:2])
        if self.standing.plan != before.plan:
            self.unarmed.update(filter(self._was_past, self.due_notices(now)))
        self.canceled_at = (self.canceled_at or now) if self.standing.status == "canceled" else None
        failures = [
            Notice("payment_failed", (invoice["attempt_count"],), invoice["id"])
            for invoice in invoices
            if _has_failed(invoice)
        ]
        for notice in self.due_notices(now) + failures:
            self.told.setdefault(notice, now)
        pressing = failures[-1:] if self.standing.payment_failed else []
        self.outdated |= self.told.keys() - {*self._true(now), *pressing}


def _paying(subscription: Json, invoices: list[Json]) -> Standing:
    status, item = subscription["status"], subscription["items"]["data"][0]
    failed = _has_failed(invoices[-1]) and status in ("active", "past_due")
    shown = subscription["id"], status, item["current_period_end"], subscription["cancel_at"]
    if status in ("canceled", "paused"):
        return Standing(status, None, None, failed, shown)
    _, plan, period = item["price"]["id"].split("_")
    return Standing(status, plan, "annual" if period == "year" else "monthly", failed, shown)


class Model:
    def __init__(self) -> None:
        self.accounts: dict[str, Account] = {}
        # The hash of each acknowledged event, by its id: a million are kept.
        self.events: dict[str, int] = {}

    def owner(self, workspace: str) -> Account:
        return self.accounts[workspace.partition(".")[0]]

    def acknowledge(self, events: list[Event]) -> None:
        for event in events:
            if event.id not in self.events:
                self.events[event.id] = hash(event)
                self.owner(event.workspace).count(event)

    def advance(self, now: int, subscriptions: list[Json], invoices: list[Json]) -> None:
        """A subscription belongs to the account that it names, whichever customer pays."""
        owners = {
            each["id"]: each["metadata"]["user_id"] for each in subscriptions if is_ours(each)
        }
        owned: dict[tuple[str, str | None], list[Json]] = defaultdict(list)
        for each in subscriptions:
            owned["subscription", owners.get(each["id"])].append(each)
        for each in invoices:
            billed_for = each["parent"]["subscription_details"]["subscription"]
            owned["invoice", owners.get(billed_for)].append(each)
        for id, account in self.accounts.items():
            account.advance(now, owned["subscription", id], owned["invoice", id])
