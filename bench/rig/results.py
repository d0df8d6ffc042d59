"""A measured figure, its baseline, and whether it meets its targets."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from math import ceil
from statistics import median


class BenchError(Exception):
    """A figure could not be taken, or the work behind it was not really done."""


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise BenchError(f"{what}: found {found}, expected {wanted}")


@dataclass(frozen=True)
class Target:
    bound: float
    at_most: bool
    # Whether it bounds the ratio to the baseline, or the figure itself.
    of_ratio: bool


def at_most(bound: float, *, times: bool = False) -> Target:
    return Target(bound, at_most=True, of_ratio=times)


def at_least(bound: float, *, times: bool = False) -> Target:
    return Target(bound, at_most=False, of_ratio=times)


@dataclass(frozen=True)
class Row:
    """A line of the report. `ours` and `theirs` have one figure for each run."""

    work: str
    unit: str
    ours: Sequence[float]
    beside: str = ""
    theirs: Sequence[float] = ()
    must: Target | None = None
    aim: Target | None = None
    note: str = ""

    @property
    def ratios(self) -> list[float]:
        """Ours to the baseline's, run by run, so that a slow minute falls on both sides."""
        return [a / b for a, b in zip(self.ours, self.theirs, strict=True)] if self.theirs else []

    def meets(self, target: Target) -> bool:
        figure = median(self.ratios if target.of_ratio else self.ours)
        return figure <= target.bound if target.at_most else figure >= target.bound


def percentile(samples: Sequence[float], percent: int) -> float:
    """The percentile by nearest rank."""
    return sorted(samples)[ceil(len(samples) * percent / 100) - 1]


async def alternate(runs: int, *sides: Callable[[], Awaitable[float]]) -> list[list[float]]:
    """Each side's figures. The order is reversed in every other run."""
    figures: list[list[float]] = [[] for _ in sides]
    for run in range(runs):
        for index in sorted(range(len(sides)), reverse=run % 2 == 1):
            figures[index].append(await sides[index]())
    return figures
