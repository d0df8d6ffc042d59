"""Selling in several currencies, and Checkout's promotion codes and locale."""

from types import SimpleNamespace

import pytest

from billing.catalog.diff import diff_catalogs
from billing.catalog.loader import parse_catalog
from billing.catalog.products import lacks_currency
from billing.errors import ConfigError
from billing.operations.deploy_preview import preview_deploy
from billing.operations.stripe_setup import set_up_stripe
from billing.quotas.offers import compare_plans
from billing.reports.revenue import revenue
from billing.stripe.checkout import checkout_locale
from tallyd.doctor.stripe import check_prices
from tallyd_sandbox import pages
from tests.purchases.shop import Shop

CATALOG = """
[meters.events]
[plans.basic]
per_seat = "seats"
monthly = { amount = 1_000, currencies = { eur = 900, jpy = 1_500 } }
[plans.pro]
monthly = { amount = 9_000, currencies = { eur = 8_000 } }
[addons.extra]
monthly = { amount = 500, currencies = { eur = 400 } }
[packs.small]
meter = "events"
quantity = 10
amount = 700
currencies = { eur = 600 }
[packs.dollars]
meter = "events"
quantity = 10
amount = 800
"""


async def set_up(shop, text):
    done = await set_up_stripe(shop.system.ctx, parse_catalog(text, {}), lambda plan: None)
    return {step.name: step for step in done.steps if step.kind == "price"}


async def faults(shop):
    return [each.message async for each in check_prices(shop.system.ctx) if each.level != "ok"]


def session(shop):
    return shop.stripe.all("checkout.session")[-1]


@pytest.fixture
async def shop(start):
    shop = await Shop.open(start, CATALOG)
    await set_up(shop, CATALOG)
    return shop


@pytest.mark.parametrize(
    ("offer", "fault"),
    [
        ("amount = 1, currencies = { USD = 2 }", "currencies.usd: give the catalog's currency"),
        ("currencies = { eur = 2 }", "also give `amount`"),
        ("amount = 1, currencies = { euro = 2 }", "three-letter code"),
        ("amount = 1, currencies = { eur = 2.5 }", "currencies.eur"),
    ],
)
def test_bad_currencies_are_refused(offer, fault):
    with pytest.raises(ConfigError, match=fault):
        parse_catalog(f"[plans.a]\nmonthly = {{ {offer} }}", {})


async def test_setup_adds_a_currency_in_place_and_changes_none_under_a_subscriber(shop):
    place, first = "plans.pro.monthly", await set_up(shop, CATALOG)
    assert {step.action for step in first.values()} == {"keep"} and await faults(shop) == []
    await shop.buy("pro", currency="eur")
    added = CATALOG.replace("eur = 8_000", "eur = 8_000, gbp = 7_000")
    step = (await set_up(shop, added))[place]
    assert (step.action, step.id) == ("update", first[place].id) and "£70.00" in step.detail
    dearer = added.replace("8_000", "8_500")
    for text in (dearer, dearer.replace(", gbp = 7_000", "")):
        assert (await set_up(shop, text))[place].action == "create"
    await shop.system.deploy(dearer)
    assert (await shop.renew())["subscription"]["amount"] == 8000
    assert shop.charged == [8000, 8000]


async def test_every_currency_gets_the_tax_behavior(shop):
    taxed = f'[stripe]\nautomatic_tax = true\ntax_behavior = "inclusive"\n{CATALOG}'
    assert {step.action for step in (await set_up(shop, taxed)).values()} == {"update"}
    await shop.system.deploy(taxed)
    await shop.post("checkout", plan="pro", currency="eur")


async def test_the_price_list_is_in_the_currency_asked_for(shop):
    listed = (await shop.system.http.get("/v1/plans?currency=JPY")).json()
    basic, pro = (plan["monthly"] for plan in listed["plans"])
    assert (listed["currency"], listed["currencies"]) == ("jpy", ["usd", "eur", "jpy"])
    assert (basic["amount"], basic["currency"], pro) == (1500, "jpy", None)
    refused = (await shop.system.http.get("/v1/plans?currency=chf")).json()
    assert refused["error"] == "unknown_currency"


async def test_a_checkout_is_reused_only_in_its_currency(shop):
    euros = await shop.post("checkout", plan="pro", currency="EUR")
    assert euros == await shop.post("checkout", plan="pro", currency="eur")
    writes = len(shop.stripe.calls("POST"))
    refused = await shop.post("checkout", 409, plan="pro", currency="jpy")
    assert (refused["error"], len(shop.stripe.calls("POST"))) == ("no_price_in_currency", writes)
    await shop.post("checkout", 422, plan="pro", currency="euro")
    await shop.post("checkout", plan="pro")
    made = [(each["status"], each["amount_total"]) for each in shop.stripe.all("checkout.session")]
    assert made == [("expired", 8000), ("open", 9000)]


