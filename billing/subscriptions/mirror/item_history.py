"""Noting when a subscription had which items, for `stripe.upgrade_quota = "prorated"`.

A read dates a change by when it was made, and the change's own event then dates it earlier.
"""

from collections.abc import Sequence

from billing.catalog.model import Catalog
from billing.changes import Change
from billing.entitlements.paid_quota import Items, ItemsSeen, read_history
from billing.stripe.models import Subscription
from billing.subscriptions.mirror.ordering import VERSIONS, Version, latest_version
from billing.subscriptions.mirror.plan_mapping import addons_in, matching_plans, plan_price

# Longer than any window.
_KEEP_SECONDS = 32 * 86_400


def _items(state: Subscription, catalog: Catalog) -> Items | None:
    if not (plans := matching_plans(state.terms, catalog)):
        return None
    price = plan_price(state.terms, catalog)
    anchor = int(state.billing_anchor.timestamp()) if state.billing_anchor else None
    quantity = price.quantity if price else 1
    return Items(plans[0].plan, quantity, addons_in(state.terms, catalog), anchor)


async def note_items(change: Change, versions: Sequence[Version]) -> set[str]:
    """Adds to the histories, before the rows are written. Returns the accounts that it may affect."""
    catalog, now = change.catalog, int(change.now.timestamp())
    accounts: set[str] = set()
    for version in versions if catalog.stripe.upgrade_quota == "prorated" else ():
        row = await change.db.fetchrow(
            "SELECT account_id, item_history, versions FROM tallyd.subscriptions WHERE id = $1",
            version.state.id,
        )
        if row is None or (items := _items(version.state, catalog)) is None:
            continue
        history = read_history(row["item_history"])
        if row["versions"]:
            # The row's own state is not in it yet if it was the first, or the rule was off.
            last = latest_version(VERSIONS.validate_python(row["versions"]))
            had = _items(last.state, catalog)
            if had and all(each.items != had for each in history):
                history.append(ItemsSeen(min(last.second, now), had))
        is_read = version.event == "read"
        if not (is_read and history and history[-1].items == items):
            seen = ItemsSeen(now if is_read else min(version.second, now), items)
            history = [*(each for each in history if each != seen), seen]
        history.sort(key=lambda each: each.second)
        old = sum(each.second < now - _KEEP_SECONDS for each in history)
        stored = [[second, list(its)] for second, its in history[max(old - 1, 0) :]]
        if stored != row["item_history"]:
            await change.db.execute(
                "UPDATE tallyd.subscriptions SET item_history = $2 WHERE id = $1",
                version.state.id,
                stored,
            )
            accounts.update(filter(None, [row["account_id"]]))
    return accounts
