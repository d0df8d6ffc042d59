"""Copies changed account email addresses to their Stripe customers."""

from billing.context import Context
from billing.plumbing.tally import Tally
from billing.subscriptions.sync.customers import pass_on_addresses
from jobs import Arguments


async def run(ctx: Context, args: Arguments) -> Tally:
    return await pass_on_addresses(ctx)
