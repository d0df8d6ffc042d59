"""Connections to Redis that run one Lua script per call, with a short timeout."""

import asyncio
import os
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from socket import socket
from time import monotonic
from typing import Any, NamedTuple

import redis
import redis.asyncio
from redis.exceptions import NoScriptError

from tallyd_client.addresses import Sentinels, connection_options
from tallyd_client.failover import PROBE, PROBE_SECONDS, is_demoted, probing, with_reset_errors
from tallyd_client.scripts import Script

REDIS_ERRORS = (redis.RedisError, OSError)


def _pack(words: tuple[str, ...]) -> bytes:
    parts = [f"${len(w) if w.isascii() else len(w.encode())}\r\n{w}\r\n" for w in words]
    return f"*{len(words)}\r\n{''.join(parts)}".encode()


try:
    pack = import_module("hiredis").pack_command
except (ImportError, AttributeError):
    pack = _pack


def read_reply(sock: socket) -> str | None:
    """Reads one RESP reply: a string, an integer as its text, or None."""
    data = b""
    while more := sock.recv(400):  # A decision fits.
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


class ScriptRunner:
    """Runs scripts over a pool of blocking connections.

    redis-py only connects. Its own packing and parsing add 5% to a `consume`, which has none to
    spare under its bound of twice a PING.
    """

    def __init__(self, url: str, timeout: float) -> None:
        self._options = connection_options(url, timeout)
        self._options["protocol"] = 2
        self._connect = self._options.pop("connection_class")
        self._sentinels = Sentinels.of(url, timeout)
        self._idle: list[Any] = []
        self._pid = os.getpid()

    def run(self, script: Script, arguments: tuple[str, ...] = ()) -> str | None:
        if self._pid != os.getpid():
            self._idle, self._pid = [], os.getpid()
        try:
            return self._run(self._idle.pop(), script, arguments, reused=True)
        except IndexError:
            pass  # None was idle.
        except REDIS_ERRORS as error:
            self.close()  # The others lead to the same server.
            # Events carry ids, so a resend is harmless.
            if not (isinstance(error, ConnectionError | ssl.SSLError) or is_demoted(error)):
                raise
        primary = self._sentinels.primary() if self._sentinels else {}
        connection = self._connect(**self._options | primary)
        connection.connect()
        connection.probe_at = monotonic() + PROBE_SECONDS
        return self._run(connection, script, arguments)

    def _run(
        self, connection: Any, script: Script, arguments: tuple[str, ...], reused: bool = False
    ) -> str | None:
        sock = connection._sock
        try:
            if reused and connection.probe_at < monotonic():
                with probing(connection):
                    sock.sendall(pack(PROBE))
                    read_reply(sock)
            try:
                sock.sendall(pack(("EVALSHA", script.sha, *script.keys, *arguments)))
                reply = read_reply(sock)
            except NoScriptError:
                sock.sendall(pack(("EVAL", script.source, *script.keys, *arguments)))
                reply = read_reply(sock)
        except BaseException:
            connection.disconnect()
            raise
        self._idle.append(connection)
        return reply

    def close(self) -> None:
        with suppress(IndexError):  # One at a time, since other threads may be taking them.
            while True:
                self._idle.pop().disconnect()


class _Call(NamedTuple):
    packed: bytes
    script: Script
    arguments: tuple[str, ...]
    reply: asyncio.Future[Any]


@dataclass
class _LoopState:
    """One event loop's connections and batches. A connection cannot serve another loop."""

    slots: asyncio.Semaphore
    idle: list[Any] = field(default_factory=list)
    batch: list[_Call] = field(default_factory=list)
    sending: set[asyncio.Task[None]] = field(default_factory=set)


