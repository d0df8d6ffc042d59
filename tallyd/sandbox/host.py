"""Gives the sandbox tallyd's clock, the catalog's prices and a place in Postgres for its state."""

import asyncio
import socket
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from datetime import datetime
from typing import Any, TypeVar

import structlog

from billing.catalog.model import Catalog
from billing.catalog.products import products
from billing.context import Context
from billing.errors import BillingError, ConfigError, PassingFault
from billing.operations.stripe_setup import set_up_stripe
from billing.plumbing.postgres import Pool, close_pool, connect, open_pool
from billing.stripe.events import NEEDED_EVENTS
from tallyd_sandbox.sandbox import Endpoint, Sandbox

T = TypeVar("T")
# For a price that the catalog names by id, with no amount.
DEFAULT_AMOUNT = 1000
_LOCK = 0x74616C6C796402

log = structlog.get_logger()


class _Host:
    """The sandbox's threads call these, and wait for the event loop. So the loop must never wait
    for the sandbox's lock."""

    sandbox: Sandbox

    def __init__(self, ctx: Context, pool: Pool) -> None:
        self._ctx, self._pool, self._loop = ctx, pool, asyncio.get_running_loop()
        self._catalog_id: int | None = None

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def now(self) -> datetime:
        now: datetime = self._wait(self._pool.fetchval("SELECT tallyd.now()"))
        return now

    def save(self, state: bytes) -> None:
        self._wait(self._pool.execute("UPDATE tallyd.sandbox SET stripe_state = $1", state))

    def set_up_prices(self) -> None:
        self._wait(self.follow_catalog())

    async def follow_catalog(self) -> None:
        id = await self._pool.fetchval("SELECT catalog_id FROM tallyd.state")
        if id == self._catalog_id:
            return
        catalog = await self._ctx.catalog_by_id(self._pool, id)
        await asyncio.to_thread(self._add_named_prices, catalog)
        # With a public address, setup also registers the endpoint that `doctor` looks for.
        settings = self._ctx.settings
        public = settings.model_copy(update={"public_url": settings.outside_url})
        try:
            await set_up_stripe(replace(self._ctx, settings=public), catalog, lambda _: None)
        except PassingFault:
            raise
        except BillingError as error:
            log.error("the sandbox could not set up the catalog", reason=error.message)
        self._catalog_id = id

    def _add_named_prices(self, catalog: Catalog) -> None:
        for product in products(catalog):
            for price in product.prices:
                amount = DEFAULT_AMOUNT if price.offer.amount is None else price.offer.amount
                for id in price.offer.prices:
                    self.sandbox.set_price(
                        id,
                        product.name,
                        amount,
                        price.currency,
                        price.months,
                        price.offer.currencies,
                    )


@asynccontextmanager
async def running_sandbox(ctx: Context, listener: socket.socket) -> AsyncIterator[None]:
    """Serves the local Stripe at `listener`, with the catalog's prices, while the block lasts."""
    settings, url = ctx.settings, ctx.settings.required("database_url")
    assert settings.stripe_secret_key
    async with AsyncExitStack() as stack:
        lock = await connect(url)
        stack.callback(lock.terminate)
        if not await lock.fetchval("SELECT pg_try_advisory_lock($1)", _LOCK):
            raise ConfigError("Another `tallyd up --sandbox` is running on this database. Stop it.")
        # Its own connection, since whoever calls Stripe may have tallyd's last one.
        pool = await open_pool(url, 1)
        stack.push_async_callback(close_pool, pool)
        host, saved = (
            _Host(ctx, pool),
            await pool.fetchval("SELECT stripe_state FROM tallyd.sandbox"),
        )
        receiver = settings.own_url + settings.webhook_path
        endpoint = Endpoint(receiver, settings.webhook_secrets[0], NEEDED_EVENTS)
        key = settings.stripe_secret_key.get_secret_value()
        host.sandbox = sandbox = Sandbox(host, listener, key, endpoint, saved).__enter__()
        stack.push_async_callback(asyncio.to_thread, sandbox.__exit__)
        await host.follow_catalog()
        sandbox.start_syncing()
        yield
