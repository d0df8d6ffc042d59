"""Adds queued usage events to each account's totals."""

from billing.context import Context
from billing.usage.consumer import drain
from billing.usage.ingest import Outcome
from billing.usage.quarantine import adopt_held
from jobs import DRAIN_SECONDS, Arguments


async def run(ctx: Context, args: Arguments) -> Outcome:
    outcome = await drain(ctx, DRAIN_SECONDS)
    outcome.add(await adopt_held(ctx))
    return outcome
