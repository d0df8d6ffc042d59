"""Deciding from this process's recent replies while Redis cannot answer."""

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
    add_usage,
    as_of,
    decide,
    lacks_user,
    refusal_of,
    slot_of,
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
        self._quotas = QuotaCache(recorder)
        # By (workspace,) for its last reply, by (workspace, topic, name), or by
        # ("", "entitlements", workspace, user).
        self._replies: ExpiringCache[CachedReply] = ExpiringCache(KEEP_SECONDS)
        # The quantity and user by (workspace, meter, id); and by (*slot, user), who is counted.
        self._allowed: ExpiringCache[tuple[str, str]] = ExpiringCache(3600, KEEP_ALLOWED)
        self._holds: ExpiringCache[_Hold] = ExpiringCache(3600, KEEP_ALLOWED)

    def store(self, request: Request, reply: Reply, text: str) -> None:
        cached = now, _ = monotonic(), text
        workspace, args = request.workspace, request.arguments
        self._replies.put((workspace,), cached, now)
        if request.kind == "entitlements":
            self._replies.put(("", "entitlements", *args), cached, now)
            for line in replies.meter_lines(text):
                self._store_quota(workspace, replies.read(line), (now, line))
        elif reply.meter:
            if "\n" in text:
                self._quotas.store_bounds(reply.account, cached, is_complete=bool(request.meter))
            else:
                self._store_quota(workspace, reply, cached)
            if not reply.error and isinstance(args, Consume | Settle):
                self._store_allowed(args, reply, now)
            if not reply.error and isinstance(args, Reserve | Settle | Release):
                self._store_hold(args, now)
        elif name := request.bucket or request.resource:
            self._replies.put((workspace, request.kind, name), cached, now)

    def store_sum(self, args: Consume, reply: Reply, text: str) -> None:
        """`store` for the usual case: a counted sum with no holds, costs or caps."""
        cached = now, _ = monotonic(), text
        self._replies.put((args.workspace,), cached, now)
        self._quotas.store(slot_of(reply), cached)
        if args.may_repeat:
            self._allowed.put(_id_of(args), (args.quantity, args.user), now)

    def _store_quota(self, workspace: str, reply: Reply, cached: CachedReply) -> None:
        self._quotas.store(slot_of(reply), cached)
        if reply.kind == "latest":
            self._replies.put((workspace, "reading", reply.meter), cached, cached[0])

    def _store_allowed(self, args: Consume | Settle, reply: Reply, now: float) -> None:
        what = args.quantity, args.user
        if isinstance(args, Settle) or args.may_repeat:
            self._allowed.put(_id_of(args), what, now)
        if reply.kind == "unique_users":
            self._allowed.put((*slot_of(reply), args.user), what, now)

    def _store_hold(self, args: Reserve | Settle | Release, now: float, number: int = 0) -> None:
        hold = self._holds.get(id := _id_of(args)) or _Hold()
        if not isinstance(args, Reserve):
            self._holds.put(id, _Hold(hold.quantity, hold.user, -math.inf, number), now)
            return
        what = args.quantity, args.user
        if (hold.until <= now or hold[:2] != what) and not self._allowed.get(id):
            self._holds.put(id, _Hold(*what, now + int(args.ttl), number), now)

    def _cached_reply(self, *key: str) -> Reply | None:
        return as_of(self._replies.get(key), monotonic())

    def entitlements(self, request: Request) -> str | None:
        at, text = self._replies.get(("", "entitlements", *request.arguments)) or (-math.inf, None)
        return text if monotonic() - at <= KEEP_SECONDS else None

    def with_user(self, args: Settle) -> Settle:
        """The settle with its hold's user filled in, for when Redis has lost the hold."""
        hold = None if args.user else self._holds.get(_id_of(args))
        return args._replace(user=hold.user) if hold and hold.user else args

    def unsent_units(self, request: Request) -> str | None:
        """The units that Redis does not know of yet. None if it may not know this very id."""
        if not (self._quotas.unsent and request.meter):
            return ""
        args, unsent = request.arguments, self._quotas.own_unsent()
        if isinstance(args, Reserve | Settle | Release):
            hold = self._holds.get(_id_of(args))
            if hold and not unsent.is_sent(hold.number):
                return None
        if not (unsent.pending and (last := self._replies.get((request.workspace,)))):
            return ""
        units = unsent.units(replies.head(last[1]).account, monotonic())
        is_repeat = isinstance(args, Consume) and self._allowed.get(_id_of(args))
        return None if is_repeat and f";{request.meter}" in units else units

    def reply_to(self, request: Request) -> Reply | None:
        """What Redis would have said, as far as the last minute's replies tell.

        What it allows without an error is handed to the recorder.
        """
        workspace, args = request.workspace, request.arguments
        if (last := self._cached_reply(workspace)) is None or last.error in _NO_ACCESS:
            return last
        self._recorder.sync_clock(int(last.now))
        allowed = Reply("", last.enforce, last.now, last.features)
        if isinstance(args, Consume | Reserve):
            with self._quotas.own_unsent().lock:
                return self._admit(request, args, last.account)
        if not isinstance(args, Check):
            rate = self._cached_reply(workspace, request.kind, request.bucket)
            return rate if rate and not _has_reset(rate) else allowed
        if args.feature and args.feature not in last.features.split(","):
            return replace(allowed, error="feature_not_in_plan")
        if args.resource:
            if (resource := self._cached_reply(workspace, request.kind, args.resource)) is None:
                return None
            allowed = replace(allowed, used=args.wanted, limit=resource.limit)
            if resource.limit and int(allowed.used) > int(resource.limit):
                return replace(allowed, error="limit_reached")
            if not args.meter:
                return allowed
        return self._check(args, last.account, allowed)

    def end_hold(self, request: Request, args: Settle | Release) -> Reply | None:
        """Hands a settle or a release to the recorder. None if that has no room for usage."""
        id, now = _id_of(args), monotonic()
        if last := self._cached_reply(args.workspace):
            self._recorder.sync_clock(int(last.now))
        with self._quotas.own_unsent().lock:
            if not (number := self._recorder.add(request.event, request)) and request.event:
                return None
            hold = self._holds.get(id) or _Hold()
            user = args.user if isinstance(args, Settle) else hold.user
            bounds = self._bounds(last.account, args, user, "") if last else []
            is_new = isinstance(args, Settle) and not self._allowed.get(id)
            added = int(args.quantity) if isinstance(args, Settle) and is_new else 0
            for bound, usage in self._pending_for(bounds, number):
                usage.units += added * weight_of(bound)
                if now < hold.until and usage.holds.pop(id, (0,))[0] <= 0:
                    usage.holds[id] = -int(hold.quantity) * weight_of(bound), math.inf
            if isinstance(args, Settle) and is_new:
                self._store_allowed(args, Reply(), now)
            self._store_hold(args, now, number)
            bounds = self._bounds(last.account, args, user, "") if last else []
        return decide(bounds) if bounds else Reply()

    def _bounds(
        self, account: str, args: Check | Consume | Reserve | Settle | Release, user: str, at: str
    ) -> list[Reply]:
        now = monotonic()
        quotas = self._quotas.live_figures(account, args.meter, "", at, now)
        return self._quotas.bounds(quotas[0], args.workspace, user, at, now) if quotas else []

    def _pending_for(self, bounds: list[Reply], number: int) -> list[tuple[Reply, PendingUsage]]:
        """Each bound with its pending usage, which the recorder's entry `number` will change."""
        pending = self._quotas.own_unsent().pending
        found = [
            (b, pending.setdefault(slot_of(b), PendingUsage())) for b in bounds if not lacks_user(b)
        ]
        for _, usage in found:
            usage.last = max(usage.last, number)
        return found

    def _units_needed(self, args: Check | Consume | Reserve, quota: Reply) -> int:
        if quota.kind == "unique_users":
            return 0 if self._allowed.get((*slot_of(quota), args.user)) else 1
        if quota.kind == "sum":
            return int(args.quantity)
        own = self._cached_reply(args.workspace, "reading", args.meter)
        readings = self._quotas.own_unsent().pending.get(slot_of(quota), PendingUsage()).readings
        return int(args.quantity) - readings.get(args.workspace, int(own.reading) if own else 0)

    def _check(self, args: Check, account: str, unknown: Reply) -> Reply | None:
        if args.quantity:
            if not (bounds := self._bounds(account, args, args.user, "")):
                return None
            if _needs_user(bounds, args.user):
                return Reply("user_required")
            return decide(bounds, refusal_of(bounds, self._units_needed(args, bounds[0])))
        decisions, now = [], monotonic()
        for quota in self._quotas.live_figures(account, args.meter, "", "", now):
            bounds = self._quotas.bounds(quota, args.workspace, args.user, "", now) or [quota]
            bounds = [bound for bound in bounds if args.meter or bound.meter == quota.meter]
            is_one = args.meter and args.user and quota.kind == "unique_users"
            needed = self._units_needed(args, quota) if is_one else 1
            decisions.append(decide(bounds, refusal_of(bounds, needed)))
        return max(decisions, key=lambda v: (v.error, BANDS.index(v.band)), default=unknown)

    def _admit(self, request: Request, args: Consume | Reserve, account: str) -> Reply | None:
        """Decides a consume or reserve from the account's last figures. None without them."""
        if not (bounds := self._bounds(account, args, args.user, args.at)):
            return None
        quota, id, now = bounds[0], _id_of(args), monotonic()
        earlier, hold = self._allowed.get(id), self._holds.get(id)
        if isinstance(args, Reserve):
            if quota.kind != "sum":
                return Reply("invalid_request")
            if earlier and not hold:
                return Reply("id_reused")
            earlier = hold[:2] if hold and (earlier or now < hold.until) else None
        elif hold and now < hold.until:
            return Reply("id_reused")
        if earlier:
            return decide(bounds) if earlier == (args.quantity, args.user) else Reply("id_reused")
        if _needs_user(bounds, args.user):
            return Reply("user_required")
        added = self._units_needed(args, quota)
        if quota.enforce == "1" and (refusal := refusal_of(bounds, added)):
            return decide(bounds, refusal)
        if not (number := self._recorder.add(request.event, request)):
            return None
        pending = self._pending_for(bounds, number)
        if isinstance(args, Reserve):
            for bound, usage in pending:
                usage.holds[id] = added * weight_of(bound), now + int(args.ttl)
            self._store_hold(args, now, number)
            return decide([add_usage(bound, 0, added * weight_of(bound)) for bound, _ in pending])
        if quota.kind == "latest":
            if args.at and added < 0:
                added = 0  # It may be older than the reading that stands, and then frees nothing.
            else:
                pending[0][1].readings[args.workspace] = int(args.quantity)
        for bound, usage in pending:
            usage.units += added * weight_of(bound)
        self._store_allowed(args, quota, now)
        return decide([add_usage(bound, added * weight_of(bound)) for bound, _ in pending])


def _id_of(args: Consume | Reserve | Settle | Release) -> Key:
    return args.workspace, args.meter, args.id


def _needs_user(bounds: list[Reply], user: str) -> bool:
    if bounds[0].kind == "unique_users":
        return not user
    return bounds[0].enforce == "1" and any(map(lacks_user, bounds))


def _has_reset(reply: Reply) -> bool:
    return bool(reply.resets) and int(reply.now) >= int(reply.resets)
