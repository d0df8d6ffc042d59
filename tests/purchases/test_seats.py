import math

from billing.operations.catalog_deploy import apply_catalog_to_accounts
from tests.harness import ADMIN
from tests.purchases.shop import Shop


async def limits(shop):
    """As the account, the gate and the SQL view each have them."""
    shown = (await shop.system.account())["limits"]
    assert await shop.system.db.fetchval("SELECT limits FROM tallyd.entitlements") == shown
    assert shop.system.gate.entitlements("acme").limits == shown
    return shown


async def test_more_seats_apply_at_once_and_fewer_at_the_periods_end(seats):
    shop = seats
    assert (await limits(shop))["seats"] == 5
    first = await shop.post("checkout", plan="team", quantity=3)
    assert await shop.post("checkout", plan="team", quantity=12) != first
    await shop.buy("team", quantity=12)
    await shop.deliver()
    assert (await limits(shop))["seats"] == 12 and await shop.alerts() == []
    await shop.advance("10d")
    assert (await shop.post("change-plan", quantity=15))["quantity"] == 15
    assert (await shop.told("account.changed", "app"))[-1]["quantity"] == 15
    account = await shop.post("change-plan", plan="team", quantity=4)
    assert (account["limits"]["seats"], account["pending_change"]["quantity"]) == (15, 4)
    account = await shop.renew("22d")
    assert (account["limits"]["seats"], account["pending_change"]) == (4, None)
    assert shop.charged == [14_400, round(18_000 * 21 / 31) - round(14_400 * 21 / 31), 4800]


async def test_seats_that_are_changed_in_the_portal_follow(start, keyed):
    shop = await Shop.with_seats(start, keyed)
    [item] = shop.subscribe("price_team", quantity=6)["items"]["data"]
    await shop.advance("1h")
    shop.stripe.change_items(shop.id, {"id": item["id"], "quantity": 9})
    await shop.deliver(shop.stripe.take()[::-1])
    assert (await limits(shop))["seats"] == 9
    row = await shop.system.db.fetchrow(
        "SELECT currency, amount, period_months FROM tallyd.subscriptions"
    )
    assert tuple(row) == ("usd", 10_800, 1)


async def test_a_change_of_seats_keeps_a_pending_plan_and_the_other_way_round(seats):
    shop = seats

    async def after(**change):
        account = await shop.post("change-plan", **change)
        pending = account["pending_change"] or {}
        return account["plan"], account["quantity"], pending.get("plan"), pending.get("quantity")

    await shop.buy("business", quantity=10)
    assert await after(plan="team") == ("business", 10, "team", None)
    for _ in range(2):
        assert await after(plan="business", quantity=12) == ("business", 12, "team", None)
    assert await after(quantity=7) == ("business", 12, "team", 7)
    assert await after(plan="business") == ("business", 12, "business", 7)
    assert await after(plan="team") == ("business", 12, "team", 7)
    account = await shop.renew()
    assert (account["plan"], account["quantity"], shop.charged[-1]) == ("team", 7, 8400)
    assert await after(quantity=3) == ("team", 7, "team", 3)
    assert await after(plan="business") == ("business", 7, "business", 3)
    account = await shop.renew("28d")
    assert (account["plan"], account["quantity"], shop.charged[-1]) == ("business", 3, 7200)


async def test_a_pending_plan_outlives_a_declined_card_and_a_change_cut_short(seats):
    shop = seats
    await shop.buy("business", quantity=2)
    await shop.post("change-plan", plan="team")
    shop.stripe.decline(shop.customer)
    await shop.post("change-plan", 402, quantity=5)
    shop.stripe.decline(shop.customer, False)
    shop.stripe.fail_next(500, math.inf, "/v1/subscription_schedules", "POST")
    assert "upgrade was made" in (await shop.post("change-plan", 503, quantity=5))["message"]
    assert (await shop.system.account())["quantity"] == 5
    shop.stripe.heal()
    await shop.post("change-plan", quantity=5)
    account = await shop.renew()
    assert (account["plan"], account["quantity"]) == ("team", 5)
    assert shop.charged == [4800, 7200, 6000]


