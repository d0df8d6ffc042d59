"""Whether a flood of usage delays webhooks or an hourly job.

With one worker, 25 webhooks are timed from post to the gate, and `recompute_counters` from its
request to its end: once at rest, and once while 8 MB of usage is kept waiting. A requested run takes
the same place in the queue as a scheduled one. Its delay is the part that it did not spend running.
"""

from dataclasses import dataclass
from statistics import median

from bench.latency import webhook_latencies
from bench.rig.flooding import ACCOUNTS, flood
from bench.rig.lab import Lab, Site
from bench.rig.processes import Process
from bench.rig.results import Row, at_most, expect

WARM_UP = 2
TARGETS = {"webhook_median": (at_most(4, times=True), at_most(2, times=True))}


@dataclass(frozen=True)
class Probe:
    """The times of webhooks and of an hourly job, in milliseconds."""

    webhook_median: float
    webhook_slowest: float
    job_delay: float
    job_total: float


async def _probe(site: Site, receiver: Process, accounts: range) -> Probe:
    millis = await webhook_latencies(site, receiver, accounts)
    job = await site.run_job("recompute_counters")
    expect("checked, drifted", (job.result["accounts"], job.result["drifted"]), (site.accounts, 0))
    assert job.finished_at and job.seconds
    total = (job.finished_at - job.queued_at).total_seconds()
    return Probe(median(millis), max(millis), (total - job.seconds) * 1000, total * 1000)


async def run(lab: Lab) -> list[Row]:
    each = lab.size(25, least=3)
    needed = WARM_UP + 2 * each * lab.runs
    turns = (range(first, first + each) for first in range(WARM_UP, needed, each))
    calm, flooded = [], []
    async with (
        lab.site("flood", max(ACCOUNTS, needed)) as site,
        site.start("worker"),
        site.start("receiver") as receiver,
    ):
        await _probe(site, receiver, range(WARM_UP))
        for _ in range(lab.runs):
            calm.append(await _probe(site, receiver, next(turns)))
            async with flood(site, receiver, lab.size(8)):
                flooded.append(await _probe(site, receiver, next(turns)))
    names = {
        "webhook_median": "a webhook to the gate, median",
        "webhook_slowest": "a webhook to the gate, slowest",
        "job_delay": "an hourly job's delay",
        "job_total": "an hourly job, requested to done",
    }
    rows = []
    for field, name in names.items():
        ours, at_rest = ([getattr(probe, field) for probe in side] for side in (flooded, calm))
        must, aim = TARGETS.get(field, (None, None))
        rows.append(Row(f"In a usage flood: {name}", "ms", ours, "at rest", at_rest, must, aim))
    return rows
