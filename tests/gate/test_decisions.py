from datetime import UTC, datetime

import pytest

from billing.accounts import adjustments
from tallyd_client import AsyncGate, Gate
from tests.catalogs import SMALL
from tests.standins import event, subscription


@pytest.fixture
async def small(start):
    system = await start(SMALL)
    await system.create("acme", "a", "b")
    return system


async def test_consume_counts_only_what_fits_whole(small):
    assert small.gate.consume("a", "events", 60).used == 60
    refused = small.gate.consume("b", "events", 41)
    assert (refused.allowed, refused.error, refused.http_status) == (False, "quota_exceeded", 429)
    assert (refused.used, refused.remaining) == (60, 40)
    assert 29 * 86_400 < int(refused.headers["Retry-After"]) <= 30 * 86_400
    last = small.gate.consume("b", "events", 40)
    assert (last.allowed, last.status, last.remaining) == (True, "hard_limit", 0)
    assert last.resets_at == datetime(2027, 1, 31, tzinfo=UTC)
    await small.run("aggregate_usage")
    assert await small.used() == small.gate.check("a", "events").used == 100


async def test_the_same_id_is_allowed_and_counted_once_even_at_the_cap(small):
    for _ in range(2):
        assert [small.gate.consume("a", "events", 100, id="e1").allowed for _ in "ab"] == [True] * 2
        await small.run("aggregate_usage")
    assert await small.used() == 100
    assert not small.gate.consume("b", "events", id="e1")


async def test_an_id_that_only_postgres_remembers_is_still_counted_once(small):
    await small.use(10, "a", id="e1")
    small.gate.consume("a", "events", 10, id="e1")
    await small.run("aggregate_usage")
    assert await small.used() == small.gate.check("a", "events").used == 10


async def test_a_correction_always_fits(small):
    await small.use(500, "a")
    assert small.gate.consume("a", "events", -1).used == 499


async def test_a_user_already_counted_passes_a_full_quota_of_users(small):
    await small.use(1, "a", "logins", user="u1")
    assert [small.gate.consume("b", "logins", user=u).used for u in ("u1", "u2", "u3")] == [1, 2, 3]
    assert small.gate.consume("a", "logins", user="u4").error == "quota_exceeded"
    assert small.gate.consume("a", "logins", user="u2").allowed
    assert small.gate.consume("a", "logins").error == "user_required"
    await small.run("aggregate_usage")
    assert await small.used(meter="logins") == 3


async def test_a_gauge_is_set_not_added_to_and_may_always_go_down(small):
    await small.use(700, "a", "storage")
    assert small.gate.consume("b", "storage", 200).used == 900
    assert small.gate.consume("b", "storage", 301).error == "quota_exceeded"
    assert small.gate.consume("b", "storage", 300).used == 1000
    assert small.gate.consume("a", "storage", 100).used == 400
    await small.run("aggregate_usage")
    assert await small.used(meter="storage") == small.gate.check("a", "storage").used == 400


async def test_the_worst_meter_decides_unless_one_is_named(small):
    await small.use(85, "a")
    assert (small.gate.check("a").meter, small.gate.check("a").status) == ("events", "warning")
    await small.use(1000, "a", "storage")
    assert (small.gate.check("a").meter, small.gate.check("a").error) == (
        "storage",
        "quota_exceeded",
    )
    assert small.gate.check("a", "events").allowed


async def test_an_exempt_meter_is_counted_and_neither_enforced_nor_alerted(small):
    await adjustments.set_exemption(small.ctx, "acme", "events", True)
    decision = small.gate.consume("a", "events", 5000)
    assert (decision.allowed, decision.status, decision.limit) == (True, "ok", None)
    await small.run("aggregate_usage")
    assert (await small.used(), await small.notices()) == (5000, [])
    await adjustments.set_exemption(small.ctx, "acme", "events", False)
    assert not small.gate.check("a")


async def test_features_are_denied_by_default_and_resources_are_limited(small):
    for feature in ("sso", "ss", "no_plan_has_it"):
        refused = small.gate.check("a", feature=feature)
        assert (refused.error, refused.http_status) == ("feature_not_in_plan", 403)
        assert feature in refused.message
    assert small.gate.check("a", resource="seats", count=2)
    assert small.gate.check("a", resource="seats", count=3).error == "limit_reached"
    await adjustments.assign_plan(small.ctx, "acme", "growth", "contract")
    assert small.gate.check("a", feature="sso")
    assert small.gate.check("a", resource="seats", count=3000)
    assert small.gate.entitlements("a").limits == {"seats": None}


