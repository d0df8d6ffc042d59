"""Plans that form no ladder: what is offered, when a change applies, and what it would reduce."""

import pytest

from billing.quotas.offers import compare_plans
from tests.purchases.shop import Shop
from tests.purchases.test_previews import check_against_invoices

PLANS = {
    "growth_500": (2000, 500, ""),
    "growth_1k": (3000, 1000, ""),
    "growth_5k": (9000, 5000, ""),
    "business_500": (4000, 500, '"sso"'),
    "business_1k": (5000, 1000, '"sso"'),
}
GRID = "[meters.events]\n" + "".join(
    f'[plans.{key}]\nmonthly = {{ amount = {amount}, prices = ["price_{key}"] }}\n'
    f"quotas = {{ events = {quota} }}\nfeatures = [{features}]\n"
    for key, (amount, quota, features) in PLANS.items()
)


async def on_plan(start, plan, used, catalog=GRID):
    shop = await Shop.open(start, catalog, TALLYD_UPGRADE_URL="https://app.example.com/{plan}")
    for key, (amount, *_) in PLANS.items():
        shop.stripe.add_price(f"price_{key}", amount)
    shop.subscribe(f"price_{plan}")
    await shop.deliver()
    await shop.system.use(used)
    return shop


@pytest.mark.parametrize(
    ("plan", "used", "offered", "mailed"),
    [
        ("growth_1k", 950, ["growth_5k", "business_1k"], "growth_5k"),
        ("growth_1k", 1000, ["growth_5k"], "growth_5k"),
        ("business_500", 500, ["growth_1k", "growth_5k", "business_1k"], "growth_1k"),
        ("business_1k", 900, ["growth_5k"], "growth_5k"),
        ("growth_5k", 5000, [], ""),
    ],
)
async def test_no_offer_leaves_the_account_as_blocked(start, plan, used, offered, mailed):
    shop = await on_plan(start, plan, used)
    assert (await compare_plans(shop.system.ctx, "acme")).offers() == offered
    mail = await shop.last_mail()
    assert (f"https://app.example.com/{mailed} " if mailed else "contact us") in mail
    assert ("upgrade" in mail.lower()) == bool(mailed)
    page = (await shop.system.http.get((await shop.post("usage-link"))["url"])).text
    assert [key for key in PLANS if f"Upgrade to {key}<" in page] == offered
    assert ("Contact us for more" in page) == (not offered)


async def test_a_higher_plan_without_a_price_is_still_an_upgrade(start):
    shop = await on_plan(start, "growth_5k", 5000, GRID + "[plans.enterprise]\n")
    assert "upgrade your plan" in await shop.last_mail()


async def test_an_offer_allows_for_a_prorated_quota(start):
    shop = await on_plan(start, "growth_500", 900, GRID + '[stripe]\nupgrade_quota = "prorated"\n')
    await shop.advance("20d")
    plans = await compare_plans(shop.system.ctx, "acme")
    assert plans.offers() == ["growth_5k"]
    for plan in ("growth_1k", "growth_5k"):
        foreseen = plans._on(plan).quotas(plans.catalog, plans.now)["events"].limit
        await shop.post("change-plan", plan=plan)
        await shop.deliver()
        # A second change in the window is rounded twice, and never in its favour.
        assert (await shop.system.account())["meters"]["events"]["limit"] - foreseen in (0, 1)
        await shop.advance("2d")
        plans = await compare_plans(shop.system.ctx, "acme")


@pytest.mark.parametrize(
    ("plan", "used", "change", "at_once"),
    [
        ("growth_1k", 950, {"plan": "business_500"}, False),
        ("growth_1k", 950, {"plan": "business_500", "when": "now"}, True),
        ("growth_1k", 10, {"plan": "business_500"}, True),
        ("growth_1k", 10, {"plan": "growth_5k", "when": "period_end"}, False),
        ("business_1k", 10, {"plan": "growth_5k"}, True),
        ("business_500", 500, {"plan": "growth_1k"}, True),
        ("business_500", 10, {"plan": "growth_1k"}, False),
        ("business_500", 10, {"plan": "growth_1k", "when": "now"}, True),
    ],
)
async def test_when_a_change_applies(start, plan, used, change, at_once):
    shop = await on_plan(start, plan, used)
    await shop.advance("10d")
    seen = await check_against_invoices(shop, change)
    assert seen["effective_at"].startswith("2027-01-11" if at_once else "2027-02-01")
    assert (await shop.system.account())["plan"] == (change["plan"] if at_once else plan)


@pytest.mark.parametrize(("quantity", "when"), [(2, "now"), (9, "period_end")])
async def test_seats_change_at_the_chosen_moment(seats, quantity, when):
    await seats.buy("team", quantity=5)
    await seats.advance("10d")
    seen = await check_against_invoices(seats, {"quantity": quantity, "when": when})
    assert (await seats.system.account())["quantity"] == min(quantity, 5)
    assert seen["amount_due_now"] == 0
    assert (seen["next_amount"] < 1200 * quantity) == (when == "now")
    fallen = [("credits", 1000), ("seats", 2)] * (when == "now")
    assert [(r["name"], r["after"]) for r in seen["reductions"]] == fallen


async def test_a_preview_lists_what_falls_from_grandfathered_terms(start):
    old = "[[plans.business_1k.grandfathered]]\nbefore = 2027-06-01\nquotas = { events = 8000 }\n"
    shop = await on_plan(start, "business_1k", 1, GRID + old)
    fallen = (await shop.post("preview", plan="growth_5k"))["reductions"]
    assert [(r["kind"], r["name"], r["before"], r["after"]) for r in fallen] == [
        ("quota", "events", 8000, 5000),
        ("feature", "sso", None, None),
    ]
    assert (await shop.post("preview", plan="business_1k"))["reductions"] == []
