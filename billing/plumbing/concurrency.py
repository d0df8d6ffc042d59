"""Doing parts of one job side by side.

Letting work that waits at the same moment share a call or a transaction, most of its cost.
"""

import asyncio
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Coroutine,
    Iterator,
    Sequence,
)
from contextlib import asynccontextmanager, contextmanager
from contextvars import Context
from typing import Generic, TypeVar

T = TypeVar("T")


@asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """A task group whose first fault is raised bare, since its kind decides on a retry."""
    try:
        async with asyncio.TaskGroup() as lanes:
            yield lanes
    except ExceptionGroup as faults:
        first = faults.exceptions[0]
        raise first from first.__cause__


async def run_concurrently(
    items: Collection[T], work: Callable[[T], Awaitable[object]], lanes: int
) -> None:
    """Begins them in order, with so many in hand at once."""
    left = iter(items)

    async def lane() -> None:
        for item in left:
            await work(item)

    async with task_group() as group:
        for _ in range(min(lanes, len(items))):
            group.create_task(lane())


@contextmanager
def background_task(work: Coroutine[None, None, object]) -> Iterator[None]:
    """Runs `work` for as long as the block lasts."""
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()


Item = TypeVar("Item")
Result = TypeVar("Result")

# Batches in hand at once, so that one that waits for a lock does not stop the rest.
LANES = 2


class Batcher(Generic[Item, Result]):
    """Nothing waits for company: a batch is whatever has gathered when a lane is free."""

    def __init__(self, apply: Callable[[Sequence[Item]], Awaitable[list[Result]]]) -> None:
        self._apply = apply
        self._waiting: list[tuple[object, Item, asyncio.Future[Result | None]]] = []
        self._lanes: set[asyncio.Task[None]] = set()

    async def submit(self, key: object, item: Item) -> Result | None:
        """A batch holds one item of each key. None if it failed: try alone, to meet the fault."""
        result = asyncio.get_running_loop().create_future()
        self._waiting.append((key, item, result))
        self._lanes = {lane for lane in self._lanes if not lane.done()}
        if len(self._lanes) < LANES:
            # In a context of its own, so that its log lines do not carry this item's ids.
            self._lanes.add(asyncio.create_task(self._lane(), context=Context()))
        outcome: Result | None = await result
        return outcome

    async def _lane(self) -> None:
        while self._waiting:
            batch: dict[object, tuple[Item, asyncio.Future[Result | None]]] = {}
            waiting, self._waiting = self._waiting, []
            for key, item, future in waiting:
                if key in batch:
                    self._waiting.append((key, item, future))
                else:
                    batch[key] = (item, future)
            results: Sequence[Result | None]
            try:
                results = await self._apply([item for item, _ in batch.values()])
            except Exception:
                results = [None] * len(batch)
            for (_, future), result in zip(batch.values(), results, strict=True):
                if not future.cancelled():
                    future.set_result(result)

    async def aclose(self) -> None:
        for lane in self._lanes:
            lane.cancel()
