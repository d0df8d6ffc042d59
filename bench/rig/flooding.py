"""A flood of usage that lasts as long as a block does."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from bench.rig.lab import Site
from bench.rig.load import send
from bench.rig.processes import Process
from bench.rig.results import expect
from bench.rig.traffic import BATCH, usage_events, usage_requests
from billing.plumbing.redis import command
from billing.plumbing.streams import BYTES_PER_WEIGHT
from tallyd_client import keys

ACCOUNTS = 1000
_MARK = "@" * 12


@asynccontextmanager
async def flood(site: Site, receiver: Process, backlog_mb: int) -> AsyncIterator[None]:
    """Keeps that much waiting in the stream, and at the end checks that all was counted."""
    # Ids are varied in the finished bytes, so that making the flood delays no probe beside it.
    events = usage_events(20 * BATCH, ACCOUNTS)
    patterns = usage_requests([e | {"id": e["id"][: -len(_MARK)] + _MARK} for e in events])
    before, batches = await site.counted(), 0
    full, stop = asyncio.Event(), asyncio.Event()

    async def pour() -> None:
        nonlocal batches
        try:
            while not stop.is_set():
                weight = int(await command(site.ctx.redis, "HGET", keys.META, "backlog") or 0)
                waiting = weight * BYTES_PER_WEIGHT / 1e6
                # A worker that keeps up with the receiver never lets the backlog grow.
                if waiting >= backlog_mb or batches >= 20 * backlog_mb:
                    full.set()
                if waiting >= backlog_mb:
                    await asyncio.sleep(0.02)
                    continue
                pattern = patterns[batches % len(patterns)]
                await send(receiver.port, [pattern.replace(_MARK.encode(), b"%012x" % batches)], 1)
                batches += 1
        finally:
            full.set()

    pouring = asyncio.create_task(pour())
    try:
        await full.wait()
        yield
    finally:
        stop.set()
        await pouring
    await site.wait_until_idle()
    expect("units of the flood counted", await site.counted() - before, batches * BATCH)
