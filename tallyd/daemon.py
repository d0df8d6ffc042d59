"""`tallyd up`: migrations, worker, receiver and API in one process, on one port."""

import asyncio
import secrets
import socket
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass

from starlette.types import ASGIApp, Receive, Scope, Send

from billing.catalog.model import Catalog
from billing.context import Context
from billing.operations.deploy_preview import Preview
from billing.plumbing.settings import Settings, load_settings
from tallyd import catalog_file, embedded, instance
from tallyd.api import create_api
from tallyd.http_server import bind, serve
from tallyd.receiver import Receiver
from tallyd.sandbox import variables as sandbox_variables
from tallyd.startup import start_context
from worker.main import work


@dataclass(frozen=True)
class Deployment:
    settings: Settings
    catalog: Catalog
    listener: socket.socket
    # The installation's name in Stripe, if its database is new and TALLYD_INSTANCE gives none.
    first_name: str | None = None
    # Where the local Stripe listens, with TALLYD_SANDBOX.
    sandbox_listener: socket.socket | None = None


def _without_own_urls(variables: Mapping[str, str]) -> dict[str, str]:
    """Drops the embedded servers' URLs that `eval "$(tallyd env)"` left, so that they are started."""
    data_dir = load_settings(variables).data_dir
    own = {} if instance.running(data_dir) else embedded.last_urls(data_dir)
    return {name: value for name, value in variables.items() if own.get(name) != value}


@contextmanager
def set_up(variables: Mapping[str, str], *, durable: bool = True) -> Iterator[Deployment]:
    """Takes the port, and starts the servers for which there is no URL."""
    given = _without_own_urls(variables)
    settings = load_settings(given)
    postgres, redis = settings.database_url is None, settings.redis_url is None
    path = catalog_file.catalog_path(settings)
    has_folder = postgres or redis or settings.sandbox
    if has_folder:
        if settings.catalog is None and not path.exists():
            path = catalog_file.EXAMPLE
        given["TALLYD_CATALOG"] = str(path.absolute())
    catalog = catalog_file.read_catalog(load_settings(given), given)
    with ExitStack() as stack:
        listener = stack.enter_context(bind(settings))
        given["PORT"] = str(listener.getsockname()[1])
        data_dir, sandbox_listener = settings.data_dir, None
        if settings.sandbox:
            sandbox_listener, own = stack.enter_context(
                sandbox_variables.set_up(load_settings(given))
            )
            given |= own
        if postgres or redis:
            given |= stack.enter_context(
                embedded.servers(
                    data_dir, postgres=postgres, redis=redis, durable=durable, prefer_installed=True
                )
            )
        if has_folder:
            given = instance.load_or_create_keys(data_dir) | given
            # Without these, a `migrate` from another shell would deploy a catalog with no prices.
            shared = catalog_file.variables_in(catalog, path, given)
            if settings.sandbox:
                shared |= own
            stack.enter_context(instance.advertising(load_settings(given), shared))
        first_name = f"local-{secrets.token_hex(4)}" if postgres else None
        yield Deployment(load_settings(given), catalog, listener, first_name, sandbox_listener)


def combined_app(ctx: Context) -> ASGIApp:
    receiver, api = Receiver(ctx.settings, ctx.redis), create_api(ctx)
    # The API's health check also looks at Postgres.
    received = receiver.paths - {"/healthz"}

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        await (receiver.app if scope["path"] in received else api)(scope, receive, send)

    return app


@asynccontextmanager
async def running(
    deployment: Deployment, *, force: bool = False, show: Callable[[Preview], object] | None = None
) -> AsyncIterator[Context]:
    """Runs the worker, the receiver and the API for as long as the block lasts."""
    stop = asyncio.Event()
    async with AsyncExitStack() as stack:
        ctx = await stack.enter_async_context(
            start_context(
                deployment.settings,
                deployment.catalog,
                release=True,
                first_name=deployment.first_name,
                force=force,
                show=show,
            )
        )
        if deployment.sandbox_listener:
            from tallyd.sandbox.host import running_sandbox

            await stack.enter_async_context(running_sandbox(ctx, deployment.sandbox_listener))
        deployment.listener.listen()
        parts = asyncio.gather(work(ctx, stop), serve(combined_app(ctx), deployment.listener, stop))
        try:
            yield ctx
        finally:
            stop.set()
            await parts
