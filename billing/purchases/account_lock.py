"""The account lock: one Stripe action at a time for each account, across all processes.

The lock is a lease in `tallyd.turns`, because it spans calls to Stripe, and no transaction may.
Within a transaction, an account's row is locked by `Change.lock` in `billing/changes.py`.

An action reads Stripe, decides, and writes a state ("this price", "ends then"). So a repeat finds
nothing left to do, and needs no help from Stripe's replay. Idempotency keys last as long as the lock:
a retry within it is replayed, while a deliberate repeat, or one after a stored 500, is a new request.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from time import monotonic
from uuid import UUID, uuid4

from billing.catalog.model import Catalog
from billing.changes import changing
from billing.context import Context
from billing.entitlements.account import Account, get_account
from billing.errors import PassingFault
from billing.journal import Data
from billing.plumbing.concurrency import background_task
from billing.plumbing.retry import transient_reason
from billing.purchases.provisioned import catalog_with_prices
from billing.stripe.client import Stripe, before_each_write
from billing.stripe.instance_name import instance_name

LEASE = timedelta(seconds=15)
# Longer than the lease, so that a caller outwaits a process that was killed.
WAIT_SECONDS = 25

_ACQUIRE = """
    INSERT INTO tallyd.turns AS old
    SELECT id, $2, clock_timestamp() + $3 FROM tallyd.accounts WHERE id = $1 FOR KEY SHARE
    ON CONFLICT (account_id) DO UPDATE SET holder = $2, until = excluded.until
    WHERE old.holder = $2 OR old.until < clock_timestamp()
    RETURNING true
"""
_RENEW = """
    UPDATE tallyd.turns SET until = clock_timestamp() + $3
    WHERE account_id = $1 AND holder = $2 RETURNING true
"""


@dataclass(frozen=True)
class LockedAccount:
    ctx: Context
    stripe: Stripe
    account: Account
    catalog: Catalog
    id: UUID
    # This installation's name, for the metadata of what the action creates.
    instance: str

    def idempotency_key(self, step: str) -> str:
        return f"tallyd-{self.id}-{step}"

    async def audit(self, kind: str, message: str, data: Data | None = None) -> None:
        async with changing(self.ctx) as change:
            await change.lock_one(self.account.id)
            change.journal.audit(self.account.id, kind, message, data)


@asynccontextmanager
async def lock_account(ctx: Context, account_id: str) -> AsyncIterator[LockedAccount]:
    """Locks the account. Each write to Stripe first renews the lease, and is not sent if that fails."""
    stripe, token = ctx.service(Stripe), uuid4()
    deadline = monotonic() + WAIT_SECONDS
    while True:
        async with ctx.transaction() as tx:
            account = await get_account(tx, account_id)
            if await tx.db.fetchval(_ACQUIRE, account_id, token, LEASE):
                break
        if monotonic() > deadline:
            message = f"Another change to {account_id!r} is under way. Try again shortly."
            raise PassingFault("account_busy", message, retry_after=5)
        await asyncio.sleep(0.1)
    lease = _Lease(ctx, account_id, token)
    try:
        with background_task(lease.keep_renewing()), before_each_write(lease.confirm):
            catalog = await catalog_with_prices(ctx, tx.catalog)
            yield LockedAccount(ctx, stripe, account, catalog, token, await instance_name(ctx))
    finally:
        # If this fails the lease runs out, and the action's own outcome matters more.
        with suppress(Exception):
            await ctx.pool.execute(
                "DELETE FROM tallyd.turns WHERE account_id = $1 AND holder = $2", account_id, token
            )


class _Lease:
    """The lease behind an account lock, which another process may take once it has expired."""

    def __init__(self, ctx: Context, account_id: str, token: UUID) -> None:
        self._pool, self._account_id, self._token = ctx.pool, account_id, token
        self._has_written = False

    async def keep_renewing(self) -> None:
        while True:
            await asyncio.sleep(LEASE.total_seconds() / 4)
            with suppress(Exception):
                await self._renew()

    async def confirm(self) -> None:
        """Raises unless the lock is still ours, with most of a lease to go."""
        try:
            async with asyncio.timeout(LEASE.total_seconds() / 3):
                trouble = None if await self._renew() else "it lost its lock on the account"
        except Exception as error:
            if not transient_reason(error):
                raise
            trouble = "Postgres did not confirm its lock on the account"
        if trouble:
            effect = (
                "What it had sent to Stripe before may have taken effect."
                if self._has_written
                else "It changed nothing at Stripe."
            )
            message = f"The change to {self._account_id!r} was stopped, because {trouble}. {effect}"
            raise PassingFault("account_busy", f"{message} Try again shortly.", retry_after=5)
        self._has_written = True

    async def _renew(self) -> bool:
        """Extends the lease. One that merely expired is still good: a takeover replaces the token."""
        return bool(await self._pool.fetchval(_RENEW, self._account_id, self._token, LEASE))
