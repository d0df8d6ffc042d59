"""Why an account has its plan and its figures, and what else can refuse it, in plain words."""

from datetime import datetime

from pydantic import BaseModel

from billing.accounts.overview import (
    AccountView,
    TimelineEntry,
    fullest_budgets,
    show_account,
    timeline,
)
from billing.accounts.packs import PackView, packs_of
from billing.accounts.trials import trial_days_at_checkout
from billing.catalog.model import Catalog
from billing.catalog.windows import Window
from billing.context import Context, Transaction
from billing.entitlements.account import Account
from billing.entitlements.resolution import SOURCE_ASSIGNED, SOURCE_KEPT
from billing.entitlements.terms import terms_of
from billing.errors import BillingError
from billing.notices.outbox import list_emails
from billing.plumbing.formatting import format_money
from billing.quotas.figures import Figures, load_figures
from billing.subscriptions.mirror.rows import Difference
from billing.subscriptions.sync.accounts import sync_account
from tallyd_client import AsyncGate

NOT_ASKED = "Not compared with Stripe."
_QUOTA_SOURCES = {
    "plan": "the plan",
    "grandfathered": "the plan's grandfathered terms",
    "seats": "its seats",
    "override": "an admin's override",
    "addons": "add-ons",
}
_PLAN_SOURCES = {
    "price metadata": "The plan comes from plan_key in the price's metadata.",
    "subscription metadata": "The plan comes from plan_key in the subscription's metadata.",
    "catalog price": "The plan comes from the catalog, which lists the subscription's price.",
}
# Of a cap for each workspace or user, the one who is nearest to it.
_CAPS = """
    SELECT DISTINCT ON (meter, per, "each") meter, per, "each", who, used, "limit", resets_at
    FROM tallyd.caps WHERE account_id = $1 AND NOT has_own_limit
    ORDER BY meter, per, "each", used DESC
"""


class Mail(BaseModel):
    id: int
    kind: str
    state: str
    created_at: datetime
    subject: str | None
    error: str | None


class Explanation(BaseModel):
    account: AccountView
    plan_source: str | None
    plan: list[str]
    usage: list[str]
    stripe: str
    # None if Stripe could not be asked.
    differences: list[Difference] | None
    alerts: list[str]
    mails: list[Mail]
    timeline: list[TimelineEntry]


async def explain(ctx: Context, account_id: str, *, ask_stripe: bool = True) -> Explanation:
    view = await show_account(ctx, account_id)
    async with ctx.transaction() as tx:
        [figures] = await load_figures(tx, [account_id])
        account = figures.account.as_of(tx.now, tx.catalog)
        plan = [
            *_why_this_plan(account, view, tx.catalog),
            *await _other_subscriptions(tx, account),
        ]
        usage = await _why_these_figures(tx, figures, account, view)
        usage += await _costs_and_caps(tx, account_id)
        alerts = await tx.db.fetch(
            "SELECT message FROM tallyd.ops_alerts WHERE account_id = $1 ORDER BY key", account_id
        )
        linked = await tx.db.fetchval(
            "SELECT EXISTS (SELECT FROM tallyd.customers WHERE account_id = $1)", account_id
        )
    stripe, differences = await _against_stripe(ctx, account_id, linked, ask_stripe)
    return Explanation(
        account=view,
        plan_source=account.plan_source,
        plan=plan,
        usage=usage + await _budgets(ctx, account_id) + await _holds(ctx, view.workspaces),
        stripe=stripe,
        differences=differences,
        alerts=[row[0] for row in alerts],
        mails=[Mail(**mail.model_dump()) for mail in reversed(await list_emails(ctx, account_id))],
        timeline=await timeline(ctx, account_id),
    )


def _when(moment: datetime | None) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC" if moment else "an unknown time"


def _until(moment: datetime | None) -> str:
    return f" until {_when(moment)}" if moment else ""


def _listed(addons: dict[str, int]) -> str:
    return ", ".join(f"the add-on {key} (quantity {n})" for key, n in addons.items()) or "no add-on"


