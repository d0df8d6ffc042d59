"""`reserve`, `settle`, and a `consume` with a cost and two caps, each beside a Redis PING.

The method is that of `gate`. Each block of 100 holds is settled by the next block. The caps are a
daily one for the account and one for each user in the window, both on the meter that is paid in.
"""

from redis import Redis

from bench.rig.lab import Lab
from bench.rig.results import Row, at_most, expect
from bench.rig.seeding import workspace_id
from bench.rig.timing import ACCOUNTS, Call, Timings
from billing.cache.publish import republish
from tallyd_client import Gate

_CATALOG = """
[meters.credits]
[meters.tokens]
costs = { credits = 5 }

[plans.capped]
quotas = { events = 100_000_000, credits = 100_000_000 }
caps = [
  { meter = "credits", per = "day", limit = 10_000_000 },
  { meter = "credits", per = "window", each = "user", limit = 10_000_000 },
]
"""


async def run(lab: Lab) -> list[Row]:
    async with lab.site("holds", ACCOUNTS, more_catalog=_CATALOG) as site:
        moved = await site.ctx.pool.fetch(
            "UPDATE tallyd.accounts SET plan = 'capped', version = version + 1 RETURNING id"
        )
        await republish(site.ctx, [id for (id,) in moved], whole=True)
        url = site.variables["REDIS_URL"]
        async with site.start("worker"):
            with Gate.from_url(url, timeout=10) as gate, Redis.from_url(url) as redis:
                no_user = gate.consume(workspace_id(0), "tokens")
                expect("the caps bind", no_user.error, "user_required")
                calls: dict[str, Call] = {
                    "`Gate.reserve`": lambda w, turn: gate.reserve(w, "events", 40, id=f"r{turn}"),
                    "`Gate.settle`": lambda w, turn: gate.settle(w, "events", 1, id=f"r{turn}"),
                    "`Gate.consume` with a cost and two caps": lambda w, turn: gate.consume(
                        w, "tokens", user=f"user_{turn % 7}"
                    ),
                }
                timings = Timings(
                    calls | {"ping": lambda *_: redis.ping()}, lab.size(100, least=10), lab.runs
                )
            await site.wait_until_idle()
        expect("units counted", await site.counted(), (1 + 1 + 5) * timings.turns)
    of, bound = timings.micros, at_most(3, times=True)
    return [Row(f"{name}, median", "µs", of(name), "PING", of("ping"), bound) for name in calls]
