"""What both servers share: a private folder, a password, a port, and a process to start and end."""

import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from billing.errors import ConfigError
from tallyd.embedded import binaries, orphans, watchdog
from tallyd.embedded.folders import as_config_error, lock_folder, open_private, read, write_private

HOST = "127.0.0.1"
# Below the ports of outgoing connections, one of which could take ours while the server is down.
PORTS = range(20000, 32768)
START_SECONDS = 600  # Replaying a long log after a crash takes minutes.


class Server(ABC):
    name: str
    ready_line: str
    stop_signal: signal.Signals
    url_form: str
    # What an installed one may be called.
    program_names: tuple[str, ...]

    def __init__(self, folder: Path, durable: bool = True, prefer_installed: bool = False) -> None:
        self.folder = folder.absolute()
        self.durable = durable
        self.pid = 0
        self.port = 0
        self._password = ""
        self._installed = self._choose(prefer_installed)
        self._program = self._installed or self._wheel_program()
        self._log = self.folder / "server.log"
        self._folder_lock: BinaryIO | None = None
        self._watchdog: subprocess.Popen[bytes] | None = None

    @property
    def url(self) -> str:
        return self.url_form.format(password=self._password, host=HOST, port=self.port)

    @classmethod
    def last_url(cls, folder: Path) -> str:
        password, port = read(folder / "password"), read(folder / "port")
        return cls.url_form.format(password=password, host=HOST, port=port)

    @abstractmethod
    def _wheel_program(self) -> Path: ...

    @abstractmethod
    def _usable(self, program: Path) -> Path | None:
        """The path to run it by, if this installed server can serve the folder."""

    def _choose(self, prefer_installed: bool) -> Path | None:
        """An installed server, or None for the wheel's. A folder keeps the kind that made it."""
        made_by, is_new = "", True
        with suppress(OSError):
            # `start` refuses another user's folder, and nothing that it names may run before then.
            if self.folder.stat().st_uid == os.geteuid():
                made_by, is_new = read(self.folder / "program"), not read(self.folder / "port")
        if made_by and not is_new:
            # An update may have moved it.
            others = binaries.candidates([Path(made_by).name])
            if found := next(filter(None, map(self._usable, [Path(made_by), *others])), None):
                return found
            raise ConfigError(
                f"{self.folder} was made by {made_by}, which is gone or has another version now. "
                "Install it again, or set TALLYD_DATA_DIR to another folder to start with no data."
            )
        if not (is_new and prefer_installed):
            return None
        return next(filter(None, map(self._usable, binaries.candidates(self.program_names))), None)

    @abstractmethod
    def _prepare(self) -> Sequence[str | Path]:
        """Make the folder ready for a start on `self.port`, and return the command."""

    def _user(self) -> tuple[int, int]:
        return os.geteuid(), os.getegid()

    def start(self) -> None:
        """Return once the server accepts connections. One that is running is restarted."""
        self.stop()
        try:
            with as_config_error(f"Embedded {self.name} cannot start in {self.folder}"):
                self._folder_lock = lock_folder(self.folder)
                orphans.stop_orphan(self.folder, self.stop_signal).close()
                self._password = read(self.folder / "password") or self._new_password()
                write_private(
                    self.folder / "program", str(self._installed or ""), sync=self.durable
                )
                self._launch()
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        """Return once the server has ended. Safe to repeat."""
        try:
            self._end_process()
        finally:
            if self._folder_lock:
                self._folder_lock.close()
                self._folder_lock = None

    def _new_password(self) -> str:
        password = secrets.token_hex(24)
        write_private(self.folder / "password", password, sync=self.durable)
        return password

    def _launch(self) -> None:
        # Another program can take the port between our look and the server's bind.
        for _ in range(5):
            self.port = _free_port(read(self.folder / "port"))
            write_private(self.folder / "port", str(self.port))
            if self._wait_until_ready(self._spawn(self._prepare())):
                return
            if "Address already in use" not in read(self._log):
                break
        raise self._failure("did not start")

    def _spawn(self, command: Sequence[str | Path]) -> subprocess.Popen[bytes]:
        self._end_process()
        with suppress(FileNotFoundError):
            self._log.replace(self.folder / "previous.log")
        with (
            orphans.stop_orphan(self.folder, self.stop_signal) as lock,
            open_private(self._log) as log,
        ):
            numbers = (os.getpid(), lock.fileno(), self.stop_signal.value, *self._user())
            self._watchdog = process = subprocess.Popen(
                [sys.executable, "-I", "-S", watchdog.__file__, *map(str, numbers), *command],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self.folder,
                env=_environment(),
                umask=0o077,
                pass_fds=[lock.fileno()],
                start_new_session=True,
            )
        assert process.stdout
        self.pid = int(process.stdout.readline() or 0)
        orphans.record_pid(self.folder, self.pid)
        return process

    def _wait_until_ready(self, process: subprocess.Popen[bytes]) -> bool:
        # The log, because whatever answers on the port may not be our server.
        deadline = time.monotonic() + START_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            if self.ready_line in read(self._log):
                return True
            time.sleep(0.01)
        return False

    def _end_process(self) -> None:
        if process := self._watchdog:
            self._watchdog = None
            process.communicate(b"stop")
            # If the watchdog was killed, its server is still there. If the folder is gone, so be it.
            with suppress(FileNotFoundError):
                orphans.stop_orphan(self.folder, self.stop_signal).close()

    def _failure(self, what: str) -> ConfigError:
        tail = "\n".join(read(self._log).splitlines()[-12:]).replace(self._password, "***")
        return ConfigError(f"Embedded {self.name} {what}. The end of {self._log}:\n{tail}")


def _environment() -> dict[str, str]:
    """A server's environment, without the daemon's secrets or anybody's PG* settings."""
    kept = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
    return {**kept, "LC_ALL": "C", "TZ": "UTC"}


def _free_port(remembered: str) -> int:
    wanted = [int(remembered)] if remembered.isdecimal() and int(remembered) in PORTS else []
    for port in wanted + [secrets.choice(PORTS) for _ in range(100)]:
        with socket.socket() as probe, suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((HOST, port))
            return port
    raise ConfigError(f"Found no free port on {HOST} between {PORTS[0]} and {PORTS[-1]}.")
