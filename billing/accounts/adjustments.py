"""Exceptions made for one account. Each is audited, and those of ops carry a reason."""

from datetime import timedelta

from billing.accounts.registration import checked_name
from billing.accounts.status import refresh_status
from billing.catalog.model import Catalog
from billing.changes import changing
from billing.context import Context
from billing.entitlements import account_table
from billing.entitlements.terms import LIMIT_PREFIX
from billing.errors import Conflict, InvalidInput, suggestion
from tallyd_client.events import MAX_QUANTITY, storable

MAX_REASON, MAX_EXTENSION_DAYS, MAX_GRANT = 1000, 3650, MAX_QUANTITY // 1024


def checked_reason(reason: str) -> str:
    if not 0 < len(reason.strip()) <= MAX_REASON:
        raise InvalidInput("reason_required", f"reason must have 1 to {MAX_REASON} characters.")
    return storable(reason.strip())


def _check_range(field: str, value: int, least: int, most: int) -> None:
    if not least <= value <= most:
        raise InvalidInput("invalid_request", f"{field} must be between {least} and {most}.")


async def extend_trial(ctx: Context, account_id: str, days: int, reason: str) -> None:
    """Extends a trial from its end, or from now if that has passed."""
    reason = checked_reason(reason)
    _check_range("days", days, 1, MAX_EXTENSION_DAYS)
    async with changing(ctx) as change:
        account, catalog = await change.lock_one(account_id), change.catalog
        if account.status in ("active", "past_due", "trialing") and not account.on_own_trial:
            raise Conflict("already_subscribed", f"The account {account_id!r} has a plan already.")
        plan = account.trial_plan if account.trial_plan in catalog.plans else None
        if not (plan := plan or (catalog.trial.plan if catalog.trial else None)):
            raise Conflict("no_trial", "The catalog has no [trial] section.")
        since = change.now.replace(microsecond=0)
        if account.on_own_trial and account.trial_ends_at:
            since = max(since, account.trial_ends_at)
        ends = since + timedelta(days=days)
        await account_table.set_trial(change, account_id, plan, ends)
        message = f"Trial extended by {days} days, until {ends:%Y-%m-%d %H:%M} UTC: {reason}"
        data = {"days": days, "trial_ends_at": ends, "reason": reason}
        change.journal.audit(account_id, "trial_extended", message, data)
        await refresh_status(change, [account_id])


async def assign_plan(ctx: Context, account_id: str, plan: str | None, reason: str) -> None:
    """Assigns a plan without Stripe, as for a custom contract. None takes it away again."""
    reason = checked_reason(reason)
    async with changing(ctx) as change:
        await change.lock_one(account_id)
        key = None if plan is None else change.catalog.require_plan(plan)[0]
        await account_table.set_assigned_plan(change, account_id, key)
        # A failed payment that the assigned plan outranked may matter now: `review_unpaid` decides.
        await change.db.execute(
            """UPDATE tallyd.subscriptions SET review_at = $2
               WHERE account_id = $1 AND unpaid_since IS NOT NULL""",
            account_id,
            change.now,
        )
        message = f"Plan {key} assigned: {reason}" if key else f"Assigned plan removed: {reason}"
        change.journal.audit(account_id, "plan_assigned", message, {"plan": key, "reason": reason})
        await refresh_status(change, [account_id])


def _override_key(catalog: Catalog, name: str) -> str:
    """The key in `overrides`. Where a meter and a limit share a name, `limits.NAME` is the limit."""
    if name in catalog.meters:
        return name
    if (limit := name.removeprefix("limits.")) in catalog.limit_names():
        return LIMIT_PREFIX + limit
    hint = suggestion(name, [*catalog.meters, *catalog.limit_names()])
    raise InvalidInput("unknown_meter", f"The catalog has no meter or limit {name!r}. {hint}")


def _overridden(key: str) -> str:
    return (
        f"Limit on {key.removeprefix(LIMIT_PREFIX)}"
        if key.startswith(LIMIT_PREFIX)
        else f"Quota for {key}"
    )


async def override_quota(
    ctx: Context, account_id: str, meter: str, limit: int | None, reason: str
) -> None:
    """Replaces the plan's quota or limit, on any plan, until removed. None is unlimited."""
    reason = checked_reason(reason)
    _check_range("limit", limit or 0, 0, MAX_QUANTITY)
    async with changing(ctx) as change:
        await change.lock_one(account_id)
        key = _override_key(change.catalog, meter)
        await account_table.set_override(change, account_id, key, limit)
        message = (
            f"{_overridden(key)} set to {'unlimited' if limit is None else f'{limit:,}'}: {reason}"
        )
        data = {"meter": meter, "limit": limit, "reason": reason}
        change.journal.audit(account_id, "quota_overridden", message, data)
        change.touch(account_id)


async def remove_override(ctx: Context, account_id: str, meter: str, reason: str) -> None:
    reason = checked_reason(reason)
    async with changing(ctx) as change:
        overrides = (await change.lock_one(account_id)).overrides
        # One may be left of a name that the catalog no longer has.
        key = next((k for k in (meter, LIMIT_PREFIX + meter) if k in overrides), None)
        if (key := key or _override_key(change.catalog, meter)) not in overrides:
            return
        await account_table.remove_override(change, account_id, key)
        message = f"{_overridden(key)} follows the plan again: {reason}"
        data = {"meter": meter, "reason": reason}
        change.journal.audit(account_id, "override_removed", message, data)
        change.touch(account_id)


async def grant_units(
    ctx: Context, account_id: str, meter: str, quantity: int, reason: str, id: str | None = None
) -> None:
    """Raises the limit for this window. The same `id` again grants nothing more."""
    reason = checked_reason(reason)
    _check_range("quantity", quantity, 1, MAX_GRANT)
    if id is not None:
        checked_name("id", id)
    async with changing(ctx) as change:
        await change.lock_one(account_id)
        change.catalog.require_meter(meter)
        if await change.db.fetchval(
            """INSERT INTO tallyd.grants VALUES ($1, $2, $3, $4, $5)
               ON CONFLICT DO NOTHING RETURNING true""",
            account_id,
            meter,
            quantity,
            change.now,
            id,
        ):
            label = change.catalog.meter_label(meter)
            message = f"Granted {quantity:,} extra {label} until the quota resets: {reason}"
            data = {"meter": meter, "quantity": quantity, "reason": reason}
            change.journal.audit(account_id, "units_granted", message, data)
            change.touch(account_id)


async def set_exemption(ctx: Context, account_id: str, meter: str, enabled: bool) -> None:
    """Exempts a meter: it is counted, with no quota, caps or alerts. It still pays its `costs`."""
    async with changing(ctx) as change:
        exempt = set((await change.lock_one(account_id)).exemptions)
        change.catalog.require_meter(meter)
        if (meter in exempt) == enabled:
            return
        await account_table.set_exemptions(change, account_id, sorted(exempt ^ {meter}))
        message = f"The meter {meter} is {'now' if enabled else 'no longer'} exempt."
        if enabled and (paid_in := sorted(change.catalog.meters[meter].costs.keys() - exempt)):
            message += f" It still costs {' and '.join(paid_in)}, whose limits can refuse it."
        data = {"meter": meter, "enabled": enabled}
        change.journal.audit(account_id, "exemption_changed", message, data)
        change.touch(account_id)
