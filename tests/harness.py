"""tallyd for tests, on real Postgres and Redis: in this process (`System`) or as its own (`Daemon`)."""

import asyncio
import json
import os
import signal
import socket
import time
from contextlib import AsyncExitStack
from datetime import datetime
from pathlib import Path

import httpx
from pydantic_core import to_jsonable_python

from billing.catalog.loader import parse_catalog
from billing.context import open_context
from billing.operations.clock import move_clock
from billing.plumbing.formatting import parse_duration
from billing.plumbing.settings import load_settings
from jobs import find_job, load_own_jobs
from tallyd.daemon import combined_app
from tallyd_client import Gate
from tests import forking
from tests.standins import sign
from worker.main import work
from worker.startup import prepare
from worker.status import wait_until_idle

ROOT = Path(__file__).parent.parent
API_KEY, ADMIN_KEY, WEBHOOK_SECRET = "api-key-for-tests", "admin-key-for-tests", "whsec_for_tests"
APP, ADMIN = ({"Authorization": f"Bearer {key}"} for key in (API_KEY, ADMIN_KEY))
PRICES = {
    f"STRIPE_PRICE_{plan}{interval}".upper(): f"price_{plan}{interval}"
    for plan in ("starter", "growth", "pro", "scale", "enterprise", "platform")
    for interval in ("", "_annual")
}
VARIABLES = PRICES | {
    "TALLYD_API_KEY": API_KEY,
    "TALLYD_ADMIN_KEY": ADMIN_KEY,
    "STRIPE_WEBHOOK_SECRET": WEBHOOK_SECRET,
    "TALLYD_TEST_CLOCK": "true",
    "APP_URL": "https://app.example.com",
    # Nothing listens there, so a test that forgets its stand-in reaches no real service.
    "STRIPE_API_BASE": "http://127.0.0.1:1",
    "RESEND_API_URL": "http://127.0.0.1:1",
}


def catalog_text(catalog):
    """The name of a file in examples/, or TOML. Three come without their last table, [stripe], so
    that tests can add their own."""
    if "\n" in catalog:
        return catalog
    text = (ROOT / "examples" / f"{catalog}.toml").read_text()
    return text.partition("\n[stripe]\n")[0] if catalog in ("pooled", "grace", "freemium") else text


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


async def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := await condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        await asyncio.sleep(0.02)
    return result


def command_line(variables, *arguments, cwd=None, expect=0, stdin=None):
    """Runs `tallyd` with these variables and no others of tallyd's. Parses `--json` output."""
    done = forking.run(list(map(str, arguments)), process_environment(variables), cwd, stdin)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    if expect:
        return done.stdout + done.stderr
    return json.loads(done.stdout) if "--json" in arguments else done.stdout


def process_environment(variables):
    return {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ} | variables


