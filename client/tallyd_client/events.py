"""Usage events: the one place that checks them, and their form in the stream."""

import itertools
import json
import math
import os
import re
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeGuard, TypeVar
from uuid import UUID

# An integer or a UUID stands for its text, so 17 and "17" are one id.
Id = str | int | UUID
# Its value must be whole.
Quantity = int | float | Decimal

MAX_TEXT = 200
# The largest whole number that Lua and JavaScript represent exactly.
MAX_QUANTITY = 2**53 - 1
MAX_METADATA_BYTES = 4096
MAX_METADATA_DEPTH = 8
MAX_AHEAD_MICROS = 3600 * 1_000_000
# A reader asks for a number of entries, so small entries keep its batches bounded.
EVENTS_PER_ENTRY = 100

_Row = TypeVar("_Row", bound=tuple[Any, ...])
_FIELDS = ("workspace", "meter", "quantity", "id", "at", "user", "metadata")
_FIELD_SET = frozenset(_FIELDS)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_CONTROL = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")
# The plain types come first, since the test for a Mapping is slow.
_OBJECTS = (dict, Mapping)
_NESTED = (dict, list, tuple, Mapping)
encode = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False).encode


class InvalidEvent(ValueError):
    """An event or request is invalid. The message names the field and what is wrong with it."""


class Event(NamedTuple):
    """A usage event, as the stream's JSON lists it. `at` is in microseconds; None is on arrival."""

    workspace: str
    meter: str
    quantity: int
    id: str
    at: int | None
    user: str | None
    metadata: str | None


# This process's id, the prefix of its events' ids, and their count.
_id_state = (0, "", itertools.count())


def new_id() -> str:
    """A unique event id. They ascend within a process, which keeps inserts into the index cheap."""
    global _id_state
    pid, prefix, count = _id_state
    # Not left to `os.register_at_fork`: servers that fork in C, as uWSGI does, run no such hook.
    if pid != os.getpid():
        prefix, count = f"~{int(time.time()):x}{os.urandom(8).hex()}.", itertools.count(10**9)
        _id_state = (os.getpid(), prefix, count)
    return f"{prefix}{next(count)}"


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def from_micros(micros: int) -> datetime:
    return _EPOCH + timedelta(microseconds=micros)


def storable(text: str) -> str:
    """The text with what Postgres cannot store (NUL, lone surrogates) replaced."""
    return text if text.isprintable() else _UNSTORABLE.sub("\ufffd", text)


def _shown(value: object) -> str:
    if isinstance(value, str):
        return ascii(value[:40])
    return str(value)[:40] if isinstance(value, bool | float | Decimal) else type(value).__name__


def check_name(field: str, value: object, forbidden: re.Pattern[str] = _CONTROL) -> str:
    if type(value) is str and 0 < len(value) <= MAX_TEXT and value.isprintable():
        return value
    if not isinstance(value, str):
        if value is None:
            raise InvalidEvent(f"{field} is required")
        raise InvalidEvent(f"{field} must be a string, not {_shown(value)}")
    if not 0 < len(value) <= MAX_TEXT:
        raise InvalidEvent(f"{field} must have 1 to {MAX_TEXT} characters, not {len(value)}")
    if found := forbidden.search(value):
        raise InvalidEvent(f"{field} must not hold the character {found[0]!a}")
    return str.__str__(value)  # Of an enum's member, its value.


def check_whole(field: str, value: object) -> int:
    if type(value) is int and -MAX_QUANTITY <= value <= MAX_QUANTITY:
        return value
    if not _is_whole(value):
        raise InvalidEvent(f"{field} must be a whole number, not {_shown(value)}")
    # Before `int`, which would take very long over Decimal("1e999999999").
    if not -MAX_QUANTITY <= value <= MAX_QUANTITY:
        raise InvalidEvent(f"{field} must be between -{MAX_QUANTITY} and {MAX_QUANTITY}")
    return int(value)


def _is_whole(value: object) -> TypeGuard[Quantity]:
    if isinstance(value, Decimal):
        return value.is_finite() and value == value.to_integral_value()
    if isinstance(value, Integral):
        return not isinstance(value, bool)
    return isinstance(value, Real) and float(value).is_integer()


