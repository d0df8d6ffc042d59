"""Jobs on arq's queue, with one job's `run` replaced by a script of faults."""

import asyncio
import pickle
from dataclasses import replace
from unittest.mock import Mock, patch

import orjson
import pytest
from arq.jobs import SerializationError

import jobs
from billing.errors import BillingError, PassingFault
from billing.plumbing.queue import QUEUE, Queue, enqueue
from tests.harness import eventually
from tests.standins import event
from worker import arq_worker, main, parked, runner, runs, status
from worker.heartbeat import LEASE_MS
from worker.metrics import read_totals
from worker.scheduler import tick

JOB = "aggregate_usage"
PING = event("ping", {"id": "x"}, id="evt_1")


@pytest.fixture
def script():
    """What the job does on each try: raises an exception, or awaits a function."""
    steps = []

    async def run(ctx, args):
        step = steps.pop(0) if steps else None
        if isinstance(step, Exception):
            raise step
        if step:
            await step()
        return {"ok": True}

    def find(name):
        return replace(jobs.find_job(name), run=run) if name == JOB else jobs.find_job(name)

    with patch.object(runner, "find_job", find), patch.object(runner, "backoff", lambda *_: 0.01):
        yield steps


async def test_faults_that_pass_are_retried(system, script):
    script += [PassingFault("busy", "Stripe is busy."), ConnectionResetError()]
    await enqueue(system.redis, JOB, "1")
    await system.run_until_idle()
    [run] = await status.recent_runs(system.ctx, JOB, 10)
    assert (run.state, run.tries, run.result) == ("done", 3, {"ok": True})
    assert (await read_totals(system.redis))[JOB].outcomes == {"retried": 2, "done": 1}


def test_backoff_doubles_up_to_its_cap():
    for tries, most in ((1, 1), (4, 8), (9, 256), (10, 300), (10_000, 300)):
        assert most / 2 <= runner.backoff(tries, 300) <= most


@pytest.mark.parametrize(
    ("faults", "reason"),
    [
        ([BillingError("no", "It cannot be done.")], "It cannot be done."),
        ([KeyError("oops")], "KeyError: 'oops'"),
        ([PassingFault("busy", "Busy.")] * 2, "Busy. Gave up after 2 tries."),
        ([ValueError("bad key admin-key-for-tests\x00")], "ValueError: bad key [secret]\ufffd"),
    ],
)
async def test_other_faults_are_parked_with_the_reason_and_can_be_retried(
    system, script, faults, reason
):
    script += faults
    await enqueue(system.redis, JOB, "1")
    with patch.object(runner, "MAX_TRIES", 2):
        await system.run_until_idle()
    [item] = await parked.list_parked(system.ctx)
    assert (item.job, item.reason) == (JOB, reason)
    await parked.retry(system.ctx, [item.id])
    await system.run_until_idle()
    assert await parked.list_parked(system.ctx) == []
    assert [run.state for run in await status.recent_runs(system.ctx, JOB, 10)] == ["done"]


async def test_a_job_that_this_build_lacks_is_parked_with_its_arguments(system):
    await enqueue(system.redis, "from_the_future", "1", {"a": 1})
    await system.run_until_idle()
    [item] = await parked.list_parked(system.ctx)
    assert (item.job, item.arguments) == ("from_the_future", {"a": 1})
    await parked.drop(system.ctx, [item.id])
    assert await parked.list_parked(system.ctx) == []


async def test_a_requested_run_outlives_the_loss_of_redis(system):
    run = await runs.request(system.ctx, JOB, {})
    await system.redis.flushdb()
    await system.run_until_idle()
    assert (await runs.get_run(system.ctx, run.id)).state == "done"


async def test_stopping_lets_a_running_job_finish(system, script):
    began, release = asyncio.Event(), asyncio.Event()
    script.append(lambda: began.set() or release.wait())
    run = await runs.request(system.ctx, JOB, {})
    system.start_worker()
    await began.wait()
    asyncio.get_running_loop().call_later(0.3, release.set)
    await system.stop_worker()
    assert (await runs.get_run(system.ctx, run.id)).state == "done"


