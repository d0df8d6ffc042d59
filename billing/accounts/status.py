"""Storing each account's status and plan, with all that a change of them sets off.

With `trial.reset_on_subscribe`, a subscription that follows a trial resets the usage. Only the
moment is stored, in `Account.fresh_starts`. Counters and pack ledgers count from it as from a
window's start, so it makes no difference when the usage or the webhook reaches a worker.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from billing.accounts.contracts import announce_ends
from billing.accounts.lots import give_plans_packs, open_rollover_ledgers
from billing.catalog.model import Catalog
from billing.changes import Change
from billing.context import Transaction
from billing.entitlements import account_table
from billing.entitlements.account import Account
from billing.entitlements.paid_quota import item_steps, paying_subscription, with_paid_quota
from billing.entitlements.resolution import (
    LIVE_STATUSES,
    SOURCE_ASSIGNED,
    SubscriptionSummary,
    resolve_status,
)
from billing.entitlements.terms import stored_terms, terms_of
from billing.journal import Data, clear_alerts
from billing.packs.ledger import rollover_rules
from billing.packs.repository import backdate_quota_periods, begin_ledger
from billing.quotas.alerts import restart_thresholds
from billing.quotas.figures import BACKDATING
from billing.usage.counters import recount_windows

# Stripe's times are whole seconds. Usage in the subscription's own second is taken for the trial's.
_SECOND = timedelta(seconds=1)
# Up to 0.2.0, the trial's usage stayed in the counter and was granted on top of the quota.
_DROP_TRIAL_GRANTS = """
    DELETE FROM tallyd.grants
    WHERE account_id = $1 AND granted_at >= $2 AND granted_at < $3
      AND request_id LIKE concat('trial:', meter, ':____-__-__ %')
"""


async def load_subscription_summaries(
    tx: Transaction, ids: Sequence[str]
) -> dict[str, list[SubscriptionSummary]]:
    """The subscriptions that bear on these accounts' statuses, by account."""
    subscriptions: dict[str, list[SubscriptionSummary]] = defaultdict(list)
    for account_id, *subscription in await tx.db.fetch(
        """SELECT account_id, id, CASE WHEN lapsed THEN 'unpaid' ELSE status END,
                  plan, "interval", plan_source, created_at,
                  billing_anchor, counted_at, current_period_end, trial_end, ended_at, quantity, addons,
                  plan_since, period_unpaid, item_history
           FROM tallyd.subscriptions
           WHERE account_id = ANY ($1::text[]) AND counted_at IS NOT NULL
             AND status NOT IN ('incomplete', 'incomplete_expired')""",
        ids,
    ):
        subscriptions[account_id].append(SubscriptionSummary(*subscription))
    return subscriptions


def next_status(
    account: Account, subscriptions: Sequence[SubscriptionSummary], catalog: Catalog, now: datetime
) -> Account:
    """The account as `refresh_status` stores it, and as the preview of a deploy foresees it."""
    new = resolve_status(account, subscriptions, catalog, now)
    new = _with_trial_usage_reset(account, new, subscriptions, catalog, now)
    return with_paid_quota(account, new, subscriptions, catalog, now)


async def refresh_status(change: Change, ids: Iterable[str]) -> dict[str, Account]:
    """Stores and returns the accounts' status, after a change of trial, assignment or subscription."""
    before = await change.lock(ids)
    subscriptions = await load_subscription_summaries(change, list(before))
    catalog = change.catalog
    after = {
        id: next_status(old, subscriptions[id], catalog, change.now) for id, old in before.items()
    }
    if changed := [new for id, new in after.items() if new != before[id]]:
        await account_table.save_status(change, changed)
    await _alert_on_addons_without_plan(change, before, after, subscriptions)
    for new in changed:
        announce_ends(change, before[new.id], new)
        _notify_status_change(change, before[new.id], new)
    recounted = []
    for new in changed:
        old = before[new.id]
        await _keep_past_quotas(change, old, new)
        if is_reset := new.fresh_starts != old.fresh_starts:
            await _reset_trial_usage(change, new)
        else:
            await _backdate_subscription(change, old, new, subscriptions[new.id])
            await _backdate_paid_quota(change, old, new, subscriptions[new.id])
        if is_reset or new.anchor(catalog) != old.anchor(catalog):
            recounted.append(new)
    await recount_windows(change, recounted)
    await open_rollover_ledgers(change, after)
    arrivals = [a for a in changed if _comes_to_plan(change, before[a.id], a, subscriptions[a.id])]
    await give_plans_packs(change, arrivals)
    for account_id in after:
        change.touch(account_id)
    return after


