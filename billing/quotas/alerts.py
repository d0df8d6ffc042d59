"""Announcing quota thresholds: the stored state that `thresholds.py` works on, and the notices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from billing.catalog.model import Catalog
from billing.catalog.windows import Window
from billing.context import Transaction
from billing.entitlements.terms import terms_of
from billing.journal import Data, Journal, MailKind
from billing.plumbing.postgres import columns
from billing.quotas.figures import Figures, Quota, runs_out_at
from billing.quotas.thresholds import AlertState, hard_limit_of, next_alert_state

# A state lasts until its window's end, so it outlives a window that is moved or cut short.
_STATES = """
    SELECT q.* FROM unnest($1::text[], $2::timestamptz[]) AS w (account, since), LATERAL (
        SELECT account_id, meter, window_start, threshold, quota, used FROM tallyd.quota_alerts
        WHERE account_id = w.account AND (window_start = w.since OR window_end > $3)
        ORDER BY window_start = w.since
    ) q
"""
_DELETE_STATES = """
    DELETE FROM tallyd.quota_alerts q
    USING unnest($1::text[], $2::text[], $3::timestamptz[]) AS gone (account, meter, since)
    WHERE (q.account_id, q.meter, q.window_start) = (gone.account, gone.meter, gone.since)
"""
_UPSERT_STATES = """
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
    figures: Figures


async def announce_thresholds(
    tx: Transaction, journal: Journal, all_figures: Iterable[Figures]
) -> list[Crossing]:
    """Announces what is due in the open windows of these accounts, which are locked.

    A journal that writes no mail still leaves the thresholds announced.
    """
    crossings, forget, keep = await _next_states(tx, all_figures)
    if forget:
        await tx.db.execute(_DELETE_STATES, *columns(forget, 3))
    if keep:
        await tx.db.execute(_UPSERT_STATES, *columns(keep, 7))
    for crossing in crossings:
        _notify(tx, journal, crossing)
    return crossings


async def due_crossings(tx: Transaction, all_figures: Iterable[Figures]) -> list[Crossing]:
    """What `announce_thresholds` would announce. It only reads."""
    return (await _next_states(tx, all_figures))[0]


async def _next_states(
    tx: Transaction, all_figures: Iterable[Figures]
) -> tuple[list[Crossing], list[Sequence[object]], list[Sequence[object]]]:
    """The crossings that are due, and the alert states to delete and to store."""
    catalog = tx.catalog
    watched = [
        (figures, plan, figures.account.window(catalog, tx.now))
        for figures in all_figures
        if (plan := figures.account.as_of(tx.now, catalog).plan)
    ]
    if not (watched and catalog.meters and catalog.alerts.thresholds):
        return [], [], []
    states = await _load_states(tx, [(f.account.id, window.start) for f, _, window in watched])
    crossings = []
    forget: list[Sequence[object]] = []
    keep: list[Sequence[object]] = []
    for figures, plan, window in watched:
        account = figures.account.id
        for meter, quota in figures.quotas(catalog, tx.now).items():
            since, last = states.get((account, meter), (window.start, None))
            state, threshold = next_alert_state(
                last, quota.used, quota.limit, catalog.alerts.thresholds
            )
            moved = since != window.start
            if last and (moved or not state):
                forget.append((account, meter, since))
            if state and (moved or state != last):
                keep.append((account, meter, *window, *state))
            if threshold:
                crossings.append(Crossing(account, plan, meter, window, threshold, quota, figures))
    return crossings, forget, keep


async def _load_states(
    tx: Transaction, windows: Sequence[tuple[str, datetime]]
) -> dict[tuple[str, str], tuple[datetime, AlertState | None]]:
    """Alert states by account and meter, with the start of the window in which each was stored."""
    rows = await tx.db.fetch(_STATES, *columns(windows, 2), tx.now)
    return {
        (account, meter): (since, AlertState(threshold, limit, int(used)))
        for account, meter, since, threshold, limit, used in rows
    }


async def rearm_threshold(tx: Transaction, account: str, meter: str, threshold: int) -> None:
    """Re-arms a threshold whose email was never sent, so that reaching it is announced again."""
    await tx.db.execute(
        """UPDATE tallyd.quota_alerts SET threshold = $3 - 1
           WHERE account_id = $1 AND meter = $2 AND threshold >= $3 AND window_end > $4""",
        account,
        meter,
        threshold,
        tx.now,
    )


async def restart_thresholds(tx: Transaction, account: str, reset_at: datetime) -> None:
    """After a usage reset: re-arms every threshold but those of gauges, so what still holds is announced.

    The crossings that are on their way to the app are dropped. Emails are rechecked when they are sent.
    """
    await tx.db.execute(
        """WITH rearmed AS (
               DELETE FROM tallyd.quota_alerts
               WHERE account_id = $1 AND window_end > $2 AND meter <> ALL ($4::text[]))
           UPDATE tallyd.notices
           SET state = 'dropped', finished_at = $3,
               error = 'No longer true: a subscription has reset the usage.'
           WHERE account_id = $1 AND channel = 'app' AND kind = 'quota.threshold_crossed'
             AND state = 'pending' AND leased_until IS NULL
             AND (data ->> 'resets_at')::timestamptz > $2""",
        account,
        reset_at,
        tx.now,
        tx.catalog.meters_of("latest"),
    )


def quota_email_facts(tx: Transaction, figures: Figures, meter: str) -> dict[str, object]:
    """What a quota email says beside `quota_facts`: the forecast, and the plan's own quota."""
    account, catalog = figures.account.as_of(tx.now, tx.catalog), tx.catalog
    quota = figures.quotas(catalog, tx.now)[meter]
    is_withheld = account.quota_withheld and catalog.meters[meter].aggregation == "sum"
    return {
        "runs_out_at": runs_out_at(account, catalog, meter, quota, tx.now),
        "plan_quota": terms_of(account, catalog, tx.now).plan_quotas.get(meter),
    } | ({"quota_withheld": is_withheld} if catalog.stripe.unpaid_quota == "withheld" else {})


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


def _notify(tx: Transaction, journal: Journal, crossing: Crossing) -> None:
    used, limit = crossing.quota.used, crossing.quota.limit
    facts = quota_facts(tx.catalog, crossing.plan, crossing.meter, crossing.window, crossing.quota)
    data = {**facts, "threshold": crossing.threshold}
    message = f"Reached {crossing.threshold}% of the {crossing.meter} quota: {used} of {limit}."
    journal.audit(crossing.account, "threshold_crossed", message, data)
    kind: MailKind = "quota_warning" if crossing.threshold < 100 else "quota_exceeded"
    email_facts = quota_email_facts(tx, crossing.figures, crossing.meter)
    journal.mail(crossing.account, kind, data | email_facts)
    journal.emit_event(crossing.account, "quota.threshold_crossed", data)
