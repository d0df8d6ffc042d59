"""Embedded servers in pairs: a primary and its real replica, behind an address that can move."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Generic, TypeVar

import redis

from chaos.rig.address import HOST, MovingAddress
from chaos.rig.processes import Stuck
from tallyd.embedded import Postgres, Valkey, binaries
from tallyd.embedded.folders import lock_folder

S = TypeVar("S", Postgres, Valkey)
# Nothing listens there, so a replica of it receives nothing.
_NOWHERE = 1


def _until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise Stuck(f"Gave up waiting for {what}.")
        time.sleep(0.02)


class _Pair(Generic[S]):
    def __init__(self, stack: ExitStack, primary: S, replica: S) -> None:
        self.primary: S = primary
        self.replica: S = replica
        for server in (primary, replica):
            stack.callback(server.stop)
        primary.start()
        lock_folder(replica.folder).close()
        shutil.copy(primary.folder / "password", replica.folder)
        self.address = stack.enter_context(closing(MovingAddress(primary.port)))
        self.url = primary.url.replace(f":{primary.port}/", f":{self.address.port}/")

    def _swap(self) -> None:
        self.primary, self.replica = self.replica, self.primary
        self.address.move(self.primary.port)


def postgres_program(name: str, *arguments: object) -> str:
    program = binaries.wheel_program(binaries.POSTGRES, f"pginstall/bin/{name}")
    command = [str(word) for word in (program, *arguments)]
    done = subprocess.run(command, env={}, capture_output=True, text=True, check=False)
    if done.returncode:
        raise Stuck(f"{name} failed: {done.stderr}")
    return done.stdout.strip()


def _sql(server: Postgres, *statements: str) -> str:
    commands = (f"--command={statement}" for statement in statements)
    return postgres_program("psql", "-XAtq", "-v", "ON_ERROR_STOP=1", *commands, server.url)


class _EitherRole(Postgres):
    # A standby says "read-only connections".
    ready_line = "database system is ready to accept"


class PostgresPair(_Pair[Postgres]):
    def __init__(self, stack: ExitStack, folder: Path, durable: bool = True) -> None:
        folder.mkdir()
        super().__init__(stack, *(_EitherRole(folder / name, durable) for name in "ab"))
        self.replicate()

    def replicate(self) -> None:
        """Makes the other server a standby of the primary, from a new base backup."""
        self.replica.stop()
        shutil.rmtree(data := self.replica.folder / "data", ignore_errors=True)
        postgres_program(
            "pg_basebackup", "-d", self.primary.url, "-D", data, "-R", "--checkpoint=fast", "-N"
        )
        self.replica.start()

    def catch_up(self) -> None:
        written = _sql(self.primary, "SELECT pg_current_wal_flush_lsn()")
        replayed = f"SELECT pg_last_wal_replay_lsn() >= '{written}'"
        _until("the standby", lambda: _sql(self.replica, replayed) == "t")

    def lag(self) -> None:
        """The standby has all until now, and receives no more."""
        self.catch_up()
        _sql(self.replica, "ALTER SYSTEM SET primary_conninfo = ''", "SELECT pg_reload_conf()")
        receiving = "SELECT count(*) FROM pg_stat_wal_receiver"
        _until("replication to stop", lambda: _sql(self.replica, receiving) == "0")

    def demote(self) -> None:
        """The primary becomes read-only, and keeps its connections."""
        setting = "default_transaction_read_only"
        _sql(self.primary, f"ALTER SYSTEM SET {setting} = on", "SELECT pg_reload_conf()")
        _until("the demotion", lambda: _sql(self.primary, f"SHOW {setting}") == "on")
        # A transaction that began earlier may still write.
        since = _sql(self.primary, "SELECT now()")
        writing = f"""SELECT count(*) FROM pg_stat_activity
                      WHERE backend_type = 'client backend' AND xact_start < '{since}'"""
        _until("the last writes", lambda: _sql(self.primary, writing) == "0")

    def promote(self) -> None:
        """Promotes the replica, and moves the address to it."""
        _sql(self.replica, "SELECT pg_promote()")
        self._swap()

    def switch_over(self) -> None:
        """A failover that loses nothing."""
        self.demote()
        self.catch_up()
        self.promote()


def redis_command(server: Valkey, *words: object) -> Any:
    with redis.Redis.from_url(server.url) as client:
        return client.execute_command(*words)


class AnyRedis(Valkey):
    """The program that TALLYD_TEST_REDIS_SERVER names, or else the embedded Valkey."""

    def _wheel_program(self) -> Path:
        other = os.environ.get("TALLYD_TEST_REDIS_SERVER")
        return Path(other).absolute() if other else super()._wheel_program()


class RedisPair(_Pair[Valkey]):
    def __init__(self, stack: ExitStack, folder: Path, durable: bool = True) -> None:
        folder.mkdir()
        super().__init__(stack, *(AnyRedis(folder / name, durable) for name in "ab"))
        self.replica.start()
        password = (self.primary.folder / "password").read_text()
        self.on_both("CONFIG", "SET", "masterauth", password)
        self.on_both("CONFIG", "SET", "repl-diskless-sync-delay", 0)
        self.on_both("CONFIG", "SET", "repl-backlog-size", "1mb")
        self.replicate()

    def on_both(self, *words: object) -> None:
        for server in (self.primary, self.replica):
            redis_command(server, *words)

    def replicate(self) -> None:
        redis_command(self.replica, "REPLICAOF", HOST, self.primary.port)
        self.catch_up()

    def catch_up(self) -> None:
        written = redis_command(self.primary, "INFO")["master_repl_offset"]

        def has_all() -> bool:
            info = redis_command(self.replica, "INFO")
            return bool(info["master_link_status"] == "up" and info["slave_repl_offset"] >= written)

        _until("the replica", has_all)

    def lag(self) -> None:
        """The replica has all until now, and receives no more."""
        self.catch_up()
        redis_command(self.replica, "REPLICAOF", HOST, _NOWHERE)

    def demote(self) -> None:
        """The primary becomes read-only, and keeps its connections and its data."""
        redis_command(self.primary, "REPLICAOF", HOST, _NOWHERE)

    def promote(self) -> None:
        """Promotes the replica, and moves the address to it."""
        redis_command(self.replica, "REPLICAOF", "NO", "ONE")
        self._swap()

    def switch_over(self) -> None:
        """A failover that loses nothing, and leaves the old primary a replica of the new."""
        redis_command(self.primary, "FAILOVER")
        _until("the failover", lambda: redis_command(self.replica, "INFO")["role"] == "master")
        self._swap()

    def denied(self) -> list[str]:
        """What ACLs refused on the primary, but for `CLIENT SETINFO`, which redis-py only tries."""
        log = redis_command(self.primary, "ACL", "LOG", 100)
        refused = (entry[entry.index(b"object") + 1].decode() for entry in log)
        return [name for name in refused if name not in ("client", "client|setinfo")]
