"""Async calls that wait at the same moment are pipelined, and share nothing else."""

import asyncio
import secrets
from unittest.mock import patch

import pytest
import redis

from tallyd_client import connection
from tallyd_client.scripts import Script


@pytest.fixture
async def runner(urls):
    yield (runner := connection.AsyncScriptRunner(urls["REDIS_URL"], 10))
    await runner.close()


def echo():
    """A script that Redis has not seen."""
    return Script(f"""
        if ARGV[1] == 'bad' then return redis.error_reply('ERR {secrets.token_hex()}') end
        return ARGV[1]""")


async def test_each_caller_gets_its_own_reply_or_error(runner):
    known, unknown = echo(), echo()
    await runner.run(known, ("",))
    words = ["bad" if n % 7 == 0 else str(n) for n in range(150)]
    calls = (runner.run((known, unknown)[n % 2], (word,)) for n, word in enumerate(words))
    replies = await asyncio.gather(*calls, return_exceptions=True)
    assert ["bad" if isinstance(r, redis.ResponseError) else r for r in replies] == words
    with patch.object(connection, "_exchange", wraps=connection._exchange) as trips:
        await asyncio.gather(*(runner.run(known, ("a",)) for _ in range(runner.MAX_CALLS + 1)))
    assert trips.call_count == 2


@pytest.mark.parametrize("turns", range(1, 5))
async def test_a_caller_who_gives_up_disturbs_no_other(runner, turns):
    await runner.run(script := echo(), ("",))
    first, *others = (asyncio.create_task(runner.run(script, (word,))) for word in "abc")
    for _ in range(turns):
        await asyncio.sleep(0)
    first.cancel()
    assert await asyncio.gather(*others) == ["b", "c"]
    assert await runner.run(script, ("d",)) == "d"


async def test_all_are_sent_again_on_a_closed_connection_and_all_time_out_together(urls):
    runner, script = connection.AsyncScriptRunner(urls["REDIS_URL"], 1), echo()
    await runner.run(script, ("",))
    with redis.Redis.from_url(urls["REDIS_URL"]) as admin:
        admin.client_kill_filter(_type="normal", skipme=True)
        assert await asyncio.gather(*(runner.run(script, (w,)) for w in "ab")) == ["a", "b"]
        admin.client_pause(1500)
        late = await asyncio.gather(
            *(runner.run(script, (w,)) for w in "cd"), return_exceptions=True
        )
        assert [type(error) for error in late] == [TimeoutError] * 2
        admin.ping()
    assert await runner.run(script, ("e",)) == "e"
    await runner.close()
