"""Timing calls one at a time. They take turns in blocks, so that a slow moment falls on all."""

from collections.abc import Callable, Mapping
from time import perf_counter

from bench.rig.results import expect, percentile
from bench.rig.seeding import workspace_id

ACCOUNTS = 1000
BLOCK = 100
_WARM_UP = ACCOUNTS // BLOCK

# Given a workspace and a number that no other of its turns has.
Call = Callable[[str, int], object]


class Timings:
    def __init__(self, calls: Mapping[str, Call], blocks: int, runs: int) -> None:
        self._calls, self.turns = calls, 0
        self._workspaces = [workspace_id(number) for number in range(ACCOUNTS)]
        self._time(_WARM_UP)
        self._runs = [self._time(blocks) for _ in range(runs)]

    def _time(self, blocks: int) -> dict[str, list[float]]:
        micros: dict[str, list[float]] = {name: [] for name in self._calls}
        for _ in range(blocks):
            for name, call in self._calls.items():
                for turn in range(self.turns, self.turns + BLOCK):
                    workspace = self._workspaces[turn % ACCOUNTS]
                    started = perf_counter()
                    allowed = call(workspace, turn)
                    micros[name].append((perf_counter() - started) * 1e6)
                    expect(f"{name} was allowed", bool(allowed), True)
            self.turns += BLOCK
        return micros

    def micros(self, name: str, percent: int = 50) -> list[float]:
        """That percentile of a call's time, for each run."""
        return [percentile(run[name], percent) for run in self._runs]
