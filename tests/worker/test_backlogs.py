"""Jobs that tell of what has happened wait for the entries that are already in the streams."""

import asyncio

import pytest
from arq import Retry

from billing.plumbing import streams
from tests.harness import eventually
from tests.standins import ResendStandIn
from tests.stripe.scenes import column, sub_event
from worker.runner import Runner
from worker.runs import Attempt

CATALOG = """
window = "calendar_month"
trial = { plan = "growth", days = 14, reset_on_subscribe = true }
meters.events = {}
plans.growth = { monthly = { amount = 900, prices = ["price_growth"] }, quotas = { events = 1000 } }
"""


async def ahead_of(system, job, draining, monkeypatch):
    """Runs the job as a worker would, and drains the stream only once the job waits or is done."""
    looks, xrange = [], system.redis.xrange

    def noting(*arguments, **options):
        looks.append(arguments)
        return xrange(*arguments, **options)

    async def has_begun():
        return len(looks) > 1 or task.done()

    monkeypatch.setattr(system.redis, "xrange", noting)
    task = asyncio.create_task(Runner(system.ctx, lambda: None).run(Attempt("1", job, {})))
    await eventually(has_begun)
    await system.run(draining)
    return await task


async def subscribe(system):
    await system.post_webhook(sub_event("created", 0, created=await system.advance("1h")))


async def test_a_window_closes_with_the_usage_that_was_waiting(start, monkeypatch):
    system = await start(CATALOG)
    await system.create()
    assert system.gate.consume("acme", "events", 70)
    await system.advance("32d")
    await ahead_of(system, "roll_over_windows", "aggregate_usage", monkeypatch)
    query = "SELECT data -> 'totals' FROM tallyd.audit WHERE kind = 'window_closed'"
    assert await column(system, query) == [{"events": 70}]


async def test_a_trial_does_not_expire_while_its_subscription_waits(start, monkeypatch):
    system = await start(CATALOG)
    await system.create()
    await subscribe(system)
    await system.advance("15d")
    await ahead_of(system, "expire_trials", "process_webhook", monkeypatch)
    assert await system.notices() == []
    assert ("acme", "trial.expired") not in await system.notices("app")


async def test_no_quota_email_goes_while_a_subscription_waits(start, monkeypatch):
    with ResendStandIn() as resend:
        mail = {"RESEND_API_KEY": resend.api_key, "RESEND_API_URL": resend.url}
        system = await start(CATALOG, TALLYD_EMAIL_FROM="billing@example.com", **mail)
        await system.create()
        assert system.gate.consume("acme", "events", 1000)
        await subscribe(system)
        await system.run("aggregate_usage")
        await ahead_of(system, "send_notices", "process_webhook", monkeypatch)
    query = "SELECT state FROM tallyd.notices WHERE channel = 'email'"
    assert await column(system, query) == ["dropped"]


async def test_a_stuck_stream_blocks_no_job_for_ever_and_no_worker_that_stops(start, monkeypatch):
    system = await start(CATALOG)
    await system.create()
    await subscribe(system)
    await system.advance("15d")
    (stop := asyncio.Event()).set()
    with pytest.raises(Retry):
        await Runner(system.ctx, lambda: None, stop).run(Attempt("1", "expire_trials", {}))
    monkeypatch.setattr(streams, "_STUCK_SECONDS", 0)
    result = await Runner(system.ctx, lambda: None).run(Attempt("1", "expire_trials", {}))
    assert result["expired"]["count"] == 1
