"""Starting a process that needs Postgres."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from time import monotonic

import structlog

from billing.catalog.model import Catalog
from billing.context import Context, open_context
from billing.errors import NewerVersion
from billing.operations.deploy_preview import Preview
from billing.plumbing.retry import log_wait, transient_reason
from billing.plumbing.settings import Settings
from worker.startup import prepare

# A process that starts while a server restarts waits for it, and a wrong URL is still told soon.
WAIT_SECONDS = 20

log = structlog.get_logger()


@asynccontextmanager
async def start_context(
    settings: Settings,
    catalog: Catalog,
    *,
    release: bool = False,
    first_name: str | None = None,
    force: bool = False,
    show: Callable[[Preview], object] | None = None,
) -> AsyncIterator[Context]:
    deadline = monotonic() + (0 if release else WAIT_SECONDS)
    while True:
        async with AsyncExitStack() as stack:
            try:
                ctx = await stack.enter_async_context(open_context(settings))
                try:
                    await prepare(
                        ctx,
                        catalog,
                        release=release,
                        keep_newer=True,
                        force=force,
                        show=show,
                        first_name=first_name,
                    )
                except NewerVersion as newer:
                    # The gate's routes and the receiver need no catalog, so the process starts.
                    log_wait("waiting", newer)
            except Exception as error:
                if not (reason := transient_reason(error)) or monotonic() >= deadline:
                    raise
                log.warning("waiting for Postgres or Redis", reason=reason)
            else:
                yield ctx
                return
        await asyncio.sleep(1)
