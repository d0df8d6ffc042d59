import pytest

from billing.catalog.loader import parse_catalog
from billing.errors import Conflict, PassingFault
from billing.operations.stripe_setup import set_up_stripe
from billing.stripe.events import NEEDED_EVENTS
from tallyd.doctor import stripe as doctor
from tallyd.doctor.stripe import check_prices
from tests.harness import catalog_text
from tests.standins import StripeStandIn
from tests.stripe.scenes import T0, deliver, standing

CATALOG = """
name = "Shop"
[plans.free]
[plans.starter]
monthly = { amount = 900 }
[plans.growth]
name = "Growth"
monthly = { amount = 2_900 }
annual = { amount = 29_000, prices = ["${UNSET}"] }
"""
URL = "https://app.example.com/webhooks/stripe"
ACME = "/v1/accounts/acme"


@pytest.fixture
def stripe():
    with StripeStandIn(now=T0) as standin:
        yield standin


@pytest.fixture
async def system(start, stripe):
    return await start(CATALOG, STRIPE_SECRET_KEY=stripe.api_key, STRIPE_API_BASE=stripe.url)


async def setup(system, text=CATALOG):
    return await set_up_stripe(system.ctx, parse_catalog(text, {}), lambda plan: None)


def changes(done):
    return [(s.action, s.kind, s.name) for s in done.steps if s.action in ("create", "update")]


def writes(stripe):
    return [request.path for request in stripe.requests if request.method != "GET"]


async def buy(system, stripe, account, plan):
    await system.create(account)
    answer = await system.http.post(f"/v1/accounts/{account}/checkout", json={"plan": plan})
    assert answer.status_code == 200, answer.text
    stripe.complete_checkout(stripe.all("checkout.session")[-1])
    await deliver(system, *stripe.take())
    return stripe.all("subscription")[-1]["items"]["data"][0]["price"]


async def test_the_command_shows_its_plan_makes_everything_once_and_prints_the_secret_once(
    system, stripe
):
    plan = await system.cli("stripe", "setup", "--dry-run")
    assert "plans.growth.annual" in plan and "$290.00" in plan and writes(stripe) == []
    said = await system.cli("stripe", "setup")
    assert said.startswith(plan.rpartition("This was a dry run")[0])
    assert said.count(stripe.webhook_secret) == 1
    assert [p["name"] for p in stripe.all("product")] == ["starter", "Growth"]
    prices = [(p["unit_amount"], p["recurring"]["interval"]) for p in stripe.all("price")]
    assert prices == [(900, "month"), (2900, "month"), (29_000, "year")]
    [endpoint] = stripe.all("webhook_endpoint")
    assert (endpoint["url"], endpoint["enabled_events"]) == (URL, list(NEEDED_EVENTS))
    before = writes(stripe)
    again = await system.cli("stripe", "setup", "--json")
    assert {step["action"] for step in again["steps"]} == {"keep"}
    assert (again["signing_secret"], writes(stripe)) == (None, before)


async def test_its_prices_are_sold_listed_recognised_and_checked_with_no_entry_in_the_catalog(
    system, stripe
):
    await setup(system)
    starter, growth, annual = (price["id"] for price in stripe.all("price"))
    listed = (await system.http.get("/v1/plans")).json()["plans"][2]
    assert (listed["monthly"]["price_id"], listed["annual"]["price_id"]) == (growth, annual)
    assert (await system.cli("plans", "--json"))["plans"][2] == listed
    assert (await buy(system, stripe, "acme", "starter"))["id"] == starter
    changed = (await system.http.post(f"{ACME}/change-plan", json={"plan": "growth_annual"})).json()
    assert (changed["plan"], changed["interval"]) == ("growth", "annual")
    stripe.subscribe(stripe.create_customer(), growth, metadata={"user_id": "beta"})
    await deliver(system, *stripe.take())
    assert await standing(system, "beta") == ("active", "growth")
    assert (await system.http.post(f"{ACME}/portal", json={})).status_code == 200
    [session], [settings] = map(
        stripe.all, ("billing_portal.session", "billing_portal.configuration")
    )
    assert session["configuration"] == settings["id"]
    for check in (doctor.check_prices, doctor.check_webhooks):
        assert [finding.level async for finding in check(system.ctx)] == ["ok"]


