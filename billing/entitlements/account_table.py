"""Every INSERT, UPDATE and DELETE of `tallyd.accounts`.

The rules are the callers'. They also lock the rows first, by `Change.lock`, and `touch` an account
whose snapshot changes.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime
from operator import attrgetter
from typing import Any

from billing.context import Transaction
from billing.entitlements.account import Account
from billing.plumbing.postgres import REAL_MICROS, columns

_TYPES = {
    column: type
    for type, names in {
        "text": "id email name locale status plan interval plan_source subscription_id trial_plan "
        "assigned_plan",
        "timestamptz": "created_at trial_granted_at trial_ends_at own_trial_ends_at billing_anchor "
        "window_anchor window_start window_end delete_after assigned_until review_at "
        "prorated_until grandfathering_ended_at",
        "boolean": "was_assigned payment_failed quota_withheld",
        "integer": "quantity",
        "jsonb": "quota_shortfall window_plans_since "
        "plans_since after_assignment overrides overrides_until addons",
        "bytea": "imported_row",
    }.items()
    for column in names.split()
}
# Has the next hourly sweeps visit the account: `billing/usage/sweeps.py`.
_MARK_CHANGED = "changed_in = (SELECT last_value FROM tallyd.sweep_round)"

# These two are for a WITH clause, since a statement of their own would add a round trip to a hot path.
# Versions follow the real time, so that they keep rising after an erasure or a restored backup,
# and can be compared between two accounts that have had the same workspace. `$1` is the ids.
BUMP_VERSIONS = f"""
    UPDATE tallyd.accounts SET version = greatest(version + 1, {REAL_MICROS}), {_MARK_CHANGED}
    WHERE id = ANY ($1::text[]) RETURNING id, pack_meters
"""
# `$1` to `$3` are ids, starts and ends. Each account gets the window that contains the time `$4`.
SET_CURRENT_WINDOWS = """
    UPDATE tallyd.accounts a SET window_start = w.since, window_end = w.until
    FROM unnest($1::text[], $2::timestamptz[], $3::timestamptz[]) AS w (id, since, until)
    WHERE a.id = w.id AND w.since <= $4 AND w.until > $4
