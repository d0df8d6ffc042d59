"""Ways past the cap that 0.1.0 left open. `free` has 100 events, 3 logins and 1,000 of storage."""

import pytest

from billing.cache import steps
from billing.cache.publish import republish
from tallyd_client import keys
from tests.catalogs import SMALL


@pytest.fixture
async def small(request, start):
    own = "valkey" in request.fixturenames and {"REDIS_URL": request.getfixturevalue("valkey").url}
    system = await start(SMALL, **own or {})
    await system.create("acme", *"abcde")
    return system


async def test_one_id_serves_several_meters_and_a_changed_repeat_is_refused(small):
    event = {"workspace": "a", "meter": "events", "id": "r1", "user": "u"}
    for _ in range(2):
        assert small.gate.consume("a", "events", 1, id="r1", user="u").used == 1
        assert small.gate.consume("a", "storage", 50, id="r1").used == 50
        for change in ({"quantity": 10**6}, {"user": "other"}):
            response = await small.http.post("/v1/consume", json=event | change)
            assert (response.status_code, response.json()["error"]) == (409, "id_reused")
        await small.run("aggregate_usage")
    assert (await small.used(), await small.used(meter="storage")) == (1, 50)


async def test_a_window_from_before_the_account_is_refused(small):
    assert small.gate.consume("a", "events", 100)
    for at in ("2026-12-22T00:00:00Z", "2026-11-22T00:00:00Z"):
        assert small.gate.consume("a", "events", 100, at=at).error == "time_out_of_range"


async def test_a_reading_dated_ahead_lets_no_other_pass(small):
    assert small.gate.consume("a", "storage", 1, at="2027-01-01T00:50:00Z")
    for at in (None, "2027-01-01T00:10:00Z"):
        assert small.gate.consume("a", "storage", 10**9, at=at).error == "quota_exceeded"
    assert small.gate.consume("a", "storage", 900).used == 900
    await small.run("aggregate_usage")
    assert await small.used(meter="storage") == 900


async def test_a_closed_window_still_knows_its_users(small):
    for user in ("u1", "u2"):
        await small.use(1, "a", "logins", user=user)
    await small.advance("35d")
    await small.redis.flushall()
    await small.run_until_idle()
    late = ("new", "newer", "u1", "new")
    answers = [small.gate.consume("a", "logins", user=u, at="2027-01-09T00:00:00Z") for u in late]
    assert [answer.allowed for answer in answers] == [True, False, True, True]


async def test_in_the_fallback_a_process_keeps_to_its_accounts_cap(valkey, small):
    for workspace in "abcde":
        small.gate.consume(workspace, "events", 2, id="before")
    valkey.stop()
    asked = [(workspace, f"e{n}") for n in range(100) for workspace in "abcde"]
    allowed = [each for each in asked if small.gate.consume(each[0], "events", id=each[1])]
    assert len(allowed) == 90
    assert small.gate.consume("a", "events", 2, id="before")
    assert small.gate.consume("a", "events", id="e0")
    assert small.gate.consume("a", "events", 5, id="e0").error == "id_reused"
    valkey.start()
    assert not small.gate.consume("b", "events")
    assert small.gate.flush()
    await small.run("aggregate_usage")
    assert await small.used() == 100


async def test_a_rate_limits_answer_says_nothing_of_a_quota(valkey, small):
    assert small.gate.rate_limit("a", "read")
    valkey.stop()
    assert small.gate.consume("a", "events", 10**6).error == "unavailable"


async def test_a_total_below_zero_alerts_ops(small):
    for quantity, expected in ((5, []), (-5, []), (-1, ["negative_usage:events:acme"])):
        await small.use(quantity, "a")
        assert [
            row[0] for row in await small.db.fetch("SELECT key FROM tallyd.ops_alerts")
        ] == expected


async def test_no_call_to_redis_grows_with_an_account(small):
    """By the commands inside each script and their arguments, since times depend on the machine."""
    size = 6 * steps.ITEMS
    for half in (0, 1):  # One request takes 1,000.
        await small.create("acme", *(f"w{n}" for n in range(half, size, 2)))
    await small.db.execute("UPDATE tallyd.accounts SET exemptions = '{logins,storage}'")
    await republish(small.ctx, ["acme"], whole=True)
    for n in range(size):
        small.gate.consume(f"w{n}", "storage", 1)
        small.gate.consume("a", "logins", user=f"u{n}")
    async with small.redis.monitor() as monitor:
        await republish(small.ctx, ["acme"], whole=True)
        await small.run("aggregate_usage")
        await small.create("acme")
        assert small.gate.check("a", "storage").used == size
        await small.redis.echo("end")
        writes, commands = [0], set()
        while (seen := await monitor.next_command())["command"] != "ECHO end":
            name, *arguments = seen["command"].split(" ")
            if seen["client_type"] != "lua":
                writes.append(0)
            elif arguments and arguments[0] != keys.USAGE:
                commands.add(name)
                writes[-1] += len(arguments) - 1 if name == "SADD" else name == "HSET"
    assert sum(writes) > 3 * size
    assert max(writes) < size * 2 // 3
    assert not commands & {"HVALS", "HGETALL", "SMEMBERS"}
