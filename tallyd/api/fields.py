"""Types for the fields of requests, which tell the OpenAPI document what `billing` will accept.

They describe its limits and do not check them, so the command line gives the same errors.
"""

from datetime import datetime
from typing import Annotated, Any

from pydantic import BeforeValidator, TypeAdapter, WithJsonSchema

from billing.accounts import adjustments, profiles
from billing.accounts.legacy_state import parse_iso_time
from billing.catalog import model
from billing.plumbing import formatting
from billing.purchases import validation
from tallyd_client.events import MAX_QUANTITY, MAX_TEXT, id_text

NO_NUL = r"^[^\x00]*$"


def text(**rules: Any) -> WithJsonSchema:
    return WithJsonSchema({"type": "string", **rules})


def integer(least: int = -MAX_QUANTITY, most: int = MAX_QUANTITY) -> WithJsonSchema:
    return WithJsonSchema({"type": "integer", "minimum": least, "maximum": most})


def _or_integer(schema: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [schema, integer().json_schema]})


NAME = {"type": "string", "minLength": 1, "maxLength": MAX_TEXT, "pattern": r"^[^\x00-\x1f\x7f]*$"}
SPAN = f"(?:{formatting.DURATION_PART}){{1,5}}"

Moment = Annotated[datetime, BeforeValidator(parse_iso_time)]
# Of something in the catalog: a meter, plan, feature, limit or rate limit.
Name = Annotated[str, WithJsonSchema(TypeAdapter(model.Name).json_schema())]
Id = Annotated[str, BeforeValidator(lambda value: id_text("it", value)), _or_integer(NAME)]
# An event's id or user, which may have any character that Postgres can store.
Label = Annotated[str, _or_integer(NAME | {"pattern": NO_NUL})]
Quantity = Annotated[int, integer()]
Reason = Annotated[str, text(minLength=1, maxLength=adjustments.MAX_REASON, pattern=r"\S")]
Email = Annotated[str, text(format="email", maxLength=254, pattern=f"^{profiles.ADDRESS.pattern}$")]
DisplayName = Annotated[str, text(maxLength=profiles.MAX_NAME, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
Customer = Annotated[str, text(maxLength=255, pattern="^[A-Za-z_][A-Za-z0-9_-]*$")]
Span = Annotated[str, text(pattern=f"^{SPAN}$")]
Url = Annotated[
    str,
    text(maxLength=validation.MAX_URL, pattern=r"^https?://[A-Za-z0-9][!-Z^-~]*$", format="uri"),
]
StripeMetadata = Annotated[
    dict[str, str],
    WithJsonSchema(
        {
            "type": "object",
            "description": (
                "Passed to Stripe. Keys that tallyd sets itself are rejected here, and "
                "count towards Stripe's limit on keys."
            ),
            "maxProperties": validation.MAX_KEYS,
            "propertyNames": {
                "pattern": f"^{validation.SNAKE_CASE.pattern}$",
                "maxLength": validation.MAX_KEY,
            },
            "additionalProperties": text(
                maxLength=validation.MAX_VALUE, pattern=NO_NUL
            ).json_schema,
        }
    ),
]
