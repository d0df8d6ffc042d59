"""Caps by hour, day, week or window."""

from datetime import UTC, datetime

from billing.accounts import adjustments
from billing.cache.upkeep import publish_gate_settings, rebuild_if_lost
from billing.operations.explain import explain
from tallyd.doctor.config import check_clients
from tallyd_client import keys
from tests.catalogs import CREDITS


def named(decision):
    return *decision.refused_by.values(), decision.used, decision.limit, decision.resets_at


def january(day, hour=0):
    return datetime(2027, 1, day, hour, tzinfo=UTC)


async def test_the_decision_names_the_cap_and_each_resets_with_no_worker(capped):
    gate = capped.gate
    assert gate.consume("a", "events", 10).remaining == 0
    refused = gate.consume("a", "events")
    assert named(refused) == ("hour", "workspace", 10, 10, january(1, 1))
    assert (refused.http_status, 3500 < refused.retry_after <= 3600) == (429, True)
    assert gate.check("a").refused_by == refused.refused_by
    assert gate.consume("b", "events", 10)
    assert named(gate.consume("b", "events", 6)) == ("week", "account", 20, 25, january(4))
    await capped.advance("1h")
    assert [gate.consume("a", "events", n).allowed for n in (6, 5)] == [False, True]
    await capped.advance("71h")
    assert gate.consume("a", "events", 10).used == 35
    await capped.run("aggregate_usage")
    assert (await capped.used(), await capped.notices()) == (35, [])


async def test_a_cap_on_credits_binds_every_meter_that_costs_them(capped):
    gate = capped.gate
    for asked in (gate.consume("a", "large"), gate.check("a", "large", quantity=1)):
        assert (asked.error, asked.http_status) == ("user_required", 422)
    assert gate.check("a", "large")
    assert gate.consume("a", "large", 40, user="u1")
    refused = gate.consume("b", "small", user="u1")
    assert (refused.meter, *named(refused)) == ("credits", "window", "user", 200, 200, january(31))
    assert gate.reserve("b", "small", 60, id="r", user="u2").remaining == 40
    assert named(gate.consume("b", "large", 9, user="u3"))[:3] == ("day", "account", 200)
    assert gate.check("a", "large").used == 40


async def test_recorded_usage_counts_and_caps_come_back_after_redis_is_lost(capped):
    capped.gate.consume("a", "large", 10, user="u1")
    await capped.use(140, "b", "small", user="u1")
    await capped.use(60, "b", "credits")
    for lose in (True, False):
        rooms = [capped.gate.check("a", "credits", user=u).remaining for u in ("u1", "u2")]
        assert rooms == [10, 50]
        if lose:
            await capped.redis.flushall()
            await rebuild_if_lost(capped.ctx)
    # A change to the account can reach an empty Redis before the rebuild does.
    await capped.redis.flushall()
    await publish_gate_settings(capped.ctx)
    await capped.create("acme", "c")
    assert capped.gate.check("c", "credits", user="u1").remaining == 10
    rows = await capped.db.fetch(
        """SELECT per, who, used, "limit", resets_at FROM tallyd.caps
           WHERE meter = 'credits' ORDER BY per"""
    )
    assert list(map(tuple, rows)) == [
        ("day", None, 250, 300, january(2)),
        ("window", "u1", 190, 200, january(31)),
    ]


async def test_usage_from_before_a_plan_or_a_catalog_had_the_cap_counts(start):
    system = await start(CREDITS[: CREDITS.index("caps = [")])
    await system.create()
    await system.use(100, meter="credits", user="u")
    system.gate.consume("acme", "large", 10)
    await system.deploy(CREDITS)
    system.gate.consume("acme", "credits", 20, user="u")
    await adjustments.assign_plan(system.ctx, "acme", "capped", "test")
    for _ in range(2):
        assert [system.gate.check("acme", "credits", user=u).remaining for u in "uv"] == [80, 130]
        await system.run("aggregate_usage")
    await adjustments.set_exemption(system.ctx, "acme", "credits", True)
    assert system.gate.consume("acme", "large", 5000)