async def test_a_flat_plan_takes_no_seats_and_inherits_none(seats):
    shop = seats
    for body in ({"plan": "solo", "quantity": 2}, {"plan": "team", "quantity": 0}):
        assert "quantity" in (await shop.post("checkout", 422, **body))["message"]
    await shop.buy("solo")
    await shop.post("change-plan", 422, quantity=2)
    await shop.post("change-plan", 422)
    assert (await shop.post("change-plan", plan="team", quantity=8))["limits"]["seats"] == 8
    await shop.post("change-plan", plan="solo")
    await shop.post("change-plan", quantity=9)
    assert (await shop.renew())["limits"]["seats"] == 1 and shop.charged[-1] == 900


async def test_seats_keep_the_interval_and_a_cancellation(seats):
    shop = seats
    await shop.buy("team_annual", quantity=2)
    await shop.post("cancel")
    account = await shop.post("change-plan", plan="team", quantity=3)
    assert (account["interval"], account["quantity"]) == ("annual", 3)
    assert (await shop.post("change-plan", quantity=1))["subscription"]["cancel_at"]


async def test_quarterly_lies_between_monthly_and_annual(seats):
    shop = seats
    await shop.buy("team", quantity=4)
    await shop.post("change-plan", quantity=2)
    account = await shop.post("change-plan", plan="TEAM_QUARTERLY")
    assert (account["interval"], account["quantity"]) == ("quarterly", 2)
    assert account["subscription"]["current_period_end"].startswith("2027-04-01")
    assert (await shop.post("change-plan", plan="team", interval="annual"))["interval"] == "annual"
    account = await shop.post("change-plan", plan="team", interval="quarterly")
    assert account["pending_change"]["interval"] == "quarterly"
    assert (await shop.renew("366d"))["interval"] == "quarterly" and shop.charged[-1] == 6600
    await shop.post("change-plan", 422, plan="business_quarterly")
    await shop.post("change-plan", 422, plan="team_quarterly", interval="annual")


async def test_ops_override_a_limit_as_they_do_a_quota(seats):
    shop, path = seats, "/v1/accounts/acme/overrides"
    await shop.buy("team", quantity=4)
    await shop.deliver()
    for limit in (30, None):
        body = {"meter": "seats", "limit": limit, "reason": "Pilot"}
        await shop.system.http.post(path, json=body, headers=ADMIN)
        assert await limits(shop) == {"seats": limit, "projects": 20}
    await shop.system.http.delete(f"{path}/seats?reason=Over", headers=ADMIN)
    assert (await limits(shop))["seats"] == 4


async def test_money_back_covers_the_plan_and_the_seats_that_were_added_to_it(seats):
    shop = seats
    text = (shop.system.folder / "tallyd.toml").read_text()
    await shop.system.deploy(text + "[refunds]\nmoney_back_days = 14\n")
    await shop.buy("team", quantity=4)
    await shop.post("change-plan", quantity=5)
    assert (await shop.post("refund"))["amount"] == sum(shop.charged) == 6000


async def test_a_quantity_that_the_last_release_did_not_store_is_not_taken_for_one(seats):
    shop = seats
    await shop.buy("team", quantity=12)
    await shop.deliver()
    await shop.system.db.execute(
        """UPDATE tallyd.subscriptions SET versions = versions
               #- '{0,state,account}' #- '{0,state,terms,prices,0,quantity}';
           UPDATE tallyd.state SET conform_after = '', conform_subscriptions_after = ''"""
    )
    await apply_catalog_to_accounts(shop.system.ctx)
    assert (await limits(shop))["seats"] == 5
    await shop.system.run("reconcile_subscriptions")
    assert (await limits(shop))["seats"] == 12