async def test_a_new_amount_is_a_new_price_which_sells_once_its_catalog_is_deployed(system, stripe):
    await setup(system)
    dearer = CATALOG.replace("2_900", "3_900").replace('"Shop"', '"Store"')
    assert changes(await setup(system, dearer)) == [("create", "price", "plans.growth.monthly")]
    old = await buy(system, stripe, "acme", "growth")
    await system.deploy(dearer)
    new = await buy(system, stripe, "beta", "growth")
    assert (old["unit_amount"], new["unit_amount"], stripe.get(old)["active"]) == (2900, 3900, True)
    await system.run("reconcile_subscriptions")
    assert await standing(system) == ("active", "growth")

    await system.deploy(dearer.replace("3_900", "4_900"))
    await system.create("gamma")
    refused = (
        await system.http.post("/v1/accounts/gamma/checkout", json={"plan": "growth"})
    ).json()
    assert refused["error"] == "plan_not_for_sale" and "tallyd stripe setup" in refused["message"]


async def test_what_it_did_not_make_is_left_alone(system, stripe):
    theirs = [stripe.add_price("price_own", 900), stripe.add_webhook_endpoint(URL)]
    done = await setup(system, CATALOG.replace("900 }", '900, prices = ["price_own"] }', 1))
    assert [stripe.get(each) for each in theirs] == theirs
    assert "plans.starter" not in str(changes(done)) and theirs[1]["id"] in done.steps[-1].detail
    stripe.edit("price_own", lookup_key="tallyd_shop_plans_starter__monthly", active=False)
    before = writes(stripe)
    with pytest.raises(Conflict, match="did not create"):
        await setup(system)
    assert writes(stripe) == before


async def test_it_mends_its_own_objects_and_keeps_a_name_from_the_dashboard(system, stripe):
    await setup(system)
    [starter, _], [endpoint] = stripe.all("product"), stripe.all("webhook_endpoint")
    stripe.edit(starter, name="Starter, by hand")
    stripe.edit(stripe.all("price")[0], active=False)
    stripe.edit(endpoint, url="https://old.example.com", enabled_events=["*"], status="disabled")
    done = await setup(system, CATALOG.replace('"Growth"', '"Team"'))
    assert changes(done) == [
        ("create", "price", "plans.starter.monthly"),
        ("update", "product", "plans.growth"),
        ("update", "endpoint", URL),
    ]
    assert [product["name"] for product in stripe.all("product")] == ["Starter, by hand", "Team"]
    assert (stripe.all("webhook_endpoint"), done.signing_secret) == ([endpoint], None)


async def test_a_run_that_broke_off_or_a_new_database_makes_nothing_twice(system, stripe):
    stripe.fail_next_for_good(path="/v1/prices", after_work=True)
    with pytest.raises(PassingFault):
        await setup(system)
    await setup(system)
    await system.db.execute("DELETE FROM tallyd.stripe_setup")
    assert changes(await setup(system)) == []
    assert (await buy(system, stripe, "acme", "starter"))["id"] == stripe.all("price")[0]["id"]
    assert len(stripe.all("price")) == 3


async def test_no_endpoint_is_made_for_a_developers_machine(start, stripe):
    keys = {"STRIPE_SECRET_KEY": stripe.api_key, "STRIPE_API_BASE": stripe.url}
    done = await setup(await start(CATALOG, APP_URL="http://localhost:3000", **keys))
    assert (done.steps[-1].action, stripe.all("webhook_endpoint")) == ("skip", [])


async def test_a_retired_plan_leaves_the_portal(system, stripe):
    text = catalog_text("seats")
    await setup(system, text)
    text = text.replace("[plans.team]\n", "[plans.team]\nfor_sale = false\n")
    assert changes(await setup(system, text)) == [("update", "portal", "seats")]
    [portal] = stripe.all("billing_portal.configuration")
    assert [len(p["prices"]) for p in portal["features"]["subscription_update"]["products"]] == [2]


async def test_doctor_asks_for_no_price_of_a_retired_plan(system, stripe):
    await system.deploy(
        catalog_text("seats").replace("[plans.team]\n", "[plans.team]\nfor_sale = false\n")
    )
    said = " ".join([each.message async for each in check_prices(system.ctx)])
    assert "plans.business" in said and "plans.team" not in said


