"""Pruning the tables that only grow. Work that is open or parked is never touched."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from billing.catalog.model import Catalog
from billing.catalog.windows import add_months
from billing.context import Context
from billing.entitlements.account import ACCOUNT_COLUMNS, account_from_row
from billing.entitlements.terms import Terms, plan_terms, stored_terms
from billing.plumbing.postgres import columns

CHUNK = 10_000
ACCOUNTS = 1000
EVENTS = 20_000
# A recount reads raw events at the edges of this window and the last, wherever they fall.
_TWO_WINDOWS = timedelta(days=62)
_LAST_PLANS = f"""
    SELECT {ACCOUNT_COLUMNS}, coalesce(plan, (
        SELECT data ->> 'plan' FROM tallyd.audit
        WHERE account_id = a.id AND kind = 'standing_changed' AND data ->> 'plan' IS NOT NULL
        ORDER BY id DESC LIMIT 1)) AS last_plan
    FROM tallyd.accounts a WHERE id > $1 ORDER BY id LIMIT $2
"""
_OLD_EVENTS = """
    FROM unnest($1::text[], $2::timestamptz[]) AS c (account, before), LATERAL (
        SELECT ctid FROM tallyd.usage_events
        WHERE account_id = c.account AND tallyd.hour_of(at) < c.before AND at < c.before OFFSET 0
    ) e
"""


class Rule(NamedTuple):
    table: str
    days: int
    # Of the row `t`; `$1` is the moment that many days ago.
    old: str
    # Columns to empty. Without them, the row goes.
    blank: str | None = None


# The last run and the last success of each job stay, for `tallyd jobs`.
_RUN = """
    state IN ('done', 'dropped') AND finished_at < $1 AND (dry_run OR EXISTS (
        SELECT FROM tallyd.runs newer
        WHERE job = t.job AND finished_at > t.finished_at AND NOT dry_run
          AND (state = 'done' OR t.state <> 'done')))
"""
_ROUTINE = "trigger = 'queue' AND state = 'done'"
_EVENT = "state IN ('applied', 'ignored') AND received_at < $1"
_NOTICE = "state NOT IN ('pending', 'parked') AND finished_at < $1"

RULES = {
    "queued_runs": Rule("runs", 1, f"{_ROUTINE} AND {_RUN}"),
    "other_runs": Rule("runs", 30, f"NOT ({_ROUTINE}) AND {_RUN}"),
    # An id must outlast the 30 days for which Stripe lists its event.
    "webhook_events": Rule("webhook_events", 90, _EVENT),
    "webhook_payloads": Rule(
        "webhook_events", 30, f"{_EVENT} AND payload ? 'data'", "payload = payload - 'data'"
    ),
    # A row with a key is what keeps the same notice from being written again.
    "app_notices": Rule("notices", 30, f"{_NOTICE} AND channel = 'app' AND once_key IS NULL"),
    "mail": Rule("notices", 400, f"{_NOTICE} AND channel = 'email' AND once_key IS NULL"),
    "mail_bodies": Rule(
        "notices", 90, f"{_NOTICE} AND text_body IS NOT NULL", "text_body = NULL, html_body = NULL"
    ),
    "ops_alerts": Rule("ops_alerts", 90, "last_at < $1"),
    "quota_alerts": Rule("quota_alerts", 90, "window_start < $1"),
    # Those that were never tied to an invoice. A payment can be disputed for about 120 days.
    "payments": Rule("payments", 400, "invoice_id IS NULL AND seen_at < $1"),
    "cap_counters": Rule("cap_counters", 32, "ends_at < $1"),
    "grants": Rule("grants", 400, "granted_at < $1"),
}


async def prune(ctx: Context) -> dict[str, int]:
    """Applies every rule, and returns how many rows each took."""
    return {name: await _apply_rule(ctx, rule) for name, rule in RULES.items()}


async def _apply_rule(ctx: Context, rule: Rule) -> int:
    before = await ctx.now() - timedelta(days=rule.days)
    table = f"tallyd.{rule.table} t"
    if ctx.dry_run:
        found: int = await ctx.pool.fetchval(
            f"SELECT count(*) FROM {table} WHERE {rule.old}", before
        )
        return found
    action = f"UPDATE {table} SET {rule.blank}" if rule.blank else f"DELETE FROM {table}"
    total, count = 0, CHUNK
    while count == CHUNK:
        count = await ctx.pool.fetchval(
            f"""WITH taken AS (
                    {action} WHERE ctid = ANY (ARRAY(
                        SELECT ctid FROM {table} WHERE {rule.old}
                        LIMIT {CHUNK} FOR UPDATE SKIP LOCKED))
                    RETURNING 1
                ) SELECT count(*) FROM taken""",
            before,
        )
        total += count
    return total


def cutoff(catalog: Catalog, terms: Terms, now: datetime) -> datetime | None:
    """The time before which usage events go, or None. An unknown plan gets the longest retention."""
    plans = [terms] if terms.plan else [plan_terms(catalog, key) for key in catalog.plans]
    months = [each.retention_months or 0 for each in plans]
    return min(add_months(now, -max(months)), now - _TWO_WINDOWS) if all(months) else None


async def drop_old_events(ctx: Context) -> int:
    """Deletes raw usage events past their plan's `retention_months`. Summaries stay."""
    dropped, after = 0, ""
    while True:
        async with ctx.transaction() as tx:
            accounts = await tx.db.fetch(_LAST_PLANS, after, ACCOUNTS)
        if not accounts:
            return dropped
        after = accounts[-1][0]
        terms = {
            row["id"]: stored_terms(
                replace(account_from_row(row), plan=row["last_plan"]), tx.catalog
            )
            for row in accounts
        }
        before = {each: cutoff(tx.catalog, each, tx.now) for each in set(terms.values())}
        cutoffs = columns(((id, before[each]) for id, each in terms.items() if before[each]), 2)
        if ctx.dry_run:
            dropped += await ctx.pool.fetchval(f"SELECT count(*) {_OLD_EVENTS}", *cutoffs)
            continue
        count = EVENTS
        while count == EVENTS:
            count = await ctx.pool.fetchval(
                f"""WITH gone AS (
                        DELETE FROM tallyd.usage_events
                        WHERE ctid = ANY (ARRAY(SELECT e.ctid {_OLD_EVENTS} LIMIT {EVENTS})) RETURNING 1
                    ) SELECT count(*) FROM gone""",
                *cutoffs,
            )
            dropped += count
