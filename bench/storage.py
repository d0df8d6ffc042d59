"""Bytes on disk for each usage event.

200,000 events of the `usage` mix go through a receiver and a worker, with times spread over two
days, so the indexes grow as they do in use. Sizes are read after a plain VACUUM. Summaries grow with
active hours and users, not with events, so their share is also given for the sparse seeded data:
100 events an account, in 10 visits.
"""

from datetime import timedelta

from bench.rig.lab import Lab, Site
from bench.rig.load import send
from bench.rig.results import Row, at_most, expect
from bench.rig.traffic import usage_events, usage_requests
from bench.usage import ACCOUNTS, CONNECTIONS

_SIZES = """
    SELECT pg_table_size('tallyd.usage_events'), pg_indexes_size('tallyd.usage_events'),
           (SELECT sum(pg_total_relation_size('tallyd.' || name))::bigint
            FROM unnest(ARRAY['usage_summaries', 'usage_by_user', 'counters']) name)
"""


async def _bytes_each(site: Site, events: int) -> list[float]:
    expect("events stored", await site.value("SELECT count(*) FROM tallyd.usage_events"), events)
    [sizes] = await site.ctx.pool.fetch(_SIZES)
    return [size / events for size in sizes]


async def run(lab: Lab) -> list[Row]:
    count = lab.size(200_000, least=5000)
    async with (
        lab.site("storage", ACCOUNTS) as site,
        site.start("worker"),
        site.start("receiver") as receiver,
    ):
        now, span = await site.ctx.now(), timedelta(days=2)
        events = [
            event | {"at": now - span + span * index / count}
            for index, event in enumerate(usage_events(count, ACCOUNTS))
        ]
        await send(receiver.port, usage_requests(events), CONNECTIONS)
        await site.wait_until_idle()
        await site.ctx.pool.execute("VACUUM")
        table, indexes, summaries = await _bytes_each(site, count)
    seeded = await lab.with_history(10_000)
    *_, sparse = await _bytes_each(seeded, seeded.accounts * 100)
    parts = {
        "the table": table,
        "its indexes": indexes,
        "summaries and counters": summaries,
        "summaries and counters, for sparse usage": sparse,
    }
    whole = [table + indexes + summaries]
    return [
        Row("Stored per event", "bytes", whole, must=at_most(350), aim=at_most(250)),
        *(Row(f"Stored per event: {part}", "bytes", [size]) for part, size in parts.items()),
    ]