class System:
    """No worker runs unless asked: `run` performs one job, `run_until_idle` all that waits."""

    def __init__(self, variables, folder, opening=open_context):
        self.variables, self.folder, self._opening = variables, folder, opening
        self.stack = AsyncExitStack()
        self._worker = None

    async def start(self, catalog, now):
        self.ctx = await self.stack.enter_async_context(
            self._opening(load_settings(self.variables))
        )
        self.db, self.redis = self.ctx.pool, self.ctx.redis
        load_own_jobs(self.ctx.settings.jobs)
        self.stack.callback(load_own_jobs, None)
        await self.deploy(catalog)
        if now:
            await move_clock(self.ctx, datetime.fromisoformat(now))
        self._http = None
        self.gate = self.stack.enter_context(Gate.from_url(self.variables["REDIS_URL"], timeout=10))
        self.stack.push_async_callback(self.stop_worker)

    @property
    def http(self):
        """Receiver and API, with the API key; pass `headers=ADMIN` for the admin key."""
        if self._http is None:
            transport = httpx.ASGITransport(combined_app(self.ctx))
            self._http = httpx.AsyncClient(
                transport=transport, base_url="http://tallyd", headers=APP
            )
            self.stack.push_async_callback(self._http.aclose)
        return self._http

    async def deploy(self, catalog, release=True):
        (self.folder / "tallyd.toml").write_text(text := catalog_text(catalog))
        await prepare(self.ctx, parse_catalog(text, self.variables), release=release, force=True)

    async def run(self, job, dry_run=False, **arguments):
        found = find_job(job)
        ctx = self.ctx.because(job, dry_run=dry_run)
        return to_jsonable_python(await found.run(ctx, found.parse(arguments)))

    def start_worker(self):
        if self._worker is None:
            stop = asyncio.Event()
            self._worker = stop, asyncio.create_task(work(self.ctx, stop))

    async def stop_worker(self):
        if self._worker is not None:
            (stop, task), self._worker = self._worker, None
            stop.set()
            await task

    async def run_until_idle(self, seconds=60):
        """Runs a real worker, schedules included, until nothing is waiting."""
        was_running = self._worker is not None
        self.start_worker()
        try:
            await wait_until_idle(self.ctx, seconds)
        finally:
            if not was_running:
                await self.stop_worker()

    async def blocked(self):
        """Until a statement waits for a lock."""
        await eventually(lambda: self.db.fetchval("SELECT true FROM pg_locks WHERE NOT granted"))

    async def advance(self, span):
        return await move_clock(self.ctx, parse_duration(span))

    async def create(self, id="acme", *workspaces):
        body = {"email": f"{id}@example.com", "workspaces": list(workspaces)}
        response = await self.http.put(f"/v1/accounts/{id}", json=body)
        assert response.status_code == 200, response.text
        return response.json()

    async def account(self, id="acme"):
        response = await self.http.get(f"/v1/accounts/{id}")
        assert response.status_code == 200, response.text
        return response.json()

    async def used(self, id="acme", meter="events"):
        return (await self.account(id))["meters"][meter]["used"]

    async def use(self, quantity=1, workspace="acme", meter="events", **more):
        """Posts one usage event, and aggregates it."""
        return await self.use_all(
            [{"workspace": workspace, "meter": meter, "quantity": quantity} | more]
        )

    async def use_all(self, events):
        response = await self.http.post("/v1/usage", json=events)
        assert response.status_code == 202 and not response.json()["rejected"], response.text
        return await self.run("aggregate_usage")

    async def post_webhook(self, event):
        body = json.dumps(event).encode()
        signature = sign(body, self.ctx.settings.webhook_secrets[0])
        return await self.http.post(
            "/webhooks/stripe", content=body, headers={"Stripe-Signature": signature}
        )

    async def notices(self, channel="email"):
        """(account, kind) of each notice in the outbox, in order."""
        rows = await self.db.fetch(
            "SELECT account_id, kind FROM tallyd.notices WHERE channel = $1 ORDER BY id", channel
        )
        return [tuple(row) for row in rows]

    async def cli(self, *arguments, **options):
        """The real command, in a process of its own."""
        return await asyncio.to_thread(
            command_line, self.variables, *arguments, cwd=self.folder, **options
        )


class Daemon:
    """A long-running `tallyd` command as a real process."""

    def __init__(self, command, variables, folder, flags=()):
        self.command, self.folder, self.flags = command, folder, flags
        self.variables = {"PORT": str(free_port())} | variables
        self.url = f"http://127.0.0.1:{self.variables['PORT']}"
        self.log_file = folder / f"{command}-{self.variables['PORT']}.log"
        self.http = httpx.Client(base_url=self.url, headers=APP, timeout=30)
        self.process = None

    def start(self):
        seen = len(self.log) if self.log_file.exists() else 0
        self.log_file.touch()
        self.process = forking.Forked(
            [self.command, *self.flags],
            process_environment(self.variables),
            self.folder,
            [os.devnull, self.log_file, self.log_file],
        )
        until(lambda: self._is_ready(seen), 90)
        return self

    def _is_ready(self, seen):
        assert self.process.poll() is None, self.log
        if self.command == "worker":
            return "worker started" in self.log[seen:]
        try:
            return bool(self.http.get("/healthz"))
        except httpx.TransportError:
            return False

    @property
    def log(self):
        return self.log_file.read_text()

    def cli(self, *arguments, **options):
        return command_line(self.variables, *arguments, cwd=self.folder, **options)

    def stop(self, number=signal.SIGTERM):
        if self.process is None:
            return None
        self.process.send_signal(number)
        try:
            return self.process.wait(40)
        finally:
            self.process.kill()
