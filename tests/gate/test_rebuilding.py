"""An empty Redis is filled by a shorter way than one that has data. Both must agree."""

from unittest.mock import patch

from billing.cache import encoding, rebuild
from billing.cache.upkeep import rebuild_if_lost
from tests.catalogs import SMALL

CAPPED = SMALL.replace(
    "[plans.growth]", '[plans.growth]\ncaps = [{ meter = "events", per = "day", limit = 500 }]'
)


async def rebuilt(system):
    await system.redis.flushdb()
    assert await rebuild_if_lost(system.ctx)
    held = {}
    async for key in system.redis.scan_iter():
        kind = await system.redis.type(key)
        if kind == b"set":
            held[key] = await system.redis.smembers(key)
        elif kind == b"hash" and key not in (b"tallyd:meta", b"tallyd:heartbeat"):
            held[key] = await system.redis.hgetall(key)
            held[key].pop(b"pruned", None)  # Only saves a scan.
    return held


async def test_the_short_way_writes_what_the_long_way_does(start):
    system = await start(CAPPED)
    await system.create("acme", "a", "b")
    await system.create("idle")
    await system.use(40, "a")
    await system.use(700, "b", "storage")
    await system.use(1, "a", "logins", user="u")
    short = await rebuilt(system)
    with patch.object(encoding, "ITEMS", 0):
        assert await rebuilt(system) == short
    kinds = {key.split(b":")[1] for key in short}
    assert len(kinds) >= 5, f"accounts, workspaces, users, gauges and caps: {kinds}"


async def test_the_account_that_was_active_last_is_rebuilt_first(start):
    system = await start(SMALL)
    for name in "abc":
        await system.create(name)
    await system.use(1, "b")
    with (
        patch.multiple(rebuild, CHUNK=1, CONCURRENCY=1),
        patch.object(rebuild, "republish", wraps=rebuild.republish) as republish,
    ):
        await rebuilt(system)
    assert [call.args[1] for call in republish.call_args_list] == [["b"], ["c"], ["a"]]
