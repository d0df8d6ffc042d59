"""Detecting that Postgres or Redis has lost its last writes, as in a failover or a restore.

Each server has proof of how far the other had come. Redis has Postgres's last heartbeat. Postgres
has a receipt for each write to the cache, written to Redis first and kept until `heartbeat` has
found it there again. What Postgres loses between two beats leaves no such gap, so the cache is also
rebuilt whenever the server's identity changes, and the rebuild looks for the loss.
"""

import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

import orjson

from billing.context import Context, Transaction
from billing.journal import Journal
from billing.plumbing.redis import NOW_MS, command, run_script
from tallyd_client import keys
from tallyd_client.scripts import Script

# Tokens, scored by the time of writing.
_RECEIPTS = keys.PREFIX + "receipts"
# Lua that writes the receipt ARGV[1].
_RECEIPT_LUA = f"{NOW_MS} redis.call('ZADD', '{_RECEIPTS}', whole(now), ARGV[1])"
_ADD_RECEIPT = Script(_RECEIPT_LUA)
# Changes with a restart, a failover, or a restore into the same server.
_SERVER_IDENTITY = """concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()),
    (SELECT oid FROM pg_database WHERE datname = current_database()),
    'tallyd.heartbeat'::regclass::oid)"""
# Hash: a database's instance -> "beat time".
_BEATS = keys.PREFIX + "heartbeat"
_PAGE = 2000
# A receipt this old in Redis alone has lost its writer.
_STRAY_MS = 3_600_000

# ARGV: a new receipt, which stands for the others from now on; the instance; the others.
_CHECK_RECEIPTS = Script(f"""
    {_RECEIPT_LUA}
    local missing = {{}}
    for _, token in ipairs(cjson.decode(ARGV[3])) do
      if not redis.call('ZSCORE', '{_RECEIPTS}', token) then missing[#missing + 1] = token end
    end
    return {{ redis.call('HGET', '{_BEATS}', ARGV[2]) or '', missing }}
""")
# ARGV: the instance, the beat, its time, the receipts that are done with, and whether that is all.
_RECORD_BEAT = Script(f"""
    {NOW_MS}
    if ARGV[5] == '1' then redis.call('ZREMRANGEBYSCORE', '{_RECEIPTS}', 0, whole(now - {_STRAY_MS})) end
    for _, token in ipairs(cjson.decode(ARGV[4])) do redis.call('ZREM', '{_RECEIPTS}', token) end
    if tonumber(ARGV[2]) > tonumber(string.match(redis.call('HGET', '{_BEATS}', ARGV[1]) or '0', '%d+')) then
      redis.call('HSET', '{_BEATS}', ARGV[1], ARGV[2] .. ' ' .. ARGV[3])
    end
""")


def _new_token() -> str:
    return secrets.token_hex(8)


async def ack_published(ctx: Context, outbox_ids: Sequence[int]) -> None:
    """Deletes the published `cache_updates` rows, and records a receipt in both servers."""
    await run_script(ctx.redis, _ADD_RECEIPT, token := _new_token())
    # Losing this in a crash only repeats a harmless publish, so it need not wait for the disk.
    await ctx.pool.execute(
        """WITH published AS (
               DELETE FROM tallyd.cache_updates
               WHERE id = ANY (ARRAY(SELECT id FROM tallyd.cache_updates
                                     WHERE id = ANY ($1::bigint[]) FOR UPDATE SKIP LOCKED))
           )
           INSERT INTO tallyd.receipts
           SELECT $2 WHERE set_config('synchronous_commit', 'off', true) = 'off'""",
        outbox_ids,
        token,
    )


class _LastBeats(dict[str, int]):
    """This process's last beat in each instance, for when both servers go back together."""

    def __init__(self, ctx: Context) -> None: ...

    async def aclose(self) -> None: ...


def _parse_beat(recorded: bytes | None) -> tuple[int, datetime | None]:
    number, _, time = (recorded or b"0").decode().partition(" ")
    return int(number), datetime.fromisoformat(time) if time else None


async def heartbeat(ctx: Context) -> None:
    """Compares the two servers. A rollback is reported, and makes a rebuild of the cache due."""
    while await _beat_once(ctx):
        pass


