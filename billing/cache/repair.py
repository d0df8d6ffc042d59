"""Repairing the cache: removing users and gauge values that are neither in Postgres nor in flight.

An event is in flight until Postgres has it. So whatever is in Redis at one moment is seen by a look
at the events in flight that is followed by a look at Postgres, unless it is wrong.

Holds go too if Postgres has counted their id, as when Redis has gone back to before their settling.
"""

from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

from billing.cache.snapshots import Snapshot
from billing.cache.steps import ITEMS, Requests, chunked_steps, run_steps
from billing.catalog.model import Catalog
from billing.context import Context
from billing.plumbing.concurrency import run_concurrently
from billing.plumbing.redis import command, run_script
from billing.quotas.figures import Figures
from tallyd_client import keys
from tallyd_client.scripts import Script

# (microseconds, value), which sort as gauge values supersede each other.
GaugeValue = tuple[int, int]
# (account, meter, window's start in seconds)
Slot = tuple[str, str, int]
# Each check is a few small calls, so after a failover their round trips would be most of a rebuild.
CONCURRENCY = 8

_SIZES = Script("""
    local sizes = {}
    for i, key in ipairs(ARGV) do sizes[i] = redis.call('SCARD', key) end
    return sizes
""")

_ABSENT_USERS = """
    SELECT ARRAY(SELECT wanted FROM unnest($4::text[]) wanted WHERE NOT EXISTS (
        SELECT FROM tallyd.window_users
        WHERE account_id = $1 AND meter = $2 AND window_start = to_timestamp($3) AND user_id = wanted
        OFFSET 0))
"""
_GAUGE_VALUES = """
    SELECT workspace, (extract(epoch FROM at) * 1000000)::bigint, value FROM tallyd.gauges g
    WHERE account_id = $1 AND meter = $2 AND workspace = ANY ($3::text[])
      AND (SELECT account_id FROM tallyd.workspaces WHERE id = g.workspace) = $1
"""
_SETTLED = """
    SELECT ARRAY(SELECT token FROM unnest($1::text[]) token, string_to_array(token, E'\\n') part
                 WHERE EXISTS (
        SELECT FROM tallyd.usage_events
        WHERE tallyd.event_key(id, workspace, meter)
            = tallyd.event_key(array_to_string(part[3:], E'\\n'), part[1], part[2])
        OFFSET 0))
"""


async def repair_cache(
    ctx: Context, catalog: Catalog, now: datetime, fresh: list[Snapshot], requests: Requests
) -> None:
    """Verifies the flagged users and gauge values. If an audited total is off, verifies all."""
    users: dict[Slot, set[str]] = defaultdict(set)
    gauges: dict[tuple[str, str], set[str]] = defaultdict(set)
    figures: dict[str, Figures] = {}
    for snapshot in fresh:
        if snapshot.figures is None:
            continue
        account = snapshot.figures.account
        figures[account.id] = snapshot.figures
        for meter, workspace, seconds, user in snapshot.update.to_verify:
            if meter in catalog.meters_of("latest"):
                gauges[account.id, meter].add(workspace)
            elif user is not None:
                window = account.window(catalog, datetime.fromtimestamp(seconds, UTC))
                users[account.id, meter, int(window.start.timestamp())].add(user)

    audited = [(id, meter, start) for id, _, meter, start in requests["audit_users"]]
    whole_sets = {
        (id, meter, start)
        for (id, meter, start), size in zip(audited, await _sizes(ctx, audited), strict=True)
        if size != figures[id].counters.get((meter, start))
    }
    whole_gauges = {
        (id, meter)
        for id, _, meter, total in requests["audit_gauge"]
        if int(total) != sum(value for name, _, _, value in figures[id].gauges if name == meter)
    }
    await run_concurrently(
        whole_sets.union(users),
        lambda slot: _repair_users(ctx, now, slot, users[slot], whole=slot in whole_sets),
        CONCURRENCY,
    )
    await run_concurrently(
        whole_gauges.union(gauges),
        lambda gauge: _repair_gauge(ctx, now, gauge, gauges[gauge], whole=gauge in whole_gauges),
        CONCURRENCY,
    )
    await run_concurrently(
        requests["audit_holds"], lambda words: _end_settled_holds(ctx, now, *words), CONCURRENCY
    )


