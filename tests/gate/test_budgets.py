"""Adjustable caps, set for an account or for one of its users or workspaces."""

from datetime import UTC, datetime

import pytest

from billing.accounts.adjustments import assign_plan
from billing.accounts.cap_settings import set_cap
from billing.cache import steps
from billing.cache.publish import publish, republish
from billing.cache.snapshots import load_snapshots
from billing.cache.upkeep import publish_gate_settings, rebuild_if_lost
from billing.catalog.loader import parse_catalog
from billing.catalog.model import CapKind
from billing.errors import ConfigError
from billing.operations.explain import explain
from tallyd_client import CapUsage, Entitlements, keys
from tallyd_client.testing import FakeGate
from tests.harness import ADMIN
from tests.upgrade.released_client import CLIENTS

CATALOG = """
default_plan = "team"
meters = { credits = {}, images = { costs = { credits = 10 } } }
[plans.small]
quotas = { credits = 10_000 }
caps = [{ meter = "credits", per = "window", each = "user", limit = 50, adjustable = true }]
[plans.fixed]
caps = [{ meter = "credits", per = "window", each = "user", limit = 70 }]
[plans.team]
quotas = { credits = 10_000 }
caps = [
  { meter = "credits", per = "window", each = "user", limit = "unlimited", adjustable = true },
  { meter = "credits", per = "day", each = "workspace", limit = 5_000, adjustable = true },
]
"""
PER_USER = CapKind("credits", "window", "user")
CAPS = "/v1/accounts/acme/caps"


@pytest.fixture
async def team(request, start):
    own = "valkey" in request.fixturenames and {"REDIS_URL": request.getfixturevalue("valkey").url}
    system = await start(CATALOG, **own or {})
    await system.create("acme", "a", "b")
    return system


async def put(system, who, limit, expect=200, headers=None, **more):
    body = PER_USER._asdict() | {"who": who, "limit": limit} | more
    response = await system.http.put(CAPS, json=body, headers=headers)
    assert response.status_code == expect, response.text
    return response.json()


def limit_of(system, user):
    [cap] = [c for c in system.gate.entitlements("a", user=user).caps if c.each == "user"]
    return cap.limit


async def test_the_nearest_setting_wins_and_none_resets_usage(team):
    gate = team.gate
    assert gate.consume("a", "credits", 30) and gate.consume("a", "images", 8, user="ann")
    await put(team, "ann", 100)
    assert gate.reserve("b", "credits", 15, id="h", user="ann")
    refused = gate.consume("a", "images", user="ann")
    assert (refused.refused_by["each"], refused.used, refused.held, refused.limit) == (
        "user",
        80,
        15,
        100,
    )
    assert gate.consume("a", "credits", 500, user="bob")
    await put(team, None, 20)
    assert [limit_of(team, user) for user in ("ann", "bob")] == [100, 20]
    assert gate.consume("a", "credits").error == "user_required"
    await put(team, "ann", None)
    assert gate.check("a", "credits", user="ann").used == 80
    await put(team, "b", 0, per="day", each="workspace")
    assert [gate.consume(w, "credits", user="cy").allowed for w in "ab"] == [True, False]

    await put(team, "dee", 7)
    await team.run("aggregate_usage")
    rows = await team.db.fetch(
        """SELECT who, used, "limit" FROM tallyd.caps WHERE "each" = 'user'"""
    )
    assert set(map(tuple, rows)) == {
        ("ann", 80, 20),
        ("bob", 500, 20),
        ("cy", 1, 20),
        ("dee", 0, 7),
    }
    answer = (await team.http.get("/v1/entitlements/a?user=bob")).json()
    assert [list(cap.values())[:5] for cap in answer["caps"]] == [
        ["credits", "day", "workspace", 611, 5000],
        ["credits", "window", "user", 500, 20],
    ]
    assert [cap.each for cap in gate.entitlements("a").caps] == ["workspace"]
    said = " ".join((await explain(team.ctx, "acme")).usage)
    assert "The user dee has a budget of 7 credits per window: 0 used." in said


async def test_only_ops_go_above_the_plan_and_settings_outlive_it(team):
    await put(team, "ann", 200)
    await put(team, None, 300)
    await put(team, "bob", 200, headers=ADMIN, reason="Pilot")
    limits = {}
    for plan in ("small", "team"):
        await assign_plan(team.ctx, "acme", plan, "test")
        limits[plan] = [limit_of(team, user) for user in ("ann", "bob", "cy")]
    assert limits == {"small": [50, 200, 50], "team": [200, 200, 300]}
    await assign_plan(team.ctx, "acme", "fixed", "test")
    assert limit_of(team, "bob") == 70
    assert (await put(team, "ann", 1, 422))["error"] == "not_adjustable"
    await assign_plan(team.ctx, "acme", "small", "test")
    assert "at most 50" in (await put(team, "cy", 51, 403, reason="Please"))["message"]
    assert (await put(team, "cy", 51, 422, ADMIN))["error"] == "reason_required"
    rows = (await team.http.get(CAPS)).json()["rows"]
    listed = [(row["who"], row["limit"], row["in_effect"]) for row in rows]
    assert listed == [(None, 300, 50), ("ann", 200, 50), ("bob", 200, 200)]


