"""Webhooks without an API key, from post to applied, beside `@supabase/stripe-sync-engine`.

Both get the same 2,000 signed subscription events, 10 at a time, and write to the same Postgres
through a pool of 10. Neither calls Stripe. For tallyd they go over HTTP to a receiver, and the
clock stops when one worker has emptied the stream; each event changes an account's plan, with its
audit line and the gate's cache. The engine is handed them in its own process, where it checks the
signature and mirrors the subscription: it pays for no HTTP and no queue. Both are warmed up.
"""

from collections.abc import Sequence
from time import perf_counter

from bench.rig.lab import Lab, Site
from bench.rig.load import send
from bench.rig.processes import Process
from bench.rig.results import Row, alternate, at_least, expect
from bench.rig.sync_engine import VERSION, install, sync_engine
from bench.rig.traffic import Json, subscription_events, webhook_request
from billing.plumbing.streams import WEBHOOKS

CONCURRENCY = 10
_APPLIED = "SELECT count(*) FROM tallyd.webhook_events WHERE state = 'applied'"
_ON_PRO = "SELECT count(*) FROM tallyd.accounts WHERE plan = 'pro'"
_MIRRORED = "SELECT count(*) FROM stripe.subscription_items WHERE price = 'price_pro'"


async def webhook_rate(site: Site, receiver: Process, events: Sequence[Json]) -> float:
    requests = [webhook_request(event) for event in events]
    applied, on_pro = await site.value(_APPLIED), await site.value(_ON_PRO)
    started = perf_counter()
    await send(receiver.port, requests, CONCURRENCY)
    await site.drained(WEBHOOKS)
    seconds = perf_counter() - started
    expect("events applied", await site.value(_APPLIED) - applied, len(events))
    expect("accounts moved to pro", await site.value(_ON_PRO) - on_pro, len(events) // 2)
    await site.wait_until_idle()
    return len(events) / seconds


async def run(lab: Lab) -> list[Row]:
    install()
    each = lab.size(1000, least=50)
    warm_up = subscription_events(range(each // 5))
    turns = [subscription_events(range(n * each, (n + 1) * each)) for n in range(1, lab.runs + 1)]
    for_us, for_them = iter(turns), iter(turns)
    async with (
        lab.site("webhooks", each * (lab.runs + 1)) as site,
        site.start("worker"),
        site.start("receiver") as receiver,
        sync_engine(site, CONCURRENCY) as apply,
    ):

        async def engine_rate() -> float:
            events, before = next(for_them), await site.value(_MIRRORED)
            seconds = await apply(events)
            expect("subscriptions the engine mirrored", await site.value(_MIRRORED) - before, each)
            return len(events) / seconds

        await apply(warm_up)
        await webhook_rate(site, receiver, warm_up)
        ours, theirs = await alternate(
            lab.runs, lambda: webhook_rate(site, receiver, next(for_us)), engine_rate
        )
    must = at_least(1, times=True)
    beside = f"stripe-sync-engine {VERSION}, in process"
    return [Row("Webhooks, posted to applied", "events/s", ours, beside, theirs, must)]
