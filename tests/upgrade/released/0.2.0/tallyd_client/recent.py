"""Remembering things for a while."""

import math
from time import monotonic
from typing import Generic, TypeVar

T = TypeVar("T")
Key = tuple[str, ...]


class Recent(Generic[T]):
    """Two generations, so that what is idle is forgotten without a sweep or a lock."""

    def __init__(self, seconds: float, most: float = math.inf) -> None:
        self._seconds, self._most = seconds, most
        self._new: dict[Key, T] = {}
        self._old: dict[Key, T] = {}
        self._turn_at = monotonic() + seconds

    def put(self, key: Key, value: T, now: float) -> None:
        if now > self._turn_at or len(self._new) >= self._most:
            self._old, self._new, self._turn_at = self._new, {}, now + self._seconds
        self._new[key] = value

    def get(self, key: Key) -> T | None:
        return self._new.get(key) or self._old.get(key)
