"""The embedded Postgres."""

import os
import pwd
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from billing.errors import ConfigError
from tallyd.embedded import binaries
from tallyd.embedded.folders import read
from tallyd.embedded.server import HOST, Server

ROLE = "tallyd"
OLDEST = 15


def _buffer_mb() -> int:
    """An eighth of the machine, up to 1 GB. It is taken only as the data grows into it."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(max(total // 8 // 2**20, 128), 1024)


class Postgres(Server):
    name = "Postgres"
    ready_line = "database system is ready to accept connections"
    stop_signal = signal.SIGINT  # SIGTERM would wait for every client to leave.
    url_form = f"postgresql://{ROLE}:{{password}}@{{host}}:{{port}}/postgres"
    program_names = ("postgres",)

    def _usable(self, program: Path) -> Path | None:
        program, made_by = program.resolve(), ""
        with suppress(OSError):
            made_by = read(self.folder / "data" / "PG_VERSION")
        major = next(iter(binaries.version_of(program)), 0)
        fits = str(major) == made_by if made_by else major >= OLDEST
        return program if fits and program.with_name("initdb").exists() else None

    def _wheel_program(self) -> Path:
        return binaries.wheel_program(binaries.POSTGRES, "pginstall/bin/postgres")

    def _user(self) -> tuple[int, int]:
        """The server's uid and gid. Postgres refuses root, so `nobody` serves, in a closed folder."""
        if os.geteuid() != 0:
            return super()._user()
        try:
            nobody = pwd.getpwnam("nobody")
        except KeyError:
            nobody = None
        if nobody is None or sys.platform != "linux":
            raise ConfigError(
                "Embedded Postgres runs under root only on Linux with a user `nobody`. "
                "Run tallyd as an ordinary user, or set DATABASE_URL."
            )
        return nobody.pw_uid, nobody.pw_gid

    def _new_password(self) -> str:
        if (self.folder / "data").exists():
            raise ConfigError(
                f"{self.folder / 'password'} is missing or empty, and the database beside it "
                "needs it. Restore the file, or move the folder away to start with no data."
            )
        return super()._new_password()

    def _prepare(self) -> list[str | Path]:
        data = self.folder / "data"
        if not data.exists():
            self._create(data)
        self._chown(data)
        # No server is left by now, but Postgres would believe a pid that has been reused.
        (data / "postmaster.pid").unlink(missing_ok=True)
        settings = {
            "listen_addresses": HOST,
            "port": self.port,
            "unix_socket_directories": "",
            "max_connections": 200,
            "shared_buffers": f"{_buffer_mb() if self.durable else 128}MB",
            "timezone": "UTC",
            "jit": "off",
            "fsync": "on" if self.durable else "off",
            "log_checkpoints": "off",
        }
        if os.geteuid() == 0:
            # Segments in /dev/shm would be open to other programs that run as `nobody`.
            settings["dynamic_shared_memory_type"] = "mmap"
        return [self._program, "-D", data, *(f"--{key}={value}" for key, value in settings.items())]

    def _create(self, data: Path) -> None:
        # Built aside and renamed, so that `data` is never half a database.
        draft = self.folder / "data.new"
        if draft.exists():
            shutil.rmtree(draft)
        draft.mkdir(mode=0o700)
        self._chown(draft)
        options = [
            f"--pgdata={draft}",
            f"--username={ROLE}",
            f"--pwfile={self.folder / 'password'}",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            # Byte order, which no system update changes; letter case for all of Unicode.
            "--locale=C",
            f"--lc-ctype={'en_US.UTF-8' if sys.platform == 'darwin' else 'C.UTF-8'}",
            *([] if self.durable else ["--no-sync"]),
        ]
        with self._initdb() as initdb:
            if self._spawn([initdb, *options]).wait() != 0:
                raise self._failure("could not create its database")
        draft.rename(data)

    @contextmanager
    def _initdb(self) -> Iterator[Path]:
        """The initdb to run: a copy, if its path would break the double quotes it gives a shell."""
        if self._installed or not set(str(self._program)) & set('"$`\\'):
            yield self._program.with_name("initdb")
            return
        install = self._program.parents[1]
        inside = install.relative_to(install.parents[1])
        with TemporaryDirectory(prefix="tallyd-") as scratch:
            shutil.copytree(install, scratch / inside)
            for libraries in (f"{binaries.POSTGRES}.libs", f"{binaries.POSTGRES}/.dylibs"):
                Path(scratch, libraries).symlink_to(install.parents[1] / libraries)
            yield scratch / inside / "bin" / "initdb"

    def _chown(self, data: Path) -> None:
        """Give the server's user the files, which are root's when new or copied by root."""
        uid, gid = self._user()
        if data.stat().st_uid != uid:
            for path in (*data.rglob("*"), data):
                os.chown(path, uid, gid, follow_symlinks=False)
        data.chmod(0o700)
