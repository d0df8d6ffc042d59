"""An account's invoices, and its tie to Stripe."""

from typing import Annotated

from fastapi import Query

from billing.accounts.overview import AccountView, show_account
from billing.subscriptions.invoices import records
from billing.subscriptions.invoices.records import InvoiceView
from billing.subscriptions.mirror.rows import Difference
from billing.subscriptions.sync import accounts as sync
from tallyd.api.fields import Customer
from tallyd.api.routing import ADMIN_ONLY, Body, Ctx, Rows, app_router

router = app_router("/v1/accounts", "accounts")


class CustomerLink(Body):
    customer: Customer
    move: bool = False


@router.get("/{id}/invoices")
async def list_invoices(
    ctx: Ctx, id: str, limit: Annotated[int, Query(ge=1, le=1000)] = 100
) -> Rows[InvoiceView]:
    """Newest first."""
    return Rows(rows=await records.list_invoices(ctx, id, limit))


@router.post("/{id}/link", dependencies=[ADMIN_ONLY], tags=["ops"])
async def link_customer(ctx: Ctx, id: str, body: CustomerLink) -> AccountView:
    """Links a Stripe customer. Returns 409 if another account has it, unless `move` is set."""
    await sync.link_account(ctx, id, body.customer, move=body.move)
    return await show_account(ctx, id)


@router.post("/{id}/sync", dependencies=[ADMIN_ONLY], tags=["ops"])
async def sync_account(ctx: Ctx, id: str) -> Rows[Difference]:
    """Updates the account's subscriptions and invoices to match Stripe. Each row is one
    correction.
    """
    return Rows(rows=await sync.sync_account(ctx, id))
