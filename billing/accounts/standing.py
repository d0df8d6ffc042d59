"""Storing each account's status and plan, with all that a change of them sets off."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from operator import attrgetter

from billing.accounts.fresh_start import backdate_subscription, store_fresh_start, with_fresh_start
from billing.changes import Change
from billing.entitlements.account import Account
from billing.entitlements.resolution import LIVE, Holding, resolve
from billing.journal import Data
from billing.journal.ops_alerts import clear_alerts
from billing.plumbing.postgres import columns
from billing.usage.counters import rewindow

_standing = attrgetter(
    "id",
    "status",
    "plan",
    "interval",
    "plan_source",
    "subscription_id",
    "billing_anchor",
    "delete_after",
    "trial_ends_at",
    "own_trial_ends_at",
    "window_anchor",
    "was_assigned",
    "quantity",
    "addons",
)


async def refresh_standing(change: Change, ids: Iterable[str]) -> dict[str, Account]:
    """Call after changing a trial, an assigned plan or a subscription. Returns the accounts."""
    before = await change.lock(ids)
    holdings: dict[str, list[Holding]] = defaultdict(list)
    for account_id, *holding in await change.db.fetch(
        """SELECT account_id, id, CASE WHEN lapsed THEN 'unpaid' ELSE status END,
                  plan, "interval", plan_source, created_at,
                  billing_anchor, counted_at, current_period_end, trial_end, ended_at, quantity, addons
           FROM tallyd.subscriptions
           WHERE account_id = ANY ($1::text[]) AND counted_at IS NOT NULL
             AND status NOT IN ('incomplete', 'incomplete_expired')""",
        list(before),
    ):
        holdings[account_id].append(Holding(*holding))
    catalog = change.catalog
    after = {id: resolve(old, holdings[id], catalog, change.now) for id, old in before.items()}
    for id, old in before.items():
        after[id] = with_fresh_start(old, after[id], holdings[id], catalog, change.now)
    if changed := [new for id, new in after.items() if new != before[id]]:
        await change.db.execute(
            """UPDATE tallyd.accounts a
               SET status = n.status, plan = n.plan, "interval" = n.billed, plan_source = n.source,
                   subscription_id = n.subscription, billing_anchor = n.anchor, delete_after = n.due,
                   trial_ends_at = n.trial, own_trial_ends_at = n.own_trial,
                   window_anchor = n.windows, was_assigned = n.assigned,
                   quantity = n.quantity, addons = n.addons
               FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[], $6::text[],
                           $7::timestamptz[], $8::timestamptz[], $9::timestamptz[],
                           $10::timestamptz[], $11::timestamptz[], $12::boolean[],
                           $13::integer[], $14::jsonb[])
                   AS n (id, status, plan, billed, source, subscription, anchor, due,
                         trial, own_trial, windows, assigned, quantity, addons)
               WHERE a.id = n.id AND a.id = ANY ($1::text[])""",
            *columns(map(_standing, changed), 14),
        )
    await _tell_of_lone_addons(change, before, after, holdings)
    for new in changed:
        _tell(change, before[new.id], new)
    recounted = []
    for new in changed:
        old = before[new.id]
        if is_afresh := new.fresh_starts != old.fresh_starts:
            await store_fresh_start(change, new)
        else:
            await backdate_subscription(change, old, new, holdings[new.id])
        if is_afresh or new.anchor(catalog) != old.anchor(catalog):
            recounted.append(new)
    await rewindow(change, recounted)
    for account_id in after:
        change.touch(account_id)
    return after


async def _tell_of_lone_addons(
    change: Change,
    before: Mapping[str, Account],
    after: Mapping[str, Account],
    holdings: Mapping[str, list[Holding]],
) -> None:
    mended = []
    for id, account in after.items():
        if account.addons and (account.status not in LIVE or account.on_own_trial):
            paid = ", ".join(h.id for h in holdings[id] if h.addons and h.status in LIVE)
            message = (
                f"The account {id!r} has no paid plan, but is still paying for the "
                f"add-on {', '.join(account.addons)} in {paid}. Cancel it unless this is "
                "intended."
            )
            change.journal.tell_ops(f"addon:{id}", message, id)
        elif account.addons or before[id].addons:
            mended.append(f"addon:{id}")
    if mended:
        await clear_alerts(change, *mended)


def _describe(account: Account) -> str:
    plan = f"plan {account.plan}" if account.plan else "no plan"
    return f"{account.status}, {plan}" + (f" ({account.interval})" if account.interval else "")


def _tell_of_extras(change: Change, old: Account, new: Account) -> bool:
    """Whether its seats or add-ons have changed."""
    catalog, lines = change.catalog, []
    if (seats := new.seats(catalog)) not in (None, old.seats(catalog)):
        lines.append(("seats_changed", f"Seats changed to {seats:,}.", {"quantity": seats}))
    for key in sorted(old.addons.keys() | new.addons.keys()):
        if (units := new.addons.get(key, 0)) != old.addons.get(key, 0):
            what = f"set to a quantity of {units:,}" if units else "removed"
            message = f"Add-on “{catalog.addon_name(key)}” {what}."
            lines.append(("addon_changed", message, {"quantity": units}))
    for line in lines:
        change.journal.audit(new.id, *line)
    return bool(lines)


def _tell(change: Change, old: Account, new: Account) -> None:
    journal = change.journal
    moved = (old.status, old.plan, old.interval) != (new.status, new.plan, new.interval)
    if _tell_of_extras(change, old, new) or moved:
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
        journal.tell_app(new.id, "account.changed", data)
    if old.on_own_trial and new.status == "expired":
        data = {"trial_plan": old.plan, "plan": new.plan, "trial_ends_at": new.trial_ends_at}
        journal.mail(new.id, "trial_expired", data)
        journal.tell_app(new.id, "trial.expired", data)
    if new.delete_after and not old.delete_after:
        message = f"Paid access ended. Due for deletion after {new.delete_after:%Y-%m-%d}."
        journal.audit(new.id, "deletion_scheduled", message, {"delete_after": new.delete_after})
    elif old.delete_after and not new.delete_after:
        journal.audit(new.id, "deletion_called_off", "No longer due for deletion.")
