"""Publishing snapshots to Redis, and doing what the script then asks of Postgres."""

from collections.abc import Collection, Sequence
from datetime import datetime

from billing.cache import snapshots
from billing.cache.encoding import Encoder
from billing.cache.repair import repair_cache
from billing.cache.rollback_detection import ack_published
from billing.cache.snapshots import Snapshot
from billing.cache.steps import Step, chunked_steps, run_steps
from billing.catalog.model import Catalog
from billing.context import Context
from billing.errors import NewerVersion
from billing.plumbing.postgres import columns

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


async def publish(
    ctx: Context, catalog: Catalog, now: datetime, fresh: list[Snapshot]
) -> list[str]:
    """Writes snapshots, and returns the audited accounts of which Redis had a newer version.

    Raises `NewerVersion`, once the others are published, if a newer version has written to any.
    """
    encoder, wanted = Encoder(catalog), len(fresh)
    fresh = [each for each in fresh if not each.has_newer_update]
    requests = await run_steps(ctx, now, (step for each in fresh for step in encoder.encode(each)))
    newer = {account for (account,) in requests["newer"]}
    fresh = [each for each in fresh if each.account_id not in newer]
    await load_users(ctx, now, requests["load_users"])
    await repair_cache(ctx, catalog, now, fresh, requests)
    if requests["republish"]:
        await republish(ctx, [account for (account,) in requests["republish"]], whole=True)
    if fresh:
        await ack_published(ctx, [id for snapshot in fresh for id in snapshot.outbox_ids])
    if len(fresh) < wanted:
        raise NewerVersion(
            "A newer version of tallyd has written some accounts' snapshots for the gate, and this "
            "one cannot update them. Their changes wait in Postgres for an upgraded worker."
        )
    return [account for (account,) in requests["ahead"]]


async def republish(ctx: Context, ids: Collection[str], *, whole: bool) -> list[str]:
    """Publishes accounts as they are now. With `whole`, all that Redis has is checked too."""
    async with ctx.transaction(by_key=True) as tx:
        fresh = await snapshots.load_snapshots(tx, ids, whole=whole)
    return await publish(ctx, tx.catalog, tx.now, fresh)


async def load_users(ctx: Context, now: datetime, windows: Sequence[tuple[object, ...]]) -> None:
    """Fills the gate's sets of users, by (account, version, meter, window's start in seconds)."""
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
