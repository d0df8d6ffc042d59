"""Unused quota that rolls over: in the ledger, the API, the SQL views and each client's gate."""

from datetime import UTC, datetime

import pytest

from billing.accounts.adjustments import assign_plan, grant_units
from billing.catalog.loader import parse_catalog
from billing.errors import ConfigError
from billing.operations.clock import move_clock
from tests.packs.shelf import ACME, figures, give, rows
from tests.standins import event, subscription
from tests.stripe.scenes import deliver
from tests.upgrade.released_client import CLIENTS

CATALOG = """
default_plan = "free"
window = "calendar_month"
meters.credits = {}
plans.plain.quotas = { credits = 1000 }
plans.small = { quotas = { credits = 1000 }, rollover = { credits = { max = 100 } } }
plans.free = { quotas = { credits = 1000 }, rollover = { credits = { max = 1500, windows = 2 } } }
plans.pro.quotas = { credits = 5000 }
plans.pro.rollover = { credits = {} }
plans.pro.monthly = { amount = 900, prices = ["price_pro"] }
packs.small = { meter = "credits", quantity = 500 }
packs.welcome = { meter = "credits", quantity = 500, spend = "first" }
packs.brief = { meter = "credits", quantity = 500, spend = "first", expires_days = 14 }
"""
JANUARY = "2027-01-20T00:00:00Z"


def day(month, day=1):
    return datetime(2027, month, day, tzinfo=UTC)


async def go_to(system, month, on=1, job="roll_over_windows"):
    await move_clock(system.ctx, day(month, on))
    if job:
        await system.run(job)


async def lots(system):
    found = [row for row in await rows(system) if row["source"] == "rollover"]
    return [(row["quantity"], row["spent"], row["remaining"]) for row in found]


async def use(system, units, **more):
    await system.use(units, meter="credits", **more)


@pytest.fixture
async def acme(start):
    system = await start(CATALOG)
    await system.create()
    return system


@pytest.fixture(params=[*CLIENTS, "today"])
def gate(request, acme):
    if request.param == "today":
        return acme.gate
    url = acme.ctx.settings.required("redis_url")
    return acme.stack.enter_context(CLIENTS[request.param].Gate.from_url(url))


def room(gate):
    decision = gate.check("acme", "credits")
    return decision.limit - decision.used


async def test_lots_are_spent_first_and_the_oldest_are_trimmed(acme):
    await use(acme, 100)
    await go_to(acme, 2)
    assert (await lots(acme), await figures(acme)) == ([(900, 0, 900)], (0, 1900))
    for _ in range(2):
        await use(acme, 100)
    assert (await lots(acme), await figures(acme)) == ([(900, 200, 700)], (200, 1900))
    await go_to(acme, 3)
    assert await lots(acme) == [(900, 200, 500), (1000, 0, 1000)]
    for units in (400, 400, 1000):
        await use(acme, units)
    assert (await lots(acme), await figures(acme)) == (
        [(900, 700, 0), (1000, 1000, 0)],
        (1800, 2500),
    )
    assert [notice for notice in await acme.notices() if "quota_" in str(notice)] == []
    story = (await acme.http.get(f"{ACME}/timeline")).text
    assert story.count("900 unused credits rolled over, until 2027-04-01.") == 1


async def test_a_late_event_and_a_correction_change_the_lot_and_a_recompute_agrees(acme):
    await go_to(acme, 2)
    await use(acme, 700)
    await use(acme, 600, at=JANUARY)
    assert (await lots(acme), await figures(acme)) == ([(400, 400, 0)], (700, 1400))
    await use(acme, 400, at=JANUARY)
    assert (await lots(acme), await figures(acme)) == ([], (700, 1000))
    await use(acme, -5000, at=JANUARY)
    await acme.run("recompute_counters")
    assert (await lots(acme), await figures(acme)) == ([(1000, 700, 300)], (700, 2000))


