"""Stripe counts in Unix seconds, and bills in calendar steps from an anchor."""

import itertools
import time
from datetime import UTC, datetime
from typing import Any

from dateutil.relativedelta import relativedelta

from .objects import Json

Moment = datetime | float
HOUR = 3600
DAY = 24 * HOUR


def seconds(moment: Moment | None) -> int:
    """Unix seconds of a datetime or a number; None is the wall clock."""
    if moment is None:
        return int(time.time())
    return int(moment.timestamp() if isinstance(moment, datetime) else moment)


def step(start: int, recurring: Json, count: int = 1) -> int:
    span: dict[str, Any] = {
        f"{recurring['interval']}s": count * int(recurring.get("interval_count", 1))
    }
    return seconds(datetime.fromtimestamp(start, UTC) + relativedelta(**span))


def period_end(anchor: int, recurring: Json, after: int) -> int:
    """Counted from the anchor, so that the 31st comes back after February."""
    return next(end for n in itertools.count() if (end := step(anchor, recurring, n)) > after)
