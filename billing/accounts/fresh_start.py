"""What goes by the moment a subscription began: `trial.reset_on_subscribe`, and packs' use.

A subscription that follows a trial begins the count anew, which is a fresh start.
Only the moment is stored, in `Account.fresh_starts`. Counters and pack ledgers count from it as
from a window's start, so it makes no difference when the usage or the webhook reaches a worker.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from billing.catalog.model import Catalog
from billing.changes import Change
from billing.entitlements.account import Account
from billing.entitlements.resolution import LIVE, Holding
from billing.packs.booking import backdate_terms
from billing.quotas.figures import BACKDATING

# Stripe's times are whole seconds. Usage in the subscription's own second is taken for the trial's.
_SECOND = timedelta(seconds=1)

# Up to 0.2.0, the trial's usage stayed in the counter and was granted on top of the quota.
_DROP_TRIAL_GRANTS = """
    DELETE FROM tallyd.grants
    WHERE account_id = $1 AND granted_at >= $2 AND granted_at < $3
      AND request_id LIKE concat('trial:', meter, ':____-__-__ %')
"""


def with_fresh_start(
    old: Account, new: Account, holdings: Sequence[Holding], catalog: Catalog, now: datetime
) -> Account:
    """`new`, with a fresh start if a subscription takes over from a trial in the same window."""
    if not (catalog.trial and catalog.trial.reset_on_subscribe and old.trial_ends_at):
        return new
    if old.status not in ("trialing", "expired"):
        return new
    if (new.status, new.subscription_id) == (old.status, old.subscription_id):
        return new
    holding = next((h for h in holdings if h.id == new.subscription_id and h.status in LIVE), None)
    # An old event can show a subscription as running long after it has ended.
    if holding is None or (holding.current_period_end or now) < now:
        return new
    began = min(_began(holding, old), now)
    if began < now - BACKDATING or old.window(catalog, began).start >= old.trial_ends_at:
        return new
    new = replace(new, fresh_starts=[*new.fresh_starts, min(began + _SECOND, now)])
    # The calendar fixes the other kinds of window, or the subscription does.
    if catalog.window == "30d":
        new.window_anchor = began.replace(microsecond=0)
    return new


def _began(holding: Holding, account: Account) -> datetime:
    """One that is older than the account, or has no date, began when it became the account's."""
    began = (holding.status != "trialing" and holding.trial_end) or holding.created_at
    return began if began + _SECOND > account.created_at else holding.counted_at


async def backdate_subscription(
    change: Change, old: Account, new: Account, holdings: Sequence[Holding]
) -> None:
    """No pack pays for usage that a new subscriber's quota covered before tallyd heard of it."""
    if not new.pack_meters or (old.status in LIVE and not old.on_own_trial):
        return
    for holding in holdings:
        is_new = holding.id == new.subscription_id and holding.counted_at == change.now
        since = _began(holding, old) + _SECOND
        if is_new and holding.status in LIVE and change.now - BACKDATING <= since < change.now:
            await backdate_terms(change, new, since)


async def store_fresh_start(change: Change, account: Account) -> None:
    """For a locked account whose last fresh start is new. Its counters need `rewindow` too."""
    since = account.fresh_starts[-1]
    await change.db.execute(
        "UPDATE tallyd.accounts SET fresh_starts = $2 WHERE id = $1",
        account.id,
        account.fresh_starts,
    )
    await change.db.execute(_DROP_TRIAL_GRANTS, account.id, *account.window(change.catalog, since))
    await backdate_terms(change, account, since)
    message = (
        f"Usage before {since:%Y-%m-%d %H:%M} UTC does not count against the subscription's quota."
    )
    change.journal.audit(account.id, "trial_usage_reset", message, {"counts_from": since})
