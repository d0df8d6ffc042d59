"""Grandfathered terms, since when an account has had its plan, and plans that are not for sale."""

from datetime import UTC, datetime, timedelta
from itertools import permutations

import pytest

from billing.accounts.adjustments import assign_plan
from billing.catalog.loader import parse_catalog
from billing.catalog.model import Catalog, Grandfathered, Plan, Recurring
from billing.entitlements.terms import terms_of
from billing.errors import ConfigError
from tests.accounts.test_terms import account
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