async def test_seats_quarters_and_addons_are_sold_after_one_setup(system, stripe):
    text = catalog_text("seats")
    await system.deploy(text)
    assert ("update", "portal", "seats") in changes(await setup(system, text))
    assert changes(await setup(system, text)) == []
    [portal] = stripe.all("billing_portal.configuration")
    seats = portal["features"]["subscription_update"]
    assert seats["default_allowed_updates"] == ["quantity"]
    assert [len(product["prices"]) for product in seats["products"]] == [3, 2]

    await system.create()
    await system.http.post(f"{ACME}/checkout", json={"plan": "team_quarterly", "quantity": 4})
    stripe.complete_checkout(stripe.all("checkout.session")[0])
    await system.http.post(f"{ACME}/change-plan", json={"plan": "business_annual"})
    await system.http.put(f"{ACME}/addons/extra_events", json={"quantity": 2})
    await system.http.post(f"{ACME}/change-plan", json={"plan": "team"})
    account = (await system.http.post(f"{ACME}/change-plan", json={"quantity": 3})).json()
    assert (account["plan"], account["addons"]) == ("business", {"extra_events": 2})
    pending = {"plan": "team", "interval": "monthly", "quantity": 3}
    assert account["pending_change"] == pending | {"at": "2028-01-01T00:00:00Z"}


TAXED = f"{CATALOG}[stripe]\nautomatic_tax = true\n"


async def checkout_findings(system):
    return [f"{f.level} {f.fix}" async for f in doctor.check_checkout(system.ctx)]


async def test_automatic_tax_works_or_setup_and_doctor_say_what_to_set(system, stripe):
    await system.deploy(TAXED)
    await system.create("early")
    assert "stripe.tax_behavior" in (await setup(system, TAXED)).warnings[0]
    assert "fault Set stripe.tax_behavior" in (await checkout_findings(system))[0]
    refused = await system.http.post("/v1/accounts/early/checkout", json={"plan": "growth"})
    assert "tax behavior" in refused.json()["message"]

    done = await setup(system, exclusive := f'{TAXED}tax_behavior = "exclusive"')
    assert ([action for action, *_ in changes(done)], done.warnings) == (["update"] * 3, [])
    assert changes(await setup(system, exclusive)) == []
    assert await checkout_findings(system) == ["ok None"]
    old = await buy(system, stripe, "acme", "growth")
    await setup(system, f'{TAXED}tax_behavior = "inclusive"')
    new = await buy(system, stripe, "beta", "growth")
    assert [stripe.get(each)["tax_behavior"] for each in (old, new)] == ["exclusive", "inclusive"]


async def test_a_default_in_stripes_tax_settings_is_enough(system, stripe):
    stripe.settings["tax/settings"]["defaults"]["tax_behavior"] = "inferred_by_currency"
    await system.deploy(TAXED)
    assert (await setup(system, TAXED)).warnings == []
    assert await checkout_findings(system) == ["ok None"]
    assert (await buy(system, stripe, "acme", "growth"))["unit_amount"] == 2900


async def test_the_portal_gets_the_seats_that_it_has_room_for(system, stripe):
    def plan(key, offer):
        return f'[plans.{key}]\nper_seat = "seats"\nmonthly = {{ {offer} }}\n'

    shared = [stripe.add_price(f"price_{key}")["id"] for key in "ab"]
    text = "".join(plan(id, f'prices = ["{id}"]') for id in shared)
    text += "".join(plan(f"p{n}", "amount = 100") for n in range(10))
    [warning] = (await setup(system, f'name = "Shop"\n{text}')).warnings
    [portal] = stripe.all("billing_portal.configuration")
    assert len(portal["features"]["subscription_update"]["products"]) == 10
    assert f"price_b, {stripe.all('price')[-1]['id']} can be" in warning


async def test_the_portal_does_without_quarters_if_stripe_counts_them_as_months(system, stripe):
    stripe.fail_next(400, path="/v1/billing_portal/configurations/", method="POST")
    assert (await setup(system, catalog_text("seats"))).warnings
    [portal] = stripe.all("billing_portal.configuration")
    products = portal["features"]["subscription_update"]["products"]
    assert [len(product["prices"]) for product in products] == [2, 2]
