import pytest

from billing.accounts.adjustments import assign_plan, grant_units
from billing.catalog.loader import parse_catalog
from billing.errors import ConfigError
from billing.operations.explain import explain
from tests.harness import ADMIN
from tests.packs.shelf import ACME, CATALOG, figures, give, left, rows
from tests.stripe.scenes import T0, deliver, sub_event
from tests.upgrade.released_client import ReleasedGate


@pytest.fixture
async def system(start):
    system = await start(CATALOG)
    await system.create()
    return system


async def use(system, quantity, at=None):
    await system.use(quantity, meter="credits", **({"at": at} if at else {}))


def drain(gate):
    """How much the gate lets through."""
    total = 0
    for step in (1000, 100, 10, 1):
        while gate.consume("acme", "credits", step).allowed:
            total += step
    return total


async def test_the_example_of_the_docs(system):
    await give(system)
    await use(system, 1200)
    assert (await figures(system), await left(system)) == ((1200, 1500), [300])
    await system.advance("30d")
    assert await figures(system) == (0, 1300)
    await use(system, 100, "2027-01-20T00:00:00Z")
    assert (await figures(system), await left(system)) == ((0, 1200), [200])
    await use(system, 900)
    await assign_plan(system.ctx, "acme", "tiny", "test")
    assert (await figures(system), await left(system)) == ((900, 1100), [200])
    assert drain(system.gate) == 200


async def test_the_quota_and_grants_go_first_then_the_pack_that_expires_soonest(system):
    await give(system, "small")
    await give(system, "brief")
    await grant_units(system.ctx, "acme", "credits", 50, "test")
    await use(system, 1050)
    assert await left(system) == [300, 500]
    await use(system, 400)
    assert await left(system) == [0, 400]
    await use(system, -150)
    assert (await left(system), await figures(system)) == ([50, 500], (1300, 1850))
    said = " ".join((await explain(system.ctx, "acme")).usage)
    assert "50 granted, and 800 through packs" in said and "250 spent, 50 left" in said


async def test_usage_from_before_a_pack_is_not_charged_to_it_however_late_it_arrives(system):
    await use(system, 1200)
    await system.advance("1d")
    await give(system)
    await use(system, 70, "2027-01-01T12:00:00Z")
    assert (await figures(system), await left(system)) == ((1270, 1770), [500])
    assert not system.gate.consume("acme", "credits", at="2027-01-01T13:00:00Z").allowed
    assert drain(system.gate) == 500


async def test_a_new_pack_makes_no_room_for_usage_dated_before_it(system):
    await give(system, "small")
    await system.advance("1d")
    await give(system, "brief")
    answers = [
        system.gate.consume("acme", "credits", 750, at="2027-01-01T12:00:00Z") for _ in "abc"
    ]
    assert [answer.allowed for answer in answers] == [True, True, False]
    assert not system.gate.consume("acme", "credits", 1, at="2027-01-01T12:00:00Z").allowed


async def test_no_job_plan_or_catalog_changes_what_is_left(system):
    await give(system)
    await use(system, 1200)
    for plan in ("pro", "boundless", "tiny", None):
        await assign_plan(system.ctx, "acme", plan, "test")
        assert await left(system) == [300]
    edited = CATALOG.partition("[packs")[0].replace("= 1000", "= 10")
    kept_briefly = edited.replace("[plans.free]", "[plans.free]\nretention_months = 1")
    for catalog in (edited, 'window = "calendar_month"' + kept_briefly):
        await system.deploy(catalog)
        for span in ("1s", "200d"):
            await system.advance(span)
            await system.db.execute("UPDATE tallyd.counters SET used = used + 77")
            for job in ("roll_over_windows", "recompute_counters", "apply_retention"):
                await system.run(job)
            assert await left(system) == [300]
    assert await system.db.fetchval("SELECT count(*) FROM tallyd.usage_events") == 0
    await system.redis.flushdb()
    await system.run_until_idle()
    assert drain(system.gate) == 310


async def test_the_gate_is_right_across_rollovers_and_an_expiry_with_no_worker(system):
    await system.advance("10d")
    await give(system, "brief")
    await give(system, "small")
    assert system.gate.consume("acme", "credits", 1100).remaining == 700
    await system.advance("25d")
    assert system.gate.consume("acme", "credits", 1050).remaining == 650
    await system.advance("10d")
    assert system.gate.consume("acme", "credits", 100).remaining == 400
    assert system.gate.consume("acme", "credits", 100).remaining == 300
    await system.advance("30d")
    assert drain(system.gate) == 1300
    await system.run("aggregate_usage")
    assert [(row["spent"], row["expired"]) for row in await rows(system)] == [(150, 150), (500, 0)]
    assert (await system.run("expire_packs"))["expired"]["first"] == ["acme: brief"]
    assert (await system.run("expire_packs"))["expired"]["count"] == 0


async def test_the_gate_is_right_across_a_trials_end_with_no_worker(start):
    system = await start(CATALOG + '[trial]\nplan = "pro"\ndays = 7')
    await system.create()
    await give(system)
    assert system.gate.consume("acme", "credits", 3000).allowed
    await system.advance("8d")
    assert drain(system.gate) == 500
    await system.run("aggregate_usage")
    assert await left(system) == [0]


