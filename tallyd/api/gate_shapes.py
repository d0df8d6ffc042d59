"""The gate's questions and answers as JSON. The gate checks and builds them; these describe them."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from billing.catalog.model import Each, Per
from billing.entitlements.account import Status
from billing.quotas.thresholds import Band
from tallyd.api.fields import Id, Label, Name, Quantity, integer
from tallyd.api.routing import Body
from tallyd_client.events import MAX_METADATA_BYTES, MAX_METADATA_DEPTH
from tallyd_client.requests import MAX_TTL_SECONDS, TTL_SECONDS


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
    error: str | None
    message: str | None
    warning: str | None
