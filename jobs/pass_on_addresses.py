"""Copies changed account email addresses to their Stripe customers."""

from billing.context import Context
from billing.plumbing.tally import Tally
from billing.subscriptions.sync.customers import push_emails_to_stripe
from jobs import Arguments


async def run(ctx: Context, args: Arguments) -> Tally:
    return await push_emails_to_stripe(ctx)