async def test_a_subscriber_buys_packs_in_their_currency_until_the_subscription_ends(shop):
    await shop.buy("basic", currency="eur")
    await shop.post("checkout", pack="small", quantity=2)
    assert (session(shop)["currency"], session(shop)["amount_total"]) == ("eur", 1200)
    writes = len(shop.stripe.calls("POST"))
    assert (await shop.post("checkout", 409, pack="dollars"))["error"] == "no_price_in_currency"
    refused = await shop.post("checkout", 409, pack="small", currency="usd")
    assert (refused["error"], len(shop.stripe.calls("POST"))) == ("currency_fixed", writes)
    await shop.post("cancel", immediately=True)
    await shop.post("checkout", pack="dollars")
    await shop.post("checkout", plan="basic", currency="jpy")


async def test_a_separate_price_is_sold_and_checked(shop):
    for id, amount, currency in (("price_usd", 9000, "usd"), ("price_eur", 8100, "eur")):
        shop.stripe.add_price(id, amount, currency=currency)
    listed = 'eur = 8_000, gbp = 1 }, prices = ["price_usd", "price_eur"]'
    await shop.system.deploy(CATALOG.replace("eur = 8_000 }", listed))
    assert await faults(shop) == [
        "plans.pro.monthly costs €81.00 in Stripe, not €80.00.",
        "plans.pro.monthly has no price in GBP in Stripe.",
    ]
    await shop.buy("pro", currency="eur")
    assert shop.prices == ["price_eur"]


async def test_revenue_has_each_currency_apart_also_once_nobody_pays_in_it(shop):
    await shop.buy("basic", quantity=3, currency="eur")
    await shop.set_addon("extra", 2)
    await shop.system.create("beta")
    await shop.post("checkout", account="beta", plan="pro")
    shop.stripe.complete_checkout(session(shop))
    await shop.deliver()
    await shop.system.run("reconcile_subscriptions")
    found = await revenue(shop.system.ctx)
    assert (found.mrr, found.unpriced_subscriptions) == (9000, 0)
    assert [(each.currency, each.mrr) for each in found.other_currencies] == [("eur", 3500)]
    await shop.advance("2d")
    await shop.post("cancel", immediately=True)
    found = await revenue(shop.system.ctx)
    assert [(each.currency, each.mrr) for each in found.other_currencies] == [("eur", 0)]


async def test_the_page_the_plans_table_and_the_dry_run_show_the_currency(shop):
    await shop.buy("basic", currency="eur")
    await shop.deliver()
    page = await shop.system.http.get((await shop.post("usage-link"))["url"])
    assert "€80.00" in page.text and "$" not in page.text
    stored = await shop.system.db.fetchval("SELECT currencies FROM tallyd.plans WHERE key = 'pro'")
    assert stored == {"monthly": {"eur": 8000}}
    old, new = (parse_catalog(text, {}) for text in (CATALOG, CATALOG.replace("8_000", "8_500")))
    assert diff_catalogs(old, new) == [
        (("plans", "pro", "monthly", "currencies", "eur"), 8000, 8500)
    ]


async def test_only_what_has_the_subscribers_currency_is_offered(shop):
    await shop.buy("basic", currency="jpy")
    await shop.deliver()
    plans = await compare_plans(shop.system.ctx, "acme")
    assert (plans.offers(), plans.can_upgrade(None)) == ([], False)
    packs = plans.catalog.packs.values()
    lacking = [lacks_currency(plans.catalog, packs, code) for code in ("jpy", "eur", "chf", None)]
    assert lacking == [True, False, False, False]
    await shop.post("cancel", immediately=True)
    assert "pro" in (await compare_plans(shop.system.ctx, "acme")).offers()


@pytest.mark.parametrize(
    ("currency", "advice"), [("eur", "upgrade your plan or buy a pack"), ("jpy", "contact us")]
)
async def test_an_email_advises_only_what_has_the_subscribers_currency(shop, currency, advice):
    await shop.system.deploy(
        CATALOG.replace("[plans.pro]", "quotas = { events = 10 }\n[plans.pro]")
    )
    await shop.buy("basic", currency=currency)
    await shop.deliver()
    await shop.system.use(9)
    mail = await shop.last_mail()
    assert advice in mail and ("pack" in mail) == ("pack" in advice)


async def test_revenue_takes_a_coupon_in_the_subscriptions_currency(shop):
    await shop.buy("pro", currency="eur")
    off = {"currency": "usd", "currency_options": {"eur": {"amount_off": 700}}}
    shop.stripe.add_discount(shop.stripe.all("subscription")[-1], amount_off=1000, **off)
    await shop.deliver()
    await shop.system.run("reconcile_subscriptions")
    assert (await revenue(shop.system.ctx, "eur")).mrr == 7300
    assert any("coupons" in str(call) for call in shop.stripe.calls("GET"))


