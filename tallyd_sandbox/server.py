"""An HTTP server on loopback, in background threads, that answers one request at a time."""

import contextlib
import json
import logging
import socket
import threading
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, Self
from urllib.parse import urlsplit

log = logging.getLogger(__name__)


@dataclass
class Request:
    method: str
    path: str
    query: str
    headers: dict[str, str]  # names in lower case
    body: bytes
    at: float  # time.monotonic() on arrival
    params: Any = None  # the decoded form or JSON, once the server has read it

    @property
    def idempotency_key(self) -> str | None:
        return self.headers.get("idempotency-key")


@dataclass
class Reply:
    status: int
    body: bytes
    headers: dict[str, str] = field(default_factory=dict)

    @classmethod
    def json(cls, value: object, status: int = 200, headers: dict[str, str] | None = None) -> Self:
        return cls(status, json.dumps(value).encode(), headers or {})


class LoopbackServer(ABC):
    """A context manager, which listens at `url` while it is open."""

    def __init__(self) -> None:
        self.lock = threading.Condition()
        self._connections: set[socket.socket] = set()
        self._stopping = threading.Event()

    @abstractmethod
    def answer(self, request: Request) -> Reply:
        """Runs under `lock`."""

    @abstractmethod
    def failure(self, status: int, request: Request) -> Reply:
        """The service's own error with this status."""

    def exchange(self, request: Request) -> Reply | None:
        """The reply to send, or None to drop the connection."""
        with self.lock:
            try:
                return self.answer(request)
            except Exception:
                log.exception("The sandbox could not answer %s %s", request.method, request.path)
                return self.failure(500, request)

    def _listen(self) -> socket.socket:
        return socket.create_server(("127.0.0.1", 0), backlog=512)

    def __enter__(self) -> Self:
        self._listener = self._listen()
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._stopping.set()
        # A connection wakes accept() on every platform; closing the socket does not.
        socket.create_connection(self._listener.getsockname()).close()
        self._acceptor.join()
        self._listener.close()
        for connection in list(self._connections):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        while True:
            connection, address = self._listener.accept()
            if self._stopping.is_set():
                connection.close()
                return
            self._connections.add(connection)
            threading.Thread(target=self._serve, args=(connection, address), daemon=True).start()

    def _serve(self, connection: socket.socket, address: tuple[str, int]) -> None:
        with connection, contextlib.suppress(OSError):
            _Handler(connection, address, self)  # type: ignore[arg-type]
        self._connections.discard(connection)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Any

    def do_POST(self) -> None:
        length = int(self.headers.get("content-length", 0))
        body = self.rfile.read(length)
        reply = None
        if len(body) == length:  # a client killed half-way through has asked for nothing
            url = urlsplit(self.path)
            headers = {name.lower(): value for name, value in self.headers.items()}
            request = Request(self.command, url.path, url.query, headers, body, time.monotonic())
            reply = self.server.exchange(request)
        if reply is None:
            self.close_connection = True
            return
        headers = {"content-type": "application/json", "content-length": str(len(reply.body))}
        head = [
            f"HTTP/1.1 {reply.status} {HTTPStatus(reply.status).phrase}",
            *(f"{name}: {value}" for name, value in (headers | reply.headers).items()),
        ]
        self.wfile.write("\r\n".join(head).encode() + b"\r\n\r\n" + reply.body)

    do_GET = do_DELETE = do_POST

    def log_message(self, format: str, *args: Any) -> None:
        pass
