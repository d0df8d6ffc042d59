"""An account's audit trail, in plain words.

Lines that record changed fields are worded when they are read, so that old ones read well too.
"""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from billing.accounts.adjustments import checked_reason
from billing.catalog.model import Catalog
from billing.changes import changing
from billing.context import Context
from billing.plumbing.formatting import format_money

_ACCOUNT_STATUSES = {
    "none": "without a subscription",
    "trialing": "on trial",
    "active": "active",
    "past_due": "overdue",
    "paused": "paused",
    "expired": "past the end of its trial",
    "canceled": "canceled",
}
_SUBSCRIPTION_STATUSES = {
    "incomplete": "is waiting for its first payment",
    "incomplete_expired": "expired without a first payment",
    "trialing": "is on trial",
    "past_due": "is overdue",
    "canceled": "has ended",
}
# How many dates a kind's message begins with. What follows them may be a person's own words.
_DATES = {
    "trial_started": 1,
    "trial_extended": 1,
    "assigned_plan_ended": 1,
    "override_ended": 1,
    "grandfathering_ended": 1,
    "plan_since_imported": 1,
    "window_closed": 2,
    "deletion_scheduled": 1,
    "deletion_warned": 1,
    "payment_failed": 1,
}
# By field: the words for a new value, and for none.
_CHANGES = {
    "plan": ("is for the {} plan", "has no plan in the catalog"),
    "interval": ("has {} billing", ""),
    "price_ids": ("has the price {}", ""),
    "quantity": ("has the quantity {}", ""),
    "current_period_end": ("now has a billing period that ends on {}", ""),
    "cancel_at": ("will end on {}", "is no longer set to end"),
    "pending_plan": ("will change to the {} plan at period end", "will keep its plan"),
    "pending_interval": ("will have {} billing", ""),
    "pending_quantity": (
        "will have the quantity {} from the next period",
        "will keep its quantity",
    ),
    "addons": ("has these add-ons: {}", ""),
    "pending_addons": (
        "will have these add-ons from the next period: {}",
        "will keep its add-ons",
    ),
    "billing_anchor": ("has its billing cycle anchored on {}", ""),
    "discounts": ("has the discount {}", "has no discount"),
}


async def audit_reason(ctx: Context, account_id: str, kind: str, what: str, reason: str) -> None:
    """Audits ops' reason for an action that asks for none itself, since the app may also take it."""
    reason = checked_reason(reason)
    async with changing(ctx) as change:
        await change.lock_one(account_id)
        change.journal.audit(account_id, kind, f"{what}: {reason}", {"reason": reason})


def timeline_message(row: Any, catalog: Catalog) -> str:
    """The sentence that the timeline shows for a row of the audit trail."""
    data = row["data"]
    if row["kind"] == "standing_changed" and "previous" in data:
        now, before = _describe_status(data, catalog), _describe_status(data["previous"], catalog)
        is_first = data["previous"]["status"] == "none" and not data["previous"]["plan"]
        return f"The account is now {now}." + ("" if is_first else f" It was {before}.")
    if row["kind"] == "subscription_changed":
        changes = {change["field"]: change for change in data.get("changes", ())}
        if changes.keys() & {"plan", "interval", "addons"}:
            changes.pop("price_ids", None)  # Those say the same in words.
        *others, last = [
            *filter(None, (_describe_change(c, catalog) for c in changes.values()))
        ] or [""]
        listed = f"{', '.join(others)} and {last}" if others else last
        return f"The subscription {data.get('subscription')} {listed or 'was updated'}."
    if row["kind"] == "threshold_crossed":
        figures = f"{data['used']:,} of {data['limit']:,} {catalog.meter_label(data['meter'])}"
        return f"Reached {data['threshold']}% of the quota: {figures}."
    if row["kind"] == "invoice_paid":
        return (
            f"Paid {format_money(data['amount'], data['currency'])} for invoice {data['invoice']}."
        )
    message: str = row["message"]
    return spell_dates(message, _DATES[row["kind"]]) if row["kind"] in _DATES else message


def spell_dates(text: str, count: int = 0) -> str:
    """Rewrites ISO dates as in 5 Jan 2027: the first `count` of them, or all."""
    return re.sub(r"(?<= )\d{4}-\d\d-\d\d\b", _date, text, count=count)


def _describe_status(data: Mapping[str, Any], catalog: Catalog) -> str:
    plan = f"on the {catalog.plan_name(data['plan'])} plan" if data["plan"] else "with no plan"
    billing = f" ({data['interval']})" if data.get("interval") else ""
    return f"{_ACCOUNT_STATUSES.get(data['status'], data['status'])}, {plan}{billing}"


def _describe_change(change: Mapping[str, Any], catalog: Catalog) -> str:
    field, value = change["field"], change["stripe"]
    if field == "status":
        return _SUBSCRIPTION_STATUSES.get(value, f"is {value}")
    if field == "collection_paused":
        return "has its payments paused" if value == "yes" else "is being charged again"
    name = field.replace("_", " ")
    some, none = _CHANGES.get(field, (f"has the {name} {{}}", f"has no {name}"))
    if value is None:
        return none
    if field.endswith("plan"):
        return some.format(catalog.plan_name(value))
    if field.endswith("addons"):
        value = re.sub(
            r"(\d+) ([\w.-]+)", lambda m: f"{catalog.addon_name(m[2])} (quantity {m[1]})", value
        )
    return some.format(re.sub(r"^\d{4}-\d\d-\d\dT[\d:]+Z$", _date, value))


def _date(found: re.Match[str]) -> str:
    try:
        day = datetime.fromisoformat(found[0])
    except ValueError:
        return found[0]
    return f"{day.day} {day:%b %Y}"
