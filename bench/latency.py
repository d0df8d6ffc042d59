"""One webhook on an idle system, from its post until the gate shows the new plan.

Each of 150 events makes another account a subscriber. The gate is asked every millisecond. Random
pauses between the events keep them out of step with the worker's timers.
"""

import asyncio
import random
from time import perf_counter

from bench.rig.lab import Lab, Site
from bench.rig.load import send
from bench.rig.processes import Process, until
from bench.rig.results import Row, at_most, expect, percentile
from bench.rig.seeding import workspace_id
from bench.rig.traffic import subscription_events, webhook_request
from tallyd_client import AsyncGate


async def _time_one(gate: AsyncGate, receiver: Process, number: int) -> float:
    async def visible() -> bool:
        return (await gate.entitlements(workspace)).plan == "growth"

    workspace = workspace_id(number)
    post = webhook_request(subscription_events(range(number, number + 1))[0])
    expect("the plan was there before its event", await visible(), False)
    started = perf_counter()
    await send(receiver.port, [post], 1)
    await until("the plan to reach the gate", visible, 60, pause=0.001)
    return (perf_counter() - started) * 1000


async def webhook_latencies(site: Site, receiver: Process, accounts: range) -> list[float]:
    """Each account's time from its webhook to the gate, in milliseconds."""
    gate, millis = AsyncGate.from_url(site.variables["REDIS_URL"], timeout=10), []
    try:
        for number in accounts:
            await asyncio.sleep(random.uniform(0.01, 0.04))
            millis.append(await _time_one(gate, receiver, number))
    finally:
        await gate.close()
    subscribed = await site.value("SELECT count(*) FROM tallyd.accounts WHERE plan = 'growth'")
    expect("subscribers in Postgres", subscribed, accounts.stop)
    return millis


async def run(lab: Lab) -> list[Row]:
    each, warm_up = lab.size(150, least=10), 5
    accounts = warm_up + each * lab.runs
    async with (
        lab.site("latency", accounts) as site,
        site.start("worker"),
        site.start("receiver") as receiver,
    ):
        await webhook_latencies(site, receiver, range(warm_up))
        runs = [
            await webhook_latencies(site, receiver, range(first, first + each))
            for first in range(warm_up, accounts, each)
        ]
    work = "One webhook, posted to visible at the gate"
    p50, p99 = ([percentile(samples, percent) for samples in runs] for percent in (50, 99))
    return [
        Row(f"{work}, median", "ms", p50),
        Row(f"{work}, p99", "ms", p99, must=at_most(250), aim=at_most(50)),
    ]
