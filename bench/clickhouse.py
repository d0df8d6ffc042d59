"""`recompute_counters` for 100,000 accounts whose meter is 100 million rows in ClickHouse.

Each account has 1,000 raw rows, in 10 different hours, so the query scans them all and returns a
million. ClickHouse is chdb behind the tests' HTTP front, on the same cores. One worker runs the job
three times: with tallyd empty, so that every hour is a correction; with nothing changed; and after
1% of the accounts have used more. Its resident size is read every 10 ms. There is one run of each.
"""

from datetime import timedelta
from importlib import import_module
from typing import Any

from bench.rig.lab import Lab
from bench.rig.processes import watching_memory
from bench.rig.results import Row, at_most, expect

ROWS_PER_ACCOUNT, HOURS = 1000, 10
_SOURCE = '''
[meters.events.source]
url = "${CLICKHOUSE_URL}"
query = """
    SELECT workspace, toStartOfHour(at) AS hour, sum(quantity) AS quantity FROM events
    WHERE at >= {from:DateTime} AND at < {to:DateTime} GROUP BY workspace, hour
"""
'''
_TABLE = """CREATE TABLE events (workspace String, at DateTime('UTC'), quantity UInt32)
            ENGINE MergeTree ORDER BY (workspace, at)"""
# The ids are those of `seeding.workspace_id`. Every seeded window is at least two days old.
_FILL = """
    INSERT INTO events
    SELECT workspace, {start} + intDiv(n, {per_hour}) * 4 * 3600 + n % {per_hour}, 1
    FROM (SELECT 'ws_' || left(lower(hex(MD5(toString(number)))), 16) AS workspace
          FROM numbers({accounts}) ORDER BY workspace) ARRAY JOIN range({rows}) AS n
    SETTINGS max_block_size = 1000
"""


async def run(lab: Lab) -> list[Row]:
    accounts, per_hour = lab.size(100_000, least=100), ROWS_PER_ACCOUNT // HOURS
    standin: Any = import_module("tests.standins.clickhouse")
    rows = []
    with standin.running(lab.folder / "chdb") as server:
        async with (
            lab.site("clickhouse", accounts, more_catalog=_SOURCE) as site,
            site.start("worker", CLICKHOUSE_URL=server.url()) as worker,
            watching_memory(worker) as sizes,
        ):
            hour = (await site.ctx.now()).replace(minute=0, second=0, microsecond=0)
            start = int((hour - timedelta(hours=4 * HOURS)).timestamp())
            server.sql(_TABLE)
            for case, users, each in (
                ("the first run", accounts, ROWS_PER_ACCOUNT),
                ("nothing changed", 0, 0),
                ("1% of accounts changed", accounts // 100, per_hour),
            ):
                server.sql(_FILL.format(start=start, per_hour=per_hour, accounts=users, rows=each))
                job = await site.run_job("recompute_counters", seconds=3600)
                pulled = job.result["sources"]["events"]
                found = pulled["error"], pulled["rows"], pulled["net_change"]
                expect("error, rows and change", found, (None, accounts * HOURS, users * each))
                stored = int(server.sql("SELECT count() FROM events"))
                expect("units counted", await site.counted(), stored)
                assert job.seconds
                work = f"{accounts:,} accounts, {accounts * ROWS_PER_ACCOUNT:,} rows in ClickHouse"
                rows.append(Row(f"{work}: {case}", "s", [job.seconds]))
    return [*rows, Row("The worker's memory meanwhile", "MB", [max(sizes)], must=at_most(200))]
