"""Reserve, settle and release."""

import asyncio
import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from billing.accounts import adjustments
from billing.accounts.packs import give_pack
from tallyd_client import AsyncGate, Gate
from tallyd_client.connection import read_reply
from tests.catalogs import CREDITS

LAST_WINDOW = "2027-01-20T00:00:00Z"
WITH_PACKS = CREDITS + '[packs.small]\nmeter = "credits"\nquantity = 500\n'


def other_gate(system):
    """A gate that remembers nothing of what `system.gate` did."""
    return system.stack.enter_context(Gate.from_url(system.variables["REDIS_URL"], timeout=10))


def figures(decision):
    return decision.used, decision.held, decision.remaining


async def test_ten_streams_at_once_end_within_the_quota(ai):
    def stream(n):
        return ai.gate.reserve("a", "events", 400, id=n).allowed

    with ThreadPoolExecutor(10) as pool:
        allowed = [n for n, is_allowed in enumerate(pool.map(stream, range(10))) if is_allowed]
    assert [ai.gate.settle("a", "events", 390, id=n).used for n in allowed] == [390, 780]
    await ai.run("aggregate_usage")
    assert figures(ai.gate.check("b", "events")) == (await ai.used(), 0, 220) == (780, 0, 220)


async def test_a_hold_takes_room_and_is_not_usage(ai):
    ai.gate.consume("a", "events", 100)
    assert figures(ai.gate.reserve("a", "events", 850, id="r")) == (100, 850, 50)
    refused = ai.gate.consume("b", "events", 51)
    assert (refused.error, figures(refused)) == ("quota_exceeded", (100, 850, 50))
    assert (refused.retry_after, "850 are reserved" in refused.message) == (1, True)
    assert ai.gate.consume("b", "events", 901).retry_after > 86_400
    assert [ai.gate.check("b", "events", quantity=n).allowed for n in (50, 51)] == [True, False]
    assert ai.gate.consume("b", "events", 50)
    assert not ai.gate.check("b")
    assert ai.gate.entitlements("b").to_dict()["held"] == {"events": 850}
    await ai.run("aggregate_usage")
    assert (await ai.used(), await ai.notices()) == (150, [])
    assert figures(ai.gate.release("a", "events", id="r")) == (150, 0, 850)
    assert await ai.redis.keys("tallyd:h[eo]ld*") == []


async def test_repeats_of_all_three_calls_are_harmless(ai):
    gate = ai.gate
    assert [gate.reserve("a", "events", 1000, id="r").held for _ in "ab"] == [1000, 1000]
    assert gate.reserve("a", "events", 5, id="r").error == "id_reused"
    for _ in range(2):
        assert figures(gate.settle("a", "events", 700, id="r")) == (700, 0, 300)
        assert gate.reserve("a", "events", 1000, id="r").allowed
        assert gate.reserve("a", "events", 5, id="r").error == "id_reused"
        assert figures(gate.release("a", "events", id="r")) == (700, 0, 300)
        await ai.run("aggregate_usage")
    changed = gate.settle("a", "events", 9, id="r")
    assert (changed.allowed, changed.used, "another quantity" in changed.warning) == (
        True,
        700,
        True,
    )
    gate.flush()
    await ai.run("aggregate_usage")
    assert await ai.used() == 700


@pytest.mark.parametrize("is_away", [False, True])
async def test_a_consume_and_a_hold_cannot_share_an_id_and_lose_the_settle(valkey, ai, is_away):
    ai.gate.consume("a", "events", 10, id="consumed")
    ai.gate.reserve("a", "events", 900, id="held")
    if is_away:
        valkey.stop()
    assert ai.gate.reserve("a", "events", 10, id="consumed").error == "id_reused"
    assert ai.gate.consume("a", "events", 5, id="held").error == "id_reused"
    assert figures(ai.gate.settle("a", "events", 800, id="held")) == (810, 0, 190)


async def test_a_reserve_that_is_repeated_after_a_late_settle_holds_nothing(ai):
    ai.gate.reserve("a", "events", 100, id="r")
    await ai.advance("5m")
    ai.gate.settle("a", "events", 70, id="r")
    assert figures(ai.gate.reserve("a", "events", 100, id="r")) == (70, 0, 930)


async def test_any_number_of_leaked_holds_expire_with_no_worker(ai):
    for n in range(700):
        assert ai.gate.reserve("a", "events", 1, id=n, ttl_seconds=60)
    ai.gate.reserve("a", "events", 10, id="long")
    await ai.advance("1m")
    assert figures(ai.gate.consume("b", "events", 990)) == (990, 10, 0)
    await ai.advance("4m")
    assert figures(ai.gate.check("b", "events")) == (990, 0, 10)


