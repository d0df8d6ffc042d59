"""The values in cells, as people, databases and spreadsheets write them.

Text is kept from being run by a spreadsheet, and read back as it was. Quantities may be 1200,
1200.0, 1,200, 1 200 or 1.2E3. Times come in many forms, and none is guessed.
"""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from decimal import Decimal
from functools import lru_cache

from dateutil import parser

from tallyd_client.events import MAX_QUANTITY, InvalidEvent, from_micros

# What databases and data frames write for a missing value.
MISSING = frozenset({"NULL", "null", "\\N", "N/A", "#N/A", "NaN"})
# Stands for a workbook's cell with an error such as #DIV/0!, or a date out of all range.
ERROR = "#\ufffd"
# The label of a row that adds up the others.
SUMS = ("total", "totals", "grand total", "sum")
# What a spreadsheet makes of a long number.
ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")
_STARTS = ("=", "+", "-", "@", "'", "\uff1d", "\uff0b", "\uff0d", "\uff20", "\ufeff", "\x1a", "#")

_YEAR_LAST = re.compile(r"(\d\d?)([/.-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d/.-])")
_YEAR_FIRST = re.compile(r"(\d{4})([/.-])(\d\d?)\2(\d\d?)(?!\d)")
_NUMBER = re.compile(r"(\d{1,19})(?:[.,](\d{1,20}))?")
_CLOCK = re.compile(r"\d\d?(:\d\d| ?[ap]\.?m)", re.IGNORECASE)
# How a spreadsheet keeps a time of day.
_PART_OF_DAY = re.compile(r"0([.,]\d{1,20})?")
_MONTH_NAME = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
# A Unix time's digits tell its unit: the power of ten that makes it microseconds.
_SCALES = {9: 6, 10: 6, 12: 3, 13: 3, 16: 0, 19: -3}
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def _needs_escape(text: str) -> bool:
    return (
        text.startswith(_STARTS)
        or text != text.strip()
        or text in MISSING
        or ROUNDED.fullmatch(text) is not None
    )


def escape_cell(text: str) -> str:
    """An apostrophe goes before text that a spreadsheet or the import would not take as it is."""
    return f"'{text}" if _needs_escape(text) else text


def unescape_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_escape(cell[1:]) else cell.strip()


def identifier(value: object) -> object:
    """A numeric id as text. Data frames write the id 7 as 7.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    return str(value) if type(value) is int else value


def _notation(decimal: str, thousands: str) -> re.Pattern[str]:
    group = f"[{thousands}'\u2019 \xa0\u202f\u2009]"
    whole = rf"\d{{1,40}}|[1-9]\d{{0,2}}(?:{group}\d\d)*(?:{group}\d{{3}}){{1,9}}"
    return re.compile(rf"([+-]?)({whole})(?:[{decimal}](\d{{0,40}}))?([eE][+-]?\d\d?)?")


_NOTATIONS = {"point": _notation(".", ","), "comma": _notation(",", ".")}


def number_candidates(text: str) -> dict[str, Decimal]:
    """The number under each decimal mark that the text allows."""
    text = re.sub(r"^\((.+)\)$", r"-\1", text.strip().replace("\u2212", "-"))
    found = {}
    for mark, notation in _NOTATIONS.items():
        if parts := notation.fullmatch(text):
            sign, whole, fraction, exponent = parts.groups("")
            digits = re.sub(r"\D", "", whole)
            found[mark] = Decimal(f"{sign}{digits}.{fraction}0{exponent}")
    return found


def read_quantity(text: str, decimal: str | None) -> int:
    if text.isdecimal() and len(text) < 16:
        return int(text)
    found = number_candidates(text)
    number = found.get(decimal) if decimal else next(iter(found.values()), None)
    if number is None or number != int(number) or abs(number) > MAX_QUANTITY:
        raise InvalidEvent(f"quantity must be a whole number within 2^53, not {text[:40]!r}")
    return int(number)


# Times stay naive until `read_time` gives them the file's zone.
# ruff: noqa: DTZ001, DTZ007


def date_candidates(text: str) -> dict[str, date]:
    """For a date with its year last: the day under each order that it allows."""
    found: dict[str, date] = {}
    if parts := _YEAR_LAST.match(text.strip()):
        first, mark, second, year = parts.groups()
        if mark == "-" and len(year) == 2:
            return found
        for order, day, month in (("dmy", first, second), ("mdy", second, first)):
            with suppress(ValueError):
                found[order] = date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    return found


def is_dotted(text: str) -> bool:
    return bool((parts := _YEAR_LAST.match(text.strip())) and parts[2] == ".")


@lru_cache(1024)
def read_time(
    field: str, text: str, clock: str | None, order: str | None, zone: tzinfo
) -> datetime:
    """Parses a time. `clock` is the time of day, where that has a column of its own."""
    try:
        moment = _parse(text.strip(), order)
        if clock is not None:
            text = f"{text} {clock}"
            moment = _at_clock(moment, clock.strip())
        return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)
    except InvalidEvent as error:
        raise InvalidEvent(f"{field}: {error}") from None
    except (ValueError, ArithmeticError, LookupError):
        raise InvalidEvent(
            f"{field} must be a time such as 2027-01-05T10:00:00Z, not {text[:40]!r}"
        ) from None


def _parse(text: str, order: str | None) -> datetime:
    if len(text) > 100:
        raise ValueError
    if number := _NUMBER.fullmatch(text):
        return _from_number(number[1], Decimal(f"{number[1]}.{number[2] or 0}"))
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    text = " ".join(text.split())
    if parts := _YEAR_LAST.match(text):
        found = date_candidates(text)
        text = f"{found[order or next(iter(found), '')]} {text[parts.end() :].lstrip(',T')}"
    elif parts := _YEAR_FIRST.match(text):
        day = date(int(parts[1]), int(parts[3]), int(parts[4]))
        text = f"{day} {text[parts.end() :].lstrip(',Tt')}"
    elif not _MONTH_NAME.search(text):
        raise ValueError
    # dateutil would read GMT+1 as POSIX does, an hour behind.
    text = re.sub(r"(?:GMT|UTC) ?(?=[+-]\d)| \([\w ]+\)$", "", text)
    # With two defaults, a missing part of the date shows as a difference.
    one, other = (
        parser.parse(text, default=default, tzinfos=_zone)
        for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
    )
    if one != other:
        raise ValueError
    return one


def _at_clock(day: datetime, clock: str) -> datetime:
    if day.time() != time():
        raise InvalidEvent("two columns give a time of day; leave one out with --column")
    if _PART_OF_DAY.fullmatch(clock):
        return day + timedelta(seconds=round(float(clock.replace(",", ".")) * 86_400))
    if not _CLOCK.match(clock):
        raise ValueError
    return _parse(f"{day.date()} {clock}", None)


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise InvalidEvent(f"{name} can mean several zones; write an offset such as -05:00")
    return offset


def _from_number(digits: str, number: Decimal) -> datetime:
    if len(digits) in (8, 14) or (len(digits) == 12 and digits.startswith("20")):
        return datetime.strptime(digits.ljust(14, "0"), "%Y%m%d%H%M%S")
    if len(digits) == 5 and 36_526 <= number < 73_051:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400))
    return from_micros(round(number.scaleb(_SCALES[len(digits)])))
