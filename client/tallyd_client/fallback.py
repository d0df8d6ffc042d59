"""This process's recent answers, which stand in while Redis cannot answer."""

import math
from dataclasses import replace
from time import monotonic
from typing import NamedTuple

from tallyd_client import replies
from tallyd_client.fallback_cache import (
    KEEP_SECONDS,
    CachedReply,
    ExpiringCache,
    Key,
    PendingUsage,
    QuotaCache,
    Slot,
    as_of,
    lacks_user,
    plus,
    refusal_of,
    slot_of,
    verdict,
    weight_of,
)
from tallyd_client.recorder import Recorder
from tallyd_client.replies import BANDS, Reply
from tallyd_client.requests import Check, Consume, Release, Request, Reserve, Settle

# Of allowed ids, users and holds, at least this many of the last are kept, for as long as Redis
# keeps an id.
KEEP_ALLOWED = 20_000
_NO_ACCESS = frozenset({"unknown_workspace", "trial_expired", "subscription_required"})


class _Hold(NamedTuple):
    quantity: str = "0"
    user: str = ""
    # It expires then, or has ended.
    until: float = -math.inf
    # The recorder's number for the last call about it that Redis could not take.
    number: int = 0


class Fallback:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._figures = QuotaCache(recorder)
        # By (workspace,) for its last reply, or by (workspace, topic, name).
        self._replies: ExpiringCache[CachedReply] = ExpiringCache(KEEP_SECONDS)
        # The quantity and user by (workspace, meter, id); and by (*slot, user), who is counted.
        self._allowed: ExpiringCache[tuple[str, str]] = ExpiringCache(3600, KEEP_ALLOWED)
        self._holds: ExpiringCache[_Hold] = ExpiringCache(3600, KEEP_ALLOWED)

    def keep(self, question: Request, reply: Reply, text: str) -> None:
        kept = now, _ = monotonic(), text
        workspace, asked = question.workspace, question.arguments
        self._replies.put((workspace,), kept, now)
        if question.kind == "entitlements":
            self._replies.put((workspace, "entitlements", ""), kept, now)
            for line in replies.meter_lines(text):
                self._keep_quota(workspace, replies.read(line), (now, line))
        elif reply.meter:
            if "\n" in text:
                self._figures.keep_bounds(reply.account, kept, is_whole_list=bool(question.meter))
            else:
                self._keep_quota(workspace, reply, kept)
            if not reply.error and isinstance(asked, Consume | Settle):
                self._keep_allowed(asked, reply, now)
            if not reply.error and isinstance(asked, Reserve | Settle | Release):
                self._keep_hold(asked, now)
        elif name := question.bucket or question.resource:
            self._replies.put((workspace, question.kind, name), kept, now)

    def keep_sum(self, asked: Consume, slot: Slot, text: str) -> None:
        """`keep` for a plain sum that was counted, which needs no `Reply`."""
        kept = now, _ = monotonic(), text
        self._replies.put((asked.workspace,), kept, now)
        self._figures.keep(slot, kept)
        if asked.may_repeat:
            self._allowed.put(_id_of(asked), (asked.quantity, asked.user), now)

    def _keep_quota(self, workspace: str, reply: Reply, kept: CachedReply) -> None:
        self._figures.keep(slot_of(reply), kept)
        if reply.reading:
            self._replies.put((workspace, "reading", reply.meter), kept, kept[0])

    def _keep_allowed(self, asked: Consume | Settle, reply: Reply, now: float) -> None:
        what = asked.quantity, asked.user
        if isinstance(asked, Settle) or asked.may_repeat:
            self._allowed.put(_id_of(asked), what, now)
        if reply.kind == "unique_users":
            self._allowed.put((*slot_of(reply), asked.user), what, now)

    def _keep_hold(self, asked: Reserve | Settle | Release, now: float, number: int = 0) -> None:
        hold = self._holds.get(id := _id_of(asked)) or _Hold()
        if not isinstance(asked, Reserve):
            self._holds.put(id, _Hold(hold.quantity, hold.user, -math.inf, number), now)
            return
        what = asked.quantity, asked.user
        if (hold.until <= now or hold[:2] != what) and not self._allowed.get(id):
            self._holds.put(id, _Hold(*what, now + int(asked.ttl), number), now)

    def _recall(self, *key: str) -> Reply | None:
        return as_of(self._replies.get(key), monotonic())

    def entitlements(self, workspace: str) -> str | None:
        at, text = self._replies.get((workspace, "entitlements", "")) or (-math.inf, None)
        return text if monotonic() - at <= KEEP_SECONDS else None

    def with_user(self, asked: Settle) -> Settle:
        """The hold's user, for when Redis has lost it."""
        hold = None if asked.user else self._holds.get(_id_of(asked))
        return asked._replace(user=hold.user) if hold and hold.user else asked

    def unsent(self, question: Request) -> str | None:
        """The units that Redis does not know of yet. None if it may not know this very id."""
        if not (self._figures.unsent and question.meter):
            return ""
        asked, mine = question.arguments, self._figures.mine()
        if isinstance(asked, Reserve | Settle | Release):
            hold = self._holds.get(_id_of(asked))
            if hold and not mine.is_sent(hold.number):
                return None
        if not (mine.tabs and (last := self._replies.get((question.workspace,)))):
            return ""
        units = mine.units(replies.head(last[1]).account, monotonic())
        is_repeat = isinstance(asked, Consume) and self._allowed.get(_id_of(asked))
        return None if is_repeat and f";{question.meter}" in units else units

    def answer(self, question: Request) -> Reply | None:
        """What Redis would have said, as far as the last minute's replies tell.

        What it allows without an error is handed to the recorder.
        """
        workspace, asked = question.workspace, question.arguments
        if (last := self._recall(workspace)) is None or last.error in _NO_ACCESS:
            return last
        self._recorder.follow_clock(int(last.now))
        allowed = Reply("", last.enforce, last.now, last.features)
        if isinstance(asked, Consume | Reserve):
            with self._figures.mine().lock:
                return self._admit(question, asked, last.account)
        if not isinstance(asked, Check):
            rate = self._recall(workspace, question.kind, question.bucket)
            return rate if rate and not _has_reset(rate) else allowed
        if asked.feature and asked.feature not in last.features.split(","):
            return replace(allowed, error="feature_not_in_plan")
        if asked.resource:
            if (resource := self._recall(workspace, question.kind, asked.resource)) is None:
                return None
            allowed = replace(allowed, used=asked.wanted, limit=resource.limit)
            if resource.limit and int(allowed.used) > int(resource.limit):
                return replace(allowed, error="limit_reached")
            if not asked.meter:
                return allowed
        return self._check(asked, last.account, allowed)

    def end_hold(self, question: Request, asked: Settle | Release) -> Reply | None:
        """Hands a settle or a release to the recorder. None if that has no room for usage."""
        id, now = _id_of(asked), monotonic()
        if last := self._recall(asked.workspace):
            self._recorder.follow_clock(int(last.now))
        with self._figures.mine().lock:
            if not (number := self._recorder.add(question.event, question)) and question.event:
                return None
            hold = self._holds.get(id) or _Hold()
            user = asked.user if isinstance(asked, Settle) else hold.user
            bounds = self._bounds(last.account, asked, user, "") if last else []
            is_new = isinstance(asked, Settle) and not self._allowed.get(id)
            added = int(asked.quantity) if isinstance(asked, Settle) and is_new else 0
            for bound, tab in self._tabs(bounds, number):
                tab.units += added * weight_of(bound)
                if now < hold.until and tab.holds.pop(id, (0,))[0] <= 0:
                    tab.holds[id] = -int(hold.quantity) * weight_of(bound), math.inf
            if isinstance(asked, Settle) and is_new:
                self._keep_allowed(asked, Reply(), now)
            self._keep_hold(asked, now, number)
            bounds = self._bounds(last.account, asked, user, "") if last else []
        return verdict(bounds) if bounds else Reply()

    def _bounds(
        self, account: str, asked: Check | Consume | Reserve | Settle | Release, user: str, at: str
    ) -> list[Reply]:
        now = monotonic()
        quotas = self._figures.known(account, asked.meter, "", at, now)
        return self._figures.bounds(quotas[0], asked.workspace, user, at, now) if quotas else []

    def _tabs(self, bounds: list[Reply], number: int) -> list[tuple[Reply, PendingUsage]]:
        """Those that the recorder's entry of this number is about to change."""
        tabs = self._figures.mine().tabs
        found = [
            (b, tabs.setdefault(slot_of(b), PendingUsage())) for b in bounds if not lacks_user(b)
        ]
        for _, tab in found:
            tab.last = max(tab.last, number)
        return found

    def _needed(self, asked: Check | Consume | Reserve, quota: Reply) -> int:
        if quota.kind == "unique_users":
            return 0 if self._allowed.get((*slot_of(quota), asked.user)) else 1
        if quota.kind == "sum":
            return int(asked.quantity)
        own = self._recall(asked.workspace, "reading", asked.meter)
        readings = self._figures.mine().tabs.get(slot_of(quota), PendingUsage()).readings
        return int(asked.quantity) - readings.get(asked.workspace, int(own.reading) if own else 0)

    def _check(self, asked: Check, account: str, unknown: Reply) -> Reply | None:
        if asked.quantity:
            if not (bounds := self._bounds(account, asked, asked.user, "")):
                return None
            if _needs_user(bounds, asked.user):
                return Reply("user_required")
            return verdict(bounds, refusal_of(bounds, self._needed(asked, bounds[0])))
        verdicts, now = [], monotonic()
        for quota in self._figures.known(account, asked.meter, "", "", now):
            bounds = self._figures.bounds(quota, asked.workspace, asked.user, "", now) or [quota]
            bounds = [bound for bound in bounds if asked.meter or bound.meter == quota.meter]
            is_one = asked.meter and asked.user and quota.kind == "unique_users"
            needed = self._needed(asked, quota) if is_one else 1
            verdicts.append(verdict(bounds, refusal_of(bounds, needed)))
        return max(verdicts, key=lambda v: (v.error, BANDS.index(v.band)), default=unknown)

    def _admit(self, question: Request, asked: Consume | Reserve, account: str) -> Reply | None:
        """Counts on from the account's last figures. Without them, nothing is known to fit."""
        if not (bounds := self._bounds(account, asked, asked.user, asked.at)):
            return None
        quota, id, now = bounds[0], _id_of(asked), monotonic()
        earlier, hold = self._allowed.get(id), self._holds.get(id)
        if isinstance(asked, Reserve):
            if quota.kind != "sum":
                return Reply("invalid_request")
            if earlier and not hold:
                return Reply("id_reused")
            earlier = hold[:2] if hold and (earlier or now < hold.until) else None
        elif hold and now < hold.until:
            return Reply("id_reused")
        if earlier:
            return (
                verdict(bounds) if earlier == (asked.quantity, asked.user) else Reply("id_reused")
            )
        if _needs_user(bounds, asked.user):
            return Reply("user_required")
        added = self._needed(asked, quota)
        if quota.enforce == "1" and (refusal := refusal_of(bounds, added)):
            return verdict(bounds, refusal)
        if not (number := self._recorder.add(question.event, question)):
            return None
        tabs = self._tabs(bounds, number)
        if isinstance(asked, Reserve):
            for bound, tab in tabs:
                tab.holds[id] = added * weight_of(bound), now + int(asked.ttl)
            self._keep_hold(asked, now, number)
            return verdict([plus(bound, 0, added * weight_of(bound)) for bound, _ in tabs])
        if quota.kind == "latest":
            if asked.at and added < 0:
                added = 0  # It may be older than the reading that stands, and then frees nothing.
            else:
                tabs[0][1].readings[asked.workspace] = int(asked.quantity)
        for bound, tab in tabs:
            tab.units += added * weight_of(bound)
        self._keep_allowed(asked, quota, now)
        return verdict([plus(bound, added * weight_of(bound)) for bound, _ in tabs])


def _id_of(asked: Consume | Reserve | Settle | Release) -> Key:
    return asked.workspace, asked.meter, asked.id


def _needs_user(bounds: list[Reply], user: str) -> bool:
    if bounds[0].kind == "unique_users":
        return not user
    return bounds[0].enforce == "1" and any(map(lacks_user, bounds))


def _has_reset(reply: Reply) -> bool:
    return bool(reply.resets) and int(reply.now) >= int(reply.resets)
