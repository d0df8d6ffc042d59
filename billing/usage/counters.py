"""Recounting windows' counters from the summaries, and finding where they have drifted."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from billing.changes import Change
from billing.context import Transaction
from billing.entitlements import account_table
from billing.entitlements.account import Account
from billing.plumbing.postgres import columns
from billing.quotas.figures import BACKDATING
from billing.usage.caps import recount_caps

# (account, window's start, window's end)
Span = tuple[str, datetime, datetime]

_SPANS = "unnest($1::text[], $2::timestamptz[], $3::timestamptz[]) AS w (account, since, until)"
# As `Account.counts_from`.
_COUNTS_FROM = """LATERAL (
    SELECT greatest(w.since, max(at)) AS counts_from
    FROM tallyd.accounts a, unnest(a.fresh_starts) at WHERE a.id = w.account AND at < w.until
) f"""
_USERS_OF_SPAN = """
    FROM tallyd.usage_by_user u
    WHERE u.account_id = w.account AND u.meter = ANY ($5::text[])
      AND u.day > f.counts_from - interval '24 hours' AND u.day < w.until
      AND u.last_at >= f.counts_from AND u.first_at < w.until
"""
_DRIFT = f"""
    SELECT w.n, part.meter, sum(part.counted), sum(part.truth)
    FROM unnest($1::text[], $2::timestamptz[], $3::timestamptz[])
        WITH ORDINALITY AS w (account, since, until, n), {_COUNTS_FROM}, LATERAL (
        SELECT meter, used AS counted, NULL::numeric AS truth FROM tallyd.counters
        WHERE account_id = w.account AND window_start = w.since
          AND meter = ANY ($4::text[] || $5::text[])
        UNION ALL
        SELECT meter, NULL, quantity FROM tallyd.usage_in_span(w.account, f.counts_from, w.until, $6)
        WHERE meter = ANY ($4::text[])
        UNION ALL
        SELECT meter, NULL, count(DISTINCT user_id) {_USERS_OF_SPAN} AND cardinality($5) > 0
        GROUP BY meter
        OFFSET 0
    ) part
    GROUP BY 1, 2 HAVING coalesce(sum(part.counted), 0) <> coalesce(sum(part.truth), 0) ORDER BY 1, 2
"""
# The gauges of the accounts `$1` and the meters `$2`, as the summaries have them.
LAST_READINGS = """
    SELECT DISTINCT ON (1, 2, 3) account_id, meter, workspace, last_at, last_value
    FROM tallyd.usage_summaries
    WHERE account_id = ANY ($1::text[]) AND period = 'month' AND meter = ANY ($2::text[])
    ORDER BY 1, 2, 3, starts_at DESC
"""


@dataclass(frozen=True)
class Drift:
    account: str
    window_start: datetime
    window_end: datetime
    meter: str
    counted: int
    truth: int


async def find_drift(tx: Transaction, spans: Sequence[Span]) -> list[Drift]:
    """The counters that differ from the summaries.

    One statement sees counters and summaries at the same moment, so it needs no lock.
    """
    meters = tx.catalog.meters_of("sum"), tx.catalog.meters_of("unique_users")
    rows = await tx.db.fetch(_DRIFT, *columns(spans, 3), *meters, tx.now)
    return [
        Drift(account, since, until, meter, int(counted or 0), int(truth or 0))
        for n, meter, counted, truth in rows
        for account, since, until in [spans[n - 1]]
    ]


async def recount(change: Change, spans: Sequence[Span]) -> list[Drift]:
    """Sets the counters of locked accounts to the truth, and returns what was off."""
    drift = await find_drift(change, spans)
    await change.db.execute(
        """INSERT INTO tallyd.counters (account_id, window_start, window_end, meter, used)
           SELECT * FROM unnest(
               $1::text[], $2::timestamptz[], $3::timestamptz[], $4::text[], $5::numeric[])
           ON CONFLICT (account_id, window_start, meter) DO UPDATE
           SET used = excluded.used, window_end = excluded.window_end""",
        *columns(((d.account, d.window_start, d.window_end, d.meter, d.truth) for d in drift), 5),
    )
    if of_users := change.catalog.meters_of("unique_users"):
        await change.db.execute(
            f"""DELETE FROM tallyd.window_users u USING {_SPANS}
                WHERE u.account_id = w.account AND u.window_start = w.since""",
            *columns(spans, 3),
        )
        await change.db.execute(
            f"""INSERT INTO tallyd.window_users (account_id, window_start, meter, user_id)
                SELECT w.account, w.since, found.* FROM {_SPANS}, {_COUNTS_FROM},
                LATERAL (SELECT DISTINCT meter, user_id {_USERS_OF_SPAN.replace("$5", "$4")}) found""",
            *columns(spans, 3),
            of_users,
        )
    await recount_caps(change, list({account for account, _, _ in spans}))
    for account, _, _ in spans:
        change.touch(account).audit = True
    return drift


async def recount_windows(change: Change, accounts: Sequence[Account]) -> None:
    """Recounts locked accounts after their windows or meters have changed."""
    if not accounts:
        return
    spans: list[Span] = []
    for account in accounts:
        window = account.window(change.catalog, account.window(change.catalog, change.now).end)
        while window.end > change.now - BACKDATING:
            spans.append((account.id, *window))
            window = account.window(change.catalog, window.start - timedelta(seconds=1))
    await change.db.execute(
        f"""WITH moved AS ({account_table.SET_CURRENT_WINDOWS})
            DELETE FROM tallyd.counters c USING {_SPANS}
            WHERE c.account_id = w.account AND c.window_start >= w.since AND c.window_start < w.until""",
        *columns(spans, 3),
        change.now,
    )
    await recount(change, spans)
    await change.db.execute(
        f"""INSERT INTO tallyd.gauges (account_id, meter, workspace, at, value) {LAST_READINGS}
            ON CONFLICT (account_id, meter, workspace) DO UPDATE
            SET at = excluded.at, value = excluded.value""",
        [account.id for account in accounts],
        change.catalog.meters_of("latest"),
    )
