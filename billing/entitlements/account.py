"""An account's row, and what follows from it."""

from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime
from typing import Any, Literal

from billing.catalog.model import BillingInterval, Catalog
from billing.catalog.windows import Window, window_of
from billing.context import Transaction
from billing.entitlements.terms import (
    Basis,
    CapSetting,
    grandfathered_terms,
    next_change,
    stored_terms,
)
from billing.errors import NotFound

Status = Literal["none", "trialing", "active", "past_due", "paused", "expired", "canceled"]
# Stands for the assigned plan, beside the keys of overrides. No meter can have this name.
ASSIGNED_PLAN = ":plan"


@dataclass(slots=True)
class Account:
    id: str
    email: str | None
    name: str | None
    locale: str | None
    created_at: datetime
    trial_plan: str | None
    trial_granted_at: datetime | None
    trial_ends_at: datetime | None
    # Set aside while `trial_ends_at` is that of a trial that Stripe runs.
    own_trial_ends_at: datetime | None
    assigned_plan: str | None
    exemptions: list[str]
    overrides: dict[str, int | None]
    status: Status
    plan: str | None
    interval: BillingInterval | None
    # Of the subscription that gives the plan, if one does.
    quantity: int | None
    addons: dict[str, int]
    plan_source: str | None
    subscription_id: str | None
    billing_anchor: datetime | None
    window_anchor: datetime | None
    was_assigned: bool
    payment_failed: bool
    delete_after: datetime | None
    window_start: datetime
    window_end: datetime
    # The meters for which it has ever had a pack.
    pack_meters: list[str]
    # The moments at which `trial.reset_on_subscribe` reset its usage.
    fresh_starts: list[datetime] = field(default_factory=list)
    # Since when it has had its plan, and any that is only suspended or outranked. Unix seconds.
    plans_since: dict[str, int] = field(default_factory=dict)
    # Grandfathered terms whose `until` is no later than this are over.
    grandfathering_ended_at: datetime | None = None
    assigned_until: datetime | None = None
    # The fields that change at `assigned_until`, noted ahead since they depend on subscriptions.
    after_assignment: dict[str, Any] | None = None
    # For the overrides that end. Unix seconds.
    overrides_until: dict[str, int] = field(default_factory=dict)
    # When `end_contracts` must next look at it.
    review_at: datetime | None = None
    # By `CapKind.key`, the fields of a `CapSetting` for the whole account.
    cap_settings: dict[str, list[Any]] | None = None
    # By meter: what its quota lacks until `prorated_until`, a window's end. See `paid_quota.py`.
    quota_shortfall: dict[str, int] | None = None
    prorated_until: datetime | None = None
    # `plans_since` for all the plans that its subscription has had in this window, if it changed.
    window_plans_since: dict[str, int] | None = None
    quota_withheld: bool = False

    @property
    def plan_since(self) -> datetime | None:
        since = self.plans_since.get(self.plan or "")
        return None if since is None else datetime.fromtimestamp(since, UTC)

    @property
    def contract_ends(self) -> dict[str, datetime]:
        """When its overrides and its `ASSIGNED_PLAN` end, for those that do."""
        ends = {key: datetime.fromtimestamp(at, UTC) for key, at in self.overrides_until.items()}
        return ends | {ASSIGNED_PLAN: self.assigned_until} if self.assigned_until else ends

    @property
    def on_own_trial(self) -> bool:
        """Whether it is on tallyd's trial, as opposed to one that Stripe runs."""
        return self.status == "trialing" and self.subscription_id is None

    @property
    def basis(self) -> Basis:
        addons, overrides = tuple(self.addons.items()), tuple(self.overrides.items())
        basis = Basis(self.plan, self.quantity, addons, overrides, tuple(self.exemptions))
        if not (self.cap_settings or self.quota_shortfall or self.quota_withheld):
            return basis
        return basis._replace(
            cap_settings=tuple((k, CapSetting(*v)) for k, v in (self.cap_settings or {}).items()),
            shortfall=tuple((self.quota_shortfall or {}).items()),
            withheld=bool(self.quota_withheld),
        )

    def as_of(self, now: datetime, catalog: Catalog) -> "Account":
        """The account at this moment. What has an end is over then, whether or not a job has run."""
        account = self
        while (ends := next_change(account, catalog)) and ends <= now:
            account = account._after(ends, catalog)
        return account

    def _after(self, at: datetime, catalog: Catalog) -> "Account":
        """The account once all that ends at its `next_change` has ended."""
        new, second = replace(self), int(at.timestamp())
        if self.prorated_until == at:
            new.quota_shortfall = new.prorated_until = None
        if self.assigned_until == at:
            new = replace(new, assigned_plan=None, assigned_until=None, after_assignment=None)
            new = replace(new, **(self.after_assignment or {}))
        if new.on_own_trial and new.trial_ends_at and new.trial_ends_at <= at:
            source = "default plan" if catalog.default_plan else None
            new = replace(new, status="expired", plan=catalog.default_plan, plan_source=source)
        if new.plan and new.plan != self.plan:
            new.plans_since = {new.plan: second} | self.plans_since
        if over := {key for key, ends in self.overrides_until.items() if ends <= second}:
            new.overrides = {k: n for k, n in self.overrides.items() if k not in over}
            new.overrides_until = {k: n for k, n in self.overrides_until.items() if k not in over}
        if (old := grandfathered_terms(new, catalog)) and old.until and old.until <= at:
            new.grandfathering_ended_at = at
        return new

    def anchor(self, catalog: Catalog) -> datetime:
        if catalog.window == "billing_month" and self.billing_anchor:
            return self.billing_anchor
        return self.window_anchor or self.created_at

    def window(self, catalog: Catalog, at: datetime) -> Window:
        return window_of(catalog.window, self.anchor(catalog), at)

    def counts_from(self, window: Window) -> datetime:
        """When the window's counters begin. Usage before that is a trial's, and is in none."""
        return max([window.start, *(at for at in self.fresh_starts if at < window.end)])

    # The rest is for operators' jobs. tallyd itself calls `terms_of`.

    def quota(self, catalog: Catalog, meter: str) -> int | None:
        terms = stored_terms(self, catalog)
        return terms.quotas.get(meter, self.overrides.get(meter) if terms.plan else 0)

    def limits(self, catalog: Catalog) -> dict[str, int | None]:
        return dict(stored_terms(self, catalog).limits)

    def features(self, catalog: Catalog) -> list[str]:
        return list(stored_terms(self, catalog).features)

    def seats(self, catalog: Catalog) -> int | None:
        return stored_terms(self, catalog).seats


_WIDTH = len(fields(Account))
# For `SELECT {COLUMNS}, ... FROM tallyd.accounts a`.
ACCOUNT_COLUMNS = ", ".join(f'a."{column.name}"' for column in fields(Account))


def account_from_row(row: Any) -> Account:
    return Account(*row[:_WIDTH])


def unknown_account(account_id: str) -> NotFound:
    return NotFound("unknown_account", f"There is no account {account_id!r}.")


async def get_account(tx: Transaction, account_id: str) -> Account:
    """Reads an account as it is now, without a lock."""
    row = await tx.db.fetchrow(
        f"SELECT {ACCOUNT_COLUMNS} FROM tallyd.accounts a WHERE id = $1", account_id
    )
    if row is None:
        raise unknown_account(account_id)
    return account_from_row(row).as_of(tx.now, tx.catalog)
