"""Closing windows that have ended. The gate does not wait for this: it knows the rule."""

from datetime import UTC, datetime

from billing.changes import Change, changing
from billing.context import Context
from billing.entitlements import account_table
from billing.plumbing.postgres import columns
from billing.plumbing.tally import Tally
from billing.usage.counters import Span

CHUNK = 1000

# A gauge has no counter of its own, so its value at the close is written down as one.
_CLOSE = """
    WITH closing AS (
        SELECT * FROM unnest($1::text[], $2::timestamptz[], $3::timestamptz[])
            AS w (account, since, until)
    ), gauges_closed AS (
        INSERT INTO tallyd.counters (account_id, window_start, window_end, meter, used)
        SELECT w.account, w.since, w.until, r.meter, sum(r.last_value)
        FROM closing w, LATERAL (
            SELECT DISTINCT ON (meter, workspace) meter, last_value FROM tallyd.usage_summaries s
            WHERE s.account_id = w.account AND s.meter = ANY ($4::text[]) AND s.last_at < w.until
              AND (s.period = 'month' OR s.starts_at >= date_trunc('month', w.until))
              AND (SELECT account_id FROM tallyd.workspaces WHERE id = s.workspace) = w.account
            ORDER BY meter, workspace, last_at DESC
        ) r WHERE cardinality($4) > 0 GROUP BY 1, 2, 3, 4
        ON CONFLICT (account_id, window_start, meter) DO UPDATE SET used = excluded.used
        RETURNING account_id, window_start, meter, used
    )
    SELECT * FROM gauges_closed
    UNION ALL
    SELECT c.* FROM closing w, LATERAL (
        SELECT account_id, window_start, meter, used FROM tallyd.counters
        WHERE account_id = w.account AND window_start = w.since AND meter <> ALL ($4) OFFSET 0) c
"""


async def roll_over(ctx: Context) -> Tally:
    """Closes the windows that have ended. After a long stop, one account may have several."""
    closed = Tally()
    after = (datetime.min.replace(tzinfo=UTC), "")
    while True:
        async with changing(ctx) as change:
            due = await change.db.fetch(
                """SELECT window_end, id FROM tallyd.accounts
                   WHERE (window_end, id) > ($1, $2) AND window_end <= $3
                   ORDER BY window_end, id LIMIT $4""",
                *after,
                change.now,
                CHUNK,
            )
            if not due:
                return closed
            after = tuple(due[-1])
            closed.add([span[0] for span in await _close(change, [row["id"] for row in due])])


async def _close(change: Change, ids: list[str]) -> list[Span]:
    catalog = change.catalog
    ended: list[Span] = []
    opened: list[Span] = []
    accounts = await change.lock(ids)
    for account in accounts.values():
        start, end = account.window_start, account.window_end
        while end <= change.now:
            ended.append((account.id, start, end))
            start, end = account.window(catalog, end)
        opened.append((account.id, start, end))
        # The client of 0.1.0 sees packs as a grant, which each window needs anew.
        if account.pack_meters:
            change.touch(account.id, usage_only=True)
    await account_table.open_windows(change, opened)
    rows = await change.db.fetch(_CLOSE, *columns(ended, 3), catalog.meters_of("latest"))
    used = {row[:3]: int(row[3]) for row in rows}
    for account_id, start, end in ended:
        totals = {meter: used.get((account_id, start, meter), 0) for meter in catalog.meters}
        data = {"window_start": start, "window_end": end, "totals": totals}
        # An account that left would otherwise be written about every month, for ever.
        if accounts[account_id].plan is None and not any(totals.values()):
            continue
        figures = ", ".join(f"{total} {meter}" for meter, total in totals.items()) or "no meters"
        message = f"The window {start:%Y-%m-%d} to {end:%Y-%m-%d} closed with {figures}."
        change.journal.audit(account_id, "window_closed", message, data)
        change.journal.emit_event(account_id, "window.rolled_over", data)
    return ended
