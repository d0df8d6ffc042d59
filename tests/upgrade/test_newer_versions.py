"""In a rolling deploy, this version meets what a newer one has stored."""

import asyncio
import json
import re
from unittest.mock import patch

import pytest
from arq import Retry
from structlog.testing import capture_logs

from billing.accounts.adjustments import assign_plan
from billing.cache import snapshots
from billing.cache.publish import republish
from billing.catalog.loader import parse_catalog
from billing.errors import NewerVersion
from billing.plumbing import retry as outages
from billing.plumbing.streams import USAGE, WEBHOOKS
from tallyd.doctor import run_checks
from tallyd.doctor.servers import check_cache
from tests.catalogs import SMALL
from tests.harness import eventually, until
from tests.standins import ResendStandIn, event, subscription
from tests.upgrade import states
from tests.upgrade.released_client import CLIENTS
from tests.upgrade.scene import mail_variables
from worker.parked import list_parked
from worker.runner import Runner
from worker.runs import Attempt

# What a newer version could store, and how this one names it.
NEWER = {
    "from_the_future": lambda body: body.update(from_the_future=True),
    "plans.free.from_the_future": lambda body: body["plans"]["free"].update(from_the_future={}),
    "window": lambda body: body.update(window="lunar_month"),
}
PAID = event(
    "customer.subscription.created",
    subscription(price="price_growth", metadata={"user_id": "acme"}),
)
EVENT = {"workspace": "acme", "meter": "events", "quantity": 1}


@pytest.fixture
def resend():
    with ResendStandIn() as standin:
        yield standin


@pytest.fixture
async def system(resend, start):
    outages._reminded_at.clear()
    system = await start(SMALL, **mail_variables(resend))
    await system.create()
    return system


async def deploy_newer(system, place="from_the_future"):
    body = json.loads((await system.ctx.catalog()).to_store())
    NEWER[place](body)
    await system.db.execute(
        """WITH added AS (INSERT INTO tallyd.catalogs (id, body) OVERRIDING SYSTEM VALUE
                          SELECT max(id) + 1, $1 FROM tallyd.catalogs RETURNING id)
           UPDATE tallyd.state SET catalog_id = (SELECT id FROM added)""",
        json.dumps(body),
    )
    return await catalog_id(system)


async def catalog_id(system):
    return await system.db.fetchval("SELECT catalog_id FROM tallyd.state")


def reminders(logs):
    return [line for line in logs if line["log_level"] in ("warning", "error")]


@pytest.mark.parametrize("place", NEWER)
async def test_routes_say_why_and_the_gate_and_the_receiver_go_on(system, place):
    await deploy_newer(system, place)
    for path in ("/v1/accounts/acme", "/v1/plans"):
        answer = await system.http.get(path)
        assert (answer.status_code, answer.headers["retry-after"]) == (503, "5")
        assert f"newer version of tallyd, and this one cannot read {place}." in answer.text
    assert (await system.http.post("/v1/consume", json=EVENT)).status_code == 200
    assert (await system.http.post("/v1/usage", json=EVENT)).status_code == 202
    assert (await system.post_webhook(PAID)).status_code == 200
    health = await system.http.get("/healthz")
    assert (health.status_code, health.json()["cause"]) == (200, "newer_version")
    found = next(f for f in await run_checks(system.ctx.settings) if f.check == "catalog")
    assert (found.level, place in found.message) == ("fault", True)


async def test_work_of_every_kind_uses_no_try_and_is_done_once_the_catalog_can_be_read(
    system, resend
):
    await system.create("warned")
    await system.use(85, "warned")
    await deploy_newer(system)
    runner = Runner(system.ctx, lambda: None)

    async def is_put_off(job):
        with pytest.raises(Retry):
            await runner.run(Attempt(job, job, {}))

    with capture_logs() as logs:
        for job in ("send_notices", "expire_trials", "a_job_of_the_newer_version") * 25:
            await is_put_off(job)
        assert system.gate.consume("acme", "events", 30)
        await system.post_webhook(PAID)
        for job in ("aggregate_usage", "process_webhook"):
            await is_put_off(job)
    [reminder] = reminders(logs)
    assert "from_the_future" in reminder["reason"]
    assert await system.redis.keys("tallyd:t[ri][im]*") == []
    assert await system.db.fetchval("SELECT sum(tries) FROM tallyd.notices") == 0
    assert [await system.redis.xlen(stream.key) for stream in (USAGE, WEBHOOKS)] == [1, 1]

    await system.deploy(SMALL)
    await system.run_until_idle()
    assert (await system.used(), (await system.account())["plan"]) == (30, "growth")
    assert len(resend.sent("warned@example.com", "quota_warning")) == 1
    assert await list_parked(system.ctx) == []


