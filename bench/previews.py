"""`migrate --dry-run` and `plans simulate` at 100,000 accounts, as commands, from start to exit.

One file shrinks a quota to what 40% of the accounts have used. Another also lists a further price.
A third sets `unpaid_days`, so that every subscription is mapped and judged again. Peak memory is set
beside that at 10,000 accounts. Meanwhile an account is locked every 50 ms, as any change of it would,
and the longest wait is kept.
"""

import asyncio
import json
import sys
from contextlib import suppress
from tempfile import TemporaryFile
from time import perf_counter
from typing import Any, NamedTuple

import psutil

from bench.rig.lab import Lab, Site
from bench.rig.processes import environment
from bench.rig.results import Row, at_most, expect
from bench.rig.seeding import account_id, seed_customers
from billing.changes import changing
from billing.stripe.models import EPOCH, Price, PricedItems, Subscription
from billing.subscriptions.mirror.ordering import VERSIONS, Version

CASES = {
    "`migrate --dry-run`, a quota": ("quota.toml", "migrate", "--dry-run"),
    "`migrate --dry-run`, a quota and a price": ("price.toml", "migrate", "--dry-run"),
    "`migrate --dry-run`, a quota and `unpaid_days`": ("unpaid.toml", "migrate", "--dry-run"),
    "`plans simulate`": ("tallyd.toml", "plans", "simulate", "quota.toml"),
}


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    mb: float
    longest_wait_ms: float


async def _seed(site: Site, accounts: int) -> None:
    await seed_customers(site.ctx, accounts)
    price = Price("price_growth", None, False, "1 month", "prod_growth", 1, 2900, "usd")
    items = PricedItems((price,), None, None)
    state = Subscription(
        "sub", "cus", "active", EPOCH, EPOCH, EPOCH, None, False, items, None, (), None
    )
    await site.ctx.pool.execute(
        """UPDATE tallyd.subscriptions
           SET versions = $1, currency = 'usd', amount = 2900, period_months = 1""",
        VERSIONS.dump_python([Version("read", 0, state)], mode="json"),
    )
    await site.ctx.pool.execute("VACUUM ANALYZE")
    shrunk = (site.folder / "tallyd.toml").read_text().replace("200_000_000", "100")
    (site.folder / "quota.toml").write_text(shrunk)
    (site.folder / "price.toml").write_text(shrunk.replace('"price_pro"', '"price_pro", "price_2"'))
    (site.folder / "unpaid.toml").write_text(f"{shrunk}\n[stripe]\nunpaid_days = 10\n")


async def _run(site: Site, catalog: str, *arguments: str) -> tuple[Cost, Any]:
    variables = {**site.variables, "TALLYD_CATALOG": catalog}
    cpu = mb = wait = 0.0
    with TemporaryFile() as output:
        began = perf_counter()
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "tallyd", *arguments, "--json"),
            env=environment(variables),
            cwd=site.folder,
            stdout=output,
        )
        watched, ended = psutil.Process(process.pid), asyncio.create_task(process.wait())
        while not (await asyncio.wait([ended], timeout=0.05))[0]:
            with suppress(psutil.Error):
                cpu, mb = sum(watched.cpu_times()[:2]), max(mb, watched.memory_info().rss / 1e6)
            asked = perf_counter()
            async with changing(site.ctx) as change:
                await change.lock_one(account_id(2))
            wait = max(wait, perf_counter() - asked)
        cost = Cost(perf_counter() - began, cpu, mb, wait * 1000)
        expect("the exit code", process.returncode, 0)
        output.seek(0)
        return cost, json.load(output)


async def _measure(lab: Lab, full: int) -> dict[str, list[Cost]]:
    costs: dict[str, list[Cost]] = {case: [] for case in CASES}
    async with lab.site("previews", 0) as site:
        await _seed(site, lab.size(full, least=100))
        hit = await site.value("SELECT count(*) FROM tallyd.accounts WHERE plan = 'growth'")
        for case, command in [*CASES.items()] * lab.runs:
            cost, said = await _run(site, *command)
            counted = sum(plan["would_hit_quota"] for plan in said.get("plans", ()))
            expect(f"accounts found by {case}", said.get("accounts_blocked", counted), hit)
            costs[case].append(cost)
    return costs


async def run(lab: Lab) -> list[Row]:
    small, large = await _measure(lab, 10_000), await _measure(lab, 100_000)
    rows = []
    for case, costs in large.items():
        seconds, cpu, mb, waits = zip(*costs, strict=True)
        beside = f"at {lab.size(10_000, least=100):,}", [cost.mb for cost in small[case]]
        rows += [
            Row(f"{case}, at {lab.size(100_000, least=100):,}", "s", seconds, must=at_most(10)),
            Row(f"{case}, the command's CPU", "s", cpu),
            Row(f"{case}, memory", "MB", mb, *beside, at_most(1.1, times=True)),
            Row(f"{case}, the longest wait for an account meanwhile", "ms", waits),
        ]
    return rows
