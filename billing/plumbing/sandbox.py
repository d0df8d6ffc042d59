"""A database is a sandbox's for good, or never, so rehearsed payments cannot mix with real ones.

The one row of `tallyd.sandbox` marks it, and keeps the local Stripe's state.
"""

from billing.errors import ConfigError
from billing.plumbing.postgres import Connection, Pool
from billing.plumbing.settings import Settings


class WrongKind(ConfigError):
    """The process is a sandbox's and the database is not, or the other way round."""


async def require_same_kind(db: "Connection | Pool", settings: Settings) -> None:
    """Refuses a sandbox's database to other processes, and a used one to a sandbox."""
    [(has_state, has_sandbox)] = await db.fetch(
        "SELECT to_regclass('tallyd.state') IS NOT NULL, to_regclass('tallyd.sandbox') IS NOT NULL"
    )
    if has_sandbox and await db.fetchval("SELECT true FROM tallyd.sandbox"):
        if not settings.sandbox:
            raise WrongKind(
                "This data folder or database belongs to a sandbox, for good. Start it with "
                "`tallyd up --sandbox`, and run other commands in the same folder. To work without "
                "the sandbox, set TALLYD_DATA_DIR or DATABASE_URL to another one."
            )
    elif (
        settings.sandbox and has_state and await db.fetchval("SELECT catalog_id FROM tallyd.state")
    ):
        raise WrongKind(
            "This data folder or database has been used without the sandbox, so it cannot become "
            "one. Choose a new one, such as with `TALLYD_DATA_DIR=.tallyd-sandbox tallyd up "
            "--sandbox`, with DATABASE_URL and REDIS_URL unset."
        )


async def mark_if_sandbox(db: Pool, settings: Settings) -> None:
    """Call it between migrating and deploying the first catalog."""
    if settings.sandbox:
        await require_same_kind(db, settings)
        await db.execute("INSERT INTO tallyd.sandbox DEFAULT VALUES ON CONFLICT DO NOTHING")
