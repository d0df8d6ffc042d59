"""Filling tallyd's tables by set-based SQL, as the product would have filled them."""

from hashlib import md5
from pathlib import Path

from bench.rig.results import expect
from billing.cache.upkeep import is_ready, rebuild_if_lost
from billing.context import Context
from billing.plumbing.redis import command
from tallyd_client import keys

CATALOG = Path(__file__).with_name("catalog.toml").read_text()
UNITS_PER_ACCOUNT = 100
_SEED_SECONDS = 3600
_CUSTOMERS = Path(__file__).with_name("customers.sql").read_text()

# Each window is 2 to 27 days old, so none ends during a run.
_ACCOUNTS = """
    WITH made AS (
        INSERT INTO tallyd.accounts
            (id, email, created_at, plan, plan_source, window_start, window_end, version)
        SELECT 'acct_' || left(md5(n::text), 16), 'owner' || n || '@example.com',
               start - interval '720 hours', 'free', 'default plan', start, start + interval '720 hours', 1
        FROM generate_series(0, $1 - 1) n, LATERAL (
            SELECT date_trunc('second', $2::timestamptz) - interval '48 hours'
                   - (n::bigint * 7919 % 2160000) * interval '1 second') s (start)
        RETURNING id
    )
    INSERT INTO tallyd.workspaces (id, account_id) SELECT replace(id, 'acct_', 'ws_'), id FROM made
"""
_INDEXES = """
    SELECT coalesce('ALTER TABLE ' || indrelid::regclass || ' DROP CONSTRAINT ' || conname,
                    'DROP INDEX ' || indexrelid::regclass),
           coalesce('ALTER TABLE ' || indrelid::regclass || ' ADD CONSTRAINT ' || conname || ' '
                    || pg_get_constraintdef(c.oid), pg_get_indexdef(indexrelid))
    FROM pg_index LEFT JOIN pg_constraint c ON conindid = indexrelid
    WHERE indrelid = 'tallyd.usage_events'::regclass
"""


def account_id(number: int) -> str:
    return f"acct_{md5(b'%d' % number).hexdigest()[:16]}"


def workspace_id(number: int) -> str:
    return account_id(number).replace("acct_", "ws_")


async def seed_accounts(ctx: Context, count: int) -> None:
    async with ctx.transaction() as tx:
        await tx.db.execute(_ACCOUNTS, count, tx.now)
    await ctx.pool.execute("ANALYZE tallyd.accounts, tallyd.workspaces")
    await _publish(ctx)


async def seed_customers(ctx: Context, count: int) -> None:
    """Accounts as in customers.sql, with no history and no cache, which take far longer."""
    async with ctx.transaction() as tx:
        await tx.db.execute(_ACCOUNTS, count, tx.now, timeout=_SEED_SECONDS)
        await tx.db.execute("ANALYZE tallyd.accounts")
        await tx.db.execute(_CUSTOMERS, timeout=_SEED_SECONDS)


async def seed_history(ctx: Context, events_per_visit: int = 10) -> None:
    """See history.sql. The raw events' indexes are built afterwards, which is far quicker."""
    async with ctx.transaction() as tx:
        indexes = await tx.db.fetch(_INDEXES)
        for statement in (
            "SET LOCAL work_mem = '256MB'; SET LOCAL maintenance_work_mem = '512MB'",
            f"SET LOCAL seed.events_per_visit = {events_per_visit:d}",
            *(drop for drop, _ in indexes),
            _CUSTOMERS,
            Path(__file__).with_name("history.sql").read_text(),
            *(create for _, create in indexes),
        ):
            await tx.db.execute(statement, timeout=_SEED_SECONDS)
    await ctx.pool.execute("VACUUM ANALYZE", timeout=_SEED_SECONDS)
    await _publish(ctx)


async def _publish(ctx: Context) -> None:
    await command(ctx.redis, "HDEL", keys.META, "ready")
    await rebuild_if_lost(ctx)
    expect("the cache is whole", await is_ready(ctx), True)
