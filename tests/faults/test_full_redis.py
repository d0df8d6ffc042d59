"""A Redis that has reached `maxmemory`, and evicts nothing."""

import asyncio

import pytest

from billing.plumbing.streams import USAGE, WEBHOOKS
from tallyd_client import Gate
from tests.catalogs import SMALL
from tests.harness import eventually
from tests.standins import StripeStandIn
from tests.stripe.scenes import T0, subscribe

pytestmark = pytest.mark.heavy

ROOMY = SMALL.replace("events = 100,", "events = 100_000,")


@pytest.fixture
async def limit_memory(start):
    """Named after `start`, so that the limit is lifted before the system ends."""
    limited = []

    async def limit(system, bytes):
        limited.append(system.redis)
        await system.redis.config_set("maxmemory", bytes)

    yield limit
    for redis in limited:
        await redis.config_set("maxmemory", 0)


async def health(system):
    answer = await system.http.get("/healthz")
    return answer.status_code, answer.json().get("cause")


@pytest.mark.parametrize("keyed", [False, True])
async def test_a_new_worker_starts_and_drains_both_streams(start, limit_memory, spawn, keyed):
    with StripeStandIn(now=T0) as stripe:
        stripe.add_price("price_growth", 2900, "month")
        key = {"STRIPE_SECRET_KEY": stripe.api_key, "STRIPE_API_BASE": stripe.url} if keyed else {}
        system = await start(SMALL, **key)
        await system.create()
        assert system.gate.consume("acme", "events", 7, id="e")
        subscribe(stripe)
        events = stripe.take()
        for event in events:
            (await system.post_webhook(event)).raise_for_status()
        await limit_memory(system, 1)
        assert await health(system) == (503, "redis_full")
        refused = await system.post_webhook(events[0])
        assert refused.status_code == 503 and "maxmemory" in refused.text

        worker = await asyncio.to_thread(spawn, "worker", **system.variables)

        async def drained():
            return [await s.backlog(system.redis) for s in (USAGE, WEBHOOKS)] == [(0, 0)] * 2

        await eventually(drained)
        assert system.gate.entitlements("acme").plan == "growth"
        assert await system.db.fetchval("SELECT sum(quantity) FROM tallyd.usage_events") == 7

        await limit_memory(system, 0)
        await system.cli("wait")
        assert await health(system) == (200, None)
        assert worker.stop() == 0 and "Traceback" not in worker.log


async def test_usage_stops_short_of_maxmemory_so_that_webhooks_keep_their_room(start, limit_memory):
    system = await start(ROOMY)
    await system.create()
    await limit_memory(system, (await system.redis.info("memory"))["used_memory"] + 2**21)
    await system.deploy(ROOMY)
    taken = 0
    with Gate.from_url(system.variables["REDIS_URL"], timeout=10, on_unavailable="refuse") as gate:
        while gate.consume("acme", "events", id=f"request-{taken}"):
            taken += 1
    assert taken > 100 and await health(system) == (200, "backlog_full")
    assert (await system.post_webhook({"id": "evt_1", "type": "ping"})).status_code == 200
    await system.run_until_idle()
    assert await system.used() == taken and await health(system) == (200, None)