async def test_grants_and_packs_roll_nothing_and_idle_windows_stop_at_the_maximum(acme):
    await grant_units(acme.ctx, "acme", "credits", 300, "test")
    await give(acme)
    await use(acme, 1100)
    await go_to(acme, 2)
    assert await lots(acme) == []
    await go_to(acme, 12)
    assert [left for _, _, left in await lots(acme)] == [0] * 8 + [500, 1000]
    assert await figures(acme) == (0, 3000)


async def test_a_plan_change_trims_the_lots_or_ends_them_for_good(acme):
    await go_to(acme, 2, 2)
    for plan, limit in (("small", 1100), ("free", 1100), ("plain", 1000), ("free", 1000)):
        await assign_plan(acme.ctx, "acme", plan, "test")
        assert await figures(acme) == (0, limit)


async def test_turning_it_on_rolls_no_earlier_window(start):
    system = await start(CATALOG.replace('default_plan = "free"', 'default_plan = "plain"'))
    await system.create()
    await go_to(system, 3, 5)
    await use(system, 300)
    assert await system.db.fetchval("SELECT count(*) FROM tallyd.pack_terms") == 0
    await system.deploy(CATALOG)
    assert await figures(system) == (300, 1000)
    await go_to(system, 4)
    assert await lots(system) == [(700, 0, 700)]


async def test_a_trial_rolls_nothing_and_its_usage_is_not_the_subscribers(start):
    system = await start(CATALOG + 'trial = { plan = "pro", days = 45, reset_on_subscribe = true }')
    await system.create()
    await go_to(system, 2, 2)
    await use(system, 900)
    assert await lots(system) == []
    await go_to(system, 2, 10)
    bought = subscription(
        "sub", "cus", "price_pro", metadata={"user_id": "acme"}, created=day(2, 9)
    )
    await deliver(system, event("customer.subscription.created", bought))
    await use(system, 200)
    await go_to(system, 3)
    assert await lots(system) == [(4800, 0, 4800)]


async def test_a_window_cut_short_rolls_nothing_and_a_lot_keeps_its_expiry(start):
    system = await start(CATALOG.replace("calendar_month", "billing_month"))
    await system.create()
    await go_to(system, 2, 10)
    anchored = {"created": day(2, 10), "billing_cycle_anchor": int(day(2, 10).timestamp())}
    bought = subscription("sub", "cus", "price_pro", metadata={"user_id": "acme"}, **anchored)
    await deliver(system, event("customer.subscription.created", bought))
    assert (await lots(system), await figures(system)) == ([(1000, 0, 1000)], (0, 6000))
    await go_to(system, 3, 20)
    await use(system, 100)
    await go_to(system, 4, 2)
    await use(system, 50)
    assert await lots(system) == [(1000, 100, 0), (5000, 50, 4950)]


async def test_grandfathered_rollover_ends_on_time_with_no_worker(acme, gate):
    kept = "[{ before = 2027-01-15, until = 2027-02-10, rollover = { credits = {} } }]"
    await assign_plan(acme.ctx, "acme", "pro", "test")
    catalog = CATALOG.replace("credits = {} }\n", "credits = { max = 100 } }\n")
    await acme.deploy(f"{catalog}plans.pro.grandfathered = {kept}")
    await go_to(acme, 2)
    assert await figures(acme) == (0, 10_000)
    await go_to(acme, 2, 10, job=None)
    assert await figures(acme) == (0, 5100)
    assert 5000 <= room(gate) <= 5100


async def test_every_client_sees_a_lot_and_none_outlives_it(acme, gate):
    await assign_plan(acme.ctx, "acme", "small", "test")
    await go_to(acme, 2)
    assert gate.consume("acme", "credits", 1100)
    assert not gate.consume("acme", "credits")
    await go_to(acme, 3, job=None)
    assert room(gate) == 1000


async def test_usage_in_flight_does_not_roll_over(acme, gate):
    assert gate.consume("acme", "credits", 700)
    await go_to(acme, 2)
    assert room(gate) == 1300
    await acme.run("aggregate_usage")
    assert room(gate) == 1300


