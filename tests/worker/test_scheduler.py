import asyncio
from datetime import UTC, datetime
from unittest.mock import Mock

import pytest

from billing.errors import BillingError
from billing.operations.clock import move_clock
from schedules.due import claim_schedules, find_due_work
from schedules.timetable import TIMETABLE
from tests.harness import catalog_text
from worker import runner
from worker.status import job_statuses, recent_runs


async def test_workers_that_see_the_same_tick_claim_it_once(system):
    for expected in (1, 2):
        due = await find_due_work(system.ctx)
        for _ in range(2):
            await asyncio.gather(claim_schedules(system.ctx, due), claim_schedules(system.ctx, due))
            await system.db.execute("UPDATE tallyd.runs SET state = 'done'")
        counts = await system.db.fetch("SELECT job, count(*) FROM tallyd.runs GROUP BY job")
        assert dict(map(tuple, counts)) == dict.fromkeys(TIMETABLE, expected)
        await system.advance("1d")


async def test_after_days_down_each_job_runs_once_and_in_order(system):
    await system.create()
    await system.run_until_idle()
    before = await system.db.fetchval("SELECT max(id) FROM tallyd.runs")
    await system.advance("33d")
    await system.run_until_idle()
    hourly = ("roll_over_windows", "recompute_counters", "send_quota_alerts")
    runs = [[r for r in await recent_runs(system.ctx, job, 10) if r.id > before] for job in hourly]
    assert [len(each) for each in runs] == [1, 1, 1]
    assert runs[0][0].finished_at < runs[1][0].finished_at < runs[2][0].finished_at
    assert runs[0][0].result["closed"]["count"] == 1
    assert await system.notices() == [("acme", "trial_expired")]


async def test_the_catalog_can_move_a_job_or_switch_it_off(start):
    schedules = '[schedules]\nexpire_trials = "off"\nroll_over_windows = "30 2 * * *"'
    system = await start(catalog_text("pooled") + schedules)
    await system.run_until_idle()
    jobs = {job.job: job for job in await job_statuses(system.ctx)}
    assert (jobs["expire_trials"].last_run, jobs["expire_trials"].next_run) == (None, None)
    assert jobs["roll_over_windows"].next_run == datetime(2027, 1, 1, 2, 30, tzinfo=UTC)
    assert jobs["recompute_counters"].last_run.state == "done"


async def test_the_clock_goes_backwards_only_while_there_is_no_account(system):
    await system.run_until_idle()
    await move_clock(system.ctx, datetime(2020, 1, 1, tzinfo=UTC))
    assert (await find_due_work(system.ctx)).schedules.keys() == TIMETABLE.keys()
    assert (await system.create())["created_at"].startswith("2020-01-01")
    with pytest.raises(BillingError, match="cannot go backwards once an account exists"):
        await move_clock(system.ctx, datetime(2019, 1, 1, tzinfo=UTC))


async def test_the_clock_moves_only_when_allowed(start):
    system = await start(now=None, TALLYD_TEST_CLOCK=None)
    with pytest.raises(BillingError, match="TALLYD_TEST_CLOCK"):
        await system.advance("1d")


async def test_only_a_run_that_did_something_is_logged_and_without_its_zeros(system, monkeypatch):
    monkeypatch.setattr(runner, "log", log := Mock())
    await system.create()
    await system.advance("8d")
    system.start_worker()
    await system.run_until_idle()
    results = [call.kwargs["result"] for call in log.info.call_args_list]
    assert {"expired": {"count": 1, "first": ["acme"]}} in results
    assert all(results) and "STRIPE_SECRET_KEY" not in str(results) and log.debug.called
