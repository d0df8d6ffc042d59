"""As much of Redis's protocol as a script's call needs. redis-py's own costs more than the script."""

from importlib import import_module
from socket import socket

import redis
from redis.exceptions import NoScriptError


def _pack(words: tuple[str, ...]) -> bytes:
    parts = [f"${len(w) if w.isascii() else len(w.encode())}\r\n{w}\r\n" for w in words]
    return f"*{len(words)}\r\n{''.join(parts)}".encode()


try:
    pack = import_module("hiredis").pack_command
except (ImportError, AttributeError):
    pack = _pack


def read_reply(link: socket) -> str | None:
    """A text, a number as its text, or nothing."""
    data = b""
    while more := link.recv(400):  # Small enough for Python's own allocator, and for a decision.
        data += more
        head, ended, rest = data.partition(b"\r\n")
        if not ended:
            continue
        kind, value = head[:1], head[1:]
        if kind == b"$":
            if len(rest) >= int(value) + 2:
                return rest[:-2].decode()
            if value == b"-1":
                return None
        elif kind == b":":
            return value.decode()
        else:
            fault = NoScriptError if value.startswith(b"NOSCRIPT") else redis.ResponseError
            raise fault(value.decode(errors="replace"))
    raise ConnectionResetError("Redis closed the connection")
