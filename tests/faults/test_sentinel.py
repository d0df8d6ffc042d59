"""Real Sentinels: the embedded Valkey is one too, when started with `--sentinel`."""

import pytest
import redis

from billing.errors import ConfigError
from billing.plumbing.redis import open_redis
from chaos.rig.replicas import AnyRedis, redis_command
from tallyd_client import AsyncGate
from tests.catalogs import SMALL
from tests.harness import free_port, until

pytestmark = pytest.mark.heavy


class Sentinel(AnyRedis):
    ready_line = "+monitor"

    def __init__(self, folder, pair):
        super().__init__(folder)
        self.primary, self.password = pair.primary, (pair.primary.folder / "password").read_text()

    def _prepare(self):
        config = self.folder / "sentinel.conf"
        config.write_text(
            f"""bind 127.0.0.1
            port {self.port}
            requirepass {self._password}
            sentinel monitor billing 127.0.0.1 {self.primary.port} 1
            sentinel auth-pass billing {self.password}
            """
        )
        return [self._program, config, "--sentinel"]

    def address(self, name="billing"):
        """The first Sentinel that it names is away."""
        hosts = f"127.0.0.1:{free_port()},127.0.0.1:{self.port}"
        return (
            f"redis+sentinel://:{self.password}@{hosts}/{name}/2?sentinel_password={self._password}"
        )


@pytest.fixture
def sentinel(valkey, tmp_path):
    server = Sentinel(tmp_path / "sentinel", valkey)
    server.start()
    yield server
    server.stop()


def fail_over(sentinel):
    try:
        return redis_command(sentinel, "SENTINEL", "FAILOVER", "billing")
    except redis.ResponseError as error:
        assert "NOGOODSLAVE" in str(error)
        return False


async def test_the_daemon_and_both_gates_follow_the_sentinels(valkey, sentinel, start):
    system = await start(SMALL, REDIS_URL=(url := sentinel.address()))
    await system.create()
    async with AsyncGate.from_url(url, timeout=10, on_unavailable="refuse") as gate:
        assert system.gate.consume("acme", "events") and await gate.consume("acme", "events")
        valkey.catch_up()
        until(lambda: fail_over(sentinel))
        until(lambda: "+switch-master" in (sentinel.folder / "server.log").read_text())
        valkey.primary.stop()

        assert system.gate.consume("acme", "events").used == 3
        assert (await gate.consume("acme", "events")).used == 4
    await system.use()
    assert await system.used() == 5
    assert "db2" in redis_command(valkey.replica, "INFO")


async def test_a_wrong_sentinel_address_is_explained(sentinel):
    with pytest.raises(redis.ConnectionError, match="has no primary named 'biling'"):
        await open_redis(sentinel.address("biling")).ping()
    with pytest.raises(redis.ConnectionError, match=r"(?i)authentication") as refused:
        await open_redis(sentinel.address().partition("?")[0]).ping()
    assert sentinel.password not in str(refused.value)
    with pytest.raises(ConfigError, match="Sentinels are named as"):
        open_redis("redis+sentinel://127.0.0.1:1")
