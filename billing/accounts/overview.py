"""Accounts as the command line and the API show them."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field

from billing.accounts.contracts import override_name
from billing.accounts.timeline import timeline_message
from billing.catalog.model import BillingInterval, Each, Per
from billing.context import Context, Transaction
from billing.entitlements.account import Status, get_account, unknown_account
from billing.entitlements.terms import FEATURE_PREFIX, terms_of
from billing.quotas.figures import SELECT_FIGURES, Figures, Quota, runs_out_at


class SubscriptionView(BaseModel):
    id: str
    customer: str
    status: str
    current_period_end: datetime | None
    cancel_at: datetime | None
    amount: int | None = Field(
        description="For one billing period, with seats and add-ons, before discounts and tax."
    )
    currency: str | None
    collection_paused: bool


class GrandfatheredView(BaseModel):
    before: datetime
    until: datetime | None


class OverrideView(BaseModel):
    meter: str = Field(description="A meter, `limits.NAME` or `features.NAME`.")
    limit: bool | int | None
    until: datetime | None

    def __str__(self) -> str:
        if isinstance(self.limit, bool):
            value = "on" if self.limit else "off"
        else:
            value = "unlimited" if self.limit is None else f"{self.limit:,}"
        return f"{self.meter} {value}" + (
            f" until {self.until:%Y-%m-%d %H:%M} UTC" if self.until else ""
        )


class PendingChange(BaseModel):
    plan: str
    interval: BillingInterval | None
    at: datetime | None
    # Left out unless they change.
    quantity: int | None = Field(default=None, exclude_if=lambda given: given is None)
    addons: dict[str, int] | None = Field(default=None, exclude_if=lambda given: given is None)


class WindowView(BaseModel):
    start: datetime
    end: datetime


class AccountView(BaseModel):
    id: str
    email: str | None
    name: str | None
    locale: str | None
    status: Status
    plan: str | None
    plan_since: datetime | None
    grandfathered: GrandfatheredView | None
    assigned_plan: str | None
    assigned_until: datetime | None
    interval: BillingInterval | None
    quantity: int | None
    addons: dict[str, int]
    workspaces: list[str]
    created_at: datetime
    trial_ends_at: datetime | None
    payment_failed: bool
    delete_after: datetime | None
    subscription: SubscriptionView | None
    pending_change: PendingChange | None
    window: WindowView
    meters: dict[str, Quota]
    exemptions: list[str]
    overrides: list[OverrideView]
    features: list[str]
    limits: dict[str, int | None]
    # Left out unless the quotas are withheld for a failed payment, or prorated for an upgrade.
    quota_withheld: bool = Field(default=False, exclude_if=lambda given: not given)
    prorated_until: datetime | None = Field(default=None, exclude_if=lambda given: given is None)
    payment_url: str | None = Field(
        default=None,
        exclude_if=lambda given: given is None,
        description="Only in the answer to a change of plan, seats or add-ons that waits for "
        "its payment. Send the customer there to confirm it, or to use another card.",
    )


class CapView(BaseModel):
    """For a cap on each user or workspace, `used` is that of the busiest with no limit of its own."""

    meter: str
    per: Per
    each: Each
    used: int
    limit: int
    resets_at: datetime


class TimelineEntry(BaseModel):
    at: datetime
    kind: str
    message: str
    cause: str
    data: dict[str, Any]


# An account whose only subscription is incomplete still shows it.
_SELECT = f"""
    SELECT {SELECT_FIGURES}, to_jsonb(s) AS subscription,
           ARRAY(SELECT id FROM tallyd.workspaces WHERE account_id = a.id ORDER BY id) AS workspaces
    FROM tallyd.accounts a LEFT JOIN LATERAL (
        SELECT id, customer_id AS customer, status, current_period_end, cancel_at,
               amount, currency, collection_paused,
               pending_plan, pending_interval, pending_quantity, pending_addons
        FROM tallyd.subscriptions WHERE account_id = a.id AND plan IS NOT NULL
        ORDER BY id IS DISTINCT FROM a.subscription_id, created_at DESC LIMIT 1
    ) s ON true
