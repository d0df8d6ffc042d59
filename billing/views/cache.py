"""Each view's response body, ready in Redis."""

from typing import Any

import orjson

from billing.cache.rebuild import VIEW
from billing.context import Context
from billing.errors import NotFound
from billing.plumbing.redis import command, run_script
from tallyd_client.scripts import Script

COLUMNS = "name, rows, refreshed_at, error, version, dropped"

# A dropped view leaves its version for a day, which turns away a copy that was still on its way.
_PUT = Script("""
    local key, version, body = ARGV[1], ARGV[2], ARGV[3]
    if tonumber(redis.call('HGET', key, 'version') or 0) > tonumber(version) then return end
    redis.call('HSET', key, 'version', version, 'body', body)
    if body == '' then redis.call('EXPIRE', key, 86400) else redis.call('PERSIST', key) end
""")


def unknown_view(name: str) -> NotFound:
    return NotFound("unknown_view", f"There is no view {name[:80]!r}. See `tallyd views list`.")


def body_of(row: Any) -> bytes:
    return orjson.dumps(
        {
            "view": row["name"],
            "rows": orjson.Fragment(row["rows"]),
            "refreshed_at": row["refreshed_at"],
            "error": row["error"],
        },
        option=orjson.OPT_UTC_Z,
    )


async def put(ctx: Context, row: Any) -> None:
    body = b"" if row["dropped"] else body_of(row)
    await run_script(ctx.redis, _PUT, VIEW + row["name"], row["version"], body)


async def read_view(ctx: Context, name: str) -> bytes:
    """A view as JSON. Postgres is asked only when the cache lacks it, which is then refilled."""
    if not name.isprintable():
        raise unknown_view(name)
    cached: bytes | None = await command(ctx.redis, "HGET", VIEW + name, "body")
    if cached:
        return cached
    row = await ctx.pool.fetchrow(
        f"SELECT {COLUMNS} FROM tallyd.views WHERE name = $1 AND NOT dropped", name
    )
    if row is None:
        raise unknown_view(name)
    await put(ctx, row)
    return body_of(row)