@pytest.mark.parametrize("fate", ["larger", "expired", "released", "unlimited", "lost"])
async def test_a_settle_counts_in_full_whatever_became_of_its_hold(ai, fate):
    ai.gate.reserve("a", "events", 10, id="r", user='é"\n/')
    settler = ai.gate if fate in ("released", "lost") else other_gate(ai)
    if fate == "expired":
        await ai.advance("5m")
    elif fate == "released":
        ai.gate.release("a", "events", id="r")
    elif fate == "unlimited":
        await adjustments.assign_plan(ai.ctx, "acme", "boundless", "test")
    elif fate == "lost":
        await ai.redis.flushall()
    assert settler.settle("a", "events", 5000, id="r", metadata={"model": "m"}).allowed
    assert settler.flush()
    await ai.run_until_idle()
    row = await ai.db.fetchrow("SELECT quantity, user_id, metadata FROM tallyd.usage_events")
    assert tuple(row) == (5000, 'é"\n/', {"model": "m"})
    assert figures(ai.gate.check("a", "events"))[:2] == (5000, 0)


async def test_a_settle_that_cannot_be_counted_yet_is_allowed_and_kept(ai):
    for workspace, meter in (("later", "events"), ("a", "misspelt")):
        settled = ai.gate.settle(workspace, meter, 7, id="r")
        assert settled.allowed and settled.warning
        assert ai.gate.release(workspace, meter, id="r").allowed
    ai.gate.flush()
    assert (await ai.run("aggregate_usage"))["held"] == 2


async def test_a_hold_that_spans_a_rollover_moves_to_the_new_window(ai):
    await ai.advance("719h")
    ai.gate.reserve("a", "events", 600, id="r", ttl_seconds=7200)
    await ai.advance("1h")
    assert not ai.gate.consume("a", "events", 401)
    assert ai.gate.consume("a", "events", 1000, at=LAST_WINDOW)
    assert figures(ai.gate.settle("a", "events", 500, id="r")) == (500, 0, 500)


async def spend_a_window_beside_a_pack(system, catalog=WITH_PACKS, used=1000):
    await system.deploy(catalog)
    await give_pack(system.ctx, "acme", "small", "test")
    await system.use(used, "a", "credits")
    await system.advance("30d")


