"""Two installations, each with its own Postgres database, are given the same Redis."""

import asyncio
import os
import secrets
import signal
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from billing.cache.upkeep import rebuild_if_lost
from billing.context import open_context
from billing.errors import ConfigError
from billing.plumbing.postgres import connect
from billing.plumbing.redis import open_redis
from billing.plumbing.redis_owner import TRUST_SECONDS, ForeignRedis
from billing.settings import load_settings
from chaos.rig.address import MovingAddress
from tallyd import embedded
from tallyd.doctor import run_checks
from tests.catalogs import SMALL
from tests.forking import Forked
from tests.harness import ADMIN, VARIABLES, command_line, free_port, process_environment, until
from tests.standins import event, subscription
from tests.upgrade import states

USAGE = {"workspace": "acme", "meter": "events", "quantity": 1}


@pytest.fixture
async def other_database(urls):
    """The URL of a second, empty database. Name this fixture before `start`, so that it ends last."""
    name, db = f"other_{secrets.token_hex(4)}", await connect(urls["DATABASE_URL"])
    await db.execute(f"CREATE DATABASE {name} STRATEGY FILE_COPY")
    yield urlsplit(urls["DATABASE_URL"])._replace(path=f"/{name}").geturl()
    await db.execute(f"DROP DATABASE {name} WITH (FORCE)")
    await db.close()


@pytest.fixture
async def redis(urls):
    """A client that works for no installation."""
    async with open_redis(urls["REDIS_URL"]) as client:
        yield client


@pytest.fixture
async def first(other_database, start):
    """It has 30 units and a webhook waiting in Redis."""
    system = await start(SMALL)
    await system.create()
    assert system.gate.consume("acme", "events", 30)
    await system.post_webhook(event("customer.subscription.created", subscription()))
    return system


async def contents(redis):
    return {key: await redis.dump(key) for key in await redis.keys()}


async def as_the_second(first, other_database, *arguments, **options):
    variables = first.variables | {"DATABASE_URL": other_database, "PORT": "0"}
    return await asyncio.to_thread(command_line, variables, *arguments, cwd=first.folder, **options)


async def migrate_elsewhere(first, other_database):
    """The second installation has run before, with a Redis of its own."""
    with embedded.servers(first.folder / "data", postgres=False, redis=True, durable=False) as own:
        variables = first.variables | own | {"DATABASE_URL": other_database}
        await asyncio.to_thread(command_line, variables, "migrate", cwd=first.folder)


@pytest.mark.heavy
@pytest.mark.parametrize("has_run_before", [False, True])
async def test_no_process_of_the_second_starts_or_touches_redis(
    first, other_database, redis, has_run_before
):
    if has_run_before:
        await migrate_elsewhere(first, other_database)
    before = await contents(redis)
    for words in (
        *("up", "worker", "api", "receiver", "migrate", "plans", "run aggregate_usage"),
        *("account create acme --email a@example.com", "gate reserve acme events 5 --id r"),
    ):
        said = await as_the_second(first, other_database, *words.split(), expect=2)
        assert "belongs to another installation" in said and "--take-over-redis" in said, words
    said = await as_the_second(first, other_database, "doctor", expect=1)
    assert "another installation" in " ".join(said.split())
    assert await contents(redis) == before
    await first.run_until_idle()
    assert await first.used() == first.gate.check("acme", "events").used == 30


@pytest.mark.parametrize("claimed_by_a_release", [False, True])
async def test_a_script_of_the_second_is_refused(
    first, other_database, redis, claimed_by_a_release
):
    if claimed_by_a_release:
        await redis.hdel("tallyd:meta", "installation", "database")
    before = await contents(redis)
    with pytest.raises(ConfigError, match="belongs to another installation"):
        async with open_context(load_settings(first.variables | {"DATABASE_URL": other_database})):
            pass
    assert await contents(redis) == before


async def test_doctor_names_the_installation(first):
    found = {f.check: f for f in await run_checks(load_settings(first.variables))}["installation"]
    id = await first.db.fetchval("SELECT instance::text FROM tallyd.state")
    assert (found.level, id in found.message) == ("ok", True)


async def test_a_running_one_leaves_an_emptied_redis_to_the_other_that_claimed_it(
    first, other_database, start, redis
):
    await redis.flushdb()
    second = await start(SMALL, DATABASE_URL=other_database)
    await second.create()
    assert second.gate.consume("acme", "events", 7)
    await second.post_webhook(event("customer.subscription.created", subscription()))
    await asyncio.sleep(TRUST_SECONDS)
    before = await contents(redis)

    first.start_worker()
    for job in ("aggregate_usage", "process_webhook"):
        with pytest.raises(ForeignRedis):
            await first.run(job)
    with pytest.raises(ForeignRedis):
        await rebuild_if_lost(first.ctx)
    await first.create("late")
    for path in ("/v1/usage", "/v1/consume"):
        answer = await first.http.post(path, json=USAGE)
        assert (answer.status_code, "another installation" in answer.text) == (503, True)
    assert (await first.post_webhook(event("invoice.paid", {}))).status_code == 503
    assert (await first.http.get("/healthz")).json()["cause"] == "redis_foreign"
    assert await contents(redis) == before
    assert await first.used() == 0

    # It goes on by itself once the Redis is free again.
    await redis.flushdb()
    await first.run_until_idle()
    assert first.gate.check("late", "events").limit == 100
    assert (await first.http.post("/v1/consume", json=USAGE)).status_code == 200


