"""The console's account pages, and the forms of the actions on an account.

An action needs a reason, is confirmed if it moves money, and takes effect once.
"""

import hashlib
import secrets
from typing import Any, Literal, get_args
from urllib.parse import urlencode

import orjson
from fastapi import Request, Response

from billing.accounts import overview
from billing.accounts.adjustments import MAX_REASON, checked_reason
from billing.accounts.overview import show_account
from billing.accounts.packs import list_packs
from billing.accounts.usage_links import DEFAULT_LIFE, make_link
from billing.context import Context
from billing.entitlements.account import Status
from billing.errors import BillingError, Conflict, InvalidInput, NotFound
from billing.operations.explain import NOT_ASKED, explain
from billing.operations.idempotency import outcome_of, run_idempotent
from billing.plumbing.formatting import parse_duration
from billing.subscriptions.invoices.records import list_invoices
from tallyd.pages.console.actions import ACTIONS, Action, Values
from tallyd.pages.console.auth import Form, Ops
from tallyd.pages.console.layout import ROWS, console_router, redirect, show

router = console_router()


@router.get("/accounts")
async def search(
    request: Request, ctx: Ops, q: str = "", status: Literal[Status, ""] = "", after: str = ""
) -> Response:
    found = await overview.list_accounts(
        ctx, search=q.strip() or None, status=status or None, after=after, limit=ROWS + 1
    )
    return await show(
        request, ctx, "accounts", accounts=found, q=q, status=status, statuses=get_args(Status)
    )


# The id is in the query, since one may have slashes or be "..".
@router.get("/account")
async def account(
    request: Request, ctx: Ops, id: str, receipt: str = "", compare: bool = False
) -> Response:
    """An account's page. Stripe is asked only on request, since it rations reads."""
    has_key = ctx.settings.stripe_secret_key is not None
    why, catalog = await explain(ctx, id, ask_stripe=compare or not has_key), await ctx.catalog()
    actions = (kind(ctx, why.account, catalog) for kind in ACTIONS.values())
    return await show(
        request,
        ctx,
        "account",
        account=why.account,
        why=why,
        may_compare=why.stripe == NOT_ASKED,
        actions=[action for action in actions if action.is_offered()],
        receipt=receipt and await outcome_of(ctx, id, receipt),
        forecasts=await overview.forecasts(ctx, why.account),
        plan_caps=await overview.caps_of(ctx, id),
        packs=await list_packs(ctx, id),
        invoices=await list_invoices(ctx, id, ROWS),
    )


@router.get("/usage")
async def usage_page(request: Request, ctx: Ops, id: str) -> Response:
    """Opens the usage page at the address that ops came in on, which need not be the public one."""
    link = await make_link(ctx, id, parse_duration(DEFAULT_LIFE))
    return redirect(request, link.url.removeprefix(f"{ctx.settings.outside_url}/"))


class _Unconfirmed(Conflict):
    def __init__(self, consequence: tuple[str, str]) -> None:
        super().__init__("unconfirmed", consequence[0])
        self.consequence = consequence


async def _action(ctx: Context, key: str, account_id: str) -> Action:
    if key not in ACTIONS:
        raise NotFound("unknown_action", "There is no such action.")
    return ACTIONS[key](ctx, await show_account(ctx, account_id), await ctx.catalog())


async def _form_page(request: Request, action: Action, values: Values, **more: Any) -> Response:
    page: dict[str, Any] = {"fault": None, "preview": [], "consequence": None, "is_possible": True}
    page |= more | {"ticket": secrets.token_hex(16), "max_reason": MAX_REASON}
    return await show(request, action.ctx, "action", act=action, values=values, **page)


@router.get("/account/{key}")
async def action_form(request: Request, ctx: Ops, key: str, id: str) -> Response:
    action = await _action(ctx, key, id)
    try:
        return await _form_page(request, action, {}, preview=await action.preview())
    except BillingError as error:
        return await _form_page(request, action, {}, fault=error.message, is_possible=False)


@router.post("/account/{key}")
async def act(request: Request, ctx: Ops, key: str, id: str, form: Form) -> Response:
    """Performs an action once. Each form shown has a new `ticket`, so a repeat is the same click."""
    action = await _action(ctx, key, id)
    names = [*(field.name for field in action.fields()), "reason"]
    values = {name: form.get(name, "").strip() for name in names}
    ticket = form.get("ticket") or secrets.token_hex(16)
    receipt = hashlib.sha256(orjson.dumps([ticket, key, id, values])).hexdigest()[:32]

    async def perform() -> str:
        # What was confirmed must still be what happens: a refund's amount can change meanwhile.
        if action.moves_money:
            consequence = await action.consequence(values)
            if form.get("confirmed") != consequence[0]:
                raise _Unconfirmed(consequence)
        return await action.perform(values)

    try:
        checked_reason(values["reason"])
        for field in action.fields():
            if field.choices and values[field.name] not in field.choices:
                raise InvalidInput("invalid_request", f"Choose a value for “{field.label}”.")
        await run_idempotent(ctx, id, receipt, perform)
    except _Unconfirmed as step:
        fault = (
            (
                "The details have changed since you saw them, so nothing was done. Check "
                "them and confirm again."
            )
            if "confirmed" in form
            else None
        )
        return await _form_page(request, action, values, consequence=step.consequence, fault=fault)
    except BillingError as error:
        page = await _form_page(request, action, values, fault=error.message)
        page.status_code = error.status
        return page
    return redirect(request, f"console/account?{urlencode({'id': id, 'receipt': receipt})}")