def _users_key(id: str, meter: str, start: int) -> str:
    return f"{keys.USERS}{meter}:{start}:{id}"


async def _sizes(ctx: Context, slots: Sequence[Slot]) -> list[int]:
    sizes: list[int] = []
    for first in range(0, len(slots), ITEMS):
        page = slots[first : first + ITEMS]
        sizes += await run_script(ctx.redis, _SIZES, *(_users_key(*slot) for slot in page))
    return sizes


async def _pages(ctx: Context, scan: str, key: str) -> AsyncIterator[Any]:
    cursor = None
    while cursor != 0:
        cursor, page = await command(ctx.redis, scan, key, cursor or 0, "COUNT", 4 * ITEMS)
        yield page


async def _in_flight(
    ctx: Context, id: str, meter: str
) -> AsyncIterator[tuple[str, GaugeValue, str]]:
    """The workspace, value and user of each event in flight. `flight.lua` has the form."""
    for prefix in (keys.IN_FLIGHT, keys.FLIGHT):
        async for page in _pages(ctx, "HSCAN", prefix + id):
            for token, entry in page.items():
                words = entry.decode().split(" ", 3)
                if len(words) == 4 and words[0].partition(":")[0] == meter:
                    workspace = token.decode().partition("\n")[0]
                    yield workspace, (int(words[1]), int(words[2])), words[3]


async def _absent_users(
    ctx: Context, id: str, meter: str, start: int, users: Iterable[str]
) -> list[str]:
    absent: list[str] = await ctx.pool.fetchval(_ABSENT_USERS, id, meter, start, list(users))
    return absent


async def _repair_users(
    ctx: Context, now: datetime, slot: Slot, suspects: set[str], *, whole: bool
) -> None:
    id, meter, start = slot
    if whole:
        async for page in _pages(ctx, "SSCAN", _users_key(id, meter, start)):
            suspects.update(await _absent_users(ctx, id, meter, start, map(bytes.decode, page)))
    if suspects:
        in_flight = {user async for _, _, user in _in_flight(ctx, id, meter)}
        wrong = await _absent_users(ctx, id, meter, start, suspects - in_flight)
        await run_steps(ctx, now, chunked_steps(("forget_users", id, "", meter, start), wrong))


async def _repair_gauge(
    ctx: Context, now: datetime, gauge: tuple[str, str], suspects: set[str], *, whole: bool
) -> None:
    id, meter = gauge
    key = f"{keys.GAUGE}{meter}:{id}"
    if whole:
        async for page in _pages(ctx, "HSCAN", key):
            suspects.update(name.decode() for name in page if name != b"\n")
    names = list(suspects)
    cached: dict[str, str] = {}
    for first in range(0, len(names), ITEMS):
        page = names[first : first + ITEMS]
        found = await command(ctx.redis, "HMGET", key, *page)
        cached |= {name: text.decode() for name, text in zip(page, found, strict=True) if text}
    valid: dict[str, list[GaugeValue]] = defaultdict(list)
    async for workspace, gauge_value, _ in _in_flight(ctx, id, meter):
        valid[workspace].append(gauge_value)
    for workspace, micros, value in await ctx.pool.fetch(_GAUGE_VALUES, id, meter, list(cached)):
        valid[workspace].append((micros, value))
    checked = ((name, text, _newest(valid[name])) for name, text in cached.items())
    wrong = [each for each in checked if each[1] != each[2]]
    await run_steps(ctx, now, chunked_steps(("correct_gauges", id, "", meter), wrong))


async def _end_settled_holds(ctx: Context, now: datetime, id: str) -> None:
    async for page in _pages(ctx, "ZSCAN", keys.HOLDS + id):
        settled = await ctx.pool.fetchval(_SETTLED, [token.decode() for token, _ in page])
        await run_steps(ctx, now, chunked_steps(("end_holds", id, ""), settled))


def _newest(values: Collection[GaugeValue]) -> str | bool:
    return bool(values) and "{} {}".format(*max(values))
