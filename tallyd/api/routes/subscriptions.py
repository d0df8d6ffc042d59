"""Routes that buy, change and cancel a plan. Without a Stripe key, each answers 503."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict

from billing.accounts.overview import AccountView, show_account
from billing.catalog.model import Interval
from billing.purchases import (
    addons,
    cancellation,
    checkout,
    plan_change,
    previews,
    refunds,
    validation,
)
from billing.purchases.checkout import portal_url
from billing.purchases.line_items import When
from billing.purchases.previews import Preview
from billing.purchases.refunds import Refund
from tallyd.api.fields import Name, Reason, StripeMetadata, Url, integer, text
from tallyd.api.routing import Body, Ctx, admin_only, app_router

router = app_router("/v1/accounts/{id}", "subscriptions")


def _without(*absent: str) -> dict[str, Any]:
    return {"properties": {name: {"type": "null"} for name in absent}}


def _one_of(given: str, *absent: str, type: str = "string") -> dict[str, Any]:
    properties = {given: {"type": type}} | _without(*absent)["properties"]
    return {"type": "object", "required": [given], "properties": properties}


_CHANGES_SOMETHING: dict[str, Any] = {"not": _without("plan", "interval", "quantity")}


class Choice(Body):
    """A new plan, a new number of seats, or both. Only a plan with `per_seat` has seats."""

    model_config = ConfigDict(json_schema_extra=_CHANGES_SOMETHING)

    plan: Name | None = None
    interval: Interval | None = None
    quantity: Annotated[int, integer(1, validation.MAX_QUANTITY)] | None = None
    when: When | None = None


class Question(Body):
    """The same fields as change-plan, or an add-on and its quantity."""

    model_config = ConfigDict(
        json_schema_extra={
            "if": _one_of("addon"),
            "then": _one_of("quantity", "plan", "interval", "when", type="integer"),
            "else": _CHANGES_SOMETHING | {"properties": {"quantity": {"minimum": 1}}},
        }
    )

    plan: Name | None = None
    interval: Interval | None = None
    quantity: Annotated[int, integer(0, validation.MAX_QUANTITY)] | None = None
    addon: Name | None = None
    when: When | None = None


class Units(Body):
    quantity: Annotated[int, integer(0, validation.MAX_QUANTITY)]


class Purchase(Body):
    """A Checkout for either a plan or a prepaid pack."""

    model_config = ConfigDict(
        json_schema_extra={"oneOf": [_one_of("plan", "pack"), _one_of("pack", "plan", "interval")]}
    )

    plan: Name | None = None
    interval: Interval | None = None
    pack: Name | None = None
    quantity: Annotated[int, integer(1, validation.MAX_QUANTITY)] | None = None
    success_url: Url | None = None
    cancel_url: Url | None = None
    metadata: StripeMetadata | None = None
    currency: Annotated[str, text(pattern="^[A-Za-z]{3}$")] | None = None
    promotion_code: Annotated[str, text(minLength=1, maxLength=500)] | None = None


class Visit(Body):
    return_url: Url | None = None


class Cancellation(Body):
    immediately: bool = False


class RefundRequest(Body):
    dry_run: bool = False
    reason: Reason | None = None


class Link(BaseModel):
    url: str


@router.post("/checkout")
async def start_checkout(ctx: Ctx, id: str, body: Purchase) -> Link:
    """Creates a Stripe Checkout session. For a plan, returns 409 if the account is already
    subscribed.
    """
    return Link(url=await checkout.checkout_url(ctx, id, **body.model_dump()))


@router.post("/portal")
async def open_portal(ctx: Ctx, id: str, body: Visit | None = None) -> Link:
    return Link(url=await portal_url(ctx, id, body.return_url if body else None))


@router.post("/change-plan")
async def change_plan(ctx: Ctx, id: str, body: Choice) -> AccountView:
    """Upgrades apply immediately, and downgrades at period end, unless `when` says otherwise.

    Choosing the current plan cancels a scheduled change of plan.
    """
    url = await plan_change.change_plan(ctx, id, body.plan, body.interval, body.quantity, body.when)
    return (await show_account(ctx, id)).model_copy(update={"payment_url": url})


@router.post("/preview")
async def preview(ctx: Ctx, id: str, body: Question) -> Preview:
    """What the change would charge now and at the next renewal, and what would fall. It changes nothing."""
    return await previews.preview(ctx, id, **body.model_dump())


@router.put("/addons/{addon}")
async def set_addon(ctx: Ctx, id: str, addon: str, body: Units) -> AccountView:
    """Sets an add-on's quantity. Increases apply immediately, and decreases at period end. 0
    removes it.
    """
    url = await addons.set_addon(ctx, id, addon, body.quantity)
    return (await show_account(ctx, id)).model_copy(update={"payment_url": url})


@router.post("/cancel")
async def cancel(ctx: Ctx, id: str, body: Cancellation | None = None) -> AccountView:
    """Cancels at period end, or immediately with a credit for the unused time."""
    await cancellation.cancel(ctx, id, immediately=bool(body and body.immediately))
    return await show_account(ctx, id)


@router.post("/resume")
async def resume(ctx: Ctx, id: str) -> AccountView:
    """Undoes a scheduled cancellation or plan change."""
    await cancellation.resume(ctx, id)
    return await show_account(ctx, id)


@router.post("/refund", **admin_only())
async def refund(
    ctx: Ctx, id: str, body: RefundRequest | None = None, dry_run: bool = False
) -> Refund:
    """Refunds by the catalog's `[refunds]` policy and cancels the subscription. A dry run only
    shows the amount.
    """
    body = body or RefundRequest()
    return await refunds.refund(ctx, id, body.reason, dry_run=dry_run or body.dry_run)
