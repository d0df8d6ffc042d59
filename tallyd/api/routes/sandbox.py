"""Routes that play the customer. Only a sandbox has them."""

from billing.accounts.overview import AccountView, show_account
from billing.operations import sandbox
from tallyd.api.routing import Body, Ctx, app_router

router = app_router("/sandbox/accounts/{id}", "sandbox")


class Decline(Body):
    enabled: bool = True


@router.post("/pay")
async def pay(ctx: Ctx, id: str) -> AccountView:
    """Completes the account's open Checkout, or else pays its open invoice."""
    await sandbox.pay(ctx, id)
    return await show_account(ctx, id)


@router.post("/decline")
async def decline(ctx: Ctx, id: str, body: Decline | None = None) -> Decline:
    """Makes the account's card fail from now on, or work again."""
    body = body or Decline()
    await sandbox.decline(ctx, id, body.enabled)
    return body
