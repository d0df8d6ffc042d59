import json
import math

import pytest

from billing.retention.erasure import USAGE_TABLES
from tests.harness import ADMIN, catalog_text
from tests.purchases.shop import Shop
from tests.standins import event, subscription

METERS = '[meters.people]\naggregation = "unique_users"\n[meters.disk]\naggregation = "latest"\n'
READS = {
    b"string": ["GET"],
    b"hash": ["HGETALL"],
    b"set": ["SMEMBERS"],
    b"zset": ["ZRANGE", 0, -1],
    b"list": ["LRANGE", 0, -1],
    b"stream": ["XRANGE", "-", "+"],
}


async def traces(system, words):
    """The tables and the Redis keys that contain any of the words."""
    found = {}
    for [table] in await system.db.fetch(
        "SELECT tablename FROM pg_tables WHERE schemaname='tallyd'"
    ):
        found[table] = await system.db.fetchval(f"SELECT json_agg(t)::text FROM tallyd.{table} t")
    for key in await system.redis.keys():
        # A key may expire between two commands.
        verb, *rest = READS.get(await system.redis.type(key), ["GET"])
        found[key.decode()] = repr((key, await system.redis.execute_command(verb, key, *rest)))
    return {place for place, text in found.items() if any(word in (text or "") for word in words)}


async def erase(system, id="acme", expect=200):
    response = await system.http.delete(f"/v1/accounts/{id}")
    assert response.status_code == expect, response.text
    return response.json()


async def test_erasing_leaves_no_trace_and_late_events_revive_nothing(start):
    shop = await Shop.open(start, catalog_text("pooled") + METERS)
    system = shop.system
    await system.create("acme", "shop-one", "shop-gone")
    await system.create("other")
    await shop.buy("growth")
    shop.stripe.fail_payment(shop.id)
    await shop.deliver()
    usage = [
        {"workspace": workspace, "meter": meter, "user": "jane-doe"}
        for workspace in ("shop-one", "shop-gone")
        for meter in ("events", "people", "disk", "misspelt")
    ]
    await system.use_all([*usage, {"workspace": "other", "meter": "events", "quantity": 7}])
    await system.use(90_000, "shop-one")
    await system.http.delete("/v1/accounts/acme/workspaces/shop-gone")
    await system.run("send_notices")
    await system.db.execute(
        """INSERT INTO tallyd.runs (job, arguments, trigger, state, queued_at, result, error)
           VALUES ('expire_trials', '{}', 'schedule', 'done', now(), '["acme", "other"]', NULL),
                  ('process_webhook', jsonb_build_object('event_id',
                       (SELECT min(id) FROM tallyd.webhook_events WHERE account_id = 'acme')),
                   'queue', 'parked', now(), NULL, 'Bad data of jane-doe');
           INSERT INTO tallyd.ops_alerts VALUES ('drift', NULL, 'Such as acme''s.', now(), now())"""
    )
    system.gate.consume("shop-one", "people", user="jane-roe")
    personal = ["acme@", "jane-", "shop-one", "shop-gone", shop.subscription["customer"]]
    before = await traces(system, personal)
    assert {"webhook_events", "notices", "usage_held", "window_users", "tallyd:usage"} <= before

    done = await erase(system)
    assert done["canceled"] == [shop.id] and shop.subscription["status"] == "canceled"
    assert system.gate.check("shop-one").http_status == 404
    await system.use_all(usage)
    shop.stripe.delete_customer(shop.subscription["customer"])
    await shop.deliver()
    await system.run("reconcile_subscriptions")

    assert await traces(system, personal) == set()
    # What orders late snapshots and reads is named after an id, and expires.
    passing = await traces(system, ["acme", shop.id])
    assert passing <= {"tallyd:account:acme", f"tallyd:stripe:read:{shop.id}"}
    assert all([0 < await system.redis.ttl(key) <= 6 * 3600 for key in passing])
    assert await system.used("other") == 7
    assert await system.db.fetchval("SELECT result FROM tallyd.runs") == ["[erased]", "other"]
    assert (await erase(system))["erased_at"] == done["erased_at"]
    await erase(system, "nobody", 404)


