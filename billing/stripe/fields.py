"""Reading fields of Stripe's JSON. One that is absent or of the wrong type reads as nothing."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from tallyd_client.events import storable

Json = Mapping[str, Any]
_YEAR_9000 = 221_845_392_000


class UnusablePayload(Exception):
    """A payload lacks what tallyd needs from it. The message says what."""


def part(value: object, *path: str) -> Json:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value if isinstance(value, dict) else {}


def entries(value: object) -> list[Any]:
    """A plain list, or the data of a list object."""
    if isinstance(value, dict):
        value = value.get("data")
    return value if isinstance(value, list) else []


def text(value: object) -> str | None:
    return storable(value) if isinstance(value, str) and value else None


def id_of(value: object) -> str | None:
    """The id of a reference, expanded or not."""
    found = text(value.get("id") if isinstance(value, dict) else value)
    return found if found and len(found) <= 255 else None


def required(found: str | None, what: str) -> str:
    if found is None:
        raise UnusablePayload(f"The payload has no {what}.")
    return found


def integer(value: object, most: int = 2**62) -> int | None:
    return value if type(value) is int and abs(value) <= most else None


def timestamp(value: object) -> datetime | None:
    if isinstance(value, int | float) and 0 < value < _YEAR_9000:
        return datetime.fromtimestamp(int(value), UTC)
    return None


def metadata(given: Json) -> dict[str, str]:
    return {
        storable(key): storable(str(value))
        for key, value in part(given, "metadata").items()
        if type(value) in (str, int) and value != ""
    }
