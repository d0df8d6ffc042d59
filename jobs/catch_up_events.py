"""Fetches and processes Stripe events whose webhooks never arrived."""

from billing.context import Context
from billing.subscriptions.reconcile import CaughtUp, catch_up
from jobs import Arguments


async def run(ctx: Context, args: Arguments) -> CaughtUp:
    return await catch_up(ctx)
