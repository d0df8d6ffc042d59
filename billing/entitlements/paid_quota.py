"""How much of its quota a subscriber has paid for: `stripe.upgrade_quota` and `stripe.unpaid_quota`.

A prorated quota is the average of the whole quotas over the window, with the present one running
to its end, and never more than the present one. It is worked out anew from when the subscription
had which items, so neither the order of webhooks nor going down and up again changes it.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

from billing.catalog.model import Catalog
from billing.catalog.windows import Window
from billing.entitlements.account import Account
from billing.entitlements.resolution import LIVE_STATUSES, SOURCE_ASSIGNED, SubscriptionSummary
from billing.entitlements.terms import stored_terms

# Stripe makes a change that was scheduled for a renewal a little after it.
_AT_RENEWAL_SECONDS = 60


class Items(NamedTuple):
    """What a subscription pays for. A new billing anchor, in Unix seconds, starts a new paid period."""

    plan: str | None
    quantity: int | None
    addons: dict[str, int]
    anchor: int | None

    @classmethod
    def of(cls, subscription: Any) -> "Items":
        anchor = subscription.billing_anchor and int(subscription.billing_anchor.timestamp())
        return cls(subscription.plan, subscription.quantity, subscription.addons, anchor)


class ItemsSeen(NamedTuple):
    """An event or a read showed that a subscription had these items at this Unix second."""

    second: int
    items: Items


def read_history(stored: Sequence[Any] | None) -> list[ItemsSeen]:
    return [ItemsSeen(second, Items(*items)) for second, items in stored or ()]


def paying_subscription(
    account: Account, subscriptions: Sequence[SubscriptionSummary]
) -> SubscriptionSummary | None:
    """The subscription that gives the account its plan, if one does."""
    if account.plan_source == SOURCE_ASSIGNED:
        return None
    live = (each for each in subscriptions if each.status in LIVE_STATUSES)
    return next((each for each in live if each.id == account.subscription_id), None)


def with_paid_quota(
    old: Account,
    new: Account,
    subscriptions: Sequence[SubscriptionSummary],
    catalog: Catalog,
    now: datetime,
) -> Account:
    """`new`, with what is prorated or withheld of its quotas worked out anew."""
    options = catalog.stripe
    prorates, withholds = options.upgrade_quota == "prorated", options.unpaid_quota == "withheld"
    if not (prorates or withholds or old.prorated_until or old.quota_withheld):
        return new
    new = replace(new, quota_shortfall=None, prorated_until=None)
    paying = paying_subscription(new, subscriptions)
    new.quota_withheld = bool(withholds and paying and paying.period_unpaid)
    if not (prorates and paying):
        return new
    window = new.window(catalog, now)
    steps = item_steps(paying, window)
    # An earlier plan's quota was that of the terms which the account had on it.
    since = (old.window_plans_since or {}) | old.plans_since | new.plans_since
    new.window_plans_since = since if len(steps) > 1 else None
    if shortfall := _shortfall(replace(new, plans_since=since), steps, catalog, window):
        new.quota_shortfall, new.prorated_until = shortfall, window.end
        new.review_at = min(new.review_at or window.end, window.end)
    return new


def prorated_as_changed(old: Account, new: Account, catalog: Catalog, now: datetime) -> Account:
    """`new`, with the quotas that it would have if the subscription of `old` changed to it now."""
    is_paying = old.subscription_id and old.status in ("active", "past_due")
    prorates = catalog.stripe.upgrade_quota == "prorated"
    if not (prorates and is_paying) or old.plan_source == SOURCE_ASSIGNED:
        return new
    window = old.window(catalog, now)
    start, end = (int(at.timestamp()) for at in window)
    elapsed = int(now.timestamp()) - start
    had, gets = (stored_terms(each, catalog).whole_quotas for each in (old, new))
    shortfall = {}
    for meter in catalog.meters_of("sum") if elapsed >= _AT_RENEWAL_SECONDS else ():
        before, after = had[meter], gets[meter]
        if before is not None and after is not None:
            lacking = (old.quota_shortfall or {}).get(meter, 0)
            shortfall[meter] = max(lacking - ((before - after) * elapsed // (end - start)), 0)
    return replace(new, quota_shortfall=shortfall, prorated_until=window.end)


def item_steps(subscription: SubscriptionSummary, window: Window) -> list[ItemsSeen]:
    """The items with which the window or the paid period began, and each change since."""
    history, present = read_history(subscription.item_history), Items.of(subscription)
    if not history:
        return []
    # Events of one second come in any order, and the mirror knows which is the last.
    history[-1] = ItemsSeen(history[-1].second, present)
    paid_from = max(window.start, subscription.trial_end or window.start).timestamp()
    steps: list[ItemsSeen] = []
    for seen in history:
        is_first = not steps or seen.items.anchor != steps[-1].items.anchor
        if is_first or seen.second < paid_from + _AT_RENEWAL_SECONDS:
            steps = [seen]
        elif seen.items != steps[-1].items:
            steps.append(seen)
    return steps


def _shortfall(
    account: Account, steps: Sequence[ItemsSeen], catalog: Catalog, window: Window
) -> dict[str, int]:
    """By meter, what the changes added to the quota, for the part of the window before each."""
    if len(steps) < 2:
        return {}
    start, end = (int(at.timestamp()) for at in window)
    quotas = [
        stored_terms(
            replace(account, plan=plan, quantity=seats, addons=addons), catalog
        ).whole_quotas
        for _, (plan, seats, addons, _) in steps
    ]
    # In units times seconds, to be rounded once.
    lacking: Counter[str] = Counter()
    for step, (before, after) in zip(steps[1:], pairwise(quotas), strict=True):
        for meter in catalog.meters_of("sum"):
            # Time without a limit earns nothing, or a moment of it would buy any lower quota whole.
            added = (after[meter] or 0) - (before[meter] or 0)
            lacking[meter] += added * (min(step.second, end) - start)
    return {
        meter: -(-amount // (end - start))
        for meter, amount in lacking.items()
        if amount > 0 and None not in (quotas[0][meter], quotas[-1][meter])
    }
