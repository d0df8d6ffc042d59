"""Keeping the cache whole: after a crash between commit and publish, or a loss in either server."""

import asyncio
from collections.abc import Mapping

import structlog

from billing.cache import rollback_detection, snapshots
from billing.cache.publish import republish
from billing.cache.rebuild import CHUNK, cached_versions, rebuild
from billing.context import Context
from billing.plumbing.concurrency import task_group
from billing.plumbing.installation import claim_redis
from billing.plumbing.redis import Lease, command, write
from billing.plumbing.streams import backlog_limit
from tallyd_client import keys

_REBUILDING = keys.PREFIX + "rebuilding"
_LEASE_MS = 5000

log = structlog.get_logger()


async def publish_gate_settings(ctx: Context) -> None:
    """Tells the gate the daemon's settings and clock."""
    settings = ctx.settings
    offset = await ctx.pool.fetchval("SELECT clock_offset_micros FROM tallyd.state")
    await write(
        ctx.redis,
        *("HSET", keys.META, "offset", offset),
        *("enforce", int(settings.enforce), "rate_limits", int(settings.rate_limits)),
        *("max_backlog", await backlog_limit(ctx.redis, settings)),
    )


async def _built_and_wanted(ctx: Context) -> tuple[list[str], list[str]]:
    """What the cache was built for, and should be: each as [instance, generation]."""
    built = await command(ctx.redis, "HMGET", keys.META, "ready", "generation")
    [wanted] = await ctx.pool.fetch(
        "SELECT instance::text, cache_generation::text FROM tallyd.state, tallyd.heartbeat"
    )
    return [(part or b"").decode() for part in built], list(wanted)


async def why_stale(ctx: Context) -> str | None:
    """Why the gate's cache cannot be trusted yet, if it cannot."""
    if reason := await rollback_detection.pending_rollback(ctx):
        return reason
    built, wanted = await _built_and_wanted(ctx)
    return None if built == wanted else "The gate's cache is due to be rebuilt"


async def is_ready(ctx: Context) -> bool:
    return await why_stale(ctx) is None


async def rebuild_if_lost(ctx: Context) -> bool:
    """Runs the heartbeat, and rebuilds the cache if that is due. True if this process did."""
    # Again, since a restore can bring another identity, and a restart renames the database.
    await claim_redis(ctx.pool, ctx.redis)
    await rollback_detection.heartbeat(ctx)
    built, wanted = await _built_and_wanted(ctx)
    lease = Lease(ctx.redis, _REBUILDING, _LEASE_MS)
    if built == wanted or await lease.acquire() != "acquired":
        return False
    if built[0] not in ("", wanted[0]):
        await command(ctx.redis, "HDEL", keys.META, "ready")
        await command(ctx.redis, "UNLINK", keys.WORKSPACES)
    await publish_gate_settings(ctx)
    async with task_group() as tasks:
        work = tasks.create_task(rebuild(ctx))
        while not (await asyncio.wait([work], timeout=1))[0]:
            if not await lease.renew():
                work.cancel()
                return False
    async with rollback_detection.rollback_report(ctx) as report:
        since = await report.tx.db.fetchval("SELECT doubted_since FROM tallyd.heartbeat FOR UPDATE")
        if since and work.result().ahead:
            await report.postgres_rolled_back(since)
        await report.tx.db.execute(
            "UPDATE tallyd.heartbeat SET doubted_since = NULL WHERE cache_generation = $1",
            wanted[1],
        )
    log.info("cache rebuilt", accounts=work.result().accounts)
    # The lease is lost if Redis loses its data again, and then this rebuild must not claim success.
    return await lease.release("HSET", keys.META, "ready", wanted[0], "generation", wanted[1])


async def flush_cache_outbox(ctx: Context) -> None:
    """Publishes updates over a second old, whose process probably died. If not, no harm done."""
    while ids := await ctx.pool.fetchval(
        """SELECT ARRAY(SELECT DISTINCT account_id FROM tallyd.cache_updates
                        WHERE written_at < clock_timestamp() - interval '1 second' LIMIT $1)""",
        CHUNK,
    ):
        await republish(ctx, ids, whole=False)


async def count_left_to_newer(ctx: Context) -> int:
    """Of a chunk of the accounts with unpublished changes, how many only a newer version can publish."""
    async with ctx.transaction(by_key=True) as tx:
        ids = await tx.db.fetchval(
            "SELECT ARRAY(SELECT DISTINCT account_id FROM tallyd.cache_updates LIMIT $1)", CHUNK
        )
        waiting = await snapshots.load_snapshots(tx, ids)
    count = 0
    for each in waiting:
        written = await command(ctx.redis, "HGET", keys.ACCOUNT + each.account_id, "format")
        count += each.has_newer_update or int(written or 1) > snapshots.FORMAT
    return count


async def republish_stale(ctx: Context, versions: Mapping[str, int]) -> int:
    """Republishes the accounts of which Redis has an older version, or none."""
    cached = await cached_versions(ctx, versions)
    behind = [id for id, version in versions.items() if cached[id] < version]
    if behind and not ctx.dry_run:
        await republish(ctx, behind, whole=True)
    return len(behind)
