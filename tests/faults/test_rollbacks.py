"""A replica that lacks the last writes is promoted, or a backup is restored."""

import asyncio
import re
from datetime import datetime

import pytest

from billing.cache.upkeep import is_ready, rebuild_if_lost
from billing.journal import list_alerts
from billing.plumbing.settings import load_settings
from billing.views.cache import read_view
from chaos.rig.replicas import postgres_program, redis_command
from tallyd.doctor import run_checks
from tests.catalogs import SMALL
from tests.harness import ADMIN, free_port
from tests.standins import StripeStandIn
from tests.stripe.scenes import T0, deliver, subscribe

pytestmark = pytest.mark.heavy


async def change_much(system):
    """After `begin`: a plan, usage of each kind, a new account, a move and an erasure."""
    await system.use(40, "a")
    await system.use(1, "a", "logins", user="later")
    await system.use(700, "a", "storage")
    await system.create("late", "c")
    for method, path, body in (
        ("POST", "acme/assign-plan", {"plan": "growth", "reason": "a deal"}),
        ("DELETE", "acme/workspaces/b", None),
        ("PUT", "late/workspaces/b", None),
        ("DELETE", "leaver", None),
    ):
        answer = await system.http.request(method, f"/v1/accounts/{path}", json=body, headers=ADMIN)
        assert answer.is_success, answer.text


async def begin(start, **variables):
    system = await start(SMALL, **variables)
    await system.create("acme", "a", "b")
    await system.create("leaver", "d")
    await system.use(5, "a")
    await system.use(100, "a", "storage")
    await rebuild_if_lost(system.ctx)
    return system


def at_the_gate(system):
    return [system.gate.entitlements(workspace) for workspace in "abcd"]


async def alerts(system):
    return {alert.key.partition(":")[0]: alert.message for alert in await list_alerts(system.ctx)}


async def health(system):
    answer = await system.http.get("/healthz")
    return answer.status_code, answer.json().get("cause")


async def fail_over(system, pair):
    pair.demote()
    pair.promote()
    await health(system)  # The first call meets the old server.


@pytest.mark.parametrize("beats_lost", [0, 2])
async def test_the_gate_follows_postgres_back_and_ops_hear_the_span(postgres, start, beats_lost):
    system = await begin(start, DATABASE_URL=postgres.url)
    before = at_the_gate(system)
    postgres.lag()
    first = await system.ctx.now()
    await change_much(system)
    for _ in range(beats_lost):
        assert not await rebuild_if_lost(system.ctx)
    last = await system.ctx.now()
    await fail_over(system, postgres)

    assert await health(system) == (200, "cache_stale")
    found = await run_checks(load_settings(system.variables))
    assert "Postgres has" in next(f.message for f in found if f.check == "cache")
    assert await rebuild_if_lost(system.ctx)
    assert at_the_gate(system) == before
    assert not await system.redis.hexists("tallyd:account:late", "terms")
    [(key, message)] = (await alerts(system)).items()
    since, until = map(datetime.fromisoformat, re.findall(r"[\d-]+T[\d:]+Z", message))
    assert key == "postgres_went_back"
    assert since <= first and last.replace(microsecond=0) <= until
    assert await health(system) == (200, None)
    assert not await rebuild_if_lost(system.ctx)

    await change_much(system)
    assert system.gate.check("a", "events").used == 45


async def test_a_restored_backup_needs_no_flush_and_catches_up_with_stripe(
    postgres, start, tmp_path
):
    with StripeStandIn(now=T0) as stripe:
        stripe.add_price("price_growth", 2900, "month")
        keys = {"STRIPE_SECRET_KEY": stripe.api_key, "STRIPE_API_BASE": stripe.url}
        system = await begin(start, DATABASE_URL=postgres.url, **keys)
        await system.run_until_idle()
        dump = tmp_path / "tallyd.dump"
        postgres_program("pg_dump", "--schema=tallyd", "-Fc", "-f", dump, postgres.url)
        subscribe(stripe)
        await deliver(system, *stripe.take())
        await system.create("late", "c")
        await system.deploy(SMALL.replace("events = 1000", "events = 2000"))
        view = {"query": "SELECT 1 AS n", "refresh": "manual"}
        await system.http.put("/v1/views/late", json=view, headers=ADMIN)
        assert await read_view(system.ctx, "late")
        await asyncio.sleep(1)  # Catalogs' ids are seconds.

        postgres_program("pg_restore", "--clean", "--single-transaction", "-d", postgres.url, dump)
        await system.run_until_idle()

    assert system.gate.check("a", "events").limit == 1000
    assert system.gate.check("c").error == "unknown_workspace"
    assert (await system.http.get("/v1/views/late", headers=ADMIN)).status_code == 404
    assert (await alerts(system)).keys() == {"postgres_went_back"}
    await system.deploy(SMALL.replace("events = 1000", "events = 3000"))
    assert system.gate.check("a", "events").limit == 3000


