"""How near usage is to its limit: its band, and when a threshold is announced.

A threshold is announced when usage reaches it, and then not again until it is re-armed. That happens
when usage falls well below it, or when the limit changes while usage is below it.
"""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

Band = Literal["ok", "warning", "soft_limit", "hard_limit"]


def hard_limit_of(limit: int, grace_percent: int) -> int:
    """The most that may be used. A part of a unit of grace is no unit."""
    return limit + limit * grace_percent // 100


def band_of(used: int, limit: int | None, grace_percent: int) -> Band:
    if limit is None:
        return "ok"
    if used >= hard_limit_of(limit, grace_percent):
        return "hard_limit"
    if used >= limit:
        return "soft_limit"
    return "warning" if used * 100 >= limit * 80 else "ok"


def highest_crossed(used: int, limit: int, thresholds: Iterable[int]) -> int | None:
    return max((t for t in thresholds if used > 0 and used * 100 >= limit * t), default=None)


class AlertState(NamedTuple):
    """A meter as it was last seen. Thresholds up to `announced` are not armed."""

    announced: int
    limit: int | None
    used: int


def _reached(used: int, limit: int | None, thresholds: Sequence[int]) -> int:
    return 0 if limit is None else highest_crossed(used, limit, thresholds) or 0


def _is_near(used: int, limit: int, threshold: int) -> bool:
    """Whether usage is within a quarter of the threshold, or one unit, which is more on a small quota."""
    return used * 400 >= limit * threshold * 3 or (used + 1) * 100 >= limit * threshold


def next_alert_state(
    last: AlertState | None, used: int, limit: int | None, thresholds: Sequence[int]
) -> tuple[AlertState | None, int | None]:
    """A meter's state to store, if any, and the threshold to announce, if any."""
    disarmed = 0
    if last and limit is not None:
        disarmed = last.announced
        if limit != last.limit:
            disarmed = min(
                disarmed, *(_reached(last.used, of, thresholds) for of in (last.limit, limit))
            )
        disarmed = max(
            (t for t in thresholds if t <= disarmed and _is_near(used, limit, t)), default=0
        )
    reached = _reached(used, limit, thresholds)
    state = AlertState(max(disarmed, reached), limit, used) if disarmed or reached else None
    return state, reached if reached > disarmed else None
