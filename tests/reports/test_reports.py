import asyncio
import itertools
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from billing import reports
from billing.accounts.overview import show_account
from billing.accounts.registration import register
from billing.changes import changing
from billing.usage.ingest import IncomingEvent, ingest_events

CATALOG = """
default_plan = "free"
[meters.events]
[meters.people]
aggregation = "unique_users"
[meters.stored]
aggregation = "latest"
[plans.free]
quotas = { events = 1000 }
"""
METERS = ("events", "people", "stored")
NOW = datetime(2027, 3, 2, 10, 20, tzinfo=UTC)

# Times crowd around the ends of hours, days, months, the window and the rolling span.
moments = st.builds(
    lambda day, minutes, micros: NOW + timedelta(days=-day, minutes=minutes, microseconds=micros),
    st.sampled_from([0, 0, 1, 2, 29, 30, 31, 61]),
    st.sampled_from([-621, -620, -80, -21, -20, -5, 0, 1, 5, 39, 40, 55]),
    st.sampled_from([0, 0, -1, 1]),
)
drafts = st.tuples(
    st.sampled_from("ab"),
    st.sampled_from(METERS),
    st.integers(-20, 100),
    st.integers(0, 40).map(str),
    moments,
    st.sampled_from(["ann", "bob", "cy", None]),
).filter(lambda draft: draft[5] or draft[1] != "people")


def within(events, since, until):
    return [e for e in events if since <= e.at < until]


def active(events):
    return len({e.user for e in events} - {None})


def plain_sums(events, readings):
    newest = sorted((e.at, e.quantity, e.workspace) for e in readings if e.meter == "stored")
    return {
        "events": sum(e.quantity for e in events if e.meter == "events"),
        "people": active(e for e in events if e.meter == "people"),
        "stored": sum({workspace: value for _, value, workspace in newest}.values()),
    }


async def check_summaries(ctx, account, events):
    shown = await show_account(ctx, account)
    whole = await reports.summary(ctx, account)
    assert (whole.period_start, whole.period_end) == (shown.window.start, shown.window.end)
    for name, quota in shown.meters.items():
        assert (whole.meters[name].used, whole.meters[name].limit) == (quota.used, quota.limit)
    for workspace, rolling in itertools.product([None, f"{account}a"], [None, "30d"]):
        report = await reports.summary(ctx, account, workspace, rolling)
        own = [e for e in events if workspace in (None, e.workspace)]
        inside = within(own, report.period_start, report.period_end)
        assert {name: m.used for name, m in report.meters.items()} == plain_sums(inside, own)
        assert report.active_users == active(inside)


async def check_history(ctx, account, events, since, until, limit):
    for period, workspace in [("daily", None), ("monthly", None), ("daily", f"{account}b")]:
        own = [e for e in events if workspace in (None, e.workspace)]
        periods = {}
        for e in sorted(within(own, since, until), key=lambda e: e.at):
            day = e.at.day if period == "daily" else 1
            periods.setdefault(datetime(e.at.year, e.at.month, day, tzinfo=UTC), []).append(e)
        expected = [
            (start, active(inside), plain_sums(inside, [e for e in own if e.at <= inside[-1].at]))
            for start, inside in periods.items()
        ]
        report = await reports.history(ctx, account, period, since, until, limit, workspace)
        assert [tuple(row.model_dump().values()) for row in report.rows] == expected[-limit:]


async def check_breakdowns(ctx, account, events, since, until, limit):
    inside = within(events, since, until)
    readings = [e for e in events if e.at < until and e.meter == "stored"]
    for by, gauges in [("user", inside), ("workspace", readings)]:
        expected = [
            (
                key,
                plain_sums(*([e for e in es if getattr(e, by) == key] for es in (inside, gauges))),
            )
            for key in {getattr(e, by) for e in inside + gauges} - {None}
        ]
        expected.sort(key=lambda row: ([-n for n in row[1].values()], row[0]))
        report = await reports.breakdown(ctx, account, by, since, until, limit)
        assert [(row.key, row.meters) for row in report.rows] == expected[:limit]


