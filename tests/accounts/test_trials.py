import asyncio

import pytest

from billing.accounts.adjustments import assign_plan
from tests.catalogs import SMALL
from tests.harness import ADMIN, catalog_text
from tests.standins import event, subscription

ENDING, EXPIRED = ("acme", "trial_ending"), ("acme", "trial_expired")


async def subscribe(system, status="active", kind="created", price="price_growth"):
    now = await system.ctx.now()
    held = subscription("sub_1", "cus_1", price, status, metadata={"user_id": "acme"}, created=now)
    await system.post_webhook(event(f"customer.subscription.{kind}", held))
    await system.run_until_idle()


async def extend(system, days):
    body = {"days": days, "reason": "asked nicely"}
    return await system.http.post("/v1/accounts/acme/extend-trial", json=body, headers=ADMIN)


async def test_a_trial_is_reminded_once_and_expired_once(system):
    await system.create()
    for span, mails in (
        ("4d23h", []),
        ("2h", [ENDING]),
        ("1d", [ENDING]),
        ("1d", [ENDING, EXPIRED]),
    ):
        await system.advance(span)
        await asyncio.gather(system.run("expire_trials"), system.run("expire_trials"))
        assert await system.notices() == mails
    account = await system.account()
    assert (account["status"], account["plan"]) == ("expired", None)
    assert system.gate.check("acme").error == "trial_expired"


async def test_after_downtime_an_ended_trial_gets_no_reminder(system):
    await system.create()
    await system.advance("10d")
    assert (await system.account())["status"] == "expired"
    assert (await system.run("expire_trials", dry_run=True))["expired"]["first"] == ["acme"]
    assert await system.notices() == []
    await system.run("expire_trials")
    assert await system.notices() == [EXPIRED]


async def test_the_sweep_never_touches_an_account_that_pays(system):
    await system.create()
    await subscribe(system)
    await system.advance("10d")
    await system.run("expire_trials")
    assert ((await system.account())["status"], await system.notices()) == ("active", [])
    assert (await extend(system, 5)).status_code == 409


async def test_an_incomplete_subscription_leaves_the_trial_running(system):
    await system.create()
    await subscribe(system, "incomplete")
    await subscribe(system, "incomplete", "deleted")
    account = await system.account()
    assert (account["status"], account["plan"]) == ("trialing", "starter")


async def test_cancelling_does_not_bring_the_trial_back_but_ops_can(system):
    await system.create()
    await subscribe(system)
    await subscribe(system, "canceled", "deleted")
    account = await system.account()
    assert (account["status"], account["plan"]) == ("canceled", None)
    assert account["delete_after"].startswith("2027-04-01")
    account = (await extend(system, 3)).json()
    assert (account["status"], account["plan"], account["delete_after"]) == (
        "trialing",
        "starter",
        None,
    )


async def test_an_extension_runs_from_the_end_or_from_now_and_is_reminded_anew(system):
    await system.create()
    assert (await extend(system, 3)).json()["trial_ends_at"].startswith("2027-01-11")
    await system.advance("9d")
    await system.run("expire_trials")
    await system.advance("11d")
    await system.run("expire_trials")
    assert (await extend(system, 1)).json()["trial_ends_at"].startswith("2027-01-22")
    assert system.gate.check("acme")
    await system.run("expire_trials")
    assert await system.notices() == [ENDING, EXPIRED, ENDING]


async def test_an_explicit_trial_starts_when_asked_and_only_once(start):
    system = await start(SMALL + '[trial]\nplan = "growth"\ndays = 14\nstart = "explicit"')
    assert (await system.create())["status"] == "none"
    both = await asyncio.gather(*(system.http.post("/v1/accounts/acme/trial") for _ in "ab"))
    assert sorted(response.status_code for response in both) == [200, 409]
    assert system.gate.entitlements("acme").plan == "growth"
    await system.advance("15d")
    assert (await system.http.post("/v1/accounts/acme/trial")).json()["error"] == "trial_used"
    assert (await system.create())["plan"] == "free"


async def test_a_plan_that_ops_take_away_is_not_kept_for_an_unknown_price(start):
    system = await start(SMALL.replace("price_growth", "price_other"))
    await system.create()
    await subscribe(system)
    for plan, has in (("growth", "growth"), (None, "free")):
        await assign_plan(system.ctx, "acme", plan, "test")
        assert (await system.account())["plan"] == has


@pytest.mark.parametrize(
    ("window", "reset", "waits"),
    [
        ("30d", "false", None),
        ("30d", "true", None),
        ("30d", "true", "5d"),
        ("calendar_month", "true", None),
        ("billing_month", "true", None),
    ],
)
async def test_a_used_up_trial_does_not_count_against_the_first_paid_window(
    start, window, reset, waits
):
    catalog = catalog_text("pooled").replace('window = "30d"', f'window = "{window}"')
    system = await start(catalog.replace("days = 7", f"days = 7\nreset_on_subscribe = {reset}"))
    await system.create()
    await system.advance("5d")
    await system.use(15_000)
    assert not system.gate.check("acme", "events")
    if waits:
        await system.advance(waits)
    for kind in ("created", "updated"):
        await subscribe(system, kind=kind, price="price_starter")
    if reset == "false":
        assert not system.gate.check("acme", "events")
        return
    left = """SELECT "limit" - used FROM tallyd.quotas"""
    assert await system.db.fetchval(left) == 15_000
    assert system.gate.consume("acme", "events", 15_000)
    await system.run_until_idle()
    await system.run("recompute_counters")
    assert not system.gate.consume("acme", "events", 1)
    assert await system.db.fetchval(left) == 0


async def test_an_account_whose_assigned_plan_is_withdrawn_awaits_deletion(system):
    for id in ("acme", "mistake"):
        await system.create(id)
        await assign_plan(system.ctx, id, "pro", "contract")
    await assign_plan(system.ctx, "mistake", None, "meant for acme")
    await system.advance("100d")
    await assign_plan(system.ctx, "acme", None, "contract over")
    assert (await system.account())["delete_after"].startswith("2027-07-10")
    for span in ("83d", "8d"):
        await system.advance(span)
        await system.run("expire_trials")
        await system.run("apply_retention")
    assert (await system.account("mistake"))["delete_after"] is None
    assert ("acme", "account.deletion_due") in await system.notices("app")
    await assign_plan(system.ctx, "acme", "pro", "renewed")
    assert (await system.account())["delete_after"] is None
