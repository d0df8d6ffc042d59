"""`arq worker.settings.WorkerSettings` runs the same worker as `tallyd worker`."""

import asyncio
import sys
from dataclasses import fields
from typing import Any

from arq.connections import RedisSettings

from billing.plumbing.redis import open_redis
from tallyd.cli import explaining_errors, processes
from tallyd_client.addresses import Sentinels, connection_options
from worker.arq_worker import arq_options


def _for_check(url: str) -> RedisSettings:
    """The settings for `arq --check`, which makes a connection of its own."""
    given = connection_options(url, 5)
    if "--check" in sys.argv and (sentinels := Sentinels.of(url, 2)):
        given |= sentinels.primary()
    same = {f.name: given[f.name] for f in fields(RedisSettings) if f.name in given}
    return RedisSettings(
        **same,
        database=given.get("db", 0),
        unix_socket_path=given.get("path"),
        ssl="ssl_cert_reqs" in given,
    )


async def _work(_: dict[str, Any]) -> None:
    """Runs the whole worker in arq's start-up hook: its command would end when Redis goes away."""
    with explaining_errors():
        await processes.run_worker(_settings, until_idle="--burst" in sys.argv)
    raise asyncio.CancelledError  # How arq's command is told to end.


with explaining_errors():
    _settings = processes.worker_settings()
    _url = _settings.required("redis_url")
    _options = arq_options(open_redis(_url)) | {"redis_settings": _for_check(_url)}

WorkerSettings = type("WorkerSettings", (), _options | {"on_startup": _work})
