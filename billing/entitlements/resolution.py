"""Which status and plan an account has, given all that is known about it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from billing.catalog.model import BillingInterval, Catalog
from billing.entitlements.account import Account, Status
from billing.entitlements.terms import grandfathered_terms

# Stripe's statuses that give access, from the least to the most assured.
LIVE_STATUSES: dict[str, Status] = {
    "past_due": "past_due",
    "trialing": "trialing",
    "active": "active",
}

SOURCE_ASSIGNED = "assigned by ops"
SOURCE_KEPT = "kept: no source names a plan"
# The source of a subscription that is ours by its add-ons, and gives no plan.
SOURCE_ADDON = "add-on"

# A subscription ends by Stripe's clock, and a trial begins by tallyd's.
_CLOCKS_DIFFER = timedelta(minutes=1)
# Ops hear this long before an assigned plan or an override ends.
END_NOTICE = timedelta(days=14)
_AFTER_ASSIGNMENT = ("status", "plan", "plan_source", "interval", "quantity", "subscription_id")


class SubscriptionSummary(NamedTuple):
    """A subscription, as far as it bears on its account's status and plan."""

    id: str
    status: str
    plan: str | None
    interval: BillingInterval | None
    plan_source: str | None
    created_at: datetime
    billing_anchor: datetime | None
    counted_at: datetime
    current_period_end: datetime | None
    trial_end: datetime | None
    ended_at: datetime | None
    quantity: int | None
    addons: dict[str, int]
    # When it changed to its plan, if it began on another.
    plan_since: datetime | None = None
    # Whether a payment for a whole period has failed, and is still owed.
    period_unpaid: bool = False
    # `ItemsSeen`, as stored.
    item_history: list[Any] | None = None

    @property
    def has_plan_from(self) -> datetime:
        return self.plan_since or (
            self.created_at if self.created_at.timestamp() else self.counted_at
        )

    def ends_trial(self, granted: datetime) -> bool:
        """Whether it ends the trial: not if it predates it or was over by then, however late heard."""
        was_over = self.ended_at is not None and self.ended_at < granted - _CLOCKS_DIFFER
        return self.counted_at >= granted and not was_over


def resolve_status(
    account: Account, subscriptions: Sequence[SubscriptionSummary], catalog: Catalog, now: datetime
) -> Account:
    """The account with its status, plan, add-ons and date of deletion worked out anew.

    `subscriptions` leaves out incomplete ones, which grant nothing and take nothing.
    """
    addons = [Counter(s.addons) for s in subscriptions if s.addons and s.status in LIVE_STATUSES]
    plans = [each for each in subscriptions if each.plan_source != SOURCE_ADDON]
    current = account.as_of(now, catalog)
    if account.assigned_plan and not current.assigned_plan:
        new = _with_status_and_plan(replace(account, assigned_plan=None), plans, catalog, now)
    else:
        new = _with_status_and_plan(account, plans, catalog, now)
    new.overrides, new.overrides_until = current.overrides, current.overrides_until
    new.assigned_until = current.assigned_until if new.assigned_plan else None
    new.after_assignment = None
    if new.assigned_until and new.plan_source == SOURCE_ASSIGNED:
        without = replace(new, assigned_plan=None)
        after = _with_status_and_plan(without, plans, catalog, new.assigned_until)
        new.after_assignment = {name: getattr(after, name) for name in _AFTER_ASSIGNMENT}
    new.plans_since = _plans_since(account, new, current.plans_since, plans, now)
    new = new.as_of(now, catalog)
    new.review_at = _next_review(new, catalog, now)
    new.addons = dict(sum(addons, Counter[str]())) if addons else {}
    was_assigned = new.was_assigned and not new.on_own_trial
    new.was_assigned = was_assigned or new.assigned_plan is not None
    has_left = new.status == "canceled" or (was_assigned and new.status != "paused")
    if not has_left or new.plan is not None:
        new.delete_after = None
    elif new.delete_after is None:
        kept = timedelta(days=catalog.retention.delete_after_days)
        new.delete_after = now.replace(microsecond=0) + kept
    return new


