"""Routes for views: saved SQL queries with cached results."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from billing.views import registry
from billing.views.cache import read_view
from tallyd.api.fields import NO_NUL, SPAN, text
from tallyd.api.routing import ADMIN_ONLY, BEARER, Body, Ctx, Route, Rows

router = APIRouter(prefix="/v1/views", route_class=Route)
_OPS: dict[str, Any] = {"tags": ["ops"], "dependencies": [BEARER, ADMIN_ONLY]}
ViewName = Annotated[str, text(pattern=f"^{registry.NAME.pattern}$")]


class Definition(Body):
    """`query` is one read-only SQL query. `refresh` is `manual`, or an interval from 1s to 366d."""

    query: Annotated[str, text(minLength=1, maxLength=registry.MAX_QUERY_LENGTH, pattern=NO_NUL)]
    refresh: Annotated[str, text(pattern=f"^(?:manual|{SPAN})$")] = "manual"


class ViewRows(BaseModel):
    view: str
    rows: list[dict[str, Any]]
    refreshed_at: datetime
    error: str | None


# No dependencies and no parsed parameters: this route is as hot as the gate's.
@router.get(
    "/{name}",
    response_model=ViewRows,
    tags=["views"],
    openapi_extra={
        "security": [{"HTTPBearer": []}],
        "parameters": [
            {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}}
        ],
    },
)
async def get_view(request: Request) -> Response:
    """The rows of the last successful run. `error` says why the latest refresh failed, if it did."""
    body = await read_view(request.app.state.ctx, request.path_params["name"])
    return Response(body, media_type="application/json")


@router.put("/{name}", response_model=ViewRows, **_OPS)
async def put_view(ctx: Ctx, name: ViewName, body: Definition) -> Response:
    """Runs the query now. If it fails, the cached rows are kept."""
    view = await registry.create_view(ctx, name, body.query, body.refresh)
    return Response(view, media_type="application/json")


@router.delete("/{name}", **_OPS)
async def drop_view(ctx: Ctx, name: str) -> dict[str, str]:
    await registry.drop_view(ctx, name)
    return {"dropped": name}


@router.get("", **_OPS)
async def list_views(ctx: Ctx) -> Rows[registry.View]:
    return Rows(rows=await registry.list_views(ctx))
