"""The middleware that checks the API key and bounds the body, before any route."""

from collections.abc import Awaitable, Callable, Iterable
from inspect import signature

from fastapi.routing import APIRoute
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from billing.errors import BillingError
from billing.plumbing.settings import Settings
from tallyd.api.routing import keep_escaped
from tallyd.web import ApiKeys, handle_error, read_body

MAX_BODY_BYTES = 256 * 1024
_PROTECTED = ("/v1/", "/metrics")


class _BufferedRequest(Request):
    content: bytes

    async def body(self) -> bytes:
        return self.content


class AuthMiddleware:
    """Checks the key, reads the body, and itself calls the `direct` routes that need no FastAPI.

    Finding and preparing a route costs more than a decision of the gate does. Such a route returns
    a `Response`, and raises nothing but `BillingError`.
    """

    def __init__(self, app: ASGIApp, settings: Settings, direct: Iterable[BaseRoute]) -> None:
        self._app, self._keys = app, ApiKeys(settings)
        self._protected = (*_PROTECTED, "/sandbox/") if settings.sandbox else _PROTECTED
        self._direct: dict[tuple[str, str, bytes], Callable[[Request], Awaitable[Response]]] = {
            (method, route.path, b""): route.endpoint
            for route in direct
            if isinstance(route, APIRoute) and not (route.dependencies or route.param_convertors)
            if list(signature(route.endpoint).parameters) == ["request"]
            for method in route.methods or ()
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, response = _BufferedRequest(scope, receive), None
        try:
            if keyed := scope["path"].startswith(self._protected):
                scope["tallyd.role"] = self._keys.require(request)
                keep_escaped(scope)
            request.content = await read_body(request, MAX_BODY_BYTES)
            if route := self._direct.get((scope["method"], scope["path"], scope["query_string"])):
                response = await route(request)
        except BillingError as error:
            response = await handle_error(request, error)
        if response is not None:
            return await response(scope, receive, send)
        if keyed:
            # These routes take nothing but JSON, so `curl -d` need not say so.
            others = [header for header in scope["headers"] if header[0] != b"content-type"]
            scope["headers"] = [*others, (b"content-type", b"application/json")]
        unread = [request.content]

        async def replay() -> Message:
            return {"type": "http.request", "body": unread.pop()} if unread else await receive()

        return await self._app(scope, replay, send)
