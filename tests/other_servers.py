"""Runs tests on Debian's PostgreSQL 15 and Redis 7: directly, and beside that behind PgBouncer.

    python -m tests.other_servers [--oldest-redis FOLDER] [PYTEST ARGUMENTS]

Each run has servers of its own, on loopback and in a temporary folder. If FOLDER has a
`bin/redis-server`, the run behind PgBouncer uses that one.
"""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import sys
from argparse import ArgumentParser
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.harness import ROOT, free_port, until

PATH = os.pathsep.join(["/usr/lib/postgresql/15/bin", os.environ["PATH"], "/usr/sbin"])


def program(name):
    return shutil.which(name, path=PATH) or sys.exit(
        f"{name} is missing. Install postgresql-15, redis-server and pgbouncer."
    )


def stop(process, number):
    process.send_signal(number)
    try:
        process.wait(30)
    finally:
        process.kill()


class Servers:
    """Each method starts a server and returns its URL. Closing `stack` stops and deletes them."""

    def __init__(self, stack):
        self.stack, self.password = stack, secrets.token_hex(16)
        self.folder = Path(stack.enter_context(TemporaryDirectory(prefix="tallyd-servers-")))
        self.options = {"cwd": self.folder, "env": {"LC_ALL": "C.UTF-8"}}
        # Postgres and PgBouncer refuse to run as root.
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)
            self.options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def postgres(self):
        self.postgres_port = port = free_port()
        subprocess.run(
            [
                *(program("initdb"), "--pgdata=data", "--username=tallyd", "--no-sync"),
                *("--auth=scram-sha-256", f"--pwfile={self._write('password', self.password)}"),
            ],
            stdout=subprocess.DEVNULL,
            check=True,
            **self.options,
        )
        self._start(
            ["postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", "", "-F"],
            ready="ready to accept connections",
            stop_signal=signal.SIGINT,
        )
        return self._database_url(port)

    def pgbouncer(self):
        port = free_port()
        users = self._write("users", f'"tallyd" "{self.password}"')
        config = self._write(
            "pgbouncer.ini",
            "[databases]",
            f"* = host=127.0.0.1 port={self.postgres_port}",
            "[pgbouncer]",
            "pool_mode = transaction",
            "listen_addr = 127.0.0.1",
            f"listen_port = {port}",
            "unix_socket_dir =",
            "auth_type = scram-sha-256",
            f"auth_file = {users}",
            # Looks up the roles that tests create.
            "auth_user = tallyd",
        )
        self._start(["pgbouncer", config], ready="process up")
        return self._database_url(port)

    def redis(self, server):
        port = free_port()
        config = self._write(
            "redis.conf",
            "bind 127.0.0.1",
            f"port {port}",
            f"requirepass {self.password}",
            "appendonly yes",
            'save ""',
        )
        self._start([server, config], ready="Ready to accept connections")
        return f"redis://:{self.password}@127.0.0.1:{port}/0"

    def _database_url(self, port):
        return f"postgresql://tallyd:{self.password}@127.0.0.1:{port}/postgres"

    def _write(self, name, *lines):
        file = self.folder / name
        file.write_text("\n".join(lines) + "\n")
        file.chmod(0o644)
        return file

    def _start(self, command, ready, stop_signal=signal.SIGTERM):
        log = self.folder / f"{Path(command[0]).name}.log"
        with log.open("w") as output:
            server = subprocess.Popen(
                [program(command[0]), *command[1:]], stdout=output, stderr=output, **self.options
            )
        self.stack.callback(stop, server, stop_signal)
        until(lambda: ready in log.read_text() or server.poll() is not None)
        assert server.poll() is None, log.read_text()


def start_suite(stack, arguments, redis_server, *, pooled):
    servers = Servers(stack)
    direct = servers.postgres()
    variables = {
        "TALLYD_TEST_DATABASE_URL": servers.pgbouncer() if pooled else direct,
        "TALLYD_TEST_REDIS_URL": servers.redis(redis_server),
        "TALLYD_TEST_REDIS_SERVER": redis_server,
    }
    log = servers.folder / "pytest.log"
    with log.open("w") as output:
        suite = subprocess.Popen(
            [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", *arguments],
            cwd=ROOT,
            env=os.environ | variables,
            stdout=output,
            stderr=output,
        )
    stack.callback(stop, suite, signal.SIGINT)
    return suite, log


def main(arguments):
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    parser = ArgumentParser(allow_abbrev=False, add_help=False)
    parser.add_argument("--oldest-redis", type=Path)
    options, arguments = parser.parse_known_args(arguments)
    redis = oldest = program("redis-server")
    if options.oldest_redis and (found := options.oldest_redis / "bin/redis-server").exists():
        oldest = str(found.resolve())
    for name in dict.fromkeys(("postgres", redis, "pgbouncer", oldest)):
        print(subprocess.check_output([program(name), "--version"], text=True).splitlines()[0])
    with ExitStack() as stack:
        suites = {
            "Directly": start_suite(stack, arguments, redis, pooled=False),
            "Behind PgBouncer in transaction mode": start_suite(
                stack, arguments, oldest, pooled=True
            ),
        }
        for title, (suite, log) in suites.items():
            suite.wait()
            print(f"\n{title}:\n{log.read_text()}", flush=True)
        return int(any(suite.returncode for suite, _ in suites.values()))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
