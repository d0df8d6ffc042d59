"""Checks of Postgres and Redis."""

from collections.abc import AsyncIterator

from redis import RedisError, ResponseError

from billing import migrations
from billing.cache.upkeep import count_left_to_newer, why_stale
from billing.context import Context
from billing.errors import ConfigError
from billing.plumbing.installation import claim_redis, installation_id
from billing.plumbing.postgres import READ_ONLY, close_pool, open_pool
from billing.plumbing.redis import Redis
from billing.plumbing.redis_owner import ForeignRedis
from tallyd import health
from tallyd.doctor.findings import Finding


async def check_postgres(url: str) -> AsyncIterator[Finding]:
    pool = await open_pool(url, 1)
    try:
        if await pool.fetchval(f"SELECT {READ_ONLY}"):
            fix = "Point DATABASE_URL at the primary, or free its disk. tallyd needs no restart."
            yield Finding(
                "postgres",
                "fault",
                "Postgres is read-only. It may be a standby, or its disk may be full.",
                fix,
            )
        else:
            version = await pool.fetchval("SHOW server_version")
            yield Finding("postgres", "ok", f"Postgres {version}.")
        try:
            await migrations.require_current(pool)
        except ConfigError as error:
            fix = "Run `tallyd migrate` with the newest build that you deploy."
            yield Finding("migrations", "fault", error.message, fix)
        else:
            yield Finding("migrations", "ok", "The schema is up to date.")
    finally:
        await close_pool(pool)


async def check_installation(database_url: str, client: Redis) -> AsyncIterator[Finding]:
    pool = await open_pool(database_url, 1)
    try:
        await claim_redis(pool, client)
    except ForeignRedis as error:
        yield Finding("installation", "fault", error.problem, error.fix)
    except RedisError:
        pass  # The check of Redis reports it.
    else:
        if id := installation_id(client):
            yield Finding("installation", "ok", f"Postgres and Redis belong to installation {id}.")
    finally:
        await close_pool(pool)


async def check_redis(client: Redis) -> AsyncIterator[Finding]:
    await client.ping()
    await client.scan(count=1)  # Only a rebuild needs it, so an ACL's refusal would show late.
    try:
        info = await client.info()
    except ResponseError:
        info = {}
    problem = await health.probe_redis(client)
    version = str(info.get("redis_version", ""))
    if version and tuple(map(int, version.split(".")[:2])) < (6, 2):
        yield Finding(
            "redis", "fault", f"Redis {version} is too old.", "Use 6.2 or newer, or Valkey."
        )
    elif info.get("cluster_enabled"):
        yield Finding(
            "redis",
            "fault",
            "Redis is in cluster mode, which is not supported.",
            "Use a Redis without cluster mode.",
        )
    elif problem is health.READ_ONLY:
        fix = "Point REDIS_URL at the primary, or at its Sentinels. tallyd needs no restart."
        yield Finding("redis", "fault", problem.message, fix)
    else:
        name = f"Redis {info.get('valkey_version', version)}".strip()
        yield Finding("redis", "ok", f"{name} answers.")

    if problem in (health.FULL, health.BACKLOG_FULL):
        fix = (
            "Queued usage drains once a worker can reach Postgres. If none is queued, "
            "raise `maxmemory`."
        )
        yield Finding("memory", "fault", problem.message, fix)

    if info.get("aof_enabled"):
        yield Finding("persistence", "ok", "Redis has append-only file (AOF) persistence.")
    elif info.get("connected_slaves"):
        yield Finding(
            "persistence",
            "warning",
            "Redis has a replica but no append-only file. A failover loses the usage that the "
            "replica had not received, and losing both loses all that is not yet in Postgres.",
            "Set `appendonly yes` if your host offers it. ElastiCache does not.",
        )
    else:
        yield Finding(
            "persistence",
            "fault" if "aof_enabled" in info else "warning",
            "Redis reports no append-only file, so a restart can lose usage that is not "
            "yet in Postgres.",
            "Set `appendonly yes` and `appendfsync everysec`, or turn on your host's persistence.",
        )

    policy = info.get("maxmemory_policy")
    if policy == "noeviction":
        yield Finding("eviction", "ok", "Redis does not evict keys.")
    else:
        yield Finding(
            "eviction",
            "fault" if str(policy).startswith("allkeys") else "warning",
            f"Redis's eviction policy is {policy or 'not shown'}, so it may evict tallyd's keys.",
            "Set `maxmemory-policy noeviction`.",
        )


async def check_connections(ctx: Context) -> AsyncIterator[Finding]:
    allowed = await ctx.pool.fetchval(
        """SELECT least(current_setting('max_connections')::int
                        - current_setting('superuser_reserved_connections')::int,
                        (SELECT nullif(rolconnlimit, -1) FROM pg_roles WHERE rolname = current_user),
                        (SELECT nullif(datconnlimit, -1) FROM pg_database
                         WHERE datname = current_database()))"""
    )
    each = ctx.settings.postgres_connections
    message = f"Postgres allows {allowed} connections, and each worker or api takes up to {each}."
    # A worker, an api, and one more for a deploy or a command.
    if 3 * each > allowed:
        fix = "Lower TALLYD_POSTGRES_CONNECTIONS, unless you use a pooler such as PgBouncer."
        yield Finding("connections", "warning", message, fix)
    else:
        yield Finding("connections", "ok", message)


async def check_cache(ctx: Context) -> AsyncIterator[Finding]:
    if count := await count_left_to_newer(ctx):
        message = (
            f"A newer version of tallyd has written the snapshots of at least {count} account(s), "
            "and this one cannot tell the gate of their changes."
        )
        yield Finding("cache", "fault", message, "Start an upgraded worker.")
    elif reason := await why_stale(ctx):
        fix = "A running worker rebuilds it. Then see `tallyd alerts` for what was lost."
        yield Finding("cache", "fault", f"{reason}, so quota checks may be wrong.", fix)
    else:
        yield Finding("cache", "ok", "The quota cache in Redis is in sync with Postgres.")
