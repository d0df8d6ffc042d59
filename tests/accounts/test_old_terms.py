"""Grandfathered terms, since when an account has had its plan, and plans that are not for sale."""

from datetime import UTC, datetime, timedelta
from itertools import permutations
from urllib.parse import urlsplit

import pytest

from billing.accounts.adjustments import assign_plan
from billing.catalog.loader import parse_catalog
from billing.catalog.model import Catalog, Grandfathered, Plan, Recurring
from billing.entitlements.terms import terms_of
from billing.errors import ConfigError
from billing.operations.explain import explain
from tests.accounts.test_terms import account
from tests.purchases.shop import AMOUNTS, Shop
from tests.stripe.scenes import T0, deliver, sub_event

DAY = 86_400
BASE = """
default_plan = "free"
meters.events = {}
plans.free.quotas = { events = 10 }
[plans.growth]
monthly = { amount = 2900, prices = ["price_growth", "price_of_2025"] }
quotas = { events = 500 }
limits = { projects = 3, seats = 2 }
features = ["sso"]
[plans.pro]
monthly = { amount = 9900, prices = ["price_pro"] }
quotas = { events = 9000 }
"""
OLD = "[[plans.growth.grandfathered]]\nbefore = 2027-01-05\n"
CATALOG = BASE + OLD + "quotas = { events = 1000 }\n"


def day(n):
    return datetime(2027, 1, n, tzinfo=UTC)


async def limit(system):
    """The quota, on which the account, the SQL view and the gate must agree."""
    shown = (await system.account())["meters"]["events"]["limit"]
    assert await system.db.fetchval('SELECT "limit" FROM tallyd.quotas') == shown
    assert system.gate.check("acme", "events").limit == shown
    return shown


def moved(second, old, new):
    was = sub_event("updated", second, price=old)["data"]["object"]
    return sub_event("updated", second, price=new, previous={"items": was["items"]})


def test_the_earliest_entry_that_fits_wins_and_tables_merge_where_lists_replace():
    text = CATALOG + OLD.replace("01-05", "01-03")
    text += 'until = 2027-01-20\nlimits = { seats = "unlimited" }\nfeatures = []'
    catalog = Catalog.stored(parse_catalog(text, {}).to_store())

    def terms(since, at=10):
        acme = account(plan="growth", plans_since={"growth": int(day(since).timestamp())})
        found = terms_of(acme, catalog, day(at))
        return found.quotas["events"], dict(found.limits), found.features

    own = 500, {"projects": 3, "seats": 2}, ("sso",)
    assert terms(2) == (500, {"projects": 3, "seats": None}, ())
    assert terms(3) == (1000, *own[1:])
    assert terms(5) == terms(2, at=20) == own


def test_every_term_of_a_plan_can_be_grandfathered():
    how_it_is_sold = {*Recurring.model_fields, "for_sale", "per_seat", "gives", "grandfathered"}
    assert Plan.model_fields.keys() - how_it_is_sold <= Grandfathered.model_fields.keys()


@pytest.mark.parametrize(
    ("more", "fault"),
    [
        ("quotas = { evnts = 1 }", "grandfathered.0.quotas.evnts: there is no meter"),
        ('caps = [{ meter = "x", per = "day", limit = 1 }]', "grandfathered.0.caps.0.meter"),
        ("until = 2027-01-05", "until: should be later than `before`"),
        ('until = "soon"', "until: should be a date such as 2027-03-01, not 'soon'"),
        ("quota = {}", "grandfathered.0.quota: unknown key. Did you mean"),
        (OLD, "grandfathered.1.before: an earlier entry has the same date"),
    ],
)
def test_a_faulty_entry_is_refused_with_its_place(more, fault):
    with pytest.raises(ConfigError, match=fault):
        parse_catalog(BASE + OLD + more, {})


async def test_an_old_subscriber_keeps_its_quota_until_it_leaves_the_plan(start):
    system = await start(BASE.replace("500", "1000"))
    await system.create()
    await deliver(system, sub_event("created", 0, price="price_of_2025"))
    await system.use(700)
    await system.advance("10d")
    await system.deploy(CATALOG)
    assert system.gate.consume("acme", "events").allowed
    later = 10 * DAY
    for n, (status, quota) in enumerate([("past_due", 1000), ("unpaid", 10), ("active", 1000)]):
        await deliver(system, sub_event("updated", later + n, status, "price_of_2025"))
        assert await limit(system) == quota
    await deliver(system, moved(later + 3, "price_of_2025", "price_growth"))
    assert await limit(system) == 1000
    await deliver(system, moved(later + 4, "price_growth", "price_pro"))
    await deliver(system, moved(later + 5, "price_pro", "price_growth"))
    assert await limit(system) == 500


@pytest.mark.parametrize(("changed_on", "quota"), [(2, 1000), (6, 500)])
@pytest.mark.parametrize("order", list(permutations(range(3))))
async def test_a_change_is_dated_by_its_event_in_any_order(start, order, changed_on, quota):
    system = await start(CATALOG)
    await system.create()
    await system.advance("10d")
    events = [
        sub_event("created", 0, price="price_pro"),
        moved(changed_on * DAY, "price_pro", "price_growth"),
        sub_event("updated", 9 * DAY),
    ]
    for n in order:
        await deliver(system, events[n])
    assert await limit(system) == quota


