"""Changes of a subscription, where Stripe has a rule that a plain request would break."""

import pytest

from billing.purchases.moves import move_plan
from tallyd_sandbox.stripe_api.wire import ApiError
from tests.harness import catalog_text
from tests.purchases.shop import Shop
from tests.purchases.test_previews import check_against_invoices

ONE_MONTH = {"duration": "repeating", "duration_in_months": 1}


@pytest.mark.parametrize("on_item", [False, True])
async def test_a_downgrade_leaves_out_a_coupon_that_ends_with_the_period(seats, on_item):
    shop = seats
    await shop.buy("business", quantity=2)
    ending = shop.stripe.add_discount(shop.id, percent_off=10, **ONE_MONTH)["id"]
    lasting = shop.stripe.add_discount(shop.id, percent_off=50)["id"]
    if on_item:
        items = shop.subscription["items"]
        items["data"][0]["discounts"] = [ending]
        shop.stripe.edit(shop.id, items=items, discounts=[lasting])
    account = await shop.post("change-plan", plan="team", quantity=3)
    assert (account["quantity"], account["pending_change"]["plan"]) == (3, "team")
    assert ending in str(shop.stripe.calls("POST")[-1].params["phases"][0])
    assert (await shop.renew())["plan"] == "team"
    assert shop.charged[-1] == 1800


@pytest.mark.parametrize(("fault", "answer"), [(400, 502), (500, 503)])
async def test_a_later_step_that_fails_names_the_charge_and_leaves_no_schedule(
    seats, fault, answer
):
    shop = seats
    await shop.buy("business", quantity=2)
    shop.stripe.fail_next(fault, 1 if fault == 400 else 3, "/v1/subscription_schedules/", "POST")
    said = (await shop.post("change-plan", answer, plan="team", quantity=10))["message"]
    assert "$192.00 was charged" in said and shop.subscription["schedule"] is None
    assert (await shop.system.account())["quantity"] == 10
    account = await shop.post("change-plan", plan="team", quantity=10)
    assert account["pending_change"]["plan"] == "team" and shop.charged == [4800, 19_200]


async def test_a_refused_downgrade_keeps_the_one_that_was_pending(seats):
    shop = seats
    await shop.buy("team", quantity=5)
    await shop.post("change-plan", quantity=4)
    shop.stripe.fail_next(400, 1, "/v1/subscription_schedules/", "POST")
    await shop.post("change-plan", 502, quantity=3)
    assert (await shop.renew())["quantity"] == 4


async def confirm(shop, url):
    [invoice] = [each for each in shop.stripe.all("invoice") if each["status"] == "open"]
    assert invoice["hosted_invoice_url"] == url
    shop.stripe.pay_invoice(invoice)
    shop.stripe.require_authentication(shop.customer, False)
    await shop.deliver()
    await shop.system.run("finish_changes")
    return await shop.system.account()


# What is done first, the change, and the plan, seats and add-ons after the next renewal.
CONFIRMED = {
    "an upgrade": ([], {"plan": "business"}, ("business", 2, {})),
    "seats, with a plan pending": ([{"plan": "team_quarterly"}], {"quantity": 3}, ("team", 3, {})),
    "an add-on, with fewer seats pending": (
        [{"quantity": 1}],
        {"addon": "extra_events", "quantity": 1},
        ("team", 1, {"extra_events": 1}),
    ),
    "a new interval that drops an add-on": (
        [{"addon": "archive", "quantity": 1}, {"addon": "archive", "quantity": 0}],
        {"plan": "business_annual"},
        ("business", 2, {}),
    ),
}


def ask(shop, change):
    return shop.set_addon(**change) if "addon" in change else shop.post("change-plan", **change)


@pytest.mark.parametrize("case", CONFIRMED)
async def test_a_card_that_needs_authentication_gets_a_link(seats, case):
    shop, (earlier, change, after) = seats, CONFIRMED[case]
    await shop.buy("team_annual" if "plan pending" in case else "team", quantity=2)
    for each in earlier:
        assert "payment_url" not in await ask(shop, each)
    shop.stripe.require_authentication(shop.customer)
    first, again = await ask(shop, change), await ask(shop, change)
    assert (first["plan"], first["quantity"], first["addons"]) == ("team", 2, {})
    assert first["payment_url"] == again["payment_url"]
    await shop.system.run("finish_changes")
    await confirm(shop, first["payment_url"])
    account = await shop.renew("366d" if "plan pending" in case else "32d")
    assert (account["plan"], account["quantity"], account["addons"]) == after
    assert await shop.system.db.fetchval("SELECT count(*) FROM tallyd.awaited_changes") == 0


