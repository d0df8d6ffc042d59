"""An account's row, and what follows from it."""

from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from typing import Any, Literal

from billing.catalog.model import Addon, BillingInterval, Catalog
from billing.catalog.windows import Window, window_of
from billing.context import Transaction
from billing.errors import NotFound
from tallyd_client.events import MAX_QUANTITY

Status = Literal["none", "trialing", "active", "past_due", "paused", "expired", "canceled"]
# Before a key of `overrides` that names a limit, and not a meter.
LIMIT_PREFIX = "limit:"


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

    @property
    def on_own_trial(self) -> bool:
        """Whether it is on tallyd's trial, as opposed to one that Stripe runs."""
        return self.status == "trialing" and self.subscription_id is None

    @property
    def basis(self) -> object:
        """Accounts with equal ones have the same quotas, caps, limits and features."""
        own = tuple(self.exemptions), tuple(self.overrides.items()), tuple(self.addons.items())
        return self.plan, self.quantity, own

    def as_of(self, now: datetime, catalog: Catalog) -> "Account":
        """The account at this moment. A trial is over at its end, whether or not the sweep has run."""
        if self.on_own_trial and self.trial_ends_at and self.trial_ends_at <= now:
            source = "default plan" if catalog.default_plan else None
            return replace(self, status="expired", plan=catalog.default_plan, plan_source=source)
        return self

    def anchor(self, catalog: Catalog) -> datetime:
        if catalog.window == "billing_month" and self.billing_anchor:
            return self.billing_anchor
        return self.window_anchor or self.created_at

    def window(self, catalog: Catalog, at: datetime) -> Window:
        return window_of(catalog.window, self.anchor(catalog), at)

    def counts_from(self, window: Window) -> datetime:
        """When the window's counters begin. Usage before that is a trial's, and is in none."""
        return max([window.start, *(at for at in self.fresh_starts if at < window.end)])

    def quota(self, catalog: Catalog, meter: str) -> int | None:
        """Before grants. None is unlimited."""
        if self.plan not in catalog.plans:
            return 0
        if meter in self.exemptions:
            return None
        base = self.overrides.get(meter, catalog.plans[self.plan].quotas.get(meter))
        if base is None or not self.addons:
            return base
        added = sum(addon.quotas.get(meter, 0) * units for addon, units in self._bought(catalog))
        return min(base + added, MAX_QUANTITY)

    def limits(self, catalog: Catalog) -> dict[str, int | None]:
        """None is unlimited, as is a limit that is left out."""
        if (plan := catalog.plans.get(self.plan or "")) is None:
            return {}
        limits = dict(plan.limits)
        if plan.per_seat and self.quantity is not None:
            limits[plan.per_seat] = self.quantity
        if not (self.overrides or self.addons):
            return limits
        limits |= {
            k.removeprefix(LIMIT_PREFIX): n
            for k, n in self.overrides.items()
            if k.startswith(LIMIT_PREFIX)
        }
        for addon, units in self._bought(catalog):
            for name, amount in addon.limits.items():
                if (base := limits.get(name)) is not None:
                    limits[name] = min(base + amount * units, MAX_QUANTITY)
        return limits

    def features(self, catalog: Catalog) -> list[str]:
        if (plan := catalog.plans.get(self.plan or "")) is None:
            return []
        if not self.addons:
            return list(plan.features)
        added = {name for addon, _ in self._bought(catalog) for name in addon.features}
        return plan.features + sorted(added.difference(plan.features))

    def seats(self, catalog: Catalog) -> int | None:
        """Those that are paid for, on a plan that is sold by the seat."""
        return self.quantity if catalog.per_seat(self.plan) else None

    def _bought(self, catalog: Catalog) -> list[tuple[Addon, int]]:
        return [(catalog.addons[k], n) for k, n in self.addons.items() if k in catalog.addons]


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
