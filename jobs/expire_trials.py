"""Reminds accounts whose trial ends soon, and expires the trials that have ended."""

from billing.accounts.trials import TrialSweep, sweep_trials
from billing.context import Context
from jobs import Arguments


async def run(ctx: Context, args: Arguments) -> TrialSweep:
    return await sweep_trials(ctx)
