"""The one way to change accounts.

The state, its audit lines, its notices and a note for the cache commit together. Then the cache is
updated; if the process dies first, a worker finds the note.
"""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from billing.cache import snapshots
from billing.cache.publish import publish
from billing.cache.snapshots import Update
from billing.context import Context, Transaction
from billing.entitlements.account import COLUMNS, Account, from_row, unknown_account
from billing.journal import Journal
from billing.plumbing.retry import log_wait, may_pass
from billing.quotas.alerts import announce
from billing.quotas.figures import balance_packs


@dataclass
class Change(Transaction):
    journal: Journal
    updates: dict[str, Update] = field(default_factory=dict)

    async def lock(self, ids: Iterable[str]) -> dict[str, Account]:
        """The accounts that exist, locked. Call it before locking any other row of theirs."""
        rows = await self.db.fetch(
            f"""SELECT {COLUMNS} FROM tallyd.accounts a WHERE id = ANY ($1::text[])
                ORDER BY id FOR NO KEY UPDATE""",
            list(ids),
        )
        return {row["id"]: from_row(row) for row in rows}

    async def lock_one(self, account_id: str) -> Account:
        if account := (await self.lock([account_id])).get(account_id):
            return account
        raise unknown_account(account_id)

    def touch(self, account_id: str, *, usage_only: bool = False) -> Update:
        """Marks an account as changed or erased: the gate is told, and thresholds are checked."""
        update = self.updates.get(account_id) or self.updates.setdefault(account_id, Update())
        update.whole |= not usage_only
        return update


@asynccontextmanager
async def changing(ctx: Context) -> AsyncIterator[Change]:
    fresh = []
    async with ctx.transaction(by_key=True) as tx:
        change = Change(tx.db, tx.now, tx.catalog, Journal(ctx.cause, no_mail=ctx.no_mail))
        yield change
        if change.updates:
            if with_packs := await snapshots.note(tx, change.updates):
                await balance_packs(tx, with_packs)
            fresh = await snapshots.take(tx, change.updates)
            await announce(tx, change.journal, (each.figures for each in fresh if each.figures))
        await change.journal.write(tx)
    if ctx.dry_run:
        return
    change.journal.log()
    try:
        await publish(ctx, tx.catalog, tx.now, fresh)
    except Exception as error:
        if not may_pass(error):
            raise
        log_wait("the cache will be updated later", error)
