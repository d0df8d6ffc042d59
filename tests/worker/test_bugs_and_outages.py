"""Only a server that is away is retried for ever: a bug is parked, and timeouts are counted."""

import asyncio
import errno
from dataclasses import replace
from unittest.mock import patch

import asyncpg
import httpx
import pytest
import redis
from arq import Retry

import jobs
from billing.errors import PassingFault
from billing.plumbing import postgres, retry
from billing.plumbing.redis import open_redis
from billing.plumbing.retry import outage_reason
from billing.subscriptions.webhooks import processing
from billing.usage import consumer
from tests.worker.test_webhook_stream import post
from worker import parked, runner
from worker.runs import Attempt

JOB = "expire_trials"


async def tries(ctx, work, most=8):
    """How often the job ran until it ended, or None if it would still be retried."""

    async def run(ctx, args):
        return await work(ctx)

    with patch.object(runner, "find_job", lambda name: replace(jobs.find_job(name), run=run)):
        for number in range(1, most + 1):
            try:
                await runner.Runner(ctx, lambda: None).run(Attempt("1", JOB, {}))
            except Retry:
                continue
            return number
    return None


async def reasons(system):
    return [item.reason for item in await parked.list_parked(system.ctx)]


def sql(statement, *arguments, **options):
    return lambda ctx: ctx.pool.execute(statement, *arguments, **options)


def state(code):
    return sql(f"DO 'BEGIN RAISE SQLSTATE ''{code}''; END'")


def lua(script):
    return lambda ctx: ctx.redis.eval(script, 0)


def raises(error):
    async def work(ctx):
        raise error

    return work


async def commits_twice(ctx):
    async with ctx.pool.acquire() as db:
        await (transaction := db.transaction()).start()
        await transaction.commit()
        await transaction.commit()


async def shares_a_connection(ctx):
    async with ctx.pool.acquire() as db:
        both = (db.execute("SELECT pg_sleep(0.05)") for _ in "12")
        raise (await asyncio.gather(*both, return_exceptions=True))[1]


async def wrong_type(ctx):
    await ctx.redis.pipeline().set("OOM BUSY", 1).lpush("OOM BUSY", "READONLY now").execute()


BUGS = {
    "expects 2 arguments": sql("SELECT $1::int, $2::int", 1),
    "already committed": commits_twice,
    "another operation is in progress": shares_a_connection,
    "UndefinedFileError": state("58P01"),
    "ConfigurationLimitExceededError": state("53400"),
    "ProgramLimitExceededError": state("54000"),
    "DataError": lambda ctx: ctx.redis.set("key", None),
    "WRONGTYPE": wrong_type,
    "no ROOM": lua("error('no ROOM, BUSY or READONLY')"),
    "BUSYGROUP": lua("return redis.error_reply('BUSYGROUP exists')"),
    "No space": raises(OSError(errno.ENOSPC, "No space left on device")),
    "IsADirectoryError": raises(IsADirectoryError(errno.EISDIR, "Is a directory", "report")),
    "not a workbook": raises(OSError("not a workbook")),
}


@pytest.mark.parametrize("said", BUGS)
async def test_a_bug_is_parked_at_once_with_its_error(system, said):
    assert await tries(system.ctx, BUGS[said]) == 1
    [reason] = await reasons(system)
    assert said in reason


async def waits_for_a_lock(ctx):
    async with ctx.transaction() as holder, ctx.transaction() as waiter:
        await holder.db.execute("SELECT pg_advisory_xact_lock(7)")
        await waiter.db.execute("SET LOCAL lock_timeout = 1; SELECT pg_advisory_xact_lock(7)")


async def idles(ctx):
    async with ctx.transaction() as tx:
        await tx.db.execute("SET LOCAL idle_in_transaction_session_timeout = 1")
        while True:
            await asyncio.sleep(0.05)
            await tx.db.execute("SELECT")


async def keeps_a_connection(ctx):
    async with ctx.transaction() as tx:
        pass
    await tx.db.execute("SELECT")


async def blocks_on_redis(ctx):
    async with open_redis(ctx.settings.required("redis_url"), timeout=0.05) as client:
        await client.blpop(["nothing"])


async def in_a_group(ctx):
    async with asyncio.TaskGroup() as group:
        group.create_task(asyncio.wait_for(asyncio.Event().wait(), 0.01))


COUNTED = {
    "lock_timeout": waits_for_a_lock,
    "idle transaction": idles,
    "deadlock": state("40P01"),
    "asyncio": lambda ctx: asyncio.wait_for(asyncio.Event().wait(), 0.01),
    "task group": in_a_group,
    "httpx": raises(httpx.ReadTimeout("slow")),
    "redis": blocks_on_redis,
    "released connection": keeps_a_connection,
    "read-only": sql("SET TRANSACTION READ ONLY; DELETE FROM tallyd.turns"),
}


@pytest.mark.parametrize("kind", COUNTED)
async def test_while_the_servers_answer_a_timeout_or_the_like_gets_five_tries(system, kind):
    assert await tries(system.ctx, COUNTED[kind]) == 5
    [reason] = await reasons(system)
    assert reason.endswith("Gave up after 5 tries.")


