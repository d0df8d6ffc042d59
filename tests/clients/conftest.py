import asyncio
import socket
from contextlib import asynccontextmanager

import pytest

from billing.stripe import client
from tallyd.daemon import combined_app
from tallyd.http_server import serve
from tests.purchases.shop import Shop


@asynccontextmanager
async def listening(shop):
    """The `Shop` also listens on loopback, at `url`."""
    stop = asyncio.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        shop.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        serving = asyncio.create_task(serve(combined_app(shop.system.ctx), listener, stop))
        yield shop
        stop.set()
        await serving


@pytest.fixture(autouse=True)
def unthrottled(monkeypatch):
    monkeypatch.setattr(client, "PER_SECOND", 1000)


@pytest.fixture
async def shop(start):
    async with listening(await Shop.open(start)) as shop:
        yield shop


@pytest.fixture
async def seats(start):
    async with listening(await Shop.with_seats(start)) as shop:
        yield shop
