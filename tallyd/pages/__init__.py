"""The customer's usage page and the ops console, rendered on the server."""

from fastapi import APIRouter

from tallyd.pages import usage
from tallyd.pages.console import accounts, dashboards, layout

router = APIRouter()
for module in (usage, layout, dashboards, accounts):
    router.routes.extend(module.router.routes)
