"""What the receiver, the API and the pages share: API keys, body limits and error responses."""

import hashlib
import hmac
import json
from collections.abc import Collection, Iterable, Mapping
from http import HTTPStatus
from typing import Any, Literal

import orjson
from pydantic import SecretStr
from pydantic_core import to_json
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from billing.errors import BillingError, InvalidInput
from billing.plumbing.settings import Settings
from tallyd_client.events import storable

Role = Literal["app", "admin"]

# One key or value for every so many bytes of a route's limit. Real events and webhooks take more.
BYTES_PER_VALUE = 8
MAX_CONTAINERS = 2**18

_STEP = 2**16
_OTHER_BYTES = bytes(set(range(256)) - set(b'"[{,:'))


class HttpError(BillingError):
    def __init__(
        self, status: int, code: str, message: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(code, message)
        self.status, self.headers = status, headers


def unavailable(message: str, retry_after: int = 5, code: str = "unavailable") -> HttpError:
    return HttpError(503, code, message, {"Retry-After": str(retry_after)})


def json_response(
    body: object, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    return Response(to_json(body), status, headers, "application/json")


def error_response(code: str, message: str, status: int, headers: Any = None) -> Response:
    return json_response({"error": code, "message": storable(message)}, status, headers)


async def handle_error(request: Request, error: Exception) -> Response:
    if isinstance(error, BillingError):
        return error_response(
            error.code, error.message, error.status, getattr(error, "headers", None)
        )
    if isinstance(error, HTTPException):
        # FastAPI's word for a body that it could not decode.
        if isinstance(error.__cause__, (UnicodeDecodeError, RecursionError)):
            return await handle_error(request, invalid_json(error.__cause__))
        code = HTTPStatus(error.status_code).name.lower()
        message = f"{error.detail}: {request.method} {request.url.path}"
        return error_response(code, message, error.status_code, error.headers)
    return error_response("internal_error", "Internal error. See tallyd's log for details.", 500)


def _digest(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()


def bearer_key(request: Request) -> bytes:
    """The request's bearer token, or empty if it has none."""
    scheme, _, key = request.headers.get("authorization", "").partition(" ")
    return key.strip().encode("latin-1") if scheme.lower() == "bearer" else b""


class ApiKeys:
    """The two API keys. Digests are compared, so timing tells nothing of a key or its length."""

    def __init__(self, settings: Settings) -> None:
        given: dict[Role, SecretStr | None] = {"app": settings.api_key, "admin": settings.admin_key}
        self._digests = {r: _digest(k.get_secret_value().encode()) for r, k in given.items() if k}

    def role_of(self, key: bytes) -> Role | None:
        digest = _digest(key)
        roles = [r for r, known in self._digests.items() if hmac.compare_digest(digest, known)]
        return roles[-1] if roles else None

    def require(self, request: Request) -> Role:
        if role := self.role_of(bearer_key(request)):
            return role
        message = "Send the header `Authorization: Bearer KEY` with TALLYD_API_KEY's value."
        raise HttpError(401, "unauthorized", message, {"WWW-Authenticate": "Bearer"})


async def read_body(request: Request, limit: int) -> bytes:
    """Reads a body, unless it is too large to keep in memory or to parse."""
    body, most = await _read_bytes(request, limit), limit // BYTES_PER_VALUE
    if has_too_many_values(body, most):
        message = (
            f"The body must not hold over {most:,} keys and values, "
            f"or over {MAX_CONTAINERS:,} arrays and objects."
        )
        raise HttpError(413, "body_too_large", message)
    return body


async def _read_bytes(request: Request, limit: int) -> bytes:
    """Reads a body up to the limit, also when it comes in chunks."""
    declared = request.headers.get("content-length", "")
    size, chunks = 0, []
    if not declared.isdecimal() or int(declared) <= limit:
        while size <= limit:
            message = await request.receive()
            if message["type"] == "http.disconnect":
                raise HttpError(400, "incomplete_body", "The body was cut off.")
            chunks.append(message.get("body", b""))
            size += len(chunks[-1])
            if size <= limit and not message.get("more_body"):
                return b"".join(chunks)
    raise HttpError(413, "body_too_large", f"The body must not be over {limit // 1024} KiB.")


def parse_json(body: bytes) -> Any:
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError:
        pass
    # The lenient parser takes NaN and lone surrogates, so that they cost one event and not all.
    try:
        return json.loads(body)
    except (ValueError, RecursionError) as error:
        raise invalid_json(error) from None


def reject_unknown(kind: str, given: Iterable[str], known: Collection[str] = ()) -> None:
    """Rejects an unknown "field" or "parameter": `?dryrun=true` must not refund in earnest."""
    for name in given:
        if name not in known:
            takes = ", ".join(known) or "none"
            message = f"Unknown {kind} {name[:40]!a}; this route takes {takes}."
            raise InvalidInput("invalid_request", message)


def invalid_json(error: Exception | str) -> HttpError:
    reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
    return HttpError(400, "invalid_json", f"The body is not valid JSON: {reason}.")


def _count(marks: bytes) -> tuple[int, int]:
    return marks.count(b",") + marks.count(b":"), marks.count(b"[") + marks.count(b"{")


def has_too_many_values(body: bytes, most_values: int) -> bool:
    """Whether a JSON body has over `most_values` keys and values, or too many arrays and objects.

    It is not parsed, since parsed it can take 60 times the room.
    """
    if len(body) <= min(most_values, MAX_CONTAINERS):
        return False
    values, containers = _count(body)
    if values <= most_values and containers <= MAX_CONTAINERS:
        return False
    # In UTF-16 or UTF-32, a byte that looks like a quote may be part of another character.
    if b"\0" in body:
        return True
    marks = body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _OTHER_BYTES)
    values = containers = in_string = 0
    for start in range(0, len(marks), _STEP):
        parts = marks[start : start + _STEP].split(b'"')
        more_values, more_containers = _count(b"".join(parts[in_string::2]))
        values, containers = values + more_values, containers + more_containers
        if values > most_values or containers > MAX_CONTAINERS:
            return True
        in_string = (in_string + len(parts) - 1) % 2
    return False
