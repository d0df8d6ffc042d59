"""Finding the event that gave a subscription its present items, which dates an upgrade for packs."""

from collections.abc import Sequence
from datetime import UTC, datetime

from billing.changes import Change
from billing.stripe.models import Subscription
from billing.subscriptions.mirror.ordering import Version
from billing.subscriptions.mirror.rows import load_subscription_rows


def _quantities(state: Subscription) -> dict[str, int]:
    return {price.id: price.quantity for price in state.terms.prices}


async def item_changes(change: Change, payloads: Sequence[Version]) -> list[Version]:
    """Of payloads that are yet to be upserted, those that change the items, if a pack could care."""
    if not (change.catalog.packs or change.catalog.rollover_meters):
        return []
    rows = await load_subscription_rows(change, [each.state.id for each in payloads])
    stored = {
        id: dict(zip(r.price_ids, r.quantities or (), strict=False)) for id, r in rows.items()
    }
    return [
        each
        for each in payloads
        if each.state.id in stored
        and _quantities(each.state)
        != (_quantities(each.before) if each.before else stored[each.state.id])
    ]


async def present_items_since(
    change: Change, changes: Sequence[Version]
) -> dict[tuple[str, str | None], datetime]:
    """By account and subscription, the time of that upserted change which gave it its present items."""
    rows = await load_subscription_rows(change, [c.state.id for c in changes]) if changes else {}
    since: dict[tuple[str, str | None], datetime] = {}
    for each in changes:
        row, at = rows[each.state.id], datetime.fromtimestamp(each.second, UTC)
        present = dict(zip(row.price_ids, row.quantities or (), strict=False))
        is_latest = _quantities(each.state) == present and at >= (row.plan_changed_at or at)
        if row.account_id and is_latest:
            since[row.account_id, row.id] = at
    return since
