"""The exceptions that ops make for an account."""

from typing import Annotated

from billing.accounts import adjustments
from billing.accounts.overview import AccountView, show_account
from tallyd.api.fields import Id, Name, Reason, integer
from tallyd.api.routing import Body, Ctx, ops_router

router = ops_router("/v1/accounts/{id}")


class Extension(Body):
    days: Annotated[int, integer(1, adjustments.MAX_EXTENSION_DAYS)]
    reason: Reason


class Assignment(Body):
    plan: Name | None
    reason: Reason


class Override(Body):
    meter: Name
    limit: Annotated[int, integer(0)] | None
    reason: Reason


class Grant(Body):
    meter: Name
    quantity: Annotated[int, integer(1, adjustments.MAX_GRANT)]
    reason: Reason
    id: Id | None = None


@router.post("/extend-trial")
async def extend_trial(ctx: Ctx, id: str, body: Extension) -> AccountView:
    """Adds days to the trial. If it has already ended, they count from now."""
    await adjustments.extend_trial(ctx, id, body.days, body.reason)
    return await show_account(ctx, id)


@router.post("/assign-plan")
async def assign_plan(ctx: Ctx, id: str, body: Assignment) -> AccountView:
    """Assigns a plan by hand, without Stripe. A null plan removes the assignment."""
    await adjustments.assign_plan(ctx, id, body.plan, body.reason)
    return await show_account(ctx, id)


@router.post("/overrides")
async def override_quota(ctx: Ctx, id: str, body: Override) -> AccountView:
    """Sets a custom quota or limit for `meter` until you remove it. Null means unlimited."""
    await adjustments.override_quota(ctx, id, body.meter, body.limit, body.reason)
    return await show_account(ctx, id)


@router.delete("/overrides/{meter}")
async def remove_override(ctx: Ctx, id: str, meter: str, reason: Reason) -> AccountView:
    await adjustments.remove_override(ctx, id, meter, reason)
    return await show_account(ctx, id)


@router.post("/grants")
async def grant_units(ctx: Ctx, id: str, body: Grant) -> AccountView:
    """Grants free units until the quota resets. `id` is an idempotency key."""
    await adjustments.grant_units(ctx, id, body.meter, body.quantity, body.reason, body.id)
    return await show_account(ctx, id)
