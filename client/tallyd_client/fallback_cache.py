"""The fallback's cache: Redis's last figures of quotas and caps, and the usage allowed since."""

import math
import os
import threading
from dataclasses import dataclass, field, replace
from hashlib import sha1
from time import monotonic
from typing import Generic, TypeVar

from tallyd_client import replies
from tallyd_client.recorder import Recorder
from tallyd_client.replies import BANDS, Reply

KEEP_SECONDS = 60.0

T = TypeVar("T")
Key = tuple[str, ...]
# (account, meter, period's start, a cap's scope)
Slot = tuple[str, str, str, str]
# When a reply came, and its text.
CachedReply = tuple[float, str]


class ExpiringCache(Generic[T]):
    """A cache of two generations, so that what is idle is forgotten without a sweep or a lock."""

    def __init__(self, seconds: float, max_size: float = math.inf) -> None:
        self._seconds, self._max_size = seconds, max_size
        self._new: dict[Key, T] = {}
        self._old: dict[Key, T] = {}
        self._rotate_at = monotonic() + seconds

    def put(self, key: Key, value: T, now: float) -> None:
        if now > self._rotate_at or len(self._new) >= self._max_size:
            self._old, self._new, self._rotate_at = self._new, {}, now + self._seconds
        self._new[key] = value

    def get(self, key: Key) -> T | None:
        return self._new.get(key) or self._old.get(key)


@dataclass(slots=True)
class PendingUsage:
    units: int = 0
    # A gauge's newest reading, by workspace.
    readings: dict[str, int] = field(default_factory=dict)
    # The units and expiry of holds, by id. Those that Redis's figure has and that ended are negative.
    holds: dict[Key, tuple[int, float]] = field(default_factory=dict)
    # The recorder's number for the last of its events.
    last: int = 0

    def held(self, now: float) -> int:
        return sum(units for units, until in self.holds.copy().values() if now < until)


class UnsentUsage:
    """What the fallback has allowed, and Redis's figures do not include yet."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self.pending: dict[Slot, PendingUsage] = {}
        self.lock = threading.Lock()

    def is_sent(self, number: int) -> bool:
        return number <= self._recorder.sent

    def units(self, account: str, now: float) -> str:
        """The room that Redis must leave for what it has not been sent, as ";slot=units..."."""
        return "".join(
            f";{':'.join(filter(None, slot[1:]))}={units}"
            for slot, usage in self.pending.copy().items()
            if slot[0] == account
            and not self.is_sent(usage.last)
            and (units := usage.units + usage.held(now)) > 0
        )

    def forget_if_sent(self, slot: Slot) -> None:
        """Forgets a slot's usage at a new figure, if it is sent: Redis can answer and refuse writes."""
        with self.lock:
            if (usage := self.pending.get(slot)) and self.is_sent(usage.last):
                del self.pending[slot]


def digest(name: str) -> str:
    """The hash that stands for a workspace or a user in a cap's scope, as in `shares.lua`."""
    return name and sha1(name.encode(), usedforsecurity=False).hexdigest()[:16]


def as_of(cached: CachedReply | None, now: float, line: int = 0) -> Reply | None:
    """The reply with its clock moved on, unless it is too old. Later lines have only figures."""
    if cached is None or (age := now - cached[0]) > KEEP_SECONDS:
        return None
    lines = cached[1].split("\n")
    head, reply = replies.read(lines[0]), replies.read(lines[line])
    seconds = str(int(head.now) + int(age))
    return replace(reply, enforce=head.enforce, now=seconds, account=head.account)


def slot_of(bound: Reply) -> Slot:
    return bound.account, bound.meter, bound.start, bound.scope


