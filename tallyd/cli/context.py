"""Calling a function of `billing` from a command, with an open `Context`."""

from collections.abc import Awaitable, Callable
from typing import Concatenate, ParamSpec, TypeVar

import uvloop

from billing.context import Context, open_context
from billing.migrations import require_current
from tallyd.instance import current_settings
from tallyd.logs import configure_logs

P = ParamSpec("P")
T = TypeVar("T")
Action = Callable[Concatenate[Context, P], Awaitable[T]]


def call(action: Action[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    settings = current_settings()
    configure_logs(settings, "warning")

    async def connected() -> T:
        async with open_context(settings, "command line") as ctx:
            await require_current(ctx.pool)
            return await action(ctx, *args, **kwargs)

    return uvloop.run(connected())


def with_dry_run(dry_run: bool, action: Action[P, T]) -> Action[P, T]:
    return lambda ctx, /, *args, **kwargs: action(
        ctx.because(ctx.cause, dry_run=dry_run), *args, **kwargs
    )