@pytest.mark.parametrize("name", ["unknown_meter", "events", "other"])
async def test_names_that_are_also_words_cost_other_accounts_nothing(system, name):
    await system.create("other", "other-shop")
    await system.create("acme", name)
    await system.create(erased := name.replace("other", "Usage"), "third-shop")
    await system.use(1, "other-shop", "misspelt")
    await system.db.execute(
        f"""INSERT INTO tallyd.ops_alerts VALUES
                ('source:events', NULL, 'The query for events failed.', now(), now()),
                ('no_address:other', 'other', 'The account ''other'' has none.', now(), now());
            INSERT INTO tallyd.runs (job, arguments, trigger, state, queued_at, result, error) VALUES
                ('refresh_view', '{{"name": "{name}"}}', 'queue', 'parked', now(), NULL, '{name}'),
                ('sweep', '{{}}', 'queue', 'done', now(), '[{{"meter": "events"}}, "other"]', NULL)"""
    )

    async def records():
        tables = ("ops_alerts", "runs")
        return [await system.db.fetch(f"SELECT * FROM tallyd.{t} ORDER BY 1") for t in tables]

    before = await records()
    assert [len(rows) for rows in before] == [3, 2]
    await system.db.execute(
        """INSERT INTO tallyd.runs (job, arguments, trigger, state, queued_at)
           VALUES ('own_job', '{"account": "acme"}', 'manual', 'parked', now())"""
    )
    await erase(system)
    await erase(system, erased)
    assert await records() == before


async def test_every_table_with_an_account_id_is_emptied_by_its_key_or_by_name(system):
    loose = await system.db.fetch(
        """SELECT relname FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
           WHERE relnamespace = 'tallyd'::regnamespace AND relkind = 'r' AND attname = 'account_id'
             AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND confdeltype = 'c')"""
    )
    assert {row[0] for row in loose} == {*USAGE_TABLES, "usage_held", "cache_updates"}


async def test_nothing_is_erased_while_stripe_would_go_on_charging(start):
    shop = await Shop.open(start)
    await shop.buy("growth")
    await shop.system.use(5)
    shop.stripe.fail_next(500, times=math.inf, method="DELETE")
    await erase(shop.system, expect=503)
    assert await shop.system.db.fetchval("SELECT sum(quantity) FROM tallyd.usage_events") == 5


async def test_an_open_checkout_is_closed_and_the_id_can_start_afresh(start):
    shop = await Shop.open(start)
    await shop.post("checkout", plan="growth")
    await erase(shop.system)
    assert shop.stripe.all("checkout.session")[0]["status"] == "expired"
    await shop.system.create()
    await shop.buy("pro")
    await shop.deliver()
    assert (await shop.system.account())["plan"] == "pro"


async def test_ops_hear_of_an_erased_customer_who_comes_to_pay_again(start):
    shop = await Shop.open(start)
    await shop.buy("growth")
    await erase(shop.system)
    await shop.deliver()
    alerts = "SELECT array_agg(key) FROM tallyd.ops_alerts"
    assert await shop.system.db.fetchval(alerts) is None
    again = shop.stripe.subscribe(shop.subscription["customer"], "price_pro")
    await shop.deliver()
    assert await shop.system.db.fetchval(alerts) == [f"erased:{again['id']}"]
    assert await shop.system.db.fetchval("SELECT count(*) FROM tallyd.accounts") == 0


async def test_without_a_key_ops_hear_that_stripe_may_still_charge(system):
    body = subscription("sub_1", "cus_1", "price_growth", "active", metadata={"user_id": "acme"})
    sent = event("customer.subscription.created", body)
    await system.run("process_webhook", event_id=sent["id"], payload=json.dumps(sent))
    assert "may still charge for sub_1" in await system.cli("account", "erase", "acme")
    assert "sub_1" in await system.db.fetchval("SELECT message FROM tallyd.ops_alerts")
    assert await traces(system, ["acme", "cus_1"]) == {"tallyd:account:acme"}


async def test_a_view_that_names_an_erased_account_is_run_again(system):
    await system.create("acme")
    await system.create("other")
    for name, query in (("ids", "SELECT id FROM tallyd.accounts"), ("one", "SELECT 1 AS n")):
        body = {"query": query, "refresh": "manual"}
        await system.http.put(f"/v1/views/{name}", json=body, headers=ADMIN)
    untouched = (await system.http.get("/v1/views/one")).json()
    assert len((await system.http.get("/v1/views/ids")).json()["rows"]) == 2
    await erase(system)
    await system.run_until_idle()
    assert (await system.http.get("/v1/views/ids")).json()["rows"] == [{"id": "other"}]
    assert (await system.http.get("/v1/views/one")).json()["refreshed_at"] == untouched[
        "refreshed_at"
    ]
