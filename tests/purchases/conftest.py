import pytest

from billing.stripe import client
from tests.purchases.shop import Shop


@pytest.fixture(autouse=True)
def unpaced(monkeypatch):
    """Waiting for Stripe's rate limit would be most of these tests' time."""
    monkeypatch.setattr(client, "PER_SECOND", 1000)


@pytest.fixture
async def shop(start):
    return await Shop.open(start)


@pytest.fixture(params=["with a key", "without a key"])
def keyed(request):
    return request.param == "with a key"


@pytest.fixture
async def either(start, keyed):
    return await Shop.open(start, keyed=keyed)


@pytest.fixture
async def seats(start):
    return await Shop.with_seats(start)
