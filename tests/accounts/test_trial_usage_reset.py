"""`reset_on_subscribe` goes by when things happened, in whatever order a worker hears of them."""

from datetime import timedelta
from itertools import permutations

import pytest

from billing.accounts.adjustments import grant_units
from billing.operations.explain import explain
from tests.packs.shelf import figures, give, left
from tests.standins import ResendStandIn, event, subscription
from tests.stripe.scenes import ACME, alerts, deliver
from tests.upgrade.scene import mail_variables

RULES = ["calendar_month", "30d", "billing_month"]


def catalog(window="calendar_month", grace=0):
    return f"""
        window = "{window}"
        trial = {{ plan = "starter", days = 14, reset_on_subscribe = true }}
        meters.credits = {{ grace_percent = {grace} }}
        meters.images = {{ costs = {{ credits = 10 }} }}
        meters.people = {{ aggregation = "unique_users" }}
        meters.disk = {{ aggregation = "latest" }}
        packs.small = {{ meter = "credits", quantity = 500 }}
        [plans.starter]
        monthly = {{ amount = 900, prices = ["price_starter"] }}
        quotas = {{ credits = 1000, people = 2, disk = 10 }}
        [plans.pro]
        monthly = {{ amount = 2900, prices = ["price_pro"] }}
        quotas = {{ credits = 5000 }}
    """


async def on_trial(start, *options, **more):
    system = await start(catalog(*options), **more)
    await system.create()
    await system.advance("2d")
    return system


async def subscribes(system, price="price_starter", status="active", **fields):
    """In Stripe, between two pauses. Returns the webhook, which is yet to be delivered."""
    await system.advance("10m")
    fields = {"created": await system.ctx.now()} | fields
    made = subscription("sub_1", "cus_1", price, status, metadata=ACME, **fields)
    webhook = event(
        "customer.subscription.updated", made, int((await system.ctx.now()).timestamp())
    )
    await system.advance("10m")
    return webhook


async def room(system):
    """Once the gate, the API and the view agree, and a recount finds nothing to correct."""
    assert (await system.run("recompute_counters"))["drifted"] == 0
    used, limit = await figures(system)
    return limit - used


@pytest.mark.parametrize("window", RULES)
async def test_usage_that_waits_for_a_worker_is_forgiven_and_no_email_goes(start, window):
    system = await on_trial(start, window)
    assert system.gate.consume("acme", "credits", 1000)
    await deliver(system, await subscribes(system))
    assert system.gate.check("acme", "credits").remaining <= 1000
    await system.run("aggregate_usage")
    assert await figures(system) == (0, 1000)
    assert await system.notices() == []


@pytest.mark.parametrize("window", RULES)
async def test_what_a_pack_paid_for_is_not_forgiven(start, window):
    system = await on_trial(start, window)
    await give(system)
    await system.use(1400, meter="credits")
    await deliver(system, await subscribes(system))
    assert (await room(system), await left(system)) == (1100, [100])
    assert not system.gate.consume("acme", "credits", 1101)
    assert system.gate.consume("acme", "credits", 1100)
    await system.run("aggregate_usage")
    assert (await room(system), await left(system)) == (0, [0])


@pytest.mark.parametrize("window", RULES)
async def test_the_order_in_which_a_worker_hears_makes_no_difference(start, window):
    system = await start(catalog(window))
    for n, order in enumerate(permutations(["before", "webhook", "after"])):
        await system.create(id := f"a{n}")
        await give(system, account=id)
        news = {"before": (1400, await system.advance("1h"))}
        ours = {"metadata": {"user_id": id}, "created": await system.advance("10m")}
        made = subscription(f"sub_{n}", f"cus_{n}", "price_pro", "active", **ours)
        news["after"] = 1200, await system.advance("10m")
        await system.advance("10m")
        for name in order:
            if name == "webhook":
                await deliver(system, event("customer.subscription.created", made))
            else:
                await system.use(news[name][0], id, "credits", at=news[name][1].isoformat())
        assert await figures(system, id) == (1200, 5100), order
        assert await left(system, id) == [100], order
    assert (await system.run("recompute_counters"))["drifted"] == 0


@pytest.mark.parametrize("window", RULES)
async def test_a_pack_that_comes_before_a_late_webhook_is_drawn_on_by_the_new_quota(start, window):
    system = await on_trial(start, window)
    await system.use(900, meter="credits")
    webhook = await subscribes(system)
    await system.use(600, meter="credits")
    await give(system)
    await system.use(450, meter="credits")
    await deliver(system, webhook)
    assert (await room(system), await left(system)) == (450, [450])


async def test_a_correction_counts_on_its_own_side_of_the_subscription(start):
    system = await on_trial(start)
    await give(system)
    await system.use(1400, meter="credits")
    then = (await system.ctx.now()).isoformat()
    await deliver(system, await subscribes(system))
    await system.use(-600, meter="credits", at=then)
    assert (await figures(system), await left(system)) == ((0, 1500), [500])
    await system.use(-50, meter="credits")
    assert await room(system) == 1550
    assert "to -50" in await alerts(system)


