"""The gate over HTTP. It checks bodies and builds answers itself; the models only describe them."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from billing.catalog.model import Each, Per
from billing.context import Context
from billing.entitlements.account import Status
from billing.errors import InvalidInput
from billing.plumbing.installation import OwnerCheck
from billing.quotas.thresholds import Band
from tallyd.api.errors import Problem
from tallyd.api.fields import NO_NUL, Id, Label, Name, Quantity, integer, text
from tallyd.api.routing import BEARER, Body, Route
from tallyd.health import FOREIGN
from tallyd.web import json_response, parse_json, reject_unknown, unavailable
from tallyd_client import AsyncGate, Decision
from tallyd_client.events import MAX_METADATA_BYTES, MAX_METADATA_DEPTH, MAX_TEXT
from tallyd_client.requests import MAX_TTL_SECONDS, TTL_SECONDS

# Longer than an app's, since this process may share its loop with a busy worker.
TIMEOUT_SECONDS = 1.5

router = APIRouter(prefix="/v1", tags=["gate"], route_class=Route)

User = Annotated[str, text(maxLength=MAX_TEXT, pattern=NO_NUL)]


class Check(Body):
    """To check a limit such as seats, send `resource` with the `count` it would reach."""

    model_config = ConfigDict(
        json_schema_extra={
            "if": {"required": ["resource"], "properties": {"resource": {"type": "string"}}},
            "then": {"required": ["count"], "properties": {"count": {"type": "integer"}}},
            "else": {"properties": {"count": {"type": "null"}}},
            "dependentSchemas": {
                "quantity": {
                    "anyOf": [
                        {"properties": {"quantity": {"type": "null"}}},
                        {"required": ["meter"], "properties": {"meter": {"type": "string"}}},
                    ]
                }
            },
        }
    )

    workspace: Id
    meter: Name | None = None
    feature: Name | None = None
    resource: Name | None = None
    count: Quantity | None = None
    quantity: Quantity | None = Field(
        None, description="Checks whether this many more units of `meter` would be allowed."
    )
    user: Label | None = None


class Usage(Body):
    workspace: Id
    meter: Name
    quantity: Quantity = 1
    id: Label | None = Field(
        None, description="An idempotency key: a retry with the same id is counted once."
    )
    at: datetime | None = Field(
        None, description="When the usage happened. From 1970 until an hour from now."
    )
    user: Label | None = None
    metadata: dict[str, Any] | None = Field(
        None, description=f"At most {MAX_METADATA_BYTES} bytes, and {MAX_METADATA_DEPTH} deep."
    )


class Release(Body):
    workspace: Id
    meter: Name
    id: Label


class Reserve(Release):
    quantity: Annotated[int, integer(0)]
    ttl_seconds: int = Field(TTL_SECONDS, ge=1, le=MAX_TTL_SECONDS)
    user: Label | None = None


class Settle(Release):
    quantity: Annotated[int, integer(0)]
    user: Label | None = Field(None, description="Defaults to the reservation's user.")
    metadata: dict[str, Any] | None = None


class RateLimit(Body):
    workspace: Id
    bucket: Name


class RefusedBy(BaseModel):
    """The cap that denied the request. `used`, `limit` and `resets_at` then describe it."""

    per: Per
    each: Each


class DecisionView(BaseModel):
    """Whether the request is allowed. Your app can pass the HTTP status on to its caller."""

    allowed: bool
    status: Band | None
    error: str | None = Field(description="Why the request was denied, such as `quota_exceeded`.")
    message: str | None
    meter: str | None
    used: int | None
    held: int = Field(description="Units that are reserved. They are not included in `used`.")
    limit: int | None
    remaining: int | None = Field(
        description="How much can still be consumed now, not counting the grace allowance."
    )
    resets_at: datetime | None
    refused_by: RefusedBy | None
    warning: str | None


class LiveWindow(BaseModel):
    start: datetime | None
    end: datetime | None


class LiveMeter(BaseModel):
    used: int
    limit: int | None
    status: Band


class LiveCap(BaseModel):
    meter: str
    per: Per
    each: Each
    used: int
    limit: int | None
    resets_at: datetime


class EntitlementsView(BaseModel):
    """If `error` is set, the account has no access. A null limit means unlimited."""

    account: str | None
    status: Status | None
    plan: str | None
    trial_ends_at: datetime | None
    window: LiveWindow
    features: list[str]
    limits: dict[str, int | None]
    rate_limits: dict[str, int | None]
    meters: dict[str, LiveMeter]
    held: dict[str, int] = Field(description="Reserved units, for the meters that have any.")
    caps: list[LiveCap] = Field(description="Those for each user are listed only with `user`.")
    error: str | None
    message: str | None
    warning: str | None


class _ProcessGate(AsyncGate):
    def __init__(self, ctx: Context) -> None:
        settings = ctx.settings
        super().__init__(
            settings.required("redis_url"),
            timeout=TIMEOUT_SECONDS,
            enforce=settings.enforce,
            rate_limits=settings.rate_limits,
        )

    aclose = AsyncGate.close


def _owner_check(ctx: Context) -> OwnerCheck:
    return OwnerCheck(ctx.redis)


async def _gate(request: Request) -> AsyncGate:
    ctx: Context = request.app.state.ctx
    if await ctx.service(_owner_check).refusal():
        raise unavailable(FOREIGN.message)
    return ctx.service(_ProcessGate)


def _route_options(body: type[Body]) -> dict[str, Any]:
    content = {"application/json": {"schema": body.model_json_schema()}}
    return {
        "responses": {status: {"model": DecisionView} for status in (200, 403, 404, 409, 429, 503)}
        | {422: {"model": DecisionView | Problem, "description": "The request is invalid."}},
        "openapi_extra": {
            "requestBody": {"required": True, "content": content},
            "security": [{"HTTPBearer": []}],
        },
    }


_MODELS = Check, Usage, Reserve, Settle, Release, RateLimit
_FIELDS = {model: dict.fromkeys(model.model_fields) for model in _MODELS}


async def _parse_body(request: Request, model: Any) -> Any:
    body, known = parse_json(await request.body()), _FIELDS[model]
    if not isinstance(body, dict):
        raise InvalidInput("invalid_request", "The body must be one JSON object.")
    if len(fields := known | body) > len(known):
        reject_unknown("field", body, known)
    return fields


def _response(decision: Decision) -> Response:
    return json_response(decision.to_dict(), decision.http_status, decision.headers)


@router.post("/consume", **_route_options(Usage))
async def consume(request: Request) -> Response:
    """Checks the quota and counts the usage in one atomic step. If it does not all fit, nothing is
    counted.
    """
    gate = await _gate(request)
    return _response(await gate.consume(**await _parse_body(request, Usage)))


@router.post("/reserve", **_route_options(Reserve))
async def reserve(request: Request) -> Response:
    """Reserves quota if enough is left, until you settle or release it or the reservation expires."""
    gate = await _gate(request)
    return _response(await gate.reserve(**await _parse_body(request, Reserve)))


@router.post("/settle", **_route_options(Settle))
async def settle(request: Request) -> Response:
    """Ends a reservation and counts the actual usage.

    It is idempotent, and always allowed: even over the quota, or after the reservation has
    expired.
    """
    gate = await _gate(request)
    return _response(await gate.settle(**await _parse_body(request, Settle)))


@router.post("/release", **_route_options(Release))
async def release(request: Request) -> Response:
    """Cancels a reservation without counting any usage."""
    gate = await _gate(request)
    return _response(await gate.release(**await _parse_body(request, Release)))


@router.post("/check", **_route_options(Check))
async def check(request: Request) -> Response:
    """Checks access without counting usage.

    Without `meter`, the meter with the worst status decides.
    """
    gate = await _gate(request)
    return _response(await gate.check(**await _parse_body(request, Check)))


@router.post("/rate-limit", **_route_options(RateLimit))
async def rate_limit(request: Request) -> Response:
    """Counts one request against the workspace's limit per minute."""
    gate = await _gate(request)
    return _response(await gate.rate_limit(**await _parse_body(request, RateLimit)))


@router.get(
    "/entitlements/{workspace:path}",
    dependencies=[BEARER],
    responses={status: {"model": EntitlementsView} for status in (200, 404, 503)},
)
async def entitlements(request: Request, workspace: str, user: User | None = None) -> Response:
    """The plan, features, limits and live usage of the workspace's account."""
    gate = await _gate(request)
    answer = await gate.entitlements(workspace, user=user)
    return json_response(answer.to_dict(), answer.http_status)
