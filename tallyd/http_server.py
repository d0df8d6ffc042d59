"""Serving HTTP until a signal says stop."""

import asyncio
import gc
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from billing.errors import ConfigError
from billing.plumbing.concurrency import background_task
from billing.plumbing.settings import Settings


def stop_on_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def tune_gc() -> None:
    """Collects garbage rarely: a batch makes no cycles, and looking would be a third of its cost."""
    gc.freeze()
    gc.set_threshold(100_000, 5, 5)


def bind(settings: Settings) -> socket.socket:
    """Binds the port early, so that one in use is the first error. It listens once `serve` runs."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((settings.host, settings.port))
    except OSError as error:
        listener.close()
        raise ConfigError(
            f"Cannot listen on {settings.host} port {settings.port}: {error.strerror}. "
            "Set PORT or TALLYD_HOST."
        ) from None
    return listener


class _CoalescingTransport:
    """Joins a response's head and body in one send, which costs more than a gate decision does."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._head = transport, b""
        self._soon, self.is_closing = asyncio.get_running_loop().call_soon, transport.is_closing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if self._head or not data.startswith(b"HTTP/"):
            data, self._head = self._head + data, b""
            self._transport.write(data)
        else:
            self._head = data
            self._soon(self._flush)

    def _flush(self) -> None:
        if self._head and not self.is_closing():
            self.write(b"")

    def close(self) -> None:
        self._flush()
        self._transport.close()


class _Http(HttpToolsProtocol):
    def connection_made(self, transport: Any) -> None:
        super().connection_made(cast(asyncio.Transport, _CoalescingTransport(transport)))


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # The process has more to stop than HTTP, and handles its signals itself.


async def serve(app: ASGIApp, listener: socket.socket, stop: asyncio.Event) -> None:
    config = uvicorn.Config(
        app,
        http=_Http,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        # Longer than a load balancer's, so that it never reuses a connection that is closing.
        timeout_keep_alive=95,
        timeout_graceful_shutdown=10,
    )
    server = _Server(config)

    async def exit_on_stop() -> None:
        await stop.wait()
        server.should_exit = True

    with background_task(exit_on_stop()):
        await server.serve([listener])
