"""Postgres and Valkey or Redis, run by tallyd itself: the machine's, or those of Python wheels."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tallyd.embedded.binaries import available
from tallyd.embedded.folders import as_config_error, create_data_dir, require_lock
from tallyd.embedded.postgres import Postgres
from tallyd.embedded.server import Server
from tallyd.embedded.valkey import Valkey

__all__ = ["Postgres", "Valkey", "available", "last_urls", "servers"]


def last_urls(data_dir: Path) -> dict[str, str]:
    """Where the servers of `data_dir` were when they last ran."""
    with suppress(OSError):
        return {
            "DATABASE_URL": Postgres.last_url(data_dir / "postgres"),
            "REDIS_URL": Valkey.last_url(data_dir / "valkey"),
        }
    return {}


@contextmanager
def servers(
    data_dir: Path,
    *,
    postgres: bool = True,
    redis: bool = True,
    durable: bool = True,
    prefer_installed: bool = False,
) -> Iterator[dict[str, str]]:
    """Run the chosen servers on `data_dir`, and yield their URLs by the name of the setting."""
    chosen: dict[str, Server] = {}
    if postgres:
        chosen["DATABASE_URL"] = Postgres(data_dir / "postgres", durable, prefer_installed)
    if redis:
        chosen["REDIS_URL"] = Valkey(data_dir / "valkey", durable, prefer_installed)
    with ExitStack() as stack:
        with as_config_error(f"Cannot use {data_dir} as the data folder (TALLYD_DATA_DIR)"):
            create_data_dir(data_dir)
            stack.enter_context(require_lock(data_dir / "servers.lock"))
        for server in chosen.values():
            stack.callback(server.stop)
        with ThreadPoolExecutor() as pool:
            list(pool.map(Server.start, chosen.values()))
        yield {name: server.url for name, server in chosen.items()}
