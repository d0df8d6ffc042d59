"""Upgrading a database of 0.1.0 that has 100,000 accounts and 10 million events.

The schema is made by that release's own migrations, and the events have UUIDs for ids. All later
migrations then run as `tallyd migrate` runs them, once. Meanwhile a second connection keeps reading
one row of `tallyd.entitlements`, as an app would.
"""

import asyncio
from time import perf_counter

from bench.rig.lab import Lab
from bench.rig.results import Row, expect
from billing import migrations
from billing.context import open_context
from billing.plumbing.postgres import connect
from billing.plumbing.settings import load_settings

RELEASED = 9
EVENTS_EACH = 100
_SECONDS = 3600

# The indexes are built afterwards, which is far quicker.
_SEED = """
    SET maintenance_work_mem = '512MB';
    INSERT INTO tallyd.accounts (id, email, created_at, window_start, window_end, version)
    SELECT 'acct_' || n, n || '@example.com', now(), now(), now() + interval '720 hours', 1
    FROM generate_series(1, {accounts}) n;
    INSERT INTO tallyd.workspaces (id, account_id) SELECT replace(id, 'acct', 'ws'), id FROM tallyd.accounts;
    INSERT INTO tallyd.audit (account_id, at, kind, message, cause, data)
    SELECT account_id, now(), 'workspace_added', 'Workspace ' || id || ' added.', 'api', '{{}}'
    FROM tallyd.workspaces;
    ALTER TABLE tallyd.usage_events DROP CONSTRAINT usage_events_pkey;
    DROP INDEX tallyd.usage_events_by_account;
    INSERT INTO tallyd.usage_events (at, quantity, workspace, id, account_id, meter, user_id)
    SELECT now() - n * interval '0.25 seconds', 1, 'ws_' || a, md5(n::text)::uuid, 'acct_' || a,
           'events', 'user_' || n % 5
    FROM (SELECT generate_series(1, {events}) AS n) e, LATERAL (SELECT 1 + n / 10 % {accounts}) x (a);
    ALTER TABLE tallyd.usage_events ADD PRIMARY KEY (id, workspace);
    CREATE INDEX usage_events_by_account ON tallyd.usage_events (account_id, at);
    RESET maintenance_work_mem
"""


async def run(lab: Lab) -> list[Row]:
    accounts = lab.size(100_000, least=100)
    events, waits = accounts * EVENTS_EACH, [0.0]
    async with lab.database("migration") as variables:
        db = await connect(variables["DATABASE_URL"])
        try:
            await db.execute("SET statement_timeout = 0")
            for version, (name, sql) in list(migrations.available().items())[:RELEASED]:
                await db.execute(sql)
                await db.execute("INSERT INTO tallyd.migrations VALUES ($1, $2)", version, name)
            for sql in (
                _SEED.format(accounts=accounts, events=events),
                "VACUUM ANALYZE",
                "CHECKPOINT",
            ):
                await db.execute(sql, timeout=_SECONDS)
            async with open_context(load_settings(variables)) as ctx:
                began = perf_counter()
                work = asyncio.create_task(migrations.migrate(ctx.pool))
                while not (await asyncio.wait([work], timeout=0.1))[0]:
                    asked = perf_counter()
                    await db.execute(
                        "SELECT * FROM tallyd.entitlements WHERE workspace = 'ws_1'",
                        timeout=_SECONDS,
                    )
                    waits.append(perf_counter() - asked)
                seconds = perf_counter() - began
                expect("migrations", len(work.result()), len(migrations.available()) - RELEASED)
            kept = await db.fetchval("SELECT count(*) FROM tallyd.usage_events", timeout=_SECONDS)
            expect("events kept", kept, events)
        finally:
            await db.close()
    return [
        Row(f"Migrating from 0.1.0, {events:,} events", "s", [seconds]),
        Row("The longest read of `tallyd.entitlements` meanwhile", "s", [max(waits)]),
    ]