def _comes_to_plan(
    change: Change, old: Account, new: Account, subscriptions: Sequence[SubscriptionSummary]
) -> bool:
    """Whether the plan is new to it: not if it is imported, or from an old subscription just heard of."""
    if new.plan == old.plan or change.journal.no_mail:
        return False
    return not any(
        each.id == new.subscription_id != old.subscription_id
        and each.counted_at == change.now
        and each.created_at < change.now - BACKDATING
        for each in subscriptions
    )


async def _alert_on_addons_without_plan(
    change: Change,
    before: Mapping[str, Account],
    after: Mapping[str, Account],
    subscriptions: Mapping[str, list[SubscriptionSummary]],
) -> None:
    resolved = []
    for id, account in after.items():
        if account.addons and (account.status not in LIVE_STATUSES or account.on_own_trial):
            paid = ", ".join(
                s.id for s in subscriptions[id] if s.addons and s.status in LIVE_STATUSES
            )
            message = (
                f"The account {id!r} has no paid plan, but is still paying for the "
                f"add-on {', '.join(account.addons)} in {paid}. Cancel it unless this is "
                "intended."
            )
            change.journal.alert_ops(f"addon:{id}", message, id)
        elif account.addons or before[id].addons:
            resolved.append(f"addon:{id}")
    if resolved:
        await clear_alerts(change, *resolved)


def _describe(account: Account) -> str:
    plan = f"plan {account.plan}" if account.plan else "no plan"
    return f"{account.status}, {plan}" + (f" ({account.interval})" if account.interval else "")


def _audit_seats_and_addons(change: Change, old: Account, new: Account) -> bool:
    """Audits changes of seats and add-ons; true if there were any."""
    catalog, lines = change.catalog, []
    if (seats := stored_terms(new, catalog).seats) not in (None, stored_terms(old, catalog).seats):
        lines.append(("seats_changed", f"Seats changed to {seats:,}.", {"quantity": seats}))
    for key in sorted(old.addons.keys() | new.addons.keys()):
        if (units := new.addons.get(key, 0)) != old.addons.get(key, 0):
            what = f"set to a quantity of {units:,}" if units else "removed"
            message = f"Add-on “{catalog.addon_name(key)}” {what}."
            lines.append(("addon_changed", message, {"quantity": units}))
    for line in lines:
        change.journal.audit(new.id, *line)
    return bool(lines)


def _audit_paid_quota(change: Change, old: Account, new: Account) -> None:
    if new.quota_withheld and not old.quota_withheld:
        message = "The quota is withheld until the failed payment is made."
        change.journal.audit(new.id, "quota_withheld", message)
    elif old.quota_withheld and not new.quota_withheld:
        change.journal.audit(new.id, "quota_restored", "The quota is no longer withheld.")
    if new.prorated_until and new.quota_shortfall and new.quota_shortfall != old.quota_shortfall:
        terms = stored_terms(replace(new, quota_withheld=False), change.catalog)
        quotas = {meter: terms.quotas[meter] for meter in new.quota_shortfall}
        listed = ", ".join(f"{n:,} {change.catalog.meter_label(m)}" for m, n in quotas.items())
        message = f"The quota is prorated until {new.prorated_until:%Y-%m-%d %H:%M} UTC: {listed}."
        data = {"quotas": quotas, "until": new.prorated_until}
        change.journal.audit(new.id, "quota_prorated", message, data)