async def test_usage_in_flight_counts_for_its_user_when_the_first_cap_comes(start):
    plain = 'default_plan = "free"\nmeters.events = {}\n[plans.free]\nquotas = { events = 1000 }\n'
    cap = 'caps = [{ meter = "events", per = "day", each = "user", limit = 100 }]'
    system = await start(plain)
    await system.create()
    # The second takes the shortcut.
    assert all(system.gate.consume("acme", "events", 30, user="u") for _ in range(2))
    assert system.gate.settle("acme", "events", 10, id="late", user="u")
    for catalog in (plain + cap, plain, plain + cap):
        await system.deploy(catalog)
    for _ in range(2):
        assert [system.gate.check("acme", "events", user=u).remaining for u in "uv"] == [30, 100]
        await system.run("aggregate_usage")


async def test_a_dated_event_is_judged_in_its_own_period(capped):
    await capped.use(10, "a")
    await capped.advance("2d")
    assert named(capped.gate.consume("a", "events", at=january(1)))[:3] == ("hour", "workspace", 10)
    assert capped.gate.consume("a", "events", at=january(1, 1))
    await capped.advance("7d")
    assert capped.gate.consume("a", "events", at=january(1, 2)).error == "time_out_of_range"


async def test_a_day_from_before_the_account_gives_no_room(start):
    system = await start('window = "calendar_month"\n' + CREDITS, now="2027-01-20T12:00:00Z")
    await system.create()
    await adjustments.assign_plan(system.ctx, "acme", "capped", "test")
    asked = (system.gate.consume("acme", "credits", user="u", at=january(day)) for day in (20, 19))
    assert [answer.error for answer in asked] == [None, "time_out_of_range"]


async def test_a_repeat_that_postgres_drops_leaves_nothing_in_a_cap(capped):
    await capped.use(1, "a", "large", id="e", user="u1")
    assert capped.gate.consume("a", "large", 30, id="e", user="u2")
    await capped.run("aggregate_usage")
    assert [capped.gate.check("a", "credits", user=u).remaining for u in ("u1", "u2")] == [195, 200]


async def test_old_figures_and_those_of_an_erased_account_are_dropped(capped):
    await capped.use(1, "a")
    await capped.advance("20d")
    await capped.use(1, "a")
    assert await capped.redis.hlen(keys.CAPS + "acme") == 2
    assert (await capped.http.delete("/v1/accounts/acme")).is_success
    assert not await capped.redis.exists(keys.CAPS + "acme")
    assert await capped.db.fetchval("SELECT count(*) FROM tallyd.cap_counters") == 0


async def test_the_plans_are_listed_with_their_caps_and_costs(ai):
    listed = (await ai.http.get("/v1/plans")).json()
    daily = {"meter": "credits", "per": "day", "each": "account", "limit": 300}
    assert (listed["plans"][0]["caps"], listed["plans"][1]["caps"][0]) == ([], daily)
    assert listed["meters"]["large"]["costs"] == {"credits": 5}
    printed = " ".join((await ai.cli("plans")).split())
    assert "large credits=5" in printed and "capped credits 200 window user" in printed


async def test_the_command_line_reserves_and_explains(capped):
    asked = "a", "large", 30, "--id", "r", "--json"
    assert (await capped.cli("gate", "reserve", *asked, "--user", "u"))["held"] == 30
    assert "each user" in await capped.cli(
        "gate", "check", "b", "small", 51, "--user", "u", expect=1
    )
    await capped.use(7, "a", "credits", user="u")
    usage = " ".join((await explain(capped.ctx, "acme")).usage)
    assert "Each unit of large also counts as 5 credits." in usage
    assert "credits is capped at 200 per window for each user: 7 used by u" in usage
    assert "credits: another 150 are reserved" in usage
    assert (await capped.cli("gate", "settle", *asked))["used"] == 30
    [finding] = [finding async for finding in check_clients(capped.ctx)]
    assert "has costs and caps, which tallyd_client 0.1.0 does not enforce" in finding.message
