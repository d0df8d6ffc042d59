"""A database for each test, as the migrations leave it.

Even a copy of a template costs more than most tests do. So the last test's database is emptied and
used again, unless that test changed its schema or settings, made it large, or is still in it.
"""

import asyncio
import secrets
from contextlib import suppress
from urllib.parse import urlsplit

from asyncpg import InterfaceError, ObjectInUseError, PostgresError

from billing.migrations import migrate
from billing.plumbing.postgres import close_pool, connect, open_pool

# Any change gives a row a new `xmin`.
_VERSIONS = " UNION ALL ".join(
    f"SELECT xmin FROM pg_{name}"
    for name in (
        *("class", "attribute", "constraint", "trigger", "proc", "rewrite", "namespace"),
        *("statistic", "db_role_setting", "database WHERE datname = current_database()"),
    )
)
# The planner takes a new table to have 10 pages, so up to that size its plans stay the same.
_SHAPE = f"""
    SELECT (SELECT sum(xmin::text::bigint) FROM ({_VERSIONS}) versions),
           EXISTS (SELECT FROM pg_class WHERE relnamespace = 'tallyd'::regnamespace
                     AND pg_relation_size(oid) > 10 * 8192),
           (SELECT sum(reltuples) FROM pg_class WHERE relnamespace = 'tallyd'::regnamespace),
           EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database()
                     AND state <> 'idle' AND pid <> pg_backend_pid())
"""
_TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = 'tallyd'"
_REFILL = """
    SELECT format('INSERT INTO tallyd.{0} SELECT * FROM json_populate_recordset(NULL::tallyd.{0}, %L)',
                  json_agg(t))
    FROM tallyd.{0} t HAVING count(*) > 0
"""
_RESTART = """
    SELECT format('SELECT setval(''tallyd.%I'', %s, %L)',
                  sequencename, coalesce(last_value, start_value), last_value IS NOT NULL)
    FROM pg_sequences WHERE schemaname = 'tallyd'
"""


class Databases:
    def __init__(self, url):
        self.url, self.prefix, self.count = url, f"test_{secrets.token_hex(4)}", 0
        # `asyncio.run` would unset the loop of the test that is being set up.
        self._loop = asyncio.new_event_loop()
        self._run = self._loop.run_until_complete
        # A connection to the last test's database, if that was migrated, and how it looked when new.
        self._db = self._shape = None

    def __enter__(self):
        self._run(self._make_template())
        return self

    def __exit__(self, *_):
        self._run(self._leave())
        self._run(self._execute(*map(self._drop, {0, self.count})))
        self._loop.close()

    def cut_costs(self):
        """For a server of our own. Hashing the password is most of the cost of a connection."""
        self._run(
            self._execute(
                "SET scram_iterations = 1",
                f"ALTER ROLE CURRENT_USER PASSWORD '{urlsplit(self.url).password}'",
                "ALTER SYSTEM SET autovacuum = off",
                "SELECT pg_reload_conf()",
            )
        )

    def fresh(self, migrated):
        if not (migrated and self._run(self._emptied())):
            self._run(self._replace(migrated))
        return self._url(self.count)

    async def _emptied(self):
        with suppress(PostgresError, InterfaceError, OSError):  # A test may cut every connection.
            if self._db and await self._db.fetchrow(_SHAPE) == self._shape:
                await self._db.execute(self._emptying)
                return True
        return False

    async def _replace(self, migrated):
        await self._leave()
        last, self.count = self.count, self.count + 1
        template = self._name(0) if migrated else "template1"
        create = f"CREATE DATABASE {self._name(self.count)} TEMPLATE {template} STRATEGY FILE_COPY"
        await self._execute(*([self._drop(last)] if last else []), create)
        if migrated:
            self._db = await connect(self._url(self.count))
            self._shape = await self._db.fetchrow(_SHAPE)

    async def _leave(self):
        if self._db:
            self._db.terminate()
            self._db = None

    async def _make_template(self):
        await self._execute(f"CREATE DATABASE {self._name(0)}")
        pool = await open_pool(self._url(0))
        await migrate(pool)
        tables = [name for (name,) in await pool.fetch(_TABLES)]
        self._emptying = ";".join(
            [
                "SET LOCAL session_replication_role = replica",
                *(f"DELETE FROM tallyd.{name}" for name in tables),
                *filter(None, [await pool.fetchval(_REFILL.format(name)) for name in tables]),
                *(statement for (statement,) in await pool.fetch(_RESTART)),
            ]
        )
        await close_pool(pool)
        # PgBouncer keeps its connections, and a template that has any cannot be copied.
        await self._execute(
            f"ALTER DATABASE {self._name(0)} ALLOW_CONNECTIONS false",
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
            f"WHERE datname = '{self._name(0)}'",
        )

    async def _execute(self, *statements):
        db = await connect(self.url)
        try:
            for statement in statements:
                try:
                    await db.execute(statement)
                except ObjectInUseError:
                    # PgBouncer may reconnect during a drop, which is only for tidiness.
                    if not statement.startswith("DROP"):
                        raise
        finally:
            await db.close()

    def _name(self, number):
        return f"{self.prefix}_{number}"

    def _url(self, number):
        return urlsplit(self.url)._replace(path=f"/{self._name(number)}").geturl()

    def _drop(self, number):
        return f"DROP DATABASE IF EXISTS {self._name(number)} WITH (FORCE)"
