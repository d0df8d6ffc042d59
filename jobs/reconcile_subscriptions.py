"""Compares every subscription with Stripe, and reports what it corrected."""

from billing.context import Context
from billing.subscriptions.reconcile import Reconciled, reconcile
from jobs import Arguments


async def run(ctx: Context, args: Arguments) -> Reconciled:
    return await reconcile(ctx)
