"""Completes refunds that were interrupted by a crash or an outage."""

from billing.context import Context
from billing.purchases.refunds import FinishedRefunds, finish_refunds
from jobs import Arguments


async def run(ctx: Context, args: Arguments) -> FinishedRefunds:
    return await finish_refunds(ctx)
