import asyncio
from unittest.mock import patch

import asyncpg

from billing.accounts import trials
from billing.accounts.registration import register
from billing.usage import recompute, rollover, sweeps
from tests.catalogs import SMALL

WARNING = ("acme", "quota_warning")


async def test_crossing_80_percent_then_20_more_batches_on_two_workers_mails_once(system):
    await system.create()
    await system.use(12_000)

    async def worker():
        for _ in range(10):
            await system.use(10)
            await system.run("send_quota_alerts")

    await asyncio.gather(worker(), worker())
    assert await system.notices() == [WARNING]


async def test_the_hourly_job_announces_what_no_change_set_off(start):
    system = await start(SMALL)
    for account, meter, quantity in (
        ("acme", "events", 90),
        ("disk", "storage", 900),
        ("low", "events", 5),
    ):
        await system.create(account)
        await system.use(quantity, account, meter)
    await system.db.execute("DELETE FROM tallyd.quota_alerts; DELETE FROM tallyd.notices")
    assert (await system.run("send_quota_alerts", dry_run=True))["announced"]["count"] == 2
    assert await system.notices() == []
    with patch.object(sweeps, "CHUNK", 1):
        await system.run("send_quota_alerts")
    assert await system.notices() == [WARNING, ("disk", "quota_warning")]


async def test_recompute_corrects_drift_reports_it_and_keeps_what_is_in_flight(start):
    system = await start(SMALL, now="2027-01-01T10:20:30Z")
    await system.create()
    await system.advance("29d23h50m")
    edges = [
        "01-01T10:20:00",
        "01-01T10:50:00",
        "01-01T15:00:00",
        "01-10T00:00:00",
        "01-31T03:00:00",
        "01-31T10:10:00",
        "01-31T10:40:00",
    ]
    for meter in ("events", "logins"):
        await system.use_all(
            [{"workspace": "acme", "meter": meter, "user": at, "at": f"2027-{at}Z"} for at in edges]
        )
    assert (await system.run("recompute_counters"))["drifted"] == 0
    await system.db.execute("UPDATE tallyd.counters SET used = 77; DELETE FROM tallyd.window_users")
    system.gate.consume("acme", "events", 10)
    assert (await system.run("recompute_counters", dry_run=True))["drifted"] == 2
    assert await system.used() == 77
    drifts = (await system.run("recompute_counters"))["first_drifts"]
    assert [(d["meter"], d["counted"], d["truth"]) for d in drifts] == [
        ("events", 77, 5),
        ("logins", 77, 5),
    ]
    assert system.gate.check("acme", "events").used == 15
    await system.use(1, meter="logins", user=edges[2])
    assert (await system.used(), await system.used(meter="logins")) == (15, 5)


async def test_one_rollover_closes_every_missed_window_and_keeps_its_totals(start):
    system = await start(SMALL)
    await system.create()
    await system.use(40)
    await system.use(7, meter="storage")
    await system.advance("95d")
    await system.use(9, meter="storage")
    results = await asyncio.gather(system.run("roll_over_windows"), system.run("roll_over_windows"))
    assert sum(result["closed"]["count"] for result in results) == 3
    rows = (await system.http.get("/v1/accounts/acme/timeline")).json()["rows"]
    closed = [row["data"] for row in rows if row["kind"] == "window_closed"]
    assert [
        (w["window_end"][:10], w["totals"]["events"], w["totals"]["storage"]) for w in closed
    ] == [
        ("2027-01-31", 40, 7),
        ("2027-03-02", 0, 7),
        ("2027-04-01", 0, 7),
    ]
    assert (await system.account())["window"]["start"] == "2027-04-01T00:00:00Z"


async def test_sweeps_go_in_chunks_and_their_queries_do_not_grow_with_the_accounts(system):
    async def statements(job):
        real = asyncpg.Connection._do_execute
        with patch("asyncpg.Connection._do_execute", autospec=True, side_effect=real) as execute:
            await system.run(job, dry_run=True)
        return sum("tallyd." in call.args[1] for call in execute.call_args_list)

    jobs, counts = (
        ["expire_trials", "roll_over_windows", "recompute_counters", "send_quota_alerts"],
        [],
    )
    for names in ("ab", "cdefghijklmnopqrstuvwxyz"):
        for name in names:
            await register(system.ctx, name)
        await system.advance("31d")
        counts.append([await statements(job) for job in jobs])
    assert counts[0] == counts[1] and all(counts[0])

    with (
        patch.object(trials, "CHUNK", 5),
        patch.object(rollover, "CHUNK", 5),
        patch.object(recompute, "CHUNK", 5),
    ):
        assert (await system.run("expire_trials", dry_run=True))["expired"]["count"] == 26
        assert (await system.run("expire_trials"))["expired"]["count"] == 26
        assert (await system.run("roll_over_windows"))["closed"]["count"] == 28
        assert (await system.run("recompute_counters"))["accounts"] == 26


async def test_empty_windows_of_an_account_with_no_plan_close_without_a_word(system):
    await system.create()
    await system.use(5)
    await system.advance("95d")
    await system.run("expire_trials")
    assert (await system.run("roll_over_windows"))["closed"]["count"] == 3
    assert (await system.notices("app")).count(("acme", "window.rolled_over")) == 1
