"""What every function in `billing` is handed: the servers, the catalog and the clock."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Protocol, TypeVar

from billing.catalog.model import Catalog
from billing.errors import ConfigError
from billing.plumbing.installation import claim_redis_at_startup
from billing.plumbing.postgres import Connection, Pool, close_pool, open_pool
from billing.plumbing.redis import Redis, open_redis
from billing.plumbing.sandbox import require_same_kind
from billing.plumbing.settings import Settings


class Service(Protocol):
    async def aclose(self) -> None: ...


S = TypeVar("S", bound=Service)


@dataclass
class Transaction:
    """An open transaction. `now` is tallyd's clock, read once; `catalog` cannot change in it."""

    db: Connection
    now: datetime
    catalog: Catalog


@dataclass(frozen=True)
class Context:
    settings: Settings
    pool: Pool
    redis: Redis
    # For the audit trail: a job's name, a Stripe event's id, "api", "command line".
    cause: str = "tallyd"
    # Every transaction is rolled back. Code that calls out must look at this itself.
    dry_run: bool = False
    # Set while importing history: no change writes mail.
    no_mail: bool = False
    _catalogs: dict[int, Catalog] = field(default_factory=dict)
    _services: dict[object, Any] = field(default_factory=dict)

    def because(self, cause: str, *, dry_run: bool = False) -> "Context":
        return replace(self, cause=cause, dry_run=self.dry_run or dry_run)

    def service(self, make: Callable[["Context"], S]) -> S:
        """This process's one instance of an adapter, made at first use and closed at the end."""
        if make not in self._services:
            self._services[make] = make(self)
        service: S = self._services[make]
        return service

    async def close_services(self) -> None:
        for service in self._services.values():
            await service.aclose()

    @asynccontextmanager
    async def transaction(self, *, by_key: bool = False) -> AsyncIterator[Transaction]:
        """Opens a transaction. To change an account, use `billing.changes.changing` instead.

        `by_key` says that every statement finds its rows through an index.
        """
        async with self.pool.acquire() as db:
            transaction = db.transaction()
            await transaction.start()
            try:
                catalog_id, now = (await db.fetch("SELECT * FROM tallyd.enter($1)", by_key))[0]
                yield Transaction(db, now, await self.catalog_by_id(db, catalog_id))
            except BaseException:
                # A broken connection must not hide the error that broke it.
                with suppress(Exception):
                    await transaction.rollback()
                raise
            await (transaction.rollback() if self.dry_run else transaction.commit())

    async def catalog_by_id(self, db: "Connection | Pool", catalog_id: int | None) -> Catalog:
        if catalog_id is None:
            raise ConfigError("The database has no catalog yet. Run `tallyd migrate`.")
        if catalog_id not in self._catalogs:
            body = await db.fetchval("SELECT body FROM tallyd.catalogs WHERE id = $1", catalog_id)
            self._catalogs[catalog_id] = Catalog.stored(body)
        return self._catalogs[catalog_id]

    async def now(self) -> datetime:
        now: datetime = await self.pool.fetchval("SELECT tallyd.now()")
        return now

    async def catalog(self) -> Catalog:
        async with self.transaction() as tx:
            return tx.catalog


@asynccontextmanager
async def open_context(settings: Settings, cause: str = "tallyd") -> AsyncIterator[Context]:
    """Connects to the servers. Raises `ConfigError` if another installation owns the Redis."""
    database_url = settings.required("database_url")
    redis = open_redis(settings.required("redis_url"))
    pool = await open_pool(database_url, settings.postgres_connections)
    ctx = Context(settings, pool, redis, cause)
    try:
        await require_same_kind(pool, settings)
        await claim_redis_at_startup(pool, redis)
        yield ctx
    finally:
        await ctx.close_services()
        await close_pool(ctx.pool)
        await redis.aclose()
