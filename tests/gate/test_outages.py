"""The gate when Redis is away, frozen or empty."""

import asyncio
import os
import signal
import socket
import time
from unittest.mock import patch

import pytest

from tallyd_client import AsyncGate, Gate, breaker, fallback
from tests.catalogs import SMALL


@pytest.fixture
async def small(valkey, start):
    system = await start(SMALL, REDIS_URL=valkey.url)
    await system.create("acme", "a", "b")
    return system


def later(module, seconds):
    return patch.object(module, "monotonic", lambda: time.monotonic() + seconds)


async def test_a_recent_answer_stands_and_its_usage_is_sent_later(small, valkey):
    small.gate.consume("a", "events", 90)
    valkey.stop()
    kept = small.gate.consume("a", "events", 6, id="held")
    assert (kept.allowed, kept.used) == (True, 96)
    assert "last minute" in kept.warning
    assert small.gate.consume("a", "events", 5).error == "quota_exceeded"
    assert small.gate.check("a", feature="sso").error == "feature_not_in_plan"
    assert small.gate.rate_limit("a", "read")
    other = small.gate.consume("b", "events")
    assert (other.allowed, other.error, other.http_status) == (False, "unavailable", 503)
    with later(fallback, 61):
        assert small.gate.check("a").error == "unavailable"
    valkey.start()
    assert small.gate.flush()
    await small.run("aggregate_usage")
    assert await small.used() == 96


async def test_a_refusal_stands_too(small, valkey):
    await small.use(100, "a")
    assert small.gate.check("a").error == "quota_exceeded"
    assert small.gate.check("nobody").error == "unknown_workspace"
    before = small.gate.entitlements("b")
    valkey.stop()
    assert small.gate.consume("a", "events").error == "quota_exceeded"
    assert small.gate.check("a").error == "quota_exceeded"
    assert small.gate.check("b").error == "quota_exceeded"
    assert small.gate.check("nobody").error == "unknown_workspace"
    assert small.gate.entitlements("b").meters == before.meters
    assert small.gate.entitlements("never").error == "unavailable"


async def test_the_caller_can_allow_or_refuse_all_instead(small, valkey):
    allow = Gate.from_url(valkey.url, on_unavailable="allow")
    refuse = Gate.from_url(valkey.url, on_unavailable="refuse", timeout=10)
    assert refuse.check("a")
    valkey.stop()
    assert allow.consume("b", "events", 4).warning
    assert refuse.consume("a", "events").error == "unavailable"
    valkey.start()
    allow.close(), refuse.close()
    await small.run("aggregate_usage")
    assert await small.used() == 4


async def test_a_lost_cache_is_unavailable_not_unknown_until_a_worker_rebuilds_it(small):
    await small.use(30, "a")
    await small.use(1, "a", "logins", user="u1")
    await small.use(500, "a", "storage")
    before = small.gate.entitlements("a")
    await small.redis.flushall()
    assert small.gate.check("b").error == "unavailable"
    assert small.gate.check("a").warning
    await small.run_until_idle()
    assert small.gate.entitlements("b") == before
    assert small.gate.consume("b", "logins", user="u1").used == 1
    assert small.gate.check("nobody").error == "unknown_workspace"


async def test_recompute_mends_an_account_that_redis_evicted(small):
    await small.redis.delete("tallyd:account:acme")
    assert small.gate.check("a").error == "unavailable"
    assert (await small.run("recompute_counters"))["republished"] == 1
    assert small.gate.check("a").warning is None


async def test_a_frozen_redis_times_out_and_usage_it_took_late_counts_once(small, valkey):
    async with AsyncGate.from_url(valkey.url, timeout=1) as gate:
        await gate.consume("a", "events")
        os.kill(valkey.pid, signal.SIGSTOP)
        try:
            assert (await gate.consume("a", "events", 10)).warning
        finally:
            os.kill(valkey.pid, signal.SIGCONT)
    await small.run("aggregate_usage")
    assert await small.used() == small.gate.check("a", "events").used == 11


async def test_a_restart_of_redis_costs_no_decision(small, valkey):
    small.gate.consume("a", "events")
    await asyncio.to_thread(valkey.start)
    decision = small.gate.consume("a", "events")
    assert (decision.used, decision.warning) == (2, None)


def test_after_five_failures_the_breaker_stops_trying_for_a_while():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.setblocking(False)
        gate = Gate.from_url(f"redis://127.0.0.1:{silent.getsockname()[1]}", timeout=0.02)

        def connections(calls, seconds):
            with patch.object(breaker, "monotonic", lambda: seconds):
                assert {gate.check("a").error for _ in range(calls)} == {"unavailable"}
            count = 0
            while True:
                try:
                    silent.accept()[0].close()
                except BlockingIOError:
                    return count
                count += 1

        assert connections(20, 0) == 5
        assert connections(20, 2) == 1
        assert connections(20, 10_000) == 1
        assert connections(20, 10_009) == 0
        assert connections(20, 10_011) == 1


async def test_a_redis_that_answers_but_takes_no_writes_lets_nothing_past_the_cap(small):
    await small.use(90, "a")
    await small.redis.config_set("maxmemory", 1)
    allowed = sum(
        bool(small.gate.check("a") and small.gate.consume("a", "events")) for _ in range(30)
    )
    await small.redis.config_set("maxmemory", 0)
    assert small.gate.flush()
    await small.run("aggregate_usage")
    assert (allowed, await small.used()) == (10, 100)
