"""The hot paths read the rows that they need, and no large table whole.

Postgres's own counters are the witness, so they cover every statement that the product runs, those
in functions and foreign keys too, and catch a walk through a whole index as well as a plain scan.
"""

import json
from contextlib import AsyncExitStack, aclosing

import pytest

from bench.hourly import SWEEPS
from bench.rig.seeding import CATALOG, account_id, seed_accounts, seed_history, workspace_id
from bench.rig.traffic import subscription_events
from billing.accounts.overview import show_account, timeline
from billing.cache.upkeep import flush_cache_outbox
from billing.reports import breakdown, export, history, summary
from schedules.due import find_due_work

pytestmark = pytest.mark.heavy

ACCOUNTS = 5000
LARGE = 1000
# These visit every account on purpose, and each one's own rows of the tables named.
VISITS_ALL = {
    "recompute_counters": {"accounts", "counters", "usage_summaries"},
    "send_quota_alerts": {"accounts", "counters"},
}
READS = """
    SELECT t.relname, c.reltuples, t.seq_tup_read,
           (SELECT coalesce(sum(idx_tup_read), 0)::bigint FROM pg_stat_user_indexes i
            WHERE i.relid = t.relid)
    FROM pg_stat_user_tables t JOIN pg_class c ON c.oid = t.relid
    WHERE t.schemaname = 'tallyd' AND c.reltuples >= $1
"""


async def skip_behind_a_pooler(system):
    async with system.db.acquire() as db:
        if db.get_server_pid() != await db.fetchval("SELECT pg_backend_pid()"):
            pytest.skip("behind a pooler, a session's counters cannot be flushed")


async def on_every_connection(pool, statement):
    async with AsyncExitStack() as stack:
        for _ in range(pool.get_max_size()):
            await (await stack.enter_async_context(pool.acquire())).execute(statement)


async def read_whole(system, work, may_visit=()):
    """The large tables of which the work read more than half, and how."""

    async def reads():
        await on_every_connection(system.db, "SELECT pg_stat_force_next_flush()")
        return {name: figures for name, *figures in await system.db.fetch(READS, LARGE)}

    before = await reads()
    await work
    found = {}
    for table, (rows, scanned, indexed) in (await reads()).items():
        scanned, indexed = scanned - before[table][1], indexed - before[table][2]
        # A sweep's chunk is as large as all of these accounts, so scanning them is right.
        if table in may_visit and (table == "accounts" or not scanned):
            continue
        if scanned + indexed > rows / 2:
            found[table] = f"{scanned} rows by scan and {indexed} by index, of {rows:.0f}"
    return found


async def aggregate(system):
    events = [
        {"workspace": workspace_id(n % 5), "meter": "events", "id": f"e{n}", "user": f"u{n}"}
        for n in range(7)
    ]
    outcome = await system.use_all([*events, events[0]])
    assert outcome["counted"] == 7


async def apply_webhooks(system):
    for event in subscription_events(range(7, 8)):
        await system.run("process_webhook", event_id=event["id"], payload=json.dumps(event))
    assert (await show_account(system.ctx, account_id(7))).plan == "pro"


async def sweep(system, which):
    due = [account_id(which.offset + 100 * n) for n in (1, 2, 3)]
    await system.db.execute(which.make_due, due)
    result = await system.run(which.job)
    for key in which.count:
        result = result[key]
    assert result == len(due)