async def test_what_is_never_confirmed_is_never_billed(seats):
    shop = seats
    await shop.buy("business", quantity=2)
    await shop.post("change-plan", plan="team")
    shop.stripe.require_authentication(shop.customer)
    assert (await shop.post("change-plan", quantity=9))["payment_url"]
    shop.stripe.require_authentication(shop.customer, False)
    await shop.renew("2d")
    await shop.system.run("finish_changes")
    account = await shop.renew()
    assert (account["plan"], account["quantity"], shop.charged[-1]) == ("team", 2, 2400)
    assert await shop.system.db.fetchval("SELECT count(*) FROM tallyd.awaited_changes") == 0


async def upgrade_that_drops_an_addon(shop, mode="flexible"):
    await shop.buy("team", quantity=2)
    shop.stripe.update_subscription(shop.id, billing_mode={"type": mode})
    await shop.set_addon("archive", 4)
    await shop.set_addon("archive", 0)
    await shop.advance("2d")
    shop.stripe.require_authentication(shop.customer)
    seen = await shop.post("preview", plan="business_annual")
    if mode == "classic":
        await shop.advance("3h")
    return seen, await shop.post("change-plan", plan="business_annual")


@pytest.mark.parametrize("mode", ["classic", "flexible"])
async def test_a_confirmed_upgrade_that_drops_an_addon_costs_what_its_preview_said(seats, mode):
    seen, asked = await upgrade_that_drops_an_addon(seats, mode)
    assert (await confirm(seats, asked["payment_url"]))["plan"] == "business"
    assert sum(seats.charged[2:]) == seen["amount_due_now"]
    await seats.renew("366d")
    assert (seats.charged[-1], seats.balance) == (seen["next_amount"], 0)


async def test_prorations_that_outweigh_the_addons_credit_wait_for_the_renewal(start):
    shop = await Shop.with_seats(start, proration="create_prorations")
    seen, asked = await upgrade_that_drops_an_addon(shop)
    assert (await confirm(shop, asked["payment_url"]))["plan"] == "business"
    assert shop.charged[-1] < seen["amount_due_now"]
    await shop.renew("366d")
    assert sum(shop.charged[1:]) == seen["amount_due_now"] + seen["next_amount"]


async def test_if_it_is_never_confirmed_the_addons_credit_is_not_also_refunded(start):
    text = catalog_text("seats")
    shop = await Shop.with_seats(start, text=text + "\n[refunds]\nmoney_back_days = 14\n")
    await upgrade_that_drops_an_addon(shop)
    await shop.renew("2d")
    assert shop.balance == -round(2000 * 29 / 31)
    assert (await shop.post("refund"))["amount"] - shop.balance == 2400 + 2000


async def test_ops_hear_if_the_rest_of_a_confirmed_change_is_refused(seats):
    shop = seats
    await shop.buy("business", quantity=2)
    shop.stripe.require_authentication(shop.customer)
    link = (await shop.post("change-plan", plan="team", quantity=10))["payment_url"]
    shop.stripe.fail_next(400, 1, "/v1/subscription_schedules/", "POST")
    account = await confirm(shop, link)
    assert (account["quantity"], account["pending_change"]) == (10, None)
    assert await shop.alerts() == ["awaited_change"] and shop.subscription["schedule"] is None
    assert await shop.system.db.fetchval("SELECT count(*) FROM tallyd.awaited_changes") == 0
    account = await shop.post("change-plan", plan="team", quantity=10)
    assert account["pending_change"]["plan"] == "team" and shop.charged == [4800, 19_200]


async def test_the_portal_changes_seats_only_without_an_addon(seats):
    shop = seats
    await shop.buy("team", quantity=2)
    shop.stripe.change_seats_in_portal(shop.id, 3)
    await shop.deliver()
    assert ((await shop.system.account())["quantity"], shop.charged) == (3, [2400, 1200])
    await shop.set_addon("archive", 1)
    with pytest.raises(ApiError, match="several products"):
        shop.stripe.change_seats_in_portal(shop.id, 4)


