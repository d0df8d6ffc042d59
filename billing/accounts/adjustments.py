"""Exceptions made for one account. Each is audited, and those of ops carry a reason."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from billing.accounts.contracts import override_name, update_end_alerts
from billing.accounts.registration import checked_name
from billing.accounts.status import refresh_status
from billing.catalog.model import Catalog
from billing.changes import Change, changing
from billing.context import Context
from billing.entitlements import account_table
from billing.entitlements.account import ASSIGNED_PLAN, Account
from billing.entitlements.terms import FEATURE_PREFIX, LIMIT_PREFIX
from billing.errors import Conflict, InvalidInput, suggestion
from billing.plumbing.tally import Tally
from tallyd_client.events import MAX_QUANTITY, storable

MAX_REASON, MAX_EXTENSION_DAYS, MAX_GRANT = 1000, 3650, MAX_QUANTITY // 1024
CHUNK = 1000
# What a person may type for an override, beside a number.
OVERRIDE_WORDS = {"unlimited": None, "true": True, "false": False}
_LONGEST_CONTRACT = timedelta(days=36_500)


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
            lacks = "trial.plan" if catalog.trial else "[trial] section"
            raise Conflict("no_trial", f"The catalog has no {lacks}.")
        since = change.now.replace(microsecond=0)
        if account.on_own_trial and account.trial_ends_at:
            since = max(since, account.trial_ends_at)
        ends = since + timedelta(days=days)
        await account_table.set_trial(change, account_id, plan, ends)
        message = f"Trial extended by {days} days, until {ends:%Y-%m-%d %H:%M} UTC: {reason}"
        data = {"days": days, "trial_ends_at": ends, "reason": reason}
        change.journal.audit(account_id, "trial_extended", message, data)
        await refresh_status(change, [account_id])


def _checked_until(until: datetime | None, now: datetime) -> datetime | None:
    if until is None:
        return None
    if not now < (until := until.replace(microsecond=0)) <= now + _LONGEST_CONTRACT:
        message = f"until must be in the next 100 years, not {until.isoformat()}."
        raise InvalidInput("invalid_request", message)
    return until.astimezone(UTC)


def _lasting(until: datetime | None) -> str:
    return f" until {until:%Y-%m-%d %H:%M} UTC" if until else ""


async def _lock_as_of_now(change: Change, account_id: str) -> Account:
    """Locks an account, and first stores whatever has ended, so that a change cannot revive it."""
    await change.lock_one(account_id)
    return (await refresh_status(change, [account_id]))[account_id]


async def assign_plan(
    ctx: Context, account_id: str, plan: str | None, reason: str, until: datetime | None = None
) -> None:
    """Assigns a plan without Stripe, as for a custom contract. None takes it away again."""
    reason = checked_reason(reason)
    if until and plan is None:
        raise InvalidInput("invalid_request", "until needs a plan to assign.")
    async with changing(ctx) as change:
        await _lock_as_of_now(change, account_id)
        key = None if plan is None else change.catalog.require_plan(plan)[0]
        until = _checked_until(until, change.now)
        await account_table.set_assigned_plan(change, account_id, key, until)
        await _review_failed_payments(change, [account_id])
        what = f"Plan {key} assigned{_lasting(until)}" if key else "Assigned plan removed"
        data = {"plan": key, "reason": reason} | ({"until": until} if until else {})
        change.journal.audit(account_id, "plan_assigned", f"{what}: {reason}", data)
        accounts = await refresh_status(change, [account_id])
        update_end_alerts(change, accounts[account_id], ASSIGNED_PLAN)


async def _review_failed_payments(change: Change, ids: list[str]) -> None:
    """A failed payment that an assigned plan outranked may matter now: `review_unpaid` decides."""
    await change.db.execute(
        """UPDATE tallyd.subscriptions SET review_at = $2
           WHERE account_id = ANY ($1::text[]) AND unpaid_since IS NOT NULL""",
        ids,
        change.now,
    )


def _override_key(catalog: Catalog, name: str) -> str:
    """The key in `overrides`. Where a meter and a limit share a name, `limits.NAME` is the limit."""
    if name in catalog.meters:
        return name
    if (limit := name.removeprefix("limits.")) in catalog.limit_names():
        return LIMIT_PREFIX + limit
    features = [f"features.{feature}" for feature in catalog.feature_names()]
    if name in features:
        return FEATURE_PREFIX + name.removeprefix("features.")
    hint = suggestion(name, [*catalog.meters, *catalog.limit_names(), *features])
    what = "feature" if name.startswith("features.") else "meter or limit"
    raise InvalidInput("unknown_meter", f"The catalog has no {what} {name!r}. {hint}")


def _overridden(key: str) -> str:
    for prefix, words in ((LIMIT_PREFIX, "Limit on"), (FEATURE_PREFIX, "Feature")):
        if key.startswith(prefix):
            return f"{words} {key.removeprefix(prefix)}"
    return f"Quota for {key}"


async def override_quota(
    ctx: Context,
    account_id: str,
    meter: str,
    limit: int | None,
    reason: str,
    until: datetime | None = None,
) -> None:
    """Replaces a quota or limit, on any plan. None is unlimited. `features.NAME` takes a bool."""
    reason = checked_reason(reason)
    _check_range("limit", limit or 0, 0, MAX_QUANTITY)
    async with changing(ctx) as change:
        account = await _lock_as_of_now(change, account_id)
        key, until = _override_key(change.catalog, meter), _checked_until(until, change.now)
        if (is_feature := key.startswith(FEATURE_PREFIX)) != isinstance(limit, bool):
            takes = "true or false" if is_feature else "a whole number, or unlimited"
            raise InvalidInput("invalid_request", f"The limit of {meter} must be {takes}.")
        account = _without_override(account, key)
        account.overrides[key] = None if limit is None else int(limit)
        if until:
            account.overrides_until[key] = int(until.timestamp())
        if is_feature:
            value = "turned on" if limit else "turned off"
        else:
            value = "set to unlimited" if limit is None else f"set to {limit:,}"
        message = f"{_overridden(key)} {value}{_lasting(until)}: {reason}"
        data = {"meter": meter, "limit": limit, "reason": reason} | (
            {"until": until} if until else {}
        )
        change.journal.audit(account_id, "quota_overridden", message, data)
        await _store_override(change, account, key)


async def remove_override(ctx: Context, account_id: str, meter: str, reason: str) -> None:
    reason = checked_reason(reason)
    async with changing(ctx) as change:
        account = await _lock_as_of_now(change, account_id)
        # One may be left of a name that the catalog no longer has.
        named = (key for key in account.overrides if override_name(key) == meter)
        key = next(
            (k for k in (meter, *named, LIMIT_PREFIX + meter) if k in account.overrides), None
        )
        if (key := key or _override_key(change.catalog, meter)) not in account.overrides:
            return
        message = f"{_overridden(key)} follows the plan again: {reason}"
        data = {"meter": meter, "reason": reason}
        change.journal.audit(account_id, "override_removed", message, data)
        await _store_override(change, _without_override(account, key), key)


def _without_override(account: Account, key: str) -> Account:
    return replace(
        account,
        overrides={k: n for k, n in account.overrides.items() if k != key},
        overrides_until={k: n for k, n in account.overrides_until.items() if k != key},
    )


async def _store_override(change: Change, account: Account, key: str) -> None:
    await account_table.save_overrides(change, account)
    update_end_alerts(change, (await refresh_status(change, [account.id]))[account.id], key)


async def end_contracts(ctx: Context) -> Tally:
    """Stores the ends of assigned plans, overrides and grandfathered terms, and gives ops notice."""
    reviewed, after = Tally(), ""
    while True:
        async with changing(ctx) as change:
            due = await change.db.fetchval(
                """SELECT ARRAY(SELECT id FROM (
                       SELECT id FROM tallyd.accounts WHERE review_at <= $1 OFFSET 0
                   ) a WHERE id > $2 ORDER BY id LIMIT $3)""",
                change.now,
                after,
                CHUNK,
            )
            if not due:
                return reviewed
            after = due[-1]
            reviewed.add(list(await refresh_status(change, due)))
            await _review_failed_payments(change, due)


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
