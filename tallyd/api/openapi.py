"""The OpenAPI document. What is true of every route is added here, so no route need say it."""

from collections.abc import Iterable
from importlib.metadata import version
from typing import Annotated, Any

from fastapi import APIRouter, FastAPI, Header
from pydantic import BaseModel, Field

from billing.plumbing.settings import Settings
from tallyd.api import app_events
from tallyd.api.errors import Problem
from tallyd.api.fields import NAME, NO_NUL
from tallyd.api.routes.gate import Usage
from tallyd.api.routing import BEARER
from tallyd.receiver import MAX_EVENTS

# `tallyd/receiver.py` serves these routes. They are declared here only to be described.
_receiver_routes = APIRouter(tags=["receiver"])

_DESCRIPTION = """\
Send `Authorization: Bearer KEY`. Routes tagged `ops` need the admin key. Those tagged `receiver` are
served by `tallyd receiver` if you run it as a separate process.

An account is a customer of yours, and its workspaces share its quotas. A meter is something you
count. The window is the period after which quotas reset. The catalog is the file of your plans.

Percent-encode ids in paths. An id may be sent as an integer: 42 means "42". A meter or plan that is
not in the catalog returns 422, such as `unknown_meter`. Responses may gain new fields."""

_ERRORS = {
    "400": "The body is not JSON.",
    "401": "The key is missing or wrong.",
    "402": "The card was declined.",
    "403": "This needs the admin key.",
    "404": "The account or other resource does not exist.",
    "409": "The request conflicts with the current state.",
    "413": "The body is too large.",
    "422": "A field or parameter is wrong or unknown.",
    "503": "Postgres, Redis or Stripe is unavailable, or a required setting is missing.",
    "5XX": "tallyd or Stripe failed.",
}
_PROBLEM = {"content": {"application/json": {"schema": {"$ref": "#/components/schemas/Problem"}}}}
_RETRY = {"headers": {"Retry-After": {"description": "In seconds.", "schema": {"type": "integer"}}}}


class Rejection(BaseModel):
    index: int
    error: str


class Receipt(BaseModel):
    accepted: int
    rejected: list[Rejection]


class NoGoodEvent(Problem, Receipt):
    pass


class Delivery(BaseModel):
    received: bool
    id: str


@_receiver_routes.post(
    "/v1/usage",
    status_code=202,
    dependencies=[BEARER],
    response_model=Receipt,
    responses={
        422: {"model": NoGoodEvent, "description": "Every event in the request is invalid."}
    },
)
def record_usage(
    body: Usage | Annotated[list[Usage], Field(min_length=1, max_length=MAX_EVENTS)],
) -> None:
    """Records usage that has already happened, even if it goes over the quota.

    An invalid event does not block the others. Give each event an id as its idempotency key,
    and retry the batch after a 503 or a timeout.
    """


@_receiver_routes.post(
    Settings.model_fields["webhook_path"].default,
    response_model=Delivery,
    responses={401: {"model": Problem, "description": "There is no signature."}},
)
def receive_stripe_event(body: dict[str, Any], stripe_signature: Annotated[str, Header()]) -> None:
    """Receives Stripe's webhooks. TALLYD_WEBHOOK_PATH changes the path. An invalid signature
    returns 400.
    """


def _statuses(verb: str, path: str, operation: dict[str, Any]) -> list[str]:
    keyed, tags = "security" in operation, operation["tags"]
    applies = {
        "400": "requestBody" in operation,
        "401": keyed,
        "402": "subscriptions" in tags,
        "403": "ops" in tags,
        "404": "{" in path,
        "409": "{" in path and verb != "get",
        "413": "requestBody" in operation,
        "422": keyed,
        "503": True,
        "5XX": True,
    }
    return [status for status in _ERRORS if applies[status]]


def _add_shared_responses(verb: str, path: str, operation: dict[str, Any]) -> None:
    responses = operation["responses"]
    del responses["4XX"]
    for status in responses.keys() & {"429", "503"}:
        responses[status] |= _RETRY
    for status in _statuses(verb, path, operation):
        responses.setdefault(status, {"$ref": f"#/components/responses/Error{status}"})
    operation["responses"] = dict(sorted(responses.items()))
    for parameter in operation.get("parameters", ()):
        for schema in parameter["schema"].get("anyOf", [parameter["schema"]]):
            if schema.get("type") == "string" and not schema.keys() & {"pattern", "enum", "format"}:
                schema |= NAME if parameter["in"] == "path" else {"pattern": NO_NUL}


def build_document(routers: Iterable[APIRouter]) -> dict[str, Any]:
    described = FastAPI(
        title="tallyd",
        version=version("tallyd"),
        description=_DESCRIPTION,
        # With this, FastAPI leaves out its own 422, whose shape is not ours.
        responses={"4XX": _PROBLEM},
        generate_unique_id_function=lambda route: route.name,
        webhooks=app_events.webhooks(),
    )
    for router in (*routers, _receiver_routes):
        described.include_router(router)
    document = described.openapi()
    for path, operations in document["paths"].items():
        for verb, operation in operations.items():
            _add_shared_responses(verb, path, operation)
    document["components"]["responses"] = {
        f"Error{status}": {"description": words} | _PROBLEM | (_RETRY if status == "503" else {})
        for status, words in _ERRORS.items()
    }
    return document
