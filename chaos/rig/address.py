"""An address on loopback that can be moved, as a host moves a DNS name at a failover.

It is served by a process of its own. In the run's process, each packet would wait for the
interpreter's lock while the checks or the stand-ins work, and the run would time that.
"""

import asyncio
import socket
import struct
import subprocess
import sys
from typing import cast

import uvloop

HOST = "127.0.0.1"
_CUT, _RESET = "cut", "reset"


class MovingAddress:
    """New connections go to the port that it was last given. Open ones stay where they are."""

    def __init__(self, target: int) -> None:
        with socket.create_server((HOST, 0), backlog=512) as listener:
            self.port: int = listener.getsockname()[1]
            self._child = subprocess.Popen(
                [sys.executable, "-P", __file__, str(listener.fileno()), str(target)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                pass_fds=[listener.fileno()],
                start_new_session=True,
            )

    def move(self, target: int) -> None:
        self._order(str(target))

    def cut(self) -> None:
        """Ends the open connections."""
        self._order(_CUT)

    def reset(self) -> None:
        """Ends the open connections with a TCP reset, as a load balancer does."""
        self._order(_RESET)

    def close(self) -> None:
        self._child.kill()
        self._child.communicate()

    def _order(self, line: str) -> None:
        assert self._child.stdin and self._child.stdout
        print(line, file=self._child.stdin, flush=True)
        assert self._child.stdout.readline(), "the address's process has ended"


class _End(asyncio.Protocol):
    """One side of a connection. What it reads, the other writes."""

    def __init__(self, all_open: set["_End"], other: "_End | None" = None) -> None:
        self._all_open, self.other, self._early = all_open, other, b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._all_open.add(self)
        if self.other:
            self.other.other = self
            self.transport.write(self.other._early)
            if self.other.transport.is_closing():
                self.transport.close()

    def data_received(self, data: bytes) -> None:
        if self.other is None:
            self._early += data
        elif not self.other.transport.is_closing():
            self.other.transport.write(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._all_open.discard(self)
        if self.other:
            self.other.transport.close()


async def _serve(listener: socket.socket, target: int) -> None:
    """Forwards connections until standard input ends, as it does if the run is killed."""
    loop = asyncio.get_running_loop()
    all_open: set[_End] = set()
    joining: set[asyncio.Task[None]] = set()

    async def join(near: _End, port: int) -> None:
        try:
            await loop.create_connection(lambda: _End(all_open, near), HOST, port)
        except OSError:
            near.transport.close()

    def accept() -> _End:
        joining.add(task := loop.create_task(join(near := _End(all_open), target)))
        task.add_done_callback(joining.discard)
        return near

    await loop.create_server(accept, sock=listener, backlog=512)
    while order := (await asyncio.to_thread(sys.stdin.readline)).strip():
        if order in (_CUT, _RESET):
            linger = struct.pack("ii", order == _RESET, 0)
            for end in [each for each in all_open if not each.transport.is_closing()]:
                own = end.transport.get_extra_info("socket")
                own.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
                end.transport.abort()
        else:
            target = int(order)
        print(flush=True)


if __name__ == "__main__":
    uvloop.run(_serve(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2])))
