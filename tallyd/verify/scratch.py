"""The temporary installation in which `tallyd stripe verify` runs.

It takes only Stripe's key and address from the user's settings. It has no worker and no mail service.
"""

import re
import secrets
import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

from asyncpg import InsufficientPrivilegeError
from redis import ResponseError

from billing.catalog.loader import parse_catalog
from billing.catalog.model import Catalog
from billing.context import Context, open_context
from billing.errors import ConfigError
from billing.plumbing.postgres import connect
from billing.plumbing.redis import open_redis
from billing.plumbing.settings import Settings, load_settings
from tallyd import embedded
from tallyd_client.keys import PREFIX
from worker.startup import prepare

# Its keys match no other catalog's, so that even a tallyd from before installations had names
# takes these subscriptions for another product's.
CATALOG = """
name = "${TALLYD_INSTANCE}"
currency = "usd"

[trial]
start = "checkout"
plan = "verify_basic"
days = 14
keep_remaining_days = true

[stripe]
account_key = "tallyd_verify_account"
upgrade_proration = "always_invoice"
upgrade_quota = "prorated"
unpaid_quota = "withheld"

[refunds]
money_back_days = 14
prorate_annual = true

[meters.events]

[plans.verify_basic]
monthly = { amount = 1_000, currencies = { eur = 900 } }
quotas = { events = 1_000 }

[plans.verify_plus]
monthly = { amount = 3_000, currencies = { eur = 2_700 } }
annual = { amount = 30_000 }
quotas = { events = 5_000 }

[plans.verify_team]
per_seat = "seats"
monthly = { amount = 1_200 }
quotas = { events = 10_000 }
limits = { seats = 1 }

[addons.verify_extra]
monthly = { amount = 500 }
quotas = { events = 2_000 }

[packs.verify_pack]
meter = "events"
quantity = 1_000
amount = 700
currencies = { eur = 600 }
"""
_ELSEWHERE = (
    "Or run this command on any machine that has the `embedded` extra: it needs only the key."
)


def scratch_catalog(settings: Settings, text: str = CATALOG) -> Catalog:
    return parse_catalog(text, {"TALLYD_INSTANCE": str(settings.instance)})


def scratch_variables(given: Settings) -> dict[str, str]:
    """The scratch installation's settings, except for its servers. Refuses all but a test key."""
    key = given.stripe_secret_key.get_secret_value() if given.stripe_secret_key else None
    if key is None:
        raise ConfigError("Set STRIPE_SECRET_KEY to the key of a Stripe sandbox.")
    if not re.match(r"[a-z]+_test_", key):
        kind = "a live key" if given.live_mode else "not a test key"
        raise ConfigError(f"STRIPE_SECRET_KEY is {kind}. Use a sandbox's, such as sk_test_….")
    address = {"STRIPE_API_BASE": given.stripe_api_base} if given.stripe_api_base else {}
    return address | {
        "STRIPE_SECRET_KEY": key,
        "TALLYD_INSTANCE": f"verify-{secrets.token_hex(4)}",
        "TALLYD_TEST_CLOCK": "true",
        "TALLYD_POSTGRES_CONNECTIONS": "2",
    }


@asynccontextmanager
async def scratch_installation(given: Settings) -> AsyncIterator[Context]:
    """Runs on embedded servers, or else in new databases on the user's. Either is deleted after."""
    variables = scratch_variables(given)
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tallyd-verify-")))
        try:
            variables |= stack.enter_context(
                embedded.servers(folder / "data", durable=False, prefer_installed=True)
            )
            is_borrowed = False
        except ConfigError:
            if not (given.database_url and given.redis_url):
                raise
            variables["REDIS_URL"] = await _empty_redis_database(given.required("redis_url"))
            variables["DATABASE_URL"] = await stack.enter_async_context(
                _temporary_database(given.required("database_url"), variables["TALLYD_INSTANCE"])
            )
            is_borrowed = True
        settings = load_settings(variables)
        ctx = await stack.enter_async_context(open_context(settings, "stripe verify"))
        if is_borrowed:
            stack.push_async_callback(_delete_keys, ctx)
        await prepare(ctx, scratch_catalog(settings), release=True)
        yield ctx


def _with_database(url: str, path: str) -> str:
    parts = urlsplit(url)
    query = urlencode([pair for pair in parse_qsl(parts.query) if pair[0] not in ("db", "dbname")])
    return f"{parts.scheme}://{parts.netloc}{path}{query and '?'}{query}"


@asynccontextmanager
async def _temporary_database(url: str, instance: str) -> AsyncIterator[str]:
    name = f"tallyd_{instance.replace('-', '_')}"

    async def execute(statement: str) -> None:
        db = await connect(url)
        try:
            await db.execute(statement)
        finally:
            await db.close()

    try:
        await execute(f"CREATE DATABASE {name}")
    except InsufficientPrivilegeError:
        message = "This needs a temporary database, so give the role in DATABASE_URL CREATEDB."
        raise ConfigError(f"{message} {_ELSEWHERE}") from None
    try:
        yield _with_database(url, f"/{name}")
    finally:
        await execute(f"DROP DATABASE {name} WITH (FORCE)")


async def _empty_redis_database(url: str) -> str:
    """The URL of another numbered database of the same Redis, which holds no key."""
    # A Sentinel's URL has the service's name before the number.
    path = urlsplit(url).path.rstrip("/")
    service = "/" + path.split("/")[1] if "sentinel" in url.partition("://")[0] else ""
    own = dict(parse_qsl(urlsplit(url).query)).get("db") or path.removeprefix(service).lstrip("/")
    for number in range(15, 0, -1) if url.startswith("redis") else ():
        async with open_redis(other := _with_database(url, f"{service}/{number}")) as redis:
            try:
                if str(number) != own and not await redis.dbsize():
                    return other
            except ResponseError:  # The server has fewer databases.
                continue
    raise ConfigError(f"This needs a second, empty database in Redis. {_ELSEWHERE}")


async def _delete_keys(ctx: Context) -> None:
    """Deletes the scratch installation's keys. `ctx.redis` refuses a database that is another's."""
    if keys := [key async for key in ctx.redis.scan_iter(f"{PREFIX}*")]:
        await ctx.redis.delete(*keys)
