"""What an account brings along from before tallyd: its age, its trial and an assigned plan."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from billing.changes import Change
from billing.context import Transaction
from billing.entitlements import account_table
from billing.entitlements.account import Account
from billing.errors import Conflict, InvalidInput
from billing.usage.counters import recount_windows

_EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)
_LONGEST_TRIAL = timedelta(days=36_500)
# The app's clock may be ahead of tallyd's.
_SKEW = timedelta(hours=1)


@dataclass(frozen=True, slots=True)
class LegacyState:
    created_at: datetime | None = None
    trial_ends_at: datetime | None = None
    # Whether the catalog's trial starts, if no end is given.
    trial: bool = True
    plan: str | None = None
    customer: str | None = None
    plan_since: datetime | None = None


def parse_iso_time(text: object) -> datetime:
    """Parses an ISO 8601 date or time. Without a zone it is in UTC."""
    try:
        moment = datetime.fromisoformat(text if isinstance(text, str) else "")
    except ValueError:
        raise ValueError("must be an ISO 8601 time such as 2027-01-05T10:00:00Z") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def checked_legacy_state(tx: Transaction, legacy: LegacyState) -> LegacyState:
    """Validates the state, and gives it the plan's own key and the gate's whole seconds of UTC."""
    created = _checked_time("created_at", legacy.created_at, tx.now + _SKEW)
    ends = _checked_time("trial_ends_at", legacy.trial_ends_at, tx.now + _LONGEST_TRIAL)
    if ends and ends > tx.now and not ((trial := tx.catalog.trial) and trial.plan):
        lacks = "trial.plan" if trial else "[trial] section"
        message = f"trial_ends_at is in the future, but the catalog has no {lacks}."
        raise Conflict("no_trial", message)
    return replace(
        legacy,
        created_at=created and min(created, tx.now.replace(microsecond=0)),
        trial_ends_at=ends,
        plan_since=_checked_time("plan_since", legacy.plan_since, tx.now + _SKEW),
        plan=legacy.plan and tx.catalog.require_plan(legacy.plan)[0],
    )


def _checked_time(field: str, moment: datetime | None, latest: datetime) -> datetime | None:
    if moment is None:
        return None
    if not _EARLIEST <= moment <= latest:
        when = "before 1970" if moment < _EARLIEST else "too far in the future"
        raise InvalidInput("invalid_request", f"{field} is {when}: {moment.isoformat()}.")
    return moment.astimezone(UTC).replace(microsecond=0)


async def apply_legacy_state(
    change: Change, states: Sequence[tuple[Account, LegacyState]]
) -> list[str]:
    """Stores locked accounts' legacy state. Returns the ids that changed, for `refresh_status`."""
    pairs = [
        (old, new)
        for old, legacy in states
        if (new := _with_legacy_state(change, old, legacy)) != old
    ]
    if not pairs:
        return []
    await account_table.save_legacy_state(change, (new for _, new in pairs))
    catalog = change.catalog
    await recount_windows(
        change, [new for old, new in pairs if new.anchor(catalog) != old.anchor(catalog)]
    )
    return [new.id for _, new in pairs]


async def apply_plan_since(
    change: Change, states: Iterable[tuple[Account, LegacyState]]
) -> list[str]:
    """Dates the plans of accounts whose status is stored. Returns the ids that changed.

    The date is that of the plan given with it, or else of the highest, which may be suspended.
    """
    changed = []
    for account, legacy in states:
        plan = legacy.plan or max(account.plans_since, key=change.catalog.rank, default=None)
        if not (plan and (since := legacy.plan_since)):
            continue
        if account.plans_since.get(plan) != (second := int(since.timestamp())):
            changed.append(replace(account, plans_since=account.plans_since | {plan: second}))
            message = f"Has had the plan {plan} since {since:%Y-%m-%d %H:%M} UTC."
            change.journal.audit(account.id, "plan_since_imported", message, {"plan_since": since})
    if changed:
        await account_table.save_plans_since(change, changed)
    return [account.id for account in changed]


def _with_legacy_state(change: Change, account: Account, legacy: LegacyState) -> Account:
    id, audit = account.id, change.journal.audit
    if (created := legacy.created_at) and created != account.created_at:
        # A plan that it has had from the start moves with it.
        start, moved = int(account.created_at.timestamp()), int(created.timestamp())
        since = {plan: moved if at == start else at for plan, at in account.plans_since.items()}
        is_free = account.plan_source == "default plan"
        account = replace(
            account, created_at=created, plans_since=since if is_free else account.plans_since
        )
        message = f"Creation date set to {created:%Y-%m-%d %H:%M} UTC."
        audit(id, "created_at_changed", message, {"created_at": created})
    if (ends := legacy.trial_ends_at) and ends != account.trial_ends_at:
        plan = change.catalog.trial.plan if change.catalog.trial else None
        # Dated from the account's start, so that any subscription ends it, whichever came first.
        account = replace(
            account, trial_plan=plan, trial_granted_at=account.created_at, trial_ends_at=ends
        )
        message = f"Trial end set to {ends:%Y-%m-%d %H:%M} UTC."
        audit(id, "trial_imported", message, {"trial_ends_at": ends})
    at_checkout = change.catalog.trial and change.catalog.trial.start == "checkout"
    if at_checkout and not legacy.trial and not (account.trial_granted_at or account.trial_ends_at):
        # A trial with no end gives nothing, and counts as used.
        account = replace(account, trial_granted_at=account.created_at)
        audit(id, "trial_waived", "It gets no trial at Checkout.")
    if legacy.plan and legacy.plan != account.assigned_plan:
        since = {legacy.plan: int(account.created_at.timestamp())} | account.plans_since
        account = replace(
            account, assigned_plan=legacy.plan, assigned_until=None, plans_since=since
        )
        data = {"plan": legacy.plan, "reason": "imported"}
        audit(id, "plan_assigned", f"Plan {legacy.plan} assigned: imported", data)
    return account
