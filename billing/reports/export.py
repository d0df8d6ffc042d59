"""An account's raw events, as text that `usage import` reads back as the same events."""

import csv
import io
import re
from collections.abc import AsyncIterator, Sequence
from typing import Any

from billing.context import Context
from billing.entitlements.account import get_account
from billing.imports.files.values import escape_cell
from billing.reports.parameters import EARLIEST, LATEST, Bound, bounds, check_workspace
from tallyd_client.events import encode

PAGE = 5000
_HEADER = "id,workspace,meter,quantity,at,user,metadata\r\n"
# JSON escapes the other control characters; these too would steer a terminal or break a line.
_UNSAFE = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_PAGE = """
    SELECT id, workspace, meter, quantity, at, user_id AS user, metadata
    FROM tallyd.events_between($1, $2, $6)
    WHERE (at, workspace, id, meter) > ($2, $3, $4, $5) AND ($7::text IS NULL OR workspace = $7)
    ORDER BY tallyd.hour_of(at), at, workspace, id, meter LIMIT $8
"""


async def export(
    ctx: Context,
    account_id: str,
    *,
    as_csv: bool,
    start: Bound = None,
    end: Bound = None,
    workspace: str | None = None,
) -> AsyncIterator[str]:
    """Yields events a page at a time, oldest first. No transaction stays open for a slow consumer."""
    since, until = bounds(start, end)
    async with ctx.transaction() as tx:
        await get_account(tx, account_id)
        await check_workspace(tx, account_id, workspace)
    yield _HEADER if as_csv else ""
    after = (since or EARLIEST, "", "", "")
    while rows := await ctx.pool.fetch(_PAGE, account_id, *after, until or LATEST, workspace, PAGE):
        events = [dict(row, at=row["at"].isoformat().replace("+00:00", "Z")) for row in rows]
        yield _csv(events) if as_csv else "".join(f"{_json(event)}\n" for event in events)
        after = (rows[-1]["at"], rows[-1]["workspace"], rows[-1]["id"], rows[-1]["meter"])


def _json(value: object) -> str:
    return _UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", encode(value))


def _csv(events: Sequence[dict[str, Any]]) -> str:
    out = io.StringIO()
    # All text is quoted, so that a spreadsheet set to semicolons starts no cell inside it.
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    for event in events:
        event["metadata"] = _json(event["metadata"]) if event["metadata"] else None
        writer.writerow(escape_cell(v) if isinstance(v, str) else v for v in event.values())
    return out.getvalue()