def _why_this_plan(account: Account, view: AccountView, catalog: Catalog) -> list[str]:
    subscription, source = view.subscription, account.plan_source
    at_stripe = (
        f"Stripe's subscription {subscription.id} is {subscription.status}." if subscription else ""
    )
    lines = [
        f"{account.id} is on the plan {account.plan}."
        if account.plan
        else f"{account.id} has no plan, and so no access."
    ]
    if account.on_own_trial:
        lines.append(f"It is on trial until {_when(account.trial_ends_at)}.")
    elif account.status == "expired":
        lines.append(f"Its trial ended unpaid at {_when(account.trial_ends_at)}.")
    elif source == SOURCE_ASSIGNED:
        lines.append(
            "An admin assigned the plan by hand, without Stripe. The timeline has the reason."
        )
    elif account.status == "none":
        lines.append("It has had no trial, and no subscription has been paid.")
    elif account.status == "trialing" and account.trial_ends_at:
        lines.append(f"Stripe runs its trial, until {_when(account.trial_ends_at)}.")
    if days := trial_days_at_checkout(account, catalog):
        lines.append(f"Its first Checkout starts a trial of {days:,} day(s).")
    if at_stripe:
        lines.append(at_stripe)
    if source in _PLAN_SOURCES:
        lines.append(_PLAN_SOURCES[source])
    elif source == "default plan":
        lines.append("So it has the catalog's default plan.")
    elif source == SOURCE_KEPT:
        lines.append(
            "The subscription matches no plan in the catalog, so the account kept its "
            "previous plan."
        )
    if old := view.grandfathered:
        lines.append(
            f"Its terms are grandfathered{_until(old.until)}: it has had the plan since "
            f"{_when(view.plan_since)}, which is before {_when(old.before)}."
        )
    if account.assigned_until:
        lines.append(
            f"The plan {account.assigned_plan} is assigned{_until(account.assigned_until)}."
        )
    if view.overrides:
        lines.append(f"An admin has overridden: {'; '.join(map(str, view.overrides))}.")
    if subscription and account.interval and subscription.amount and subscription.currency:
        price = format_money(subscription.amount, subscription.currency)
        lines.append(f"Each billing period costs {price}, before discounts and tax.")
    if subscription and account.interval and subscription.collection_paused:
        lines.append("Stripe has paused collecting its payments.")
    if subscription and subscription.cancel_at and subscription.status != "canceled":
        lines.append(f"The subscription ends at {_when(subscription.cancel_at)}.")
    if change := view.pending_change:
        seats = "" if change.quantity is None else f" with the quantity {change.quantity}"
        addons = "" if change.addons is None else f" and {_listed(change.addons)}"
        lines.append(f"It changes to {change.plan}{seats}{addons} at {_when(change.at)}.")
    if account.addons:
        lines.append(f"It pays for {_listed(account.addons)}.")
    if account.payment_failed:
        lines.append("Its last payment failed.")
    if account.delete_after:
        lines.append(f"It is due for deletion after {_when(account.delete_after)}.")
    return lines


async def _other_subscriptions(tx: Transaction, account: Account) -> list[str]:
    rows = await tx.db.fetch(
        "SELECT id, status, plan FROM tallyd.subscriptions WHERE account_id = $1 AND plan IS NOT NULL"
        " ORDER BY created_at",
        account.id,
    )
    if len(rows) < 2:
        return []
    listed = "; ".join(f"{id} ({status}, {plan or 'no known plan'})" for id, status, plan in rows)
    return [
        (
            "It has several subscriptions, and gets the highest plan among the active ones: "
            f"{listed}."
        )
    ]


async def _why_these_figures(
    tx: Transaction, figures: Figures, account: Account, view: AccountView
) -> list[str]:
    catalog, window, terms = tx.catalog, view.window, terms_of(account, tx.catalog, tx.now)
    lines = [
        f"The quota window ({catalog.window}) runs from {_when(window.start)} to {_when(window.end)}."
    ]
    if (counts_from := account.counts_from(Window(window.start, window.end))) > window.start:
        lines.append(
            f"It counts usage from {_when(counts_from)}, when the trial gave way to a subscription."
        )
    sums = await tx.db.fetch(
        """SELECT meter, workspace, sum(quantity) FROM tallyd.usage_in_span($1, $2, $3)
           GROUP BY 1, 2 ORDER BY 3 DESC""",
        account.id,
        counts_from,
        window.end,
    )
    # A lot rolls over in every window, so those that are history are left out.
    lots = [
        lot
        for lot in await packs_of(tx, account.id)
        if lot.source != "rollover" or (lot.expires_at or tx.now) > window.start
    ]
    for name, meter in catalog.meters.items():
        quota, base, sources = view.meters[name], terms.quotas[name], terms.sources.get(name, ())
        if meter.aggregation == "unique_users":
            made_of = "distinct users"
        else:
            gauges = [(g[0], g[1], g[3]) for g in figures.gauges]
            parts = gauges if meter.aggregation == "latest" else sums
            shares = [f"{int(n):,} from {workspace}" for m, workspace, n in parts if m == name]
            made_of = ", ".join(shares[:10] + ["and more"] * (len(shares) > 10)) or "no usage"
        if "exemption" in sources:
            limit = "The account is exempt, so there is no limit"
            if paid_in := sorted(meter.costs.keys() - set(account.exemptions)):
                limit += f" of its own. It still costs {' and '.join(paid_in)}, whose limits apply"
        elif base is None or quota.limit is None:
            limit = "There is no limit"
        else:
            by = " and ".join(_QUOTA_SOURCES[source] for source in sources)
            share = f"{base:,} from {by}"
            if (whole := terms.whole_quotas[name]) != base:
                why = "withheld until the failed payment is made"
                why = why if terms.withheld else "prorated since it was raised in this window"
                share = f"{base:,} of the {whole:,} from {by}, {why}"
            limit = (
                f"The limit is {quota.limit:,}: {share}"
                if account.plan
                else "With no plan the limit is 0"
            )
            granted = figures.granted(name, Window(window.start, window.end)) * bool(account.plan)
            packed = quota.limit - base - granted
            limit += f", and {granted:,} granted" * (granted > 0)
            rolls = any((lot.meter, lot.source) == (name, "rollover") for lot in lots)
            limit += f", and {packed:,} through {'rollover and ' * rolls}packs" * (packed > 0)
            limit += f", with {meter.grace_percent}% grace" * (meter.grace_percent > 0)
        lines.append(f"{name}: {quota.used:,} ({made_of}). {limit}. Status: {quota.status}.")
    for name, rule in terms.rollover.items():
        most = "" if rule.max is None else f", up to {rule.max:,} in all"
        lines.append(f"Unused {name} roll over for {rule.windows} window(s){most}.")
    lines += map(_about_pack, lots)
    quarantined = await tx.db.fetchval(
        "SELECT count(*) FROM tallyd.usage_held WHERE workspace = ANY ($1::text[])", view.workspaces
    )
    if quarantined:
        lines.append(f"{quarantined:,} event(s) could not be counted: see `tallyd usage rejected`.")
    return lines


