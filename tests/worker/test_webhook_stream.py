import asyncio
from unittest.mock import patch

import pytest

from billing.changes import changing
from billing.plumbing.streams import WEBHOOKS
from billing.subscriptions.webhooks import consumer
from tests.standins import event, subscription
from worker import parked


async def post(system, *accounts):
    events = []
    for id in accounts:
        await system.create(id)
        paid = subscription(f"sub_{id}", f"cus_{id}", "price_growth", metadata={"user_id": id})
        events.append(event("customer.subscription.created", paid))
        (await system.post_webhook(events[-1])).raise_for_status()
    return events


async def test_a_dry_run_leaves_the_stream_and_a_run_empties_it(system):
    await post(system, "a", "b")
    assert await system.run("process_webhook", dry_run=True) == {"applied": 2}
    assert (await system.account("a"))["plan"] != "growth"
    assert await system.run("process_webhook") == {"applied": 2}
    assert await WEBHOOKS.backlog(system.redis) == (0, 0)


async def test_a_dead_workers_webhooks_are_taken_over(system):
    await post(system, "a")
    await WEBHOOKS.read(system.redis, 1)
    assert await system.run("process_webhook") == {}
    [(id, _)] = await system.redis.xrange(WEBHOOKS.key)
    await system.redis.xclaim(WEBHOOKS.key, WEBHOOKS.group, "worker", 0, [id], idle=15_000)
    assert await system.run("process_webhook") == {"applied": 1}


async def test_a_slow_webhook_is_not_taken_over_while_its_worker_lives(system, monkeypatch):
    monkeypatch.setattr(WEBHOOKS, "take_over_ms", 1500)
    await post(system, "a")
    async with changing(system.ctx) as other:
        await other.lock(["a"])
        draining = asyncio.create_task(consumer.consume_webhooks(system.ctx, 0.01))
        await system.blocked()
        await asyncio.sleep(2)
        assert not await WEBHOOKS.has_waiting(system.redis)
    assert await draining == {"applied": 1}


async def test_webhooks_that_met_an_outage_need_not_wait_for_a_takeover(system):
    await post(system, "a")
    away = patch.object(consumer, "process_events", side_effect=ConnectionResetError)
    with away, pytest.raises(ConnectionResetError):
        await system.run("process_webhook")
    assert await system.run("process_webhook") == {"applied": 1}


async def test_an_entry_that_cannot_be_read_or_stored_is_parked_and_stops_no_other(system):
    await system.redis.xadd(WEBHOOKS.key, {"id": "evt_text", "payload": "text"})
    refused, _ = await post(system, "a", "b")
    await system.db.execute(
        f"ALTER TABLE tallyd.webhook_events ADD CHECK (id <> '{refused['id']}') NOT VALID"
    )
    await system.run_until_idle()
    assert (await system.account("b"))["plan"] == "growth"
    items = await parked.list_parked(system.ctx)
    assert [item.arguments["event_id"] for item in items] == ["evt_text", refused["id"]]
    assert "not JSON" in items[0].reason and "CheckViolation" in items[1].reason


async def test_a_webhook_that_always_runs_into_the_statement_timeout_is_parked(system):
    [slow] = await post(system, "a")
    await system.db.execute(
        """CREATE FUNCTION tallyd.slow() RETURNS trigger LANGUAGE plpgsql
           AS 'BEGIN RAISE query_canceled USING MESSAGE = ''statement timeout''; END';
           CREATE TRIGGER slow BEFORE INSERT ON tallyd.subscriptions EXECUTE FUNCTION tallyd.slow()"""
    )
    with patch("worker.runner.backoff", lambda *_: 0.01):
        await system.run_until_idle()
    [item] = await parked.list_parked(system.ctx)
    assert item.arguments == {"event_id": slow["id"]} and "statement timeout" in item.reason
    await system.db.execute("DROP FUNCTION tallyd.slow CASCADE")
    await parked.retry(system.ctx, [item.id])
    await system.run_until_idle()
    assert (await system.account("a"))["plan"] == "growth"
