"""Ids in paths. A server unescapes the path before routing, so `org%2F17` would be two segments."""

from urllib.parse import quote, unquote, unquote_to_bytes

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.types import Scope

from billing.errors import InvalidInput
from tallyd.web import handle_error


def keep_escaped(scope: Scope) -> None:
    """Before routing: each segment is escaped again, in one spelling."""
    if b"%" in (raw := scope["raw_path"]):
        segments = map(unquote_to_bytes, raw.split(b"/"))
        scope["path"] = "/".join(quote(segment, safe="") for segment in segments)


def unescape_parameters(scope: Scope) -> None:
    """After routing."""
    parameters = scope["path_params"]
    for name, escaped in parameters.items():
        try:
            parameters[name] = unquote(escaped, errors="strict")
        except UnicodeDecodeError:
            message = f"{name} must be escaped as UTF-8, and {escaped[:40]!a} is not."
            raise InvalidInput("invalid_request", message) from None


async def redirect_or_refuse(request: Request, error: Exception) -> Response:
    """For a path that no route has. Starlette's own redirect would escape an id twice."""
    path = request.scope["raw_path"].decode()
    # `fetch` turns `…/acme/workspaces/..` into `…/acme/`, where a redirect would erase the account.
    if path == "/" or not path.endswith("/") or request.method == "DELETE":
        return await handle_error(request, error)
    return RedirectResponse(request.url.replace(path=path.rstrip("/")))