async def test_grace_and_emails_go_by_the_paid_quota_and_a_grant_stays(start):
    system = await on_trial(start, "calendar_month", 10)
    await grant_units(system.ctx, "acme", "credits", 200, "test")
    await deliver(system, webhook := await subscribes(system))
    await system.use(900, meter="images", at="2027-01-02T00:00:00Z")
    await deliver(system, webhook | {"id": "evt_again"})
    assert await system.notices() == []
    assert not system.gate.consume("acme", "credits", 1321)
    assert system.gate.consume("acme", "credits", 1320)
    await system.run("aggregate_usage")
    said = str(await explain(system.ctx, "acme"))
    assert "It counts usage from 2027-01-03 00:10" in said and "1,320 from acme" in said


async def test_users_are_counted_anew_and_gauges_are_not(start):
    system = await on_trial(start)
    await system.use(meter="people", user="stored")
    await system.use(7, meter="disk")
    assert system.gate.consume("acme", "people", user="waiting")
    await deliver(system, await subscribes(system))
    await system.run("aggregate_usage")
    assert system.gate.check("acme", "people").used == 0
    allowed = [
        bool(system.gate.consume("acme", "people", user=u)) for u in ("a", "stored", "waiting")
    ]
    assert allowed == [True, True, False]
    await system.run("aggregate_usage")
    await room(system)
    assert (await system.used(meter="people"), await system.used(meter="disk")) == (2, 7)


async def test_a_subscription_in_the_last_hour_of_a_window(start):
    system = await on_trial(start, now="2027-01-29T23:05:00Z")
    await system.use(700, meter="credits")
    webhook = await subscribes(system)
    await system.use(30, meter="credits")
    await deliver(system, webhook)
    assert await room(system) == 970


async def test_the_end_of_stripes_trial_replaces_the_grant_that_an_older_version_made(start):
    system = await on_trial(start)
    began = await system.ctx.now()
    ends = began + timedelta(days=3)
    trial = {"created": began, "trial_end": int(ends.timestamp())}
    await deliver(system, await subscribes(system, status="trialing", **trial))
    await system.db.execute(
        """INSERT INTO tallyd.grants
           VALUES ('acme', 'credits', 300, tallyd.now(), 'trial:credits:2027-01-01 00:00:00+00')"""
    )
    await system.use(800, meter="credits")
    assert await room(system) == 500
    await system.advance("3d")
    await system.use(40, meter="credits")
    await deliver(system, await subscribes(system, period_end=ends + timedelta(days=30), **trial))
    assert await figures(system) == (40, 1000)


@pytest.mark.parametrize(("window", "used"), [("30d", 2300), ("billing_month", 1200)])
async def test_without_a_reset_no_pack_pays_for_what_the_new_quota_covered(start, window, used):
    system = await start(catalog(window).replace("subscribe = true", "subscribe = false"))
    await system.create()
    await give(system)
    await system.use(1100, meter="credits")
    webhook = await subscribes(system, "price_pro")
    await system.use(1200, meter="credits")
    await deliver(system, webhook)
    assert (await system.used(meter="credits"), await left(system)) == (used, [400])
    assert await room(system) == {"30d": 3200, "billing_month": 4200}[window]


async def test_a_date_in_the_trial_is_no_way_past_the_quota(start):
    system = await on_trial(start)
    then = await system.ctx.now()
    await deliver(system, await subscribes(system))
    refused = system.gate.consume("acme", "credits", 1000, at=then)
    assert (refused.error, "a subscription has reset" in refused.message) == (
        "time_out_of_range",
        True,
    )
    assert system.gate.consume("acme", "credits", 1000, at=await system.ctx.now())


@pytest.mark.parametrize("window", RULES)
@pytest.mark.parametrize(("after", "told"), [(0, []), (900, [80]), (1000, [100])])
async def test_the_app_hears_only_of_thresholds_that_outlast_the_reset(start, window, after, told):
    system = await on_trial(start, window)
    assert system.gate.consume("acme", "credits", 1000)
    webhook = await subscribes(system)
    await system.use(after, meter="credits")
    await deliver(system, webhook)
    waiting = await system.db.fetch(
        "SELECT data FROM tallyd.notices WHERE kind = 'quota.threshold_crossed' AND state = 'pending'"
    )
    assert [data["threshold"] for (data,) in waiting] == told


async def test_a_real_worker_behind_a_backlog_leaves_the_whole_quota_and_sends_no_email(start):
    with ResendStandIn() as resend:
        system = await on_trial(start, **mail_variables(resend))
        await system.create("busy")
        for _ in range(3):
            flood = [{"workspace": "busy", "meter": "credits", "quantity": 0}] * 10_000
            assert (await system.http.post("/v1/usage", json=flood)).status_code == 202
        assert system.gate.consume("acme", "credits", 1000)
        await system.post_webhook(await subscribes(system))
        await system.run_until_idle()
        assert ((await system.account())["status"], await room(system)) == ("active", 1000)
        assert resend.sent("acme@example.com") == []
