"""Routes for supporting an account: invoices, Stripe sync, adjustments, packs and erasure."""

from typing import Annotated

from fastapi import Query
from pydantic import Field, StrictBool

from billing.accounts import adjustments, packs
from billing.accounts.overview import AccountView, show_account
from billing.accounts.packs import PackView
from billing.accounts.usage_links import DEFAULT_LIFE, UsageLink, make_link
from billing.catalog.model import MAX_PACK
from billing.operations.explain import Explanation, explain
from billing.plumbing.formatting import parse_duration
from billing.retention.deletion import QueuedAccount, deletion_queue
from billing.retention.erasure import Erasure, erase
from billing.subscriptions.invoices import records
from billing.subscriptions.invoices.records import InvoiceView
from billing.subscriptions.mirror.rows import Difference
from billing.subscriptions.sync import accounts as sync
from tallyd.api.fields import Customer, Id, Moment, Name, Reason, Span, integer
from tallyd.api.routing import Body, Ctx, Rows, admin_only, app_router

router = app_router("/v1")


class CustomerLink(Body):
    customer: Customer
    move: bool = False


@router.get("/accounts/{id}/invoices", tags=["accounts"])
async def list_invoices(
    ctx: Ctx, id: str, limit: Annotated[int, Query(ge=1, le=1000)] = 100
) -> Rows[InvoiceView]:
    """Newest first."""
    return Rows(rows=await records.list_invoices(ctx, id, limit))


@router.post("/accounts/{id}/link", **admin_only("accounts"))
async def link_customer(ctx: Ctx, id: str, body: CustomerLink) -> AccountView:
    """Links a Stripe customer. Returns 409 if another account has it, unless `move` is set."""
    await sync.link_account(ctx, id, body.customer, move=body.move)
    return await show_account(ctx, id)


@router.post("/accounts/{id}/sync", **admin_only("accounts"))
async def sync_account(ctx: Ctx, id: str) -> Rows[Difference]:
    """Updates the account's subscriptions and invoices to match Stripe. Each row is one
    correction.
    """
    return Rows(rows=await sync.sync_account(ctx, id))


class Extension(Body):
    days: Annotated[int, integer(1, adjustments.MAX_EXTENSION_DAYS)]
    reason: Reason


Until = Annotated[Moment | None, Field(description="When it ends, within the next 100 years.")]


class Assignment(Body):
    plan: Name | None = Field(description="Null takes the assignment away, and takes no `until`.")
    reason: Reason
    until: Until = None


class Override(Body):
    meter: Name
    limit: Annotated[int, integer(0)] | StrictBool | None = Field(
        description="A number, or null for unlimited. A feature takes true or false."
    )
    reason: Reason
    until: Until = None


class Grant(Body):
    meter: Name
    quantity: Annotated[int, integer(1, adjustments.MAX_GRANT)]
    reason: Reason
    id: Id | None = None


@router.post("/accounts/{id}/extend-trial", **admin_only())
async def extend_trial(ctx: Ctx, id: str, body: Extension) -> AccountView:
    """Adds days to the trial. If it has already ended, they count from now."""
    await adjustments.extend_trial(ctx, id, body.days, body.reason)
    return await show_account(ctx, id)


@router.post("/accounts/{id}/assign-plan", **admin_only())
async def assign_plan(ctx: Ctx, id: str, body: Assignment) -> AccountView:
    """Assigns a plan by hand, without Stripe. A null plan removes the assignment."""
    await adjustments.assign_plan(ctx, id, body.plan, body.reason, body.until)
    return await show_account(ctx, id)


@router.post("/accounts/{id}/overrides", **admin_only())
async def override_quota(ctx: Ctx, id: str, body: Override) -> AccountView:
    """Sets a custom quota or limit for `meter`. Null means unlimited.

    For a feature, `meter` is `features.NAME`, and `limit` is true or false.
    """
    await adjustments.override_quota(ctx, id, body.meter, body.limit, body.reason, body.until)
    return await show_account(ctx, id)


@router.delete("/accounts/{id}/overrides/{meter}", **admin_only())
async def remove_override(ctx: Ctx, id: str, meter: str, reason: Reason) -> AccountView:
    await adjustments.remove_override(ctx, id, meter, reason)
    return await show_account(ctx, id)


@router.post("/accounts/{id}/grants", **admin_only())
async def grant_units(ctx: Ctx, id: str, body: Grant) -> AccountView:
    """Grants free units until the quota resets. `id` is an idempotency key."""
    await adjustments.grant_units(ctx, id, body.meter, body.quantity, body.reason, body.id)
    return await show_account(ctx, id)


class Gift(Body):
    pack: Name
    reason: Reason
    id: Id | None = None
    quantity: Annotated[int, integer(1, MAX_PACK)] | None = Field(
        None, description="In place of the pack's own."
    )
    expires_at: Moment | None = Field(
        None, description="In place of the pack's own expiry, within the next 100 years."
    )


class TakenGift(Body):
    pack: Name
    reason: Reason
    id: Id | None = Field(None, description="Of one gift. Without it, every gift of the pack.")


@router.get("/accounts/{id}/packs", tags=["accounts"])
async def list_packs(ctx: Ctx, id: str) -> Rows[PackView]:
    """Every pack and rolled-over lot the account has had, in the order they are spent."""
    return Rows(rows=await packs.list_packs(ctx, id))


@router.post("/accounts/{id}/packs", **admin_only("accounts"))
async def give_pack(ctx: Ctx, id: str, body: Gift) -> Rows[PackView]:
    """Gives the account a prepaid pack for free. `id` is an idempotency key."""
    await packs.give_pack(
        ctx, id, body.pack, body.reason, body.id, quantity=body.quantity, expires_at=body.expires_at
    )
    return Rows(rows=await packs.list_packs(ctx, id))


@router.post("/accounts/{id}/take-pack", **admin_only("accounts"))
async def take_pack(ctx: Ctx, id: str, body: TakenGift) -> Rows[PackView]:
    """Takes back what is unspent of a pack that was given. A bought one is refunded in Stripe."""
    await packs.take_pack(ctx, id, body.pack, body.reason, body.id)
    return Rows(rows=await packs.list_packs(ctx, id))


@router.delete("/accounts/{id}", tags=["accounts"])
async def erase_account(ctx: Ctx, id: str) -> Erasure:
    """Cancels the account's subscriptions and permanently deletes its data. It is idempotent."""
    return await erase(ctx, id)


@router.get("/deletion-queue", **admin_only("accounts"))
async def list_deletion_queue(
    ctx: Ctx, after: str = "", limit: Annotated[int, Query(ge=1, le=1000)] = 100
) -> Rows[QueuedAccount]:
    """Accounts that were warned and are past `delete_after`, by id."""
    return Rows(rows=await deletion_queue(ctx, after, limit))


@router.get("/accounts/{id}/explain", **admin_only())
async def explain_account(ctx: Ctx, id: str) -> Explanation:
    """Explains the account's plan and usage, and lists any differences from Stripe."""
    return await explain(ctx, id)


class LinkRequest(Body):
    expires_in: Span = DEFAULT_LIFE


@router.post("/accounts/{id}/usage-link", tags=["accounts"])
async def create_usage_link(ctx: Ctx, id: str, body: LinkRequest | None = None) -> UsageLink:
    """A signed link to the account's usage page. `expires_in` is a duration from `1s` to `7d`."""
    return await make_link(ctx, id, parse_duration((body or LinkRequest()).expires_in))