async def _beat_once(ctx: Context) -> bool:
    """One heartbeat. True if there are more receipts to check."""
    [(instance, tokens)] = await ctx.pool.fetch(
        """SELECT instance::text, ARRAY(SELECT token FROM tallyd.receipts LIMIT $1)
           FROM tallyd.state""",
        _PAGE,
    )
    own, listed, last_beats = _new_token(), orjson.dumps(tokens), ctx.service(_LastBeats)
    recorded, missing = await run_script(ctx.redis, _CHECK_RECEIPTS, own, instance, listed)
    redis_beat, redis_beat_at = _parse_beat(recorded)
    known = max(redis_beat, last_beats.get(instance, 0))
    async with rollback_report(ctx) as report:
        tx = report.tx
        await tx.db.execute("INSERT INTO tallyd.receipts VALUES ($1)", own)
        last = await tx.db.fetchrow(
            f"""SELECT beat, beat_at, home <> {_SERVER_IDENTITY} AS moved FROM tallyd.heartbeat
                FOR UPDATE SKIP LOCKED"""
        )
        if last is None:
            return False  # Another process is at it.
        # A receipt is also missing once another process is done with it, but then so is its row.
        lost = await tx.db.fetchval(
            """WITH done AS (DELETE FROM tallyd.receipts WHERE token = ANY ($1::text[]) RETURNING token)
               SELECT bool_or(token = ANY ($2::text[])) FROM done""",
            tokens,
            [token.decode() for token in missing],
        )
        rolled_back, number = last["beat"] < known, max(last["beat"], known) + 1
        if rolled_back:
            await report.postgres_rolled_back(last["beat_at"])
        elif last["moved"]:
            await report.catch_up()
        # Postgres going back brings back receipts that Redis was done with.
        if lost and last["beat"] >= redis_beat:
            await report.redis_rolled_back(redis_beat_at)
        await tx.db.execute(
            f"""UPDATE tallyd.heartbeat SET beat = $1, beat_at = $2, home = {_SERVER_IDENTITY},
                    cache_generation = CASE WHEN $3 THEN gen_random_uuid() ELSE cache_generation END,
                    doubted_since = coalesce(doubted_since, CASE WHEN $4 THEN beat_at END)""",
            number,
            tx.now,
            bool(lost or rolled_back or last["moved"]),
            bool(last["moved"] and known and not rolled_back),
        )
    last_beats[instance] = number
    more = len(tokens) == _PAGE
    await run_script(
        ctx.redis, _RECORD_BEAT, instance, number, tx.now.isoformat(), listed, int(not more)
    )
    if lost:
        # Until the rebuild, a workspace that the cache lacks may well exist.
        await command(ctx.redis, "HDEL", keys.META, "ready")
    return more


async def pending_rollback(ctx: Context) -> str | None:
    """What the next heartbeat will find, in words. It only reads."""
    instance = await ctx.pool.fetchval("SELECT instance::text FROM tallyd.state")
    redis_beat, _ = _parse_beat(await command(ctx.redis, "HGET", _BEATS, instance))
    [(last, moved, tokens)] = await ctx.pool.fetch(
        f"""SELECT beat, home <> {_SERVER_IDENTITY}, ARRAY(SELECT token FROM tallyd.receipts LIMIT $1)
            FROM tallyd.heartbeat""",
        _PAGE,
    )
    if last < redis_beat:
        return "Postgres has lost recent writes"
    if moved:
        return "Postgres has restarted, failed over or been restored"
    scores = await command(ctx.redis, "ZMSCORE", _RECEIPTS, *tokens) if tokens else []
    missing = [token for token, score in zip(tokens, scores, strict=True) if score is None]
    if missing and await ctx.pool.fetchval(
        "SELECT true FROM tallyd.receipts WHERE token = ANY ($1::text[]) LIMIT 1", missing
    ):
        return "Redis has lost recent writes, or all its data"
    return None


def _iso(at: datetime) -> str:
    return f"{at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


@dataclass
class RollbackReport:
    """What follows a rollback: an alert for ops, and jobs that read Stripe again."""

    tx: Transaction
    journal: Journal
    can_ask_stripe: bool

    async def postgres_rolled_back(self, since: datetime) -> None:
        self.journal.alert_ops(
            f"postgres_went_back:{_iso(since)}",
            "Postgres lost recent writes, probably in a failover or a restore. Changes "
            f"made between {_iso(since)} and {_iso(self.tx.now)} may be missing, and "
            "emails from that time may be sent again. The gate's cache is rebuilt. "
            f"{self._about_stripe} Redo anything else from that time: registrations, "
            "adjustments, erasures, usage, and `tallyd migrate`.",
        )
        await self.catch_up()
        # Stripe lists only 30 days of events, and a backup can be older.
        await self._queue("reconcile_subscriptions")

    async def redis_rolled_back(self, since: datetime | None) -> None:
        """Reports a rollback of Redis. `since` is None if it has lost everything."""
        now = _iso(self.tx.now)
        span = f"between {_iso(since)} and {now}" if since else f"before {now}"
        self.journal.alert_ops(
            "redis_went_back",
            f"Redis {'lost recent writes' if since else 'lost its data'}. Usage that it accepted {span} is "
            "lost unless it had reached Postgres, and is safe to resend with the same ids. "
            f"The gate's cache is rebuilt. {self._about_stripe}",
        )
        await self.catch_up()

    async def catch_up(self) -> None:
        await self._queue("catch_up_events")

    @property
    def _about_stripe(self) -> str:
        if self.can_ask_stripe:
            return "Stripe's events are fetched again."
        return "Without STRIPE_SECRET_KEY, you must import Stripe's events from that time."

    async def _queue(self, job: str) -> None:
        """Queues a run, even beside one that has begun: that may have passed the lost events."""
        if self.can_ask_stripe:
            await self.tx.db.execute(
                """INSERT INTO tallyd.runs (job, arguments, trigger, state, queued_at)
                   SELECT $1, '{}', 'schedule', 'queued', $2 WHERE NOT EXISTS (
                       SELECT FROM tallyd.runs
                       WHERE job = $1 AND trigger = 'schedule' AND state = 'queued')""",
                job,
                self.tx.now,
            )


@asynccontextmanager
async def rollback_report(ctx: Context) -> AsyncIterator[RollbackReport]:
    async with ctx.transaction() as tx:
        report = RollbackReport(tx, Journal(ctx.cause), ctx.settings.stripe_secret_key is not None)
        yield report
        await report.journal.write(tx)
    report.journal.log()
