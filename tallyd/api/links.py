"""Links to the usage page."""

from billing.accounts.usage_links import DEFAULT_LIFE, UsageLink, make_link
from billing.plumbing.formatting import parse_duration
from tallyd.api.fields import Span
from tallyd.api.routing import Body, Ctx, app_router

router = app_router("/v1/accounts", "accounts")


class LinkRequest(Body):
    expires_in: Span = DEFAULT_LIFE


@router.post("/{id}/usage-link")
async def create_usage_link(ctx: Ctx, id: str, body: LinkRequest | None = None) -> UsageLink:
    """A signed link to the account's usage page. `expires_in` is a duration from `1s` to `7d`."""
    return await make_link(ctx, id, parse_duration((body or LinkRequest()).expires_in))
