"""Stops calling a Redis that keeps failing, so that requests do not each wait for a timeout."""

import logging
from time import monotonic

FAILURES_TO_OPEN = 5
# Well inside the 30 seconds in which the gate must be right again after an outage.
MAX_PAUSE_SECONDS = 10.0

log = logging.getLogger("tallyd_client")


class CircuitBreaker:
    """Opens after repeated failures. It has no lock: a race between threads costs one extra try at most."""

    def __init__(self) -> None:
        self._failures = 0
        self._opened_at = 0.0
        self._next_try = 0.0

    def allows(self) -> bool:
        if self._failures < FAILURES_TO_OPEN:
            return True
        now = monotonic()
        if now < self._next_try:
            return False
        # The pause grows with the outage, so a short one is over soon after Redis is back.
        self._next_try = now + min(max((now - self._opened_at) / 4, 1.0), MAX_PAUSE_SECONDS)
        return True

    def succeeded(self) -> None:
        self._failures = 0

    def failed(self, error: Exception) -> None:
        self._failures += 1
        if self._failures == FAILURES_TO_OPEN:
            self._opened_at = monotonic()
            self._next_try = self._opened_at + 1.0
            log.warning("Redis keeps failing (%s); the gate pauses its calls", error)
