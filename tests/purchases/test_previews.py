"""Each figure of a preview is checked against the invoices that follow."""

from datetime import datetime

import pytest

from tests.purchases.shop import Shop

# What is done first, and then the change that is previewed.
CHANGES = {
    "more seats": ([], {"quantity": 9}),
    "fewer seats": ([], {"quantity": 2}),
    "up, after more seats": ([{"quantity": 6}], {"plan": "business"}),
    "up, with fewer seats pending": ([{"quantity": 2}], {"plan": "business"}),
    "more seats, with a plan pending": ([{"plan": "solo"}], {"quantity": 7}),
    "another plan pending": ([{"quantity": 2}], {"plan": "solo"}),
    "an add-on": ([], {"addon": "extra_events", "quantity": 3}),
}


async def check_against_invoices(shop, change, wait="3h"):
    writes, known = len(shop.stripe.events), len(shop.charged)
    seen = await shop.post("preview", **change)
    assert len(shop.stripe.events) == writes
    if wait:
        await shop.advance(wait)
    await (shop.set_addon(**change) if "addon" in change else shop.post("change-plan", **change))
    assert sum(shop.charged[known:]) == seen["amount_due_now"]
    known = len(shop.charged)
    shop.stripe.advance(datetime.fromisoformat(seen["next_payment_at"]))
    assert shop.charged[known:] == [seen["next_amount"]]
    return seen


@pytest.mark.parametrize("proration", ["always_invoice", "create_prorations"])
@pytest.mark.parametrize("case", CHANGES)
async def test_the_change_that_follows_charges_the_same(start, proration, case):
    shop, (earlier, change) = await Shop.with_seats(start, True, proration), CHANGES[case]
    await shop.buy("team", quantity=5)
    await shop.advance("10d")
    for each in earlier:
        await shop.post("change-plan", **each)
    seen = await check_against_invoices(shop, change)
    waits = case in ("fewer seats", "another plan pending")
    assert seen["effective_at"].startswith("2027-02-01" if waits else "2027-01-11")
    assert bool(seen["amount_due_now"]) == (proration == "always_invoice" and not waits)


@pytest.mark.parametrize("mode", ["classic", "flexible"])
async def test_a_new_interval_with_a_discount_a_balance_and_waiting_prorations(start, mode):
    shop = await Shop.with_seats(start, proration="create_prorations")
    await shop.buy("team", quantity=5)
    shop.stripe.update_subscription(shop.id, billing_mode={"type": mode})
    await shop.post("change-plan", quantity=6)
    shop.stripe.add_discount(shop.id, percent_off=50, duration="repeating", duration_in_months=2)
    shop.stripe.update_customer(shop.customer, balance=-700)
    await shop.advance("10d")
    seen = await shop.post("preview", plan="team_annual")
    known = len(shop.charged)
    # Stripe lets only classic mode fix the moment.
    if mode == "classic":
        await shop.advance("3h")
    await shop.post("change-plan", plan="team_annual")
    shop.stripe.advance(shop.stripe.now + 366 * 86_400)
    assert shop.charged[known:] == [seen["amount_due_now"], seen["next_amount"]]
    assert seen["next_payment_at"].startswith("2028-01-11") and seen["next_amount"] >= 72_000


async def test_an_old_preview_does_not_backdate_a_change(seats):
    shop = seats
    await shop.post("preview", 409, plan="team")
    await shop.buy("team")
    seen = await shop.system.cli("account", "preview", "acme", "--quantity", "2", "--json")
    await shop.advance("2d")
    await shop.system.cli("account", "change-plan", "acme", "--quantity", "2")
    assert (seen["amount_due_now"], seen["currency"]) == (1200, "usd")
    assert shop.charged[-1] == round(2400 * 29 / 31) - round(1200 * 29 / 31)


async def test_a_cancelled_subscription_has_a_next_payment_only_if_the_change_resumes_it(seats):
    shop = seats
    await shop.buy("team")
    await shop.post("cancel")
    seen = await shop.post("preview", quantity=2)
    assert (seen["amount_due_now"], seen["next_amount"], seen["next_payment_at"]) == (1200, 0, None)
    assert (await check_against_invoices(shop, {"plan": "business"}))["next_amount"] == 2400


async def test_in_stripes_trial_it_shows_the_new_change_and_not_the_pending_one(seats):
    shop = seats
    shop.subscribe("price_team", quantity=5, trial_days=14)
    await shop.deliver()
    await shop.post("change-plan", quantity=4)
    assert (await check_against_invoices(shop, {"quantity": 2}))["next_amount"] == 2400