@pytest.mark.heavy
async def test_a_redis_is_taken_over_on_purpose_with_the_usage_that_waits_in_it(
    first, other_database, start
):
    await first.create("stranger")
    done = await as_the_second(first, other_database, "migrate", "--take-over-redis", "--json")
    assert done["applied"][0] == "0001_core.sql"
    with pytest.raises(ForeignRedis):
        await first.run("aggregate_usage")
    second = await start(SMALL, DATABASE_URL=other_database)
    await second.create()
    await second.run_until_idle()
    assert second.gate.check("stranger").error == "unknown_workspace"
    assert await second.used() == second.gate.check("acme", "events").used == 30


@pytest.mark.heavy
async def test_up_takes_a_redis_over_too(first, other_database):
    variables = first.variables | {"DATABASE_URL": other_database, "PORT": str(free_port())}
    log = first.folder / "up.log"
    log.touch()
    arguments, streams = ["up", "--take-over-redis"], [os.devnull, log, log]
    up = Forked(arguments, process_environment(variables), first.folder, streams)
    try:
        until(lambda: "tallyd is up" in log.read_text())
        assert (await first.http.get("/healthz")).json()["cause"] == "redis_foreign"
    finally:
        up.send_signal(signal.SIGTERM)
        assert up.wait(40) == 0


@pytest.mark.parametrize("state", sorted(states.FOLDER.iterdir()), ids=lambda state: state.name)
async def test_a_backup_of_a_release_keeps_the_redis_that_its_upgrade_has_claimed(
    state, other_database, urls, start
):
    catalog = (state / "tallyd.toml").read_text()
    await states.restore(state, urls | {"DATABASE_URL": other_database})
    upgraded = await start(catalog, now=None, DATABASE_URL=other_database)
    await upgraded.create("late")

    db = await connect(urls["DATABASE_URL"])
    await db.execute("DROP SCHEMA tallyd CASCADE")
    await db.execute((state / "tallyd.sql").read_text("utf-8"))
    await db.close()
    async with open_context(load_settings(VARIABLES | urls)) as upgraded.ctx:
        await upgraded.deploy(catalog)
    assert upgraded.gate.check("shop-a", "events").limit == 10_000
    assert upgraded.gate.check("late").error == "unknown_workspace"


async def test_a_backup_that_is_restored_over_a_new_installation_inherits_its_redis(
    other_database, start
):
    """As after the loss of both servers, when tallyd was started before the dump was loaded."""
    state = states.FOLDER / "0.2.0"
    new = await start(SMALL, now=None, DATABASE_URL=other_database)
    await new.db.execute("DROP SCHEMA tallyd CASCADE")
    async with new.db.acquire() as db:
        await db.execute((state / "tallyd.sql").read_text("utf-8"))
    restored = await start((state / "tallyd.toml").read_text(), None, DATABASE_URL=other_database)
    assert restored.gate.check("shop-a", "events").limit == 10_000


@pytest.mark.heavy
async def test_a_full_redis_can_be_claimed(other_database, start, tmp_path):
    with embedded.servers(tmp_path / "data", postgres=False, redis=True, durable=False) as own:
        system = await start(SMALL, REDIS_URL=own["REDIS_URL"])
        await system.create()
        assert system.gate.consume("acme", "events", 30)
        async with open_redis(own["REDIS_URL"]) as redis:
            await redis.hdel("tallyd:meta", "installation", "database", "ready")
            await redis.config_set("maxmemory", 1)
            await asyncio.sleep(TRUST_SECONDS)
            await system.run("aggregate_usage")
            assert await redis.hexists("tallyd:meta", "installation")
        assert (await system.http.get("/v1/accounts/acme", headers=ADMIN)).is_success
        assert await system.used() == 30


@pytest.mark.heavy
async def test_the_receiver_starts_without_postgres_and_checks_when_it_is_back(
    first, other_database, spawn
):
    await migrate_elsewhere(first, other_database)
    url = urlsplit(other_database)
    with closing(MovingAddress(free_port())) as address:
        moved = other_database.replace(f":{url.port}/", f":{address.port}/")
        receiver = await asyncio.to_thread(
            spawn, "receiver", **first.variables | {"DATABASE_URL": moved}
        )
        assert receiver.http.post("/v1/usage", json=USAGE).status_code == 202
        address.move(url.port)
        until(lambda: receiver.http.get("/healthz").json().get("cause") == "redis_foreign")
        assert receiver.http.post("/v1/usage", json=USAGE).status_code == 503
