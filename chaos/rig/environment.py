"""Everything that a run starts, all on loopback, and its end whatever happens."""

import importlib
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import httpx
import redis

from chaos.config import START
from chaos.rig.address import HOST
from chaos.rig.database import AWAY, Database
from chaos.rig.processes import Deadline, Processes, Stuck
from chaos.rig.replicas import PostgresPair, RedisPair
from tallyd.embedded import Postgres, Valkey
from tallyd_client import Gate

_ROOT = Path(__file__).parents[2]
_MANUAL = _ROOT / "docs/operations/deploying.md"
_KEY = "chaos-admin-key-on-loopback"

# Only paces the run. Notices are left out: they stay in flight from one round into the next.
_BUSY = """
    SELECT EXISTS (SELECT FROM tallyd.ticks WHERE claimed_at < to_timestamp($1) AND job = ANY ($2))
        OR EXISTS (SELECT FROM tallyd.runs
                   WHERE state IN ('queued', 'running', 'retrying') AND job <> 'send_notices')
        OR EXISTS (SELECT FROM tallyd.workspaces WHERE has_held_usage)
        OR EXISTS (SELECT FROM tallyd.cache_updates)
"""


def iso(at: int) -> str:
    return datetime.fromtimestamp(at, UTC).isoformat()


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class Environment:
    def __init__(self, stack: ExitStack, logs: Path, deadline: Deadline, keyless: bool) -> None:
        self._stack, self.logs, self.deadline = stack, logs, deadline
        self.folder = Path(stack.enter_context(TemporaryDirectory(prefix="tallyd-chaos-")))
        shutil.copy(_ROOT / "chaos/catalog.toml", self.folder / "tallyd.toml")
        servers, admin_redis_url = self._start_servers()
        # By name, since the stand-ins carry no types.
        standins = importlib.import_module("tests.standins")
        self.stripe: Any = stack.enter_context(standins.StripeStandIn(now=START))
        self.resend: Any = stack.enter_context(standins.ResendStandIn())
        self.app: Any = stack.enter_context(standins.AppStandIn())
        self.variables = servers | {
            "PATH": os.environ.get("PATH", ""),
            "PYTHONPATH": os.pathsep.join(map(str, (_ROOT, _ROOT / "client"))),
            "TALLYD_ADMIN_KEY": _KEY,
            "TALLYD_TEST_CLOCK": "true",
            "STRIPE_WEBHOOK_SECRET": self.stripe.webhook_secret,
            "STRIPE_SECRET_KEY": "" if keyless else self.stripe.api_key,
            "STRIPE_API_BASE": self.stripe.url,
            "RESEND_API_KEY": self.resend.api_key,
            "RESEND_API_URL": self.resend.url,
            "TALLYD_EMAIL_FROM": "Chaos <billing@example.com>",
            "TALLYD_NOTIFY_URL": self.app.url,
            "TALLYD_NOTIFY_SECRET": self.app.secret,
        }
        self.db = self.connect()
        self.redis: Any = stack.enter_context(redis.from_url(admin_redis_url, socket_timeout=15))  # type: ignore[no-untyped-call]
        self.gate = stack.enter_context(
            Gate.from_url(servers["REDIS_URL"], on_unavailable="refuse")
        )
        self.processes = Processes(self.variables, self.folder, logs, deadline)
        stack.callback(self.processes.close)
        self.cli("migrate")
        self.cli("clock", "set", iso(START))
        self.receiver, self.api = self._serve("receiver"), self._serve("api")

    def _start_servers(self) -> tuple[dict[str, str], str]:
        """Returns the variables that lead tallyd to the servers, and the run's own URL for Redis."""
        self.postgres, self.valkey = Postgres(self.folder / "pg"), Valkey(self.folder / "valkey")
        for server in (self.postgres, self.valkey):
            self._stack.callback(server.stop)
            server.start()
        return {"DATABASE_URL": self.postgres.url, "REDIS_URL": self.valkey.url}, self.valkey.url

    def connect(self) -> Database:
        return self._stack.enter_context(closing(Database(self.variables["DATABASE_URL"])))

    def _serve(self, command: str) -> httpx.Client:
        port = _free_port()
        self.processes.start(command, PORT=str(port))
        client = httpx.Client(
            base_url=f"http://127.0.0.1:{port}",
            headers={"Authorization": f"Bearer {_KEY}"},
            timeout=30,
            trust_env=False,
        )
        return self._stack.enter_context(client)

    def repeat(self, step: Callable[[], None], every: float) -> None:
        """Repeats a step in a thread, until the run ends. Its failure ends the run."""

        def loop() -> None:
            try:
                while True:
                    step()
                    self.deadline.pause(every)
            except Exception as error:
                self.deadline.end(
                    str(error) if isinstance(error, Stuck) else traceback.format_exc()
                )

        thread = threading.Thread(target=loop, daemon=True)
        thread.start()
        self._stack.callback(thread.join)
        self._stack.callback(self.deadline.end)

    def cli(self, *arguments: str, exit_codes: tuple[int, ...] = (0,)) -> Any:
        done = subprocess.run(
            [sys.executable, "-m", "tallyd", *arguments, "--json"],
            env=self.variables,
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=200,
            check=False,
        )
        if done.returncode not in exit_codes or not done.stdout:
            raise Stuck(f"`tallyd {' '.join(arguments)}` failed: {done.stdout}{done.stderr}")
        return json.loads(done.stdout)

    def set_clock(self, at: int) -> None:
        self.cli("clock", "set", iso(at))

    def wait_until_idle(self, since: int, *jobs: str) -> None:
        """Waits until all traffic is in Postgres, and these jobs have run at `since` or later."""

        def idle() -> bool:
            with suppress(*AWAY):
                return not (
                    self.redis.xlen("tallyd:usage")
                    or self.redis.xlen("tallyd:webhooks")
                    or any(b"webhook" in id for id in self.redis.zrange("tallyd:queue", 0, -1))
                    or self.db.rows(_BUSY, since, jobs)[0][0]
                )
            return False

        self.deadline.until("the work to finish", lambda: idle() and idle(), 0.3)