"""


def _view(tx: Transaction, row: Any) -> AccountView:
    figures, subscription = Figures.from_row(row), row["subscription"]
    account = figures.account.as_of(tx.now, tx.catalog)
    window, terms = account.window(tx.catalog, tx.now), terms_of(account, tx.catalog, tx.now)
    pending = None
    if subscription and subscription["pending_plan"]:
        pending = PendingChange(
            plan=subscription["pending_plan"],
            interval=subscription["pending_interval"],
            at=subscription["current_period_end"],
            quantity=subscription["pending_quantity"],
            addons=subscription["pending_addons"],
        )
    old, ends = terms.grandfathered, account.contract_ends
    return AccountView(
        id=account.id,
        email=account.email,
        name=account.name,
        locale=account.locale,
        status=account.status,
        plan=account.plan,
        plan_since=account.plan_since,
        grandfathered=GrandfatheredView(before=old.before, until=old.until) if old else None,
        assigned_plan=account.assigned_plan,
        assigned_until=account.assigned_until,
        interval=account.interval,
        quantity=account.quantity,
        addons=account.addons,
        workspaces=row["workspaces"],
        created_at=account.created_at,
        trial_ends_at=account.trial_ends_at,
        payment_failed=account.payment_failed,
        delete_after=account.delete_after,
        subscription=subscription,
        pending_change=pending,
        window=WindowView(start=window.start, end=window.end),
        meters=figures.quotas(tx.catalog, tx.now),
        exemptions=account.exemptions,
        overrides=[
            OverrideView(
                meter=override_name(key),
                limit=bool(limit) if key.startswith(FEATURE_PREFIX) else limit,
                until=ends.get(key),
            )
            for key, limit in sorted(account.overrides.items())
        ],
        features=list(terms.features),
        limits=dict(terms.limits),
        quota_withheld=terms.withheld,
        prorated_until=account.prorated_until,
    )


async def show_account(ctx: Context, account_id: str) -> AccountView:
    async with ctx.transaction() as tx:
        row = await tx.db.fetchrow(f"{_SELECT} WHERE a.id = $1", account_id, tx.now)
        if row is None:
            raise unknown_account(account_id)
        return _view(tx, row)


async def list_accounts(
    ctx: Context,
    *,
    search: str | None = None,
    status: Status | None = None,
    plan: str | None = None,
    after: str = "",
    limit: int | None = None,
) -> list[AccountView]:
    """Accounts by id. `search` matches part of an id, name or email, or a workspace or Stripe id."""
    async with ctx.transaction() as tx:
        rows = await tx.db.fetch(
            f"""{_SELECT} JOIN tallyd.standings now ON now.account_id = a.id
                WHERE a.id > $1 AND ($4::text IS NULL OR now.status = $4)
                  AND ($5::text IS NULL OR now.plan = $5)
                  AND ($3::text IS NULL OR strpos(lower(a.id COLLATE "default"), lower($3)) > 0
                       OR strpos(lower(a.email), lower($3)) > 0
                       OR strpos(lower(a.name), lower($3)) > 0
                       OR a.id IN (SELECT account_id FROM tallyd.workspaces WHERE id = $3
                                   UNION SELECT account_id FROM tallyd.subscriptions
                                   WHERE id = $3 OR customer_id = $3))
                ORDER BY a.id LIMIT $6""",
            after,
            tx.now,
            search,
            status,
            plan and tx.catalog.require_plan(plan)[0],
            limit,
        )
        return [_view(tx, row) for row in rows]


async def forecasts(ctx: Context, account: AccountView) -> dict[str, datetime]:
    """When each quota will run out, for those that will."""
    async with ctx.transaction() as tx:
        row, known = await get_account(tx, account.id), tx.catalog.meters
    found = {
        name: runs_out_at(row, tx.catalog, name, quota, tx.now)
        for name, quota in account.meters.items()
        if name in known
    }
    return {name: at for name, at in found.items() if at}


async def caps_of(ctx: Context, account_id: str) -> list[CapView]:
    rows = await ctx.pool.fetch(
        """SELECT meter, per, "each", max(used) AS used, "limit", resets_at FROM tallyd.caps
           WHERE account_id = $1 AND NOT has_own_limit GROUP BY meter, per, "each", "limit", resets_at
           ORDER BY "each", resets_at""",
        account_id,
    )
    return [*(CapView(**row) for row in rows), *await fullest_budgets(ctx, account_id)]


class Budget(CapView):
    """The cap of a user or workspace that has a limit of its own."""

    who: str


async def fullest_budgets(ctx: Context, account_id: str) -> list[Budget]:
    rows = await ctx.pool.fetch(
        """SELECT * FROM tallyd.caps WHERE account_id = $1 AND has_own_limit
           ORDER BY (used + 1) / ("limit" + 1) DESC, who LIMIT 10""",
        account_id,
    )
    return [Budget(**row) for row in rows]


async def timeline(ctx: Context, account_id: str, limit: int = 1000) -> list[TimelineEntry]:
    """The newest entries of the audit trail, oldest first."""
    async with ctx.transaction() as tx:
        await get_account(tx, account_id)
        rows = await tx.db.fetch(
            """SELECT at, kind, message, cause, data FROM tallyd.audit
               WHERE account_id = $1 ORDER BY id DESC LIMIT $2""",
            account_id,
            limit,
        )
    return [
        TimelineEntry(**{**row, "message": timeline_message(row, tx.catalog)})
        for row in reversed(rows)
    ]