@pytest.mark.heavy
async def test_every_report_equals_a_plain_sum_over_the_raw_events(start):
    ctx = (await start(CATALOG, now=NOW.isoformat())).ctx
    loop, numbers = asyncio.get_running_loop(), itertools.count()

    async def check(batches, ends, limit):
        account, kept = f"n{next(numbers)}", {}
        await register(ctx, account, None, [f"{account}a", f"{account}b"])
        for batch in batches:
            async with changing(ctx) as change:
                arrivals = [
                    IncomingEvent(account + w, *rest, None, change.now) for w, *rest in batch
                ]
                await ingest_events(change, arrivals)
            for arrival in arrivals:
                kept.setdefault((arrival.workspace, arrival.meter, arrival.id), arrival)
        events = list(kept.values())
        await check_summaries(ctx, account, events)
        for span in (sorted(ends), (NOW - timedelta(days=99), NOW + timedelta(days=1))):
            await check_history(ctx, account, events, *span, limit)
            await check_breakdowns(ctx, account, events, *span, limit)

    @settings(max_examples=60)
    @given(
        st.lists(st.lists(drafts, min_size=8, max_size=30), min_size=1, max_size=3),
        st.sets(moments, min_size=2, max_size=2),
        st.sampled_from([90, 2, 1]),
    )
    def agrees(batches, ends, limit):
        asyncio.run_coroutine_threadsafe(check(batches, ends, limit), loop).result()

    await asyncio.to_thread(agrees)


@pytest.fixture
async def shop(start):
    system = await start(CATALOG)
    await system.create("acme", "a", "b")
    await system.advance("40d")
    await system.use_all(
        [
            {"workspace": w, "meter": meter, "quantity": n, "user": user, "at": f"2027-{at}Z"}
            for w, meter, n, user, at in [
                ("a", "events", 5, "ann", "01-05T10:00"),
                ("a", "events", 7, "ann", "02-03T23:59"),
                ("b", "events", 9, "bob", "02-05T00:00"),
                ("b", "stored", 4, None, "01-05T00:00"),
            ]
        ]
    )
    return system


async def rows(system, path):
    response = await system.http.get(f"/v1/accounts/acme/usage/{path}")
    assert response.status_code == 200, response.text
    return [tuple(row.values()) for row in response.json()["rows"]]


async def test_an_end_date_is_included_and_an_end_time_is_not(shop):
    assert await rows(shop, "history?start=2027-02-03&end=2027-02-03") == [
        ("2027-02-03T00:00:00Z", 1, {"events": 7, "people": 0, "stored": 4})
    ]
    assert len(await rows(shop, "history?end=2027-02-05")) == 3
    assert len(await rows(shop, "history?end=2027-02-05T01:00:00+01:00")) == 2
    assert len(await rows(shop, "history?start=0001-01-01&end=9999-12-31")) == 3


async def test_a_breakdown_covers_the_current_window_with_most_usage_first(shop):
    assert [(key, m["events"]) for key, m in await rows(shop, "breakdown")] == [
        ("bob", 9),
        ("ann", 7),
    ]


async def test_a_removed_workspace_keeps_its_usage_and_loses_its_gauge(shop):
    await shop.http.delete("/v1/accounts/acme/workspaces/b")
    assert (await rows(shop, "breakdown?by=workspace"))[0] == (
        "b",
        {"events": 9, "people": 0, "stored": 0},
    )
    assert [m["stored"] for *_, m in await rows(shop, "history?period=monthly")] == [4, 0]
    assert (await reports.summary(shop.ctx, "acme", "b")).meters["events"].used == 9


async def test_a_bad_parameter_is_named(shop):
    await shop.create("other")
    for path, name in {
        "?rolling=month": "rolling",
        "?rolling=0d": "rolling",
        "?rolling=9999999w": "rolling",
        "/history?period=weekly": "period",
        "/history?start=03/04/2027": "start",
        "/history?start=2027-02-02&end=2027-02-01": "end",
        "/history?limit=0": "limit",
        "/breakdown?limit=501": "limit",
        "/breakdown?limit=x": "limit",
        "/breakdown?by=plan": "by",
    }.items():
        response = await shop.http.get(f"/v1/accounts/acme/usage{path}")
        assert (response.status_code, response.json()["message"].split(":")[0]) == (422, name)
    for path in (
        "acme/usage?workspace=other",
        "no/usage",
        "no/usage/history",
        "no/usage/breakdown",
    ):
        assert (await shop.http.get(f"/v1/accounts/{path}")).status_code == 404
