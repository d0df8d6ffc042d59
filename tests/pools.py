"""Passes one test's connections to Postgres on to the next.

A new connection is slow until its caches fill.
"""

from contextlib import asynccontextmanager

from billing.context import Context
from billing.plumbing.installation import claim_redis_at_startup
from billing.plumbing.postgres import close_pool, open_pool
from billing.plumbing.redis import open_redis


class Pools:
    def __init__(self):
        # The arguments that it was opened with, and the pool.
        self._spare = None

    @asynccontextmanager
    async def context(self, settings):
        """As `open_context`."""
        redis = open_redis(settings.required("redis_url"))
        arguments = settings.required("database_url"), settings.postgres_connections
        if self._spare and self._spare[0] == arguments:
            (_, pool), self._spare = self._spare, None
        else:
            pool = await open_pool(*arguments)
        ctx = Context(settings, pool, redis)
        try:
            await claim_redis_at_startup(pool, redis)
            yield ctx
        finally:
            await ctx.close_services()
            await redis.aclose()
            if pool.is_closing() or pool.get_idle_size() < pool.get_size():
                await close_pool(pool)
            else:
                await self.close()
                self._spare = arguments, pool

    async def close(self):
        if self._spare:
            (_, pool), self._spare = self._spare, None
            await close_pool(pool)