async def test_rate_limits_are_per_workspace_and_minute_with_their_headers(small):
    decisions = [small.gate.rate_limit("a", "read") for _ in range(4)]
    assert [d.headers["X-RateLimit-Remaining"] for d in decisions] == ["2", "1", "0", "0"]
    assert [d.http_status for d in decisions] == [200, 200, 200, 429]
    assert decisions[3].error == "rate_limited"
    assert 0 < int(decisions[3].headers["Retry-After"]) <= 60
    assert decisions[0].headers["X-RateLimit-Limit"] == "3"
    assert small.gate.rate_limit("b", "read")
    assert small.gate.rate_limit("a", "write").limit is None
    await small.advance("1m")
    assert small.gate.rate_limit("a", "read").remaining == 2


async def test_trials_end_and_windows_reset_with_no_worker(start):
    system = await start(SMALL + '[trial]\nplan = "growth"\ndays = 7')
    await system.create()
    assert system.gate.consume("acme", "events", 500)
    await system.advance("7d")
    assert (system.gate.entitlements("acme").status, system.gate.check("acme").limit) == (
        "expired",
        100,
    )
    assert not system.gate.check("acme")
    await system.advance("23d")
    assert system.gate.consume("acme", "events").used == 1


async def test_no_plan_means_no_access(start):
    system = await start(SMALL.replace('default_plan = "free"', ""))
    await system.create()
    await adjustments.grant_units(system.ctx, "acme", "events", 5, "of no use without a plan")
    assert system.gate.entitlements("acme").meters["events"].limit == 0
    gate = system.gate
    for decision in (
        gate.check("acme"),
        gate.consume("acme", "events"),
        gate.rate_limit("acme", "read"),
    ):
        assert (decision.error, decision.http_status) == ("subscription_required", 403)
    assert gate.entitlements("acme").error == "subscription_required"


async def test_an_upgrade_lifts_the_cap_as_soon_as_its_webhook_is_processed(small):
    small.gate.consume("a", "events", 100)
    paid = subscription(price="price_growth", metadata={"user_id": "acme"})
    await small.post_webhook(event("customer.subscription.created", paid))
    await small.run_until_idle()
    decision = small.gate.consume("a", "events")
    assert (decision.allowed, decision.used, decision.limit) == (True, 101, 1000)


async def test_backdated_usage_is_judged_in_its_own_window(small):
    small.gate.consume("a", "events", 99)
    await small.advance("31d")
    await small.run("aggregate_usage")
    assert not small.gate.consume("a", "events", 2, at="2027-01-15T00:00:00Z")
    assert small.gate.consume("a", "events", 1, at="2027-01-15T00:00:00Z").used == 100
    assert small.gate.check("a", "events").used == 0
    for at in ("2026-01-01T00:00:00Z", "2027-03-01T00:00:00Z"):
        assert small.gate.consume("a", "events", at=at).error == "time_out_of_range"


async def test_with_enforcement_off_all_is_counted_and_nothing_refused(start):
    system = await start(SMALL, TALLYD_ENFORCE="false")
    await system.create()
    assert system.gate.consume("acme", "events", 500).status == "hard_limit"
    assert system.gate.check("acme", feature="sso")
    assert all(system.gate.rate_limit("acme", "read") for _ in range(5))
    assert system.gate.consume("later", "events", 7)
    system.gate.flush()
    await system.create("later")
    await system.run("aggregate_usage")
    assert (await system.used(), await system.used("later")) == (500, 7)


async def test_rate_limits_can_be_off_alone(start):
    system = await start(SMALL, TALLYD_RATE_LIMITS="false")
    await system.create()
    assert [system.gate.rate_limit("acme", "read").used for _ in range(5)] == [1, 2, 3, 4, 5]
    assert not system.gate.consume("acme", "events", 101)


async def test_an_app_can_switch_enforcement_off_for_itself(small, monkeypatch):
    monkeypatch.setenv("TALLYD_ENFORCE", "false")
    with Gate.from_url(small.variables["REDIS_URL"], timeout=10) as gate:
        assert gate.consume("a", "events", 101)
    assert not small.gate.check("a")


