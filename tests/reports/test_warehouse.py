import asyncio
from datetime import datetime

import pytest

from billing import reports
from billing.changes import changing
from billing.usage.counters import recount_windows
from billing.usage.sources import query as source
from tallyd.doctor.config import check_sources
from tests.stripe.scenes import deliver, sub_event

QUERY = "SELECT shop, hour, units FROM public.facts WHERE hour >= $1 AND hour < $2"


def catalog(query=QUERY):
    return f"""
        default_plan = "free"
        [meters.events.source]
        url = "${{WAREHOUSE_URL}}"
        query = "{query}"
        [meters.tokens]
        [plans.free]
        quotas = {{ events = 100 }}
    """


@pytest.fixture
async def system(start, urls, monkeypatch):
    """Its windows start at half past the hour."""
    monkeypatch.setenv("WAREHOUSE_URL", urls["DATABASE_URL"])
    system = await start(catalog(), now="2027-01-01T10:30:00Z")
    await system.db.execute("CREATE TABLE public.facts (shop text, hour timestamptz, units int)")
    await system.create("acme", "a", "b")
    await system.advance("2d")
    return system


async def facts(system, *rows):
    await system.db.execute("DELETE FROM public.facts")
    await system.db.executemany(
        "INSERT INTO public.facts VALUES ($1, $2, $3)",
        [(shop, datetime.fromisoformat(f"2027-{hour}:00Z"), units) for shop, hour, units in rows],
    )


async def pull(system, **options):
    return (await system.run("recompute_counters", **options))["sources"]["events"]


async def windows(system):
    rows = await system.db.fetch("SELECT used FROM tallyd.counters ORDER BY window_start")
    return [row[0] for row in rows]


async def test_counters_gate_alerts_and_reports_follow_the_source(system):
    await system.use(7, "a", at="2027-01-02T03:10:00Z")
    await system.use(9, "b", at="2027-01-02T08:10:00Z")
    await facts(system, ("a", "01-01T10", 40), ("a", "01-02T03", 60), ("nobody", "01-02T03", 5))
    assert (await pull(system, dry_run=True))["net_change"] == 84
    assert await system.used() == 16

    assert (await pull(system))["corrected"]["first"] == ["acme"]
    assert await system.used() == 100
    assert system.gate.consume("b", "events").error == "quota_exceeded"
    assert await system.notices() == [("acme", "quota_exceeded")]
    days = (await reports.history(system.ctx, "acme")).rows
    assert [day.meters["events"] for day in days] == [40, 60]
    shops = (await reports.breakdown(system.ctx, "acme", "workspace")).rows
    assert [(shop.key, shop.meters["events"]) for shop in shops] == [("a", 100), ("b", 0)]

    async with changing(system.ctx) as change:
        await recount_windows(change, [await change.lock_one("acme")])
    again = await system.run("recompute_counters")
    assert (again["drifted"], again["sources"]["events"]["corrected"]["count"]) == (0, 0)
    assert await system.used() == 100


async def test_an_hour_in_the_future_counts_once_its_time_has_come(system):
    await facts(system, ("a", "01-02T03", 20), ("a", "01-31T05", 7))
    for _ in range(2):
        assert (await system.run("recompute_counters"))["drifted"] == 0
        assert await system.used() == 20
    await system.advance("27d20h")
    await pull(system)
    assert await system.used() == 27


async def test_usage_in_flight_or_since_the_last_pull_counts_on_top(system):
    await facts(system, ("a", "01-02T03", 20))
    assert system.gate.consume("a", "events", quantity=3).allowed
    await pull(system)
    assert system.gate.check("a", meter="events").used == 23
    await system.use(4, "b")
    assert await system.used() == 27
    await facts(system, ("a", "01-02T03", 20), ("a", "01-03T10", 3), ("b", "01-03T10", 5))
    await pull(system)
    assert system.gate.check("a", meter="events").used == 28


async def test_usage_that_lands_while_the_source_is_read_is_kept(system):
    await facts(system, ("a", "01-02T03", 20))
    async with system.db.acquire() as db, db.transaction():
        await db.execute("LOCK public.facts")
        pulling = asyncio.create_task(pull(system))
        await system.blocked()
        assert not pulling.done()
        await system.use(4, "a")
    await pulling
    assert await system.used() == 24


async def test_pulls_side_by_side_correct_once(system):
    await facts(system, ("a", "01-02T03", 20))
    results = await asyncio.gather(pull(system), pull(system), pull(system))
    assert sorted(result["net_change"] for result in results) == [0, 0, 20]
    assert await system.used() == 20
    assert not await system.db.fetchval("SELECT count(*) FROM tallyd.source_hours")


