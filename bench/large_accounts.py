"""The longest that one call keeps Redis busy while tallyd works on a very large account.

Each figure is the slowest entry of `SLOWLOG` during a scene, once. A scene ends with all that can
happen to a whole account: a repeated registration, an audit of its cache, a rebuild after Redis has
lost it, and its erasure. `SLOWLOG` counts real time, so a busy machine inflates it.
"""

from collections.abc import Awaitable, Callable
from statistics import median
from time import perf_counter

from bench.rig.lab import Lab, Site
from bench.rig.results import Row, at_most, expect, percentile
from billing.accounts.registration import register
from billing.cache.publish import republish
from billing.cache.upkeep import rebuild_if_lost
from billing.plumbing.redis import command
from billing.retention.erasure import erase
from billing.usage.consumer import drain
from tallyd_client import Gate, keys

_CATALOG = """
[meters.logins]
aggregation = "unique_users"
[meters.storage]
aggregation = "latest"
[meters.tokens]

[[plans.free.caps]]
meter = "tokens"
per = "window"
each = "user"
limit = 1000
"""
_USERS = """
    WITH a AS (SELECT * FROM tallyd.accounts WHERE id = 'big'), counted AS (
        INSERT INTO tallyd.counters (account_id, window_start, window_end, meter, used)
        SELECT id, window_start, window_end, 'logins', $1::int FROM a
    )
    INSERT INTO tallyd.window_users (account_id, window_start, meter, user_id)
    SELECT id, window_start, 'logins', 'user_' || n FROM a, generate_series(1, $1) n
"""
_LOGGED_MICROS = 200


async def _users(site: Site, gate: Gate, size: int) -> None:
    await site.ctx.pool.execute(_USERS, size, timeout=600)
    await republish(site.ctx, ["big"], whole=True)
    for user in ("user_1", f"user_{size}", "new"):
        used = gate.consume("big", "logins", user=user).used
        expect("users at the gate", used, size + (user == "new"))


async def _gauge(site: Site, gate: Gate, size: int) -> None:
    workspaces = [f"big_{n}" for n in range(size)]
    await register(site.ctx, "big", None, workspaces)
    for workspace in workspaces:
        gate.consume(workspace, "storage", 3)
    expect("the gauge", gate.check("big", "storage").used, 3 * size)


async def _outage(site: Site, gate: Gate, size: int) -> None:
    """No worker runs, so every event is still in flight when the account is audited."""
    for n in range(size):
        gate.consume("big", ("events", "tokens", "logins")[n % 3], user=f"user_{n}")
    await republish(site.ctx, ["big"], whole=True)


async def _expired_holds(site: Site, gate: Gate, size: int) -> None:
    gate.reserve("big", "tokens", 1, id="live", user="user", ttl_seconds=3600)
    for n in range(size):
        gate.reserve("big", "tokens", 1, id=n, user=f"user_{n}", ttl_seconds=600)
    await command(site.ctx.redis, "HINCRBY", keys.META, "offset", 600 * 10**6)
    expect("units held", gate.check("big", "tokens").held, 1)
    await command(site.ctx.redis, "HINCRBY", keys.META, "offset", -600 * 10**6)


_SCENES: dict[str, tuple[Callable[[Site, Gate, int], Awaitable[None]], int]] = {
    "{:,} users": (_users, 1_000_000),
    "a gauge over {:,} workspaces": (_gauge, 10_000),
    "{:,} events in flight after an outage": (_outage, 150_000),
    "{:,} holds that expire together": (_expired_holds, 20_000),
}


async def _change_and_rebuild(site: Site, gate: Gate) -> None:
    ctx, before = site.ctx, gate.entitlements("big").meters
    for _ in range(5):
        await register(ctx, "big", "owner@example.com", ["big"])
    while (await drain(ctx, 600)).counted:
        pass
    await republish(ctx, ["big"], whole=True)
    await command(ctx.redis, "FLUSHDB", "ASYNC")
    await rebuild_if_lost(ctx)
    after = gate.entitlements("big").meters
    expect("the figures", *([meter.used for meter in each.values()] for each in (after, before)))


def _check_micros(gate: Gate, workspace: str) -> float:
    samples = []
    for _ in range(500):
        began = perf_counter()
        gate.check(workspace, "storage")
        samples.append((perf_counter() - began) * 1e6)
    return median(samples)


async def run(lab: Lab) -> list[Row]:
    rows = []
    async with lab.site("large_accounts", 1, more_catalog=_CATALOG) as site:
        redis = site.ctx.redis
        usual = await redis.config_get("slowlog-*")
        await redis.config_set("slowlog-log-slower-than", _LOGGED_MICROS)
        await redis.config_set("slowlog-max-len", 100_000)
        await register(site.ctx, "small", None, ["small"])
        with Gate.from_url(site.variables["REDIS_URL"], timeout=60) as gate:
            for name, (scene, full) in _SCENES.items():
                await register(site.ctx, "big", None, ["big"])
                await command(redis, "SLOWLOG", "RESET")
                await scene(site, gate, size := lab.size(full, least=300))
                await _change_and_rebuild(site, gate)
                if scene is _gauge:
                    ours, theirs = ([_check_micros(gate, w)] for w in ("big", "small"))
                    rows.append(
                        Row(f"`check` of {name.format(size)}", "µs", ours, "Of none", theirs)
                    )
                await erase(site.ctx, "big")
                # The reset is logged too, and takes as long as the last scene's log was.
                entries = await redis.slowlog_get(100_000)
                logged = [each for each in entries if each["command"] != b"SLOWLOG RESET"]
                ms = sorted(entry["duration"] / 1000 for entry in logged) or [_LOGGED_MICROS / 1000]
                note = (
                    f"of {len(logged):,} calls over 0.2 ms, {sum(each > 10 for each in ms)} took over "
                    f"10 ms, and 9 in 10 at most {percentile(ms, 90):.1f} ms"
                )
                work = f"The slowest call to Redis, with {name.format(size)}"
                rows.append(Row(work, "ms", ms[-1:], must=at_most(10), note=note))
        for name, value in usual.items():
            await redis.config_set(name, value)
    return rows
