"""Routers, dependencies and the strict request parsing that all routes share.

A server unescapes a path before routing, so the id `org%2F17` would be two segments. Paths are
therefore routed escaped.
"""

from contextlib import suppress
from typing import Annotated, Any, Generic, TypeVar
from urllib.parse import quote, unquote, unquote_to_bytes

from fastapi import APIRouter, Depends, Request
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict, field_validator
from starlette.datastructures import QueryParams
from starlette.responses import RedirectResponse, Response
from starlette.types import Receive, Scope, Send

from billing.context import Context
from billing.errors import InvalidInput
from tallyd.web import HttpError, handle_error, parse_json, reject_unknown
from tallyd_client.events import MAX_QUANTITY

# Only for the OpenAPI document: the middleware has checked the key.
BEARER = Depends(HTTPBearer(auto_error=False))


class Body(BaseModel):
    """A wrong type or a misspelt field is refused, not guessed at."""

    model_config = ConfigDict(extra="forbid", strict=True)

    @field_validator("*", mode="before")
    @classmethod
    def _whole(cls, value: object) -> object:
        """JSON has one kind of number, so 2.0 is an integer."""
        if isinstance(value, float) and value.is_integer() and abs(value) <= MAX_QUANTITY:
            return int(value)
        return value


class Route(APIRoute):
    """Refuses an unknown parameter, and any field if the route takes no body."""

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] in (self.methods or ()):
            if scope["query_string"]:
                known = [field.alias for field in self.dependant.query_params]
                reject_unknown("parameter", QueryParams(scope["query_string"]), known)
            if self.body_field is None and "requestBody" not in (self.openapi_extra or {}):
                _reject_body(await Request(scope, receive).body())
        unescape_parameters(scope)
        await super().handle(scope, receive, send)


def _reject_body(body: bytes) -> None:
    """Rejects any body but the `{}` that the clients send when they have nothing to say."""
    if not body.strip():
        return None
    with suppress(HttpError):
        if isinstance(fields := parse_json(body), dict | None):
            return reject_unknown("field", fields or ())
    raise InvalidInput("invalid_request", "This route takes no body.")


Row = TypeVar("Row")


class Rows(BaseModel, Generic[Row]):
    rows: list[Row]


def is_admin(request: Request) -> bool:
    return request.scope.get("tallyd.role") == "admin"


async def _context(request: Request) -> Context:
    ctx: Context = request.app.state.ctx
    return ctx.because("api (admin key)") if is_admin(request) else ctx


async def _require_admin(request: Request) -> None:
    if not is_admin(request):
        raise HttpError(403, "forbidden", "This route needs TALLYD_ADMIN_KEY.")


Ctx = Annotated[Context, Depends(_context)]
ADMIN_ONLY = Depends(_require_admin)


def admin_only(*tags: str) -> dict[str, Any]:
    """The options of one route that needs the admin key, on a router that does not."""
    return {"tags": [*tags, "ops"], "dependencies": [ADMIN_ONLY]}


def app_router(prefix: str, *tags: str) -> APIRouter:
    return APIRouter(prefix=prefix, tags=[*tags], dependencies=[BEARER], route_class=Route)


def ops_router(prefix: str) -> APIRouter:
    return APIRouter(
        prefix=prefix, tags=["ops"], dependencies=[BEARER, ADMIN_ONLY], route_class=Route
    )


def keep_escaped(scope: Scope) -> None:
    """Escapes each segment of the path again, in one spelling, before routing."""
    if b"%" in (raw := scope["raw_path"]):
        segments = map(unquote_to_bytes, raw.split(b"/"))
        scope["path"] = "/".join(quote(segment, safe="") for segment in segments)


def unescape_parameters(scope: Scope) -> None:
    """Unescapes the path's parameters, after routing."""
    parameters = scope["path_params"]
    for name, escaped in parameters.items():
        try:
            parameters[name] = unquote(escaped, errors="strict")
        except UnicodeDecodeError:
            message = f"{name} must be escaped as UTF-8, and {escaped[:40]!a} is not."
            raise InvalidInput("invalid_request", message) from None


async def handle_not_found(request: Request, error: Exception) -> Response:
    """Answers a path that no route has. Starlette's own redirect would escape an id twice."""
    path = request.scope["raw_path"].decode()
    # `fetch` turns `…/acme/workspaces/..` into `…/acme/`, where a redirect would erase the account.
    if path == "/" or not path.endswith("/") or request.method == "DELETE":
        return await handle_error(request, error)
    return RedirectResponse(request.url.replace(path=path.rstrip("/")))
