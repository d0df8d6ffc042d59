"""The workers' figures for `/metrics` and the console: attempts, backlogs and drift."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from redis import RedisError

from billing.context import Context
from billing.plumbing.queue import depth
from billing.plumbing.redis import Redis, command, run_script
from billing.plumbing.streams import USAGE
from tallyd_client.keys import PREFIX
from tallyd_client.scripts import Script
from worker.heartbeat import live_workers
from worker.runs import Attempt

BUCKETS = (0.01, 0.05, 0.25, 1.0, 5.0, 30.0, 300.0, float("inf"))
# All workers add to one hash, so that any process can report for them all.
_TOTALS = PREFIX + "job_totals"
_ADD = Script(f"""
    redis.call('HINCRBYFLOAT', '{_TOTALS}', ARGV[1] .. ' outcome ' .. ARGV[2], 1)
    redis.call('HINCRBYFLOAT', '{_TOTALS}', ARGV[1] .. ' bucket ' .. ARGV[3], 1)
    redis.call('HINCRBYFLOAT', '{_TOTALS}', ARGV[1] .. ' seconds sum', ARGV[4])
""")

Outcome = Literal["done", "retried", "parked"]


async def record_attempt(redis: Redis, attempt: Attempt, outcome: Outcome) -> None:
    seconds = attempt.seconds
    bucket = next(bound for bound in BUCKETS if seconds <= bound)
    with suppress(RedisError):
        await run_script(redis, _ADD, attempt.job, outcome, str(bucket), f"{seconds:.6f}")


@dataclass
class Totals:
    outcomes: dict[str, float] = field(default_factory=dict)
    # Upper bound -> attempts that took longer than the bound before it, and at most this one.
    buckets: dict[float, float] = field(default_factory=lambda: dict.fromkeys(BUCKETS, 0.0))
    seconds: float = 0.0


async def read_totals(redis: Redis) -> dict[str, Totals]:
    """The attempts of each job, over all workers, since Redis last lost its data."""
    totals: dict[str, Totals] = defaultdict(Totals)
    for name, amount in (await command(redis, "HGETALL", _TOTALS)).items():
        job, kind, label = name.decode().rsplit(" ", 2)
        if kind == "outcome":
            totals[job].outcomes[label] = float(amount)
        elif kind == "bucket":
            totals[job].buckets[float(label)] = float(amount)
        else:
            totals[job].seconds = float(amount)
    return dict(totals)


@dataclass(frozen=True)
class Health:
    now: datetime
    worker_names: list[str]
    queue_depth: int
    queue_lag_seconds: float
    stream_depth: int
    stream_lag_seconds: float
    outbox_pending: int
    outbox_age_seconds: float
    parked: int
    ops_alerts: int

    @property
    def workers(self) -> int:
        return len(self.worker_names)


async def read_health(ctx: Context) -> Health:
    [(now, pending, oldest, parked, alerts)] = await ctx.pool.fetch(
        """SELECT tallyd.now(), count(*), min(created_at),
                  (SELECT count(*) FROM tallyd.runs WHERE state = 'parked')
                  + (SELECT count(*) FROM tallyd.notices WHERE state = 'parked'),
                  (SELECT count(*) FROM tallyd.ops_alerts)
           FROM tallyd.notices WHERE state = 'pending'"""
    )
    age = max((now - oldest).total_seconds(), 0) if oldest else 0
    workers, queue, stream = (
        await live_workers(ctx.redis),
        await depth(ctx.redis),
        await USAGE.backlog(ctx.redis),
    )
    return Health(now, workers, *queue, *stream, pending, age, parked, alerts)


async def drift_found(ctx: Context) -> dict[str, int]:
    """What each job that looks for drift corrected in its last run."""
    counters = await _last_result(ctx, "recompute_counters")
    mirror = await _last_result(ctx, "reconcile_subscriptions")
    return {
        "recompute_counters": counters.get("drifted", 0),
        "reconcile_subscriptions": mirror.get("corrected", {}).get("count", 0),
    }


async def _last_result(ctx: Context, job: str) -> dict[str, Any]:
    """The result of the job's newest real run that succeeded; empty if there is none."""
    result = await ctx.pool.fetchval(
        """SELECT result FROM tallyd.runs WHERE job = $1 AND state = 'done' AND NOT dry_run
           ORDER BY finished_at DESC LIMIT 1""",
        job,
    )
    return result or {}
