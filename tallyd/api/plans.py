"""The catalog, for a pricing page."""

from billing.catalog.price_list import PriceList, price_list
from billing.purchases.provisioned import catalog_with_prices
from tallyd.api.routing import Ctx, app_router

router = app_router("/v1", "plans")


@router.get("/plans")
async def list_plans(ctx: Ctx) -> PriceList:
    """The plans, lowest first. Amounts are in minor units, such as cents. Null means unlimited."""
    return price_list(await catalog_with_prices(ctx))
