"""Usage from HTTP batch to committed and summarised, beside single INSERTs.

100,000 events of 1,000 accounts go to a receiver in batches of 1,000 over 4 connections. The clock
stops when one worker has drained the stream. The baseline writes the same mix into the same table,
with its indexes, over one connection: a prepared INSERT and a commit for each of 3,000 events. It
parses nothing, skips no repeats and summarises nothing. The table is emptied before each turn, and
each side's input is made before its clock starts.
"""

from datetime import timedelta
from time import perf_counter

import orjson

from bench.rig.lab import Lab, Site
from bench.rig.load import send
from bench.rig.processes import Process
from bench.rig.results import Row, alternate, at_least, expect
from bench.rig.traffic import usage_events, usage_requests
from billing.plumbing.postgres import connect
from billing.plumbing.streams import USAGE

ACCOUNTS = 1000
CONNECTIONS = 4
COLUMNS = ("at", "quantity", "workspace", "id", "account_id", "meter", "user_id", "metadata")
_EMPTY = "TRUNCATE tallyd.usage_events"
_STORED = "SELECT count(*) FROM tallyd.usage_events"
_INSERT = f"""
    INSERT INTO tallyd.usage_events ({", ".join(COLUMNS)}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
"""


async def usage_rate(site: Site, receiver: Process, count: int) -> float:
    requests = usage_requests(usage_events(count, ACCOUNTS))
    await site.value(_EMPTY)
    before, started = await site.counted(), perf_counter()
    await send(receiver.port, requests, CONNECTIONS)
    await site.drained(USAGE)
    seconds = perf_counter() - started
    expect("events stored", await site.value(_STORED), count)
    expect("units counted", await site.counted() - before, count)
    await site.wait_until_idle()
    return count / seconds


async def _insert_rate(site: Site, count: int) -> float:
    now = await site.ctx.now()
    rows = [
        (
            *(now + timedelta(microseconds=index), 1, event["workspace"], event["id"]),
            *(event["workspace"].replace("ws_", "acct_"), event["meter"], event["user"]),
            orjson.dumps(event["metadata"]).decode() if "metadata" in event else None,
        )
        for index, event in enumerate(usage_events(count, ACCOUNTS))
    ]
    db = await connect(site.variables["DATABASE_URL"])
    try:
        await db.execute(_EMPTY)
        insert, started = await db.prepare(_INSERT), perf_counter()
        for row in rows:
            await insert.fetch(*row)
        seconds = perf_counter() - started
    finally:
        await db.close()
    expect("events stored by the baseline", await site.value(_STORED), count)
    return count / seconds


async def run(lab: Lab) -> list[Row]:
    count = lab.size(100_000, least=1000)
    async with (
        lab.site("usage", ACCOUNTS) as site,
        site.start("worker"),
        site.start("receiver") as receiver,
    ):
        await usage_rate(site, receiver, count // 10)
        inserts, ours = await alternate(
            lab.runs,
            lambda: _insert_rate(site, lab.size(3000, least=100)),
            lambda: usage_rate(site, receiver, count),
        )
    work = "Usage, posted to summarised"
    return [Row(work, "events/s", ours, "an INSERT each", inserts, must=at_least(10, times=True))]