@pytest.mark.parametrize(("meter", "weight"), [("credits", 1), ("large", 5)])
@pytest.mark.parametrize(("held", "free"), [(1000, 500), (1300, 200), (1500, 0)])
async def test_a_dated_call_cannot_take_the_pack_that_a_hold_counts_on(
    ai, meter, weight, held, free
):
    await spend_a_window_beside_a_pack(ai, used=900)
    assert ai.gate.reserve("a", meter, held // weight, id="r")
    fits = (100 + free) // weight
    refused = ai.gate.consume("b", meter, fits + 1, at=LAST_WINDOW)
    assert (refused.error, refused.held) == ("quota_exceeded", 500 - free)
    assert ai.gate.consume("b", meter, fits, at=LAST_WINDOW)
    ai.gate.settle("a", meter, held // weight, id="r")
    await ai.run("aggregate_usage")
    credits = (await ai.account())["meters"]["credits"]
    assert (credits["used"], credits["limit"]) == (held, held)


@pytest.mark.parametrize("raised_by", ["override", "grant"])
@pytest.mark.parametrize("worker_runs", [False, True])
async def test_a_quota_that_rose_later_lets_no_dated_call_into_a_pack(ai, raised_by, worker_runs):
    await ai.deploy(WITH_PACKS)
    await give_pack(ai.ctx, "acme", "small", "test")
    await ai.use(1000, "a", "credits")
    await ai.advance("25d")
    if raised_by == "grant":
        await adjustments.grant_units(ai.ctx, "acme", "credits", 4000, reason="test")
        await ai.advance("5d")
        await adjustments.grant_units(ai.ctx, "acme", "credits", 4000, reason="test")
    else:
        await ai.advance("5d")
        await adjustments.override_quota(ai.ctx, "acme", "credits", 5000, "test")
    assert ai.gate.reserve("a", "credits", 5300, id="r")
    assert [ai.gate.consume("a", "credits", n, at=LAST_WINDOW).allowed for n in (201, 200)] == [
        False,
        True,
    ]
    if worker_runs:
        await ai.run("aggregate_usage")
    assert not ai.gate.consume("a", "credits", 1)
    assert figures(ai.gate.settle("a", "credits", 5300, id="r")) == (5300, 0, 0)
    await ai.run("aggregate_usage")
    assert (await ai.account())["meters"]["credits"]["limit"] == 5300


async def test_a_closed_windows_grace_does_not_eat_a_held_pack(ai):
    graceful = WITH_PACKS.replace("[meters.credits]", "[meters.credits]\ngrace_percent = 10")
    await spend_a_window_beside_a_pack(ai, graceful)
    assert ai.gate.reserve("a", "credits", 1650, id="r")
    assert not ai.gate.consume("a", "credits", 1, at=LAST_WINDOW)
    ai.gate.release("a", "credits", id="r")
    assert ai.gate.consume("a", "credits", 650, at=LAST_WINDOW)


@pytest.mark.parametrize("each", ["account", "workspace", "user"])
async def test_open_holds_count_against_a_cap_that_came_later(ai, each):
    for n in range(400):
        ai.gate.reserve("a", "small", 1, id=n, user="u")
    cap = f'caps = [{{ meter = "credits", per = "hour", each = "{each}", limit = 400 }}]'
    await ai.deploy(CREDITS.replace("[plans.free]", f"[plans.free]\n{cap}"))
    refused = ai.gate.reserve("a", "credits", 1, id="more", user="u")
    assert (refused.refused_by, refused.held) == ({"per": "hour", "each": each}, 400)
    for n in range(400):
        ai.gate.release("a", "small", id=n)
    assert await ai.redis.keys("tallyd:h[eo]ld*") == []


@pytest.mark.parametrize(("cost", "held"), [("credits = 9", 900), ("credits = 2", 200), ("", 0)])
async def test_an_open_hold_costs_what_its_settle_will(ai, cost, held):
    ai.gate.reserve("a", "large", 100, id="r")
    await ai.deploy(CREDITS.replace("credits = 5", cost))
    assert figures(ai.gate.check("a", "credits")) == (0, held, 1000 - held)
    ai.gate.settle("a", "large", 100, id="r")
    assert figures(ai.gate.check("a", "credits")) == (held, 0, 1000 - held)


@pytest.mark.parametrize("ending", ["settle", "release"])
@pytest.mark.parametrize("fate", ["removed", "a gauge", "workspace removed", "workspace moved"])
async def test_a_hold_ends_whatever_became_of_its_meter_or_workspace(ai, fate, ending):
    ai.gate.reserve("a", "large", 100, id="r")
    if "workspace" in fate:
        (await ai.http.delete("/v1/accounts/acme/workspaces/a")).raise_for_status()
        if fate == "workspace moved":
            await ai.create("buyer", "a")
        assert ai.gate.check("b", "credits").held == 500
    else:
        gauge = '[meters.large]\naggregation = "latest"' * (fate == "a gauge")
        await ai.deploy(CREDITS.replace("[meters.large]\ncosts = { credits = 5 }", gauge))
    quantity = [7] * (ending == "settle")
    assert getattr(other_gate(ai), ending)("a", "large", *quantity, id="r").allowed
    assert figures(ai.gate.check("b", "credits")) == (0, 0, 1000)
    assert await ai.redis.keys("tallyd:h[eo]ld*") == []


@pytest.mark.parametrize("again_and_again", [False, True])
async def test_a_task_that_is_cancelled_at_any_await_leaves_no_hold(ai, again_and_again):
    """anyio, and so Starlette, cancels again at every await until the task has ended."""
    reached = set()

    async def work(gate):
        async with gate.reserving("a", "events", 900) as hold:
            reached.add("block")
            assert hold.allowed
            await asyncio.sleep(0)

    async with AsyncGate.from_url(ai.variables["REDIS_URL"], timeout=10) as gate:
        for turns in itertools.count():
            task = asyncio.create_task(work(gate))
            for _ in range(turns):
                await asyncio.sleep(0)
                # Time for Redis to answer, so that each turn of the loop gets further.
                time.sleep(0.001)
            if task.done():
                break
            while task.cancel() and again_and_again:
                await asyncio.sleep(0)
            await asyncio.wait([task])
            assert task.cancelled() and await gate.flush()
            assert ai.gate.check("a", "events").held == 0, turns
    assert reached and task.result() is None


async def test_a_retry_of_a_cancelled_reserve_keeps_its_hold(ai):
    async with AsyncGate.from_url(ai.variables["REDIS_URL"], timeout=10) as gate:
        await gate.check("a", "events")
        await ai.redis.client_pause(200)
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.01), gate.reserving("a", "events", 900, id="r"):
                pass
        assert await gate.reserve("a", "events", 900, id="r")
    assert ai.gate.check("a", "events").held == 900


async def test_a_cancelled_reserve_that_was_refused_leaves_anothers_hold_alone(ai):
    ai.gate.reserve("a", "events", 5, id="r")
    async with AsyncGate.from_url(ai.variables["REDIS_URL"], timeout=10) as gate:
        await ai.redis.client_pause(200)
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.01), gate.reserving("a", "events", 900, id="r"):
                pass
    assert ai.gate.check("a", "events").held == 5


