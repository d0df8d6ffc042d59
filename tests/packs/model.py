"""Packs and rollover unit by unit, with none of tallyd's code.

Times are whole hours, unless `windows` is given.
"""

from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby
from math import inf
from typing import NamedTuple

WINDOW = 30 * 24


class Pack(NamedTuple):
    quantity: int
    expiry: float | None
    is_first: bool = False


class Rule(NamedTuple):
    """A plan's rollover. The default keeps nothing."""

    max: int = 0
    windows: int = 1
    is_trial: bool = False


@dataclass
class Model:
    quota: int | None
    # (hour, kind, value), in the order of arrival.
    history: list = field(default_factory=list)
    # When each window starts.
    windows: list | None = None
    # After a replay: (quantity, spent, left) of each rolled-over lot, oldest first.
    rolled: list = field(default_factory=list)
    # After a replay: the units for which no quota and no lot had room.
    overrun: int = 0

    def add(self, hour, kind, value=None):
        self.history.append((hour, kind, Pack(*value) if kind == "pack" else value))

    def _in_order(self, now, windows):
        """In an hour, changes come before usage. Usage between two changes is one total."""
        entries = self.history + [(start, "window", n) for n, start in enumerate(windows)]
        entries += [(v[1], "expiry", at) for at, kind, v in self.history if kind == "pack" and v[1]]
        entries.sort(key=lambda entry: (entry[0], entry[1] != "window", entry[1] == "use"))
        for is_usage, run in groupby((e for e in entries if e[0] <= now), lambda e: e[1] == "use"):
            found = list(run)
            yield from [(None, "use", sum(e[2] for e in found))] if is_usage else found

    def replay(self, now):
        """What each pack has paid for, by the hour it came; and how many units could be used now."""
        windows = self.windows or range(0, now + 5 * WINDOW, WINDOW)
        quota, granted, paid_by, credit, rule = self.quota, 0, [], 0, Rule()
        # A pack is known by its hour, and a rolled-over lot by its hour in a tuple.
        live, gone, spent, rolled, turn = {}, Counter(), Counter(), {}, {}
        self.overrun = 0

        def plan_room():
            return max(quota + granted + credit - paid_by.count(None), 0)

        def left(lot):
            return max(live[lot].quantity - gone[lot] - spent[lot], 0) if lot in live else 0

        def trim():
            while sum(map(left, rolled)) > rule.max:
                gone[next(filter(left, rolled))] += 1

        for hour, kind, value in self._in_order(now, windows):
            if kind == "window":
                live = {k: lot for k, lot in live.items() if k not in rolled or lot.expiry > hour}
                unused = min((quota or 0) + credit - paid_by.count(None), quota or 0, rule.max)
                if unused > 0 and not rule.is_trial:
                    lot = Pack(unused, windows[value + rule.windows], True)
                    live[hour,] = rolled[hour,] = lot
                    turn[hour,] = max(each.expiry for each in rolled.values())
                granted, paid_by, credit = 0, [], 0
            elif kind == "subscription":
                quota, paid_by, credit = value, [], 0
            elif kind == "quota":
                quota = value
            elif kind == "rollover":
                rule = value
            elif kind == "grant":
                granted += value
            elif kind == "pack":
                live[hour], turn[hour] = value, value.expiry or inf
            elif kind == "expiry":
                del live[value]
            elif kind == "reversal":
                gone[value[0]] = value[1]
            else:
                for _ in range(value):
                    lots = [] if quota is None else list(filter(left, live))
                    lots = [k for k in lots if live[k].is_first] or (
                        [] if lots and plan_room() else lots
                    )
                    self.overrun += not (lots or quota is None or plan_room())
                    paid_by.append(min(lots, key=turn.get, default=None))
                    spent[paid_by[-1]] += 1
                for _ in range(-value):
                    credit += not paid_by
                    spent[paid_by.pop() if paid_by else None] -= 1
            trim()
        self.rolled = [(lot.quantity, spent[key], left(key)) for key, lot in rolled.items()]
        packs = sorted(hour for hour, kind, _ in self.history if kind == "pack")
        room = None if quota is None else plan_room() + sum(map(left, live))
        return [spent[pack] for pack in packs], room
