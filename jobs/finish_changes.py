"""Schedules the rest of a plan change once the customer has confirmed its payment."""

from billing.context import Context
from billing.purchases.awaited_changes import FinishedChanges, finish_changes
from jobs import Arguments


async def run(ctx: Context, args: Arguments) -> FinishedChanges:
    return await finish_changes(ctx)