class QuotaCache:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        # A figure is the account's, whichever workspace asked. By (account, scope) and then by
        # slot: a reply, and the number of the line that has the figure.
        self._figures: ExpiringCache[dict[Slot, tuple[CachedReply, int]]] = ExpiringCache(
            KEEP_SECONDS
        )
        # By (account, meter): a reply that lists all the bounds of a meter with costs or caps.
        self._lists: ExpiringCache[CachedReply] = ExpiringCache(KEEP_SECONDS)
        # By process id, so that a fork inherits neither a held lock nor what its parent will send.
        self.unsent: dict[int, UnsentUsage] = {}

    def own_unsent(self) -> UnsentUsage:
        pid = os.getpid()
        return self.unsent.get(pid) or self.unsent.setdefault(pid, UnsentUsage(self._recorder))

    def store(self, slot: Slot, cached: CachedReply, line: int = 0) -> None:
        figures = self._figures.get(key := (slot[0], slot[3])) or {}
        if slot not in figures:
            oldest = cached[0] - KEEP_SECONDS
            figures = {s: each for s, each in figures.copy().items() if each[0][0] >= oldest}
        figures[slot] = cached, line
        self._figures.put(key, figures, cached[0])
        if self.unsent and slot in (unsent := self.own_unsent()).pending:
            unsent.forget_if_sent(slot)

    def store_bounds(self, account: str, cached: CachedReply, *, is_complete: bool) -> None:
        for n, line in enumerate(cached[1].split("\n")[1:], 1):
            meter, start, scope = replies.slot_fields(line)
            self.store((account, meter, start, scope), cached, n)
            if is_complete and not scope:
                self._lists.put((account, meter), cached, cached[0])

    def live_figures(
        self, account: str, meter: str, scope: str, at: str, now: float
    ) -> list[Reply]:
        """The figures for that time in microseconds, or for now, with what was allowed since."""
        found = []
        for slot, (cached, line) in (self._figures.get((account, scope)) or {}).copy().items():
            if meter in ("", slot[1]) and (bound := as_of(cached, now, line)):
                seconds = int(at) // 10**6 if at else int(bound.now)
                if not bound.start or int(bound.start) <= seconds < int(bound.resets):
                    usage = self.own_unsent().pending.get(slot, PendingUsage())
                    found.append(add_usage(bound, usage.units, usage.held(now)))
        return found

    def bounds(self, own: Reply, workspace: str, user: str, at: str, now: float) -> list[Reply]:
        """The quotas and caps that a unit of this meter must fit into. Empty if one has no figure.

        Without a user, a cap for each user is listed with nothing in it, if it needs one.
        """
        if not own.weight:
            return [own]
        if (cached := self._lists.get((own.account, own.meter))) is None:
            return []
        listed = [replies.read(line) for line in cached[1].split("\n")[1:]]
        if listed[0].meter != own.meter:  # It is the list of a meter that costs this one.
            listed = [replace(each, weight="1") for each in listed if each.meter == own.meter]
        who = {"account": "", "workspace": digest(workspace), "user": digest(user)}
        bounds = []
        for rule in listed:
            per, each, _ = (rule.scope or "::").split(":")
            scope = per and f"{per}:{each}:{who[each]}"
            if each == "user" and not user:
                if rule.reading != replies.USER_OPTIONAL:
                    bounds.append(Reply(scope=scope))
            elif found := self.live_figures(own.account, rule.meter, scope, at, now):
                bounds.append(replace(found[0], weight=rule.weight))
            else:
                return []
        return bounds


def lacks_user(bound: Reply) -> bool:
    return bound.scope.endswith(":user:")


def weight_of(bound: Reply) -> int:
    return int(bound.weight or 1)


def add_usage(bound: Reply, units: int, held: int = 0) -> Reply:
    used, held = int(bound.used) + units, max(int(bound.held or 0) + held, 0)
    if bound.cap and used >= int(bound.cap):
        band = "hard_limit"
    else:
        band = "warning" if bound.band == "hard_limit" else bound.band
    return replace(bound, error="", used=str(used), held=str(held), band=band, room="")


def refusal_of(bounds: list[Reply], needed: int) -> Reply | None:
    """Of the bounds without room, the one that resets last, as in `bounds.lua`."""
    full = (
        bound
        for bound in bounds
        if bound.cap
        and needed * weight_of(bound) > max(int(bound.cap) - int(bound.used) - int(bound.held), 0)
    )
    return max(full, key=lambda bound: int(bound.resets or 0), default=None)


def decide(bounds: list[Reply], refusal: Reply | None = None) -> Reply:
    """The reply about these bounds, as in `decision.lua`."""
    about = refusal or bounds[0]
    is_own = about.meter == bounds[0].meter
    rooms = [
        max(int(bound.limit) - int(bound.used) - int(bound.held), 0) // weight
        for bound in bounds
        if bound.limit and (weight := weight_of(bound) if is_own else bound.meter == about.meter)
    ]
    room = str(min(rooms, default=""))
    if refusal:
        return replace(refusal, error="quota_exceeded", room=room)
    band = max((bound.band for bound in bounds if not bound.scope), key=BANDS.index)
    return replace(about, band=band, room=room)
