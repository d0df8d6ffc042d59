"""The HTTP API. Each route calls one function in `billing`, and has no rule of its own."""

from functools import cache
from typing import Any

from fastapi import FastAPI

from billing.context import Context
from tallyd import pages
from tallyd.api.errors import handle_errors
from tallyd.api.middleware import AuthMiddleware
from tallyd.api.openapi import build_document
from tallyd.api.routes import (
    accounts,
    gate,
    health,
    jobs,
    metrics,
    plans,
    sandbox,
    subscriptions,
    support,
    usage,
    views,
)

# The busiest routes come first, since routes are tried in order.
ROUTERS = (
    gate,
    views,
    accounts,
    usage,
    subscriptions,
    support,
    plans,
    jobs,
    metrics,
    health,
    pages,
)


@cache
def openapi_document() -> dict[str, Any]:
    return build_document(module.router for module in ROUTERS)


def create_api(ctx: Context) -> FastAPI:
    # The interactive pages would load scripts from other hosts.
    api = FastAPI(docs_url=None, redoc_url=None, redirect_slashes=False)
    api.openapi = openapi_document  # type: ignore[method-assign]
    api.state.ctx = ctx.because("api")
    # `include_router` would build every route again, during the first request.
    api.routes.extend(route for module in ROUTERS for route in module.router.routes)
    if ctx.settings.sandbox:
        api.routes.extend(sandbox.router.routes)
    handle_errors(api)
    api.add_middleware(AuthMiddleware, settings=ctx.settings, direct=gate.router.routes)
    return api
