"""Writing snapshots to Redis.

Filling the gate's sets of users from Postgres, a page at a time.
"""

from collections.abc import Collection, Sequence
from datetime import datetime

from billing.cache import receipts, snapshots
from billing.cache.encoding import Encoder
from billing.cache.repair import repair_cache
from billing.cache.snapshots import Snapshot
from billing.cache.steps import Step, chunked_steps, run_steps
from billing.catalog.model import Catalog
from billing.context import Context
from billing.errors import NewerVersion
from billing.plumbing.postgres import columns


async def publish(
    ctx: Context, catalog: Catalog, now: datetime, fresh: list[Snapshot]
) -> list[str]:
    """Returns the accounts whose audited snapshot was older than what Redis holds.

    Raises `NewerVersion`, once the others are published, if a newer version has written to any.
    """
    encoder, wanted = Encoder(catalog), len(fresh)
    fresh = [each for each in fresh if not each.has_newer_note]
    asked = await run_steps(ctx, now, (step for each in fresh for step in encoder.encode(each)))
    newer = {account for (account,) in asked["newer"]}
    fresh = [each for each in fresh if each.account_id not in newer]
    await load_users(ctx, now, asked["load_users"])
    await repair_cache(ctx, catalog, now, fresh, asked)
    if asked["republish"]:
        await republish(ctx, [account for (account,) in asked["republish"]], whole=True)
    if fresh:
        await receipts.ack_published(ctx, [note for snapshot in fresh for note in snapshot.notes])
    if len(fresh) < wanted:
        raise NewerVersion(
            "A newer version of tallyd has written some accounts' snapshots for the gate, and this "
            "one cannot update them. Their changes wait in Postgres for an upgraded worker."
        )
    return [account for (account,) in asked["ahead"]]


async def republish(ctx: Context, ids: Collection[str], *, whole: bool) -> list[str]:
    """With `whole`, all that Redis holds of the accounts is made to agree with Postgres."""
    async with ctx.transaction(by_key=True) as tx:
        fresh = await snapshots.load_snapshots(tx, ids, whole=whole)
    return await publish(ctx, tx.catalog, tx.now, fresh)


PAGE = 20_000

# The page's last window may have more.
_USERS = """
    SELECT n, array_agg(user_id), max(user_id) FROM (
        SELECT w.n, u.user_id
        FROM unnest($1::text[], $2::text[], $3::bigint[], $4::text[])
            WITH ORDINALITY AS w (account, meter, start, after, n), LATERAL (
            SELECT user_id FROM tallyd.window_users
            WHERE account_id = w.account AND window_start = to_timestamp(w.start) AND meter = w.meter
              AND user_id > w.after
            ORDER BY user_id LIMIT $5) u
        ORDER BY w.n, u.user_id LIMIT $5
    ) page GROUP BY n ORDER BY n
"""


async def load_users(ctx: Context, now: datetime, windows: Sequence[tuple[object, ...]]) -> None:
    """Each is (account, version, meter, window's start in seconds)."""
    after = ""
    while windows:
        wanted = (
            (account, meter, start, "" if n else after)
            for n, (account, _, meter, start) in enumerate(windows)
        )
        async with ctx.transaction(by_key=True) as tx:
            rows = await tx.db.fetch(_USERS, *columns(wanted, 4), PAGE)
        steps = [
            s for n, users, _ in rows for s in chunked_steps(("users", *windows[n - 1]), users)
        ]
        done = len(windows)
        if sum(len(users) for _, users, _ in rows) == PAGE:
            done, after = rows[-1][0] - 1, rows[-1][2]
        await run_steps(ctx, now, steps + [Step(("loaded", *window)) for window in windows[:done]])
        windows = windows[done:]
