"""Letting short, urgent work go ahead of bulk work in the same process.

A webhook makes some thirty calls to the servers, and each answer would wait for a step of a batch.
`python -m bench flood` measures that wait.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

# The longest that bulk work pauses at one place, so that nothing can starve it.
HEAD_START_SECONDS = 0.05
_POLL_SECONDS = 0.002
_until = 0.0


@contextmanager
def high_priority() -> Iterator[None]:
    global _until
    _until = monotonic() + HEAD_START_SECONDS
    try:
        yield
    finally:
        _until = 0.0


async def yield_to_priority() -> None:
    """Lets urgent work run before a long step. Have no account locked: it may need that."""
    # News on a socket takes two turns of the loop to reach the task that waits for it.
    for _ in range(3):
        await asyncio.sleep(0)
    until = _until
    while until == _until and monotonic() < until:
        await asyncio.sleep(_POLL_SECONDS)