async def test_a_closed_window_gets_its_last_figures_and_a_shared_hour_counts_once(system):
    await pull(system)
    await system.advance("33d")
    await system.use(5, "a", at="2027-01-31T10:10:00Z")
    await facts(system, ("a", "01-31T09", 30), ("a", "01-31T10", 12), ("a", "01-31T11", 1))
    await pull(system)
    assert await windows(system) == [35, 8]
    await facts(system, ("a", "01-31T10", 2), ("a", "01-31T11", 1))
    await pull(system)
    assert await windows(system) == [32, 1]


async def test_times_without_a_zone_are_utc(system):
    await facts(system, ("a", "01-02T23", 20))
    naive = "SELECT units::numeric AS quantity, hour::timestamp, shop AS workspace FROM facts"
    await system.deploy(catalog(f"{naive} WHERE hour::timestamp >= $1 AND hour::date < $2"))
    assert (await pull(system))["error"] is None
    (day,) = (await reports.history(system.ctx, "acme", start="2027-01-02T23:00:00Z")).rows
    assert (day.period_start.day, day.meters["events"]) == (2, 20)


async def test_a_failing_source_changes_nothing_and_ops_are_told(system, monkeypatch, urls):
    monkeypatch.setattr(source, "BATCH", 2)
    monkeypatch.setattr(source, "SOURCE_SECONDS", 1)
    await system.use(7, "a")
    await system.use(3, "a", "tokens")

    async def fails(cause):
        await system.db.execute("UPDATE tallyd.counters SET used = 99 WHERE meter = 'tokens'")
        message = (await pull(system))["error"]
        assert cause in message and "s3cret" not in message
        told = "SELECT message FROM tallyd.ops_alerts WHERE key = 'source:events'"
        assert await system.db.fetchval(told) == message
        assert (await system.used(), await system.used(meter="tokens")) == (7, 3)

    hour = "timestamptz '2027-01-02'"
    for query, cause in {
        f"SELECT 'a', {hour}, 120 / (6 - n) FROM generate_series(1, 9) n": "division by zero",
        f"SELECT 'a', {hour}, 1.5": "whole number",
        f"SELECT 'a', {hour}, 'NaN'::numeric": "whole number",
        "SELECT 'a', 5, 1": "hour must be",
        "SELECT 1": "must return workspace",
        "DELETE FROM public.facts RETURNING *": "read-only",
        f"SELECT 'a', {hour}, 1 FROM pg_sleep(5)": "time",
    }.items():
        await system.deploy(catalog(query))
        await fails(cause)
    address = urls["DATABASE_URL"].rpartition("@")[2]
    monkeypatch.setenv("WAREHOUSE_URL", f"postgresql://s3cret:s3cret@{address}")
    await fails("refused")
    monkeypatch.delenv("WAREHOUSE_URL")
    await fails("WAREHOUSE_URL is not set")
    system.start_worker()
    assert "tallyd: The source of events" in await system.cli("run", "recompute_counters", expect=1)


async def test_the_alert_goes_when_the_source_is_back(system):
    alerts = "SELECT count(*) FROM tallyd.ops_alerts WHERE key = 'source:events'"
    await system.deploy(catalog("SELECT 1"))
    await pull(system)
    await system.deploy(catalog())
    await pull(system, dry_run=True)
    assert await system.db.fetchval(alerts) == 1
    await pull(system)
    assert await system.db.fetchval(alerts) == 0


async def test_doctor_tries_the_query_without_running_it(system):
    for query, level in {f"{QUERY} AND 1 / 0 = 1": "ok", "SELECT 1": "fault"}.items():
        await system.deploy(catalog(query))
        assert [finding.level async for finding in check_sources(system.ctx)] == [level]


async def test_what_a_source_adds_up_to_a_subscriptions_hour_is_the_trials(
    start, urls, monkeypatch
):
    monkeypatch.setenv("WAREHOUSE_URL", urls["DATABASE_URL"])
    trial = 'trial = { plan = "free", days = 7, reset_on_subscribe = true }'
    paid = 'monthly = { amount = 900, prices = ["price_growth"] }'
    system = await start(f'window = "calendar_month"\n{trial}\n{catalog()}{paid}')
    await system.db.execute("CREATE TABLE public.facts (shop text, hour timestamptz, units int)")
    await system.create("acme", "a")
    began = await system.advance("150m")
    await system.advance("2h")
    await deliver(system, sub_event("created", 9000, created=began))
    await system.use(8, "a", at="2027-01-01T02:45:00Z")
    for in_its_hour, used in ((50, 13), (3, 8)):
        await facts(
            system, ("a", "01-01T01", 60), ("a", "01-01T02", in_its_hour), ("a", "01-01T03", 5)
        )
        await pull(system)
        assert await system.used() == used
