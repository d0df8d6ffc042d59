"""The scheduled checks visit what changed, and every other account once a day."""

from unittest.mock import patch

import pytest

from billing.accounts.registration import register
from billing.usage import recompute
from tests.catalogs import SMALL
from tests.harness import ADMIN

NAMES = [f"a{n}" for n in range(40)]


async def scheduled(system, job="recompute_counters", **options):
    return await system.run(job, only_changed=True, **options)


@pytest.fixture
async def swept(start):
    """40 accounts near their quota, which both jobs have just visited."""
    system = await start(SMALL)
    for name in NAMES:
        await register(system.ctx, name)
    await system.use_all([{"workspace": name, "meter": "events", "quantity": 85} for name in NAMES])
    assert (await scheduled(system))["accounts"] == 40
    await scheduled(system, "send_quota_alerts")
    return system


async def spoil(system):
    await system.db.execute(
        "UPDATE tallyd.counters SET used = used + 1; DELETE FROM tallyd.quota_alerts"
    )


async def test_only_changed_accounts_are_visited_and_a_plain_run_visits_all(swept):
    assert (await scheduled(swept))["accounts"] == 0
    await swept.use(1, "a7")
    await spoil(swept)
    assert (await scheduled(swept, dry_run=True))["drifted"] == 1
    assert [d["account"] for d in (await scheduled(swept))["first_drifts"]] == ["a7"]
    assert (await swept.run("recompute_counters"))["drifted"] == 39


async def test_each_job_keeps_its_own_place(swept):
    await swept.use(1, "a7")
    await scheduled(swept)
    await spoil(swept)
    announced = (await scheduled(swept, "send_quota_alerts"))["announced"]
    assert announced["first"] == ["a7: events at 80%"]


@pytest.mark.parametrize(("step", "runs"), [("1h", 23), ("7h", 4), ("3d", 1)])
async def test_what_no_change_announced_is_found_within_a_day(swept, step, runs):
    await swept.db.execute("UPDATE tallyd.counters SET used = 0 WHERE account_id < 'a3'")
    await swept.db.execute("DELETE FROM tallyd.quota_alerts")
    await swept.redis.delete("tallyd:account:a9")
    found, announced = [], 0
    for _ in range(runs):
        await swept.advance(step)
        found.append(await scheduled(swept))
        announced += (await scheduled(swept, "send_quota_alerts"))["announced"]["count"]
    assert sum(each["drifted"] for each in found) == sum(name < "a3" for name in NAMES)
    assert sum(each["republished"] for each in found) == 1
    assert announced == sum(name >= "a3" for name in NAMES)  # A correction announces its own.
    assert await swept.db.fetchval("SELECT count(*) FROM tallyd.quota_alerts") == 40
    assert step != "1h" or max(each["accounts"] for each in found) < 12


async def test_a_failed_run_leaves_its_accounts_to_the_next(swept):
    await swept.use(1, "a7")
    with patch.object(recompute, "republish_stale", side_effect=OSError), pytest.raises(OSError):
        await scheduled(swept)
    assert (await scheduled(swept))["accounts"] == 1


async def test_a_page_of_erased_accounts_does_not_end_the_sweep(swept):
    pager = recompute.AccountPager(1, ["a1", "a2"])
    (await swept.http.delete("/v1/accounts/a1", headers=ADMIN)).raise_for_status()
    assert [row[0] for row in await pager.next_page(swept.db, "30d")] == ["a2"]
    assert await pager.next_page(swept.db, "30d") == []


async def test_a_new_catalog_has_every_account_visited(swept):
    await swept.deploy(SMALL.replace("events = 1000", "events = 2000"))
    await swept.db.execute("UPDATE tallyd.accounts SET changed_in = 0")
    assert (await scheduled(swept))["accounts"] == 40


async def test_a_closed_window_counts_as_a_change(swept):
    await swept.advance("30d1h")
    await scheduled(swept)
    await swept.run("roll_over_windows")
    assert (await scheduled(swept))["accounts"] == 40


async def test_the_schedule_asks_for_only_the_changed(system):
    await system.run_until_idle()
    rows = await system.db.fetch("SELECT job, arguments FROM tallyd.runs WHERE arguments <> '{}'")
    assert {job for job, given in rows if given == {"only_changed": True}} == {
        "recompute_counters",
        "send_quota_alerts",
    }
