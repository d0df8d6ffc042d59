"""The pool, with one job's `run` replaced by a script of faults."""

import asyncio
import pickle
from dataclasses import replace
from unittest.mock import patch

import orjson
import pytest
from arq import Retry
from arq.jobs import SerializationError

import jobs
from billing.errors import BillingError, PassingFault
from billing.plumbing.queue import QUEUE, Queue, depth, enqueue
from tests.harness import eventually
from worker import arq_worker, holding, main, parked, runner, runs, status
from worker.metrics import read_totals
from worker.serialization import Ending, write_ending

JOB = "aggregate_usage"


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
    await system.settle()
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
        await system.settle()
    [item] = await parked.list_parked(system.ctx)
    assert (item.job, item.reason) == (JOB, reason)
    await parked.retry(system.ctx, [item.id])
    await system.settle()
    assert await parked.list_parked(system.ctx) == []
    assert [run.state for run in await status.recent_runs(system.ctx, JOB, 10)] == ["done"]


async def test_a_job_that_this_build_lacks_is_parked_with_its_arguments(system):
    await enqueue(system.redis, "from_the_future", "1", {"a": 1})
    await system.settle()
    [item] = await parked.list_parked(system.ctx)
    assert (item.job, item.arguments) == ("from_the_future", {"a": 1})
    await parked.drop(system.ctx, [item.id])
    assert await parked.list_parked(system.ctx) == []


async def test_a_requested_run_outlives_the_loss_of_redis(system):
    run = await runs.request(system.ctx, JOB, {})
    await system.redis.flushdb()
    await system.settle()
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
    await system.settle()
    assert [run.tries for run in await status.recent_runs(system.ctx, JOB, 10)] == [2]


async def test_a_killed_workers_job_is_taken_when_its_lease_ends(system):
    await enqueue(system.redis, JOB, "1")
    await system.redis.set(f"arq:in-progress:tallyd:{JOB}:1", 1, px=700)
    await system.settle()
    assert (await depth(system.redis))[0] == 0
    assert len(await status.recent_runs(system.ctx, JOB, 10)) == 1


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
    await system.settle()
    assert [run.state for run in await status.recent_runs(system.ctx, JOB, 10)] == ["done"]
    assert not [record for record in caplog.records if record.exc_info]


@pytest.fixture
def short_turns():
    with patch.object(arq_worker, "TURN_SECONDS", 0.2):
        yield


async def turns(system):
    return int(await system.redis.get(f"arq:retry:tallyd:{JOB}:1") or 0)


async def test_a_long_job_runs_once_among_workers_and_is_locked_only_briefly(
    start, script, short_turns
):
    system, other = await start(), await start(now=None)
    release = asyncio.Event()
    script.append(release.wait)
    await enqueue(system.redis, JOB, "1")
    system.start_worker()
    other.start_worker()

    async def several_turns():
        return await turns(system) > 6

    await eventually(several_turns)
    for key in (f"arq:in-progress:tallyd:{JOB}:1", f"tallyd:running:tallyd:{JOB}:1"):
        assert await system.redis.pttl(key) <= holding.LEASE_MS
    release.set()
    await system.settle()
    assert len(await status.recent_runs(system.ctx, JOB, 10)) == 1
    assert await system.redis.keys("tallyd:running:*") == []


@pytest.mark.parametrize(
    ("fault", "success", "result"),
    [
        (None, True, {"ok": True}),
        (BillingError("no", "It cannot be done."), False, "It cannot be done."),
        (PassingFault("busy", "Stripe is busy."), True, {"ok": True}),
    ],
)
async def test_a_long_job_ends_once_though_its_worker_never_gets_another_turn(
    system, script, short_turns, fault, success, result
):
    release = asyncio.Event()

    async def long():
        await release.wait()
        if fault:
            raise fault

    script.append(long)
    job = await Queue(system.redis).enqueue_job(JOB, _job_id="long")
    queued_at_ms = round((await job.info()).enqueue_time.timestamp() * 1000)
    holder = holding.Holder(system.redis, runner.Runner(system.ctx, lambda: None), "unlucky")
    await system.redis.incr("arq:retry:long")
    with pytest.raises(Retry):
        await asyncio.wait_for(holder.take_turn("long", JOB, {}, 1, queued_at_ms), 0.05)
    system.start_worker()
    release.set()
    await holder.finish(30)
    await holder.renew()
    await system.settle()
    kept = orjson.loads(await system.redis.get("arq:result:long"))
    assert (kept["s"], kept["r"]) == (success, result)
    assert len(await status.recent_runs(system.ctx, JOB, 10)) == 1
    assert await system.redis.keys("tallyd:running:*") == []


