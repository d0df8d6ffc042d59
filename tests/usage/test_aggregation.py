import asyncio
from itertools import count
from unittest.mock import patch

import pytest

from billing.journal import list_alerts
from billing.plumbing import streams
from billing.plumbing.streams import USAGE
from billing.reports.export import export
from billing.usage import consumer
from billing.usage.quarantine import list_quarantined, replay_rejected
from tallyd_client import keys
from tallyd_client.events import MAX_QUANTITY
from tests.batches import batches_of
from tests.catalogs import SMALL


def usage(quantity=1, workspace="a", meter="events", **more):
    return {"workspace": workspace, "meter": meter, "quantity": quantity} | more


@pytest.fixture
async def small(start):
    system = await start(SMALL)
    await system.create("acme", "a", "b")
    return system


async def summaries(system, period):
    rows = await system.db.fetch(
        """SELECT to_char(starts_at AT TIME ZONE 'UTC', 'MM-DD HH24'), sum(quantity)
           FROM tallyd.usage_summaries WHERE period = $1 GROUP BY 1""",
        period,
    )
    return dict(map(tuple, rows))


async def test_an_id_counts_once_per_workspace_and_the_first_stands(small):
    first = await small.use_all([usage(5, id="e"), usage(50, id="e"), usage(7, "b", id="e")])
    again = await small.use_all([usage(500, id="e"), usage(1), usage(1)])
    assert (first["repeats"], again["repeats"], await small.used()) == (1, 1, 14)


@pytest.mark.parametrize("workspace", ["a", "registered later"])
async def test_one_id_serves_several_meters(small, workspace):
    events = [usage(5, workspace, meter, id="request") for meter in ("events", "storage")]
    with patch("billing.usage.quarantine.CHUNK", 1):
        await small.use_all(events)
        await small.create("acme", workspace)
    assert (await small.use_all(events))["repeats"] == 2
    assert (await small.used(), await small.used(meter="storage")) == (5, 5)


async def test_ids_that_look_alike_are_different_events(small):
    uuid = "0190a1b2-c3d4-7e5f-8a6b-00000000000"
    ids = [
        f"{uuid}a",
        f"{uuid}b",
        f"{uuid}A",
        uuid[:11],
        "\\",
        "\\\\",
        "\\134",
        "\\x5c",
        "é\n",
        "é",
    ]
    events = [usage(1, workspace, id=id) for id in ids for workspace in "ab"]
    assert (await small.use_all(events))["counted"] == len(events)
    assert (await small.use_all(events))["repeats"] == len(events)


async def test_an_export_loses_no_event_at_the_end_of_a_page(small):
    at = "2027-01-01T00:00:00Z"
    await small.use_all([usage(5, "a", meter, id="one", at=at) for meter in ("events", "storage")])
    with patch("billing.reports.export.PAGE", 1):
        pages = [page async for page in export(small.ctx, "acme", as_csv=False)]
    assert "".join(pages).count('"id":"one"') == 2


async def test_events_go_into_hourly_daily_and_monthly_summaries(small):
    await small.advance("35d")
    times = ["01-31T23:10", "01-31T23:50", "02-01T00:00", "02-01T05:00", "02-02T05:00"]
    await small.use_all([usage(10**i, at=f"2027-{at}:00Z") for i, at in enumerate(times)])
    await small.use(-1, "b", at="2027-02-01T00:30:00+01:00")
    assert await summaries(small, "hour") == {
        "01-31 23": 10,
        "02-01 00": 100,
        "02-01 05": 1000,
        "02-02 05": 10000,
    }
    assert await summaries(small, "day") == {"01-31 00": 10, "02-01 00": 1100, "02-02 00": 10000}
    assert await summaries(small, "month") == {"01-01 00": 10, "02-01 00": 11100}


async def test_a_late_event_counts_in_the_window_of_its_own_time(small):
    await small.advance("31d")
    await small.run("roll_over_windows")
    await small.use_all(
        [usage(500, at="2027-01-30T23:59:59.999Z"), usage(3, at="2027-01-31T00:00:00Z")]
    )
    totals = await small.db.fetch("SELECT used FROM tallyd.counters ORDER BY window_start")
    assert [row[0] for row in totals] == [500, 3]
    assert await small.used() == small.gate.check("a", "events").used == 3
    assert await small.notices() == []


