"""Adds queued usage events to each account's totals."""

from billing.context import Context
from billing.usage.consumer import drain
from billing.usage.ingest import IngestResult
from billing.usage.quarantine import release_quarantined
from jobs import DRAIN_SECONDS, Arguments


async def run(ctx: Context, args: Arguments) -> IngestResult:
    outcome = await drain(ctx, DRAIN_SECONDS)
    outcome.add(await release_quarantined(ctx))
    return outcome
