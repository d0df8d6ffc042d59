"""The embedded Valkey or Redis."""

import signal
from pathlib import Path

from tallyd.embedded import binaries
from tallyd.embedded.folders import write_private
from tallyd.embedded.server import HOST, Server

OLDEST = (6, 2)


class Valkey(Server):
    name = "Valkey"
    ready_line = "Ready to accept connections"
    stop_signal = signal.SIGTERM
    url_form = "redis://:{password}@{host}:{port}/0"
    program_names = ("valkey-server", "redis-server")

    def _usable(self, program: Path) -> Path | None:
        # Not resolved: the one file acts by the name that it is called by.
        return program if binaries.version_of(program) >= OLDEST else None

    def _wheel_program(self) -> Path:
        return binaries.wheel_program(binaries.VALKEY, "_binaries/*/valkey-server")

    def _prepare(self) -> list[str | Path]:
        settings = {
            "bind": HOST,
            "port": self.port,
            "requirepass": self._password,
            "appendonly": "yes",
            "appendfsync": "everysec" if self.durable else "no",
            "aof-load-truncated": "yes",
            "save": '""',
            "maxmemory-policy": "noeviction",
        }
        # A file, because any user can read a command line.
        config = self.folder / "valkey.conf"
        write_private(config, "".join(f"{name} {value}\n" for name, value in settings.items()))
        return [self._program, config]
