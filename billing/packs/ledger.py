"""The facts of a pack ledger, from which `replay.py` finds which units came from which lot.

Time is cut into spans at every moment at which the answer could change: a new window or quota, a
usage reset, and a pack's arrival, expiry or refund. Within a span the order of events makes no
difference, so only its total is kept. Later changes start new spans, and never rewrite what was spent.
"""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from billing.catalog.model import MAX_PACK, Catalog, WindowRule
from billing.catalog.windows import Window, window_of
from billing.entitlements.account import Account
from billing.entitlements.terms import next_change, stored_terms

NEVER = datetime.max.replace(tzinfo=UTC)
INSTANT = timedelta(microseconds=1)


class RolloverRule(NamedTuple):
    """How a meter rolls over from `since` on. Times are in seconds, and 0 is the period's start."""

    since: int = 0
    # 0 where nothing rolls over or is kept.
    max: int = 0
    windows: int = 1
    # A window that ends by then had a trial's quota.
    trial_ends: int = 0

    @property
    def begins(self) -> datetime:
        return datetime.fromtimestamp(self.since, UTC)

    def rolls_at(self, window_end: datetime) -> bool:
        return window_end.timestamp() > self.trial_ends


def _rules_from(rules: tuple[RolloverRule, ...], at: datetime) -> tuple[RolloverRule, ...]:
    if len(rules) > 1 and rules[1].begins <= at:
        return _rules_from((rules[1]._replace(since=0), *rules[2:]), at)
    return rules if any(rule.max for rule in rules) else ()


@dataclass(frozen=True, slots=True)
class QuotaPeriod:
    """An account's windows and quota for one meter, from `since` on: a row of `pack_terms`."""

    since: datetime
    rule: WindowRule
    anchor: datetime
    # None where no pack is drawn on: the meter is unlimited, or the account has no access.
    quota: int | None
    # On top of the quota, in the window that contains `since`.
    granted: int = 0
    # A trial ends without anything being written, so what follows it is noted ahead.
    trial_ends_at: datetime | None = None
    quota_after_trial: int | None = None
    # Where the ledger begins, or the window has moved: what that window had counted by `since`.
    opening: int | None = None
    # The present rule, and those that time alone will bring. Empty if none of them rolls over.
    rollover: tuple[RolloverRule, ...] = ()

    @property
    def rollover_rule(self) -> RolloverRule:
        return self.rollover[0] if self.rollover else RolloverRule()

    def window(self, at: datetime) -> Window:
        return window_of(self.rule, self.anchor, at)

    def windows_after(self, at: datetime, count: int) -> datetime:
        """The end of so many windows, of which the first contains `at`."""
        for _ in range(count):
            at = self.window(at).end
        return at

    def as_of(self, at: datetime) -> "QuotaPeriod":
        granted = self.granted if at < self.window(self.since).end else 0
        rollover = _rules_from(self.rollover, at)
        if self.trial_ends_at and self.trial_ends_at <= at:
            quota = self.quota_after_trial
            return QuotaPeriod(at, self.rule, self.anchor, quota, granted, rollover=rollover)
        return replace(self, since=at, granted=granted, opening=None, rollover=rollover)


def quota_before_packs(account: Account, catalog: Catalog, meter: str) -> int | None:
    """The quota beyond which usage draws on packs, if any does."""
    if account.plan is None or meter not in catalog.meters_of("sum"):
        return None
    return stored_terms(account, catalog).quotas[meter]


def rollover_rules(
    account: Account, catalog: Catalog, meter: str, now: datetime
) -> tuple[RolloverRule, ...]:
    """An account's rule for a meter now, and after each change that time alone will bring."""
    rules: list[RolloverRule] = []
    at = now if meter in catalog.rollover_meters else None
    while at:
        account = account.as_of(at, catalog)
        rule = RolloverRule(int(at.timestamp()) if rules else 0)
        if given := stored_terms(account, catalog).rollover.get(meter):
            trial = account.trial_ends_at if account.status == "trialing" else None
            most = MAX_PACK if given.max is None else min(given.max, MAX_PACK)
            rule = RolloverRule(
                rule.since, most, given.windows, int(trial.timestamp()) if trial else 0
            )
        rules.append(rule)
        at = next_change(account, catalog)
    return _rules_from(tuple(rules), now)