async def test_the_end_of_an_earlier_job_with_its_id_does_not_end_a_job(system, script):
    await system.redis.set(f"tallyd:running:tallyd:{JOB}:1", write_ending(Ending(1, None)))
    script.append(PassingFault("busy", "Stripe is busy."))
    await enqueue(system.redis, JOB, "1")
    await system.settle()
    assert [run.state for run in await status.recent_runs(system.ctx, JOB, 10)] == ["done"]


async def test_a_long_job_named_after_an_account_leaves_its_holds_alone(
    system, script, short_turns
):
    await system.create()
    assert system.gate.reserve("acme", "events", 5, id="r")
    release = asyncio.Event()
    script.append(release.wait)
    job = await Queue(system.redis).enqueue_job(JOB, _job_id="acme")
    system.start_worker()

    async def several_turns():
        return int(await system.redis.get("arq:retry:acme") or 0) > 1

    await eventually(several_turns)
    release.set()
    await job.result(30, poll_delay=0.05)
    assert system.gate.check("acme", "events").held == 5


async def test_a_killed_workers_long_job_is_taken_when_its_note_expires(system):
    await enqueue(system.redis, JOB, "1")
    await system.redis.incr(f"arq:retry:tallyd:{JOB}:1")
    await system.redis.set(note := f"tallyd:running:tallyd:{JOB}:1", "dead")
    system.start_worker()

    async def passed_over():
        return await turns(system) > 2

    await eventually(passed_over)
    assert await status.recent_runs(system.ctx, JOB, 10) == []
    await system.redis.pexpire(note, 1)
    await system.settle()
    assert len(await status.recent_runs(system.ctx, JOB, 10)) == 1


async def test_a_running_job_that_redis_lost_does_not_start_again_beside_itself(
    system, script, short_turns
):
    began, release = asyncio.Event(), asyncio.Event()
    script.append(lambda: began.set() or release.wait())
    await enqueue(system.redis, JOB, "1")
    system.start_worker()
    await began.wait()
    await system.redis.flushdb()

    async def taken_again():
        await enqueue(system.redis, JOB, "1")
        return await turns(system) > 2

    await eventually(taken_again)
    release.set()
    await system.settle()
    assert len(await status.recent_runs(system.ctx, JOB, 10)) == 1


async def test_a_retry_of_a_job_that_redis_lost_leaves_nothing_behind(system, script):
    async def lose_redis_and_fail():
        await system.redis.flushdb()
        raise ConnectionResetError

    script.append(lose_redis_and_fail)
    await enqueue(system.redis, JOB, "1")
    await system.settle()
    assert (script, await system.redis.keys(f"arq:*{JOB}*")) == ([], [])


async def test_a_job_whose_body_was_evicted_leaves_the_queue_with_a_warning(system, caplog):
    await enqueue(system.redis, JOB, "1")
    await system.redis.delete(f"arq:job:tallyd:{JOB}:1")
    await system.settle()
    assert [(r.getMessage(), r.exc_info) for r in caplog.records] == [
        (f"job tallyd:{JOB}:1 expired", None)
    ]


async def test_waiting_says_what_is_left_and_that_no_worker_runs(system):
    await system.http.post("/v1/usage", json={"workspace": "a", "meter": "events"})
    with pytest.raises(BillingError, match=r"1 usage batch.*No worker is running"):
        await status.wait_until_idle(system.ctx, 0)


async def test_jobs_that_fill_the_line_hold_up_none_that_is_queued_first(
    system, script, short_turns
):
    release = asyncio.Event()
    script += [release.wait] * 80
    await system.settle()
    for key in range(80):
        await enqueue(system.redis, JOB, str(key))
    system.start_worker()
    while len(script) > 20:
        await asyncio.sleep(0.01)
    run = await runs.request(system.ctx, "expire_trials", {})
    assert (await status.wait_for_run(system.ctx, run, 30)).state == "done"
    release.set()
    await system.settle()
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
    await system.settle()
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
    await system.settle()
    assert (script, await parked.list_parked(system.ctx)) == ([], [])
    script += [too_slow] * runner.MAX_TIMEOUTS
    await enqueue(system.redis, JOB, "1")
    await system.settle()
    [item] = await parked.list_parked(system.ctx)
    assert "statement timeout" in item.reason and script == []
