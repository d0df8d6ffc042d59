"""A lean HTTP client: requests are bytes made beforehand, and of a reply only the head is parsed."""

import asyncio
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import cast

from bench.rig.results import BenchError

SECONDS = 180


def request(method: str, path: str, headers: Mapping[str, str], body: bytes = b"") -> bytes:
    fields = {"Host": "127.0.0.1", "Content-Length": str(len(body)), **headers}
    head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
    return f"{method} {path} HTTP/1.1\r\n{head}\r\n".encode() + body


class _Connection(asyncio.Protocol):
    """Sends the next request when the last has been answered."""

    def __init__(self, requests: Iterator[bytes]) -> None:
        self._requests, self._buffer = requests, b""
        self.done: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._send()

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        head, ended, body = self._buffer.partition(b"\r\n\r\n")
        length = head.partition(b"content-length: ")[2].partition(b"\r")[0]
        if not ended or len(body) < int(length or 0):
            return
        self._buffer = b""
        if head.startswith(b"HTTP/1.1 2"):
            self._send()
        else:
            self._end(f"tallyd answered {head[9:12].decode()}: {body[:300].decode()}")

    def connection_lost(self, exc: Exception | None) -> None:
        self._end("tallyd closed a connection.")

    def _send(self) -> None:
        if (following := next(self._requests, None)) is None:
            self._end(None)
        else:
            self._transport.write(following)

    def _end(self, fault: str | None) -> None:
        if self.done.done():
            return
        if fault:
            self.done.set_exception(BenchError(fault))
        else:
            self.done.set_result(None)


async def send(port: int, requests: Iterable[bytes], connections: int) -> float:
    """Returns the seconds until all were answered. Any answer but a 2xx is an error."""
    loop, shared, started = asyncio.get_running_loop(), iter(requests), time.perf_counter()
    opened = await asyncio.gather(
        *(
            loop.create_connection(lambda: _Connection(shared), "127.0.0.1", port)
            for _ in range(connections)
        )
    )
    try:
        await asyncio.wait_for(asyncio.gather(*(each.done for _, each in opened)), SECONDS)
        return time.perf_counter() - started
    except TimeoutError:
        raise BenchError(f"The requests were not answered within {SECONDS} s.") from None
    finally:
        for transport, each in opened:
            each.done.cancel()
            transport.close()