async def test_the_pools_own_limit_counts(system, monkeypatch):
    monkeypatch.setattr(postgres, "STATEMENT_SECONDS", 0.2)
    hasty = await postgres.open_pool(system.ctx.settings.required("database_url"), 1)
    assert await tries(system.ctx, lambda ctx: hasty.execute("SELECT pg_sleep(60)")) == 5
    await postgres.close_pool(hasty)
    assert await reasons(system) == ["Postgres: TimeoutError. Gave up after 5 tries."]


async def test_the_jobs_own_limit_counts_and_the_count_outlasts_a_try(system):
    assert await tries(system.ctx, COUNTED["asyncio"], most=1) is None
    assert await system.redis.ttl("tallyd:timeouts:1") > runner.JOB_SECONDS
    with patch.object(runner, "JOB_SECONDS", 0.01):
        assert await tries(system.ctx, lambda ctx: asyncio.Event().wait()) == 4
    assert await reasons(system) == ["The job ran for too long. Gave up after 5 tries."]


async def test_a_failing_service_uses_up_none_of_the_tries_for_timeouts(system):
    assert await tries(system.ctx, raises(PassingFault("busy", "Stripe is busy."))) is None
    assert await tries(system.ctx, COUNTED["asyncio"]) == 5


async def test_a_result_that_cannot_be_stored_is_parked(system):
    await system.db.execute("ALTER TABLE tallyd.runs ADD CHECK (state <> 'done') NOT VALID")
    assert await tries(system.ctx, sql("SELECT")) == 1
    assert "CheckViolation" in (await reasons(system))[0]


async def is_cut_off(ctx):
    async with ctx.pool.acquire() as db, db.transaction():
        await db.execute("SELECT pg_terminate_backend(pg_backend_pid())")


@pytest.mark.parametrize("work", [is_cut_off, state("53100"), state("57P03")])
async def test_a_lost_server_uses_up_no_tries_even_if_it_is_back_at_once(system, work):
    assert await tries(system.ctx, work) is None
    assert await reasons(system) == []


@pytest.mark.parametrize("server", ["database_url", "redis_url"])
async def test_a_timeout_uses_up_no_tries_while_a_server_is_silent(system, server, monkeypatch):
    monkeypatch.setattr(retry, "ANSWER_SECONDS", 0.05)
    accepted = []
    silent = await asyncio.start_server(lambda _, writer: accepted.append(writer), "127.0.0.1")
    address = f"127.0.0.1:{silent.sockets[0].getsockname()[1]}"
    if server == "redis_url":
        ctx = replace(system.ctx, redis=open_redis(f"redis://{address}", timeout=0.05))
    else:
        url = type(system.ctx.settings.database_url)(f"postgresql://nobody@{address}/none")
        ctx = replace(system.ctx, settings=system.ctx.settings.model_copy(update={server: url}))
    assert await tries(ctx, COUNTED["asyncio"]) is None
    assert accepted and await reasons(system) == []
    for each in (*accepted, silent):
        each.close()


@pytest.mark.parametrize(
    "reply",
    [
        "BUSY Valkey is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
        "MISCONF Errors writing to the AOF file: No space left on device",
        "Command # 1 (SET a 1) of pipeline caused error: MISCONF Errors writing to the AOF file",
        "Error running script (call to f_1): @user_script:1: @user_script: 1: -OOM command not",
        "Error running script (call to f_1): @user_script:1: @user_script: 1: -READONLY You can't",
        "NOREPLICAS Not enough good replicas to write.",
    ],
)
def test_rediss_own_refusals_are_outages(reply):
    assert outage_reason(redis.ResponseError(reply))


@pytest.mark.parametrize(
    ("work", "runs"), [(BUGS["expects 2 arguments"], 1), (COUNTED["asyncio"], 1 + 5)]
)
async def test_a_webhook_is_parked_by_the_same_rule(system, work, runs):
    await post(system, "a")

    async def handle(*_, **__):
        await work(system.ctx)

    with (
        patch.object(processing, "handle_events", side_effect=handle) as handled,
        patch.object(runner, "backoff", lambda *_: 0.01),
    ):
        await system.run_until_idle()
    assert (handled.call_count, len(await reasons(system))) == (runs, 1)


async def test_a_batch_of_usage_is_halved_at_any_timeout(system):
    await system.create()
    ingest_events = consumer.ingest_events

    async def only_one(change, events):
        if len(events) > 1:
            await change.db.execute("SELECT pg_sleep(60)", timeout=0.01)
        return await ingest_events(change, events)

    for _ in range(3):
        assert system.gate.consume("acme", "events")
    with patch.object(consumer, "ingest_events", only_one):
        await system.run("aggregate_usage")
    assert await system.db.fetchval("SELECT sum(used) FROM tallyd.counters") == 3


async def test_the_api_calls_only_an_outage_an_outage(system):
    async def answer(work):
        with patch("billing.context.Context.catalog_by_id", lambda *_: work(system.ctx)):
            response = await system.http.get("/v1/accounts/acme")
        return response.status_code, response.json()["message"].split(".")[0]

    assert await answer(state("57P03")) == (503, "Postgres or Redis is unavailable")
    assert await answer(state("57014")) == (503, "The request timed out, or clashed with another")
    # The server logs it, and answers 500.
    with pytest.raises(asyncpg.InterfaceError):
        await answer(BUGS["expects 2 arguments"])