def _notify_status_change(change: Change, old: Account, new: Account) -> None:
    journal = change.journal
    moved = (old.status, old.plan, old.interval) != (new.status, new.plan, new.interval)
    if _audit_seats_and_addons(change, old, new) or moved:
        data: Data = {
            "status": new.status,
            "plan": new.plan,
            "interval": new.interval,
            "plan_source": new.plan_source,
            "quantity": new.quantity,
            "addons": new.addons,
            "previous": {"status": old.status, "plan": old.plan, "interval": old.interval},
        }
        message = f"Now {_describe(new)}; was {_describe(old)}."
        if moved:
            journal.audit(new.id, "standing_changed", message, data)
        journal.emit_event(new.id, "account.changed", data)
    if old.on_own_trial and new.status == "expired":
        data = {"trial_plan": old.plan, "plan": new.plan, "trial_ends_at": new.trial_ends_at}
        journal.mail(new.id, "trial_expired", data)
        journal.emit_event(new.id, "trial.expired", data)
    _audit_paid_quota(change, old, new)
    if new.delete_after and not old.delete_after:
        message = f"Paid access ended. Due for deletion after {new.delete_after:%Y-%m-%d}."
        journal.audit(new.id, "deletion_scheduled", message, {"delete_after": new.delete_after})
    elif old.delete_after and not new.delete_after:
        journal.audit(new.id, "deletion_called_off", "No longer due for deletion.")


def _with_trial_usage_reset(
    old: Account,
    new: Account,
    subscriptions: Sequence[SubscriptionSummary],
    catalog: Catalog,
    now: datetime,
) -> Account:
    """`new`, with its usage reset if a subscription takes over from a trial in the same window."""
    if not (catalog.trial and catalog.trial.reset_on_subscribe and old.trial_ends_at):
        return new
    if old.status not in ("trialing", "expired"):
        return new
    if (new.status, new.subscription_id) == (old.status, old.subscription_id):
        return new
    subscription = next(
        (s for s in subscriptions if s.id == new.subscription_id and s.status in LIVE_STATUSES),
        None,
    )
    # An old event can show a subscription as running long after it has ended.
    if subscription is None or (subscription.current_period_end or now) < now:
        return new
    began = min(_began_at(subscription, old), now)
    if began < now - BACKDATING or old.window(catalog, began).start >= old.trial_ends_at:
        return new
    new = replace(new, fresh_starts=[*new.fresh_starts, min(began + _SECOND, now)])
    # The calendar fixes the other kinds of window, or the subscription does.
    if catalog.window == "30d":
        new.window_anchor = began.replace(microsecond=0)
    return new


def _began_at(subscription: SubscriptionSummary, account: Account) -> datetime:
    """When a subscription began, or became the account's if it is older or has no date."""
    began = (
        subscription.status != "trialing" and subscription.trial_end
    ) or subscription.created_at
    return began if began + _SECOND > account.created_at else subscription.counted_at


async def _keep_past_quotas(change: Change, old: Account, new: Account) -> None:
    """Begins a ledger when a quota first follows the money.

    The gate knows past quotas only from a ledger. Without one, usage that is dated back into a closed
    window would get today's quota, which nobody paid for then.
    """
    catalog, now = change.catalog, change.now
    is_prorated = catalog.stripe.upgrade_quota == "prorated" and new.subscription_id is not None
    # An upgrade that is heard of after its window has closed leaves no shortfall.
    may_be_upgrade = is_prorated and new.subscription_id == old.subscription_id
    if not (new.quota_withheld or new.quota_shortfall or may_be_upgrade):
        return
    before, after = stored_terms(old, catalog), stored_terms(new, catalog)
    for meter in catalog.meters_of("sum"):
        whole = after.whole_quotas[meter]
        is_same = before.quotas[meter] == after.quotas[meter] == whole
        if is_same or meter in new.pack_meters:
            continue
        await account_table.add_pack_meter(change, [new.id], meter)
        new.pack_meters = [*new.pack_meters, meter]
        # Rollover that a deploy has just turned on must not reach back.
        if not rollover_rules(old, catalog, meter, now):
            await begin_ledger(change, old, meter, max(now - BACKDATING, old.created_at))