@pytest.mark.parametrize("plans", ["force_custom_plan", "force_generic_plan"])
async def test_no_hot_path_reads_a_large_table_whole(start, plans):
    system = await start(CATALOG, now=None)
    ctx, account = system.ctx, account_id(2)
    await skip_behind_a_pooler(system)
    await seed_accounts(ctx, ACCOUNTS)
    await seed_history(ctx, events_per_visit=1)
    await on_every_connection(system.db, f"SET plan_cache_mode = {plans}")

    unindexed = system.db.fetch("SELECT FROM tallyd.usage_events WHERE quantity < 0")
    assert list(await read_whole(system, unindexed)) == ["usage_events"]

    paths = {
        "aggregating a batch": lambda: aggregate(system),
        "a webhook": lambda: apply_webhooks(system),
        "the tick's survey": lambda: find_due_work(ctx),
        "the cache's upkeep": lambda: flush_cache_outbox(ctx),
        **{which.job: lambda which=which: sweep(system, which) for which in SWEEPS},
        **{
            f"{job}, as scheduled": lambda job=job: system.run(job, only_changed=True)
            for job in VISITS_ALL
        },
        "sending notices": lambda: system.run("send_notices"),
        "account show": lambda: show_account(ctx, account),
        "the timeline": lambda: timeline(ctx, account),
        "the summary": lambda: summary(ctx, account),
        "a rolling summary": lambda: summary(ctx, account, rolling="30d"),
        "the history": lambda: history(ctx, account),
        "usage by user": lambda: breakdown(ctx, account, "user"),
        "usage by workspace": lambda: breakdown(ctx, account, "workspace"),
    }
    offences = [
        f"{name} read {table}: {how}"
        for name, path in paths.items()
        for table, how in (await read_whole(system, path(), VISITS_ALL.get(name, ()))).items()
    ]
    assert not offences, "\n".join(offences)


@pytest.mark.unmigrated
async def test_a_plan_made_for_an_empty_table_finds_an_account_by_its_primary_key(system):
    await system.db.execute("ANALYZE tallyd.accounts")
    async with system.ctx.transaction(by_key=True) as tx:
        for condition in ("id = 'acme'", "id = ANY ('{a,b}')"):
            plan = await tx.db.fetch(f"EXPLAIN SELECT email FROM tallyd.accounts WHERE {condition}")
            assert "accounts_pkey" in str(plan)


@pytest.mark.parametrize("analysed", [False, True])
async def test_the_tick_does_not_read_a_backlog_of_notices(system, analysed):
    await skip_behind_a_pooler(system)
    write = """INSERT INTO tallyd.notices (account_id, channel, kind, data, created_at, next_try_at,
                                           state)
               SELECT 'acme', 'app', 'account.changed', '{}', tallyd.now(), tallyd.now(), $1
               FROM generate_series(1, 5000)"""
    await system.create()
    await system.db.execute("ALTER TABLE tallyd.notices SET (autovacuum_enabled = false)")
    await system.db.execute(write, "sent")
    await system.db.execute("ANALYZE tallyd.notices")
    for _ in range(2):
        await system.db.execute(write, "pending")
    if analysed:
        await system.db.execute("ANALYZE tallyd.notices")
    assert await read_whole(system, find_due_work(system.ctx)) == {}


async def test_a_part_of_an_accounts_past_is_found_without_reading_the_rest(system):
    await skip_behind_a_pooler(system)
    await system.create()
    await system.db.execute(
        """INSERT INTO tallyd.usage_events
           SELECT tallyd.now() + n * interval '1 minute', 1, 'shop', n, 'acme', 'events'
           FROM generate_series(1, 20000) n;
           ANALYZE tallyd.usage_events"""
    )
    await system.advance("15d")

    async def first_page():
        async with aclosing(export.export(system.ctx, "acme", as_csv=False)) as pages:
            assert (await anext(pages) + await anext(pages)).count("\n") == export.PAGE

    span = {"start": "2027-01-09T10:20:00Z", "end": "2027-01-11T10:40:00Z"}
    for work in (
        first_page(),
        history(system.ctx, "acme", **span),
        breakdown(system.ctx, "acme", "user", **span),
        system.db.fetch(
            "SELECT * FROM tallyd.usage_between('acme', '2027-01-05 10:20Z', '2027-01-09 3:10Z')"
        ),
    ):
        assert await read_whole(system, work) == {}
