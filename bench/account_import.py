"""`tallyd account import` of 100,000 accounts, as a command of its own: its time and peak memory.

Each account has two workspaces, a creation date, an old trial and a Stripe customer. A tenth have a
subscription that waits in the mirror. Memory stands beside that of a file a tenth as long.
"""

import asyncio
import json
import subprocess
import sys
from contextlib import suppress
from time import perf_counter

import psutil

from bench.rig.lab import Lab, Site
from bench.rig.processes import environment
from bench.rig.results import Row, at_most, expect
from bench.rig.traffic import standins
from billing.stripe.events import read_event
from billing.subscriptions.webhooks.processing import Delivery, process_events

_PAYING = "SELECT count(*) FROM tallyd.accounts WHERE plan = 'pro'"


async def _prepare(site: Site, count: int) -> None:
    with (site.folder / "accounts.csv").open("w") as file:
        file.write("id,email,name,workspaces,created_at,trial_ends_at,customer\n")
        for n in range(count):
            day = f"2024-{n % 12 + 1:02}-{n % 14 + 1:02}T{n % 24:02}:{n % 59:02}:00Z"
            file.write(f"a{n},a{n}@example.com,Shop {n},w{n}|x{n},{day},2025-01-01,cus_{n}\n")
    for start in range(0, count, 2000):
        made = (
            standins.subscription(f"sub_{n}", f"cus_{n}", "price_pro")
            for n in range(start, min(start + 2000, count), 10)
        )
        events = (standins.event("customer.subscription.created", each) for each in made)
        await process_events(site.ctx, [Delivery.of(read_event(event)) for event in events])


async def _import(site: Site, outcome: str, count: int) -> tuple[float, float]:
    """Seconds, and the highest resident size in MB, read every 50 ms."""
    command = [sys.executable, "-m", "tallyd", "account", "import", "accounts.csv", "--json"]
    started, peak, result = perf_counter(), 0.0, site.folder / "result.json"
    with (
        result.open("w") as output,
        subprocess.Popen(
            command, env=environment(site.variables), cwd=site.folder, stdout=output
        ) as child,
    ):
        while child.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, psutil.Process(child.pid).memory_info().rss / 1e6)
            await asyncio.sleep(0.05)
    seconds = perf_counter() - started
    expect("the import's exit code", child.returncode, 0)
    expect(f"accounts {outcome}", json.loads(result.read_text())[outcome], count)
    expect("paying accounts", await site.value(_PAYING), len(range(0, count, 10)))
    return seconds, peak


async def run(lab: Lab) -> list[Row]:
    count, figures = lab.size(100_000, least=100), []
    for _ in range(lab.runs):
        async with lab.site("account_import", 0) as site:
            await _prepare(site, count // 10)
            _, small = await _import(site, "created", count // 10)
        async with lab.site("account_import", 0) as site:
            await _prepare(site, count)
            seconds, peak = await _import(site, "created", count)
            again, _ = await _import(site, "unchanged", count)
        figures.append((seconds, again, peak, small))
    times, repeats, peaks, smalls = zip(*figures, strict=True)
    work = f"Importing {count:,} accounts"
    return [
        Row(work, "s", times, must=at_most(120)),
        Row(f"{work} again", "s", repeats),
        Row(
            f"{work}, peak memory",
            "MB",
            peaks,
            "a tenth as many",
            smalls,
            at_most(1.25, times=True),
        ),
    ]