async def test_usage_during_the_rebuild_does_not_leave_a_lost_plan_standing(postgres, start):
    system = await begin(start, DATABASE_URL=postgres.url)
    postgres.lag()
    await change_much(system)
    await fail_over(system, postgres)
    # As if the new server's clock were behind the old one's.
    await system.redis.hincrby("tallyd:account:leaver", "version", 10**9)
    await system.redis.hincrby("tallyd:account:late", "version", 10**9)

    await system.use(1, "a")
    await asyncio.gather(rebuild_if_lost(system.ctx), *(system.use(1, "a") for _ in range(5)))
    decision = system.gate.check("a", "events")
    assert (decision.used, decision.limit) == (11, 100)
    assert system.gate.check("d") and system.gate.check("c").error == "unknown_workspace"


@pytest.mark.parametrize("beats_lost", [0, 2])
async def test_redis_going_back_is_noticed_without_info(valkey, start, beats_lost):
    valkey.on_both("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all", "-@dangerous")
    system = await begin(start, REDIS_URL=f"redis://app:secret@127.0.0.1:{valkey.address.port}")
    valkey.lag()
    await change_much(system)
    for _ in range(beats_lost):
        assert not await rebuild_if_lost(system.ctx)
    after = at_the_gate(system)
    await fail_over(system, valkey)

    assert await health(system) == (200, "cache_stale")
    assert await rebuild_if_lost(system.ctx)
    valkey.address.cut()
    assert at_the_gate(system) == after
    assert not redis_command(valkey.primary, "HEXISTS", "tallyd:account:leaver", "terms")
    assert (await alerts(system)).keys() == {"redis_went_back"}
    assert await is_ready(system.ctx)


async def test_both_going_back_together_is_noticed(postgres, valkey, start):
    system = await begin(start, DATABASE_URL=postgres.url, REDIS_URL=valkey.url)
    before = at_the_gate(system)
    postgres.lag(), valkey.lag()
    await change_much(system)
    await rebuild_if_lost(system.ctx)
    await fail_over(system, valkey), await fail_over(system, postgres)
    await rebuild_if_lost(system.ctx)
    valkey.address.cut()
    assert at_the_gate(system) == before
    assert "postgres_went_back" in await alerts(system)


async def test_restarts_and_clean_failovers_raise_no_alarm(postgres, valkey, start):
    system = await begin(start, DATABASE_URL=postgres.url, REDIS_URL=valkey.url)
    await change_much(system)
    before = at_the_gate(system)
    for event in (postgres.switch_over, valkey.switch_over, None):
        if event:
            event()
        else:
            postgres.primary.start(), valkey.primary.start()
        await health(system)
        await rebuild_if_lost(system.ctx)
        assert (await alerts(system), await health(system)) == ({}, (200, None))
        assert at_the_gate(system) == before


async def test_beats_beside_each_other_and_beside_changes_raise_no_alarm(start):
    system = await begin(start)
    other = await start(SMALL, now=None)

    async def repeat(step):
        return [await step() for _ in range(25)]

    *rebuilt, ready, _ = await asyncio.gather(
        *(repeat(lambda s=s: rebuild_if_lost(s.ctx)) for s in (system, other, other)),
        repeat(lambda: is_ready(other.ctx)),
        repeat(lambda: system.use(1, "a")),
    )
    assert not any(map(any, rebuilt)) and all(ready) and await alerts(system) == {}
    await rebuild_if_lost(system.ctx)
    assert await system.redis.zcard("tallyd:receipts") == 1
    assert await system.db.fetchval("SELECT count(*) FROM tallyd.receipts") == 1


async def test_health_and_doctor_name_a_postgres_that_is_read_only_or_away(postgres, start):
    system = await begin(start, DATABASE_URL=postgres.url)
    postgres.demote()
    assert await health(system) == (200, "postgres_read_only")
    [found] = [
        f for f in await run_checks(load_settings(system.variables)) if f.check == "postgres"
    ]
    assert found.level == "fault" and "read-only" in found.message
    postgres.address.move(free_port())
    postgres.address.cut()
    assert await health(system) == (200, "postgres_away")