async def test_no_client_spends_rolled_over_units_twice_by_a_dated_call(acme, gate):
    await go_to(acme, 2)
    assert gate.consume("acme", "credits", 2000)
    for _ in range(2):
        assert not gate.consume("acme", "credits", at=day(1, 20))
        await acme.run("aggregate_usage")


@pytest.mark.parametrize("pack", ["welcome", "brief"])
async def test_no_client_gives_too_much_of_a_pack_that_is_spent_first(acme, gate, pack):
    await assign_plan(acme.ctx, "acme", "plain", "test")
    await give(acme, pack)
    assert gate.consume("acme", "credits", 300)
    await go_to(acme, 1, 20, job=None)
    assert 700 <= room(gate) <= (1200 if pack == "welcome" else 1000)
    await go_to(acme, 2, job=None)
    truth = 1200 if pack == "welcome" else 1000
    assert room(gate) == (truth if gate is acme.gate else 1000)
    await acme.run("aggregate_usage")
    assert room(gate) == truth


async def test_a_dated_call_takes_from_the_lot_but_not_what_is_spent_or_held(acme):
    gate = acme.gate
    await go_to(acme, 2)
    assert gate.consume("acme", "credits", 1200)
    await acme.run("aggregate_usage")
    assert gate.reserve("acme", "credits", 500, id="r")
    assert not gate.consume("acme", "credits", 301, at=day(1, 20))
    assert gate.consume("acme", "credits", 300, at=day(1, 20)).used == 300
    assert not gate.consume("acme", "credits")
    await acme.run("aggregate_usage")
    assert await figures(acme) == (1200, 1700)


async def test_no_cached_answer_outlasts_a_dated_call_that_takes_from_a_spent_lot(acme):
    await go_to(acme, 2)
    await use(acme, 1000)
    assert acme.gate.consume("acme", "credits")
    assert acme.gate.consume("acme", "credits", 999, at=day(1, 20))
    assert not acme.gate.consume("acme", "credits")


async def test_seats_roll_over_and_grace_does_not(start):
    team = """
        plans.pro.per_seat = "seats"
        plans.pro.quotas_per_seat = { credits = 100 }
        plans.pro.limits = { seats = 3 }
    """
    system = await start(
        CATALOG.replace("meters.credits = {}", "meters.credits.grace_percent = 10") + team
    )
    await system.create()
    await assign_plan(system.ctx, "acme", "pro", "test")
    await use(system, 5000)
    await go_to(system, 2)
    assert await lots(system) == [(300, 0, 300)]
    assert system.gate.consume("acme", "credits", 6160)
    await system.run("aggregate_usage")
    await go_to(system, 3)
    assert (await lots(system), await figures(system)) == ([(300, 300, 0)], (0, 5300))


async def test_what_was_above_the_maximum_is_still_the_closed_windows(acme):
    await assign_plan(acme.ctx, "acme", "small", "test")
    await go_to(acme, 2)
    assert acme.gate.consume("acme", "credits", 1100)
    assert acme.gate.consume("acme", "credits", 900, at=day(1, 20))
    assert not acme.gate.consume("acme", "credits", at=day(1, 20))


async def test_plain_usage_needs_no_replay(acme, monkeypatch):
    await go_to(acme, 6)
    monkeypatch.delattr("billing.packs.replay.Replay.of")
    await use(acme, 30)
    assert await figures(acme) == (30, 2500)


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("plans.plain.rollover = { credit = {} }", "rollover.credit: there is no meter 'credit'"),
        ("plans.plain.rollover = { credits = { windows = 0 } }", "windows: should be greater"),
        ("plans.plain.rollover = { credits = { maks = 1 } }", "maks: unknown key"),
        ('plans.plain.gives = ["welcom"]', "gives: there is no pack 'welcom'"),
        ('plans.plain.gives = ["small", "small"]', "listed twice"),
        (
            'packs.x = { meter = "credits", quantity = 1, expires_days = 1, expires_months = 1 }',
            "not both",
        ),
    ],
)
def test_a_faulty_catalog_is_refused(line, fault):
    with pytest.raises(ConfigError, match=fault):
        parse_catalog(CATALOG + line, {})
