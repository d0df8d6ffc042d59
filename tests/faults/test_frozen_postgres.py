"""A frozen server is as silent as a slow query, but must cost a job none of its tries."""

import asyncio

import pytest

from billing.plumbing import postgres as pool
from billing.plumbing import retry
from chaos.rig.faults import frozen
from tests.catalogs import SMALL
from tests.worker.test_bugs_and_outages import reasons, sql, tries

pytestmark = pytest.mark.heavy


async def test_timeouts_on_a_frozen_postgres_park_nothing(postgres, start, monkeypatch):
    system = await start(SMALL, now=None, DATABASE_URL=postgres.url)
    monkeypatch.setattr(retry, "ANSWER_SECONDS", 0.1)
    monkeypatch.setattr(pool, "CONNECT_SECONDS", 0.1)
    empty = await pool.open_pool(postgres.url, 1)

    async def gives_up(ctx):
        await asyncio.wait_for(empty.execute("SELECT"), 0.05)

    with frozen(postgres.primary.pid):
        assert await tries(system.ctx, gives_up) is None
        assert await tries(system.ctx, lambda ctx: empty.execute("SELECT")) is None
    await pool.close_pool(empty)
    assert await system.redis.exists("tallyd:tries:1", "tallyd:timeouts:1") == 0
    assert await tries(system.ctx, sql("SELECT")) == 1 and await reasons(system) == []
