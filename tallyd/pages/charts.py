"""The charts' geometry, in percent of their box, so that they stretch and their text does not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

LINES = 4


@dataclass(frozen=True)
class Bar:
    day: datetime
    value: int
    x: float
    height: float


@dataclass(frozen=True)
class Chart:
    bars: list[Bar]
    # Each bar's share of the width.
    slot: float
    # (value, distance from the top)
    lines: list[tuple[int, float]]


def _round_step(highest: int) -> int:
    """The least round number whose `LINES` steps reach the highest value."""
    power = 1
    while True:
        for tenths in (10, 15, 20, 25, 30, 40, 50, 60, 80):
            if tenths * power % 10 == 0 and (step := tenths * power // 10) * LINES >= highest:
                return step
        power *= 10


def bar_chart(days: Sequence[tuple[datetime, int]]) -> Chart:
    """A bar for each day. One that corrections made negative has no bar, and keeps its figure."""
    step, slot = _round_step(max(value for _, value in days)), 100 / len(days)
    bars = [
        # However little was used, it shows.
        Bar(day, value, i * slot, max(value * 100 / (step * LINES), 1) if value > 0 else 0)
        for i, (day, value) in enumerate(days)
    ]
    return Chart(bars, slot, [(step * i, 100 - i * 100 / LINES) for i in range(LINES + 1)])


@dataclass(frozen=True)
class Piece:
    name: str
    value: int
    top: float
    height: float


@dataclass(frozen=True)
class Stacks:
    # (time, distance from the left, pieces)
    columns: list[tuple[datetime, float, list[Piece]]]
    slot: float
    lines: list[tuple[int, float]]


def stacked_chart(times: Sequence[datetime], values: Sequence[Mapping[str, int]]) -> Stacks:
    """A column for each time, with gains stacked above the zero line and losses below it."""
    high = max(sum(v for v in column.values() if v > 0) for column in values)
    low = max(sum(-v for v in column.values() if v < 0) for column in values)
    step = _round_step(max(high + low, 100 * LINES))
    above, below = -(-high // step) or 1, -(-low // step)
    scale, slot = 100 / ((above + below) * step), 100 / len(times)
    columns = []
    for n, (time, column) in enumerate(zip(times, values, strict=True)):
        up = down = above * step * scale
        pieces = []
        for name, value in column.items():
            height = abs(value) * scale
            if value > 0:
                pieces.append(Piece(name, value, up := up - height, height))
            elif value < 0:
                pieces.append(Piece(name, value, down, height))
                down += height
        columns.append((time, n * slot, pieces))
    lines = [(n * step, (above - n) * step * scale) for n in range(-below, above + 1)]
    return Stacks(columns, slot, lines)
