"""Each released client, with its own Lua, keeps exact counts against today's daemon."""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from billing.accounts import adjustments
from billing.cache.publish import republish
from tests.catalogs import CREDITS, SMALL
from tests.packs import shelf
from tests.upgrade.released_client import CLIENTS

only_the_first = pytest.mark.parametrize("version", ["0.1.0"])
since_holds = pytest.mark.parametrize("version", list(CLIENTS)[1:])


@pytest.fixture(params=CLIENTS)
def version(request):
    return request.param


@pytest.fixture
async def small(start, version):
    system = await start(SMALL)
    await system.create("acme", "a", "b")
    gate = CLIENTS[version].Gate.from_url(system.variables["REDIS_URL"], timeout=10)
    system.released = system.stack.enter_context(gate)
    return system


@pytest.mark.parametrize("mixed", [False, True])
async def test_its_figures_are_exact_at_every_step(small, mixed):
    gates, chance = [small.released, small.gate][: 1 + mixed], random.Random(1)
    total, users, readings, refused = 0, set(), {"a": 0, "b": 0}, Counter()
    for step in range(300):
        gate, workspace = chance.choice(gates), chance.choice("ab")
        meter, user = chance.choice(["events", "logins", "storage"]), f"u{chance.randrange(5)}"
        n = chance.randrange(700) if meter == "storage" else chance.randrange(-1, 6)
        fits = {
            "events": n <= 0 or total + n <= 100,
            "logins": len(users | {user}) <= 3,
            "storage": sum((readings | {workspace: n}).values()) <= 1000,
        }[meter]
        for _ in range(chance.choice([1, 2])):
            assert gate.consume(workspace, meter, n, id=f"e{step}", user=user).allowed == fits, step
        refused[meter] += not fits
        if fits and meter == "events":
            total += n
        elif fits and meter == "logins":
            users.add(user)
        elif fits:
            readings[workspace] = n
        if step % 23 == 22:
            await small.run("aggregate_usage")
        elif step % 37 == 36:
            await republish(small.ctx, ["acme"], whole=True)
        expected = {"events": total, "logins": len(users), "storage": sum(readings.values())}
        for each in (small.released, small.gate):
            assert {k: m.used for k, m in each.entitlements("a").meters.items()} == expected, step
    await small.run("aggregate_usage")
    assert {meter: await small.used(meter=meter) for meter in expected} == expected
    assert (min(refused.values()) > 0, await small.redis.keys("tallyd:*flight:*")) == (True, [])


async def test_both_clients_race_for_one_cap_beside_a_worker(small):
    small.start_worker()
    with ThreadPoolExecutor(4) as pool:
        calls = [pool.submit(g.consume, "a", "events") for g in [small.released, small.gate] * 150]
        await small.run_until_idle()
    await small.run_until_idle()
    assert sum(call.result().allowed for call in calls) == await small.used() == 100


async def test_todays_client_knows_an_id_that_it_consumed(small):
    small.released.consume("a", "events", 100, id="e")
    for _ in range(2):
        assert small.gate.consume("a", "events", 100, id="e").used == 100
        await small.run("aggregate_usage")


@only_the_first
async def test_its_usage_pays_costs_and_counts_towards_caps_beside_holds(small):
    await small.deploy(CREDITS)
    await adjustments.assign_plan(small.ctx, "acme", "capped", "test")
    small.gate.reserve("a", "large", 2, id="r", user="u")
    assert small.released.consume("a", "large", 10, id="e", user="u")
    assert small.released.consume("b", "credits", 7, user="u").used == 7
    await small.run("aggregate_usage")
    live = small.gate.check("a", "credits", user="u")
    assert (live.used, live.held, live.remaining) == (57, 10, 133)
    small.gate.settle("a", "large", 1, id="r")
    assert small.released.consume("b", "credits", 938, user="u").remaining == 0
    assert not small.released.consume("b", "credits", user="u")