async def test_users_are_distinct_across_workspaces_and_start_anew_each_window(small):
    await small.use_all([usage(9, w, "logins", user=u) for w in "ab" for u in ("u1", "u2")])
    await small.use(1, "a", "logins", user="u1")
    assert await small.used(meter="logins") == 2
    await small.advance("30d")
    await small.use(1, "a", "logins", user="u1")
    assert await small.used(meter="logins") == 1


async def test_a_gauge_adds_each_workspaces_newest_value_and_outlasts_a_rollover(small):
    await small.advance("1d")
    await small.use_all(
        [usage(9, "a", "storage"), usage(5, "a", "storage"), usage(20, "b", "storage")]
    )
    await small.use(999, "a", "storage", at="2027-01-01T12:00:00Z")
    await small.advance("30d")
    await small.run("roll_over_windows")
    assert await small.used(meter="storage") == small.gate.check("a", "storage").used == 25
    await small.http.delete("/v1/accounts/acme/workspaces/b")
    assert await small.used(meter="storage") == small.gate.check("a", "storage").used == 5


@pytest.mark.parametrize("aggregated_first", [True, False])
async def test_usage_before_registration_counts_once_the_workspace_is_registered(
    small, aggregated_first
):
    await small.http.post("/v1/usage", json=[usage(5, "new", id="e"), usage(5, "new", id="e")])
    if aggregated_first:
        await small.run("aggregate_usage")
    await small.advance("10m")
    account = await small.create("newcomer", "new")
    assert account["meters"]["events"]["used"] == 5 * aggregated_first
    await small.run("aggregate_usage")
    assert await small.used("newcomer") == 5
    assert await list_quarantined(small.ctx, 10) == []


async def test_registrations_racing_their_usage_lose_none_of_it(small):
    names = [f"w{n}" for n in range(20)]
    await asyncio.gather(*(step for w in names for step in (small.use(3, w), small.create(w, w))))
    await small.run("aggregate_usage")
    assert [await small.used(w) for w in names] == [3] * 20


async def test_removing_a_workspace_gives_no_usage_back_and_hands_none_on(small):
    await small.use(10, "b")
    small.gate.consume("b", "events", 5)
    await small.http.post("/v1/usage", json=usage(1, "b"))
    await small.http.delete("/v1/accounts/acme/workspaces/b")
    await small.create("other", "b")
    await small.use(100, "b")
    await small.run("recompute_counters")
    assert (await small.used(), await small.used("other")) == (16, 100)


async def test_an_unknown_meter_holds_up_nothing_and_counts_once_the_catalog_has_it(small):
    outcome = await small.use_all([usage(4, meter="tokens"), usage(1), usage(meter="logins")])
    assert (outcome["counted"], outcome["held"]) == (1, 2)
    assert {e.reason for e in await list_quarantined(small.ctx, 10)} == {
        "unknown_meter",
        "user_required",
    }
    await small.deploy(SMALL + "[meters.tokens]")
    assert (await replay_rejected(small.ctx)).counted == 1
    assert await small.used(meter="tokens") == 4
    assert [e.reason for e in await list_quarantined(small.ctx, 10)] == ["user_required"]


async def test_a_replay_clears_what_was_sent_again_in_order_and_the_alerts_with_it(small):
    await small.use_all([usage(meter="logins", id="1"), usage(4, meter="evnts", id="2")])
    await small.use(1, "a", "logins", id="1", user="u")
    assert (await replay_rejected(small.ctx)).repeats == 1
    assert [e.id for e in await list_quarantined(small.ctx, 10)] == ["2"]
    assert [alert.key for alert in await list_alerts(small.ctx, 10)] == ["usage:unknown_meter"]


async def test_entries_that_no_client_would_write_are_kept_and_block_nothing(small):
    for events in (
        "not json",
        '[["a","events","many","x",null,null,null]]',
        '[["a\\u0000","events",1,"y",null,null,null]]',
        '[["a","events",1,"z",null,null,"{NaN"]]',
        '[[["a"],"events",1,7,null,null,null]]',
    ):
        await small.redis.xadd(keys.USAGE, {"events": events, "received": 1798761600000000})
    assert (await small.run("aggregate_usage", dry_run=True))["held"] == 5
    await small.use(2, "a")
    assert await small.used() == 2
    assert [e.reason for e in await list_quarantined(small.ctx, 10)] == ["unreadable"] * 5
    assert await small.redis.xlen(keys.USAGE) == 0


