"""Quota windows. Each is computed from its anchor, so downtime never shifts one."""

from calendar import monthrange
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from billing.catalog.model import WindowRule

_THIRTY_DAYS = timedelta(days=30)
_A_MONDAY = datetime(1970, 1, 5, tzinfo=UTC)
_LENGTHS = {"hour": timedelta(hours=1), "day": timedelta(days=1), "week": timedelta(weeks=1)}
_FIRST_OF_A_MONTH = datetime(1970, 1, 1, tzinfo=UTC)


class Window(NamedTuple):
    """A span of time that includes its start and not its end."""

    start: datetime
    end: datetime


def add_months(moment: datetime, months: int) -> datetime:
    """The moment so many months later. A day that the month lacks becomes its last."""
    year, month = divmod(moment.year * 12 + moment.month - 1 + months, 12)
    day = min(moment.day, monthrange(year, month + 1)[1])
    return moment.replace(year=year, month=month + 1, day=day)


def window_of(rule: WindowRule, anchor: datetime, at: datetime) -> Window:
    """The quota window that contains `at`. Both times are in UTC."""
    if rule == "30d":
        start = at - (at - anchor) % _THIRTY_DAYS
        return Window(start, start + _THIRTY_DAYS)
    if rule == "calendar_month":
        anchor = _FIRST_OF_A_MONTH
    months = (at.year - anchor.year) * 12 + at.month - anchor.month
    if add_months(anchor, months) > at:
        months -= 1
    return Window(add_months(anchor, months), add_months(anchor, months + 1))


def period_of(per: str, at: datetime) -> Window:
    """The hour, day or week of a cap, in UTC."""
    start = at - (at - _A_MONDAY) % _LENGTHS[per]
    return Window(start, start + _LENGTHS[per])
