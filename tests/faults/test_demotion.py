"""The address moves to a new primary, and open connections stay on the old one."""

import asyncio

import asyncpg
import pytest
import redis

from billing.plumbing import postgres as pool
from billing.plumbing import redis as redis_primary
from billing.plumbing.redis import open_redis
from billing.plumbing.retry import outage_reason
from chaos.rig.faults import frozen
from chaos.rig.replicas import redis_command
from tallyd_client import AsyncGate, Gate, connection
from tallyd_client.failover import is_demoted
from tests.catalogs import SMALL

pytestmark = pytest.mark.heavy


async def test_writes_and_reads_leave_a_demoted_postgres(postgres, start):
    writer, reader = [await start(SMALL, now=None, DATABASE_URL=postgres.url) for _ in "ab"]
    await writer.create()
    for system in (writer, reader):
        await asyncio.gather(*(system.db.execute("SELECT pg_sleep(0.05)") for _ in range(5)))
    postgres.switch_over()

    statuses = [(await writer.http.put("/v1/accounts/new", json={})).status_code for _ in "12"]
    assert statuses == [503, 200]
    statuses = [(await reader.http.get("/v1/accounts/new")).status_code for _ in "12"]
    assert statuses == [404, 200]


async def test_a_statement_on_a_vanished_postgres_ends_once_another_has_its_address(
    postgres, monkeypatch
):
    monkeypatch.setattr(pool, "SUSPECT_SECONDS", 0.1)
    db = await pool.open_pool(postgres.url, 1)
    assert await db.fetchval("SELECT 1 FROM pg_sleep(0.5)"), "a slow statement is left alone"
    with frozen(postgres.primary.pid):
        postgres.promote()
        with pytest.raises(asyncpg.PostgresError) as cut:
            await db.fetchval("SELECT 1")
        assert outage_reason(cut.value)
        assert await db.fetchval("SELECT 2") == 2
    await pool.close_pool(db)


async def test_of_several_hosts_the_primary_is_chosen(postgres):
    url = postgres.primary.url.replace("@", f"@127.0.0.1:{postgres.replica.port},")
    db = await pool.open_pool(url)
    assert await db.fetchval("SELECT pg_is_in_recovery()") is False
    await pool.close_pool(db)


async def test_a_redis_switchover_costs_no_request(valkey, start):
    system = await start(SMALL, REDIS_URL=valkey.url)
    await system.create()
    async with AsyncGate.from_url(valkey.url, timeout=10, on_unavailable="refuse") as gate:

        async def everything():
            assert system.gate.consume("acme", "events").warning is None
            assert all(await asyncio.gather(*(gate.consume("acme", "events") for _ in range(5))))
            system.gate.record("acme", "events")
            assert system.gate.flush()
            await asyncio.gather(*(system.use() for _ in range(3)))

        await everything()
        valkey.switch_over()
        await everything()
    await system.run("aggregate_usage")
    assert await system.used() == 20


async def test_a_connection_finishes_its_handshake_while_another_meets_the_demotion(valkey):
    async with open_redis(valkey.url) as client:
        await client.ping()
        valkey.switch_over()
        fresh = client.connection_pool.make_connection()
        send = fresh.send_command

        async def meeting_it_midway(*words, **named):
            if "LIB-VER" in words:
                await client.incr("met")
            await send(*words, **named)

        fresh.send_command = meeting_it_midway
        await fresh.connect()
        await send("GET", "met")
        assert await fresh.read_response()
        await fresh.disconnect()


async def test_those_that_only_read_leave_a_demoted_redis_too(valkey, start, monkeypatch):
    for module in (connection, redis_primary):
        monkeypatch.setattr(module, "PROBE_SECONDS", 0)
    system = await start(SMALL, REDIS_URL=valkey.url)
    async with AsyncGate.from_url(valkey.url, timeout=10) as gate, open_redis(valkey.url) as other:
        valkey.lag()
        valkey.demote()
        # While the address leads to a replica, it answers what it can.
        assert not await other.exists("tallyd:account:acme")
        assert system.gate.check("acme").error == "unknown_workspace"
        assert (await gate.check("acme")).error == "unknown_workspace"
        valkey.promote()
        await system.create()
        assert await other.exists("tallyd:account:acme")
        assert system.gate.check("acme") and await gate.check("acme")


def test_one_timeout_drops_every_connection_to_a_vanished_redis(valkey):
    redis_command(valkey.primary, "HSET", "tallyd:meta", "ready", 1)
    with Gate.from_url(valkey.url, timeout=2, on_unavailable="refuse") as gate:
        connections = []
        for _ in range(3):
            gate.check("acme")
            connections.append(gate._runner._idle.pop())
        gate._runner._idle += connections
        valkey.lag()
        with frozen(valkey.primary.pid):
            valkey.promote()
            assert [gate.check("acme").error for _ in "12"] == ["unavailable", "unknown_workspace"]


def test_redis_6_2_s_wrapped_refusal_is_a_demotion_and_a_script_s_own_error_is_not():
    # As Redis 6.2 words them.
    wrapper = "Error running script (call to f_0123): @user_script:1: "
    refusal = "@user_script: 1: -READONLY You can't write against a read only replica."
    assert is_demoted(redis.ResponseError(wrapper + refusal))
    assert not is_demoted(redis.ResponseError(wrapper + "attempt to compare nil with number"))


async def test_a_connection_lost_under_watch_is_an_outage_and_a_changed_key_is_not(start):
    client = (await start(SMALL)).redis
    async with client.pipeline() as pipe:
        await pipe.watch("job")
        await client.client_kill_filter(_id=await pipe.client_id())
        with pytest.raises(redis.WatchError) as lost:
            await pipe.exists("job")
    assert outage_reason(lost.value) and not outage_reason(
        redis.WatchError("Watched variable changed.")
    )
