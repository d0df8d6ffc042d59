"""The customer's usage page and the ops console, rendered on the server."""

from fastapi import APIRouter

from tallyd.pages import usage
from tallyd.pages.console import accounts, dashboards, layout
from tallyd.pages.console import accounts as acting

router = APIRouter()
for part in (
    usage.router,
    layout.router,
    dashboards.router,
    accounts.router,
    acting.router,
    dashboards.router,
    dashboards.router,
):
    router.routes.extend(part.routes)
