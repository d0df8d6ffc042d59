"""Ends assigned plans, overrides and grandfathered terms whose time has come, and warns ops before."""

from billing.accounts.adjustments import end_contracts
from billing.context import Context
from billing.plumbing.tally import Tally
from jobs import Arguments


async def run(ctx: Context, args: Arguments) -> Tally:
    return await end_contracts(ctx)
