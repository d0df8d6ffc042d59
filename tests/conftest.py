"""Each test process has its own embedded servers, and each test finds them empty.

TALLYD_TEST_DATABASE_URL and TALLYD_TEST_REDIS_URL name other servers to use. The Postgres user must
be a superuser, and the Redis database is wiped.
"""

import asyncio
import os
import ssl
from functools import cache
from unittest.mock import patch

import certifi
import pytest
import redis
import stripe
import uvloop
from hypothesis import HealthCheck, settings

from billing.context import open_context
from tallyd import embedded
from tallyd.http_server import tune_gc
from tests.databases import Databases
from tests.harness import VARIABLES, Daemon, System, catalog_text
from tests.pools import Pools

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    tune_gc()


def pytest_asyncio_loop_factories():
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture(scope="session", autouse=True)
def public_certificates_read_once():
    """Every HTTP client would read them again."""
    create, bundles = ssl.create_default_context, (certifi.where(), stripe.ca_bundle_path)
    cached = cache(create)

    def created(*arguments, **options):
        return (cached if options.get("cafile") in bundles else create)(*arguments, **options)

    with patch.object(ssl, "create_default_context", created):
        yield


@pytest.fixture(scope="session")
def servers(tmp_path_factory):
    given = {name: os.environ.get(f"TALLYD_TEST_{name}") for name in ("DATABASE_URL", "REDIS_URL")}
    with embedded.servers(
        tmp_path_factory.mktemp("servers") / "data",
        postgres=not given["DATABASE_URL"],
        redis=not given["REDIS_URL"],
        durable=False,
    ) as urls:
        yield given | urls


@pytest.fixture(scope="session")
def databases(servers):
    with Databases(servers["DATABASE_URL"]) as databases:
        if not os.environ.get("TALLYD_TEST_DATABASE_URL"):
            databases.cut_costs()
        yield databases


@pytest.fixture
def urls(servers, databases, request):
    """The database has tallyd's schema, unless the test is marked `unmigrated`."""
    migrated = not request.node.get_closest_marker("unmigrated")
    with redis.Redis.from_url(servers["REDIS_URL"]) as client:
        client.flushdb()
    return servers | {"DATABASE_URL": databases.fresh(migrated)}


@pytest.fixture(scope="session")
async def pools(databases):
    pools = Pools()
    yield pools
    await pools.close()


@pytest.fixture
async def start(urls, pools, tmp_path):
    """`await start(catalog, now=..., VARIABLE=...)` gives a `System`; None unsets a variable."""
    systems = []

    async def start(catalog="pooled", now="2027-01-01T00:00:00Z", **variables):
        merged = VARIABLES | urls | variables
        given = {k: v for k, v in merged.items() if v is not None}
        is_usual = given["DATABASE_URL"] == urls["DATABASE_URL"]
        systems.append(System(given, tmp_path, pools.context if is_usual else open_context))
        await systems[-1].start(catalog, now)
        return systems[-1]

    before = asyncio.all_tasks()
    yield start
    for system in reversed(systems):
        await system.stack.aclose()
    # The loop goes on, and what a test left running must not reach the next.
    left = asyncio.all_tasks() - before - {asyncio.current_task()}
    for task in left:
        task.cancel()
    await asyncio.gather(*left, return_exceptions=True)


@pytest.fixture
async def system(start):
    """The pooled catalog, on 1 January 2027."""
    return await start()


@pytest.fixture
def spawn(tmp_path):
    """`spawn("up", catalog, VARIABLE=...)` gives a running `Daemon`; pass `**urls` to share servers."""
    daemons = []

    def spawn(command, catalog=None, flags=(), **variables):
        if catalog:
            (tmp_path / "tallyd.toml").write_text(catalog_text(catalog))
        merged = {k: v for k, v in (VARIABLES | variables).items() if v is not None}
        daemons.append(Daemon(command, merged, tmp_path, flags))
        return daemons[-1].start()

    yield spawn
    for daemon in reversed(daemons):
        daemon.stop()
        daemon.http.close()
