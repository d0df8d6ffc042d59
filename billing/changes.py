"""The one way to change accounts.

The state, its audit lines, its notices and a row in the cache's outbox commit together. Then the
cache is updated; if the process dies first, a worker finds that row.
"""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from billing.cache import snapshots
from billing.cache.publish import publish
from billing.cache.snapshots import CacheUpdate
from billing.context import Context, Transaction
from billing.entitlements.account import ACCOUNT_COLUMNS, Account, account_from_row, unknown_account
from billing.journal import Journal
from billing.packs.repository import add_missed_periods
from billing.plumbing.retry import log_wait, transient_reason
from billing.quotas.alerts import announce_thresholds
from billing.quotas.figures import update_pack_ledgers


@dataclass
class Change(Transaction):
    journal: Journal
    updates: dict[str, CacheUpdate] = field(default_factory=dict)
    # By account: whether all its new usage has been drawn from its packs without a replay.
    is_drawn: dict[str, bool] = field(default_factory=dict)

    async def lock(self, ids: Iterable[str]) -> dict[str, Account]:
        """Locks and returns the existing accounts. Call it before locking any other row of theirs."""
        rows = await self.db.fetch(
            f"""SELECT {ACCOUNT_COLUMNS} FROM tallyd.accounts a WHERE id = ANY ($1::text[])
                ORDER BY id FOR NO KEY UPDATE""",
            list(ids),
        )
        accounts = {row["id"]: account_from_row(row) for row in rows}
        for account in accounts.values():
            if account.review_at and account.review_at <= self.now and account.pack_meters:
                await add_missed_periods(self, account)
        return accounts

    async def lock_one(self, account_id: str) -> Account:
        if account := (await self.lock([account_id])).get(account_id):
            return account
        raise unknown_account(account_id)

    def touch(self, account_id: str, *, usage_only: bool = False) -> CacheUpdate:
        """Marks an account as changed or erased: the gate is told, and thresholds are checked."""
        update = self.updates.get(account_id) or self.updates.setdefault(account_id, CacheUpdate())
        update.whole |= not usage_only
        return update


async def _replay_ledgers(change: Change, ids: list[str]) -> None:
    if not (ids := [id for id in ids if change.updates[id].whole or not change.is_drawn.get(id)]):
        return
    for account_id, meter, quantity, expires_at in await update_pack_ledgers(change, ids):
        message = f"{quantity} unused {meter} rolled over, until {expires_at:%Y-%m-%d}."
        data = {"meter": meter, "quantity": quantity, "expires_at": expires_at}
        change.journal.audit(account_id, "quota_rolled_over", message, data)


@asynccontextmanager
async def changing(ctx: Context) -> AsyncIterator[Change]:
    fresh = []
    async with ctx.transaction(by_key=True) as tx:
        change = Change(tx.db, tx.now, tx.catalog, Journal(ctx.cause, no_mail=ctx.no_mail))
        yield change
        if change.updates:
            await _replay_ledgers(change, await snapshots.queue_cache_updates(tx, change.updates))
            fresh = await snapshots.load_snapshots(tx, change.updates)
            await announce_thresholds(
                tx, change.journal, (each.figures for each in fresh if each.figures)
            )
        await change.journal.write(tx)
    if ctx.dry_run:
        return
    change.journal.log()
    try:
        await publish(ctx, tx.catalog, tx.now, fresh)
    except Exception as error:
        if not transient_reason(error):
            raise
        log_wait("the cache will be updated later", error)
