import json

import pytest

from billing.entitlements.terms import plan_terms
from billing.retention import pruning
from tests.harness import ADMIN, catalog_text
from tests.standins import event, subscription


async def tell(system, status, id="sub_1", price="price_growth"):
    now = await system.ctx.now()
    body = subscription(id, "cus_1", price, status, metadata={"user_id": "acme"}, created=now)
    sent = event("customer.subscription.updated", body, created=now)
    await system.run("process_webhook", event_id=sent["id"], payload=json.dumps(sent))


async def leave(system):
    await system.create()
    await tell(system, "active")
    await tell(system, "canceled")


async def queue(system):
    response = await system.http.get("/v1/deletion-queue", headers=ADMIN)
    return [row["id"] for row in response.json()["rows"]]


async def sweep(system, after, **options):
    await system.advance(after)
    result = await system.run("apply_retention", **options)
    return result["warned"]["first"], result["queued"]["first"]


async def test_an_account_is_warned_once_then_queued_and_paying_takes_it_out(system):
    await leave(system)
    date = (await system.account())["delete_after"]
    assert await sweep(system, "81d") == ([], [])
    assert await sweep(system, "36h", dry_run=True) == (["acme"], [])
    assert await system.notices() == []
    assert await sweep(system, "1s") == (["acme"], [])
    assert await sweep(system, "7d") == ([], [])
    assert (await system.account())["delete_after"] == date
    assert await sweep(system, "1d") == ([], ["acme"])
    assert await sweep(system, "1d") == ([], [])
    assert await system.notices() == [("acme", "deletion_warning")]
    assert (await system.notices("app")).count(("acme", "account.deletion_due")) == 1
    assert await queue(system) == ["acme"]
    assert "acme@example.com" in await system.cli("account", "deletion-queue")
    assert (await system.http.get("/v1/deletion-queue")).status_code == 403

    await tell(system, "active", "sub_2")
    assert await queue(system) == []
    await tell(system, "canceled", "sub_2")
    assert await queue(system) == []
    assert await sweep(system, "83d") == (["acme"], [])


@pytest.mark.parametrize(("late", "date"), [("2004h", "2027-04-01T12"), ("200d", "2027-07-27T00")])
async def test_a_late_warning_still_gives_a_whole_week(system, late, date):
    await leave(system)
    assert await sweep(system, late) == (["acme"], [])
    assert (await system.account())["delete_after"].startswith(date)
    assert await sweep(system, "167h") == ([], [])
    assert await sweep(system, "1h") == ([], ["acme"])


async def test_raw_events_go_by_the_last_plan_and_summaries_stay(system, monkeypatch):
    monkeypatch.setattr(pruning, "EVENTS", 2)
    await leave(system)
    await system.create("trial-only")
    await system.use_all([{"workspace": w, "meter": "events"} for w in ("acme", "trial-only") * 5])
    summaries = "SELECT * FROM tallyd.usage_summaries ORDER BY account_id, period, starts_at"
    before = await system.db.fetch(summaries)
    for span, dropped, left in (("360d", 0, 2), ("10d", 5, 1), ("180d", 5, 0)):
        await system.advance(span)
        for dry_run in (True, False):
            assert (await system.run("apply_retention", dry_run))["events_dropped"] == dropped
        owners = "SELECT count(DISTINCT account_id) FROM tallyd.usage_events"
        assert await system.db.fetchval(owners) == left
    assert await system.db.fetch(summaries) == before != []


async def test_events_that_a_recount_needs_outlast_a_short_term(start):
    system = await start(catalog_text("pooled").replace("months = 12", "months = 1"))
    await system.create()
    await system.use()
    for span, dropped in (("59d", 0), ("4d", 1)):
        await system.advance(span)
        assert (await system.run("apply_retention"))["events_dropped"] == dropped


async def test_an_unknown_plan_gets_the_longest_term_and_no_term_keeps_all(system):
    catalog, now = await system.ctx.catalog(), await system.ctx.now()
    assert pruning.cutoff(catalog, plan_terms(catalog, None), now).year == now.year - 5
    await system.deploy(catalog_text("pooled").replace("retention_months = 12", ""))
    catalog = await system.ctx.catalog()
    for plan in (None, "starter"):
        assert pruning.cutoff(catalog, plan_terms(catalog, plan), now) is None


