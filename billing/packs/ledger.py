"""Which units came from which pack, as a pure function of the ledger's facts.

Time is cut into spans at every moment at which the answer could change: a new window or quota, a
usage reset, and a pack's arrival, expiry or refund. Within a span the order of events makes no
difference, so only its total is kept. Later changes start new spans, and never rewrite what was spent.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from operator import attrgetter

from billing.catalog.model import Catalog, WindowRule
from billing.catalog.windows import Window, window_of
from billing.entitlements.account import Account
from billing.entitlements.terms import next_change, stored_terms

_NEVER = datetime.max.replace(tzinfo=UTC)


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

    def window(self, at: datetime) -> Window:
        return window_of(self.rule, self.anchor, at)

    def as_of(self, at: datetime) -> "QuotaPeriod":
        granted = self.granted if at < self.window(self.since).end else 0
        if self.trial_ends_at and self.trial_ends_at <= at:
            return QuotaPeriod(at, self.rule, self.anchor, self.quota_after_trial, granted)
        return replace(self, since=at, granted=granted, opening=None)


def quota_before_packs(account: Account, catalog: Catalog, meter: str) -> int | None:
    """The quota beyond which usage draws on packs, if any does."""
    if account.plan is None or meter not in catalog.meters_of("sum"):
        return None
    return stored_terms(account, catalog).quotas[meter]


def quota_period_of(
    account: Account, catalog: Catalog, meter: str, granted: int, now: datetime
) -> QuotaPeriod:
    account = account.as_of(now, catalog)
    quota = quota_before_packs(account, catalog, meter)
    period = QuotaPeriod(now, catalog.window, account.anchor(catalog), quota, granted)
    if ends := next_change(account, catalog):
        after = quota_before_packs(account.as_of(ends, catalog), catalog, meter)
        return replace(period, trial_ends_at=ends, quota_after_trial=after)
    return period


@dataclass(slots=True)
class Lot:
    """A pack that an account has got."""

    id: int
    quantity: int
    granted_at: datetime
    expires_at: datetime | None
    # From each time on, so many of its units are not paid for. Oldest first.
    reversals: list[tuple[datetime, int]] = field(default_factory=list)

    def usable(self, at: datetime) -> int:
        """How much of the lot may have been spent by then, at most."""
        if not self.granted_at <= at < (self.expires_at or _NEVER):
            return 0
        return self.quantity - next((n for since, n in reversed(self.reversals) if since <= at), 0)


@dataclass(slots=True)
class Draw:
    span: datetime
    # None for units that no pack paid for.
    lot: int | None
    units: int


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

    def draws(self) -> list[Draw]:
        """Replays the ledger, and returns the units that packs have paid for."""
        replay = _Replay(sorted(self.lots, key=lambda lot: (lot.expires_at or _NEVER, lot.id)))
        for at in sorted({*self.usage, *(until for _, until in self.openings())}):
            if (period := self.period_at(at)) is None:
                continue
            start = self.counts_from(period, at)
            if period.since == at and period.opening is not None:
                replay.move_window(start, period.opening)
            elif start != replay.window_start:
                replay.next_window(start)
            if (units := self.usage.get(at, 0)) > 0:
                replay.use(at, units, period.as_of(at))
            else:
                replay.give_back(-units)
        return [draw for draw in replay.draws if draw.lot is not None]


@dataclass
class _Replay:
    # In the order of use.
    lots: list[Lot]
    # The lots that this window can still draw on, so that a long history is not searched each time.
    live: list[Lot] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)
    spent: Counter[int | None] = field(default_factory=Counter)
    window_start: datetime = _NEVER
    # The part of the window's total that no pack paid for.
    unpaid: int = 0

    def next_window(self, start: datetime) -> None:
        self.window_start, self.unpaid = start, 0
        self.live = [
            lot
            for lot in self.lots
            if self.spent[lot.id] < lot.quantity and (lot.expires_at or _NEVER) > start
        ]

    def move_window(self, start: datetime, total: int) -> None:
        self.draws = [draw for draw in self.draws if draw.lot is not None]
        paid = sum(draw.units for draw in self.draws if draw.span >= start)
        self.window_start, self.unpaid, self.live = start, total - paid, self.lots

    def use(self, span: datetime, units: int, period: QuotaPeriod) -> None:
        """Draws on the quota, then on the packs. What is beyond both is never charged to a later pack."""
        room = units if period.quota is None else period.quota + period.granted - self.unpaid
        units -= self._draw(span, None, min(units, room))
        for lot in self.live:
            if not units:
                return
            units -= self._draw(span, lot.id, min(units, lot.usable(span) - self.spent[lot.id]))
        self._draw(span, None, units)

    def _draw(self, span: datetime, lot: int | None, units: int) -> int:
        if units <= 0:
            return 0
        self.draws.append(Draw(span, lot, units))
        self.spent[lot] += units
        self.unpaid += units * (lot is None)
        return units

    def give_back(self, units: int) -> None:
        """Applies a correction, which undoes its window's latest usage first."""
        while units and self.draws and (last := self.draws[-1]).span >= self.window_start:
            back = min(units, last.units)
            units, last.units = units - back, last.units - back
            self.spent[last.lot] -= back
            self.unpaid -= back * (last.lot is None)
            if not last.units:
                self.draws.pop()
        self.unpaid -= units