def _with_status_and_plan(
    account: Account, subscriptions: Sequence[SubscriptionSummary], catalog: Catalog, now: datetime
) -> Account:
    """A copy of the account, on its best subscription, assigned plan, trial or the default plan."""
    best = max(
        (each for each in subscriptions if each.status in LIVE_STATUSES),
        key=lambda s: (
            catalog.rank(s.plan),
            list(LIVE_STATUSES).index(s.status),
            s.created_at,
            s.id,
        ),
        default=None,
    )
    # The last subscription keeps its anchor after it ends, so that cancelling resets no quota.
    last = max(
        subscriptions, key=lambda s: (s.status == "paused", s.created_at, s.id), default=None
    )
    shown = best or last
    base = replace(
        account,
        interval=None,
        quantity=None,
        subscription_id=shown.id if shown else None,
        billing_anchor=shown.billing_anchor if shown else None,
    )
    granted, ends = account.trial_granted_at, account.own_trial_ends_at or account.trial_ends_at
    assigned = account.assigned_plan
    if assigned and (best is None or catalog.rank(assigned) > catalog.rank(best.plan)):
        return replace(base, status="active", plan=assigned, plan_source=SOURCE_ASSIGNED)
    if best:
        base.status, base.interval, base.quantity = (
            LIVE_STATUSES[best.status],
            best.interval,
            best.quantity,
        )
        was_its_trial = (account.status, account.subscription_id) == ("trialing", best.id)
        if best.trial_end and (best.status == "trialing" or was_its_trial):
            base = replace(base, trial_ends_at=best.trial_end, own_trial_ends_at=granted and ends)
        if best.plan in catalog.plans:
            base.plan, base.plan_source = best.plan, best.plan_source
            return base
        was_assigned = account.plan_source == SOURCE_ASSIGNED
        kept = catalog.default_plan if was_assigned else account.as_of(now, catalog).plan
        return replace(base, plan=kept, plan_source=SOURCE_KEPT)

    default = catalog.default_plan
    base = replace(base, plan=default, plan_source="default plan" if default else None)
    if granted and ends and not any(each.ends_trial(granted) for each in subscriptions):
        base = replace(base, trial_ends_at=ends, own_trial_ends_at=None)
        if ends <= now:
            return replace(base, status="expired", subscription_id=None)
        plan = account.trial_plan
        return replace(
            base, status="trialing", plan=plan, plan_source="trial", subscription_id=None
        )
    if last:
        return replace(base, status="paused" if last.status == "paused" else "canceled")
    return replace(base, status="none")


def _plans_since(
    old: Account,
    new: Account,
    known: dict[str, int],
    subscriptions: Sequence[SubscriptionSummary],
    now: datetime,
) -> dict[str, int]:
    """Since when the account has had each plan that it has not left, as an unpaid one has not."""
    running = (each.plan for each in subscriptions if each.status != "canceled")
    ended = _plan_ended_at(old, subscriptions)
    found = {}
    for plan in filter(None, {new.plan, new.assigned_plan, *running}):
        found[plan] = int((began := _plan_began_at(plan, old, new, subscriptions, now)).timestamp())
        # It may have left and come back while no worker looked.
        has_left = plan == old.plan and ended and ended + _CLOCKS_DIFFER < began
        if plan in known and not (has_left and not new.assigned_plan == old.assigned_plan == plan):
            found[plan] = known[plan]
    return found


def _plan_ended_at(
    account: Account, subscriptions: Sequence[SubscriptionSummary]
) -> datetime | None:
    """The end of whatever gives the account its stored plan, if that has one."""
    if account.plan_source == SOURCE_ASSIGNED:
        return account.assigned_until
    if account.on_own_trial:
        return account.trial_ends_at
    giving = account.subscription_id if account.status in LIVE_STATUSES else None
    return next((each.ended_at for each in subscriptions if each.id == giving), None)


def _plan_began_at(
    plan: str,
    old: Account,
    new: Account,
    subscriptions: Sequence[SubscriptionSummary],
    now: datetime,
) -> datetime:
    """When an account got a plan, by the times of its subscriptions and trial, however late heard."""
    same = [each for each in subscriptions if each.plan == plan]
    starts = [now, *(each.has_plan_from for each in same if each.status != "canceled")]
    past = [(each.ended_at, each.has_plan_from) for each in same if each.ended_at]
    granted, ends = new.trial_granted_at, new.own_trial_ends_at or new.trial_ends_at
    if granted and ends:
        ends = min([ends, *(each.created_at for each in subscriptions if each.ends_trial(granted))])
        past += [(ends, granted)] * (plan == new.trial_plan)
    is_moved_now = old.plan_source in (SOURCE_ASSIGNED, "default plan") and old.plan != plan
    if (new.plan, new.plan_source) == (plan, "default plan") and not is_moved_now:
        others = (each.ended_at or now for each in subscriptions)
        starts.append(max(new.created_at, ends or new.created_at, *others))
    began = min(starts)
    for end, start in sorted(past, reverse=True):
        if start < began <= end + _CLOCKS_DIFFER:
            began = start
    return began


def _next_review(account: Account, catalog: Catalog, now: datetime) -> datetime | None:
    """When something next ends that the gate does not know of, or ops must be told that it will."""
    times = [at for end in account.contract_ends.values() for at in (end, end - END_NOTICE)]
    states = [account]
    if account.on_own_trial and account.trial_ends_at:
        states.append(account.as_of(account.trial_ends_at, catalog))
    times += [
        old.until for each in states if (old := grandfathered_terms(each, catalog)) and old.until
    ]
    return min((at for at in times if at > now), default=None)
