"""Large batches, which are cut into slices and stored by COPY, count as small ones do."""

import asyncio
import json
import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from billing.changes import changing
from billing.plumbing import precedence, streams
from billing.plumbing.streams import USAGE
from billing.usage import consumer, events
from billing.usage.quarantine import list_quarantined
from tallyd_client import keys
from tallyd_client.events import from_micros, to_micros
from tests.batches import batches_of
from tests.catalogs import SMALL


@pytest.fixture
async def small(start, monkeypatch):
    """Every batch is large enough for COPY, and for several slices."""
    for name in ("COPY_FROM", "WARY_SECONDS", "_no_copy_until"):
        monkeypatch.setattr(events, name, 0)
    monkeypatch.setattr(consumer, "SLICE_EVENTS", 20)
    system = await start(SMALL)
    await system.create("acme", "a", "b")
    await system.create("other", "c")
    return system


def usage(id, workspace="a", **more):
    return {"workspace": workspace, "meter": "events", "id": str(id)} | more


async def test_every_summary_equals_the_events_that_were_sent(small, monkeypatch):
    monkeypatch.setattr(consumer, "_TOGETHER", 50)
    await small.advance("33d")
    chance, start = random.Random(1), datetime(2027, 1, 30, 12, tzinfo=UTC)
    sent = [
        usage(
            n,
            chance.choice("abc"),
            quantity=chance.randrange(9),
            user=chance.choice(["u", "v", None]),
        )
        | {"at": (start + timedelta(minutes=20 * chance.randrange(200))).isoformat()}
        for n in range(600)
    ]
    with batches_of(200, entries_per_read=1):
        outcome = await small.use_all(sent + chance.sample(sent, 100))
    assert (outcome["counted"], outcome["repeats"]) == (600, 100)

    for table, group, of_events in (
        ("usage_summaries WHERE period = 'hour'", "starts_at", "date_trunc('hour', at, 'UTC')"),
        ("usage_summaries WHERE period = 'month'", "starts_at", "date_trunc('month', at, 'UTC')"),
        ("usage_by_user", "day, user_id", "date_trunc('day', at, 'UTC'), user_id"),
    ):
        kept = f"SELECT workspace, {group}, quantity, last_at, last_value FROM tallyd.{table}"
        truth = f"""SELECT workspace, {of_events}, sum(quantity), max(at),
                           (array_agg(quantity ORDER BY at DESC, quantity DESC))[1]
                    FROM tallyd.usage_events WHERE {"user_id IS NOT NULL" if "user" in group else "true"}
                    GROUP BY workspace, {of_events}"""
        assert set(map(tuple, await small.db.fetch(kept))) == set(
            map(tuple, await small.db.fetch(truth))
        )
    windows = Counter()
    for event in sent:
        windows[event["workspace"] == "c", event["at"] >= "2027-01-31"] += event["quantity"]
    counters = "SELECT account_id = 'other', window_start > '2027-01-02', used FROM tallyd.counters"
    assert {row[:2]: row[2] for row in await small.db.fetch(counters)} == windows
    assert await USAGE.backlog(small.redis) == (0, 0)


async def test_copy_stores_metadata_as_json_and_is_given_up_once_repeats_come(small, monkeypatch):
    monkeypatch.setattr(events, "WARY_SECONDS", 60)
    metadata = {"note": 'é"\\\n', "n": [1.5, None]}
    with patch.object(events, "_try_copy", wraps=events._try_copy) as copied:
        await small.use_all([usage(1, metadata=metadata)])
        assert await small.db.fetchval("SELECT metadata FROM tallyd.usage_events") == metadata
        for id in (2, 3):
            outcome = await small.use_all([usage(1, quantity=50), usage(id)])
            assert (outcome["counted"], outcome["repeats"]) == (1, 1)
    assert (copied.call_count, await small.used()) == (2, 3)


async def test_a_damaged_event_costs_no_other(small):
    good = ["a", "events", 1, "good", None, None, None]
    damage = [(0, ["a"]), (2, 2**70), (2, "1"), (3, "\0"), (5, 7), (6, "{"), (6, 7)]
    bad = [[*good[:3], f"bad{n}", *good[4:]] for n in range(len(damage))]
    for event, (place, value) in zip(bad, damage, strict=True):
        event[place] = value
    entry = {"received": to_micros(await small.ctx.now()), "events": json.dumps([*bad, good])}
    await small.redis.xadd(keys.USAGE, entry)
    await small.run("aggregate_usage")
    assert await small.used() == 1
    assert [event.reason for event in await list_quarantined(small.ctx, 10)] == [
        "unreadable"
    ] * len(bad)


async def test_entries_stay_until_every_slice_has_committed(small):
    await small.http.post("/v1/usage", json=[usage(n, w) for w in "abc" for n in range(20)])
    real = consumer.ingest_events

    async def failing(change, incoming):
        if incoming[0].workspace == "c":
            raise ConnectionResetError
        return await real(change, incoming)

    with patch.object(consumer, "ingest_events", failing), pytest.raises(ConnectionResetError):
        await small.run("aggregate_usage")
    assert await small.used() > 0
    with patch.object(USAGE, "take_over_ms", 0):
        await small.run("aggregate_usage")
    assert (await small.used(), await small.used("other")) == (40, 20)


async def test_usage_waits_for_a_webhook_in_progress(monkeypatch):
    monkeypatch.setattr(precedence, "HEAD_START_SECONDS", 3600)
    with precedence.high_priority():
        usage_step = asyncio.create_task(precedence.yield_to_priority())
        for _ in range(20):
            await asyncio.sleep(0)
        assert not usage_step.done()
    with precedence.high_priority():
        await usage_step  # The next webhook does not add to its wait.


async def test_a_webhook_that_never_ends_does_not_stop_usage(small):
    with precedence.high_priority():
        await small.use_all([usage(n) for n in range(50)])
    assert await small.used() == 50


@given(st.integers(2**31 * 10**6, 2**34 * 10**6) | st.integers(-(10**9), 2**31 * 10**6))
@example(2**32 * 10**6 - 1)
def test_times_are_exact_to_the_microsecond(micros):
    assert to_micros(from_micros(micros)) == micros


@pytest.mark.parametrize("is_stalled", [False, True])
async def test_a_busy_worker_keeps_its_entries_and_a_stalled_one_loses_them(
    system, monkeypatch, is_stalled
):
    monkeypatch.setattr(USAGE, "take_over_ms", 1500)
    monkeypatch.setattr(streams, "STALLED_SECONDS", 0 if is_stalled else 60)
    await system.create()
    await system.http.post("/v1/usage", json={"workspace": "acme", "meter": "events"})
    async with changing(system.ctx) as other:
        await other.lock(["acme"])
        draining = asyncio.create_task(consumer.drain(system.ctx, 1))
        await system.blocked()
        await asyncio.sleep(2)
        assert await USAGE.has_waiting(system.redis) == is_stalled
    await draining
    assert await system.used() == 1


def test_batches_grow_while_they_are_quick_and_shrink_when_they_are_slow():
    batch_size, sizes = consumer.BatchSize(None), []
    batch_size.learn(100, 0.01)
    for seconds in (7, 1, 1, 1, 1, 7, 30, 30, 30, 30):
        batch_size.learn(batch_size.events, seconds)
        sizes.append(batch_size.events // 1000)
    assert sizes == [8, 16, 32, 40, 40, 40, 20, 10, 8, 8]
