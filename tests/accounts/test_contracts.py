"""Assigned plans and overrides that end, and overrides of features."""

from datetime import timedelta

import pytest

from billing.accounts.adjustments import assign_plan, override_quota, remove_override
from billing.accounts.packs import give_pack, list_packs
from schedules.due import find_due_work
from tests.accounts.test_old_terms import BASE, day, limit
from tests.harness import ADMIN, eventually
from tests.stripe.scenes import column, deliver, sub_event
from tests.upgrade.released_client import ReleasedGate


@pytest.fixture
async def system(start):
    system = await start(BASE + '[packs.small]\nmeter = "events"\nquantity = 1000')
    await system.create()
    return system


async def alerts(system):
    return await column(system, "SELECT message FROM tallyd.ops_alerts ORDER BY key")


async def work(system):
    """What the scheduler does."""
    assert (await find_due_work(system.ctx)).contracts_to_end
    await system.run("end_contracts")
    assert not (await find_due_work(system.ctx)).contracts_to_end


async def test_a_contract_is_announced_and_then_gives_way_to_the_subscription(system):
    await deliver(system, sub_event("created", 0))
    await assign_plan(system.ctx, "acme", "pro", "contract", day(20))
    await override_quota(system.ctx, "acme", "events", 250_000, "contract", day(20))
    assert (await limit(system), await alerts(system)) == (250_000, [])
    await system.advance("6d")
    await work(system)
    plan, override = await alerts(system)
    assert "plan pro of the account 'acme' ends at 2027-01-20 00:00 UTC" in plan
    assert "override of events" in override

    await system.advance("14d")
    acme = await system.account()
    assert (acme["plan"], acme["interval"]) == ("growth", "monthly")
    assert await column(system, 'SELECT "limit" FROM tallyd.quotas') == [500]
    await work(system)
    assert (await limit(system), await alerts(system)) == (500, [])
    with ReleasedGate.from_url(system.variables["REDIS_URL"], timeout=10) as gate:
        assert gate.check("acme", "events").limit == 500
    kinds = await column(system, "SELECT kind FROM tallyd.audit")
    assert {"assigned_plan_ended", "override_ended"} <= set(kinds)


async def test_a_running_worker_ends_a_contract_unasked(system):
    await assign_plan(system.ctx, "acme", "pro", "contract", day(1) + timedelta(minutes=7))
    system.start_worker()
    await system.run_until_idle()
    await system.advance("7m")
    query = "SELECT true FROM tallyd.audit WHERE kind = 'assigned_plan_ended'"
    await eventually(lambda: system.db.fetchval(query), 60)


async def test_renewing_clears_the_alert_and_no_end_means_for_good(system):
    await assign_plan(system.ctx, "acme", "pro", "pilot", day(3))
    assert len(await alerts(system)) == 1
    await assign_plan(system.ctx, "acme", "pro", "signed")
    await system.advance("5d")
    assert (await limit(system), await alerts(system)) == (9000, [])


async def test_an_endless_override_that_outlives_its_plan_raises_an_alert(system):
    await assign_plan(system.ctx, "acme", "pro", "contract", day(20))
    await override_quota(system.ctx, "acme", "events", 250_000, "contract")
    await system.advance("20d")
    await work(system)
    await deliver(system, sub_event("created", 20 * 86_400))
    [alert] = await alerts(system)
    assert "is now on growth, and still has an override of events" in alert
    await remove_override(system.ctx, "acme", "events", "over")
    assert (await limit(system), await alerts(system)) == (500, [])


async def test_arrears_raise_no_alert_about_an_override(system):
    await deliver(system, sub_event("created", 0))
    await override_quota(system.ctx, "acme", "events", 700, "goodwill")
    for second, status in enumerate(["unpaid", "active"], 1):
        await deliver(system, sub_event("updated", second, status))
        assert not [alert for alert in await alerts(system) if "override" in alert]


@pytest.mark.parametrize("has_worker", [True, False])
async def test_packs_pay_by_when_the_terms_ended(system, has_worker):
    await assign_plan(system.ctx, "acme", "growth", "contract", day(6))
    await override_quota(system.ctx, "acme", "events", 800, "contract", day(3))
    await give_pack(system.ctx, "acme", "small", "test")
    for _ in range(4):
        await system.advance("2d")
        if has_worker:
            await system.run("end_contracts")
    # Within the override's 800, then 100 beyond the plan's 500, then 5 beyond the free plan's 10.
    for n, units in ((2, 450), (4, 150), (7, 5)):
        await system.use(units, at=(day(n) + timedelta(hours=1)).isoformat())
    await system.run("end_contracts")
    assert [pack.spent for pack in await list_packs(system.ctx, "acme")] == [105]


async def test_an_end_that_leaves_an_account_over_its_quota_sends_one_email(system):
    await override_quota(system.ctx, "acme", "events", 800, "pilot", day(3))
    await system.use(100)
    await system.advance("3d")
    await system.use(1)
    await work(system)
    sent = await column(system, "SELECT kind FROM tallyd.notices WHERE channel = 'email'")
    assert sent == ["quota_exceeded"]
    assert not system.gate.consume("acme", "events").allowed


async def test_a_feature_is_given_and_taken_over_http_and_on_the_command_line(system):
    body = {"meter": "features.sso", "limit": True, "until": "2027-02-01", "reason": "pilot"}
    acme = (await system.http.post("/v1/accounts/acme/overrides", json=body, headers=ADMIN)).json()
    assert acme["overrides"] == [
        {"meter": "features.sso", "limit": True, "until": "2027-02-01T00:00:00Z"}
    ]
    assert acme["features"] == list(system.gate.entitlements("acme").features) == ["sso"]
    await assign_plan(system.ctx, "acme", "growth", "contract")
    await system.cli(
        "account", "override", "acme", "features.sso", "false", "--until=2027-01-09", "--reason=x"
    )
    assert not system.gate.entitlements("acme").features
    await system.advance("9d")
    await work(system)
    assert list(system.gate.entitlements("acme").features) == ["sso"]


async def test_a_faulty_contract_is_refused_with_its_cause(system):
    for route, body, words in [
        ("assign-plan", {"plan": "pro", "until": "2026-01-01"}, "in the next 100 years"),
        ("assign-plan", {"plan": None, "until": "2028-01-01"}, "until needs a plan"),
        ("overrides", {"meter": "events", "limit": True}, "must be a whole number"),
        ("overrides", {"meter": "features.sso", "limit": 1}, "must be true or false"),
        ("overrides", {"meter": "features.ssso", "limit": True}, "no feature"),
    ]:
        path = f"/v1/accounts/acme/{route}"
        answer = await system.http.post(path, json=body | {"reason": "test"}, headers=ADMIN)
        assert (answer.status_code, words in answer.json()["message"]) == (422, True), answer.text
