"""The day, in UTC. The catalog's `[schedules]` can give any job another line, or "off"."""

from billing.plumbing.streams import USAGE, WEBHOOKS

TIMETABLE = {
    "send_notices": "* * * * *",
    "finish_changes": "*/5 * * * *",
    "expire_trials": "0 * * * *",
    "expire_packs": "0 * * * *",
    "roll_over_windows": "0 * * * *",
    "recompute_counters": "0 * * * *",
    "send_quota_alerts": "0 * * * *",
    "catch_up_events": "*/15 * * * *",
    "review_unpaid": "*/15 * * * *",
    "finish_refunds": "*/15 * * * *",
    "move_plans": "*/15 * * * *",
    "reconcile_subscriptions": "20 3 * * *",
    "apply_retention": "40 4 * * *",
}

# What a scheduled run is given.
ARGUMENTS = {
    "recompute_counters": {"only_changed": True},
    "send_quota_alerts": {"only_changed": True},
}

# When both are due, the first waits for the second.
AFTER = {
    "recompute_counters": "roll_over_windows",
    "send_quota_alerts": "recompute_counters",
    "reconcile_subscriptions": "catch_up_events",
}

# These jobs tell customers or the app what has happened, so each first waits for the entries that have
# already arrived in its stream, as after a time with no worker.
WAITS_FOR_STREAM = {
    "send_notices": WEBHOOKS,
    "expire_trials": WEBHOOKS,
    "end_contracts": WEBHOOKS,
    "review_unpaid": WEBHOOKS,
    "apply_retention": WEBHOOKS,
    "expire_packs": USAGE,
    "roll_over_windows": USAGE,
}
