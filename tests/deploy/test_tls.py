"""Real handshakes: each server stands behind a front on loopback that speaks only TLS."""

import asyncio
import ssl
from contextlib import AsyncExitStack, suppress
from urllib.parse import urlencode, urlsplit

import pytest
import redis
import trustme

from billing.errors import ConfigError
from billing.plumbing.postgres import connect
from billing.plumbing.redis import open_redis
from tallyd_client import AsyncGate, Gate

POSTGRES_ASKS_FOR_TLS = bytes.fromhex("0000000804d2162f")


async def copy(reader, writer):
    with suppress(OSError):
        while data := await reader.read(2**16):
            writer.write(data)
    writer.close()


class Front:
    def __init__(self, url, context):
        self.behind, self.context = urlsplit(url), context
        self.is_redis = self.behind.scheme == "redis"
        self.clients, self.tasks = [], []

    async def __aenter__(self):
        at_once = self.context if self.is_redis else None
        self.server = await asyncio.start_server(self.serve, "127.0.0.1", 0, ssl=at_once)
        return self

    async def __aexit__(self, *_):
        self.server.close()
        self.hang_up()
        await asyncio.gather(*self.tasks)

    def url(self, **query):
        login, port = self.behind.netloc.rpartition("@")[0], self.server.sockets[0].getsockname()[1]
        return self.behind._replace(
            scheme="rediss" if self.is_redis else "postgresql",
            netloc=f"{login}@127.0.0.1:{port}",
            query=urlencode(query),
        ).geturl()

    def hang_up(self):
        while self.clients:
            self.clients.pop().transport.abort()

    async def serve(self, reader, writer):
        self.tasks.append(asyncio.current_task())
        try:
            if not self.is_redis:
                assert await reader.readexactly(8) == POSTGRES_ASKS_FOR_TLS
                writer.write(b"S")
                await writer.start_tls(self.context)
        except OSError:
            return
        self.clients.append(writer)
        answers, questions = await asyncio.open_connection(self.behind.hostname, self.behind.port)
        await asyncio.gather(copy(reader, questions), copy(answers, writer))


@pytest.fixture
def authority(tmp_path):
    made = trustme.CA()
    made.file = tmp_path / "authority.pem"
    made.cert_pem.write_to_path(made.file)
    return made


@pytest.fixture
async def front(urls, authority):
    async def front(variable, name="127.0.0.1"):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert(name).configure_cert(context)
        return await stack.enter_async_context(Front(urls[variable], context))

    async with AsyncExitStack() as stack:
        yield front


async def test_the_worker_and_both_gates_work_and_reconnect(front, authority, start):
    postgres, cache = await front("DATABASE_URL"), await front("REDIS_URL")
    url = cache.url(ssl_ca_certs=authority.file)
    system = await start(
        DATABASE_URL=postgres.url(sslmode="verify-full", sslrootcert=authority.file), REDIS_URL=url
    )
    await system.create("acme")

    async with AsyncGate.from_url(url, timeout=10) as other:
        for before in (0, 3):
            first = await asyncio.to_thread(system.gate.consume, "acme", "events", 1)
            second = await other.consume("acme", "events", 2)
            assert (first.used, second.used) == (before + 1, before + 3)
            assert first.warning is second.warning is None
            cache.hang_up()
    system.gate.record("acme", "events", quantity=4)
    assert await asyncio.to_thread(system.gate.flush)

    await system.run_until_idle()
    assert await system.db.fetchval("SELECT sum(quantity) FROM tallyd.usage_events") == 10


@pytest.mark.parametrize("fault", ["another host's name", "an unknown authority"])
async def test_a_wrong_certificate_is_refused_unless_checks_are_off(
    front, authority, system, fault
):
    await system.create("acme")
    trusted = fault == "another host's name"
    name = "db.example.com" if trusted else "127.0.0.1"
    postgres, cache = await front("DATABASE_URL", name), await front("REDIS_URL", name)

    cause = "IP address mismatch" if trusted else "unable to get local issuer"
    root = {"sslrootcert": authority.file} if trusted else {}
    with pytest.raises(ConfigError, match=f"certificate of the server .* rejected: {cause}"):
        await connect(postgres.url(sslmode="verify-full", **root))
    db = await connect(postgres.url(sslmode="require"))
    assert await db.fetchval("SELECT id FROM tallyd.accounts") == "acme"
    await db.close()

    checked = cache.url(ssl_ca_certs=authority.file) if trusted else cache.url()
    unchecked = cache.url(ssl_cert_reqs="none")
    with pytest.raises(redis.ConnectionError, match="certificate verify failed"):
        async with open_redis(checked) as client:
            await client.ping()
    async with open_redis(unchecked) as client:
        assert await client.ping()
    for url, error in ((checked, "unavailable"), (unchecked, None)):
        with Gate.from_url(url, timeout=10) as gate:
            assert (await asyncio.to_thread(gate.check, "acme")).error == error
        async with AsyncGate.from_url(url, timeout=10) as gate:
            assert (await gate.check("acme")).error == error


async def test_a_mistake_in_the_tls_parameters_is_named(urls, tmp_path):
    missing = tmp_path / "missing.pem"
    with pytest.raises(ConfigError, match="sslmode in DATABASE_URL must be one of disable"):
        await connect(urls["DATABASE_URL"] + "?sslmode=required")
    with pytest.raises(ConfigError, match=r"sslrootcert in DATABASE_URL .*missing\.pem"):
        await connect(urls["DATABASE_URL"] + f"?sslmode=verify-full&sslrootcert={missing}")
    with pytest.raises(ConfigError, match=r"ssl_ca_certs in REDIS_URL .*missing\.pem"):
        open_redis(urls["REDIS_URL"].replace("redis:", "rediss:") + f"?ssl_ca_certs={missing}")