async def test_a_job_too_slow_for_the_stop_goes_back_to_the_queue(system, script):
    began = asyncio.Event()
    script.append(lambda: began.set() or asyncio.Event().wait())
    await enqueue(system.redis, JOB, "1")
    system.start_worker()
    await began.wait()
    with patch.object(main, "STOP_SECONDS", 0.5):
        await system.stop_worker()
    assert (
        await system.redis.exists(f"arq:job:tallyd:{JOB}:1", f"arq:in-progress:tallyd:{JOB}:1") == 1
    )
    await system.run_until_idle()
    assert [run.tries for run in await status.recent_runs(system.ctx, JOB, 10)] == [2]


async def test_a_killed_workers_jobs_of_every_kind_are_taken_over(system, monkeypatch):
    await system.create()
    await system.db.execute("UPDATE tallyd.accounts SET trial_ends_at = tallyd.now()")
    await tick(system.ctx, "killed", {})
    ad_hoc = await runs.request(system.ctx, JOB, {})
    webhook = {"event_id": "evt_1", "payload": orjson.dumps(PING).decode()}
    await enqueue(system.redis, "process_webhook", "evt_1", webhook)
    apps = await Queue(system.redis).enqueue_job("refresh_view", name="none")
    ids = {id.decode() for id in await system.redis.zrange(QUEUE, 0, -1)}

    # A worker that takes every job, and then does nothing more.
    monkeypatch.setattr(arq_worker, "LEASE_MS", 1000)
    killed = arq_worker.ArqWorker(system.redis, Mock(run=lambda _: asyncio.Event().wait()))
    polling = asyncio.create_task(killed.run())
    await eventually(lambda: asyncio.sleep(0, killed.running().keys() == ids))
    polling.cancel()
    monkeypatch.undo()
    try:
        system.start_worker()
        assert (await apps.result(30, poll_delay=0.05))["view"] == "none"
        assert (await status.wait_for_run(system.ctx, ad_hoc, 30)).state == "done"
        await system.run_until_idle()
        assert await system.notices() == [("acme", "trial_expired")]
        [retried] = await status.recent_runs(system.ctx, "process_webhook", 10)
        assert (retried.state, retried.tries) == ("done", 2)
    finally:
        for task in (tasks := killed.running().values()):
            task.cancel()
        await asyncio.wait(tasks)


async def test_a_job_whose_lock_redis_lost_is_not_dropped(system, script, caplog):
    began, release = asyncio.Event(), asyncio.Event()

    async def put_off():
        began.set()
        await release.wait()
        raise PassingFault("busy", "Stripe is busy.")

    script.append(put_off)
    await enqueue(system.redis, JOB, "1")
    system.start_worker()
    await began.wait()
    await system.redis.delete(f"arq:in-progress:tallyd:{JOB}:1")
    later = await Queue(system.redis).enqueue_job("expire_trials")
    await later.result(30, poll_delay=0.05)
    release.set()
    await system.run_until_idle()
    assert [run.state for run in await status.recent_runs(system.ctx, JOB, 10)] == ["done"]
    assert not [record for record in caplog.records if record.exc_info]


async def tries(system, id=f"tallyd:{JOB}:1"):
    return int(await system.redis.get(f"arq:retry:{id}") or 0)


async def renewed(system):
    """Until the job's lease, which is first made to outlast the test, is a short one again."""
    lock = f"arq:in-progress:tallyd:{JOB}:1"
    assert await system.redis.pexpire(lock, 10**7)

    async def is_short():
        return 0 < await system.redis.pttl(lock) <= LEASE_MS

    await eventually(is_short)


async def test_a_long_job_runs_in_one_try_under_a_short_lease(start, script, monkeypatch):
    monkeypatch.setattr(main, "RENEW_SECONDS", 0.05)
    system, other = await start(), await start(now=None)
    began, release = asyncio.Event(), asyncio.Event()
    script.append(lambda: began.set() or release.wait())
    await enqueue(system.redis, JOB, "1")
    system.start_worker()
    other.start_worker()
    await began.wait()
    await renewed(system)
    assert await tries(system) == 1
    release.set()
    await system.run_until_idle()
    assert len(await status.recent_runs(system.ctx, JOB, 10)) == 1
    assert await system.redis.keys(f"arq:*{JOB}*") == []


