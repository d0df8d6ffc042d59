"""The demo's temporary deployment, which knows nothing of the user's own.

A page of its own stands in for the app's pricing page.
"""

import asyncio
import contextlib
import os
import socket
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlencode

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import RedirectResponse

from billing.accounts.overview import show_account
from billing.accounts.usage_links import LONGEST_LIFE, make_link
from billing.context import Context
from billing.purchases.checkout import checkout_url
from billing.purchases.plan_change import change_plan
from billing.quotas.offers import compare_plans
from tallyd import catalog_file, daemon
from tallyd.daemon import Deployment
from tallyd.demo.player import WAIT_SECONDS
from tallyd.http_server import serve
from tallyd.pages.console.auth import Form
from tallyd.pages.rendering import page_route, render
from worker.status import wait_until_idle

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
            "TALLYD_SANDBOX": "true",
        }
        with daemon.set_up(variables, durable=False) as deployment:
            yield deployment


def with_upgrade_url(deployment: Deployment, listener: socket.socket) -> Deployment:
    url = f"http://127.0.0.1:{listener.getsockname()[1]}/?account={{account}}"
    return replace(deployment, settings=deployment.settings.model_copy(update={"upgrade_url": url}))


@asynccontextmanager
async def pricing_page(ctx: Context, listener: socket.socket) -> AsyncIterator[None]:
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
        # The form leads on to Checkout or the usage page, which have other ports.
        policy = page.headers["Content-Security-Policy"]
        page.headers["Content-Security-Policy"] = policy.replace(
            "form-action", f"form-action {ctx.settings.stripe_api_base} {ctx.settings.own_url}"
        )
        return page

    @router.post("/")
    async def buy(request: Request, account: str, form: Form) -> Response:
        plan, back = (
            form.get("plan", ""),
            f"{request.base_url}bought?{urlencode({'account': account})}",
        )
        if (await show_account(ctx, account)).status in ("active", "past_due"):
            url = await change_plan(ctx, account, plan)
        else:
            url = await checkout_url(
                ctx, account, plan, success_url=back, cancel_url=str(request.url)
            )
        return RedirectResponse(url or back, 303)

    @router.get("/bought")
    async def bought(account: str) -> Response:
        await wait_until_idle(ctx, WAIT_SECONDS)
        return RedirectResponse((await make_link(ctx, account, LONGEST_LIFE)).url, 303)

    app, stop = FastAPI(openapi_url=None), asyncio.Event()
    app.include_router(router)
    serving = asyncio.create_task(serve(app, listener, stop))
    try:
        yield
    finally:
        stop.set()
        await serving
