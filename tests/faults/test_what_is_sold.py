"""Holds, caps, packs, add-ons and revenue through each fault, with the manual's ACL."""

import asyncio

import pytest
import redis

from billing.cache.upkeep import rebuild_if_lost
from billing.stripe import client
from chaos.rig.environment import documented_acl
from chaos.rig.replicas import redis_command
from tallyd_client import Gate, keys
from tests.harness import ADMIN, until
from tests.packs.shelf import give, left
from tests.purchases.shop import Shop

pytestmark = pytest.mark.heavy

CATALOG = """
default_plan = "free"
[meters.credits]
[meters.tokens]
costs = { credits = 5 }
[plans.free]
quotas = { credits = 100 }
[plans.growth]
monthly = { amount = 2900, prices = ["price_growth"] }
quotas = { credits = 1000 }
caps = [{ meter = "credits", per = "day", each = "user", limit = 300 }]
[addons.extra]
monthly = { amount = 900, prices = ["price_starter"] }
quotas = { credits = 200 }
[packs.small]
meter = "credits"
quantity = 500
amount = 1000
prices = ["price_pack"]
"""


@pytest.fixture
async def open_shop(valkey, start, monkeypatch):
    """`acme` pays for `growth`. The user `u` has used 100 credits, and holds 50 as `r`."""
    monkeypatch.setattr(client, "PER_SECOND", 1000)
    valkey.on_both(*documented_acl(), "-info")
    url = f"redis://tallyd:PASSWORD@127.0.0.1:{valkey.address.port}"

    async def open_shop(**variables):
        shop = await Shop.open(start, CATALOG, REDIS_URL=url, **variables)
        shop.stripe.add_price("price_pack", 1000, recurring=None, type="one_time")
        await shop.buy()
        await shop.deliver()
        await ask(shop, "consume", quantity=20, user="u")
        await ask(shop, "reserve", quantity=10, user="u", id="r")
        await shop.system.run_until_idle()
        return shop

    yield open_shop
    assert set(valkey.denied()) <= {"info"}


async def ask(shop, question, **body):
    body |= {"workspace": "acme", "meter": "tokens"}
    answer = await shop.system.http.post(f"/v1/{question}", json=body)
    assert answer.status_code == 200, answer.text
    return answer.json()


async def buy_more(shop):
    await shop.set_addon("extra", 1)
    await shop.post("checkout", pack="small")
    shop.stripe.complete_checkout(shop.stripe.all("checkout.session")[-1])
    await shop.deliver()


async def use_more(shop):
    """1,300 credits in one round trip, of which 40 settle `r` and 60 more are `u`'s."""
    answers = await asyncio.gather(
        ask(shop, "settle", quantity=8, id="r"),
        ask(shop, "consume", quantity=12, user="u"),
        *(ask(shop, "consume", quantity=60, user=user) for user in "abcd"),
    )
    assert not any(answer.get("warning") for answer in answers)
    await shop.system.run("aggregate_usage")


async def figures(shop):
    system = shop.system
    with Gate.from_url(system.variables["REDIS_URL"], timeout=10, on_unavailable="refuse") as gate:
        quota = gate.check("acme", "credits")
        cap = gate.check("acme", "credits", quantity=201, user="u")
    assert cap.refused_by == {"per": "day", "each": "user"}
    revenue = (await system.http.get("/v1/revenue", headers=ADMIN)).json()
    return {
        "quota": (quota.used, quota.held, quota.limit),
        "cap": cap.used,
        "packs": await left(system),
        "mrr": revenue["mrr"],
    }


ALL_DONE = {"quota": (1400, 0, 1700), "cap": 200, "packs": [300], "mrr": 3800}


async def test_a_switchover_of_both_servers_loses_nothing(postgres, valkey, open_shop):
    shop = await open_shop(DATABASE_URL=postgres.url)
    valkey.switch_over(), postgres.switch_over()
    await shop.system.http.get("/healthz")  # The first call meets the old Postgres.
    await buy_more(shop)
    await use_more(shop)
    assert await figures(shop) == ALL_DONE


async def test_a_settled_hold_does_not_come_back_with_an_older_redis(valkey, open_shop):
    shop = await open_shop()
    await ask(shop, "reserve", quantity=1, user="v", id="still\\open")
    valkey.lag()
    await buy_more(shop)
    await use_more(shop)
    valkey.demote(), valkey.promote()
    assert await rebuild_if_lost(shop.system.ctx)
    assert await figures(shop) == ALL_DONE | {"quota": (1400, 5, 1700)}


async def test_what_was_paid_for_comes_back_when_postgres_has_lost_it(postgres, open_shop):
    shop = await open_shop(DATABASE_URL=postgres.url)
    postgres.lag()
    await buy_more(shop)
    await give(shop.system)
    await use_more(shop)
    postgres.demote(), postgres.promote()
    await shop.system.http.get("/healthz")
    await shop.system.run_until_idle()
    assert await figures(shop) == {"quota": (100, 0, 1700), "cap": 100, "packs": [500], "mrr": 3800}


async def test_a_full_redis_places_no_hold_but_ends_them_and_takes_what_is_bought(
    valkey, open_shop
):
    shop = await open_shop()
    await ask(shop, "reserve", quantity=1, user="u", id="dropped")
    await ask(shop, "reserve", quantity=1, user="u", id="forgotten", ttl_seconds=1)
    redis_command(valkey.primary, "CONFIG", "SET", "maxmemory", 1)
    await shop.system.advance("1m")
    await buy_more(shop)
    await ask(shop, "release", id="dropped")
    await ask(shop, "settle", quantity=8, id="r")
    await shop.system.run("aggregate_usage")
    assert shop.system.gate.reserve("acme", "tokens", 1, id="new", user="u").error == "unavailable"
    assert await figures(shop) == {"quota": (140, 0, 1700), "cap": 140, "packs": [500], "mrr": 3800}


async def test_a_settle_that_waited_for_the_backlog_still_ends_its_hold(open_shop, monkeypatch):
    system = (shop := await open_shop()).system
    await system.redis.hset(keys.META, "max_backlog", 0)
    link = system.gate._recorder._runner

    def drained_just_after_a_refusal(script, arguments=(), run=link.run):
        reply = run(script, arguments)
        if "r" in arguments:
            with redis.Redis.from_url(system.variables["REDIS_URL"]) as other:
                other.hdel(keys.META, "max_backlog")
        return reply

    monkeypatch.setattr(link, "run", drained_just_after_a_refusal)
    assert system.gate.settle("acme", "tokens", 8, id="r").warning
    until(system.gate.flush)
    await system.run("aggregate_usage")
    assert await figures(shop) == {"quota": (140, 0, 1000), "cap": 140, "packs": [], "mrr": 2900}