class AsyncScriptRunner:
    """`ScriptRunner` for asyncio. Calls made in the same turn of the event loop share a round trip."""

    MAX_CONNECTIONS = 64
    MAX_CALLS = 64

    def __init__(self, url: str, timeout: float) -> None:
        self._options = connection_options(url, timeout, redis.asyncio)
        # One deadline covers the wait for a connection and the whole call.
        self._options |= {"decode_responses": True, "socket_timeout": None}
        self._connect = with_reset_errors(self._options.pop("connection_class"))
        self._sentinels = Sentinels.of(url, timeout)
        self._timeout = timeout
        self._loops: dict[asyncio.AbstractEventLoop, _LoopState] = {}

    def _loop_state(self, loop: asyncio.AbstractEventLoop) -> _LoopState:
        if (state := self._loops.get(loop)) is None:
            for other in list(self._loops):
                if other.is_closed():
                    self._loops.pop(other, None)
            state = self._loops[loop] = _LoopState(asyncio.Semaphore(self.MAX_CONNECTIONS))
        return state

    async def run(self, script: Script, arguments: tuple[str, ...] = ()) -> Any:
        state = self._loop_state(loop := asyncio.get_running_loop())
        packed = pack(("EVALSHA", script.sha, *script.keys, *arguments))
        if not 0 < len(state.batch) < self.MAX_CALLS:
            state.batch = []
            # In a task of its own, so that a caller who gives up takes no other call along.
            state.sending.add(task := loop.create_task(self._send(state, state.batch)))
            task.add_done_callback(partial(self._sent, state, state.batch))
        state.batch.append(call := _Call(packed, script, arguments, loop.create_future()))
        return await call.reply

    def _sent(self, state: _LoopState, calls: list[_Call], task: asyncio.Task[None]) -> None:
        state.sending.discard(task)
        if state.batch is calls:
            state.batch = []
        if error := ConnectionAbortedError() if task.cancelled() else task.exception():
            for call in _unanswered(calls):
                call.reply.set_exception(error)

    async def _send(self, state: _LoopState, calls: list[_Call]) -> None:
        if state.batch is calls:
            state.batch = []
        try:
            async with asyncio.timeout(self._timeout), state.slots:
                if state.idle:
                    try:
                        return await self._run(state.idle.pop(), state, calls, reused=True)
                    except redis.RedisError as error:
                        if not (isinstance(error, redis.ConnectionError) or is_demoted(error)):
                            raise
                        await self.close()  # The others lead to the same server.
                await self._run(await self._open(), state, calls)
        except TimeoutError:
            await self.close()
            raise

    async def _open(self) -> Any:
        primary = await asyncio.to_thread(self._sentinels.primary) if self._sentinels else {}
        connection = self._connect(**self._options | primary)
        connection.probe_at = monotonic() + PROBE_SECONDS
        return connection

    async def _run(
        self, connection: Any, state: _LoopState, calls: list[_Call], reused: bool = False
    ) -> None:
        try:
            if reused and connection.probe_at < monotonic():
                with probing(connection):
                    await connection.send_packed_command([pack(PROBE)], False)
                    await connection.read_response()
            calls = _unanswered(calls)
            await _exchange(connection, calls, [call.packed for call in calls])
            if calls := _unanswered(calls):
                with_source = [
                    pack(("EVAL", c.script.source, *c.script.keys, *c.arguments)) for c in calls
                ]
                await _exchange(connection, calls, with_source)
        except BaseException:
            await connection.disconnect(nowait=True)
            raise
        state.idle.append(connection)

    async def close(self) -> None:
        idle = self._loop_state(asyncio.get_running_loop()).idle
        while idle:
            await idle.pop().disconnect(nowait=True)


def _unanswered(calls: list[_Call]) -> list[_Call]:
    return [call for call in calls if not call.reply.done()]


async def _exchange(connection: Any, calls: list[_Call], commands: list[bytes]) -> None:
    """Pipelines the commands, and answers each call but those whose script Redis does not know."""
    await connection.send_packed_command([b"".join(commands)], False)
    for call in calls:
        try:
            reply = await connection.read_response()
            if not call.reply.done():
                call.reply.set_result(reply)
        except NoScriptError:
            pass
        except redis.ResponseError as error:
            if is_demoted(error):
                raise
            if not call.reply.done():
                call.reply.set_exception(error)
