"""Announcing quota thresholds: the marks that `thresholds.py` works on, and the notices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from billing.catalog.model import Catalog
from billing.catalog.windows import Window
from billing.context import Transaction
from billing.journal import Data, Journal, MailKind
from billing.plumbing.postgres import columns
from billing.quotas.figures import Figures, Quota, runs_out_at
from billing.quotas.thresholds import AlertState, hard_limit_of, next_alert_state

# A mark lasts until its window's end, so it outlives a window that is moved or cut short.
_MARKS = """
    SELECT q.* FROM unnest($1::text[], $2::timestamptz[]) AS w (account, since), LATERAL (
        SELECT account_id, meter, window_start, threshold, quota, used FROM tallyd.quota_alerts
        WHERE account_id = w.account AND (window_start = w.since OR window_end > $3)
        ORDER BY window_start = w.since
    ) q
"""
_FORGET = """
    DELETE FROM tallyd.quota_alerts q
    USING unnest($1::text[], $2::text[], $3::timestamptz[]) AS gone (account, meter, since)
    WHERE (q.account_id, q.meter, q.window_start) = (gone.account, gone.meter, gone.since)
"""
_KEEP = """
    INSERT INTO tallyd.quota_alerts
        (account_id, meter, window_start, window_end, threshold, quota, used)
    SELECT * FROM unnest($1::text[], $2::text[], $3::timestamptz[], $4::timestamptz[], $5::int[],
                         $6::bigint[], $7::numeric[])
    ON CONFLICT (account_id, window_start, meter) DO UPDATE
    SET window_end = excluded.window_end, threshold = excluded.threshold, quota = excluded.quota,
        used = excluded.used
"""


@dataclass(frozen=True)
class Crossing:
    account: str
    plan: str
    meter: str
    window: Window
    threshold: int
    quota: Quota
    outlook: dict[str, object]


async def announce_thresholds(
    tx: Transaction, journal: Journal, all_figures: Iterable[Figures]
) -> list[Crossing]:
    """Announces what is due in the open windows of these accounts, which are locked.

    A journal that writes no mail still leaves the thresholds announced.
    """
    catalog = tx.catalog
    watched = [
        (figures, plan, figures.account.window(catalog, tx.now))
        for figures in all_figures
        if (plan := figures.account.as_of(tx.now, catalog).plan)
    ]
    if not (watched and catalog.meters and catalog.alerts.thresholds):
        return []
    marks = await _load_marks(tx, [(f.account.id, window.start) for f, _, window in watched])
    news, forget, keep = [], [], []
    for figures, plan, window in watched:
        account = figures.account.id
        for meter, quota in figures.quotas(catalog, tx.now).items():
            since, last = marks.get((account, meter), (window.start, None))
            mark, threshold = next_alert_state(
                last, quota.used, quota.limit, catalog.alerts.thresholds
            )
            moved = since != window.start
            if last and (moved or not mark):
                forget.append((account, meter, since))
            if mark and (moved or mark != last):
                keep.append((account, meter, *window, *mark))
            if threshold:
                news.append(
                    Crossing(
                        account,
                        plan,
                        meter,
                        window,
                        threshold,
                        quota,
                        quota_email_facts(tx, figures, meter),
                    )
                )
    if forget:
        await tx.db.execute(_FORGET, *columns(forget, 3))
    if keep:
        await tx.db.execute(_KEEP, *columns(keep, 7))
    for crossing in news:
        _write(tx, journal, crossing)
    return news


async def _load_marks(
    tx: Transaction, windows: Sequence[tuple[str, datetime]]
) -> dict[tuple[str, str], tuple[datetime, AlertState | None]]:
    """By account and meter, with the start of the window in which each was stored."""
    rows = await tx.db.fetch(_MARKS, *columns(windows, 2), tx.now)
    return {
        (account, meter): (since, AlertState(threshold, limit, int(used)))
        for account, meter, since, threshold, limit, used in rows
    }


async def rearm_threshold(tx: Transaction, account: str, meter: str, threshold: int) -> None:
    """Its mail was never sent, so the threshold is announced when usage reaches it again."""
    await tx.db.execute(
        """UPDATE tallyd.quota_alerts SET threshold = $3 - 1
           WHERE account_id = $1 AND meter = $2 AND threshold >= $3 AND window_end > $4""",
        account,
        meter,
        threshold,
        tx.now,
    )


def quota_email_facts(tx: Transaction, figures: Figures, meter: str) -> dict[str, object]:
    """What a mail says beside the figures."""
    account, catalog = figures.account.as_of(tx.now, tx.catalog), tx.catalog
    quota = figures.quotas(catalog, tx.now)[meter]
    in_plan = (
        catalog.plans[account.plan].quotas.get(meter) if account.plan in catalog.plans else None
    )
    return {
        "runs_out_at": runs_out_at(account, catalog, meter, quota, tx.now),
        "plan_quota": in_plan,
    }


def quota_facts(catalog: Catalog, plan: str, name: str, window: Window, quota: Quota) -> Data:
    meter = catalog.meters[name]
    return {
        "meter": name,
        "used": quota.used,
        "limit": quota.limit,
        "cap": hard_limit_of(quota.limit or 0, meter.grace_percent),
        "status": quota.status,
        "plan": plan,
        "window_start": window.start,
        "resets_at": None if meter.aggregation == "latest" else window.end,
    }


def _write(tx: Transaction, journal: Journal, crossing: Crossing) -> None:
    used, limit = crossing.quota.used, crossing.quota.limit
    facts = quota_facts(tx.catalog, crossing.plan, crossing.meter, crossing.window, crossing.quota)
    data = {**facts, "threshold": crossing.threshold}
    message = f"Reached {crossing.threshold}% of the {crossing.meter} quota: {used} of {limit}."
    journal.audit(crossing.account, "threshold_crossed", message, data)
    kind: MailKind = "quota_warning" if crossing.threshold < 100 else "quota_exceeded"
    journal.mail(crossing.account, kind, data | crossing.outlook)
    journal.emit_event(crossing.account, "quota.threshold_crossed", data)
