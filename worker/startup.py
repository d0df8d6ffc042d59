"""Making the servers fit for work. Any number of processes may do it at once."""

from collections.abc import Callable

import structlog

from billing.cache.upkeep import publish_gate_settings, rebuild_if_lost
from billing.catalog.model import Catalog
from billing.context import Context
from billing.errors import ConfigError, HarmfulDeploy
from billing.migrations import migrate
from billing.operations.catalog_deploy import apply_catalog_to_accounts
from billing.operations.deploy_preview import Preview, activate_if_safe
from billing.plumbing.installation import claim_redis, claim_redis_at_startup
from billing.plumbing.postgres import close_pool, open_pool
from billing.plumbing.redis import open_redis
from billing.plumbing.sandbox import mark_if_sandbox, require_same_kind
from billing.plumbing.settings import Settings
from billing.stripe.instance_name import store_instance_name

log = structlog.get_logger()


async def take_over_redis(settings: Settings) -> list[str]:
    """Claims the Redis, whoever has it. Returns the migrations applied, which give the identity."""
    async with open_redis(settings.required("redis_url")) as redis:
        pool = await open_pool(settings.required("database_url"), 1)
        try:
            await require_same_kind(pool, settings)
            applied = await migrate(pool)
            await claim_redis(pool, redis, take_over=True)
        finally:
            await close_pool(pool)
    return applied


async def prepare(
    ctx: Context,
    catalog: Catalog,
    *,
    release: bool,
    keep_newer: bool = False,
    force: bool = False,
    show: Callable[[Preview], object] | None = None,
    first_name: str | None = None,
) -> list[str]:
    """Migrates, activates the catalog and fills the cache. Returns the migrations applied.

    Only a release can go back to an earlier catalog. With `keep_newer`, even a release raises
    `NewerVersion` for a catalog that it cannot read. `first_name` names a new installation.

    Where `protect_customers` refuses the catalog, a release raises `HarmfulDeploy`, and any other
    process goes on with the deployed one.
    """
    if applied := await migrate(ctx.pool):
        log.info("schema migrated", count=len(applied), latest=applied[-1])
    await claim_redis_at_startup(ctx.pool, ctx.redis)
    await mark_if_sandbox(ctx.pool, ctx.settings)
    if ctx.settings.live_mode and await ctx.pool.fetchval(
        "SELECT clock_offset_micros <> 0 FROM tallyd.state"
    ):
        raise ConfigError(
            "This database's test clock has been moved: it cannot be used with a live Stripe key."
        )
    await store_instance_name(ctx, first_name)
    try:
        if not await activate_if_safe(
            ctx,
            catalog,
            even_if_replaced=release,
            even_if_newer=release and not keep_newer,
            force=force,
            show=show,
        ):
            log.warning(
                "A newer catalog has been deployed, and this process will use it. To go "
                "back to this file's catalog, run `tallyd migrate`."
            )
    except HarmfulDeploy as refusal:
        if release:
            raise
        # A worker that exited would stop all billing for the sake of a file that is not in use.
        log.error(
            "This process will use the deployed catalog. To deploy its file, run "
            "`tallyd migrate --force`.",
            reason=refusal.message,
        )
    await publish_gate_settings(ctx)
    await apply_catalog_to_accounts(ctx)
    await rebuild_if_lost(ctx)
    return applied
