"""Buffering an answer's head for its body never withholds an answer."""

import asyncio
import socket

import pytest
from starlette.responses import Response

from tallyd.http_server import serve


@pytest.fixture
async def connection():
    async def echo(scope, receive, send):
        await Response((await receive())["body"])(scope, receive, send)

    stop = asyncio.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        serving = asyncio.create_task(serve(echo, listener, stop))
        reader, writer = await asyncio.open_connection(*listener.getsockname())
        yield reader, writer
        writer.close()
        stop.set()
        await serving


def post(body, headers=""):
    return f"POST / HTTP/1.1\r\nContent-Length: {len(body)}\r\n{headers}\r\n{body}".encode()


@pytest.mark.parametrize(
    ("sent", "ends"),
    [
        (post("text"), [b"\r\n\r\ntext"]),
        (post(""), [b"content-length: 0\r\n\r\n"]),
        (post("", "Connection: close\r\n"), [b"close\r\n\r\n"]),
        (post("a", "Expect: 100-continue\r\n")[:-1], [b"100 Continue\r\n\r\n"]),
        (post("") + post("HTTP/") + post("c"), [b"0\r\n\r\n", b"\r\n\r\nHTTP/", b"\r\n\r\nc"]),
        (b"nonsense\r\n\r\n", [b"400 Bad Request"]),
    ],
)
async def test_every_answer_arrives_in_its_order(connection, sent, ends):
    reader, writer = connection
    writer.write(sent)
    async with asyncio.timeout(30):
        for end in ends:
            assert (await reader.readuntil(end)).startswith(b"HTTP/1.1 ")