async def test_run_history_is_pruned_but_for_open_work_and_each_jobs_last(system, monkeypatch):
    monkeypatch.setattr(pruning, "CHUNK", 1)
    runs = [
        ("a", "queue", "done", 3, False),
        ("a", "queue", "done", 2, False),
        ("a", "schedule", "done", 31, False),
        ("a", "schedule", "done", 29, True),
        ("a", "queue", "parked", 99, True),
        ("a", "manual", "retrying", 99, True),
        ("a", "queue", "done", 0, True),
        ("b", "schedule", "done", 60, False),
        ("b", "schedule", "done", 50, True),
        ("b", "schedule", "dropped", 45, False),
        ("b", "schedule", "dropped", 40, True),
    ]
    await system.db.executemany(
        """INSERT INTO tallyd.runs (job, trigger, state, finished_at, result, arguments, queued_at)
           VALUES ($1, $2, $3, tallyd.now() - $4 * interval '1 day', $5, '{}', tallyd.now())""",
        runs,
    )
    assert await system.run("apply_retention", True) == await system.run("apply_retention")
    kept = await system.db.fetch("SELECT result FROM tallyd.runs")
    assert [row[0] for row in kept] == [True] * 6


async def test_payloads_and_bodies_go_before_their_rows_and_keys_stay(system):
    await leave(system)
    await system.db.execute(
        """INSERT INTO tallyd.notices (account_id, channel, kind, once_key, data, created_at, state,
                                       next_try_at, finished_at, text_body)
           SELECT 'acme', 'email', 'payment_failed', key, '{}', t, state, t, t, 'Hello'
           FROM tallyd.now() t,
                (VALUES ('in_1:1', 'sent'), (NULL, 'sent'), (NULL, 'parked')) v (key, state)"""
    )
    count = """SELECT (SELECT count(*) FROM tallyd.webhook_events WHERE payload ? 'data'),
                      (SELECT count(*) FROM tallyd.webhook_events), count(text_body), count(*)
               FROM tallyd.notices WHERE kind = 'payment_failed'"""
    for span, left in [
        ("29d", (2, 2, 3, 3)),
        ("2d", (0, 2, 3, 3)),
        ("60d", (0, 0, 1, 3)),
        ("310d", (0, 0, 1, 2)),
    ]:
        await sweep(system, span)
        assert tuple(await system.db.fetchrow(count)) == left


async def test_alerts_grants_and_app_events_go_each_at_its_own_age(system):
    await system.create()
    await system.db.execute(
        """DELETE FROM tallyd.notices;
           INSERT INTO tallyd.notices (account_id, channel, kind, once_key, data, created_at, state,
                                       next_try_at, finished_at)
           SELECT 'acme', 'app', 'payment.failed', key, '{}', t, state, t, t FROM tallyd.now() t,
                (VALUES ('in_1:1', 'sent'), (NULL, 'sent'), (NULL, 'parked')) v (key, state);
           INSERT INTO tallyd.ops_alerts SELECT key, NULL, 'Look.', t, t + days * interval '1 day'
           FROM tallyd.now() t, (VALUES ('once', 0), ('recurred', 50)) v (key, days);
           INSERT INTO tallyd.quota_alerts VALUES ('acme', tallyd.now(), 'events', 80, 100);
           INSERT INTO tallyd.grants VALUES ('acme', 'events', 5, tallyd.now())"""
    )
    tables = ("notices", "ops_alerts", "quota_alerts", "grants")
    count = "SELECT " + ", ".join(f"(SELECT count(*) FROM tallyd.{table})" for table in tables)
    for span, left in [
        ("29d", (3, 2, 1, 1)),
        ("2d", (2, 2, 1, 1)),
        ("58d", (2, 2, 1, 1)),
        ("2d", (2, 1, 0, 1)),
        ("308d", (2, 0, 0, 1)),
        ("2d", (2, 0, 0, 0)),
    ]:
        await sweep(system, span)
        assert tuple(await system.db.fetchrow(count)) == left
