"""arq's own command and a stock client, as docs/guides/write-your-own-jobs.md shows them."""

import asyncio
import signal
import subprocess
import sys

import pytest

from tests.harness import eventually, process_environment
from tests.test_docs import blocks
from worker import status
from worker.heartbeat import live_workers

pytestmark = pytest.mark.heavy

ARQ = [sys.executable, "-m", "arq", "worker.settings.WorkerSettings"]


def arq(system, *flags, **variables):
    return subprocess.Popen(
        [*ARQ, *flags],
        env=process_environment(system.variables | variables),
        cwd=system.folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


async def ended(process):
    output, _ = await asyncio.to_thread(process.communicate, timeout=90)
    assert "Traceback" not in output, output
    return process.returncode, output


async def test_arq_runs_the_worker_for_a_stock_client_and_checks_it(system):
    await system.create()
    assert (await ended(arq(system, "--check")))[0] == 1
    worker = arq(system)
    try:
        await eventually(lambda: live_workers(system.redis), 90)
        await status.wait_until_idle(system.ctx, 60)
        await system.db.execute("UPDATE tallyd.accounts SET trial_ends_at = tallyd.now()")
        exec(blocks("docs/guides/write-your-own-jobs.md", "python")[1], example := {})
        result = await example["expire_trials_now"](system.variables["REDIS_URL"])
        [run] = await status.recent_runs(system.ctx, "expire_trials", 1)
        assert (run.trigger, run.state, run.result) == ("queue", "done", result)
        assert await system.notices() == [("acme", "trial_expired")]
        assert (await ended(arq(system, "--check")))[0] == 0
    finally:
        worker.send_signal(signal.SIGTERM)
        code, output = await ended(worker)
    assert code == 0 and "worker stopped" in output


async def test_a_burst_does_what_is_waiting_and_exits(system):
    await system.create()
    await system.http.post("/v1/usage", json={"workspace": "acme", "meter": "events"})
    assert (await ended(arq(system, "--burst")))[0] == 0
    assert await system.used() == 1


async def test_a_missing_setting_is_named(system):
    code, output = await ended(arq(system, REDIS_URL=""))
    assert code == 2 and "REDIS_URL" in output
