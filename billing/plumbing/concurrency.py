"""Running tasks concurrently, and batching the work of those that wait at the same moment."""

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

Item = TypeVar("Item")
Result = TypeVar("Result")

# Batches in progress at once, so that one that waits for a lock does not stop the rest.
_CONCURRENT_BATCHES = 2


@asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """A task group whose first fault is raised bare, since its kind decides on a retry."""
    try:
        async with asyncio.TaskGroup() as tasks:
            yield tasks
    except ExceptionGroup as faults:
        first = faults.exceptions[0]
        raise first from first.__cause__


async def run_concurrently(
    items: Collection[T], work: Callable[[T], Awaitable[object]], limit: int
) -> None:
    """Calls `work` on each item, begun in order, with at most `limit` in progress."""
    left = iter(items)

    async def run() -> None:
        for item in left:
            await work(item)

    async with task_group() as group:
        for _ in range(min(limit, len(items))):
            group.create_task(run())


@contextmanager
def background_task(work: Coroutine[None, None, object]) -> Iterator[None]:
    """Runs `work` for as long as the block lasts."""
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()


class Batcher(Generic[Item, Result]):
    """Lets concurrent items share a call or a transaction, which is most of their cost.

    Nothing waits for company: a batch is whatever has gathered when a task is free.
    """

    def __init__(self, apply: Callable[[Sequence[Item]], Awaitable[list[Result]]]) -> None:
        self._apply = apply
        self._waiting: list[tuple[object, Item, asyncio.Future[Result | None]]] = []
        self._tasks: set[asyncio.Task[None]] = set()

    async def submit(self, key: object, item: Item) -> Result | None:
        """Applies an item; a batch has one of each key. None if it failed: retry it alone."""
        result = asyncio.get_running_loop().create_future()
        self._waiting.append((key, item, result))
        self._tasks = {task for task in self._tasks if not task.done()}
        if len(self._tasks) < _CONCURRENT_BATCHES:
            # In a context of its own, so that its log lines do not carry this item's ids.
            self._tasks.add(asyncio.create_task(self._run_batches(), context=Context()))
        outcome: Result | None = await result
        return outcome

    async def _run_batches(self) -> None:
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
        for task in self._tasks:
            task.cancel()
