"""Calling the local Stripe of `tallyd up --sandbox`, for what Stripe's API cannot do."""

from typing import Any

from billing.context import Context
from billing.errors import NotConfigured, PassingFault
from billing.stripe.client import StripeRefusal


async def call_sandbox(ctx: Context, action: str, **body: Any) -> int:
    """Does the action, then sends the webhooks that are due. Returns how many still wait."""
    import httpx

    base, key = ctx.settings.stripe_api_base, ctx.settings.stripe_secret_key
    not_running = NotConfigured(
        "no_sandbox", "No sandbox is running here. Start one with `tallyd up --sandbox`."
    )
    if not (ctx.settings.sandbox and base and key):
        raise not_running
    headers = {"Authorization": f"Bearer {key.get_secret_value()}"}
    try:
        # It is plain HTTP on loopback, so no proxy applies, and certificates need not be loaded.
        async with httpx.AsyncClient(timeout=120, trust_env=False, verify=False) as http:
            response = await http.post(f"{base}/sandbox/{action}", json=body, headers=headers)
    except httpx.ConnectError:
        raise not_running from None
    except httpx.TransportError:
        raise PassingFault("stripe_unavailable", "The sandbox did not answer.") from None
    if response.is_success:
        return int(response.json()["undelivered"])
    error = response.json()["error"]
    if response.is_server_error:
        raise PassingFault("stripe_unavailable", error["message"])
    raise StripeRefusal(error["message"], response.status_code, error.get("code"))


async def sync_sandbox(ctx: Context) -> int:
    """Brings a running sandbox up to the catalog and the clock. Returns how many webhooks wait."""
    try:
        return await call_sandbox(ctx, "sync") if ctx.settings.sandbox else 0
    except NotConfigured:  # It catches up when it starts.
        return 0
