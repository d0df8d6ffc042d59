"""What routes are declared with."""

from contextlib import suppress
from typing import Annotated, Generic, TypeVar

from fastapi import APIRouter, Depends, Request
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict, field_validator
from starlette.datastructures import QueryParams
from starlette.types import Receive, Scope, Send

from billing.context import Context
from billing.errors import InvalidInput
from tallyd.api.paths import unescape_parameters
from tallyd.web import HttpError, parse_json, reject_unknown
from tallyd_client.events import MAX_QUANTITY

# Only for the OpenAPI document: the guard has checked the key.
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
                _refuse_fields(await Request(scope, receive).body())
        unescape_parameters(scope)
        await super().handle(scope, receive, send)


def _refuse_fields(body: bytes) -> None:
    """The clients send `{}` when they have nothing to say."""
    if not body.strip():
        return None
    with suppress(HttpError):
        if isinstance(fields := parse_json(body), dict | None):
            return reject_unknown("field", fields or ())
    raise InvalidInput("invalid_request", "This route takes no body.")


Row = TypeVar("Row")


class Rows(BaseModel, Generic[Row]):
    rows: list[Row]


async def _context(request: Request) -> Context:
    ctx: Context = request.app.state.ctx
    return ctx.because("api (admin key)") if request.scope.get("tallyd.role") == "admin" else ctx


async def _admin_only(request: Request) -> None:
    if request.scope.get("tallyd.role") != "admin":
        raise HttpError(403, "forbidden", "This route needs TALLYD_ADMIN_KEY.")


Ctx = Annotated[Context, Depends(_context)]
ADMIN_ONLY = Depends(_admin_only)


def app_router(prefix: str, tag: str) -> APIRouter:
    return APIRouter(prefix=prefix, tags=[tag], dependencies=[BEARER], route_class=Route)


def ops_router(prefix: str) -> APIRouter:
    return APIRouter(
        prefix=prefix, tags=["ops"], dependencies=[BEARER, ADMIN_ONLY], route_class=Route
    )
