"""Usage with rollover on for every account, beside the same without it.

The load is that of `usage`. The accounts have a year of idle windows behind them, and each event is
paid for by a rolled-over lot. The second row is the CPU time of all processes, which a busy machine
disturbs less.
"""

from contextlib import AsyncExitStack, suppress
from functools import partial

import psutil

from bench.rig.lab import Lab, Site
from bench.rig.processes import Process
from bench.rig.results import Row, alternate, at_least, expect
from bench.usage import ACCOUNTS, usage_rate
from billing.accounts.status import refresh_status
from billing.changes import changing

_ROLLOVER = "\n[plans.free.rollover]\nevents = { max = 150_000_000, windows = 2 }\n"


def _cpu_seconds() -> float:
    total = 0.0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


async def _age(site: Site) -> None:
    async with changing(site.ctx) as change:
        ids = await change.db.fetchval("SELECT array_agg(id) FROM tallyd.accounts")
        await refresh_status(change, ids)
    async with changing(site.ctx) as change:
        await change.db.execute(
            "UPDATE tallyd.pack_terms SET since = since - interval '8640 hours'"
        )
        await refresh_status(change, ids)
    await site.ctx.pool.execute("ANALYZE")


async def run(lab: Lab) -> list[Row]:
    count = lab.size(100_000, least=1000)
    cpu: dict[str, list[float]] = {"without": [], "with": []}

    async def rate(name: str, site: Site, receiver: Process) -> float:
        before = _cpu_seconds()
        figure = await usage_rate(site, receiver, count)
        cpu[name].append(count / (_cpu_seconds() - before))
        return figure

    async with AsyncExitStack() as stack:
        sides = []
        for name, redis_db, more in (("without", 0, ""), ("with", 15, _ROLLOVER)):
            site = await stack.enter_async_context(lab.site(name, ACCOUNTS, redis_db, more))
            await _age(site)
            await stack.enter_async_context(site.start("worker"))
            receiver = await stack.enter_async_context(site.start("receiver"))
            await usage_rate(site, receiver, count // 10)
            sides.append(partial(rate, name, site, receiver))
        without, ours = await alternate(lab.runs, *sides)
        spent = await site.value("SELECT sum(spent) FROM tallyd.packs")
        expect("units that lots paid for", spent, await site.counted())
    work, must = "Usage with rollover for every account", at_least(0.8, times=True)
    return [
        Row(work, "events/s", ours, "without rollover", without, must=must),
        Row(f"{work}, by CPU time", "events/s", cpu["with"], "the same", cpu["without"]),
    ]
