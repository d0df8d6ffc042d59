"""Rebuilding the whole cache from Postgres, whichever of the two is ahead."""

from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass

import orjson
import structlog

from billing.cache import snapshots
from billing.cache.publish import publish, republish
from billing.cache.snapshots import CacheUpdate
from billing.context import Context
from billing.entitlements import account_table
from billing.plumbing.concurrency import run_concurrently, task_group
from billing.plumbing.redis import command, run_script
from tallyd_client import keys
from tallyd_client.scripts import Script

CHUNK = 1000
# Chunks in progress at once, so that Postgres, Python and Redis each have work.
CONCURRENCY = 3
# + a view's name. `billing.views` fills these again as they are read.
VIEW = keys.PREFIX + "view:"

_VERSIONS = Script("""
    local versions = {}
    for i, id in ipairs(cjson.decode(ARGV[1])) do
      local cached = redis.call('HMGET', ACCOUNT .. id, 'version', 'terms')
      versions[i] = (cached[2] or ARGV[2] == '1') and cached[1] or '0'
    end
    return table.concat(versions, ' ')
""")

log = structlog.get_logger()


@dataclass
class Rebuilt:
    accounts: int = 0
    # Accounts of which the cache knew more than Postgres does.
    ahead: int = 0


async def cached_versions(
    ctx: Context, ids: Collection[str], *, erased_too: bool = True
) -> dict[str, int]:
    """The accounts' versions in Redis, and 0 for each that it lacks."""
    versions = await run_script(ctx.redis, _VERSIONS, orjson.dumps(list(ids)), int(erased_too))
    return dict(zip(ids, map(int, versions.split()), strict=True))


async def rebuild(ctx: Context) -> Rebuilt:
    # A version is the time of the last change, so the accounts that are in use come first.
    ids = await ctx.pool.fetchval(
        "SELECT ARRAY(SELECT id FROM tallyd.accounts ORDER BY version DESC)"
    )
    done = Rebuilt(len(ids))

    async def refresh(start: int) -> None:
        ahead = await _refresh(ctx, ids[start : start + CHUNK])
        done.ahead += ahead

    async def sweep() -> None:
        known = set(ids)
        async for page in _scan(ctx, keys.ACCOUNT):
            ahead = await _drop_if_gone(ctx, set(page) - known)
            done.ahead += ahead
        async for page in _scan(ctx, VIEW):
            await command(ctx.redis, "UNLINK", *(VIEW + name for name in page))

    async with task_group() as tasks:
        tasks.create_task(run_concurrently(range(0, len(ids), CHUNK), refresh, CONCURRENCY))
        tasks.create_task(sweep())
    return done


async def _scan(ctx: Context, prefix: str) -> AsyncIterator[list[str]]:
    """Pages of the keys with this prefix, without it."""
    cursor = None
    while cursor != 0:
        cursor, found = await ctx.redis.scan(cursor or 0, prefix + "*", CHUNK)
        if found:
            yield [key.decode().removeprefix(prefix) for key in found]


async def _refresh(ctx: Context, ids: list[str]) -> int:
    """Republishes accounts, and returns in how many the cache was ahead of Postgres."""
    if not (newer := await republish(ctx, ids, whole=True)):
        return 0
    # Their snapshots were turned away: by a version that Postgres has lost, or by a change of
    # usage alone, which would leave old terms standing. So they get a change of their own.
    cached = await cached_versions(ctx, newer)
    async with ctx.transaction(by_key=True) as tx:
        await tx.db.execute(
            "SELECT FROM tallyd.accounts WHERE id = ANY ($1::text[]) ORDER BY id FOR NO KEY UPDATE",
            newer,
        )
        ahead = await account_table.raise_versions(tx, {id: cached[id] for id in newer})
        await snapshots.queue_cache_updates(tx, {id: CacheUpdate(whole=True) for id in newer})
    await republish(ctx, newer, whole=True)
    return len(ahead)


async def _drop_if_gone(ctx: Context, ids: set[str]) -> int:
    """Erases cached accounts that Postgres lacks. Returns how many it has never heard of."""
    cached = await cached_versions(ctx, ids, erased_too=False) if ids else {}
    if not (live := [id for id, version in cached.items() if version]):
        return 0
    async with ctx.transaction(by_key=True) as tx:
        gone = [each for each in await snapshots.load_snapshots(tx, live) if each.figures is None]
        unknown = await tx.db.fetchval(
            """SELECT ARRAY(SELECT id FROM unnest($1::text[]) id WHERE NOT EXISTS (
                   SELECT FROM tallyd.erased WHERE kind = 'account' AND digest = tallyd.digest(id)))""",
            [each.account_id for each in gone],
        )
    for each in gone:
        # The new server's clock may be behind the old one's.
        each.version = max(each.version, cached[each.account_id])
    await publish(ctx, tx.catalog, tx.now, gone)
    if unknown:
        log.warning("accounts that Postgres lacks were dropped from the cache", accounts=unknown)
    return len(unknown)
