"""Finds overdue invoices, and subscriptions that have been unpaid for too long."""

from billing.context import Context
from billing.plumbing.tally import Tally
from billing.subscriptions.invoices.dunning import review_unpaid
from jobs import Arguments


async def run(ctx: Context, args: Arguments) -> Tally:
    return await review_unpaid(ctx)