async def test_sums_past_64_bits_block_nothing(small):
    await small.use_all([usage(MAX_QUANTITY, user="u")] * 3000)
    await small.use(1, "a")
    await small.run_until_idle()
    assert await small.used() == 3000 * MAX_QUANTITY + 1
    assert small.gate.check("a").error == "quota_exceeded"
    await small.advance("31d")
    await small.run_until_idle()
    assert await small.db.fetchval("SELECT count(*) FROM tallyd.runs WHERE state = 'parked'") == 0


async def test_a_dead_workers_entries_are_taken_over_and_the_stream_is_trimmed(small):
    await small.use(1, "a")
    await small.http.post("/v1/usage", json=usage(5))
    await small.redis.xreadgroup(USAGE.group, "worker", {keys.USAGE: ">"})
    assert not await USAGE.has_waiting(small.redis)
    with patch.object(USAGE, "take_over_ms", 0):
        await small.run("aggregate_usage")
    assert await small.used() == 6
    assert (await small.redis.xlen(keys.USAGE), await small.redis.hget(keys.META, "backlog")) == (
        0,
        None,
    )


async def test_redis_losing_its_data_before_any_command_loses_nothing_that_was_read(start):
    system = await start(SMALL, now=None)
    await system.create("acme", "a")
    await system.use(0, "a")
    real, read = system.redis.execute_command, set()

    async def losing(*words, **options):
        if next(sent) == lost_at:
            await real("FLUSHDB")
        reply = await real(*words, **options)
        if words[0] in ("XCLAIM", "XREADGROUP") and reply:
            entries = reply if words[0] == "XCLAIM" else reply[0][1]
            read.update(id for id, _ in entries)
        return reply

    for lost_at in count():
        sent = count()
        for _ in range(3):
            await system.http.post("/v1/usage", json=usage())
        [[_, [(abandoned, _)]]] = await system.redis.xreadgroup(
            USAGE.group, "worker", {keys.USAGE: ">"}, 1
        )
        await system.redis.xclaim(keys.USAGE, USAGE.group, "worker", 0, [abandoned], idle=10**6)
        with (
            patch.object(system.redis, "execute_command", losing),
            batches_of(2, entries_per_read=1),
        ):
            await USAGE.has_waiting(system.redis)
            await USAGE.backlog(system.redis)
            await system.run("aggregate_usage")
        await system.use(0, "a")
        assert await system.used() == len(read)
        assert await USAGE.backlog(system.redis) == (0, 0)
        if next(sent) <= lost_at:
            break
    assert 3 < len(read) < 3 * lost_at


async def test_the_consumer_group_is_created_once(small):
    with patch.object(streams, "write", wraps=streams.write) as create:
        await small.use(1, "a")
        await small.use(1, "a")
    assert (create.call_count, await small.used()) == (1, 2)


async def test_an_outage_in_a_slice_is_raised_as_itself(small):
    away = patch.object(consumer, "ingest_events", side_effect=ConnectionResetError)
    with away, pytest.raises(ConnectionResetError):
        await small.use(1, "a")


async def test_a_dry_run_says_what_it_would_count_and_leaves_it_in_the_stream(small):
    await small.http.post("/v1/usage", json=usage(90))
    assert (await small.run("aggregate_usage", dry_run=True))["counted"] == 1
    assert (await small.used(), small.gate.check("a", "events").used, await small.notices()) == (
        0,
        0,
        [],
    )
    assert (await small.run("aggregate_usage"))["counted"] == 1


async def test_a_flood_with_repeats_across_batches_counts_each_event_once(small):
    events = [usage(1, "ab"[n % 2], id=f"e{n % 700}") for n in range(2000)]
    await small.http.post("/v1/usage", json=events)
    with batches_of(200, entries_per_read=2):
        await small.run_until_idle()
    assert await small.used() == small.gate.check("a", "events").used == 700
