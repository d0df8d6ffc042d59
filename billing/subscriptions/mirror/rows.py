"""A subscription's row in the mirror: loading it, writing it, and the differences between two."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from billing.catalog.model import BillingInterval
from billing.context import Transaction
from billing.subscriptions.mirror.plan_mapping import PlanColumns


@dataclass(frozen=True)
class Difference:
    # A field in which the mirror had one value and Stripe another. A docstring would be published.
    # The id of a subscription, an invoice, a customer or an account.
    subject: str
    field: str
    ours: str | None
    stripe: str | None

    def __str__(self) -> str:
        return f"{self.subject} {self.field}: {self.ours or 'none'} -> {self.stripe or 'none'}"


def _format_value(value: object) -> str | None:
    match value:
        case None:
            return None
        case bool():
            return "yes" if value else "no"
        case datetime():
            return f"{value:%Y-%m-%dT%H:%M:%SZ}"
        case dict():
            return ", ".join(f"{n} {name}" for name, n in sorted(value.items())) or "none"
        case list():
            return ", ".join(map(str, value)) or None
    return str(value)


def compare(subject: str, fields: Mapping[str, tuple[object, object]]) -> list[Difference]:
    """The fields that differ. `fields` gives each one's value before and after."""
    return [
        Difference(subject, name, _format_value(ours), _format_value(theirs))
        for name, (ours, theirs) in fields.items()
        if ours != theirs
    ]


class SubscriptionRow(NamedTuple):
    id: str
    customer_id: str
    account_id: str | None
    plan: str | None
    interval: BillingInterval | None
    plan_source: str | None
    pending_plan: str | None
    pending_interval: BillingInterval | None
    pending_quantity: int | None
    pending_addons: dict[str, int] | None
    overruled: str | None
    status: str
    created_at: datetime
    billing_anchor: datetime | None
    current_period_end: datetime | None
    cancel_at: datetime | None
    trial_end: datetime | None
    ended_at: datetime | None
    end_reason: str | None
    counted_at: datetime | None
    past_due_at: datetime | None
    # When it changed to its plan, if it began on another; and the latest change that an event showed.
    plan_since: datetime | None
    plan_changed_at: datetime | None
    price_ids: list[str]
    # Of each price in turn, and of the plan's own. That is None until a row of 0.1.0 is read again.
    quantities: list[int]
    quantity: int | None
    addons: dict[str, int]
    currency: str | None
    amount: int | None
    period_months: float | None
    collection_paused: bool
    discounts: list[dict[str, Any]]
    versions: list[Any]
    read_began: int

    @property
    def plans(self) -> PlanColumns:
        return PlanColumns(*self[3:10])


_NAMES = [f'"{name}"' for name in SubscriptionRow._fields]
_WRITE = f"""
    WITH new AS (
        SELECT * FROM jsonb_populate_recordset(NULL::tallyd.subscriptions, $1)
    ), invoices AS (
        UPDATE tallyd.invoices i SET account_id = new.account_id FROM new
        WHERE i.customer_id = ANY ($2::text[]) AND i.customer_id = new.customer_id
          AND i.subscription_id = new.id AND i.account_id IS DISTINCT FROM new.account_id
    ), claims AS (
        DELETE FROM tallyd.claims WHERE subject = ANY ($3::text[])
    )
    INSERT INTO tallyd.subscriptions ({", ".join(_NAMES)}) SELECT {", ".join(_NAMES)} FROM new
    ON CONFLICT (id) DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in _NAMES[1:])}
"""
_COMPARED = (
    "status",
    "plan",
    "interval",
    "price_ids",
    "quantity",
    "current_period_end",
    "cancel_at",
    "pending_plan",
    "pending_interval",
    "addons",
    "pending_quantity",
    "pending_addons",
    "billing_anchor",
    "collection_paused",
)


async def load_subscription_rows(
    tx: Transaction, ids: Sequence[str | None]
) -> dict[str | None, SubscriptionRow]:
    rows = await tx.db.fetch(
        f"SELECT {', '.join(_NAMES)} FROM tallyd.subscriptions WHERE id = ANY ($1::text[])", ids
    )
    return {row["id"]: SubscriptionRow(*row) for row in rows}


async def write_subscription_rows(tx: Transaction, rows: Sequence[SubscriptionRow]) -> None:
    """Upserts the rows, and moves their invoices to the same accounts."""
    if last := {row.id: row for row in rows}.values():
        customers, owned = [r.customer_id for r in last], [r.id for r in last if r.account_id]
        await tx.db.execute(_WRITE, [row._asdict() for row in last], customers, owned)


def row_differences(old: SubscriptionRow | None, new: SubscriptionRow) -> list[Difference]:
    if old is None or old.account_id != new.account_id:
        return compare(new.id, {"status": (None, new.status), "plan": (None, new.plan)})
    pairs = {name: (getattr(old, name), getattr(new, name)) for name in _COMPARED}
    if None in pairs["quantity"]:
        del pairs["quantity"]
    before, after = ([each["coupon"] or each["id"] for each in r.discounts] for r in (old, new))
    return compare(new.id, pairs | {"discounts": (before, after)})