async def test_a_mistake_is_named(team):
    assert "who needs" in (await put(team, "ann", 1, 422, each="account"))["message"]
    assert "between 0" in (await put(team, "ann", -1, 422))["message"]
    assert "Did you mean" in (await put(team, "ann", 1, 422, meter="credit"))["message"]
    assert "no workspace" in (await put(team, "z", 1, 404, per="day", each="workspace"))["message"]
    with pytest.raises(ConfigError, match="only an adjustable cap can be unlimited"):
        parse_catalog(CATALOG.replace('"unlimited", adjustable = true', '"unlimited"'), {})


async def test_settings_return_in_small_steps_and_go_with_their_account(team, monkeypatch):
    await team.db.execute(
        """INSERT INTO tallyd.cap_settings
           SELECT 'acme', 'credits', 'window', 'user', 'u' || n, n, false FROM generate_series(1, 3000) n"""
    )
    sizes, run_script = [], steps.run_script

    async def watched(redis, script, *arguments):
        sizes.append(len(arguments[-1]))
        return await run_script(redis, script, *arguments)

    monkeypatch.setattr(steps, "run_script", watched)
    await team.redis.flushall()
    await rebuild_if_lost(team.ctx)
    assert limit_of(team, "u3000") == 3000 and max(sizes) < 20_000
    sizes.clear()
    await put(team, "u1", 9)
    assert limit_of(team, "u1") == 9 and sum(sizes) < 1000
    # A change to the account can reach an empty Redis before the rebuild does.
    await team.redis.flushall()
    await publish_gate_settings(team.ctx)
    await team.create("acme", "c")
    assert limit_of(team, "u2") == 2
    await team.http.delete("/v1/accounts/acme")
    assert not await team.redis.exists(keys.CAP_SETTINGS + "acme")
    assert not await team.db.fetchval("SELECT count(*) FROM tallyd.cap_settings")


async def test_an_old_snapshot_does_not_bring_a_setting_back(team):
    await set_cap(team.ctx, "acme", PER_USER, "ann", 5)
    async with team.ctx.transaction() as tx:
        old = await load_snapshots(tx, ["acme"], whole=True)
    await set_cap(team.ctx, "acme", PER_USER, "ann", None)
    for _ in ("with the mark of its removal", "after an audit has dropped that"):
        await publish(team.ctx, tx.catalog, tx.now, old)
        assert limit_of(team, "ann") is None
        await republish(team.ctx, ["acme"], whole=True)


async def test_the_fallback_keeps_to_a_budget(team, valkey):
    gate = team.gate
    await put(team, "ann", 10)
    await put(team, "unseen", 0)
    assert gate.entitlements("a", user="ann").caps
    assert gate.consume("a", "credits", 6, user="ann") and gate.consume("a", "credits", user="bob")
    valkey.stop()
    assert [gate.consume("a", "credits", n, user="ann").allowed for n in (5, 4, 1)] == [
        False,
        True,
        False,
    ]
    assert gate.consume("a", "credits", 100, user="bob") and gate.consume("a", "credits", 100)
    assert gate.consume("a", "credits", user="unseen").error == "unavailable"
    assert limit_of(team, "ann") == 10
    assert gate.entitlements("a", user="bob").error == "unavailable"
    valkey.start()


def test_the_fake_gate_lists_a_users_caps_only_for_a_user():
    cap = CapUsage("credits", "window", "user", 1, 10, datetime(2027, 1, 1, tzinfo=UTC))
    gate = FakeGate(Entitlements("acme", "active", caps=[cap]))
    assert (gate.entitlements("a").caps, gate.entitlements("a", user=5).caps) == ([], [cap])
    assert gate.calls[-1].arguments == {"user": 5}


async def test_the_last_release_keeps_to_the_accounts_setting(team):
    await put(team, None, 20)
    await put(team, "ann", 5)
    with CLIENTS["0.2.0"].Gate.from_url(team.variables["REDIS_URL"], timeout=10) as released:
        allowed = [released.consume("a", "credits", n, user="ann").allowed for n in (21, 20)]
    assert allowed == [False, True]


@pytest.mark.heavy
async def test_the_commands_set_list_and_remove(team):
    whose = "--each", "user", "--who", "ann"
    await team.cli("account", "set-cap", "acme", "credits", "40", *whose)
    assert limit_of(team, "ann") == 40 and "ann" in await team.cli("account", "caps", "acme")
    await team.cli("account", "remove-cap", "acme", "credits", *whose)
    assert limit_of(team, "ann") is None
