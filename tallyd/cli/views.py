"""`tallyd views`: saved SQL queries with cached results."""

import json
import re
from pathlib import Path
from typing import Annotated

import typer

from billing.context import Context
from billing.errors import BillingError, InvalidInput
from billing.plumbing.config_files import read_text
from billing.views import registry
from billing.views.cache import read_view
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report_table, report_text, say, table

app = typer.Typer(no_args_is_help=True)
Name = Annotated[str, typer.Argument(help="The view's name.")]


@app.command()
def create(
    name: Name,
    sql: Annotated[
        str | None, typer.Argument(metavar="[QUERY]", help="One SELECT statement.")
    ] = None,
    query: Annotated[
        str | None, typer.Option(help="The query, as an option instead of an argument.")
    ] = None,
    file: Annotated[Path | None, typer.Option(help="A file that contains the query.")] = None,
    refresh: Annotated[
        str, typer.Option(help="How often to refresh: manual, or such as 5m, 1h or 1d.")
    ] = "manual",
    as_json: AsJson = False,
) -> None:
    """Save a query as a view, and cache its rows.

    Replaces any view with the same name.
    """
    if sum(given is not None for given in (sql, query, file)) != 1:
        raise InvalidInput(
            "invalid_query", "Give the query once: as an argument, with --query or with --file."
        )
    text = read_text(file) if file else sql or query or ""
    _print(call(registry.create_view, name, text, refresh), as_json)


@app.command()
def show(name: Name, as_json: AsJson = False) -> None:
    """Show a view's cached rows."""
    _print(call(read_view, name), as_json)


@app.command("list")
def list_views(as_json: AsJson = False) -> None:
    """List views, with their last and next refresh."""
    found = call(registry.list_views)
    rows = (
        (v.name, v.refresh, v.row_count, v.refreshed_at, v.next_refresh_at, v.error) for v in found
    )
    headers = ("view", "refresh", "rows", "refreshed", "next", "error")
    report_table(found, as_json, headers, rows, "No views.")


@app.command()
def refresh(name: Name, as_json: AsJson = False) -> None:
    """Run a view's query again now."""

    async def refreshed(ctx: Context) -> bytes:
        if error := (await registry.refresh_view(ctx, name)).error:
            raise BillingError("refresh_failed", f"{name} keeps its old rows. {error}")
        return await read_view(ctx, name)

    _print(call(refreshed), as_json)


@app.command()
def drop(name: Name, as_json: AsJson = False) -> None:
    """Remove a view."""
    call(registry.drop_view, name)
    report_text({"dropped": name}, as_json, f"Dropped {name}.")


def _print(body: bytes, as_json: bool) -> None:
    if as_json:
        # Parsing would round long numbers. Escaping keeps stored text from steering a terminal.
        print(re.sub(r"[^ -~]", lambda found: json.dumps(found[0])[1:-1], body.decode()))
        return
    view = json.loads(body, parse_float=str, parse_int=lambda n: int(n) if len(n) < 40 else n)
    rows = view["rows"]
    table(list(rows[0]) if rows else None, (list(row.values()) for row in rows), "No rows.")
    say(f"\nRefreshed at {view['refreshed_at'][:19].removesuffix('Z')}Z.")
    if view["error"]:
        say(f"The latest refresh failed. {view['error']}")
