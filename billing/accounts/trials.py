"""Trials, once per account: tallyd's own, with no card, and those that start at Checkout."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from math import ceil
from operator import itemgetter

from billing.accounts.status import refresh_status
from billing.catalog.model import MAX_STRIPE_TRIAL_DAYS, REMINDER_DAYS, Catalog, Trial
from billing.changes import Change, changing
from billing.context import Context
from billing.entitlements import account_table
from billing.entitlements.account import Account
from billing.errors import Conflict
from billing.plumbing.tally import Tally

CHUNK = 1000
# Checkout takes a trial's end only if it is 48 hours ahead when the request arrives.
_LEAST_AHEAD = timedelta(hours=48, minutes=5)


async def grant_trial(change: Change, account_id: str, trial: Trial) -> None:
    assert trial.plan
    ends = change.now.replace(microsecond=0) + timedelta(days=trial.days)
    await account_table.set_trial(change, account_id, trial.plan, ends)
    plan = change.catalog.plan_name(trial.plan)
    message = f"Trial of {plan} started, until {ends:%Y-%m-%d %H:%M} UTC."
    change.journal.audit(account_id, "trial_started", message, {"trial_ends_at": ends})


async def start_trial(ctx: Context, account_id: str) -> None:
    async with changing(ctx) as change:
        account = await change.lock_one(account_id)
        if (trial := change.catalog.trial) is None:
            raise Conflict("no_trial", "The catalog has no [trial] section.")
        if trial.start == "checkout":
            message = 'The catalog has trial.start = "checkout", so a Checkout starts the trial.'
            raise Conflict("no_trial", message)
        if account.trial_ends_at or account.status != "none":
            has = "has had its trial" if account.trial_ends_at else "has had a plan already"
            raise Conflict("trial_used", f"The account {account_id!r} {has}.")
        await grant_trial(change, account_id, trial)
        await refresh_status(change, [account_id])


def trial_days_at_checkout(account: Account, catalog: Catalog) -> int | None:
    """The length of the trial that a Checkout would start. Any earlier trial or plan rules it out."""
    is_new = account.status == "none" and not (account.trial_ends_at or account.trial_granted_at)
    trial = catalog.trial
    return trial.days if trial and trial.start == "checkout" and is_new else None


def checkout_trial(account: Account, catalog: Catalog, now: datetime) -> datetime | int | None:
    """How long a new subscription's first charge waits: until a moment, or for a number of days."""
    keeps = catalog.trial and catalog.trial.keep_remaining_days and account.on_own_trial
    if not (keeps and (ends := account.trial_ends_at)):
        return trial_days_at_checkout(account, catalog)
    if _LEAST_AHEAD <= ends - now < timedelta(days=MAX_STRIPE_TRIAL_DAYS - 1):
        return ends
    # Rounded up, so that no free hour is lost.
    return min(ceil((ends - now) / timedelta(days=1)), MAX_STRIPE_TRIAL_DAYS)


@dataclass
class TrialSweep:
    expired: Tally = field(default_factory=Tally)
    reminded: Tally = field(default_factory=Tally)


async def sweep_trials(ctx: Context) -> TrialSweep:
    """Expires trials and sends reminders. A trial that Stripe runs is only reminded of."""
    sweep = TrialSweep()
    after = (datetime.min.replace(tzinfo=UTC), "")
    while True:
        async with changing(ctx) as change:
            trial = change.catalog.trial
            notice = timedelta(days=trial.reminder_days if trial else REMINDER_DAYS)
            due = await change.db.fetch(
                """SELECT trial_ends_at, id FROM tallyd.accounts
                   WHERE status = 'trialing'
                     AND (trial_ends_at, id) > ($1, $2) AND trial_ends_at <= $3
                     AND CASE WHEN trial_ends_at <= $4 THEN subscription_id IS NULL
                              ELSE trial_reminded_for IS DISTINCT FROM trial_ends_at END
                   ORDER BY trial_ends_at, id LIMIT $5""",
                *after,
                change.now + notice,
                change.now,
                CHUNK,
            )
            if not due:
                return sweep
            after = tuple(due[-1])
            accounts = (await change.lock(row["id"] for row in due)).values()
            ended = [
                a.id
                for a in accounts
                if a.as_of(change.now, change.catalog).status == "expired" != a.status
            ]
            await refresh_status(change, ended)
            sweep.expired.add(ended)
            sweep.reminded.add(await _remind(change, [a.id for a in accounts], notice))


async def _remind(change: Change, ids: list[str], notice: timedelta) -> list[str]:
    rows = await account_table.mark_trials_reminded(change, ids, change.now + notice)
    rows.sort(key=itemgetter(0))
    for account_id, plan, ends, subscription, renews in rows:
        data = {"trial_plan": plan, "trial_ends_at": ends}
        if subscription:
            data |= {"subscription": subscription, "renews": renews}
        change.journal.audit(
            account_id, "trial_ending", "Queued the reminder that the trial is ending.", data
        )
        change.journal.mail(account_id, "trial_ending", data)
        change.journal.emit_event(account_id, "trial.ending", data)
    return [row["id"] for row in rows]