def id_text(field: str, value: object) -> object:
    """A number or a UUID as the text that it stands for. Text and None are left to the caller."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, UUID):
        return str(value)
    # A larger float may have lost digits on its way here, and would name something else.
    most = 2**128 if isinstance(value, Integral | Decimal) else MAX_QUANTITY
    if _is_whole(value) and -most <= value <= most:
        return str(int(value))
    raise InvalidEvent(f"{field} must be a string, an integer or a UUID, not {_shown(value)}")


def check_workspace(value: object) -> str:
    return check_name("workspace", value if type(value) is str else id_text("workspace", value))


def check_identifier(field: str, value: object) -> str:
    return check_name(field, value if type(value) is str else id_text(field, value), _UNSTORABLE)


def check_time(value: object) -> int:
    try:
        if isinstance(value, str):
            moment = datetime.fromisoformat(value.upper())
            micros = to_micros(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
        elif isinstance(value, datetime):
            micros = to_micros(value.astimezone(UTC))
        else:
            raise ValueError
    except (ValueError, OverflowError):
        raise InvalidEvent(
            f"at must be an ISO 8601 time such as 2027-01-05T10:00:00Z, not {_shown(value)}"
        ) from None
    if micros < 0:
        raise InvalidEvent("at must not be before 1970")
    return micros


def _scrubbed(value: object, depth: int) -> object:
    """Metadata with odd characters and numbers mended: they must not cost the event."""
    if type(value) is str:
        return storable(value)
    if isinstance(value, _NESTED):
        if depth > MAX_METADATA_DEPTH:
            raise InvalidEvent(f"metadata must not be nested more than {MAX_METADATA_DEPTH} deep")
        if len(value) > MAX_METADATA_BYTES:
            raise InvalidEvent(f"metadata must not be over {MAX_METADATA_BYTES} bytes")
        if isinstance(value, _OBJECTS):
            return {storable(str(key)): _scrubbed(item, depth + 1) for key, item in value.items()}
        return [_scrubbed(item, depth + 1) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int):
        return value if value.bit_length() <= MAX_METADATA_BYTES else None
    return value if value is None else storable(str(value))


def check_metadata(value: object) -> str | None:
    if not isinstance(value, _OBJECTS):
        raise InvalidEvent(f"metadata must be an object, not {_shown(value)}")
    if not value:
        return None
    text = encode(_scrubbed(value, 1))
    if len(text.encode()) > MAX_METADATA_BYTES:
        raise InvalidEvent(f"metadata must not be over {MAX_METADATA_BYTES} bytes")
    return text


def make_event(
    workspace: object,
    meter: object,
    quantity: object = None,
    id: object = None,
    at: object = None,
    user: object = None,
    metadata: object = None,
) -> Event:
    return Event(
        check_workspace(workspace),
        check_name("meter", meter),
        1 if quantity is None else check_whole("quantity", quantity),
        new_id() if id is None else check_identifier("id", id),
        None if at is None else check_time(at),
        None if user is None or user == "" else check_identifier("user", user),
        None if metadata is None else check_metadata(metadata),
    )


def event_fields(body: object) -> list[Any]:
    """`make_event`'s arguments from JSON. A misspelt field is refused: it would miscount."""
    if not isinstance(body, dict):
        raise InvalidEvent(f"an event must be an object, not {_shown(body)}")
    if not _FIELD_SET.issuperset(body):
        unknown = next(key for key in body if key not in _FIELD_SET)
        raise InvalidEvent(f"unknown field {_shown(unknown)}; an event has {', '.join(_FIELDS)}")
    return list(map(body.get, _FIELDS))


def event_from_json(body: Any) -> Event:
    try:
        return make_event(**body)
    except TypeError:  # A field is missing or unknown. The longer way says which.
        return make_event(*event_fields(body))


def entries(events: Sequence[_Row]) -> list[Sequence[_Row]]:
    return [events[i : i + EVENTS_PER_ENTRY] for i in range(0, len(events), EVENTS_PER_ENTRY)]
