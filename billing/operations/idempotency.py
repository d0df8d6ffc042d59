"""Idempotent form posts: an action is done once, however often the browser sends it."""

import asyncio
from collections.abc import Awaitable, Callable
from time import monotonic

from billing.context import Context
from billing.entitlements.account import get_account
from billing.errors import BillingError, Conflict

WAIT_SECONDS = 30

_CLAIM = """
    WITH old AS (
        DELETE FROM tallyd.form_receipts WHERE account_id = $2 AND begun_at < now() - interval '7 days'
    )
    INSERT INTO tallyd.form_receipts VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING true
"""


async def run_idempotent(
    ctx: Context, account_id: str, key: str, action: Callable[[], Awaitable[str]]
) -> None:
    """Runs `action` once for each key, and stores its sentence for `outcome_of`. A repeat waits."""
    deadline = monotonic() + WAIT_SECONDS
    while True:
        async with ctx.transaction() as tx:
            await get_account(tx, account_id)
            if await tx.db.fetchval(_CLAIM, key, account_id):
                break
        if await outcome_of(ctx, account_id, key):
            return
        if monotonic() > deadline:
            message = (
                "This form was already submitted and may have taken effect. Check the "
                "timeline before you try again."
            )
            raise Conflict("outcome_unknown", message)
        await asyncio.sleep(0.1)
    try:
        outcome = await action()
    except BillingError:
        # After any other error it may have been done, so the claim stays.
        await ctx.pool.execute("DELETE FROM tallyd.form_receipts WHERE key = $1", key)
        raise
    await ctx.pool.execute(
        "UPDATE tallyd.form_receipts SET outcome = $2 WHERE key = $1", key, outcome
    )


async def outcome_of(ctx: Context, account_id: str, key: str) -> str | None:
    outcome: str | None = await ctx.pool.fetchval(
        "SELECT outcome FROM tallyd.form_receipts WHERE key = $1 AND account_id = $2",
        key,
        account_id,
    )
    return outcome