def _about_pack(pack: PackView) -> str:
    how = {"checkout": "bought", "ops": "given by an admin", "plan": "given with a plan"}
    what = f"{pack.quantity:,} {pack.meter}"
    if pack.source == "rollover":
        what += " rolled over"
    else:
        what = f"Pack {pack.pack} of {what}, {how[pack.source]}"
    parts = {"spent": pack.spent, "expired": pack.expired, "taken back": pack.taken_back}
    gone = "".join(f"{units:,} {word}, " for word, units in parts.items() if units)
    expiry = f"Expiry date: {_when(pack.expires_at)}." if pack.expires_at else "It never expires."
    return (
        f"{what} at {_when(pack.granted_at)}: {gone}{pack.remaining:,} left. {expiry}"
        + " It is spent before the quota." * (pack.spend == "first" and pack.remaining > 0)
    )


async def _against_stripe(
    ctx: Context, account_id: str, linked: bool, ask: bool
) -> tuple[str, list[Difference] | None]:
    if not linked:
        link = f"`tallyd account link {account_id} cus_...`"
        return (
            f"No Stripe customer is linked. If this account has paid, link its customer: {link}."
        ), None
    if not ask:
        return NOT_ASKED, None
    try:
        found = await sync_account(ctx.because("explain", dry_run=True), account_id)
    except BillingError as error:
        return f"Not compared with Stripe: {error.message}", None
    if not found:
        return "It matches Stripe.", []
    return f"It differs from Stripe. Run `tallyd account sync {account_id}` to fix that.", found


async def _costs_and_caps(tx: Transaction, account_id: str) -> list[str]:
    lines = [
        f"Each unit of {name} also counts as {weight:,} {paid_in}."
        for name, meter in tx.catalog.meters.items()
        for paid_in, weight in meter.costs.items()
    ]
    for meter, per, each, who, used, limit, resets_at in await tx.db.fetch(_CAPS, account_id):
        scope = "" if each == "account" else f" for each {each}"
        by = f" by {who}, who has used the most" if who else ""
        lines.append(
            f"{meter} is capped at {limit:,} per {per}{scope}: {int(used):,} used{by}. "
            f"The cap resets at {resets_at:%Y-%m-%d %H:%M} UTC."
        )
    return lines


async def _budgets(ctx: Context, account_id: str) -> list[str]:
    return [
        f"The {cap.each} {cap.who} has a budget of {cap.limit:,} {cap.meter} per {cap.per}: "
        f"{cap.used:,} used."
        for cap in await fullest_budgets(ctx, account_id)
    ]


async def held_units(ctx: Context, workspaces: list[str]) -> dict[str, int]:
    """The account's units on hold, by meter. Only the gate knows them, so without Redis none."""
    if not workspaces:
        return {}
    async with AsyncGate.from_url(ctx.settings.required("redis_url"), timeout=2) as gate:
        live = await gate.entitlements(workspaces[0])
    return {name: meter.held for name, meter in live.meters.items() if meter.held}


async def _holds(ctx: Context, workspaces: list[str]) -> list[str]:
    return [
        f"{name}: another {units:,} are reserved for work in progress."
        for name, units in (await held_units(ctx, workspaces)).items()
    ]
