"""The ids of what `tallyd stripe setup` has created, stored so that selling needs no look-up."""

from billing.catalog.model import Catalog
from billing.catalog.products import with_prices
from billing.context import Context

PORTAL = "portal"


async def provisioned_ids(ctx: Context) -> dict[str, str]:
    """Stripe's ids by key, in the API key's mode. A process without a key prefers live ones."""
    rows = await ctx.pool.fetch(
        "SELECT key, id FROM tallyd.stripe_setup WHERE livemode = coalesce($1, livemode) ORDER BY livemode",
        ctx.settings.live_mode,
    )
    return {row["key"]: row["id"] for row in rows}


async def save_provisioned_id(ctx: Context, key: str, id: str) -> None:
    await ctx.pool.execute(
        """INSERT INTO tallyd.stripe_setup VALUES ($1, $2, $3)
           ON CONFLICT (livemode, key) DO UPDATE SET id = $3""",
        ctx.settings.live_mode,
        key,
        id,
    )


async def catalog_with_prices(ctx: Context, catalog: Catalog | None = None) -> Catalog:
    """The catalog, by default the deployed one, with the prices that were provisioned for it."""
    return with_prices(catalog or await ctx.catalog(), await provisioned_ids(ctx))
