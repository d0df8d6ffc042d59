"""`POST /v1/consume` and a view read, beside an empty route on the same server.

The empty route is the first route of the same `tallyd api` process, behind the same middleware. It
checks no key, and it passes through FastAPI's router, which the gate's routes skip. 32 connections
each send a request when the last is answered; the generator's own share of a core is reported, to
show that it is not the limit. Consuming goes round 1,000 workspaces while a worker counts the
events. The view has 20 rows.
"""

from functools import partial
from itertools import cycle, islice
from time import process_time

import orjson

from bench.rig.lab import Lab
from bench.rig.load import request, send
from bench.rig.results import Row, alternate, at_least, expect
from bench.rig.seeding import workspace_id
from bench.rig.traffic import APP
from billing.views.registry import create_view

ACCOUNTS = 1000
CONNECTIONS = 32
WARM_UP = 200
VIEW = "SELECT id, plan, created_at FROM tallyd.accounts ORDER BY id LIMIT 20"


async def run(lab: Lab) -> list[Row]:
    count = lab.size(15_000, least=500)
    bodies = ({"workspace": workspace_id(n), "meter": "events"} for n in range(ACCOUNTS))
    routes = (
        [request("POST", "/v1/consume", APP, orjson.dumps(body)) for body in bodies],
        [request("GET", "/empty", APP)],
        [request("GET", "/v1/views/accounts", APP)],
    )
    busy = []
    async with (
        lab.site("api", ACCOUNTS) as site,
        site.start("worker"),
        site.start("api", module="bench.rig.empty_route") as api,
    ):
        await create_view(site.ctx, "accounts", VIEW, "manual")

        async def rate(requests: list[bytes]) -> float:
            await send(api.port, islice(cycle(requests), WARM_UP), CONNECTIONS)
            before = process_time()
            seconds = await send(api.port, islice(cycle(requests), count), CONNECTIONS)
            busy.append((process_time() - before) / seconds)
            await site.wait_until_idle()
            return count / seconds

        consume, empty, view = await alternate(lab.runs, *(partial(rate, each) for each in routes))
        expect("units counted", await site.counted(), (WARM_UP + count) * lab.runs)
    targets = at_least(0.5, times=True), at_least(0.7, times=True)
    view_targets = at_least(0.25, times=True), at_least(0.5, times=True)
    note = f"the load generator used at most {max(busy):.0%} of a core, on any route."
    return [
        Row("`POST /v1/consume`", "/s", consume, "an empty route", empty, *targets, note),
        Row("A view read", "/s", view, "an empty route", empty, *view_targets),
    ]
