"""What the gate should answer, worked out from a list of events with none of tallyd's code.

Times are minutes from a Monday's midnight. Every account was created at `CREATED`, with a trial.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from tests.packs.model import Model as Packs
from tests.packs.model import Pack, Rule

HOUR, DAY = 60, 1440
CREATED, TRIAL = 25, 50 * DAY
LENGTHS = {"hour": HOUR, "day": DAY, "week": 7 * DAY}
QUOTAS = {"events": 30, "credits": 60, "large": None, "logins": 2, "storage": 20}
PACK = 40
# From the lowest to the highest, with the credits that each has beyond the catalog's figure.
PLANS = {"free": 0, "capped": -10, "paid": 5}
# Of credits, in an edition that rolls over. There `paid` also gives a pack that is spent first.
ROLLOVER = {"free": Rule(70, 2), "capped": Rule(20), "paid": Rule(30, 2)}
# Those of the plan `capped`, which is the trial's: meter, per, each, limit.
CAPS = [
    ("credits", "day", "account", 40),
    ("credits", "window", "user", 35),
    ("events", "hour", "workspace", 12),
    ("events", "week", "account", 24),
]


class Edition(NamedTuple):
    """What an edit of the catalog can change."""

    has_caps: bool = True
    # In credits, for a unit of `large`.
    cost: int = 3
    credits: int = QUOTAS["credits"]
    rolls: bool = False


class Event(NamedTuple):
    workspace: str
    meter: str
    quantity: int
    id: str | None
    at: float
    user: str | None
    account: str = ""

    def units_of(self, meter, cost):
        weight = 1 if meter == self.meter else cost * ((self.meter, meter) == ("large", "credits"))
        return self.quantity * weight


class Bound(NamedTuple):
    weight: int
    # None is unlimited. It is less than nothing where usage has passed the limit.
    room: int | None
    ends: float
    cap: dict | None = None


def as_of(history, at):
    """The value of the last (since, value) that has begun."""
    return [value for since, value in history if since <= at][-1]


@dataclass
class Model:
    now: float
    # By workspace: (since, account), oldest first.
    owners: dict
    # When each window starts.
    windows: list
    # (since, edition), oldest first.
    editions: list
    # By account: (since, plan), oldest first. It has the trial's end until something replaces that.
    plans: dict = field(
        default_factory=lambda: {a: [(-inf, "capped"), (CREATED + TRIAL, "free")] for a in "xy"}
    )
    # By account: when its subscription began, and when tallyd heard of it.
    subscribed: dict = field(default_factory=dict)
    # (account, when it came, pack)
    packs: list = field(default_factory=list)
    # (account, since) of each of those that is a trial.
    trials: set = field(default_factory=lambda: {(a, -inf) for a in "xy"})
    # By account: when a worker last brought its packs up to date.
    replayed: dict = field(default_factory=lambda: dict.fromkeys("xy", CREATED))
    stored: list = field(default_factory=list)
    in_flight: list = field(default_factory=list)
    # The accounts whose usage in flight is judged under other terms than a worker will store it by.
    approximate: set = field(default_factory=set)
    # The last event that the gate counted under each (workspace, meter, id).
    consumed: dict = field(default_factory=dict)
    # Each hold as an event whose time is its expiry.
    holds: dict = field(default_factory=dict)

    @property
    def edition(self):
        return self.editions[-1][1]

    def period(self, per, at):
        if per == "window":
            position = bisect_right(self.windows, at)
            return self.windows[position - 1], self.windows[position]
        start = round(at - at % LENGTHS[per])
        return start, start + LENGTHS[per]

    def _counted(self, account, at):
        """The part of that time's window whose usage counts against the quota."""
        start, end = self.period("window", at)
        began = self.subscribed.get(account, (inf,))[0]
        return began if start <= began < end else start, end

    def _terms_changed(self, *accounts):
        self.approximate |= {e.account for e in self.in_flight if e.account in accounts}
        self.replayed |= dict.fromkeys(accounts, self.now)

    def edit(self, edition):
        self.editions.append((self.now, edition))
        self._terms_changed(*self.plans)

    def set_plan(self, account, plan, since, is_trial=False):
        self.plans[account] = [*(p for p in self.plans[account] if p[0] < since), (since, plan)]
        (self.trials.add if is_trial else self.trials.discard)((account, since))
        self._terms_changed(account)

    def subscribe(self, account, began):
        self.set_plan(account, "paid", began)
        self.subscribed[account] = began, self.now
        if self.edition.rolls:
            self.give(account, Pack(PACK, None, True))

    def give(self, account, pack):
        self.packs.append((account, self.now, pack))
        self.replayed[account] = self.now

    def caps(self, account):
        is_capped = self.edition.has_caps and as_of(self.plans[account], self.now) == "capped"
        return CAPS if is_capped else []

    def quota(self, account, meter, at):
        if meter != "credits":
            return QUOTAS[meter]
        return self._edition_for(account, at).credits + PLANS[as_of(self.plans[account], at)]

    def _edition_for(self, account, at):
        began, heard = self.subscribed.get(account, (inf, inf))
        # A subscription has had the terms under which tallyd heard of it since it began.
        return as_of(self.editions, heard if began <= at < heard else at)

    def _rule(self, account, at):
        rule = ROLLOVER[as_of(self.plans[account], at)]
        since = max(since for since, _ in self.plans[account] if since <= at)
        rule = rule._replace(is_trial=(account, since) in self.trials)
        return rule if self._edition_for(account, at).rolls else Rule()

    def _units(self, event, meter):
        return event.units_of(meter, as_of(self.editions, event.at).cost)

    def owner(self, workspace, at=inf):
        return as_of(self.owners[workspace], at)

    def _events(self, account):
        return [event for event in self.stored + self.in_flight if event.account == account]

    def reading(self, account, workspace):
        events = self._events(account)
        found = (e for e in events if (e.meter, e.workspace) == ("storage", workspace))
        return max(((e.at, e.quantity) for e in found), default=(-inf, 0))

    def users(self, account, at):
        start, end = self._counted(account, at)
        return {
            e.user for e in self._events(account) if e.meter == "logins" and start <= e.at < end
        }

    def used(self, account, meter, at, per=None, among=lambda _: True):
        """Of the quota, or of a cap `per` that period."""
        if meter == "storage":
            own = (workspace for workspace in self.owners if self.owner(workspace) == account)
            return sum(self.reading(account, workspace)[1] for workspace in own)
        if meter == "logins":
            return len(self.users(account, at))
        start, end = self.period(per, at) if per else self._counted(account, at)
        return sum(
            self._units(e, meter) for e in self._events(account) if start <= e.at < end and among(e)
        )

    def held(self, account, meter, among=lambda _: True):
        live = (h for h in self.holds.values() if h.account == account and h.at > self.now)
        return sum(hold.units_of(meter, self.edition.cost) for hold in live if among(hold))

    def live_hold(self, event):
        hold = self.holds.get((event.account, event.workspace, event.meter, event.id))
        return hold if hold and hold.at > self.now else None

    def has_packs(self, account):
        return any(owner == account for owner, _, _ in self.packs) or self.spends_first(account)

    def spends_first(self, account):
        own = (pack.is_first for owner, _, pack in self.packs if owner == account)
        return any(own) or any(edition.rolls for _, edition in self.editions)

    def has_late_flight(self, account):
        start = self.period("window", self.now)[0]
        return any(e.account == account and e.at < start for e in self.in_flight)

    def may_allow_less(self, event):
        """Whether the gate can lack a lot, or not know which units a lot has paid for."""
        account, start = event.account, self.period("window", self.now)[0]
        if event.meter not in ("credits", "large") or not self.spends_first(account):
            return False
        ends = (pack.expiry or inf for owner, _, pack in self.packs if owner == account)
        return (
            min(self.replayed[account], event.at) < start
            or self.has_late_flight(account)
            or any(min(self.replayed[account], event.at) < end <= self.now for end in ends)
        )

    def _quota_room(self, account, meter, at):
        if meter != "credits" or not self.has_packs(account):
            quota = self.quota(account, meter, self.now)
            return quota and quota - self.used(account, meter, at)
        if at >= self.period("window", self.now)[0]:
            return self.packs_of(account)[1]
        if self.spends_first(account):
            # `consume` checks instead that the call has left no window short.
            return inf
        # A closed window has what is left of its quota, and of the packs what no hold counts on.
        own = self.quota(account, meter, at) - self.used(account, meter, at)
        spent, room = self.packs_of(account)
        spare = min(PACK * len(spent) - sum(spent), room - self.held(account, meter))
        return max(own, 0) + max(spare, 0)

    def _changes(self, account):
        """Every moment at which its quota of credits may have changed."""
        return sorted(at for at, _ in self.editions + self.plans[account] if at > -inf)

    def packs_of(self, account):
        """What each pack has paid for, and the room that is left in credits."""
        return self.ledger(account).replay(self.now)

    def replayed_ledger(self, account):
        (ledger := self.ledger(account)).replay(self.now)
        return ledger

    def ledger(self, account):
        packs = Packs(self.quota(account, "credits", -inf), windows=self.windows)
        for at in self._changes(account):
            if (quota := self.quota(account, "credits", at)) != self.quota(
                account, "credits", at - 1e-4
            ):
                packs.add(at, "quota", quota)
        for at in (CREATED, *self._changes(account)):
            packs.add(at, "rollover", self._rule(account, at))
        if account in self.subscribed:
            began = self.subscribed[account][0]
            packs.add(began, "subscription", self.quota(account, "credits", began))
        for owner, given, pack in self.packs:
            if owner == account:
                packs.add(given, "pack", pack)
        for event in self._events(account):
            packs.add(min(event.at, self.now), "use", self._units(event, "credits"))
        return packs

    def uncovered(self, account):
        """The held credits for which neither the quota nor a pack has room."""
        return max(self.held(account, "credits") - self.packs_of(account)[1], 0)

    def is_exact(self, event):
        """Whether the gate has to find the very room that the model does. Where it need not, it
        goes by today's terms, or errs on the safe side."""
        if event.account in self.approximate:
            return False
        if event.meter not in ("credits", "large") or not self.has_packs(event.account):
            return True
        arrivals = [given for owner, given, _ in self.packs if owner == event.account]
        changes = [at for at in self._changes(event.account) if at <= self.now]
        since = event.at if event.at >= self.now else self.period("window", event.at)[0]
        return max(arrivals, default=-inf) <= event.at and max(changes, default=-inf) <= since

    def bounds(self, event):
        """Without a user, a cap for each user has no room at all to tell of."""
        account, at, bounds = event.account, event.at, []
        cost = as_of(self.editions, at).cost * (event.meter == "large")
        weights = {event.meter: 1} | ({"credits": cost} if cost else {})
        for meter, weight in weights.items():
            room, end = self._quota_room(account, meter, at), self.period("window", at)[1]
            held = self.held(account, meter) * (end > self.now)
            bounds.append(Bound(weight, None if room is None else room - held, end))
        for meter, per, each, limit in self.caps(account):
            if meter in weights:

                def among(other, each=each):
                    return each == "account" or getattr(other, each) == getattr(event, each)

                end = self.period(per, at)[1]
                held = self.held(account, meter, among) * (end > self.now)
                room = limit - self.used(account, meter, at, per, among) - held
                room = None if each == "user" and not event.user else room
                bounds.append(Bound(weights[meter], room, end, {"per": per, "each": each}))
        return bounds

    def remaining(self, event):
        rooms = (max(b.room, 0) // b.weight for b in self.bounds(event) if b.room is not None)
        return min(rooms, default=None)

    def judge(self, event, decision):
        """The error, and the caps of which one may be named; None stands for a quota.

        Where the gate need not be exact, its `decision` on the room stands.
        """
        bounds, needed = self.bounds(event), event.quantity
        caps = [bound for bound in bounds if bound.cap]
        if not event.user and any(bound.cap["each"] == "user" for bound in caps):
            return "user_required", [None]
        oldest = max(self.now - 7 * DAY, CREATED)
        if any(b.cap["per"] != "window" and b.ends <= oldest for b in caps):
            return "time_out_of_range", [None]
        if not self.is_exact(event) or (self.may_allow_less(event) and not decision):
            return (None if decision else "quota_exceeded"), [decision.refused_by]
        if event.meter == "logins":
            needed = event.user not in self.users(event.account, event.at)
        elif event.meter == "storage":
            needed -= self.reading(event.account, event.workspace)[1]
        full = [b for b in bounds if b.room is not None and needed * b.weight > max(b.room, 0)]
        last = max((bound.ends for bound in full), default=None)
        return (
            ("quota_exceeded", [b.cap for b in full if b.ends == last]) if full else (None, [None])
        )

    def earlier(self, event):
        if event.id is not None:
            key = event.workspace, event.meter, event.id
            flying = (e for e in self.in_flight if (e.workspace, e.meter, e.id) == key)
            known = (e for e in (self.consumed.get(key), *flying) if e)
            return next((e for e in known if e.account == event.account), None)
        return None

    def count(self, event):
        self.in_flight.append(event)
        self.consumed[event.workspace, event.meter, event.id] = event

    def consume(self, event, is_dated, decision):
        if event.meter == "logins" and not event.user:
            return "user_required", [None]
        if is_dated and (
            event.at > self.now + HOUR
            or self.period("window", event.at)[1] <= max(self.now - 31 * DAY, CREATED)
            or event.at < self._counted(event.account, event.at)[0]
            or event.at < self.owners[event.workspace][-1][0]
        ):
            return "time_out_of_range", [None]
        if earlier := self.earlier(event):
            is_same = (earlier.quantity, earlier.user) == (event.quantity, event.user)
            return None if is_same else "id_reused", [None]
        if self.live_hold(event):
            return "id_reused", [None]
        if event.meter == "storage" and not is_dated:
            newest = self.reading(event.account, event.workspace)[0]
            event = event._replace(at=max(event.at, newest + 1e-6))
        error, caps = self.judge(event, decision)
        if not error:
            was_exact, before = event.account not in self.approximate, self.uncovered(event.account)
            if not self.is_exact(event):
                self.approximate.add(event.account)
            is_checked = event.account not in self.approximate and self.spends_first(event.account)
            overrun = is_checked and self.replayed_ledger(event.account).overrun
            self.count(event)
            if is_checked:
                assert self.replayed_ledger(event.account).overrun <= overrun, (
                    "it spent units twice"
                )
            if was_exact and self.has_packs(event.account):
                assert self.uncovered(event.account) <= before, "it took what a hold counts on"
        return error, caps

    def aggregate(self, *recorded):
        for event in (*self.in_flight, *recorded):
            key = event.workspace, event.meter, event.id
            if event.id is None or all((e.workspace, e.meter, e.id) != key for e in self.stored):
                self.stored.append(event)
                if self._units(event, "credits"):
                    self.replayed[event.account] = self.now
        self.in_flight, self.approximate = [], set()
