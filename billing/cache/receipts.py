"""Proof of what Redis has taken. A receipt follows each write to the cache, first to Redis and
then to Postgres, where it stays until `heartbeat` has found it in Redis again."""

import secrets
from collections.abc import Sequence

from billing.context import Context
from billing.plumbing.redis import NOW_MS, run_script
from tallyd_client.keys import PREFIX
from tallyd_client.scripts import Script

# Tokens, scored by the time of writing.
RECEIPTS = PREFIX + "receipts"
# Lua that writes the receipt ARGV[1].
WRITE = f"{NOW_MS} redis.call('ZADD', '{RECEIPTS}', whole(now), ARGV[1])"
_WRITE = Script(WRITE)


def new_token() -> str:
    return secrets.token_hex(8)


async def ack_published(ctx: Context, notes: Sequence[int]) -> None:
    """After a publish: its notes give way to a receipt."""
    await run_script(ctx.redis, _WRITE, token := new_token())
    # Losing this in a crash only repeats a harmless publish, so it need not wait for the disk.
    await ctx.pool.execute(
        """WITH published AS (
               DELETE FROM tallyd.cache_updates
               WHERE id = ANY (ARRAY(SELECT id FROM tallyd.cache_updates
                                     WHERE id = ANY ($1::bigint[]) FOR UPDATE SKIP LOCKED))
           )
           INSERT INTO tallyd.receipts
           SELECT $2 WHERE set_config('synchronous_commit', 'off', true) = 'off'""",
        notes,
        token,
    )