async def test_a_blocking_reserve_that_is_interrupted_leaves_no_hold(ai, monkeypatch):
    def interrupted(link):
        monkeypatch.undo()
        read_reply(link)
        raise KeyboardInterrupt

    ai.gate.reserve("a", "events", 1, id="loads the script")
    monkeypatch.setattr("tallyd_client.connection.read_reply", interrupted)
    with pytest.raises(KeyboardInterrupt), ai.gate.reserving("a", "events", 900):
        pass
    assert ai.gate.flush()
    assert ai.gate.check("a", "events").held == 1


async def test_the_block_releases_unless_it_settles(ai):
    with pytest.raises(ZeroDivisionError), ai.gate.reserving("a", "events", 900) as hold:
        with ai.gate.reserving("a", "events", 900) as second:
            assert (bool(second), second.http_status) == (False, 429)
        assert (hold.allowed, ai.gate.check("a", "events").held) == (True, 900)
        raise ZeroDivisionError
    with ai.gate.reserving("a", "events", 900) as hold:
        hold.settle(12)
    assert figures(ai.gate.check("a", "events")) == (12, 0, 988)


async def test_a_settle_that_is_cancelled_still_counts(ai):
    async with (
        AsyncGate.from_url(ai.variables["REDIS_URL"], timeout=10) as gate,
        gate.reserving("a", "events", 900) as hold,
    ):
        await ai.redis.client_pause(300)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(hold.settle(12), 0.01)
    assert figures(ai.gate.check("a", "events")) == (12, 0, 988)


async def test_an_erased_accounts_holds_go_with_it(ai):
    ai.gate.reserve("a", "events", 1000, id="r")
    await ai.http.delete("/v1/accounts/acme")
    await ai.create("acme", "a")
    assert figures(ai.gate.reserve("a", "events", 7, id="r")) == (0, 7, 993)


async def test_the_routes(capped):
    async def post(route, **body):
        response = await capped.http.post(f"/v1/{route}", json={"workspace": "a"} | body)
        return response.status_code, response.json()

    asked = {"meter": "large", "id": "r"}
    status, held = await post("reserve", **asked, quantity=30, user="u", ttl_seconds=60)
    assert (status, held["held"], held["remaining"]) == (200, 30, 10)
    status, refused = await post("check", meter="large", quantity=11, user="u")
    assert (status, refused["refused_by"]) == (429, {"per": "window", "each": "user"})
    assert (await post("settle", **asked, quantity=20))[1]["remaining"] == 20
    assert (await post("release", **asked))[0] == 200
    for route, mistake, cause in [
        ("reserve", {"quantity": 1, "ttl_seconds": 86_401}, "ttl_seconds must be from 1"),
        ("reserve", {"quantity": -1}, "must not be negative"),
        ("reserve", {"quantity": 1, "id": None}, "id is required"),
        ("reserve", {"quantity": 1, "meter": "storage"}, "Only a `sum` meter"),
        ("settle", {}, "quantity is required"),
    ]:
        status, answer = await post(route, **asked | mistake)
        assert (status, cause in answer["message"]) == (422, True), answer


async def test_while_redis_is_away_holds_and_settles_keep_to_every_bound(valkey, capped):
    gate = capped.gate
    gate.reserve("a", "large", 20, id="before", user="u")
    valkey.stop()
    assert figures(gate.reserve("a", "large", 15, id="during", user="u")) == (0, 35, 5)
    assert gate.reserve("a", "large", 15, id="during", user="u").held == 35
    assert gate.reserve("a", "large", 6, id="more", user="u").refused_by["each"] == "user"
    assert gate.consume("a", "large", 1).error == "user_required"
    assert gate.consume("a", "large", 1, user="stranger").error == "unavailable"
    for _ in range(2):
        assert figures(gate.settle("a", "large", 4, id="before")) == (4, 15, 21)
    assert gate.reserve("a", "large", 21, id="given up", user="u")
    assert figures(gate.release("a", "large", id="given up")) == (4, 15, 21)
    assert [gate.consume("a", "credits", n, user="u").allowed for n in (106, 105)] == [False, True]
    assert gate.settle("b", "events", 3, id="never reserved").allowed
    valkey.start()
    assert gate.flush()
    assert figures(other_gate(capped).check("a", "credits", user="u")) == (125, 75, 0)
    await capped.run("aggregate_usage")
    assert [await capped.used(meter=m) for m in ("large", "credits", "events")] == [4, 125, 3]