async def test_a_job_keeps_its_lease_when_an_outage_ends_arqs_worker(system, script, monkeypatch):
    monkeypatch.setattr(main, "RENEW_SECONDS", 0.05)
    began, release = asyncio.Event(), asyncio.Event()
    script.append(lambda: began.set() or release.wait())
    await enqueue(system.redis, JOB, "1")
    system.start_worker()
    await began.wait()
    with patch.object(arq_worker._Worker, "heart_beat", side_effect=ConnectionResetError) as beat:
        await eventually(lambda: asyncio.sleep(0, beat.called))
    later = await Queue(system.redis).enqueue_job("expire_trials")
    await later.result(30, poll_delay=0.05)
    await renewed(system)
    release.set()
    await system.run_until_idle()
    assert [run.tries for run in await status.recent_runs(system.ctx, JOB, 10)] == [1]


async def test_a_job_that_runs_too_long_is_parked_and_not_dropped(system, script, monkeypatch):
    await system.run_until_idle()
    for module in (runner, arq_worker):
        monkeypatch.setattr(module, "JOB_SECONDS", 1)
    monkeypatch.setattr(runner, "MAX_TIMEOUTS", 1)
    script.append(asyncio.Event().wait)
    await enqueue(system.redis, JOB, "1")
    await system.run_until_idle()
    assert [item.job for item in await parked.list_parked(system.ctx)] == [JOB]


async def test_a_job_outlasts_any_number_of_tries_in_outages(system):
    await enqueue(system.redis, JOB, "1")
    await system.redis.set(f"arq:retry:tallyd:{JOB}:1", 10**6)
    await system.run_until_idle()
    assert [run.state for run in await status.recent_runs(system.ctx, JOB, 10)] == ["done"]


async def test_the_worker_starts_without_info_and_dbsize(system):
    async with arq_worker.arq_options(system.redis)["redis_pool"].pipeline() as pipeline:
        assert await pipeline.info().dbsize().execute() == [{}, 0]


@pytest.mark.parametrize(
    ("age", "ending", "kept", "runs_here"),
    [
        (0, [False, {"old": 1}], (True, {"old": 1}), 0),
        (0, [True, {"reason": "No."}], (False, "No."), 0),
        # It is an earlier job with the same id that ended.
        (1, [False, {"old": 1}], (True, {"ok": True}), 1),
        # That worker was killed.
        (0, None, (True, {"ok": True}), 1),
    ],
)
async def test_a_long_job_is_left_to_the_worker_of_0_2_that_runs_it(
    system, script, age, ending, kept, runs_here
):
    job = await Queue(system.redis).enqueue_job(JOB, _job_id="long")
    queued_at_ms = round((await job.info()).enqueue_time.timestamp() * 1000)
    await system.redis.incr("arq:retry:long")
    await system.redis.set(key := "tallyd:running:long", "host.1.abcd")
    system.start_worker()

    async def passed_over():
        return await tries(system, "long") > 2

    await eventually(passed_over)
    assert await status.recent_runs(system.ctx, JOB, 10) == []
    if ending:
        await system.redis.set(key, orjson.dumps([queued_at_ms - age, *ending]))
    else:
        await system.redis.pexpire(key, 1)
    await system.run_until_idle()
    result = orjson.loads(await system.redis.get("arq:result:long"))
    assert (result["s"], result["r"]) == kept
    assert len(await status.recent_runs(system.ctx, JOB, 10)) == runs_here
    assert not await system.redis.exists(key)


async def test_a_running_job_that_redis_lost_does_not_start_again_beside_itself(system, script):
    began, release = asyncio.Event(), asyncio.Event()
    script.append(lambda: began.set() or release.wait())
    await enqueue(system.redis, JOB, "1")
    system.start_worker()
    await began.wait()
    await system.redis.flushdb()
    await enqueue(system.redis, JOB, "1")
    later = await Queue(system.redis).enqueue_job("expire_trials")
    await later.result(30, poll_delay=0.05)
    release.set()
    await system.run_until_idle()
    assert len(await status.recent_runs(system.ctx, JOB, 10)) == 1


