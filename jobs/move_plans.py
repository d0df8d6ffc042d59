"""Carries on with the moves that `tallyd plans move` has asked for."""

from billing.context import Context
from billing.purchases.moves import AdvancedMoves, advance_moves
from jobs import Arguments


async def run(ctx: Context, args: Arguments) -> AdvancedMoves:
    return await advance_moves(ctx)
