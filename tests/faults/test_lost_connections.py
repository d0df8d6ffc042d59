"""However a driver words the loss of a connection, it is an outage and no fault of the work."""

import asyncio
import json
import subprocess
import sys
import time

import pytest
import redis

from billing.plumbing.postgres import connect
from billing.plumbing.redis import open_redis
from billing.plumbing.retry import outage_reason
from tallyd_client import AsyncGate
from tests.catalogs import SMALL

pytestmark = pytest.mark.heavy


async def test_a_postgres_connection_may_be_cut_between_any_two_steps_of_a_statement(system):
    errors = []
    for turns in range(1, 8):
        db = await connect(system.ctx.settings.required("database_url"))
        statement = asyncio.create_task(db.fetchval("SELECT pg_sleep($1)", 5))
        for _ in range(turns):
            await asyncio.sleep(0)
            time.sleep(0.02)  # So that each turn of the loop finds the server's answer.
        db.terminate()
        errors += await asyncio.gather(statement, return_exceptions=True)
    assert [error for error in errors if not outage_reason(error)] == []


def test_a_none_in_our_own_code_is_no_outage():
    with pytest.raises(AttributeError) as bug:
        None.bind_execute()
    assert outage_reason(bug.value) is None


async def test_the_async_gate_goes_on_after_its_idle_connection_was_reset(valkey, start):
    system = await start(SMALL, REDIS_URL=valkey.url)
    await system.create()
    async with AsyncGate.from_url(valkey.url, timeout=10, on_unavailable="refuse") as gate:
        assert await gate.consume("acme", "events")
        valkey.address.reset()
        await asyncio.sleep(0.05)
        assert (await gate.consume("acme", "events")).used == 2


async def test_a_redis_connection_that_is_reset_while_in_use_is_an_outage(valkey):
    async with open_redis(valkey.url) as client, client.pipeline() as pipe:
        await pipe.watch("job")
        valkey.address.reset()
        await asyncio.sleep(0.05)
        with pytest.raises(redis.WatchError) as lost:
            await pipe.exists("job")
    assert outage_reason(lost.value)


_FORGOTTEN_TASKS = """
import asyncio
from billing.plumbing.settings import load_settings
from tallyd.logs import configure_logs

async def fail(error):
    raise error

async def main():
    for error in ConnectionResetError("reset by peer"), KeyError("oops"):
        asyncio.create_task(fail(error))
        await asyncio.sleep(0.01)

configure_logs(load_settings({}))
asyncio.run(main())
"""


def test_an_outage_in_a_library_s_own_task_is_a_warning_and_a_bug_keeps_its_traceback():
    done = subprocess.run([sys.executable, "-c", _FORGOTTEN_TASKS], capture_output=True, check=True)
    lost, bug = map(json.loads, done.stderr.splitlines())
    assert lost["level"] == "warning" and "exception" not in lost
    assert "reset by peer" in lost["reason"]
    assert bug["level"] == "error" and "KeyError: 'oops'" in bug["exception"]
