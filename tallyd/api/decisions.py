"""The gate over HTTP. Bodies are checked by the gate itself, and `gate_shapes.py` describes them."""

from typing import Any

from fastapi import APIRouter, Request, Response

from billing.context import Context
from billing.errors import InvalidInput
from billing.plumbing.installation import OwnerCheck
from tallyd.api.errors import Problem
from tallyd.api.gate_shapes import (
    Check,
    DecisionView,
    EntitlementsView,
    RateLimit,
    Release,
    Reserve,
    Settle,
    Usage,
)
from tallyd.api.routing import BEARER, Body, Route
from tallyd.health import FOREIGN
from tallyd.web import json_response, parse_json, reject_unknown, unavailable
from tallyd_client import AsyncGate, Decision

# Longer than an app's, since this process may share its loop with a busy worker.
TIMEOUT_SECONDS = 1.5

router = APIRouter(prefix="/v1", tags=["gate"], route_class=Route)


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


def _takes(body: type[Body]) -> dict[str, Any]:
    content = {"application/json": {"schema": body.model_json_schema()}}
    return {
        "responses": {status: {"model": DecisionView} for status in (200, 403, 404, 409, 429, 503)}
        | {422: {"model": DecisionView | Problem, "description": "The request is invalid."}},
        "openapi_extra": {
            "requestBody": {"required": True, "content": content},
            "security": [{"HTTPBearer": []}],
        },
    }


_SHAPES = Check, Usage, Reserve, Settle, Release, RateLimit
_FIELDS = {shape: dict.fromkeys(shape.model_fields) for shape in _SHAPES}


async def _fields(request: Request, shape: Any) -> Any:
    body, known = parse_json(await request.body()), _FIELDS[shape]
    if not isinstance(body, dict):
        raise InvalidInput("invalid_request", "The body must be one JSON object.")
    if len(fields := known | body) > len(known):
        reject_unknown("field", body, known)
    return fields


def _answer(decision: Decision) -> Response:
    return json_response(decision.to_dict(), decision.http_status, decision.headers)


@router.post("/consume", **_takes(Usage))
async def consume(request: Request) -> Response:
    """Checks the quota and counts the usage in one atomic step. If it does not all fit, nothing is
    counted.
    """
    gate = await _gate(request)
    return _answer(await gate.consume(**await _fields(request, Usage)))


@router.post("/reserve", **_takes(Reserve))
async def reserve(request: Request) -> Response:
    """Reserves quota if enough is left, until you settle or release it or the reservation expires."""
    gate = await _gate(request)
    return _answer(await gate.reserve(**await _fields(request, Reserve)))


@router.post("/settle", **_takes(Settle))
async def settle(request: Request) -> Response:
    """Ends a reservation and counts the actual usage.

    It is idempotent, and always allowed: even over the quota, or after the reservation has
    expired.
    """
    gate = await _gate(request)
    return _answer(await gate.settle(**await _fields(request, Settle)))


@router.post("/release", **_takes(Release))
async def release(request: Request) -> Response:
    """Cancels a reservation without counting any usage."""
    gate = await _gate(request)
    return _answer(await gate.release(**await _fields(request, Release)))


@router.post("/check", **_takes(Check))
async def check(request: Request) -> Response:
    """Checks access without counting usage.

    Without `meter`, the meter with the worst status decides.
    """
    gate = await _gate(request)
    return _answer(await gate.check(**await _fields(request, Check)))


@router.post("/rate-limit", **_takes(RateLimit))
async def rate_limit(request: Request) -> Response:
    """Counts one request against the workspace's limit per minute."""
    gate = await _gate(request)
    return _answer(await gate.rate_limit(**await _fields(request, RateLimit)))


@router.get(
    "/entitlements/{workspace:path}",
    dependencies=[BEARER],
    responses={status: {"model": EntitlementsView} for status in (200, 404, 503)},
)
async def entitlements(request: Request, workspace: str) -> Response:
    """The plan, features, limits and live usage of the workspace's account."""
    gate = await _gate(request)
    answer = await gate.entitlements(workspace)
    return json_response(answer.to_dict(), answer.http_status)
