import asyncio
import json
import sys
import threading
from collections import Counter
from contextlib import suppress
from unittest.mock import patch

import pytest

from billing.accounts.adjustments import assign_plan, override_quota
from billing.cache import snapshots
from billing.cache.publish import publish
from billing.cache.upkeep import flush_cache_outbox
from billing.plumbing.streams import USAGE
from tests.catalogs import SMALL
from tests.standins import event, subscription

RACER = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
from tallyd_client import Gate

gate, together = Gate.from_url(sys.argv[1], timeout=30), threading.Barrier(5)
print("ready", flush=True)
sys.stdin.readline()

def ask(_):
    together.wait()
    return gate.consume(sys.argv[2], "events").http_status

print(*ThreadPoolExecutor(5).map(ask, range(5)))
"""


async def test_with_99_of_100_used_one_of_20_requests_at_once_is_allowed(start):
    system = await start(SMALL)
    await system.create("acme", "a", "b")
    await system.use(99, "a")
    system.start_worker()
    pipes = dict.fromkeys(("stdin", "stdout"), asyncio.subprocess.PIPE)
    url = system.variables["REDIS_URL"]
    racers = [
        await asyncio.create_subprocess_exec(sys.executable, "-c", RACER, url, workspace, **pipes)
        for workspace in "abab"
    ]
    for racer in racers:
        await racer.stdout.readline()
    outputs = await asyncio.gather(*(racer.communicate(b"go\n") for racer in racers))
    assert Counter(b" ".join(out for out, _ in outputs).split()) == {b"200": 1, b"429": 19}
    await system.run_until_idle()
    assert await system.used() == 100


@pytest.mark.heavy
async def test_consuming_beside_every_job_and_a_rollover_is_exact(start):
    system = await start(SMALL)
    await system.create("acme", "a", "b")
    await override_quota(system.ctx, "acme", "events", cap := 1500, "test")
    allowed, refused, done = [], [], threading.Event()

    def consume(workspace):
        while not done.wait(0.001):
            decision = system.gate.consume(workspace, "events")
            (allowed if decision else refused).append((decision.resets_at, decision.used))

    async def repeat(job):
        while not done.is_set():
            await system.run(job)

    async def fill_windows():
        try:
            for count in (1, 2):
                while len({resets for resets, _ in refused[:]}) < count:
                    await asyncio.sleep(0.01)
                if count == 1:
                    await system.advance("30d")
        finally:
            done.set()

    jobs = ["aggregate_usage", "aggregate_usage", "recompute_counters", "roll_over_windows"]
    threads = (asyncio.to_thread(consume, workspace) for workspace in "ab")
    await asyncio.gather(fill_windows(), *map(repeat, jobs), *threads)
    await system.run("aggregate_usage")

    # Had a unit been in both places or in neither for an instant, a figure would skip or repeat.
    windows = sorted({resets for resets, _ in allowed})
    assert sorted(allowed) == [(resets, n) for resets in windows for n in range(1, cap + 1)]
    assert {used for _, used in refused} == {cap}
    assert [row[0] for row in await system.db.fetch("SELECT used FROM tallyd.counters")] == [
        cap
    ] * 2
    assert await system.redis.keys("tallyd:*flight:*") == []


async def test_a_crash_between_commit_and_cache_neither_drops_nor_doubles(start):
    system = await start(SMALL)
    await system.create()
    system.gate.consume("acme", "events", 40)
    with patch("billing.changes.publish", side_effect=SystemError), suppress(SystemError):
        await system.run("aggregate_usage")
    assert await system.used() == system.gate.check("acme", "events").used == 40

    await assign_plan(system.ctx, "acme", "growth", "publishes the figure that includes the 40")
    assert system.gate.check("acme", "events").used == 40
    with patch.object(USAGE, "take_over_ms", 0):
        assert (await system.run("aggregate_usage"))["repeats"] == 1
    assert await system.used() == system.gate.check("acme", "events").used == 40


async def test_a_change_whose_process_died_before_publishing_reaches_the_gate(start):
    system = await start(SMALL)
    await system.create()
    with patch("billing.changes.publish", side_effect=SystemError), suppress(SystemError):
        await assign_plan(system.ctx, "acme", "growth", "test")
    assert system.gate.entitlements("acme").plan == "free"
    await system.db.execute(
        "UPDATE tallyd.cache_updates SET written_at = written_at - interval '2s'"
    )
    await flush_cache_outbox(system.ctx)
    assert system.gate.entitlements("acme").plan == "growth"


async def test_an_older_snapshot_never_replaces_a_newer_one(start):
    system = await start(SMALL)
    await system.create("acme", "a", "b")
    async with system.ctx.transaction() as tx:
        old = await snapshots.load_snapshots(tx, ["acme"], whole=True)
    await system.use(50, "a")
    await system.http.delete("/v1/accounts/acme/workspaces/b")
    await system.create("other", "b")
    await publish(system.ctx, tx.catalog, tx.now, old)
    assert system.gate.check("a", "events").used == 50
    assert system.gate.entitlements("b").account == "other"


async def test_units_in_flight_follow_a_window_that_moves(start):
    system = await start('window = "billing_month"\n' + SMALL)
    await system.create()
    await system.use(7)
    anchor = int((await system.advance("10d")).timestamp())
    await system.use(20)
    system.gate.consume("acme", "events", 30)
    paid = subscription(
        price="price_growth", metadata={"user_id": "acme"}, billing_cycle_anchor=anchor
    )
    message = event("customer.subscription.created", paid)
    await system.run("process_webhook", event_id=message["id"], payload=json.dumps(message))
    assert system.gate.check("acme", "events").used == 50
    await system.run("aggregate_usage")
    assert await system.used() == system.gate.check("acme", "events").used == 50
