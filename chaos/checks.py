"""Checks tallyd, as seen from outside, against the model. It imports none of tallyd's rules."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Any

from chaos.model import GAUGES, LIMITS, SUMS, USERS, WINDOW, Event, Json, Model, Standing, cap

if TYPE_CHECKING:
    from chaos.rig.environment import Environment

METERS = SUMS + USERS + GAUGES
_TYPES = {
    "trial_ending": "trial.ending",
    "trial_expired": "trial.expired",
    "quota_warning": "quota.threshold_crossed",
    "quota_exceeded": "quota.threshold_crossed",
    "payment_failed": "payment.failed",
    "plan_changing": "plan.changing",
    "deletion_due": "account.deletion_due",
}


def seconds(text: str) -> int:
    return int(datetime.fromisoformat(text).timestamp())


class Checker:
    def __init__(self, env: "Environment", model: Model) -> None:
        self._env, self._model = env, model
        self.failures: dict[str, list[str]] = defaultdict(list)

    def expect(self, check: str, subject: object, expected: object, found: object) -> None:
        if expected != found:
            self.failures[check].append(f"{subject}: expected {expected}, found {found}")

    def _same(self, check: str, expected: Iterable[object], found: Iterable[object]) -> None:
        wanted, got = Counter(expected), Counter(found)
        for key in wanted | got:
            self.expect(check, key, wanted[key], got[key])

    def _rows(self, path: str, **parameters: Any) -> list[Json]:
        rows: list[Json] = (
            self._env.api.get(path, params=parameters).raise_for_status().json()["rows"]
        )
        return rows

    def caps(self, allowed: list[Event], refused: list[Event]) -> None:
        """Checks that no allowed event passed a cap, and that no refused one would fit.

        The model must have the allowed events already.
        """
        for event, was_allowed in [(e, True) for e in allowed] + [(e, False) for e in refused]:
            account, meter = self._model.owner(event.workspace), event.meter
            if (limit := LIMITS[account.standing.plan or ""].get(meter)) is None:
                self.expect("caps", f"{event} has no cap", True, was_allowed)
                continue
            most = cap(meter, limit)
            total = account.used(meter, event.at)
            if not was_allowed:
                total += event.quantity - account.reading(meter, event.workspace)
            self.expect("caps", f"{event} makes {total} of {most}", total <= most, was_allowed)

    def accounts(self, now: int) -> None:
        shown = {row["id"]: row for row in self._rows("/v1/accounts", limit=1000)}
        self._same("accounts", list(self._model.accounts), list(shown))
        for id in shown.keys() & self._model.accounts.keys():
            account, row = self._model.accounts[id], shown[id]
            self.expect("accounts", id, account.standing, _standing(row))
            self.expect(
                "usage", f"{id} window", account.window(now), seconds(row["window"]["start"])
            )
            for meter in METERS:
                used = row["meters"][meter]["used"]
                self.expect("usage", f"{id} {meter}", account.used(meter, now), used)

    def gate_differences(self, now: int, among: Iterable[str] = ()) -> dict[str, str]:
        """How the gate differs from the model, by account: for all, unless some are named."""
        differences = {}
        for account in map(self._model.accounts.__getitem__, among or self._model.accounts):
            expected = account.standing.plan, {meter: account.used(meter, now) for meter in METERS}
            live = self._env.gate.entitlements(account.workspaces[-1])
            found = live.plan, {name: meter.used for name, meter in live.meters.items()}
            if found != expected:
                differences[account.id] = f"{account.id}: expected {expected}, found {found}"
        return differences

    def raw_events(self) -> None:
        file, missing = self._env.folder / "events.csv", dict(self._model.events)
        self._env.db.export(
            """SELECT id, workspace, meter, quantity, extract(epoch FROM at)::bigint, user_id,
                      account_id FROM tallyd.usage_events""",
            file,
        )
        with file.open(newline="") as lines:
            for id, workspace, meter, quantity, at, user, account in csv.reader(lines):
                event = Event(id, workspace, meter, int(quantity), int(at), user or None)
                if missing.pop(id, None) != hash(event) or not workspace.startswith(f"{account}."):
                    self.failures["usage"].append(f"{event} is stored, and was not sent so")
        for id in missing:
            self.failures["usage"].append(f"the event {id} was acknowledged, and is not stored")

    def past_usage(self) -> None:
        """Checks closed windows, with their late events, and the monthly report."""
        rows = self._env.db.rows(
            """SELECT account_id, meter, extract(epoch FROM window_start)::bigint, used::bigint
               FROM tallyd.counters WHERE meter = ANY ($1) AND used <> 0""",
            SUMS + USERS,
        )
        expected = []
        for id, account in self._model.accounts.items():
            totals = dict(account.sums) | {key: len(who) for key, who in account.users.items()}
            expected += [(id, *key, total) for key, total in totals.items() if total]
            reported = {
                (meter, datetime.fromisoformat(row["period_start"]).month): row["meters"][meter]
                for row in self._rows(f"/v1/accounts/{id}/usage/history", period="monthly")
                for meter in SUMS
            }
            for key in reported.keys() | account.by_month.keys():
                self.expect("usage", f"{id} {key}", account.by_month[key], reported.get(key, 0))
        self._same("usage", expected, rows)

    def webhooks(self, sent: list[Json]) -> None:
        stored = self._env.cli("webhooks", "list", "--limit", "1000000")
        states = {event["id"]: event["state"] for event in stored}
        for event in sent:
            self.expect(
                "webhooks", f"{event['id']} {event['type']}", "applied", states.get(event["id"])
            )

    def mail(self) -> None:
        """Checks that each email is sent once, unless tallyd says that it dropped it as outdated."""
        sent = Counter(map(_mail, self._env.resend.sent()))
        listed = self._env.cli("emails", "--state", "dropped", "--limit", "1000000")
        dropped = [(mail["account"], mail["kind"]) for mail in listed]
        due: Counter[tuple[str, str, object]] = Counter()
        outdated = due.copy()
        for id, account in self._model.accounts.items():
            for notice in account.told:
                if notice.kind != "deletion_due":
                    due[key := (id, notice.kind, notice.about[:1])] += 1
                    outdated[key] += notice in account.outdated
        self._same("mail", (due - outdated | sent & due).elements(), sent.elements())
        self._same("mail", (key[:2] for key in (due - sent).elements()), dropped)

    def app_events(self, now: int) -> None:
        due: list[object] = []
        once = self._env.app.received()
        heard = {
            (e["data"]["account"], e["data"]["status"], e["data"]["plan"])
            for e in once
            if e["type"] == "account.changed"
        }
        for id, account in self._model.accounts.items():
            due += [(id, _TYPES[n.kind], n.about) for n in account.told if n.kind in _TYPES]
            due += [(id, type, (dispute,)) for type, dispute in account.disputes]
            closed = range(account.created, account.window(now), WINDOW)
            due += [(id, "window.rolled_over", (start,)) for start in closed]
            for change in account.changes:
                self.expect("app events", (id, *change), True, (id, *change) in heard)
        # How many of these there are depends on which passing states tallyd saw.
        passing = ("account.changed", "payment.recovered")
        counted = (e for e in once if e["type"] not in (*passing, "pack.granted"))
        granted = (e["data"] for e in once if e["type"] == "pack.granted")
        packs = [(pack["account"], pack["id"]) for pack in granted if pack["id"]]
        self.expect("app events", "packs told of twice", len(set(packs)), len(packs))
        self._same("app events", due, map(_app_event, counted))
        by_id = {event["webhook_id"]: event for event in once}
        for event in self._env.app.events:
            self.expect("app events", "a repeat", by_id[event["webhook_id"]], event)

    def nothing_is_left(self) -> None:
        env = self._env
        self.expect("parked", "tallyd failed", [], env.cli("failed"))
        self.expect("parked", "tallyd usage rejected", [], env.cli("usage", "rejected"))
        self.expect("usage", "dropped by the gate", 0, env.gate.dropped)
        # The hourly recount would mend a wrong counter before the checks see it.
        drift = [alert for alert in env.cli("alerts") if alert["key"] == "counter_drift"]
        self.expect("usage", "counters that drifted", [], drift)
        for log in sorted(env.logs.glob("*.log")):
            for line in log.read_text().splitlines():
                if "Traceback" in line:
                    self.failures["processes"].append(f"{log.name} has a traceback: {line}")


def _standing(row: Json) -> Standing:
    shown = None
    if sub := row["subscription"]:
        cancel_at = sub["cancel_at"] and seconds(sub["cancel_at"])
        shown = sub["id"], sub["status"], seconds(sub["current_period_end"]), cancel_at
    return Standing(row["status"], row["plan"], row["interval"], row["payment_failed"], shown)


def _mail(mail: Json) -> tuple[str, str, object]:
    about: tuple[object, ...] = ()
    if quota := re.search(r"of the \d+ (\w+) on your", mail["text"]):
        about = (quota[1],)
    elif attempt := re.search(r"\(attempt (\d+)\)", mail["text"]):
        about = (int(attempt[1]),)
    return mail["to"][0].removesuffix("@example.com"), mail["tags"][0]["value"], about


def _app_event(event: Json) -> object:
    data = event["data"]
    about: tuple[object, ...] = ()
    if event["type"] == "quota.threshold_crossed":
        about = data["meter"], data["limit"]
    elif event["type"] == "payment.failed":
        about = (data["attempt"],)
    elif event["type"].startswith("dispute."):
        about = (data["dispute"],)
    elif event["type"] == "window.rolled_over":
        about = (seconds(data["window_start"]),)
    return data["account"], event["type"], about
