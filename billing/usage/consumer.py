"""The consumer of the usage stream. An entry is deleted only after Postgres has committed it.

An account's summaries, counters and snapshot are written once for all its events in a batch, so
larger batches cost less for each event. But a worker takes over a dead one's entries only between
two batches, so a batch must stay short when the servers are slow. A batch is cut into slices:
transactions that lock few accounts each, and seldom the same.
"""

import asyncio
from collections import defaultdict, deque
from itertools import islice
from time import monotonic

import orjson
from asyncpg import DataError, IntegrityConstraintViolationError, ProgramLimitExceededError

from billing.changes import changing
from billing.context import Context
from billing.plumbing.concurrency import task_group
from billing.plumbing.precedence import yield_to_priority
from billing.plumbing.redis import run_script
from billing.plumbing.retry import is_confirmed_outage, timed_out
from billing.plumbing.streams import USAGE, Entry, written_ms
from billing.usage.ingest import IncomingEvent, IngestResult, ingest_events
from tallyd_client.events import from_micros, new_id
from tallyd_client.scripts import Script

MIN_BATCH = 8_000
# Memory sets this bound.
MAX_BATCH = 40_000
QUICK_SECONDS, SLOW_SECONDS = 5, 10

SLICE_EVENTS = 4000
# A workspace's events stay together up to the size of the largest request.
_TOGETHER = 10_000

# Fewer than this gather until the next tick, which costs far less per event.
TRICKLE_EVENTS = 5000
# Slices in progress at once: Python prepares one while Postgres writes one.
CONCURRENCY = 2
_ENTRIES_PER_READ = 100
_ENTRIES_PER_DELETE = 500

_DELETE = Script(f"""
    local freed = 0
    for i = 1, #ARGV, 2 do
      redis.call('XACK', USAGE, '{USAGE.group}', ARGV[i])
      freed = freed + redis.call('XDEL', USAGE, ARGV[i]) * ARGV[i + 1]
    end
    if redis.call('XLEN', USAGE) == 0 then return redis.call('HDEL', META, 'backlog') end
    return redis.call('HINCRBY', META, 'backlog', whole(-freed))
""")