async def test_the_dry_run_names_a_dropped_currency_that_is_in_use(shop):
    await shop.buy("basic", currency="eur")
    await shop.deliver()
    dropped = parse_catalog(CATALOG.replace("eur = 900, jpy = 1_500", ""), {})
    found = await preview_deploy(shop.system.ctx, dropped)
    assert [(e.message, e.examples) for e in found.effects] == [
        ("plans.basic.monthly loses its amount in EUR, in which subscriptions run", ["acme"])
    ]


async def test_the_command_line_takes_a_currency_and_a_code(shop):
    shop.stripe.add_promotion_code("HALF", percent_off=50)
    flags = ("--currency", "eur", "--promotion-code", "HALF")
    await shop.system.cli("account", "checkout", "acme", "pro", *flags)
    assert (session(shop)["currency"], session(shop)["amount_total"]) == ("eur", 4000)


async def test_without_a_key_the_catalog_gives_the_amount(start):
    text = CATALOG.replace("amount = 9_000", 'amount = 9_000, prices = ["price_both"]')
    shop = await Shop.open(start, text, keyed=False)
    shop.stripe.add_price("price_both", 9000, currency_options={"eur": {"unit_amount": 8000}})
    shop.subscribe("price_both", currency="eur")
    await shop.deliver()
    assert (await revenue(shop.system.ctx, "eur")).mrr == 8000


async def test_a_promotion_code_is_applied_or_refused_by_name(shop):
    shop.stripe.add_promotion_code("HALF", percent_off=50)
    shop.stripe.add_promotion_code("DOLLAR", amount_off=100, currency="usd")
    shop.stripe.add_promotion_code("THEIRS", shop.stripe.create_customer()["id"], percent_off=9)
    for code in ("NONE", "THEIRS", "DOLLAR", " ", "a\0"):
        refused = await shop.post("checkout", 422, plan="pro", currency="eur", promotion_code=code)
        assert refused["error"] == "invalid_promotion_code"
    await shop.post("checkout", plan="pro")
    await shop.buy("pro", promotion_code="half")
    await shop.post("checkout", pack="small", promotion_code="HALF")
    assert (shop.charged, session(shop)["amount_total"]) == ([4500], 350)
    await shop.system.deploy(f"[stripe]\npack_promotion_codes = false\n{CATALOG}")
    await shop.post("checkout", 422, pack="small", promotion_code="HALF")


async def test_the_sandboxs_page_offers_other_currencies_unless_one_was_given(shop):
    def page(body=b""):
        path = f"/checkout/{session(shop)['id']}"
        request = SimpleNamespace(method="POST" if body else "GET", path=path, body=body)
        return pages.answer_page(shop.stripe, request).body.decode()

    shop.stripe.add_promotion_code("HALF", percent_off=50)
    await shop.post("checkout", plan="pro", promotion_code="HALF")
    assert all(text in page() for text in ("$90.00", "HALF", "$45.00", "Show in EUR"))
    page(b"action=currency&currency=eur")
    assert all(text in page() for text in ("€80.00", "€40.00", "Show in USD"))
    await shop.system.deploy(f'[trial]\nstart = "checkout"\ndays = 9\n{CATALOG}')
    await shop.post("checkout", plan="pro", currency="eur")
    assert "Show in" not in page() and "€0.00" in page() and "after 9 day" in page()


def test_a_locale_becomes_the_nearest_that_stripe_has():
    nearest = {
        "de_AT": "de",
        "en_GB": "en-GB",
        "en_US": "en",
        "pt_BR": "pt-BR",
        "pt_PT": "pt",
        "es_MX": "es-419",
        "es_ES": "es",
        "es": "es",
        "fr_CA": "fr-CA",
        "nn_NO": "nb",
        "zh_Hant_TW": "zh-TW",
        "zh_Hant_HK": "zh-HK",
        "zh_Hant": "zh-TW",
        "zh_Hans_HK": "zh",
        "hi": "hi-IN",
        "uk_UA": None,
        None: None,
    }
    assert {given: checkout_locale(given) for given in nearest} == nearest


async def test_checkout_follows_the_accounts_locale(shop):
    before = await shop.post("checkout", plan="pro")
    await shop.system.http.put("/v1/accounts/acme", json={"locale": "pt_BR"})
    after = await shop.post("checkout", plan="pro")
    assert before != after == await shop.post("checkout", plan="pro")
    assert [each["locale"] for each in shop.stripe.all("checkout.session")] == [None, "pt-BR"]
