"""Usage reports. `billing.reports` checks the parameters."""

from typing import Annotated

from fastapi import Query
from pydantic import WithJsonSchema

from billing import reports
from billing.reports.usage import MAX_BREAKDOWN_ROWS, MAX_HISTORY_ROWS
from tallyd.api.fields import Span, integer, text
from tallyd.api.routing import Ctx, app_router

router = app_router("/v1/accounts", "reports")

_Bound = Annotated[
    str,
    WithJsonSchema(
        {"anyOf": [{"type": "string", "format": form} for form in ("date", "date-time")]}
    ),
]
Start = Annotated[
    _Bound | None, Query(description="The start, inclusive: a date or an ISO 8601 time.")
]
End = Annotated[
    _Bound | None,
    Query(
        description="The end, after `start`: a date (inclusive) or an ISO 8601 time (exclusive)."
    ),
]


@router.get("/{id}/usage")
async def get_usage(
    ctx: Ctx,
    id: str,
    workspace: str | None = None,
    rolling: Annotated[
        Span | None, Query(description="A rolling period that ends now, from 1s to 3660d.")
    ] = None,
) -> reports.Summary:
    """Usage in the current quota window, or in the `rolling` period."""
    return await reports.summary(ctx, id, workspace, rolling)


@router.get("/{id}/usage/history")
async def get_usage_history(
    ctx: Ctx,
    id: str,
    period: Annotated[str, text(enum=["daily", "monthly"])] = "daily",
    start: Start = None,
    end: End = None,
    limit: Annotated[int, integer(1, MAX_HISTORY_ROWS)] = 90,
    workspace: str | None = None,
) -> reports.History:
    """The newest `limit` UTC days or months that have events, oldest first."""
    return await reports.history(ctx, id, period, start, end, limit, workspace)


@router.get("/{id}/usage/breakdown")
async def get_usage_breakdown(
    ctx: Ctx,
    id: str,
    by: Annotated[str, text(enum=["user", "workspace"])] = "user",
    start: Start = None,
    end: End = None,
    limit: Annotated[int, integer(1, MAX_BREAKDOWN_ROWS)] = 100,
) -> reports.Breakdown:
    """Usage by user or workspace, highest first. Defaults to the current quota window."""
    return await reports.breakdown(ctx, id, by, start, end, limit)
