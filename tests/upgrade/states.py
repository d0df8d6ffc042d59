"""A release's saved state, as text that needs no particular version of either server.

tallyd.sql        the schema with its rows
redis.jsonl       the commands that make Redis's keys again
tallyd.toml       the catalog
migrations.json   a checksum of each migration
"""

import hashlib
import json
import re
import subprocess
from pathlib import Path

import redis

from billing import migrations
from billing.plumbing.postgres import connect
from tallyd.embedded import binaries

FOLDER = Path(__file__).with_name("saved")
# Stands for the id of the Redis process, so that a restored Redis reads as never restarted.
RUN_ID = "<run_id>"
_DUMP_NOISE = re.compile(
    r"^--\n-- (Name|Data for Name|PostgreSQL).*\n--\n\n*|^SET default_.*\n+|^\\unrestrict .*\n*",
    re.MULTILINE,
)


def checksums():
    return {
        name: hashlib.sha256(sql.encode()).hexdigest()
        for name, sql in migrations.available().values()
    }


def dump_postgres(url, now):
    pg_dump = binaries.wheel_program(binaries.POSTGRES, "pginstall/bin/pg_dump")
    options = ["--schema=tallyd", "--rows-per-insert=1000", "--no-owner", "--no-privileges"]
    dump = subprocess.check_output([pg_dump, *options, url], encoding="utf-8")
    # The dump's own settings would outlast the transaction, and not every server knows them all.
    body = _DUMP_NOISE.sub("", dump[dump.index("CREATE SCHEMA") :])
    return (
        f"BEGIN;\nSET LOCAL check_function_bodies = false;\n\n{body}"
        "-- The clock goes on from where it stood, whatever the date is today.\n"
        "UPDATE tallyd.state SET clock_offset_micros =\n"
        f"    extract(epoch FROM '{now.isoformat()}' - clock_timestamp()) * 1000000;\nCOMMIT;\n"
    )


def dump_redis(url):
    with redis.Redis.from_url(url, decode_responses=True) as client:
        commands = [command for key in sorted(client.keys()) for command in _remake(client, key)]
        text = "".join(json.dumps(command) + "\n" for command in commands)
        return text.replace(client.info("server")["run_id"], RUN_ID)


def _flat(pairs):
    return [part for pair in pairs for part in pair]


def _remake(client, key):
    match client.type(key):
        case "string":
            yield ["SET", key, client.get(key)]
        case "hash":
            yield ["HSET", key, *_flat(sorted(client.hgetall(key).items()))]
        case "set":
            yield ["SADD", key, *sorted(client.smembers(key))]
        case "list":
            yield ["RPUSH", key, *client.lrange(key, 0, -1)]
        case "zset":
            for member, score in client.zrange(key, 0, -1, withscores=True):
                yield ["ZADD", key, f"{score:.17g}", member]
        case "stream":
            for id, fields in client.xrange(key):
                yield ["XADD", key, id, *_flat(fields.items())]
            for group in client.xinfo_groups(key):
                name = group["name"]
                yield ["XGROUP", "CREATE", key, name, group["last-delivered-id"], "MKSTREAM"]
                for taken in client.xpending_range(key, name, "-", "+", 1000):
                    claim = [taken["consumer"], 0, taken["message_id"], "IDLE", 60_000, "FORCE"]
                    yield ["XCLAIM", key, name, *claim]
        case kind:
            raise NotImplementedError(f"{key} is a {kind}")
    if (seconds := client.ttl(key)) > 0:
        yield ["EXPIRE", key, seconds]


async def restore(state, urls):
    db = await connect(urls["DATABASE_URL"])
    try:
        await db.execute((state / "tallyd.sql").read_text("utf-8"))
    finally:
        await db.close()
    with redis.Redis.from_url(urls["REDIS_URL"]) as client:
        text = (state / "redis.jsonl").read_text("utf-8")
        for line in text.replace(RUN_ID, str(client.info("server")["run_id"])).splitlines():
            client.execute_command(*json.loads(line))
