"""A dead worker's notices wait neither behind a backlog nor for a dead worker's job."""

import pytest

from billing.notices import app_sender
from billing.notices.email_batches import claim_batch
from billing.plumbing.queue import Queue
from worker.scheduler import tick

LEASES_END = """
    UPDATE tallyd.notices SET leased_until = now(), next_try_at = tallyd.now()
    WHERE leased_until IS NOT NULL
"""


async def backlog(system, write, channel):
    kind = "trial_ending" if channel == "email" else "trial.ending"
    await write(system, *(f"a{n}" for n in range(250)), kind=kind)
    await system.advance("1h")


async def test_an_abandoned_batch_of_mail_goes_first(system, write):
    await backlog(system, write, "email")
    abandoned = await claim_batch(system.ctx)
    await system.db.execute(LEASES_END)
    assert (await claim_batch(system.ctx)).key == abandoned.key
    assert (await claim_batch(system.ctx)).key != abandoned.key


async def test_abandoned_events_for_the_app_go_first(system, write):
    await backlog(system, write, "app")
    abandoned = {row["id"] for row in await system.db.fetch(app_sender._CLAIM, 3)}
    await system.db.execute(LEASES_END)
    taken = {row["id"] for row in await system.db.fetch(app_sender._CLAIM, 5)}
    assert len(taken) == 5 and taken > abandoned


@pytest.mark.parametrize("channel", ["email", "app"])
async def test_takeover_goes_on_while_dead_workers_have_the_channels_jobs(system, write, channel):
    async def channels_taken_by(worker):
        """It never hands its jobs back, like one that is killed."""
        await tick(system.ctx, worker, {})
        jobs = [job for job in await Queue(system.redis).queued_jobs() if job.job_id not in stuck]
        stuck.update(job.job_id for job in jobs)
        return [job.kwargs["channel"] for job in jobs if "channel" in job.kwargs]

    stuck = set()
    await backlog(system, write, channel)
    assert await channels_taken_by("first") == [channel]
    await (claim_batch(system.ctx) if channel == "email" else system.db.fetch(app_sender._CLAIM, 3))
    assert await channels_taken_by("second") == []

    await system.db.execute(LEASES_END)
    assert await channels_taken_by("second") == [channel]
    assert await channels_taken_by("second") == []
    assert await channels_taken_by("third") == [channel]