@pytest.mark.parametrize(("gap", "quota"), [(-60, 1000), (DAY, 500)])
async def test_a_new_subscription_keeps_the_terms_only_without_a_gap(start, gap, quota):
    system = await start(CATALOG)
    await system.create()
    await deliver(system, sub_event("created", 0))
    await system.advance("10d")
    end = 8 * DAY
    await deliver(system, sub_event("deleted", end, "canceled", ended_at=T0 + end))
    await deliver(system, sub_event("created", end + gap, id="sub_2", created=T0 + end + gap))
    assert await limit(system) == quota


@pytest.mark.parametrize("swept", [False, True])
@pytest.mark.parametrize(("bought_on", "quota"), [(6, 1000), (8, 500)])
async def test_a_trial_counts_if_its_plan_is_bought_before_it_ends(start, swept, bought_on, quota):
    system = await start('trial = { plan = "growth", days = 7 }' + CATALOG)
    await system.create()
    assert await limit(system) == 1000
    await system.advance("10d")
    if swept:
        await system.run("expire_trials")
    await deliver(system, sub_event("created", bought_on * DAY, created=T0 + bought_on * DAY))
    assert await limit(system) == quota


async def test_free_and_assigned_plans_keep_old_terms_and_caps_until_their_end(start):
    old = "until = 2027-01-20\nquotas = { events = 99 }\n"
    old += 'caps = [{ meter = "events", per = "window", each = "workspace", limit = 50 }]\n'
    system = await start(BASE)
    await system.create()
    await system.use(45)
    await system.deploy(CATALOG + OLD.replace("growth", "free") + old)
    assert [system.gate.consume("acme", "events", 5).allowed for _ in "12"] == [True, False]
    await system.create("cedar")
    await assign_plan(system.ctx, "cedar", "growth", "contract")
    await system.advance("10d")
    await system.create("birch")
    await assign_plan(system.ctx, "cedar", "growth", "renewed", day(30) + timedelta(days=300))
    quotas = [system.gate.check(id, "events").limit for id in ("birch", "cedar")]
    assert quotas == [10, 1000]

    await system.advance("10d")
    assert (await system.account())["meters"]["events"]["limit"] == 10
    await system.run("end_contracts")
    assert system.gate.check("acme", "events").limit == 10
    assert "grandfathering_ended" in await system.db.fetchval(
        "SELECT array_agg(kind) FROM tallyd.audit WHERE account_id = 'acme'"
    )


async def test_the_account_explain_and_the_pages_show_old_terms_and_the_real_price(start):
    shop = await Shop.open(start, CATALOG.replace("2900", "3900") + "until = 2028-01-01")
    await shop.buy()
    await shop.deliver()
    system = shop.system
    acme = await system.account()
    assert acme["grandfathered"] == {
        "before": "2027-01-05T00:00:00Z",
        "until": "2028-01-01T00:00:00Z",
    }
    assert acme["plan_since"].startswith("2027-01-01")
    paid = [acme["subscription"][key] for key in ("amount", "currency", "collection_paused")]
    assert paid == [AMOUNTS["growth"], "usd", False]
    why = await explain(system.ctx, "acme", ask_stripe=False)
    assert "Its terms are grandfathered until 2028-01-01" in " ".join(why.plan)
    assert "1,000 from the plan's grandfathered terms" in " ".join(why.usage)
    link = (await system.http.post("/v1/accounts/acme/usage-link", json={})).json()["url"]
    assert "terms are grandfathered" in (await system.http.get(urlsplit(link).path)).text

    # With a key, Stripe is read first, and the events that follow must still date the changes.
    await shop.advance("6d")
    await shop.post("change-plan", plan="pro")
    await shop.advance("3d")
    await shop.deliver()
    assert (await system.account())["plan_since"].startswith("2027-01-07")


async def test_an_import_can_give_the_date(start):
    system = await start(CATALOG + OLD.replace("growth", "free") + "quotas = { events = 99 }")
    await system.advance("10d")
    (system.folder / "accounts.csv").write_text(
        "id,created_at,plan,plan_since\n"
        "old,2025-01-01,growth,\nupgraded,2025-01-01,growth,2027-01-06\n"
        "free,2025-01-01,,\ndowngraded,2025-01-01,,2027-01-06\n"
    )
    await system.cli("account", "import", str(system.folder / "accounts.csv"))
    ids = ("old", "upgraded", "free", "downgraded")
    assert [system.gate.check(id, "events").limit for id in ids] == [1000, 500, 99, 10]


async def test_a_retired_plan_is_kept_but_not_listed_offered_or_sold(start):
    sold = BASE.replace("[plans.growth]", '[plans.growth]\nper_seat = "seats"')
    shop = await Shop.open(start, sold)
    await shop.buy()
    system = shop.system
    await system.deploy(sold.replace("per_seat", "for_sale = false\nper_seat"))
    await system.create("birch")
    listed = (await system.http.get("/v1/plans")).json()["plans"]
    assert [plan["key"] for plan in listed] == ["free", "pro"]
    refused = await shop.post(
        "checkout", 422, "birch", plan="growth", success_url="https://a.example"
    )
    assert refused["error"] == "plan_not_for_sale"
    link = (await system.http.post("/v1/accounts/birch/usage-link", json={})).json()["url"]
    page = (await system.http.get(urlsplit(link).path)).text
    assert "<h2>pro</h2>" in page
    assert "<h2>growth</h2>" not in page
    await assign_plan(system.ctx, "birch", "growth", "contract")

    assert (await shop.post("change-plan", quantity=4))["quantity"] == 4
    await shop.post("cancel")
    assert (await shop.post("change-plan", plan="growth"))["subscription"]["cancel_at"] is None
    await shop.post("change-plan", plan="pro")
    assert (await shop.post("change-plan", 422, plan="growth"))["error"] == "plan_not_for_sale"
