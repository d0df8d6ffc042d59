"""The events of the app's webhook, for the OpenAPI document. Each class is one event's `data`."""

from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Header, Response
from pydantic import BaseModel, Field, create_model

from billing.catalog.model import BillingInterval
from billing.entitlements.account import Status
from billing.journal import AppEvent
from billing.notices.app_webhook import CALL_SECONDS
from billing.quotas.offers import Reduction
from billing.quotas.thresholds import Band


class _Data(BaseModel):
    account: str


class Standing(BaseModel):
    status: Status
    plan: str | None
    interval: BillingInterval | None


class AccountChanged(_Data, Standing):
    """The account's status, plan, interval, seats or add-ons changed."""

    plan_source: str | None
    quantity: int | None
    addons: dict[str, int]
    previous: Standing


class DeletionDue(_Data):
    """The account has entered the deletion queue."""

    delete_after: datetime


class _Trial(_Data):
    trial_plan: str | None
    trial_ends_at: datetime


class TrialEnding(_Trial):
    """The trial ends soon."""

    subscription: str | None = Field(
        None, description="Present only if the trial belongs to a Stripe subscription."
    )
    renews: bool | None = Field(
        None, description="Present with `subscription`. False if it has been canceled."
    )


class TrialExpired(_Trial):
    """The trial has ended without a subscription."""

    plan: str | None = Field(description="The catalog's default plan, if it has one.")


class ThresholdCrossed(_Data):
    """Usage has reached a percentage of its quota."""

    meter: str
    threshold: int
    used: int
    limit: int
    cap: int = Field(description="The limit plus its grace allowance.")
    status: Band
    plan: str | None
    window_start: datetime
    resets_at: datetime | None = Field(description="Null for a `latest` meter, which never resets.")


class WindowRolledOver(_Data):
    """A quota window has ended, and usage has reset."""

    window_start: datetime
    window_end: datetime
    totals: dict[str, int]


class PackGranted(_Data):
    """A pack was bought or given, and its units can be used."""

    pack: str
    meter: str
    quantity: int
    expires_at: datetime | None
    source: str = Field(description="As in the account's list of packs, such as `checkout`.")
    id: str | None = Field(description="As in that list, such as the Checkout session's id.")


class PaymentFailed(_Data):
    """An invoice was not paid."""

    invoice: str
    amount: int
    currency: str | None
    attempt: int
    next_attempt_at: datetime | None
    invoice_url: str | None
    overdue: bool = Field(
        description="The invoice is past its due date. No automatic charge was attempted."
    )
    voided: bool = Field(description="The invoice was voided and can no longer be paid.")
    access: Literal["running", "suspended", "ended", "unchanged"]
    addon: bool = Field(description="The invoice is for add-ons alone, so the plan is not at risk.")
    access_ends_at: datetime | None
    quota_withheld: bool = Field(False, description="The plan gives no quota until this is paid.")


class PaymentRecovered(_Data):
    """The account no longer has a failed payment outstanding."""

    paid: bool = Field(description="False if the invoice was voided or written off instead.")


class DisputeOpened(_Data):
    """The customer's bank disputes a payment."""

    dispute: str
    invoice: str | None
    subscription: str | None
    pack: str | None = Field(description="Set in place of `invoice` if the payment bought a pack.")
    amount: int
    currency: str | None
    reason: str | None
    status: str = Field(description="Stripe's, such as `needs_response`, `won` or `lost`.")


class DisputeClosed(DisputeOpened):
    """A dispute has ended."""


class PlanChanging(_Data):
    """Ops are moving the subscription to another plan or price at a renewal, or have called that off."""

    subscription: str
    previous_plan: str
    plan: str
    interval: BillingInterval
    price: str
    at: datetime
    amount: int = Field(description="For a period from then, with add-ons, discounts and tax.")
    full_amount: int = Field(description="The same, once discounts that have an end are over.")
    currency: str
    reductions: list[Reduction]
    called_off: bool


EVENTS: dict[AppEvent, type[_Data]] = {
    "account.changed": AccountChanged,
    "account.deletion_due": DeletionDue,
    "trial.ending": TrialEnding,
    "trial.expired": TrialExpired,
    "quota.threshold_crossed": ThresholdCrossed,
    "window.rolled_over": WindowRolledOver,
    "pack.granted": PackGranted,
    "payment.failed": PaymentFailed,
    "payment.recovered": PaymentRecovered,
    "dispute.opened": DisputeOpened,
    "dispute.closed": DisputeClosed,
    "plan.changing": PlanChanging,
}


def _describe(router: APIRouter, kind: str, data: type[_Data]) -> None:
    fields: dict[str, Any] = {"type": (Literal[kind], ...), "timestamp": datetime, "data": data}
    event = create_model(f"{data.__name__}Event", **fields)

    @router.post(
        kind,
        operation_id=f"on_{kind.replace('.', '_')}",
        summary=kind,
        description=data.__doc__,
        response_class=Response,
        response_description=f"Any 2xx within {CALL_SECONDS} seconds counts as delivered.",
    )
    def receive(
        body: event,
        webhook_id: Annotated[
            str, Header(description="Stays the same across retries, so use it to deduplicate.")
        ],
        webhook_timestamp: Annotated[str, Header(description="In Unix seconds.")],
        webhook_signature: Annotated[str, Header(description="As in Standard Webhooks.")],
    ) -> None: ...


def webhooks() -> APIRouter:
    router = APIRouter(
        tags=["events"],
        responses={
            "default": {"description": "tallyd retries the delivery, unless the status is 410."}
        },
    )
    for kind, data in EVENTS.items():
        _describe(router, kind, data)
    return router
