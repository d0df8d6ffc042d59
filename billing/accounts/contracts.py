"""What the timeline and ops are told of assigned plans, overrides and grandfathered terms that end."""

from datetime import datetime

from billing.changes import Change
from billing.entitlements.account import ASSIGNED_PLAN, Account
from billing.entitlements.resolution import END_NOTICE, LIVE_STATUSES
from billing.entitlements.terms import FEATURE_PREFIX, LIMIT_PREFIX, grandfathered_terms


def override_name(key: str) -> str:
    """The name by which ops set and remove the override with this key."""
    return key.replace(LIMIT_PREFIX, "limits.").replace(FEATURE_PREFIX, "features.")


def _subject(account: Account, key: str) -> str:
    if key == ASSIGNED_PLAN:
        return f"The assigned plan {account.assigned_plan}"
    return f"The override of {override_name(key)}"


def _endless_overrides(account: Account) -> list[str]:
    return sorted(map(override_name, account.overrides.keys() - account.overrides_until.keys()))


def update_end_alerts(change: Change, account: Account, key: str) -> None:
    """Raises or clears the alerts about one override, or `ASSIGNED_PLAN`, as the account has it now."""
    alert, end = f"ending:{account.id}:{key}", account.contract_ends.get(key)
    if end and end - END_NOTICE <= change.now:
        message = (
            f"{_subject(account, key)} of the account {account.id!r} ends at {_when(end)}. "
            "To renew it, set it again with a later end."
        )
        change.journal.alert_ops(alert, message, account.id)
    else:
        change.journal.clear_alert(alert)
    if not _endless_overrides(account):
        change.journal.clear_alert(f"override:{account.id}")


def announce_ends(change: Change, old: Account, new: Account) -> None:
    """Audits what has ended since the account was stored, and alerts ops to what needs a look."""
    for key, end in old.contract_ends.items():
        if end <= change.now:
            kind = "assigned_plan_ended" if key == ASSIGNED_PLAN else "override_ended"
            message = f"{_subject(old, key)} ended at {_when(end)}."
            change.journal.audit(new.id, kind, message, {"until": end})
        if end <= change.now or (old.review_at and old.review_at <= end - END_NOTICE <= change.now):
            update_end_alerts(change, new, key)
    had = grandfathered_terms(old, change.catalog)
    if had and had.until and had.until <= change.now and new.plan == old.plan:
        message = f"The grandfathered terms of the plan {old.plan} ended at {_when(had.until)}."
        change.journal.audit(new.id, "grandfathering_ended", message, {"until": had.until})
    if (endless := _endless_overrides(new)) and _has_changed_plan(old, new):
        now = f"is now on {new.plan}" if new.plan else "now has no plan"
        message = (
            f"The account {new.id!r} {now}, and still has an override of {', '.join(endless)} "
            "from an earlier plan. Remove it unless this is intended."
        )
        change.journal.alert_ops(f"override:{new.id}", message, new.id)


def _has_changed_plan(old: Account, new: Account) -> bool:
    """Whether it has left a plan for good, or taken one after having none. Arrears are neither."""
    if old.status == "none" and not old.plan:
        return False
    if old.status not in LIVE_STATUSES and new.plan != old.plan and new.plan in old.plans_since:
        return False
    had = old.plans_since if old.status not in LIVE_STATUSES else [old.plan]
    return bool(new.plan and not old.plan) or any(p and p not in new.plans_since for p in had)


def _when(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC"
