"""Packs unit by unit, with none of tallyd's code. Times are whole hours, unless `windows` is given."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby

WINDOW = 30 * 24


@dataclass
class Model:
    quota: int | None
    # (hour, kind, value), in the order of arrival.
    history: list = field(default_factory=list)
    # When each window starts.
    windows: list | None = None

    def add(self, hour, kind, value=None):
        self.history.append((hour, kind, value))

    def _in_order(self, now):
        """In an hour, changes come before usage. Usage between two changes is one total."""
        windows = self.windows or range(0, now + 1, WINDOW)
        entries = self.history + [(start, "window", None) for start in windows]
        entries += [(v[1], "expiry", at) for at, kind, v in self.history if kind == "pack" and v[1]]
        entries.sort(key=lambda entry: (entry[0], entry[1] != "window", entry[1] == "use"))
        for is_usage, run in groupby((e for e in entries if e[0] <= now), lambda e: e[1] == "use"):
            found = list(run)
            yield from [(None, "use", sum(e[2] for e in found))] if is_usage else found

    def replay(self, now):
        """What each pack has paid for, by the hour it came; and how many units could be used now."""
        quota, granted, paid_by, credit = self.quota, 0, [], 0
        live, unpaid, spent = {}, Counter(), Counter()

        def plan_room():
            return max(quota + granted + credit - paid_by.count(None), 0)

        def left(pack):
            return max(live[pack][0] - unpaid[pack] - spent[pack], 0)

        for hour, kind, value in self._in_order(now):
            if kind == "window":
                granted, paid_by, credit = 0, [], 0
            elif kind == "subscription":
                quota, paid_by, credit = value, [], 0
            elif kind == "quota":
                quota = value
            elif kind == "grant":
                granted += value
            elif kind == "pack":
                live[hour] = value
            elif kind == "expiry":
                del live[value]
            elif kind == "reversal":
                unpaid[value[0]] = value[1]
            else:
                for _ in range(value):
                    packs = [] if quota is None or plan_room() else list(filter(left, live))
                    paid_by.append(min(packs, key=lambda p: live[p][1] or 1e9, default=None))
                    spent[paid_by[-1]] += 1
                for _ in range(-value):
                    credit += not paid_by
                    spent[paid_by.pop() if paid_by else None] -= 1
        packs = sorted(hour for hour, kind, _ in self.history if kind == "pack")
        room = None if quota is None else plan_room() + sum(map(left, live))
        return [spent[pack] for pack in packs], room
