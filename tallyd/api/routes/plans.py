"""Routes for the price list and the revenue report."""

from typing import Annotated

from fastapi import Query

from billing.catalog.price_list import PriceList, price_list
from billing.purchases.provisioned import catalog_with_prices
from billing.reports.revenue import MAX_MONTHS, Revenue, revenue
from tallyd.api.routing import Ctx, admin_only, app_router

router = app_router("/v1")

Currency = Annotated[str | None, Query(pattern="^[A-Za-z]{3}$")]


@router.get("/plans", tags=["plans"])
async def list_plans(ctx: Ctx, currency: Currency = None) -> PriceList:
    """The plans, lowest first. Amounts are in minor units, such as cents. Null means unlimited.

    With `currency`, a price is null if the catalog has no amount in that currency.
    """
    return price_list(await catalog_with_prices(ctx), currency)


@router.get("/revenue", **admin_only())
async def show_revenue(
    ctx: Ctx,
    currency: Currency = None,
    months: Annotated[int, Query(ge=1, le=MAX_MONTHS)] = 12,
) -> Revenue:
    """Monthly recurring revenue in minor units of one currency, by default the catalog's."""
    return await revenue(ctx, currency, months)
