"""The test clock: an offset from real time, kept in Postgres and copied to Redis."""

from datetime import UTC, datetime, timedelta

from billing.context import Context
from billing.errors import Conflict, InvalidInput, NotConfigured
from billing.plumbing.redis import write
from billing.stripe.sandbox import sync_sandbox
from tallyd_client import keys

# Lua represents microseconds exactly until the year 2255.
_RANGE = (datetime(1971, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC))


async def move_clock(ctx: Context, to: datetime | timedelta) -> datetime:
    """Moves the test clock to a time, or by a span. The clock then runs on."""
    if not ctx.settings.test_clock:
        raise NotConfigured("no_test_clock", "The clock moves only with TALLYD_TEST_CLOCK=true.")
    async with ctx.transaction() as tx:
        await tx.db.execute("SELECT FROM tallyd.state FOR UPDATE")
        now: datetime = await tx.db.fetchval("SELECT tallyd.now()")
        step = to if isinstance(to, timedelta) else to - now
        if not _RANGE[0] - now <= step <= _RANGE[1] - now:
            raise InvalidInput("invalid_time", "The clock must be between 1971 and 2200.")
        if step < timedelta(0):
            if await tx.db.fetchval("SELECT true FROM tallyd.accounts LIMIT 1"):
                raise Conflict(
                    "clock_backwards",
                    f"It is {now:%Y-%m-%dT%H:%M:%SZ}, and the clock cannot go backwards "
                    "once an account exists.",
                )
            # What was planned for a future that is now far off would never come due.
            await tx.db.execute("DELETE FROM tallyd.ticks")
            await tx.db.execute(
                "UPDATE tallyd.views SET next_refresh_at = next_refresh_at + $1::interval", step
            )
        offset = await tx.db.fetchval(
            """UPDATE tallyd.state SET clock_offset_micros = clock_offset_micros + $1
               RETURNING clock_offset_micros""",
            step // timedelta(microseconds=1),
        )
    await write(ctx.redis, "HSET", keys.META, "offset", offset)
    await sync_sandbox(ctx)
    return now + step