async def test_a_retry_of_a_job_that_redis_lost_leaves_nothing_behind(system, script):
    async def lose_redis_and_fail():
        await system.redis.flushdb()
        raise ConnectionResetError

    script.append(lose_redis_and_fail)
    await enqueue(system.redis, JOB, "1")
    await system.run_until_idle()
    assert (script, await system.redis.keys(f"arq:*{JOB}*")) == ([], [])


async def test_a_job_whose_body_was_evicted_leaves_the_queue_with_a_warning(system, caplog):
    await enqueue(system.redis, JOB, "1")
    await system.redis.delete(f"arq:job:tallyd:{JOB}:1")
    await system.run_until_idle()
    assert [(r.getMessage(), r.exc_info) for r in caplog.records] == [
        (f"job tallyd:{JOB}:1 expired", None)
    ]


async def test_waiting_says_what_is_left_and_that_no_worker_runs(system):
    await system.http.post("/v1/usage", json={"workspace": "a", "meter": "events"})
    with pytest.raises(BillingError, match=r"1 usage batch.*No worker is running"):
        await status.wait_until_idle(system.ctx, 0)


async def test_slow_jobs_of_one_kind_leave_room_for_others(system, script):
    release = asyncio.Event()
    script += [release.wait] * 80
    await system.run_until_idle()
    for key in range(80):
        await enqueue(system.redis, JOB, str(key))
    system.start_worker()
    while len(script) > 80 - arq_worker.MAX_JOBS_OF_A_KIND:
        await asyncio.sleep(0.01)
    run = await runs.request(system.ctx, "expire_trials", {})
    assert (await status.wait_for_run(system.ctx, run, 30)).state == "done"
    assert len(script) == 80 - arq_worker.MAX_JOBS_OF_A_KIND
    release.set()
    await system.run_until_idle()
    assert len(await status.recent_runs(system.ctx, JOB, 1000)) == 80


class Bomb:
    def __init__(self, file):
        self.file = file

    def __reduce__(self):
        return self.file.touch, ()


async def test_a_job_that_cannot_be_read_is_parked_and_no_pickle_is_loaded(system, tmp_path):
    good = {"f": JOB, "a": [], "k": {}, "t": None, "et": 1}
    bodies = [
        pickle.dumps(good | {"k": {"x": Bomb(tmp_path / "loaded")}}),
        b"[]",
        *(
            orjson.dumps(good | bad)
            for bad in ({"a": [1]}, {"k": [1]}, {"f": 7}, {"f": "tallyd"}, {"k": {"a": "\0"}})
        ),
        orjson.dumps(good | {"et": 10**18}),
    ]
    for number, body in enumerate(bodies):
        await system.redis.set(f"arq:job:{number}", body)
        await system.redis.zadd(QUEUE, {str(number): 1})
    await system.run_until_idle()
    items = await parked.list_parked(system.ctx)
    assert [item.job for item in items] == ["unreadable"] * len(bodies)
    assert {"body": "[]"} in [item.arguments for item in items]
    assert not (tmp_path / "loaded").exists()


async def test_a_client_of_arq_gets_the_result_or_the_reason(system):
    system.start_worker()
    queue = Queue(system.redis)
    done = await queue.enqueue_job("refresh_view", name="none")
    refused = await queue.enqueue_job("expire_trials", job="x")
    assert (await done.result(30, poll_delay=0.05))["view"] == "none"
    with pytest.raises(SerializationError, match="job: no such argument"):
        await refused.result(30, poll_delay=0.05)


async def test_a_job_that_always_runs_into_the_statement_timeout_is_parked(system, script):
    def too_slow():
        return system.db.execute("SET LOCAL statement_timeout = 1; SELECT pg_sleep(5)")

    script += [too_slow] * (runner.MAX_TIMEOUTS - 1)
    await enqueue(system.redis, JOB, "1")
    await system.run_until_idle()
    assert (script, await parked.list_parked(system.ctx)) == ([], [])
    script += [too_slow] * runner.MAX_TIMEOUTS
    await enqueue(system.redis, JOB, "1")
    await system.run_until_idle()
    [item] = await parked.list_parked(system.ctx)
    assert "statement timeout" in item.reason and script == []