async def test_each_request_is_one_call_to_redis(small):
    gate = small.gate

    def ask_all():
        gate.check("a"), gate.consume("a", "events")
        gate.rate_limit("a", "read"), gate.entitlements("a")

    ask_all()  # Redis gets each script at its first use.
    async with small.redis.monitor() as monitor:
        ask_all()
        await small.redis.echo("end")
        calls = []
        while (seen := await monitor.next_command())["command"] != "ECHO end":
            calls += [seen] * (seen["client_type"] != "lua")
    # tallyd's own connection may check whose Redis it is before its ECHO.
    calls = [c["command"].split()[0] for c in calls if not c["command"].startswith("HMGET tallyd:")]
    assert [call for call in calls if call not in ("CLIENT", "AUTH", "SELECT")] == ["EVALSHA"] * 4


async def test_the_async_gate_gives_the_same_answers(small):
    async with AsyncGate.from_url(small.variables["REDIS_URL"], timeout=10) as gate:
        assert (await gate.consume("a", "events", quantity=5, id="e1")).used == 5
        assert await gate.check("a") == small.gate.check("a")
        assert await gate.entitlements("a") == small.gate.entitlements("a")
        assert (await gate.rate_limit("a", "read")).remaining == 2
        gate.record("a", "events", 2)
        await gate.record("a", "events", 3)
    await small.run("aggregate_usage")
    assert await small.used() == 10


async def test_the_sql_view_agrees_with_the_gate(start):
    system = await start(SMALL + '[trial]\nplan = "growth"\ndays = 7')
    await system.create("acme", "a")
    await system.use_all(
        [
            {"workspace": "a", "meter": m, "quantity": 90, "user": "u"}
            for m in ("events", "logins", "storage")
        ]
    )
    for step in (
        lambda: adjustments.grant_units(system.ctx, "acme", "events", 5, "goodwill"),
        lambda: system.advance("8d"),
        lambda: adjustments.override_quota(system.ctx, "acme", "storage", 90, "abuse"),
        lambda: adjustments.override_quota(system.ctx, "acme", "logins", None, "pilot"),
        lambda: system.advance("23d"),
        lambda: adjustments.set_exemption(system.ctx, "acme", "events", True),
    ):
        await step()
        row = await system.db.fetchrow("SELECT * FROM tallyd.entitlements WHERE workspace = 'a'")
        gate, shown = system.gate.entitlements("a").to_dict(), await system.account()
        for column in ("status", "plan", "features", "limits", "meters"):
            assert row[column] == gate[column] == shown[column]


async def test_a_repeat_that_postgres_drops_leaves_no_reading_or_user_at_the_gate(small):
    await small.use(900, "a", "storage", id="first")
    await small.use(5, "a", "storage")
    await small.use(1, "a", "logins", id="login", user="u1")
    small.gate.consume("a", "storage", 900, id="first")
    small.gate.consume("a", "logins", id="login", user="u2")
    await small.run("aggregate_usage")
    meters = small.gate.entitlements("a").meters
    assert (meters["storage"].used, meters["logins"].used) == (5, 1)


async def test_readings_and_users_in_flight_outlast_a_whole_snapshot(small):
    small.gate.consume("a", "storage", 70)
    small.gate.consume("a", "logins", user="first user")
    await adjustments.assign_plan(small.ctx, "acme", "growth", "test")
    assert small.gate.check("a", "storage").used == 70
    assert small.gate.consume("b", "logins", user="first user").used == 1
    await small.run("aggregate_usage")
    assert await small.redis.keys("tallyd:*flight:*") == []


async def test_an_account_made_again_after_its_erasure_has_seen_no_id(small):
    small.gate.consume("a", "events", 5, id="1")
    await small.run("aggregate_usage")
    await small.http.delete("/v1/accounts/acme")
    await small.advance("1m")
    await small.create("acme", "a")
    assert small.gate.consume("a", "events", 7, id="1").used == 7


async def test_any_text_reaches_postgres_as_it_was_given(small):
    name, odd = "bücher 📚|;", "a\r\n$3\r\n*é"
    await small.create("other", name)
    assert small.gate.consume(name, "logins", id=odd, user=odd).used == 1
    await small.run("aggregate_usage")
    row = await small.db.fetchrow("SELECT workspace, id, user_id FROM tallyd.usage_events")
    assert (tuple(row), await small.redis.keys("tallyd:*flight:*")) == ((name, odd, odd), [])
