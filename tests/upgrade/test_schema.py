"""`billing/schema.sql` shows what the migrations make."""

from contextlib import asynccontextmanager

import asyncpg

from tests.upgrade.schema import FILE, describe

COLUMNS = """
    SELECT table_name, column_name, udt_name, is_nullable, column_default, collation_name
    FROM information_schema.columns WHERE table_schema = 'tallyd'
    ORDER BY table_name, ordinal_position
"""


@asynccontextmanager
async def rolled_back(url):
    db = await asyncpg.connect(url, statement_cache_size=0)
    try:
        await db.transaction().start()
        yield db
    finally:
        await db.close()


async def test_the_file_is_up_to_date(urls):
    async with rolled_back(urls["DATABASE_URL"]) as db:
        assert FILE.read_text("utf-8") == (await describe(db))[0], "Run `make schema`."


async def test_the_file_builds_the_same_schema_as_the_migrations(urls):
    async with rolled_back(urls["DATABASE_URL"]) as db:
        migrated = await describe(db), await db.fetch(COLUMNS)
        await db.execute("ALTER SCHEMA tallyd RENAME TO migrated")
        await db.execute(FILE.read_text("utf-8"))
        assert (await describe(db), await db.fetch(COLUMNS)) == migrated
