"""tallyd with the manual's least-privilege ACL, and with a single connection to Postgres."""

import asyncio

import pytest
from redis.exceptions import NoPermissionError

from billing.plumbing.settings import load_settings
from billing.plumbing.streams import backlog_limit
from chaos.rig.environment import documented_acl
from chaos.rig.replicas import redis_command
from tallyd.doctor import run_checks
from tests.catalogs import SMALL
from tests.harness import ADMIN
from tests.standins import ResendStandIn, StripeStandIn
from tests.stripe.scenes import T0, post, subscribe

pytestmark = pytest.mark.heavy


def restricted(valkey, *changes):
    valkey.on_both(*documented_acl(), *changes)
    return f"redis://tallyd:PASSWORD@127.0.0.1:{valkey.address.port}/1"


async def levels(system):
    return {f.check: f for f in await run_checks(load_settings(system.variables))}


async def test_a_day_s_work_needs_no_more_than_the_acl_and_one_connection(valkey, start):
    with StripeStandIn(now=T0) as stripe, ResendStandIn() as resend:
        stripe.add_price("price_growth", 2900, "month")
        system = await start(
            SMALL,
            REDIS_URL=restricted(valkey),
            TALLYD_POSTGRES_CONNECTIONS="1",
            STRIPE_SECRET_KEY=stripe.api_key,
            STRIPE_API_BASE=stripe.url,
            RESEND_API_KEY=resend.api_key,
            RESEND_API_URL=resend.url,
            TALLYD_EMAIL_FROM="billing@example.com",
        )
        system.start_worker()
        await asyncio.gather(*(system.create(id) for id in ("acme", "other", "leaver")))
        assert system.gate.consume("other", "events", 90, id="e") and system.gate.check("other")
        assert system.gate.consume("other", "logins", user="u")
        assert system.gate.consume("other", "storage", 5) and system.gate.rate_limit(
            "other", "read"
        )
        subscribe(stripe)
        await post(system, stripe.take())
        for method, path, body in (
            ("PUT", "/v1/views/one", {"query": "SELECT 1 AS n", "refresh": "1h"}),
            ("POST", "/v1/accounts/other/checkout", {"plan": "growth"}),
            ("POST", "/v1/accounts/acme/cancel", {}),
            ("DELETE", "/v1/accounts/leaver", None),
            *(
                ("GET", path, None)
                for path in ("/metrics", "/healthz", "/v1/accounts/acme/explain")
            ),
        ):
            answer = await system.http.request(method, path, json=body, headers=ADMIN)
            assert answer.is_success, answer.text
        await system.redis.delete("tallyd:meta")
        await system.run_until_idle()
        await system.advance("32d")
        await system.run_until_idle()

        assert [mail["to"] for mail in resend.sent()] == [["other@example.com"]]
        assert (await levels(system))["parked"].level == "ok"
    assert system.db.get_max_size() == 1
    assert valkey.denied() == []
    with pytest.raises(NoPermissionError):
        await system.redis.flushdb()
    assert valkey.denied() == ["flushdb"]


async def test_doctor_names_each_state_of_redis(valkey, start):
    system = await start(SMALL, REDIS_URL=restricted(valkey))
    redis_command(valkey.primary, "CONFIG", "SET", "appendonly", "no")
    redis_command(valkey.primary, "CONFIG", "SET", "maxmemory", 1)
    found = await levels(system)
    assert found["persistence"].level == "warning" and "replica" in found["persistence"].message
    assert found["memory"].level == "fault" and "maxmemory" in found["memory"].message

    redis_command(valkey.primary, "CONFIG", "SET", "maxmemory", 0)
    valkey.demote()
    assert "read-only" in (await levels(system))["redis"].message
    answer = await system.http.get("/healthz")
    assert (answer.status_code, answer.json()["cause"]) == (503, "redis_read_only")

    restricted(valkey, "-scan")
    assert "'scan'" in (await levels(system))["redis"].message


async def test_doctor_warns_of_pools_that_postgres_has_no_room_for(start):
    system = await start(SMALL, TALLYD_POSTGRES_CONNECTIONS="150")
    assert (await levels(system))["connections"].level == "warning"


async def test_the_backlog_leaves_room_for_what_redis_keeps_for_its_replica(valkey, start):
    system = await start(SMALL, REDIS_URL=valkey.url)
    valkey.on_both("CONFIG", "SET", "maxmemory", "25mb")
    before = await backlog_limit(system.redis, system.ctx.settings)
    valkey.on_both("CONFIG", "SET", "repl-backlog-size", "12mb")
    assert 0 < await backlog_limit(system.redis, system.ctx.settings) < before * 0.6


@pytest.mark.parametrize(("free_mb", "error"), [(7, None), (3, "unavailable")])
async def test_a_large_redis_takes_usage_until_only_the_room_for_webhooks_is_left(
    valkey, start, free_mb, error
):
    system = await start(SMALL, REDIS_URL=valkey.url)
    await system.redis.setrange("the app's", 80 * 2**20, "x")
    memory = await system.redis.info("memory")
    used = memory["used_memory"] - memory["mem_not_counted_for_evict"]
    await system.redis.config_set("maxmemory", used + free_mb * 2**20)
    await system.deploy(SMALL)
    await system.create()
    assert system.gate.consume("acme", "events").error == error
    assert (await system.post_webhook({"id": "evt_1", "type": "ping"})).status_code == 200
