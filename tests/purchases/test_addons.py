import math

import pytest

from billing.catalog.loader import parse_catalog
from billing.errors import ConfigError
from tests.harness import catalog_text
from tests.purchases.shop import Shop
from tests.stripe.scenes import standing


async def entitled(shop):
    """The quota, the projects and the features, on which the account, the gate and SQL agree."""
    account, gate = await shop.system.account(), shop.system.gate.entitlements("acme")
    row = await shop.system.db.fetchrow("SELECT * FROM tallyd.entitlements")
    found = (
        account["meters"]["events"]["limit"],
        account["limits"].get("projects", 0),
        account["features"],
    )
    assert found == (gate.meters["events"].limit, gate.limits["projects"], list(gate.features))
    assert found == (
        row["meters"]["events"]["limit"],
        row["limits"].get("projects", 0),
        row["features"],
    )
    return found


async def test_an_addon_joins_the_subscription_at_once_and_leaves_at_the_periods_end(seats):
    shop = seats
    assert (await shop.set_addon("archive", 1, 409))["error"] == "no_subscription"
    assert "archive" in (await shop.set_addon("archiv", 1, 422))["message"]
    await shop.buy("team", quantity=2)
    for _ in range(2):
        await shop.set_addon("extra_events", 2)
    account = await shop.set_addon("archive", 1)
    assert (account["plan"], account["addons"]) == ("team", {"extra_events": 2, "archive": 1})
    assert await entitled(shop) == (120_000, 30, ["audit_log"])
    assert (await shop.set_addon("extra_events", 0))["pending_change"]["addons"] == {"archive": 1}
    await shop.post("change-plan", quantity=3)
    assert (await shop.renew())["addons"] == {"archive": 1}
    assert shop.charged == [2400, 2000, 500, 1200, 4100]
    assert await entitled(shop) == (20_000, 30, ["audit_log"])


async def test_addons_follow_a_new_interval_or_stop_it(seats):
    shop = seats
    await shop.buy("team")
    await shop.set_addon("extra_events", 1)
    await shop.set_addon("archive", 1)
    assert "archive" in (await shop.post("change-plan", 409, plan="team_annual"))["message"]
    await shop.set_addon("archive", 0)
    assert (await shop.post("change-plan", plan="team_annual"))["addons"] == {"extra_events": 1}
    assert shop.prices == ["price_team_annual", "price_extra_annual"]
    await shop.post("change-plan", plan="team")
    assert (await shop.renew("366d"))["addons"] == {"extra_events": 1}
    assert shop.prices == ["price_team", "price_extra"]


async def test_an_addon_at_another_interval_gets_a_subscription_of_its_own(seats):
    shop = seats
    await shop.buy("team_annual")
    seen = await shop.post("preview", addon="archive", quantity=2)
    assert (seen["amount_due_now"], seen["next_payment_at"][:10]) == (1000, "2027-02-01")
    shop.stripe.lose_next(3, "/v1/subscriptions", "POST")
    for quantity in (2, 2, 3):
        account = await shop.set_addon("archive", quantity)
    assert (account["addons"], account["subscription"]["id"]) == ({"archive": 3}, shop.id)
    assert shop.charged == [12_000, 1000, 500]
    await shop.post("cancel")
    await shop.post("resume")
    assert [each["cancel_at"] for each in shop.stripe.all("subscription")] == [None, None]
    await shop.set_addon("archive", 0)
    account = await shop.renew()
    assert (account["plan"], account["addons"], len(shop.charged)) == ("team", {}, 3)


async def test_alone_it_gives_no_plan_and_ops_are_told(start, keyed):
    shop = await Shop.with_seats(start, keyed)
    addon = shop.subscribe("price_extra")
    await shop.deliver()
    assert await standing(shop.system) == ("trialing", "team")
    plan = shop.subscribe("price_solo")
    await shop.deliver()
    assert await entitled(shop) == (51_000, 3, []) and await shop.alerts() == []
    shop.stripe.cancel_now(plan)
    await shop.deliver()
    assert await standing(shop.system) == ("canceled", None)
    assert await entitled(shop) == (0, 0, []) and await shop.alerts() == ["addon"]
    if keyed:
        await shop.post("checkout", plan="solo")
    shop.stripe.cancel_now(addon)
    await shop.deliver()
    assert await shop.alerts() == []


async def test_it_gives_no_plan_when_the_plans_item_is_removed_beside_it(start, keyed):
    shop = await Shop.with_seats(start, keyed)
    [item] = shop.subscribe("price_solo")["items"]["data"]
    shop.stripe.update_subscription(shop.id, metadata={"plan_key": "solo"})
    shop.stripe.change_items(shop.id, {"price": "price_extra"})
    await shop.deliver()
    await shop.advance("15d")
    shop.stripe.change_items(shop.id, {"id": item["id"], "deleted": "true"})
    await shop.deliver()
    assert (await shop.system.account())["plan"] is None and await shop.alerts() == ["addon"]


async def test_an_addon_that_was_entered_as_a_plan_can_become_one(start):
    extra = '.extra]\nmonthly = { prices = ["price_extra"] }\n'
    shop = await Shop.open(start, catalog_text("pooled") + f"[plans{extra}", keyed=False)
    shop.stripe.add_price("price_extra")
    shop.subscribe("price_growth")
    shop.subscribe("price_extra")
    await shop.deliver()
    assert await standing(shop.system) == ("active", "extra")
    await shop.system.deploy(catalog_text("pooled") + f"[addons{extra}quotas = {{ events = 5 }}")
    account = await shop.system.account()
    assert (account["plan"], account["meters"]["events"]["limit"]) == ("growth", 100_005)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[addons.x]\nquotas = { evnts = 1 }", "addons.x.quotas.evnts: there is no meter"),
        ("[addons.x]\nlimits = { seat = 1 }", "Did you mean 'seats'"),
        ('[addons.x]\nquotas = { events = "unlimited" }', "addons.x.quotas.events"),
        ("[addons.Team]", "addons.team: this key names a plan"),
        ("[plans.team_quarterly]", "rename the plan"),
        ('[plans.x]\nper_seat = "events"', "must name a limit"),
    ],
)
def test_a_faulty_offer_is_named(text, named):
    with pytest.raises(ConfigError, match=named):
        parse_catalog(f"{catalog_text('seats')}\n{text}", {})


async def test_the_mail_for_its_failed_payment_does_not_threaten_the_plan(seats):
    shop = seats
    shop.subscribe("price_solo")
    shop.stripe.fail_payment(shop.subscribe("price_extra"))
    await shop.deliver()
    assert "To keep your add-on" in await shop.last_mail()


async def test_one_that_was_charged_stands_though_stripe_then_goes_away(seats):
    shop = seats
    await shop.buy("team_annual")
    shop.stripe.fail_next(500, math.inf, "/v1/subscriptions/", "GET", skip=1)
    assert (await shop.set_addon("archive", 1))["addons"] == {"archive": 1}


async def test_one_whose_debit_failed_ends_when_it_is_removed_and_can_be_bought_again(seats):
    shop = seats
    await shop.buy("team_annual")
    shop.stripe.pay_by(shop.customer, "sepa_debit")
    await shop.set_addon("archive", 1)
    shop.stripe.finish_debit(shop.stripe.all("subscription")[-1], succeeded=False)
    account = await shop.set_addon("archive", 0)
    assert (account["addons"], account["payment_failed"], shop.balance) == ({}, False, 0)
    assert (await shop.set_addon("archive", 1))["addons"] == {"archive": 1}
