"""The customer's usage page."""

from datetime import timedelta
from math import ceil

import structlog
from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from billing import reports
from billing.accounts.overview import caps_of, forecasts, show_account
from billing.accounts.packs import list_packs
from billing.accounts.trials import trial_days_at_checkout
from billing.accounts.usage_links import BadLink, account_of_link, usage_url
from billing.context import Context
from billing.errors import BillingError
from billing.operations.explain import held_units
from billing.purchases.checkout import portal_url
from billing.quotas.offers import compare_plans
from billing.quotas.thresholds import hard_limit_of
from tallyd.api.routing import Ctx
from tallyd.pages.charts import Chart, bar_chart
from tallyd.pages.rendering import page_route, render_for_customer

DAYS = 30
TOP_USERS = 50
OFFERS = 3
_HEADERS = {
    # The address is the secret.
    "Referrer-Policy": "no-referrer",
}

log = structlog.get_logger()


def _error_page(request: Request, error: BillingError) -> Response:
    """The customer's error page. Only a bad link is explained: other messages are for ops."""
    if isinstance(error, BadLink):
        heading = error.message.removesuffix(".")
        advice = "Open your usage from the app again to get a new one."
    else:
        log.warning("usage page refused", reason=error.message)
        what = "Plan management" if request.method == "POST" else "Your usage"
        heading = f"{what} is not available right now"
        advice = "Nothing has changed. Please try again in a few minutes."
    app_url = request.app.state.ctx.settings.app_url
    values = {
        "heading": heading,
        "advice": advice,
        "back": app_url,
        "back_label": "Back to the app",
    }
    return render_for_customer(request, "problem.html", error.status, None, **values)


router = APIRouter(route_class=page_route(_HEADERS, _error_page), include_in_schema=False)


async def _daily_chart(ctx: Context, account_id: str, meter: str) -> Chart | None:
    async with ctx.transaction() as tx:
        today = tx.now.replace(hour=0, minute=0, second=0, microsecond=0)
        is_gauge = meter in tx.catalog.meters_of("latest")
    days = [today - timedelta(days=ago) for ago in reversed(range(DAYS))]
    # A day without events has no row, and on it a gauge stands where it stood: hence one more.
    found = await reports.history(ctx, account_id, end=today.date(), limit=DAYS + 1)
    known = {row.period_start: row.meters.get(meter, 0) for row in found.rows}
    last = next((known[day] for day in reversed(known) if day < days[0]), 0)
    figures = [(day, last := known.get(day, last if is_gauge else 0)) for day in days]
    return bar_chart(figures) if any(value for _, value in figures) else None


@router.get("/usage/{token:path}")
async def usage_page(
    request: Request, ctx: Ctx, token: str, meter: str = "", sort: str = "", order: str = "desc"
) -> Response:
    """The usage page. `meter` picks the chart; `sort` is a meter, or `@user`, which none is named."""
    account = await show_account(ctx, await account_of_link(ctx, token))
    async with ctx.transaction() as tx:
        now, catalog = tx.now, tx.catalog
    first = next(iter(catalog.meters), "")
    meter = meter if meter in catalog.meters else first
    sort = sort if sort in (*catalog.meters, "@user") else first
    users = (await reports.breakdown(ctx, account.id, limit=TOP_USERS)).rows
    users.sort(
        key=lambda row: (row.meters.get(sort, 0), row.key.casefold() if sort == "@user" else ""),
        reverse=order != "asc",
    )
    trial_end = account.trial_ends_at if account.status == "trialing" else None
    if account.subscription and account.subscription.status == "trialing":
        trial_end = account.subscription.current_period_end
    plans = await compare_plans(ctx, account.id)
    higher = plans.offers()
    return render_for_customer(
        request,
        "usage.html",
        200,
        account.locale or catalog.locale,
        account=account,
        catalog=catalog,
        now=now,
        free_days=trial_days_at_checkout(plans.account, catalog),
        trial_end=trial_end,
        trial_days=trial_end and max(ceil((trial_end - now) / timedelta(days=1)), 0),
        caps={
            name: hard_limit_of(quota.limit, catalog.meters[name].grace_percent)
            for name, quota in account.meters.items()
            if quota.limit and account.plan
        },
        active_users=(await reports.summary(ctx, account.id)).active_users,
        chart=await _daily_chart(ctx, account.id, meter),
        users=users,
        busiest=max([1, *(row.meters.get(meter, 0) for row in users)]),
        top=TOP_USERS,
        view={"meter": meter, "sort": sort, "order": "asc" if order == "asc" else "desc"},
        app_url=ctx.settings.app_url,
        forecasts=await forecasts(ctx, account),
        plan_caps=await caps_of(ctx, account.id),
        held=await held_units(ctx, account.workspaces),
        packs=await list_packs(ctx, account.id),
        can_upgrade=plans.can_upgrade,
        offers={key: ctx.settings.upgrade_link(account.id, key) for key in higher[:OFFERS]},
        upgrade_url=ctx.settings.upgrade_link(account.id, next(iter(higher), None)),
    )


@router.post("/usage/{token:path}")
async def manage_plan(ctx: Ctx, token: str) -> Response:
    """Opens Stripe's portal. No cookie is involved, so another site would need the link itself."""
    account_id = await account_of_link(ctx, token)
    portal = await portal_url(ctx.because("usage page"), account_id, usage_url(ctx, token))
    return RedirectResponse(portal, 303)
