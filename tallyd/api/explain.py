"""Why an account is as it is."""

from billing.operations.explain import Explanation, explain
from tallyd.api.routing import Ctx, ops_router

router = ops_router("/v1/accounts")


@router.get("/{id}/explain")
async def explain_account(ctx: Ctx, id: str) -> Explanation:
    """Explains the account's plan and usage, and lists any differences from Stripe."""
    return await explain(ctx, id)