async def test_a_window_that_moves_neither_refills_a_pack_nor_charges_it_twice(start):
    system = await start('window = "billing_month"' + CATALOG)
    await system.create()
    await give(system)
    await use(system, 1200)
    await system.advance("2d")
    await use(system, 50)
    await system.advance("1d")
    # The subscription began a day before tallyd hears of it, so its window and quota hold those 50.
    began = T0 + 86_400 * 2 - 60
    await deliver(system, sub_event("created", 86_400 * 3, price="price_pro", created=began))
    assert (await system.account())["window"]["start"] == "2027-01-02T23:59:00Z"
    assert (await figures(system), await left(system)) == ((50, 5300), [300])
    await use(system, 10, "2027-01-01T12:00:00Z")
    assert drain(system.gate) == 5240
    await system.run("aggregate_usage")
    assert (await figures(system), await left(system)) == ((5290, 5290), [0])


async def test_the_released_client_spends_packs_and_no_more(system):
    await give(system)
    await give(system, "brief")
    with ReleasedGate.from_url(system.variables["REDIS_URL"], timeout=10) as gate:
        assert gate.consume("acme", "credits", 1200).remaining == 600
        await system.run("aggregate_usage")
        await system.advance("30d")
        await system.run("roll_over_windows")
        assert gate.consume("acme", "credits", 10).remaining == 1590
        await system.advance("2d")
        await system.run("expire_packs")
        assert drain(gate) == 1490


async def test_a_pack_pays_for_costs_and_holds_and_raises_no_cap(start):
    cap = 'caps = [{ meter = "credits", per = "day", limit = 1400 }]'
    catalog = CATALOG.replace("[plans.tiny]", f"{cap}\n[plans.tiny]")
    system = await start(catalog + "[meters.tokens]\ncosts = { credits = 5 }")
    await system.create()
    await give(system)
    gate = system.gate
    assert gate.reserve("acme", "tokens", 290, id="a").refused_by["per"] == "day"
    assert gate.reserve("acme", "tokens", 280, id="b").allowed
    gate.settle("acme", "tokens", 240, id="b")
    await system.advance("1d")
    assert gate.reserve("acme", "tokens", 60, id="c").allowed
    assert not gate.consume("acme", "credits", 1).allowed
    await system.run("aggregate_usage")
    assert await left(system) == [300]
    gate.settle("acme", "tokens", 70, id="c")
    await system.run("aggregate_usage")
    assert (await left(system), await figures(system)) == ([0], (1550, 1500))


async def test_grace_is_not_earned_again_with_each_pack(start):
    system = await start(
        CATALOG.replace("[meters.credits]", "[meters.credits]\ngrace_percent = 10")
    )
    await system.create()
    assert drain(system.gate) == 1100
    for _ in range(2):
        await give(system)
        assert drain(system.gate) == 550
        await system.run("aggregate_usage")
    assert await figures(system) == (2200, 2000)


async def test_the_mails_go_by_all_that_the_customer_can_use(system):
    await give(system)
    sent = []
    for quantity in (1199, 1, 299, 1):
        await use(system, quantity)
        sent.append(len(await system.notices()))
    assert sent == [0, 1, 1, 2]
    await give(system)
    await use(system, 500)
    kinds = [kind for _, kind in await system.notices()]
    assert kinds == ["quota_warning", "quota_exceeded", "quota_exceeded"]


async def test_ops_give_a_pack_once_for_each_id(system):
    body = {"pack": "brief", "id": "t1", "reason": "sorry"}
    assert (await system.http.post(f"{ACME}/packs", json=body)).status_code == 403
    given = await system.cli(
        "account", "give-pack", "acme", "brief", "--reason", "sorry", "--id", "t1", "--json"
    )
    assert await give(system, "brief", "t1") == given
    assert given[0]["expires_at"].startswith("2027-02-01T00:0")
    for change, error in (
        ({"pack": "small"}, "id_reused"),
        ({"pack": "x", "id": 2}, "unknown_pack"),
    ):
        answer = await system.http.post(f"{ACME}/packs", json=body | change, headers=ADMIN)
        assert answer.json()["error"] == error


async def test_erasure_takes_the_whole_ledger(system):
    await give(system)
    await use(system, 1200)
    await system.http.delete(ACME)
    for table in ("pack_lots", "pack_terms", "pack_spans"):
        assert await system.db.fetchval(f"SELECT count(*) FROM tallyd.{table}") == 0
    await system.create()
    assert await figures(system) == (0, 1000)


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("[meters.credits]", '[meters.credits]\naggregation = "latest"', "no `sum` meter"),
        ("price_pack", "price_pro", "also listed under plans.pro.monthly"),
        ("quantity = 500", "quantity = 0", "packs.small.quantity"),
        ("expires_months", "expire_months", "Did you mean 'expires_months'"),
    ],
)
def test_a_fault_in_a_pack_is_named(old, new, fault):
    with pytest.raises(ConfigError, match=fault):
        parse_catalog(CATALOG.replace(old, new), {})