@contextmanager
def running_environment(
    logs: Path,
    seconds: float,
    *,
    keyless: bool,
    deduplicate: bool,
    kind: type[Environment] = Environment,
) -> Iterator[Environment]:
    with ExitStack() as stack:
        env = kind(stack, logs, Deadline(seconds), keyless)
        if not deduplicate:
            env.variables["CHAOS_WITHOUT_DEDUPLICATION"] = "1"
        env.processes.start_workers()
        env.repeat(env.processes.supervise, 0.05)
        env.processes.wait_until_ready()
        # The first catch-up and the first reconcile send no mail, so they must be over.
        env.cli("wait")
        yield env


def documented_acl() -> list[str]:
    """The words of the manual's `ACL SETUSER` command, for `tallyd` with the password `PASSWORD`."""
    [command] = re.findall(r"^ACL SETUSER .*", _MANUAL.read_text("utf-8"), re.MULTILINE)
    return str(command).split()


class HostedEnvironment(Environment):
    """An environment like a small hosted plan: replicas, an ACL, and few connections."""

    def _start_servers(self) -> tuple[dict[str, str], str]:
        self.postgres_pair = PostgresPair(self._stack, self.folder / "pg")
        self.redis_pair = RedisPair(self._stack, self.folder / "valkey")
        self.redis_pair.on_both(*documented_acl())
        variables = {
            "DATABASE_URL": self.postgres_pair.url,
            "REDIS_URL": f"redis://tallyd:PASSWORD@{HOST}:{self.redis_pair.address.port}/0",
            "TALLYD_POSTGRES_CONNECTIONS": "2",
        }
        return variables, self.redis_pair.url

    def follow(self) -> None:
        """Moves the run's own connections to the new primaries. tallyd's are left to tallyd."""
        self.db.disconnect()
        self.redis.connection_pool.disconnect()
