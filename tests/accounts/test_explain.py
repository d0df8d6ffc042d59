from billing.accounts.adjustments import grant_units, set_exemption
from tests.harness import ADMIN
from tests.standins import StripeStandIn


async def explained(system):
    return (await system.http.get("/v1/accounts/acme/explain", headers=ADMIN)).json()


async def test_the_figure_is_explained_by_workspace_and_the_limit_by_its_parts(system):
    await system.create("acme", "a", "b")
    await system.use(12_000, "a")
    await system.use(500, "b")
    await system.use(1, "b", "typo")
    await grant_units(system.ctx, "acme", "events", 100, "goodwill")
    await system.run("send_notices")
    said = await system.cli("account", "explain", "acme")
    for part in (
        "It is on trial until 2027-01-08",
        "events: 12,500 (12,000 from a, 500 from b). The limit is 15,100: 15,000 from the plan, and 100",
        "1 event(s) could not be counted",
        "No Stripe customer is linked",
        "quota_warning",
        "until the quota resets: goodwill",
    ):
        assert part in said


async def test_an_exemption_is_not_said_to_lift_the_limit_of_an_account_with_no_plan(start):
    system = await start("meters.events = {}\nplans.pro = {}")
    await system.create("acme")
    await set_exemption(system.ctx, "acme", "events", True)
    assert "With no plan the limit is 0" in (await explained(system))["usage"][1]


async def test_a_difference_from_stripe_is_shown_and_sync_mends_it(start):
    with StripeStandIn() as stripe:
        system = await start(STRIPE_SECRET_KEY=stripe.api_key, STRIPE_API_BASE=stripe.url)
        await system.create()
        stripe.add_price("price_growth", 2900, "month")
        stripe.add_price("price_pro", 7900, "month")
        paid = stripe.subscribe(
            stripe.create_customer("a@example.com"), "price_growth", metadata={"user_id": "acme"}
        )
        await system.run("reconcile_subscriptions")
        stripe.swap_price(paid, "price_pro")

        before = await explained(system)
        assert (before["account"]["plan"], before["plan_source"]) == ("growth", "catalog price")
        assert {"ours": "growth", "stripe": "pro"}.items() <= next(
            d for d in before["differences"] if d["field"] == "plan"
        ).items()
        assert system.gate.entitlements("acme").plan == "growth"

        await system.http.post("/v1/accounts/acme/sync", headers=ADMIN)
        after = await explained(system)
        assert (after["account"]["plan"], after["differences"]) == ("pro", [])

        stripe.fail_next(500, times=10)
        assert (await explained(system))["stripe"].startswith("Not compared with Stripe")
