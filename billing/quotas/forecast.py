"""When a quota will run out, if usage goes on at its average pace in this window."""

from datetime import datetime, timedelta

from billing.catalog.model import Catalog
from billing.entitlements.account import Account
from billing.quotas.figures import Quota

# A burst in a window's first minutes says little about a day.
_SHORTEST = timedelta(days=1)


def runs_out_at(
    account: Account, catalog: Catalog, meter: str, quota: Quota, now: datetime
) -> datetime | None:
    """None if it lasts until it resets or the trial ends, or has run out already.

    Only sums have a pace: users return, and a gauge goes both ways.
    """
    if catalog.meters[meter].aggregation != "sum" or not 0 < quota.used < (quota.limit or 0):
        return None
    window = account.window(catalog, now)
    end = min(window.end, (account.on_own_trial and account.trial_ends_at) or window.end)
    elapsed = max(now - max(account.counts_from(window), account.created_at), _SHORTEST)
    seconds = elapsed.total_seconds() * ((quota.limit or 0) - quota.used) / quota.used
    if seconds >= (end - now).total_seconds():
        return None
    return (now + timedelta(seconds=seconds)).replace(microsecond=0)
