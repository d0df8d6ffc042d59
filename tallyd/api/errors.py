"""The API's exception handlers, which answer `{"error": code, "message": text}`."""

import asyncpg
import structlog
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from redis import RedisError
from starlette.exceptions import HTTPException

from billing.errors import BillingError, NewerVersion
from billing.plumbing.retry import log_wait, transient_reason, unavailable_message
from tallyd.api.routing import handle_not_found
from tallyd.web import error_response, handle_error, invalid_json, unavailable

# Where pydantic's own words speak of Python.
_WORDING = {
    "extra_forbidden": "unknown name; /openapi.json lists the known ones",
    "model_attributes_type": "should be a JSON object",
    "dict_type": "should be a JSON object",
}

log = structlog.get_logger()


class Problem(BaseModel):
    error: str = Field(description="A stable, machine-readable code, such as `unknown_account`.")
    message: str = Field(description="A human-readable message. Its wording may change.")


async def _handle_invalid_request(request: Request, error: Exception) -> Response:
    faults = error.errors() if isinstance(error, RequestValidationError) else []
    if faults and faults[0]["type"] == "json_invalid":
        return await handle_error(request, invalid_json(faults[0]["ctx"]["error"]))
    reasons = (
        f"{'.'.join(map(str, fault['loc'][1:])) or fault['loc'][0]}: "
        + _WORDING.get(fault["type"], fault["msg"].removeprefix("Value error, "))
        for fault in faults[:10]
    )
    return error_response("invalid_request", "; ".join(reasons) + ".", 422)


async def _handle_driver_error(request: Request, error: Exception) -> Response:
    if isinstance(error, asyncpg.DataError):
        message = "The request holds a value that cannot be stored, such as a NUL character."
        log.warning("request refused", path=request.url.path, reason=type(error).__name__)
        return error_response("invalid_request", message, 422)
    if not transient_reason(error):
        raise error
    log_wait("request refused", error, path=request.url.path)
    return await handle_error(request, unavailable(unavailable_message(error)))


def handle_errors(api: FastAPI) -> None:
    for kind in (BillingError, HTTPException, Exception):
        api.add_exception_handler(kind, handle_error)
    api.add_exception_handler(404, handle_not_found)
    api.add_exception_handler(RequestValidationError, _handle_invalid_request)
    for fault in (
        asyncpg.PostgresError,
        asyncpg.InterfaceError,
        asyncpg.InternalClientError,
        NewerVersion,
        RedisError,
        OSError,
    ):
        api.add_exception_handler(fault, _handle_driver_error)
