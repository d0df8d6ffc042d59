"""Warns and queues accounts due for deletion, and deletes old events and records."""

from dataclasses import dataclass

from billing.context import Context
from billing.plumbing.tally import Tally
from billing.retention.deletion import sweep_deletions
from billing.retention.pruning import drop_old_events, prune
from jobs import Arguments


@dataclass
class Result:
    warned: Tally
    queued: Tally
    events_dropped: int
    pruned: dict[str, int]


async def run(ctx: Context, args: Arguments) -> Result:
    deletions = await sweep_deletions(ctx)
    return Result(deletions.warned, deletions.queued, await drop_old_events(ctx), await prune(ctx))