async def test_its_other_calls_follow_a_change_of_plan(small):
    gate = small.released
    gate.record("a", "events", 99, id="e")
    gate.record("a", "storage", 7, id="e")
    assert gate.flush()
    await small.run("aggregate_usage")
    assert (gate.consume("a", "events").remaining, gate.check("a", "storage").used) == (0, 7)
    assert [bool(gate.rate_limit("a", "read")) for _ in range(4)] == [True] * 3 + [False]
    await adjustments.assign_plan(small.ctx, "acme", "growth", "test")
    assert (gate.consume("a", "events").limit, gate.check("a", feature="sso").allowed) == (
        1000,
        True,
    )


@pytest.fixture
async def capped(small):
    await small.deploy(CREDITS)
    await adjustments.assign_plan(small.ctx, "acme", "capped", "test")
    return small


def figures(decision):
    return decision.used, decision.held, decision.remaining


@since_holds
@pytest.mark.parametrize("ending", ["settle", "release"])
@pytest.mark.parametrize("order", [1, -1])
async def test_either_client_counts_and_ends_a_hold_of_the_other(small, order, ending):
    await small.deploy(CREDITS)
    holder, other = [small.released, small.gate][::order]
    assert other.consume("b", "credits", 100)
    assert holder.reserve("a", "large", 170, id="r", user="u")
    for _ in range(2):
        assert figures(other.check("b", "credits")) == (100, 850, 50)
        assert not other.consume("b", "credits", 51)
        await small.run("aggregate_usage")
        await republish(small.ctx, ["acme"], whole=True)
    used = 150 if ending == "settle" else 100
    for gate in (other, holder):
        getattr(gate, ending)("a", "large", *[10] * (ending == "settle"), id="r")
        assert figures(gate.check("b", "credits")) == (used, 0, 1000 - used)
        await small.run("aggregate_usage")
    assert await small.used(meter="credits") == used
    assert await small.redis.keys("tallyd:h[eo]ld*") == []


@since_holds
@pytest.mark.parametrize("order", [1, -1])
async def test_both_clients_share_caps_with_their_costs_and_holds(capped, order):
    one, other = [capped.released, capped.gate][::order]
    assert one.consume("a", "large", 20, user="ann")
    assert other.reserve("a", "large", 10, id="r", user="ann")
    assert one.consume("b", "small", 100, user="bob")
    for _ in range(2):
        for gate in (one, other):
            assert gate.check("a", "credits", quantity=50, user="ann")
            assert not gate.consume("a", "small", 51, user="ann")
            assert gate.consume("b", "small", 51, user="eve").refused_by["per"] == "day"
        await capped.run("aggregate_usage")
    await capped.advance("1d")
    one.settle("a", "large", 10, id="r", user="ann")
    assert other.consume("a", "small", 51, user="ann").refused_by["each"] == "user"
    assert one.consume("a", "small", 50, user="ann")
    await capped.run("aggregate_usage")
    assert await capped.used(meter="credits") == 300


async def test_both_clients_spend_a_pack_once(small):
    await small.deploy(shelf.CATALOG)
    await shelf.give(small)
    assert small.released.consume("a", "credits", 1200).remaining == 300
    assert small.gate.consume("b", "credits", 100).remaining == 200
    await small.run("aggregate_usage")
    assert not small.released.consume("a", "credits", 201)
    assert small.released.consume("a", "credits", 200)
    assert not small.gate.consume("b", "credits")
    await small.run("aggregate_usage")
    assert (await small.used(meter="credits"), await shelf.left(small)) == (1500, [0])


@since_holds
@pytest.mark.parametrize("order", [1, -1])
async def test_a_hold_on_a_pack_keeps_its_units_from_the_other_client(small, order):
    await small.deploy(shelf.CATALOG)
    await shelf.give(small)
    holder, other = [small.released, small.gate][::order]
    assert holder.reserve("a", "credits", 1400, id="r")
    assert not other.consume("b", "credits", 101)
    assert other.consume("b", "credits", 100)
    assert holder.settle("a", "credits", 1300, id="r").remaining == 100
    await small.run("aggregate_usage")
    assert (await small.used(meter="credits"), await shelf.left(small)) == (1400, [100])
