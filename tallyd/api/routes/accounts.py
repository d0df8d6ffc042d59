"""Routes that register and show accounts, with their workspaces, trials, exemptions and caps."""

from typing import Annotated

from fastapi import Query, Request
from pydantic import Field

from billing.accounts import adjustments, cap_settings, overview, registration, trials
from billing.accounts.legacy_state import LegacyState
from billing.accounts.overview import AccountView, TimelineEntry, show_account
from billing.catalog.model import CapKind, Each, Per
from billing.entitlements.account import Status
from billing.imports.upsert import put_account
from tallyd.api.errors import Problem
from tallyd.api.fields import Customer, DisplayName, Email, Id, Moment, Name, Reason, integer
from tallyd.api.routing import Body, Ctx, Rows, admin_only, app_router, is_admin
from tallyd.web import HttpError

router = app_router("/v1/accounts", "accounts")


class Registration(Body):
    email: Email | None = None
    name: DisplayName | None = Field(
        None, description="Shown in emails and on pages. An empty string removes it."
    )
    locale: str | None = Field(
        None, description="A CLDR locale, such as de_DE. An empty string restores the catalog's."
    )
    workspaces: list[Id] | None = Field(None, max_length=1000)
    created_at: Moment | None = Field(
        None,
        description=(
            "When the account signed up, between 1970 and now. Quota windows and the trial "
            "start from this time."
        ),
    )
    trial_ends_at: Moment | None = Field(
        None,
        description=(
            "When the trial ends, instead of the catalog's trial length. From 1970 to 100 "
            "years ahead."
        ),
    )
    trial: bool = Field(True, description="Set to false to create the account without a trial.")
    customer: Customer | None = Field(
        None, description="An existing Stripe customer id. Requires the admin key."
    )


class Exemption(Body):
    enabled: bool


@router.get("", **admin_only())
async def list_accounts(
    ctx: Ctx,
    search: str | None = None,
    status: Status | None = None,
    plan: str | None = None,
    after: str = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Rows[AccountView]:
    rows = await overview.list_accounts(
        ctx, search=search, status=status, plan=plan, after=after, limit=limit
    )
    return Rows(rows=rows)


@router.put(
    "/{id}", responses={403: {"model": Problem, "description": "`customer` needs the admin key."}}
)
async def register_account(request: Request, ctx: Ctx, id: str, body: Registration) -> AccountView:
    """Creates or updates an account. Workspaces are added, never removed.

    If you give none, the account gets one workspace with the account's id. `created_at`,
    `trial_ends_at`, `trial` and `customer` apply only when the account is created.
    """
    if body.customer is not None and not is_admin(request):
        raise HttpError(403, "forbidden", "customer needs TALLYD_ADMIN_KEY.")
    past = LegacyState(body.created_at, body.trial_ends_at, body.trial, customer=body.customer)
    await put_account(
        ctx, id, body.email, body.workspaces, name=body.name, locale=body.locale, past=past
    )
    return await show_account(ctx, id)


@router.get("/{id}")
async def get_account(ctx: Ctx, id: str) -> AccountView:
    return await show_account(ctx, id)


@router.put("/{id}/workspaces/{workspace:path}")
async def add_workspace(ctx: Ctx, id: str, workspace: str) -> AccountView:
    await registration.add_workspace(ctx, id, workspace)
    return await show_account(ctx, id)


@router.delete("/{id}/workspaces/{workspace:path}")
async def remove_workspace(ctx: Ctx, id: str, workspace: str) -> AccountView:
    """Removes a workspace. Its past usage stays with the account."""
    await registration.remove_workspace(ctx, id, workspace)
    return await show_account(ctx, id)


@router.post("/{id}/trial")
async def start_trial(ctx: Ctx, id: str) -> AccountView:
    """Starts the trial. Returns 409 if the account has had one, or if trials start at Checkout."""
    await trials.start_trial(ctx, id)
    return await show_account(ctx, id)


@router.put("/{id}/exemptions/{meter}")
async def set_exemption(ctx: Ctx, id: str, meter: str, body: Exemption) -> AccountView:
    """An exempt meter is counted, with no quota, caps or emails. It still pays its `costs`."""
    await adjustments.set_exemption(ctx, id, meter, body.enabled)
    return await show_account(ctx, id)


class CapChange(Body):
    meter: Name
    per: Per
    each: Each = "account"
    who: Id | None = Field(
        None, description="A user or workspace, as `each` says. Without it, the whole account."
    )
    limit: Annotated[int, integer(0)] | None = Field(description="Null removes the setting.")
    reason: Reason | None = None


@router.put("/{id}/caps", responses={403: {"model": Problem}})
async def set_cap(request: Request, ctx: Ctx, id: str, body: CapChange) -> AccountView:
    """Sets an adjustable cap. A limit above the plan's needs the admin key and a `reason`."""
    kind, is_ops = CapKind(body.meter, body.per, body.each), is_admin(request)
    try:
        await cap_settings.set_cap(ctx, id, kind, body.who, body.limit, body.reason, is_ops=is_ops)
    except cap_settings.AbovePlan as error:
        if is_ops:
            raise
        raise HttpError(403, "forbidden", error.message) from None
    return await show_account(ctx, id)


@router.get("/{id}/caps")
async def list_cap_settings(
    ctx: Ctx,
    id: str,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    offset: Annotated[int, Query(ge=0, le=1_000_000_000)] = 0,
) -> Rows[cap_settings.CapSettingView]:
    """The settings of the account's adjustable caps: its own, and then by user or workspace."""
    return Rows(rows=await cap_settings.list_cap_settings(ctx, id, limit, offset))


@router.get("/{id}/timeline")
async def get_timeline(
    ctx: Ctx, id: str, limit: Annotated[int, Query(ge=1, le=10_000)] = 1000
) -> Rows[TimelineEntry]:
    """The account's audit log, oldest first."""
    return Rows(rows=await overview.timeline(ctx, id, limit))
