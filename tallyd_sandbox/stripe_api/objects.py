"""Stripe's objects are kept as the JSON that its API answers."""

import secrets
from typing import Any, TypeVar

import orjson

Json = dict[str, Any]
# An object, or its id.
Ref = Json | str
T = TypeVar("T")


def new_id(prefix: str) -> str:
    """A random id, which like Stripe's is no clue to the order of creation."""
    return f"{prefix}_{secrets.token_hex(12)}"


def copy(value: T) -> T:
    copied: T = orjson.loads(orjson.dumps(value))
    return copied


def id_of(value: Ref | None) -> Any:
    return value["id"] if isinstance(value, dict) else value


def listing(data: list[Json], url: str, has_more: bool = False) -> Json:
    return {"object": "list", "data": data, "has_more": has_more, "url": url}