class BatchSize:
    """How many events a worker takes at once.

    A new worker starts small, since it may be one that replaces a dead one.
    """

    def __init__(self, ctx: Context) -> None:
        self.events = MIN_BATCH

    def learn(self, events: int, seconds: float) -> None:
        if seconds > SLOW_SECONDS:
            self.events = max(self.events // 2, MIN_BATCH)
        elif seconds < QUICK_SECONDS and events >= self.events:
            self.events = min(self.events * 2, MAX_BATCH)

    async def aclose(self) -> None: ...


def slice_batch(events: list[IncomingEvent]) -> deque[list[IncomingEvent]]:
    """Cuts a batch into slices. Each workspace's events keep their order."""
    by_workspace = defaultdict(list)
    for event in events:
        # A damaged entry may have anything here. It is found when its slice is counted.
        by_workspace[str(event.workspace)].append(event)
    slices: deque[list[IncomingEvent]] = deque()
    for theirs in by_workspace.values():
        for start in range(0, len(theirs), _TOGETHER):
            piece = theirs[start : start + _TOGETHER]
            if not slices or len(slices[-1]) + len(piece) > SLICE_EVENTS:
                slices.append([])
            slices[-1] += piece
    return slices


async def drain(ctx: Context, seconds: float) -> IngestResult:
    """Ingests batches from the stream until it has caught up, or the time is up."""
    total, deadline = IngestResult(), monotonic() + seconds
    if ctx.dry_run:
        entries = await ctx.redis.xrange(USAGE.key, count=_ENTRIES_PER_READ)
        return await _ingest(ctx, [event for entry in entries for event in _parse_entry(entry)])

    slots, batch_size = asyncio.Semaphore(CONCURRENCY), ctx.service(BatchSize)

    async def count(events: list[IncomingEvent]) -> None:
        total.add(await _ingest(ctx, events))
        claimed.progress()
        slots.release()

    async def delete(
        weights: dict[bytes, int], counting: list[asyncio.Task[None]], size: int, began: float
    ) -> None:
        await asyncio.gather(*counting)
        batch_size.learn(size, monotonic() - began)
        left = iter(weights.items())
        while some := list(islice(left, _ENTRIES_PER_DELETE)):
            await run_script(ctx.redis, _DELETE, *(word for pair in some for word in pair))
        claimed.progress(weights)

    async with USAGE.renewing_claims(ctx.redis) as claimed, task_group() as tasks:
        while monotonic() < deadline:
            async with slots:
                weights, events = await _read_batch(ctx, claimed.ids, batch_size.events)
            if not weights:
                break
            claimed.ids.update(weights)
            size, counting, slices = len(events), [], slice_batch(events)
            began = monotonic()
            del events  # Each slice is freed once it is counted.
            while slices:
                await slots.acquire()
                counting.append(tasks.create_task(count(slices.popleft())))
            tasks.create_task(delete(weights, counting, size, began))
            if size < TRICKLE_EVENTS:
                break
    return total


def _weight(fields: dict[bytes, bytes]) -> int:
    """What the entry's writer added to the backlog."""
    given = fields.get(b"weight", b"")
    return int(given) if given.isdigit() else len(fields.get(b"events", b""))


async def _ingest(ctx: Context, events: list[IncomingEvent]) -> IngestResult:
    """Ingests a slice in one transaction.

    Every writer checks its events. Should Postgres still refuse one, halving finds it.
    """
    try:
        async with changing(ctx) as change:
            return await ingest_events(change, events)
    except (DataError, IntegrityConstraintViolationError, ProgramLimitExceededError, TypeError):
        if len(events) == 1:
            async with changing(ctx) as change:
                bad = IncomingEvent.unreadable(new_id(), repr(events[0]), change.now)
                return await ingest_events(change, [bad])
    except Exception as error:
        # A smaller batch may fit into the time limit.
        may_fit = timed_out(error) and len(events) > 1
        if not may_fit or await is_confirmed_outage(error, ctx.settings, ctx.redis):
            raise
    half = len(events) // 2
    outcome = await _ingest(ctx, events[:half])
    outcome.add(await _ingest(ctx, events[half:]))
    return outcome


async def _read_batch(
    ctx: Context, claimed: set[bytes], wanted: int
) -> tuple[dict[bytes, int], list[IncomingEvent]]:
    """The weight of each entry, and the events. A stalled worker is offered its own entries again."""
    weights: dict[bytes, int] = {}
    events: list[IncomingEvent] = []
    while len(events) < wanted:
        known = claimed | weights.keys()  # Before the read, during which some may be finished.
        await yield_to_priority()
        more = await USAGE.read(ctx.redis, _ENTRIES_PER_READ)
        fresh = [entry for entry in more if entry[0] not in known]
        for entry in fresh:
            weights[entry[0]] = _weight(entry[1])
            events += (some := _parse_entry(entry))
            if len(events) % SLICE_EVENTS < len(some):
                await yield_to_priority()
        if len(more) < _ENTRIES_PER_READ or not fresh:
            break
    return weights, events


def _parse_entry(entry: Entry) -> list[IncomingEvent]:
    entry_id, fields = entry
    try:
        received = from_micros(int(fields[b"received"]))
        account = fields[b"account"].decode() if b"account" in fields else None
        events = []
        for workspace, meter, units, id, micros, user, data in orjson.loads(fields[b"events"]):
            at = received if micros is None else from_micros(micros)
            events.append(
                IncomingEvent(workspace, meter, units, id, at, user, data, received, account)
            )
        return events
    except (KeyError, ValueError, TypeError, OverflowError):
        written = from_micros(written_ms(entry_id) * 1000)
        return [IncomingEvent.unreadable(entry_id.decode(), repr(fields), written)]
