"""The demo's temporary deployment, which knows nothing of the user's own.

A page of its own stands in for the app's pricing page and for Stripe's Checkout.
"""

import asyncio
import contextlib
import os
import secrets
import socket
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import RedirectResponse

from billing.accounts.overview import show_account
from billing.accounts.usage_links import LONGEST_LIFE, make_link
from billing.context import Context
from billing.quotas.offers import compare_plans
from tallyd import catalog_file, daemon
from tallyd.daemon import Deployment
from tallyd.demo.player import Player
from tallyd.http_server import serve
from tallyd.pages.console.auth import Form
from tallyd.pages.rendering import page_route, render

# What the terminal and the interpreter need. Drivers and SDKs read variables of their own, such as
# PGHOST and proxies, so all else goes.
_KEPT = (
    *("PATH", "HOME", "TMPDIR", "LANG", "LC_", "LD_", "DYLD_", "PYTHON"),
    *("TERM", "COLORTERM", "COLUMNS", "NO_COLOR", "FORCE_COLOR"),
)


@contextlib.contextmanager
def temporary_deployment() -> Iterator[daemon.Deployment]:
    """Takes over the process: it empties the environment, and leaves the folder with `.env`."""
    for name in list(os.environ):
        if not name.startswith(_KEPT):
            del os.environ[name]
    with tempfile.TemporaryDirectory(prefix="tallyd-demo-") as folder, contextlib.chdir(folder):
        variables = {
            "TALLYD_DATA_DIR": str(Path(folder) / "data"),
            "TALLYD_CATALOG": str(catalog_file.EXAMPLE),
            "PORT": "0",
            "TALLYD_TEST_CLOCK": "true",
            "STRIPE_WEBHOOK_SECRET": f"whsec_{secrets.token_hex(16)}",
        }
        with daemon.set_up(variables, durable=False) as deployment:
            yield deployment


def with_upgrade_url(deployment: Deployment, listener: socket.socket) -> Deployment:
    url = f"http://127.0.0.1:{listener.getsockname()[1]}/?account={{account}}"
    return replace(deployment, settings=deployment.settings.model_copy(update={"upgrade_url": url}))


@asynccontextmanager
async def pricing_page(
    ctx: Context, player: Player, listener: socket.socket
) -> AsyncIterator[None]:
    problem = {"heading": "That did not work", "back": None}
    router = APIRouter(
        route_class=page_route(
            {},
            lambda request, e: render(
                request, "problem.html", e.status, advice=e.message, **problem
            ),
        )
    )

    @router.get("/")
    async def choose(request: Request, account: str) -> Response:
        view, catalog = await show_account(ctx, account), await ctx.catalog()
        plans = (await compare_plans(ctx, account)).offers()
        page = render(request, "demo/pricing.html", account=view, catalog=catalog, plans=plans)
        # The form leads on to the usage page, which has another port.
        policy = page.headers["Content-Security-Policy"]
        page.headers["Content-Security-Policy"] = policy.replace(
            "form-action", f"form-action {ctx.settings.own_url}"
        )
        return page

    @router.post("/")
    async def buy(account: str, form: Form) -> Response:
        await player.buy(account, (await ctx.catalog()).require_plan(form.get("plan", ""))[0])
        return RedirectResponse((await make_link(ctx, account, LONGEST_LIFE)).url, 303)

    app, stop = FastAPI(openapi_url=None), asyncio.Event()
    app.include_router(router)
    serving = asyncio.create_task(serve(app, listener, stop))
    try:
        yield
    finally:
        stop.set()
        await serving
