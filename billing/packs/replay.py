"""Replaying a ledger: which units came from which lot, and what has rolled over.

Rolled-over lots are no facts. Each replay derives them anew, so a late event changes them, and no
window can roll over twice.
"""

from bisect import bisect_right, insort
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from billing.catalog.model import MAX_PACK
from billing.catalog.windows import Window
from billing.packs.ledger import INSTANT, NEVER, Ledger, Lot, QuotaPeriod

# Usage can be dated back 31 days, which reaches this many closed windows.
_CLOSED_WINDOWS = 2


@dataclass(slots=True)
class Draw:
    span: datetime
    # None for units that no pack paid for.
    lot: int | None
    units: int


class Carry(NamedTuple):
    """What late usage in a closed window takes from later ones: after `free` units, up to `units`."""

    # The window's, in seconds.
    start: int
    free: int
    units: int


class Head(NamedTuple):
    """The open span. Until its total passes `ceiling`, more usage comes from `lot` or from none."""

    since: datetime
    until: datetime
    window_end: datetime
    lot: int | None
    # None where any usage needs a replay.
    ceiling: int | None
    carries: list[Carry]


@dataclass
class Replay:
    # In the order of use.
    lots: list[Lot]
    # Those of them that have rolled over, oldest first.
    rolled: list[Lot] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)
    spent: Counter[int | None] = field(default_factory=Counter)
    trimmed: Counter[int] = field(default_factory=Counter)
    # By lot: from when, and to how many units, time alone will trim it.
    coming_trims: dict[int, tuple[datetime, int]] = field(default_factory=dict)
    # Only where a lot can be spent before the quota.
    head: Head | None = None

    # The lots that this window can still draw on, so that a long history is not searched each time.
    _live: list[Lot] = field(default_factory=list)
    _carries: list[Carry] = field(default_factory=list)
    _window_start: datetime = NEVER
    # The part of the window's total that no pack paid for.
    _unpaid: int = 0

    @classmethod
    def of(cls, ledger: Ledger, now: datetime) -> "Replay":
        replay = cls(sorted(ledger.lots, key=Lot.turn))
        moments = {*ledger.usage, *(until for _, until in ledger.openings())}
        closing: dict[datetime, QuotaPeriod] = {}
        if span := ledger.span_of(now) if ledger.spends_first else None:
            closing = dict(ledger.window_ends(now))
            moments |= {span, *closing, *(at for at in ledger.boundaries if at <= now)}
        for at in sorted(moments):
            if (stored := ledger.period_at(at)) is None:
                continue
            period, start = stored.as_of(at), ledger.counts_from(stored, at)
            if ending := closing.get(at):
                replay._close_window(ledger.counts_from(ending, ending.since), ending, period)
            if stored.since == at and stored.opening is not None:
                replay._move_window(start, stored.opening, period)
            else:
                replay._enter_window(start)
            units = ledger.usage.get(at, 0)
            replay._give_back(max(-units, 0))
            replay._trim(at, period.rollover_rule.max)
            replay._use(at, max(units, 0), period)
        if span:
            replay._look_ahead(ledger, span)
        return replay

    def _left(self, lot: Lot, at: datetime) -> int:
        return max(lot.usable(at) - self.spent[lot.id] - self.trimmed[lot.id], 0)

    def _left_to_spend_first(self, at: datetime) -> int:
        return sum(self._left(lot, at) for lot in self._live if lot.spend_first)

    def _enter_window(self, start: datetime) -> None:
        if start != self._window_start:
            self._window_start, self._unpaid = start, 0
            self._live = [
                lot
                for lot in self.lots
                if self.spent[lot.id] < lot.quantity and (lot.expires_at or NEVER) > start
            ]

    def _close_window(self, start: datetime, ending: QuotaPeriod, following: QuotaPeriod) -> None:
        """Rolls over what is unused of the quota. `ending` is as of the window's last instant."""
        self._enter_window(start)
        window, rule = ending.window(ending.since), ending.rollover_rule
        unused = 0
        if ending.quota and rule.rolls_at(window.end):
            unused = min(max(ending.quota - self._unpaid, 0), ending.quota)
        if units := min(unused, rule.max):
            expiry = ending.windows_after(window.end, rule.windows)
            spend_by = max([expiry, *(lot.spend_by or expiry for lot in self.rolled[-1:])])
            id = -int(window.end.timestamp())
            lot = Lot(id, units, window.end, expiry, spend_first=True, spend_by=spend_by)
            self.rolled.append(lot)
            insort(self.lots, lot, key=Lot.turn)
        self._trim(window.end, min(rule.max, following.rollover_rule.max))
        new = self._left(self.rolled[-1], window.end) if units else 0
        older = self._left_to_spend_first(window.end)
        # An older lot would pay for late usage before the quota does.
        carry = Carry(int(window.start.timestamp()), 0 if older else unused - new, older + new)
        self._carries = [*self._carries, carry][-_CLOSED_WINDOWS:]

    def _move_window(self, start: datetime, total: int, period: QuotaPeriod) -> None:
        self.draws = [draw for draw in self.draws if draw.lot is not None]
        paid = sum(draw.units for draw in self.draws if draw.span >= start)
        is_first = self._window_start == NEVER
        self._window_start, self._unpaid, self._live = start, total - paid, list(self.lots)
        if is_first:
            return
        # The gate knows only the new windows, in which any unit may be one that was carried.
        carried = self._left_to_spend_first(period.since) + paid
        carried += sum(carry.units for carry in self._carries)
        window, self._carries = period.window(period.since), []
        for _ in range(_CLOSED_WINDOWS):
            window = period.window(window.start - INSTANT)
            self._carries.insert(0, Carry(int(window.start.timestamp()), 0, carried))

    def _trim(self, at: datetime, most: int) -> None:
        """Takes the oldest rolled-over units that are above the maximum."""
        for lot in reversed(self.rolled):
            if (lot.spend_by or NEVER) <= at:
                return
            kept = min(left := self._left(lot, at), most)
            self.trimmed[lot.id] += left - kept
            most -= kept

    def _next_source(self, span: datetime, period: QuotaPeriod) -> tuple[int | None, int | None]:
        """The lot that pays for the next units, if any does, and for how many. None is for all."""
        if period.quota is None:
            return None, None
        room = period.quota + period.granted - self._unpaid
        for lot in self._live:
            if room > 0 and not lot.spend_first:
                break
            if left := self._left(lot, span):
                return lot.id, left
        return None, room if room > 0 else None

    def _use(self, span: datetime, units: int, period: QuotaPeriod) -> None:
        """Draws on each source in turn. What is beyond them all is never charged to a later pack."""
        while units:
            lot, room = self._next_source(span, period)
            part = min(units, room or units)
            self.draws.append(Draw(span, lot, part))
            self.spent[lot] += part
            self._unpaid += part * (lot is None)
            units -= part

    def _give_back(self, units: int) -> None:
        """Applies a correction, which undoes its window's latest usage first."""
        while units and self.draws and (last := self.draws[-1]).span >= self._window_start:
            back = min(units, last.units)
            units, last.units = units - back, last.units - back
            self.spent[last.lot] -= back
            self._unpaid -= back * (last.lot is None)
            if not last.units:
                self.draws.pop()
        self._unpaid -= units

    def _look_ahead(self, ledger: Ledger, span: datetime) -> None:
        """Notes what the gate, and the next usage, need in order to go on without a replay."""
        period = (ledger.period_at(span) or ledger.periods[0]).as_of(span)
        window, later = period.window(span), bisect_right(ledger.boundaries, span)
        until = min([window.end, *ledger.boundaries[later : later + 1]])
        lot, room = self._next_source(span, period)
        used, ceiling = ledger.usage.get(span, 0), None
        if period.rollover and used >= 0 and max(ledger.usage, default=span) <= span:
            ceiling = used + (room or MAX_PACK)
        carries = [carry for carry in self._carries if carry.units]
        self.head = Head(span, until, window.end, lot, ceiling, carries)
        if period.rollover:
            self._foresee_trims(span, period, window)

    def _foresee_trims(self, at: datetime, period: QuotaPeriod, window: Window) -> None:
        """Of several coming rules, the lowest maximum is taken to begin with the first that is lower."""
        present, *coming = period.rollover
        lower = [rule for rule in coming if rule.max < present.max]
        most = min(rule.max for rule in period.rollover)
        # The next lot may push out an older one, and then expire before that would have.
        windows = min((rule.windows for rule in period.rollover if rule.max), default=1)
        replaced = period.windows_after(window.end, windows)
        for lot in reversed(self.rolled):
            if not (left := self._left(lot, at)):
                continue
            kept = min(left, most)
            most -= kept
            trims = [(lower[0].begins, kept)] if lower else []
            if (lot.expires_at or NEVER) > replaced:
                trims.append((replaced, 0))
            if trims:
                self.coming_trims[lot.id] = min(at for at, _ in trims), trims[-1][1]