async def _backdate_subscription(
    change: Change, old: Account, new: Account, subscriptions: Sequence[SubscriptionSummary]
) -> None:
    """Backdates a new subscriber's quota, so that no pack pays for usage that it covered."""
    if not new.pack_meters or (old.status in LIVE_STATUSES and not old.on_own_trial):
        return
    for subscription in subscriptions:
        is_new = subscription.id == new.subscription_id and subscription.counted_at == change.now
        since = _began_at(subscription, old) + _SECOND
        if (
            is_new
            and subscription.status in LIVE_STATUSES
            and change.now - BACKDATING <= since < change.now
        ):
            await backdate_quota_periods(change, new, since)


async def _backdate_paid_quota(
    change: Change, old: Account, new: Account, subscriptions: Sequence[SubscriptionSummary]
) -> None:
    """Backdates a quota to the payment or upgrade that raised it, so that no pack pays in its place."""
    if not (new.pack_meters and (paying := paying_subscription(new, subscriptions))):
        return
    at = None
    if old.quota_withheld and not new.quota_withheld:
        at = await change.db.fetchval(
            """SELECT max(paid_at) FROM tallyd.invoices
               WHERE account_id = $1 AND subscription_id = $2 AND paid_at > (
                   SELECT max(at) FROM tallyd.audit WHERE account_id = $1 AND kind = 'quota_withheld'
               ) - interval '1 second'""",
            new.id,
            paying.id,
        )
    elif new.quota_shortfall and new.quota_shortfall != old.quota_shortfall:
        before, after = (terms_of(each, change.catalog, change.now).quotas for each in (old, new))
        if all((after[m] or 0) >= (before[m] or 0) for m in new.quota_shortfall):
            last = item_steps(paying, new.window(change.catalog, change.now))[-1]
            at = datetime.fromtimestamp(last.second, UTC)
    if at and change.now - BACKDATING <= at + _SECOND < change.now:
        await backdate_quota_periods(change, new, at + _SECOND)


async def backdate_upgrade(change: Change, account: Account, at: datetime) -> None:
    """Backdates the quotas that a change of a subscription's items raised, so that no pack pays for them."""
    since, catalog = at + _SECOND, change.catalog
    if account.plan_source == SOURCE_ASSIGNED or account.status not in LIVE_STATUSES:
        return
    # A prorated quota is `_backdate_paid_quota`'s, and that of a closed window is no longer known.
    if catalog.stripe.upgrade_quota == "prorated" and (
        account.quota_shortfall or since < account.window(catalog, change.now).start
    ):
        return
    if change.now - BACKDATING <= since < change.now:
        await backdate_quota_periods(change, account, since, only_raised=True)


async def _reset_trial_usage(change: Change, account: Account) -> None:
    """Stores a locked account's newest usage reset. Its counters must be recounted too."""
    since = account.fresh_starts[-1]
    await account_table.set_fresh_starts(change, account.id, account.fresh_starts)
    await change.db.execute(_DROP_TRIAL_GRANTS, account.id, *account.window(change.catalog, since))
    await backdate_quota_periods(change, account, since)
    await restart_thresholds(change, account.id, since)
    message = (
        f"Usage before {since:%Y-%m-%d %H:%M} UTC does not count against the subscription's quota."
    )
    change.journal.audit(account.id, "trial_usage_reset", message, {"counts_from": since})
