"""What the console's pages share: their router, frame and error pages, and signing in and out."""

import re
from typing import Any
from urllib.parse import quote

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from billing.context import Context
from billing.errors import BillingError
from tallyd.pages.console import auth
from tallyd.pages.rendering import page_route, render, root_of

ROWS = 100
_HEADERS = {
    # With none at all, browsers would blank the Origin of the console's own forms.
    "Referrer-Policy": "same-origin",
}
# A redirect names one of these, so that a link cannot put words into the console.
_OUTCOMES = {
    "retried": "Queued again. If it fails, it comes back here.",
    "dropped": "Dropped.",
    "dismissed": "Alert dismissed. It will reappear if the problem happens again.",
}


def _sign_in_page(request: Request, wanted: str, fault: str | None = None) -> Response:
    response = render(request, "console/sign_in.html", 401, next=wanted, fault=fault)
    response.headers["WWW-Authenticate"] = "Bearer"
    return response


def _error_page(request: Request, error: BillingError) -> Response:
    if error.code == "unauthorized":
        here = f"{quote(request.scope['path'][1:])}?{request.url.query}".removesuffix("?")
        return _sign_in_page(request, here if request.method == "GET" else "console")
    closed = error.code == "console_closed"
    response = render(
        request,
        "problem.html",
        error.status,
        heading="Closed" if closed else "Not found" if error.status == 404 else "That did not work",
        advice=error.message,
        back=None if closed else f"{root_of(request)}console",
        back_label="Back to the console",
    )
    response.headers.update(getattr(error, "headers", None) or {})
    return response


def console_router(*, open_to_all: bool = False) -> APIRouter:
    return APIRouter(
        prefix="/console",
        route_class=page_route(_HEADERS, _error_page),
        dependencies=[] if open_to_all else [auth.SIGNED_IN],
        include_in_schema=False,
    )


async def show(request: Request, ctx: Context, page: str, **values: Any) -> Response:
    async with ctx.transaction() as tx:
        shared = {"now": tx.now, "catalog": tx.catalog, "test_clock": ctx.settings.test_clock}
    outcome = _OUTCOMES.get(request.query_params.get("done", ""))
    own = {"csrf": request.state.csrf or "", "outcome": outcome, "most": ROWS}
    own["dashboard"] = "https://dashboard.stripe.com" + "/test" * (ctx.settings.live_mode is False)
    return render(request, f"console/{page}.html", **shared, **own, **values)


def redirect(request: Request, page: str) -> Response:
    return RedirectResponse(root_of(request) + page, 303)


router = console_router(open_to_all=True)


@router.get("/")
@router.get("/sign-in")
async def go_home(request: Request) -> Response:
    return redirect(request, "console")


@router.post("/sign-in")
async def sign_in(request: Request, form: auth.Form) -> Response:
    auth.require_same_origin(request)
    wanted = form.get("next", "")
    if not re.fullmatch(r"console(/[\w-]+)*(\?[!-~]*)?", wanted):
        wanted = "console"
    response = redirect(request, wanted)
    if not await auth.open_session(request, response, form.get("key", "")):
        return _sign_in_page(request, wanted, "That is not the admin key.")
    return response


@router.post("/sign-out", dependencies=[auth.SIGNED_IN])
async def sign_out(request: Request) -> Response:
    response = redirect(request, "console")
    auth.close_session(request, response)
    return response
