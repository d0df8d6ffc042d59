"""Writing snapshots to Redis."""

from collections.abc import Collection
from datetime import datetime

from billing.cache import receipts, snapshots
from billing.cache.encoding import Encoder
from billing.cache.loading import load_users
from billing.cache.snapshots import Snapshot
from billing.cache.steps import perform
from billing.cache.weeding import weed
from billing.catalog.model import Catalog
from billing.context import Context
from billing.errors import NewerVersion


async def publish(
    ctx: Context, catalog: Catalog, now: datetime, fresh: list[Snapshot]
) -> list[str]:
    """Returns the accounts whose audited snapshot was older than what Redis holds.

    Raises `NewerVersion`, once the others are published, if a newer version has written to any.
    """
    encoder, wanted = Encoder(catalog), len(fresh)
    fresh = [each for each in fresh if not each.has_newer_note]
    asked = await perform(ctx, now, (step for each in fresh for step in encoder.encode(each)))
    newer = {account for (account,) in asked["newer"]}
    fresh = [each for each in fresh if each.account_id not in newer]
    await load_users(ctx, now, asked["load_users"])
    await weed(ctx, catalog, now, fresh, asked)
    if asked["republish"]:
        await republish(ctx, [account for (account,) in asked["republish"]], whole=True)
    if fresh:
        await receipts.settle(ctx, [note for snapshot in fresh for note in snapshot.notes])
    if len(fresh) < wanted:
        raise NewerVersion(
            "A newer version of tallyd has written some accounts' snapshots for the gate, and this "
            "one cannot update them. Their changes wait in Postgres for an upgraded worker."
        )
    return [account for (account,) in asked["ahead"]]


async def republish(ctx: Context, ids: Collection[str], *, whole: bool) -> list[str]:
    """With `whole`, all that Redis holds of the accounts is made to agree with Postgres."""
    async with ctx.transaction(by_key=True) as tx:
        fresh = await snapshots.take(tx, ids, whole=whole)
    return await publish(ctx, tx.catalog, tx.now, fresh)
