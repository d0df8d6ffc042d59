"""Queues any quota emails and app events that are due and were missed."""

from dataclasses import dataclass

from billing.context import Context
from billing.plumbing.tally import Tally
from billing.usage.sweeps import send_missed_alerts
from jobs import Sweep


@dataclass
class Result:
    announced: Tally


async def run(ctx: Context, args: Sweep) -> Result:
    return Result(await send_missed_alerts(ctx, only_changed=args.only_changed))