async def test_a_separate_addon_waits_for_one_confirmation_at_a_time(seats):
    shop = seats
    await shop.buy("team_annual")
    shop.stripe.require_authentication(shop.customer)
    links = [(await shop.set_addon("archive", n)).get("payment_url") for n in (1, 1, 0, 3)]
    assert links[0] == links[1] != links[3] and links[2] is None
    shown = await shop.system.cli("account", "addon", "acme", "archive", "2", "--json")
    assert shown["addons"] == {}
    assert (await confirm(shop, shown["payment_url"]))["addons"] == {"archive": 2}


async def euro_shop(start):
    """Team has one price for both currencies. Business and the archive list a euro price second."""
    text = catalog_text("seats")
    for name in ("BUSINESS", "ARCHIVE"):
        listed = f'"${{STRIPE_PRICE_{name}}}"'
        text = text.replace(listed, f'{listed}, "price_{name.lower()}_eur"')
    shop = await Shop.with_seats(start, text=text)
    shop.stripe.add_price("price_business_eur", 2200, currency="eur")
    shop.stripe.add_price("price_archive_eur", 400, currency="eur")
    for id, amount, every in (("price_team", 1100, "month"), ("price_team_annual", 9900, "year")):
        options = {"eur": {"unit_amount": amount}}
        shop.stripe.add_price(id, amount + 100, every, currency_options=options)
    await shop.post("checkout", plan="team")
    session = shop.stripe.localize_checkout(shop.stripe.all("checkout.session")[0], "eur")
    shop.id = shop.stripe.complete_checkout(session)["subscription"]
    return shop


async def test_a_subscribers_currency_is_kept_up_and_down(start):
    shop = await euro_shop(start)
    assert (await shop.post("preview", plan="business"))["amount_due_now"] == 1100
    assert (await shop.post("change-plan", plan="business"))["plan"] == "business"
    assert shop.prices == ["price_business_eur"]
    await shop.set_addon("archive", 1)
    seen = await check_against_invoices(shop, {"plan": "team"})
    assert (seen["currency"], shop.charged) == ("eur", [1100, 1100, 400, 1500])


async def test_a_move_of_plans_keeps_it(start):
    shop = await euro_shop(start)
    await shop.deliver()
    for _ in range(2):
        [planned] = (await move_plan(shop.system.ctx, "team", "business")).scheduled
    await shop.renew()
    assert (await shop.system.run("move_plans"))["moved"]["first"] == ["acme"]
    assert (planned.currency, planned.amount, shop.charged[-1]) == ("eur", 2200, 2200)


async def test_a_separate_addon_has_it_too_and_a_missing_price_stops_any_write(start):
    shop = await euro_shop(start)
    await shop.post("change-plan", plan="team_annual")
    shop.stripe.add_price("price_archive", 500, currency_options={"eur": {"unit_amount": 450}})
    seen = await shop.post("preview", addon="archive", quantity=1)
    await shop.set_addon("archive", 1)
    assert (seen["currency"], seen["amount_due_now"], shop.charged[-1]) == ("eur", 450, 450)
    await shop.post("cancel")
    writes = len(shop.stripe.calls("POST"))
    for refused in (
        await shop.post("change-plan", 409, plan="business_annual"),
        await shop.post("preview", 409, plan="solo"),
        await shop.set_addon("extra_events", 1, 409),
    ):
        assert refused["error"] == "no_price_in_currency" and "EUR" in refused["message"]
    assert len(shop.stripe.calls("POST")) == writes


@pytest.mark.parametrize("mode", ["classic", "flexible"])
@pytest.mark.parametrize("quantity", [6, 8])
async def test_a_preview_holds_beside_a_schedule_and_waiting_prorations(seats, mode, quantity):
    shop = seats
    await shop.buy("team", quantity=5)
    shop.stripe.update_subscription(shop.id, billing_mode={"type": mode})
    await shop.advance("10d")
    await shop.system.deploy(shop.catalog.replace("always_invoice", "create_prorations"))
    await shop.post("change-plan", quantity=6)
    await shop.system.deploy(shop.catalog)
    await shop.post("change-plan", quantity=2)
    await check_against_invoices(shop, {"quantity": quantity})
