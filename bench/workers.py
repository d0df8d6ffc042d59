"""Usage and webhook throughput with 1, 2 and 4 workers.

The method is that of `usage` and `webhooks`, with 30,000 events and 400 webhooks a turn, through
one receiver. Each run adds workers to the first, warming up after each step. Workers beyond the
machine's cores can only show what they cost.
"""

from contextlib import AsyncExitStack
from itertools import count

from bench.rig.lab import Lab
from bench.rig.results import Row
from bench.rig.traffic import subscription_events
from bench.usage import ACCOUNTS, usage_rate
from bench.webhooks import webhook_rate

STEPS = (1, 2, 4)


async def run(lab: Lab) -> list[Row]:
    events, subscribers = lab.size(30_000, least=1000), lab.size(200, least=20)
    warm_up = subscribers // 5
    needed = (subscribers + warm_up) * len(STEPS) * lab.runs
    firsts = count(0, subscribers + warm_up)
    usage: dict[int, list[float]] = {step: [] for step in STEPS}
    webhooks: dict[int, list[float]] = {step: [] for step in STEPS}
    async with (
        lab.site("workers", max(ACCOUNTS, needed)) as site,
        site.start("receiver") as receiver,
    ):
        for _ in range(lab.runs):
            async with AsyncExitStack() as stack:
                for had, workers in zip((0, *STEPS), STEPS, strict=False):
                    for _ in range(workers - had):
                        await stack.enter_async_context(site.start("worker"))
                    first = next(firsts)
                    accounts = range(first, first + subscribers + warm_up)
                    await webhook_rate(site, receiver, subscription_events(accounts[:warm_up]))
                    await usage_rate(site, receiver, events // 10)
                    usage[workers].append(await usage_rate(site, receiver, events))
                    turn = subscription_events(accounts[warm_up:])
                    webhooks[workers].append(await webhook_rate(site, receiver, turn))
    return [
        Row(f"{work}, {step} workers", "events/s", rates[step], "1 worker", rates[1])
        if step > 1
        else Row(f"{work}, 1 worker", "events/s", rates[1])
        for work, rates in (("Usage", usage), ("Webhooks", webhooks))
        for step in STEPS
    ]
