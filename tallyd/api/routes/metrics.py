"""`/metrics`. All of it is read from Postgres and Redis, so any one process reports for all."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import get_args

from fastapi import Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import INF, floatToGoString

from jobs import job_names
from tallyd.api.routing import Ctx, ops_router
from worker.metrics import Health, Outcome, Totals, drift_found, read_health, read_totals
from worker.status import JobStatus, job_statuses

router = ops_router("")

_GAUGES = {
    "workers": "Workers that are alive.",
    "queue_depth": "Jobs that are queued, running or waiting for a retry.",
    "queue_lag_seconds": "How long the oldest due job has been in the queue.",
    "stream_depth": "Batches of usage that are not counted yet.",
    "stream_lag_seconds": "The age of the oldest batch of usage that is not counted yet.",
    "outbox_pending": "Emails and app webhooks that are waiting to be sent.",
    "outbox_age_seconds": "The age of the oldest email or app webhook that is waiting to be sent.",
    "parked": "Jobs, emails and app webhooks that are parked (dead-lettered).",
    "ops_alerts": "Alerts for ops that have not been dismissed.",
}


def _by_job(name: str, text: str, values: Mapping[str, float]) -> Metric:
    # Not `job`, which is the label that Prometheus gives to the scrape itself.
    family = GaugeMetricFamily(name, text, labels=["job_name"])
    for job, value in values.items():
        family.add_metric([job], value)
    return family


@dataclass(eq=False)
class _Scrape(Collector):
    vitals: Health
    totals: Mapping[str, Totals]
    statuses: list[JobStatus]
    drift: Mapping[str, float]

    def collect(self) -> Iterator[Metric]:
        for name, text in _GAUGES.items():
            yield GaugeMetricFamily(f"tallyd_{name}", text, getattr(self.vitals, name))
        yield from self._attempts()
        now = self.vitals.now
        yield _by_job(
            "tallyd_schedule_seconds_since_success",
            "Time since a scheduled job last succeeded; +Inf if it never has.",
            {
                s.job: max((now - at).total_seconds(), 0) if (at := s.last_success_at) else INF
                for s in self.statuses
                if s.schedule
            },
        )
        yield _by_job("tallyd_drift_found", "What the job's last run had to correct.", self.drift)

    def _attempts(self) -> Iterator[Metric]:
        outcomes = CounterMetricFamily(
            "tallyd_job_attempts", "Attempts at a job, by outcome.", labels=["job_name", "outcome"]
        )
        durations = HistogramMetricFamily(
            "tallyd_job_duration_seconds", "How long attempts took.", labels=["job_name"]
        )
        # Zeros too, since `increase` misses the first step of a series that was absent.
        for job in job_names():
            totals = self.totals.get(job, Totals())
            for outcome in get_args(Outcome):
                outcomes.add_metric([job, outcome], totals.outcomes.get(outcome, 0))
            bounds, counts = zip(*sorted(totals.buckets.items()), strict=True)
            buckets = zip(map(floatToGoString, bounds), accumulate(counts), strict=True)
            durations.add_metric([job], list(buckets), totals.seconds)
        yield from (outcomes, durations)


@router.get("/metrics", response_class=PlainTextResponse)
async def get_metrics(ctx: Ctx) -> Response:
    """In Prometheus's text format."""
    statuses = await job_statuses(ctx)
    drift = await drift_found(ctx)
    registry = CollectorRegistry()
    registry.register(
        _Scrape(await read_health(ctx), await read_totals(ctx.redis), statuses, drift)
    )
    return Response(generate_latest(registry), media_type="text/plain; version=0.0.4")
