"""Turning a template into a response that runs no script and is never cached."""

import base64
import hashlib
from collections.abc import Callable, Coroutine
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import asyncpg
import structlog
from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from fastapi.routing import APIRoute
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from billing.entitlements.terms import plan_terms
from billing.errors import BillingError
from billing.plumbing.formatting import DEFAULT_LOCALE
from billing.plumbing.retry import log_wait, transient_reason, unavailable_message
from billing.plumbing.templates import BrokenTemplate, open_templates, template_errors
from tallyd.pages.filters import filters
from tallyd.web import HttpError

BUILT_IN = Path(__file__).with_name("templates")
# The usage page's folder within TALLYD_TEMPLATES.
OWN = "usage"
_PRIVATE = {
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "X-Robots-Tag": "noindex",
}

log = structlog.get_logger()


@cache
def _console_templates() -> Environment:
    templates = Environment(
        loader=FileSystemLoader(BUILT_IN),
        autoescape=True,
        undefined=StrictUndefined,
        auto_reload=False,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= filters(None)
    templates.globals["plan_terms"] = plan_terms
    return templates


@lru_cache(64)
def _customer_templates(own: Path | None, locale: str | None) -> Environment:
    templates = open_templates(own, BUILT_IN, filters(locale))
    templates.globals["plan_terms"] = plan_terms
    return templates


def root_of(request: Request) -> str:
    """The way from this page up to tallyd's root. Links are relative, as a proxy may add a prefix."""
    return "../" * (request.scope["path"].count("/") - 1) or "./"


def _page(
    templates: Environment, name: str, status: int, policy: str, values: dict[str, Any]
) -> Response:
    # The style sheet is inside each page, so that a page is one request under any path prefix.
    style = templates.get_template("style.css").render()
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    page = templates.get_template(name).render(values, style=Markup(style))
    policy = (
        f"default-src 'none'; style-src 'sha256-{digest}'; base-uri 'none'; "
        f"frame-ancestors 'none'; {policy}"
    )
    return HTMLResponse(page, status, {"Content-Security-Policy": policy})


def render(request: Request, template: str, status: int = 200, /, **values: Any) -> Response:
    """A page of the console."""
    policy = "img-src data:; form-action 'self'; frame-src 'self'"
    values |= {"root": root_of(request), "locale": DEFAULT_LOCALE}
    return _page(_console_templates(), template, status, policy, values)


def render_for_customer(
    request: Request, template: str, status: int, locale: str | None, /, **values: Any
) -> Response:
    """Renders the operator's template. If it is broken, the built-in page is better than none."""
    # A form is redirected to Stripe's portal, which may be on the seller's own domain.
    settings = request.app.state.ctx.settings
    portal = f"https: {settings.stripe_api_base}" if settings.sandbox else "https:"
    policy = f"form-action 'self' {portal}; img-src data:"
    values |= {"root": root_of(request), "locale": locale or DEFAULT_LOCALE}
    if folder := settings.templates:
        try:
            with template_errors(template, folder / OWN, BUILT_IN):
                templates = _customer_templates(folder / OWN, locale)
                return _page(
                    templates, template, status, f"{policy} https:; font-src https:", values
                )
        except BrokenTemplate as error:
            log.error("template broken; the built-in page is shown", reason=error.message)
    return _page(_customer_templates(None, locale), template, status, policy, values)


def _as_billing_error(error: Exception) -> BillingError:
    if isinstance(error, BillingError):
        return error
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        return BillingError("invalid_request", f"{fault['loc'][-1]}: {fault['msg']}.")
    if isinstance(error, asyncpg.DataError):
        return BillingError("invalid_request", "The request holds a value that cannot be stored.")
    if not transient_reason(error):
        raise error
    # Not with the path, which may be a signed link.
    log_wait("page refused", error)
    return HttpError(503, "unavailable", unavailable_message(error))


def page_route(
    headers: dict[str, str], error_page: Callable[[Request, BillingError], Response]
) -> type[APIRoute]:
    """A kind of route whose faults are pages too, and whose every answer has these headers."""

    class PageRoute(APIRoute):
        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            handle = super().get_route_handler()

            async def answer(request: Request) -> Response:
                try:
                    response = await handle(request)
                except Exception as error:
                    response = error_page(request, _as_billing_error(error))
                for name, value in (_PRIVATE | headers).items():
                    response.headers.setdefault(name, value)
                return response

            return answer

    return PageRoute