def quota_period_of(
    account: Account, catalog: Catalog, meter: str, granted: int, now: datetime
) -> QuotaPeriod:
    account = account.as_of(now, catalog)
    quota = quota_before_packs(account, catalog, meter)
    rollover = rollover_rules(account, catalog, meter, now)
    period = QuotaPeriod(
        now, catalog.window, account.anchor(catalog), quota, granted, rollover=rollover
    )
    if ends := next_change(account, catalog):
        after = quota_before_packs(account.as_of(ends, catalog), catalog, meter)
        return replace(period, trial_ends_at=ends, quota_after_trial=after)
    return period


@dataclass(slots=True)
class Lot:
    """A pack that an account has got, or what has rolled over from one window."""

    id: int
    quantity: int
    granted_at: datetime
    expires_at: datetime | None
    # From each time on, so many of its units are not paid for. Oldest first.
    reversals: list[tuple[datetime, int]] = field(default_factory=list)
    spend_first: bool = False
    # Of a rolled-over lot: its expiry, or an older one's if that is later, since the oldest goes first.
    spend_by: datetime | None = None

    def turn(self) -> tuple[bool, datetime, datetime, int]:
        """Its place in the order of use, as `ORDER_OF_USE` in `balance.py`."""
        ends = self.spend_by or self.expires_at or NEVER
        return not self.spend_first, ends, self.granted_at, self.id

    def usable(self, at: datetime) -> int:
        """How much of the lot may have been spent by then, at most."""
        if not self.granted_at <= at < (self.expires_at or NEVER):
            return 0
        return self.quantity - next((n for since, n in reversed(self.reversals) if since <= at), 0)


@dataclass
class Ledger:
    """The packs, quotas and usage of one account and meter."""

    # Oldest first.
    periods: list[QuotaPeriod] = field(default_factory=list)
    lots: list[Lot] = field(default_factory=list)
    # Each span's total, by its start.
    usage: dict[datetime, int] = field(default_factory=dict)
    # The account's usage resets. The replay takes each for the start of a window.
    fresh_starts: list[datetime] = field(default_factory=list)

    def period_at(self, at: datetime) -> QuotaPeriod | None:
        position = bisect_right(self.periods, at, key=attrgetter("since"))
        return self.periods[position - 1] if position else None

    @cached_property
    def boundaries(self) -> list[datetime]:
        """Where spans begin, other than at a window's start."""
        boundaries = [at for period in self.periods for at in (period.since, period.trial_ends_at)]
        boundaries += self.fresh_starts
        for lot in self.lots:
            boundaries += [lot.granted_at, lot.expires_at, *(at for at, _ in lot.reversals)]
        rules = [rule for period in self.periods for rule in period.rollover]
        boundaries += [rule.begins for rule in rules if rule.since]
        # Rolled-over lots keep their expiry when the windows move.
        longest = max((rule.windows for rule in rules), default=0)
        for old, new in pairwise(self.periods):
            if (old.rule, old.anchor) != (new.rule, new.anchor):
                boundaries += [old.windows_after(new.since, n + 1) for n in range(longest)]
        return sorted(filter(None, boundaries))

    def span_of(self, at: datetime) -> datetime | None:
        """The start of the span that contains this time. None before the ledger began."""
        if (period := self.period_at(at)) is None:
            return None
        return max(self.boundaries[bisect_right(self.boundaries, at) - 1], period.window(at).start)

    def counts_from(self, period: QuotaPeriod, at: datetime) -> datetime:
        """The start of the window that contains this time, or a usage reset since."""
        return max([period.window(at).start, *(each for each in self.fresh_starts if each <= at)])

    def was_reset(self, span: datetime) -> bool:
        """Whether a usage reset has taken the span's usage out of its window's counter."""
        return any(self.periods[-1].window(at).start <= span < at for at in self.fresh_starts)

    def openings(self) -> Iterator[tuple[datetime, datetime]]:
        """For each period's `opening`, from when and until when it counts usage."""
        for period in self.periods:
            if period.opening is not None:
                yield self.counts_from(period, period.since), period.since

    @property
    def spends_first(self) -> bool:
        """Whether it can have a lot that is spent before the quota."""
        return any(lot.spend_first for lot in self.lots) or any(p.rollover for p in self.periods)

    def window_ends(self, now: datetime) -> Iterator[tuple[datetime, QuotaPeriod]]:
        """Each end of a window that was not cut short, with the period as of its last instant."""
        untils = [*(period.since for period in self.periods[1:]), now]
        for period, until in zip(self.periods, untils, strict=True):
            end = period.since
            while (end := period.window(end).end) <= min(until, now):
                yield end, period.as_of(end - INSTANT)
