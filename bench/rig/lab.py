"""One pair of durable servers for the whole run, and a database on them for each benchmark."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import urlsplit

from bench.rig.processes import Process, running, until
from bench.rig.results import expect
from bench.rig.seeding import CATALOG, seed_accounts, seed_history
from bench.rig.traffic import API_KEY, WEBHOOK_SECRET
from billing.catalog.loader import parse_catalog
from billing.context import Context, open_context
from billing.plumbing.redis import command, open_redis
from billing.plumbing.settings import load_settings
from billing.plumbing.streams import Stream
from schedules.timetable import TIMETABLE
from tallyd import embedded
from worker.runs import OPEN, Run, get_run, request
from worker.startup import prepare
from worker.status import wait_until_idle


@dataclass(frozen=True)
class Options:
    scale: float
    runs: int
    profile: Path | None


@dataclass(frozen=True)
class Site:
    """One installation of tallyd. Its timetable is off, so that no sweep falls into a figure."""

    ctx: Context
    accounts: int
    variables: Mapping[str, str]
    folder: Path
    profile: Path | None

    def start(
        self, command: str, module: str = "tallyd", **variables: str
    ) -> AbstractAsyncContextManager[Process]:
        return running(command, {**self.variables, **variables}, self.folder, self.profile, module)

    async def value(self, query: str, *arguments: object) -> Any:
        return await self.ctx.pool.fetchval(query, *arguments)

    async def drained(self, stream: Stream) -> None:
        """Waits until the stream is empty. An entry leaves it only after its commit."""

        async def empty() -> bool:
            return (await stream.backlog(self.ctx.redis))[0] == 0

        await until(f"{stream.key} to drain", empty)

    async def wait_until_idle(self) -> None:
        await wait_until_idle(self.ctx, 300)
        parked = await self.value("SELECT min(error) FROM tallyd.runs WHERE state = 'parked'")
        expect("a parked job", parked, None)

    async def run_job(self, job: str, *, seconds: float = 600, **arguments: object) -> Run:
        """Has a worker run the job, and waits for its end."""
        run = await request(self.ctx, job, arguments)

        async def ended() -> bool:
            nonlocal run
            run = await get_run(self.ctx, run.id)
            return run.state not in OPEN

        await until(job, ended, seconds, pause=0.025)
        expect(f"the run of {job}", (run.state, run.error), ("done", None))
        return run

    async def counted(self) -> int:
        """The units of usage on which summaries and counters agree."""
        months = await self.value(
            "SELECT coalesce(sum(quantity), 0) FROM tallyd.usage_summaries WHERE period = 'month'"
        )
        counters = await self.value("SELECT coalesce(sum(used), 0) FROM tallyd.counters")
        expect("units in the counters", counters, months)
        return int(months)


class Lab:
    def __init__(self, options: Options, folder: Path, admin: Context, versions: str) -> None:
        self.options, self.runs, self.folder = options, options.runs, folder
        self.versions = versions
        self.kept = AsyncExitStack()
        self._admin = admin
        self._with_history: dict[int, Site] = {}

    def size(self, full: int, least: int = 1) -> int:
        return max(round(full * self.options.scale), least)

    @asynccontextmanager
    async def site(
        self, name: str, accounts: int, redis_db: int = 0, more_catalog: str = ""
    ) -> AsyncIterator[Site]:
        """A new database, whose accounts are on the free plan and have used nothing."""
        folder = self.folder / name
        folder.mkdir(exist_ok=True)
        timetable = "".join(f'{job} = "off"\n' for job in TIMETABLE)
        catalog = f"{CATALOG}{more_catalog}\n[schedules]\n{timetable}"
        (folder / "tallyd.toml").write_text(catalog)
        async with (
            self.database(name, redis_db) as variables,
            open_context(load_settings(variables)) as ctx,
        ):
            await prepare(ctx, parse_catalog(catalog, variables), release=True)
            await seed_accounts(ctx, accounts)
            yield Site(ctx, accounts, variables, folder, self.options.profile)

    @asynccontextmanager
    async def database(self, name: str, redis_db: int = 0) -> AsyncIterator[dict[str, str]]:
        """The variables for a new, empty database."""
        postgres = urlsplit(self._admin.settings.required("database_url"))
        redis = urlsplit(self._admin.settings.required("redis_url"))
        variables = {
            "DATABASE_URL": postgres._replace(path=f"/{name}").geturl(),
            "REDIS_URL": redis._replace(path=f"/{redis_db}").geturl(),
            "TALLYD_API_KEY": API_KEY,
            "STRIPE_WEBHOOK_SECRET": WEBHOOK_SECRET,
            "APP_URL": "https://app.example.com",
        }
        async with open_redis(variables["REDIS_URL"]) as client:
            await client.flushdb()
        await self._admin.pool.execute(f'CREATE DATABASE "{name}"')
        try:
            yield variables
        finally:
            await self._admin.pool.execute(f'DROP DATABASE "{name}" WITH (FORCE)')

    async def with_history(self, full: int) -> Site:
        """Accounts with 100 events each. Seeded once, and kept for the benchmarks that follow."""
        if full not in self._with_history:
            started, accounts = time.monotonic(), self.size(full, least=full // 100)
            site = await self.kept.enter_async_context(
                self.site(f"history_{full}", accounts, redis_db=len(self._with_history) + 1)
            )
            await seed_history(site.ctx)
            await site.ctx.pool.execute("CHECKPOINT")
            print(
                f"seeded {accounts:,} accounts: {time.monotonic() - started:.0f} s", file=sys.stderr
            )
            self._with_history[full] = site
        return self._with_history[full]


@asynccontextmanager
async def open_lab(options: Options) -> AsyncIterator[Lab]:
    """Starts the servers under TMPDIR, which must be a real disk for commits to cost what they do."""
    with (
        TemporaryDirectory(prefix="tallyd-bench-") as folder,
        embedded.servers(Path(folder) / "servers", durable=True) as urls,
    ):
        async with open_context(load_settings(urls)) as admin:
            postgres, fsync, server = await asyncio.gather(
                admin.pool.fetchval("SHOW server_version"),
                admin.pool.fetchval("SHOW fsync"),
                command(admin.redis, "INFO", "server"),
            )
            versions = f"Postgres {postgres} (fsync {fsync}), Valkey {server['valkey_version']}"
            lab = Lab(options, Path(folder), admin, versions)
            async with lab.kept:
                yield lab
