"""Checking a deployment. Every finding that is not ok says how to fix it."""

from collections.abc import AsyncIterator, Callable

from billing.context import Context, open_context
from billing.errors import BillingError
from billing.plumbing.redis import open_redis
from billing.plumbing.retry import transient_reason
from billing.plumbing.settings import Settings
from tallyd.doctor import config, servers, stripe, workers
from tallyd.doctor.findings import Finding

_CHECKS: dict[str, Callable[[Context], AsyncIterator[Finding]]] = {
    "connections": servers.check_connections,
    "cache": servers.check_cache,
    "catalog": workers.check_catalog,
    "sources": config.check_sources,
    "clients": config.check_clients,
    "workers": workers.check_workers,
    "schedules": workers.check_schedules,
    "parked": workers.check_parked,
    "keys": config.check_keys,
    "prices": stripe.check_prices,
    "checkout": stripe.check_checkout,
    "webhooks": stripe.check_webhooks,
    "instance": stripe.check_instance,
    "mail": config.check_mail,
    "app webhook": config.check_app_webhook,
}


async def _run_check(check: str, findings: AsyncIterator[Finding], fix: str) -> list[Finding]:
    """A check's findings. One that cannot be made is a fault too, and does not stop the others."""
    found = []
    try:
        async for finding in findings:
            found.append(finding)
    except Exception as error:
        if not (
            reason := error.message if isinstance(error, BillingError) else transient_reason(error)
        ):
            raise
        found.append(Finding(check, "fault", reason, fix))
    return found


async def run_checks(settings: Settings) -> list[Finding]:
    database_url, redis_url = settings.required("database_url"), settings.required("redis_url")
    found = await _run_check(
        "postgres",
        servers.check_postgres(database_url),
        "Check DATABASE_URL, and that Postgres is running.",
    )
    async with open_redis(redis_url) as client:
        if not any(f.level == "fault" and f.check == "postgres" for f in found):
            fix = "Check DATABASE_URL and REDIS_URL."
            pairing = servers.check_installation(database_url, client)
            found += (verdict := await _run_check("installation", pairing, fix))
            # The check of Redis writes to it.
            if any(f.level == "fault" for f in verdict):
                return found
        found += await _run_check(
            "redis", servers.check_redis(client), "Check REDIS_URL, and that Redis is running."
        )
    if not any(
        f.level == "fault" and f.check in ("postgres", "migrations", "redis") for f in found
    ):
        async with open_context(settings, "doctor") as ctx:
            for name, check in _CHECKS.items():
                found += await _run_check(
                    name, check(ctx), "Fix that, then run `tallyd doctor` again."
                )
    return found