async def test_a_running_worker_pauses_and_resumes_by_itself(system):
    system.start_worker()
    await system.run_until_idle()
    with capture_logs() as logs, patch.object(outages, "REMIND_SECONDS", 0):

        async def reminded(times):
            return len(reminders(logs)) >= times

        await deploy_newer(system)
        await eventually(lambda: reminded(2))
        assert system.gate.consume("acme", "events", 30)
        await system.post_webhook(PAID)
        await eventually(lambda: reminded(6))
    assert {line["event"] for line in reminders(logs)} == {"waiting for an upgrade"}
    # They are left for a newer worker, which need not wait for this one to give them up.
    assert [await stream.has_waiting(system.redis) for stream in (USAGE, WEBHOOKS)] == [True] * 2

    await system.deploy(SMALL)
    await system.run_until_idle()
    assert (await system.used(), (await system.account())["plan"]) == (30, "growth")
    assert await list_parked(system.ctx) == []


@pytest.mark.heavy
@pytest.mark.parametrize("command", ["up", "worker", "api"])
async def test_a_process_starts_and_waits_and_only_migrate_replaces_the_catalog(
    system, spawn, command
):
    newer = await deploy_newer(system)
    assert system.gate.consume("acme", "events", 30)
    unseen = SMALL.replace("events = 100,", "events = 200,")
    process = await asyncio.to_thread(spawn, command, unseen, **system.variables)
    until(lambda: "cannot read from_the_future" in process.log)
    assert "cannot read from_the_future" in await system.cli("account", "show", "acme", expect=1)
    if command != "worker":
        assert process.http.get("/v1/accounts/acme").status_code == 503
        assert process.http.post("/v1/check", json=EVENT).status_code == 200
    assert await catalog_id(system) == newer

    await system.cli("migrate")
    assert system.gate.check("acme", "events").limit == 200
    if command != "api":
        await system.cli("wait")
        assert await system.used() == 30
    if command != "worker":
        assert process.http.get("/v1/accounts/acme").status_code == 200
    assert "Traceback" not in process.log


@pytest.mark.parametrize("state", sorted(states.FOLDER.iterdir()), ids=lambda state: state.name)
def test_a_catalog_without_new_keys_is_stored_exactly_as_each_release_stored_it(state):
    [theirs] = re.findall(
        r"""'(\{"name":"Shop Analytics".*\})'""", (state / "tallyd.sql").read_text()
    )
    text = (state / "tallyd.toml").read_text()
    spelt_out = text.replace("[trial]", "[trial]\nreset_on_subscribe = false")
    assert {parse_catalog(each, {}).to_store() for each in (text, spelt_out)} == {theirs}


async def doctor_on_cache(system):
    return (await anext(check_cache(system.ctx))).message


def as_a_newer_version():
    return patch.object(snapshots, "FORMAT", snapshots.FORMAT + 1)


async def test_a_newer_snapshot_is_left_alone_and_holds_up_no_other_account(system):
    await system.create("other")
    with as_a_newer_version():
        await republish(system.ctx, ["acme"], whole=True)
    for client in CLIENTS.values():
        with client.Gate.from_url(system.variables["REDIS_URL"], timeout=10) as gate:
            assert gate.consume("acme", "events", 10).limit == 100
    before = await system.redis.hgetall("tallyd:account:acme")

    with capture_logs() as logs:
        await system.use(5, "other")
        await assign_plan(system.ctx, "acme", "growth", "test")
    with pytest.raises(NewerVersion):
        await republish(system.ctx, ["acme", "other"], whole=True)
    [reminder] = reminders(logs)
    assert "newer version" in reminder["reason"]
    assert await system.redis.hgetall("tallyd:account:acme") == before
    assert [system.gate.check(id, "events").used for id in ("acme", "other")] == [20, 5]
    assert "newer version" in await doctor_on_cache(system)

    with as_a_newer_version():
        await system.run_until_idle()
    decision = system.gate.check("acme", "events")
    assert (decision.used, decision.limit, await list_parked(system.ctx)) == (20, 1000, [])
    assert "in sync" in await doctor_on_cache(system)


@pytest.mark.parametrize(
    "note", [{"format": 2, "caps": [["in", "another", "order", "now"]]}, {"from_the_future": [1]}]
)
async def test_a_newer_note_is_neither_read_nor_dropped(system, note):
    await system.deploy(SMALL + 'caps = [{ meter = "events", per = "day", limit = 900 }]')
    await system.create("other")
    id = await system.db.fetchval(
        """INSERT INTO tallyd.cache_updates (account_id, whole, settled)
           VALUES ('acme', false, $1) RETURNING id""",
        note,
    )
    assert system.gate.consume("acme", "events", 30)
    await system.use(5, "other")
    assert [await system.used(id) for id in ("acme", "other")] == [30, 5]
    assert [system.gate.check(id, "events").used for id in ("acme", "other")] == [30, 5]
    waiting = await system.db.fetch("SELECT id, account_id FROM tallyd.cache_updates")
    assert ({row[1] for row in waiting}, id in [row[0] for row in waiting]) == ({"acme"}, True)
    assert "newer version" in await doctor_on_cache(system)


async def test_a_note_says_its_format_only_when_older_versions_could_not_read_it(system):
    update = snapshots.CacheUpdate(committed=["e"])
    assert update.stored() == {"landed": ["e"]}
    with as_a_newer_version():
        assert update.stored() == {"landed": ["e"], "format": 2}