"""


async def _update(tx: Transaction, names: str, rows: Iterable[Sequence[Any]], *also: str) -> None:
    """Updates many accounts at once. Each row is an id, and a value for each column in `names`."""
    every = ["id", *names.split()]
    arrays = ", ".join(f"${n}::{_TYPES[name]}[]" for n, name in enumerate(every, 1))
    quoted = [f'"{name}"' for name in every]
    await tx.db.execute(
        f"""UPDATE tallyd.accounts a SET {", ".join([*(f"{c} = n.{c}" for c in quoted[1:]), *also])}
            FROM unnest({arrays}) AS n ({", ".join(quoted)})
            WHERE a.id = n.id AND a.id = ANY ($1::text[])""",
        *columns(rows, len(every)),
    )


async def _save(tx: Transaction, names: str, accounts: Iterable[Account]) -> None:
    await _update(tx, names, map(attrgetter("id", *names.split()), accounts))


async def _set(tx: Transaction, id: str, assignment: str, value: object) -> None:
    await tx.db.execute(f"UPDATE tallyd.accounts SET {assignment} WHERE id = $1", id, value)


async def insert(tx: Transaction, rows: Iterable[Sequence[Any]]) -> list[str]:
    """Inserts the accounts that do not exist, and returns their ids."""
    created = await tx.db.fetch(
        """INSERT INTO tallyd.accounts (id, email, name, locale, created_at, window_start, window_end)
           SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::timestamptz[],
                                $6::timestamptz[], $7::timestamptz[]) ORDER BY 1
           ON CONFLICT DO NOTHING RETURNING id""",
        *columns(rows, 7),
    )
    return [id for (id,) in created]


async def delete(tx: Transaction, id: str) -> None:
    await tx.db.execute("DELETE FROM tallyd.accounts WHERE id = $1", id)


async def save_status(tx: Transaction, accounts: Iterable[Account]) -> None:
    names = """status plan interval plan_source subscription_id billing_anchor delete_after
               trial_ends_at own_trial_ends_at window_anchor was_assigned quantity addons
               plans_since grandfathering_ended_at assigned_plan assigned_until after_assignment
               overrides overrides_until review_at
               quota_shortfall prorated_until window_plans_since quota_withheld"""
    await _save(tx, names, accounts)


async def save_legacy_state(tx: Transaction, accounts: Iterable[Account]) -> None:
    names = """created_at trial_plan trial_granted_at trial_ends_at assigned_plan assigned_until
               plans_since"""
    await _save(tx, names, accounts)


async def save_plans_since(tx: Transaction, accounts: Iterable[Account]) -> None:
    await _save(tx, "plans_since", accounts)


async def correct_plan_since(
    tx: Transaction, id: str, plan: str, wrong: datetime, right: datetime
) -> None:
    """Changes since when an account has had a plan, unless its date has another origin than `wrong`."""
    await tx.db.execute(
        "UPDATE tallyd.accounts SET plans_since = plans_since || $3 WHERE id = $1 AND plans_since @> $2",
        id,
        {plan: int(wrong.timestamp())},
        {plan: int(right.timestamp())},
    )


async def set_profiles(tx: Transaction, rows: Iterable[Sequence[str | None]]) -> None:
    await _update(tx, "email name locale", rows)


async def set_import_digests(tx: Transaction, digests: Mapping[str, bytes]) -> None:
    await _update(tx, "imported_row", digests.items())


async def set_payment_failed(tx: Transaction, failed: Mapping[str, bool]) -> None:
    await _update(tx, "payment_failed", failed.items())


async def set_delete_after(tx: Transaction, dates: Iterable[Sequence[Any]]) -> None:
    await _update(tx, "delete_after", dates)


async def open_windows(tx: Transaction, windows: Iterable[tuple[str, datetime, datetime]]) -> None:
    await _update(tx, "window_start window_end", windows, _MARK_CHANGED)


async def set_trial(tx: Transaction, id: str, plan: str, ends: datetime) -> None:
    names = "trial_plan trial_granted_at trial_ends_at own_trial_ends_at"
    await _update(tx, names, [(id, plan, tx.now, ends, None)])


async def set_assigned_plan(
    tx: Transaction, id: str, plan: str | None, until: datetime | None
) -> None:
    await _update(tx, "assigned_plan assigned_until", [(id, plan, until)])


async def save_overrides(tx: Transaction, account: Account) -> None:
    await _save(tx, "overrides overrides_until", [account])


async def set_exemptions(tx: Transaction, id: str, meters: list[str]) -> None:
    await _set(tx, id, "exemptions = $2", meters)


async def set_cap_settings(tx: Transaction, id: str, settings: Mapping[str, Any] | None) -> None:
    await _set(tx, id, "cap_settings = $2", settings)


async def set_fresh_starts(tx: Transaction, id: str, moments: list[datetime]) -> None:
    await _set(tx, id, "fresh_starts = $2", moments)


async def add_pack_meter(tx: Transaction, ids: Collection[str], meter: str) -> None:
    await tx.db.execute(
        """UPDATE tallyd.accounts SET pack_meters = pack_meters || $2::text
           WHERE id = ANY ($1::text[]) AND $2 <> ALL (pack_meters)""",
        ids,
        meter,
    )


async def set_missing_emails(tx: Transaction, emails: Mapping[str, str | None]) -> None:
    await tx.db.execute(
        """UPDATE tallyd.accounts SET email = ($2::text[])[array_position($1, id)]
           WHERE id = ANY ($1::text[]) AND email IS NULL""",
        *columns(emails.items(), 2),
    )


async def mark_trials_reminded(tx: Transaction, ids: Collection[str], until: datetime) -> list[Any]:
    """Marks the trials that end by `until` and have had no reminder. Returns a row for each."""
    return await tx.db.fetch(
        """UPDATE tallyd.accounts a SET trial_reminded_for = trial_ends_at
           WHERE id = ANY ($1::text[]) AND status = 'trialing' AND trial_ends_at > $2
             AND trial_ends_at <= $3 AND trial_reminded_for IS DISTINCT FROM trial_ends_at
           RETURNING id, plan, trial_ends_at, subscription_id, EXISTS (
               SELECT FROM tallyd.subscriptions WHERE id = a.subscription_id
                 AND (cancel_at IS NULL OR cancel_at > a.trial_ends_at)) AS renews""",
        ids,
        tx.now,
        until,
    )


async def raise_versions(tx: Transaction, versions: Mapping[str, int | None]) -> list[str]:
    """Raises each account's version to at least the one given. Returns the ids of those raised."""
    raised = await tx.db.fetch(
        """UPDATE tallyd.accounts a SET version = c.version
           FROM unnest($1::text[], $2::bigint[]) c (id, version)
           WHERE a.id = c.id COLLATE "C" AND a.version < c.version RETURNING a.id""",
        *columns(versions.items(), 2),
    )
    return [id for (id,) in raised]
