"""What an email says. It may have waited for days, so before each try it is rechecked and rendered."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from pydantic_core import to_jsonable_python

from billing.catalog.products import plans_to_offer
from billing.context import Context, Transaction
from billing.entitlements.account import Account
from billing.entitlements.terms import terms_of
from billing.journal import Data, Journal, MailKind
from billing.notices.outbox import (
    DUE,
    DeliveryCounts,
    Notice,
    Outcome,
    record_outcomes,
    redact_error,
)
from billing.plumbing.postgres import columns
from billing.quotas.alerts import quota_email_facts, quota_facts, rearm_threshold
from billing.quotas.figures import Figures, load_figures
from billing.quotas.offers import PlanComparison, billing_currencies
from billing.quotas.thresholds import highest_crossed

CHUNK = 100
# `repeated`: a later mail says the same of the same meter, invoice or trial.
_CURRENT_FACTS = """
    SELECT n.id, n.account_id, n.kind, n.data,
           (SELECT status FROM tallyd.invoices WHERE id = n.data ->> 'invoice') AS invoice_status,
           (SELECT s.cancel_at IS NULL OR s.cancel_at > a.trial_ends_at
            FROM tallyd.accounts a JOIN tallyd.subscriptions s ON s.id = a.subscription_id
            WHERE a.id = n.account_id) AS renews,
           (SELECT s.cancel_at IS NULL AND s.ended_at IS NULL AND m.state <> 'skipped'
            FROM tallyd.plan_moves m JOIN tallyd.subscriptions s ON s.id = m.subscription_id
            WHERE n.kind = 'plan_changing' AND m.subscription_id = n.data ->> 'subscription'
           ) AS move_stands,
           (SELECT true FROM tallyd.notices later
            WHERE later.account_id = n.account_id AND later.channel = 'email'
              AND later.kind = n.kind AND later.state IN ('pending', 'sent')
              AND (coalesce((later.data ->> 'attempt')::int, 0), later.id)
                > (coalesce((n.data ->> 'attempt')::int, 0), n.id)
              AND later.data @> jsonb_strip_nulls(jsonb_build_object(
                      'meter', n.data -> 'meter', 'threshold', n.data -> 'threshold',
                      'invoice', n.data -> 'invoice'))
            LIMIT 1) AS repeated
    FROM tallyd.notices n WHERE n.id = ANY ($1::bigint[]) ORDER BY n.id
"""


async def recheck_and_render(
    ctx: Context, tx: Transaction, notices: Sequence[Notice], *, may_have_arrived: bool = False
) -> list[Outcome]:
    """Renders emails afresh, and returns outcomes for those no longer true or unable to be sent.

    Those that may have arrived keep their text, so that their idempotency key still covers them.
    """
    verdicts = await check_relevance(tx, [notice.id for notice in notices])
    doubt = " An earlier attempt may have been delivered." if may_have_arrived else ""
    ended, facts = [], {}
    for notice in notices:
        if isinstance(verdict := verdicts[notice.id], Outdated):
            ended.append(Outcome(notice, "dropped", f"No longer true: {verdict}.{doubt}"))
            if verdict.rearms:
                await rearm_threshold(tx, notice.account, *verdict.rearms)
        else:
            facts[notice] = verdict
    return ended if may_have_arrived else ended + await _render_and_store(ctx, tx, facts)


async def render_without_sending(
    ctx: Context, progress: DeliveryCounts, after: int = 0
) -> int | None:
    """Renders a chunk of the emails past the id `after` that will not be sent. Returns its last id."""
    async with ctx.transaction() as tx:
        rows = await tx.db.fetch(
            f"""SELECT id, account_id, kind, data
                FROM tallyd.notices WHERE channel = 'email' AND subject IS NULL AND id > $1 AND {DUE}
                ORDER BY id LIMIT {CHUNK} FOR UPDATE SKIP LOCKED""",
            after,
        )
        if not rows:
            return None
        facts = {Notice(*row[:3]): row["data"] for row in rows}
        if not ctx.settings.mail_service:
            ended = await _render_and_store(ctx, tx, facts)
        else:
            ended = await recheck_and_render(ctx, tx, list(facts))
        rendered = facts.keys() - {outcome.notice for outcome in ended}
        if not ctx.settings.mail_service:
            ended += (Outcome(notice, "kept") for notice in facts if notice in rendered)
        elif ctx.dry_run and ctx.settings.email_from:
            ended += (Outcome(notice, "sent") for notice in facts if notice in rendered)
        await record_outcomes(tx, ended)
    progress.add(ended)
    last: int = rows[-1]["id"]
    return last


async def _render_and_store(
    ctx: Context, tx: Transaction, facts: Mapping[Notice, Data]
) -> list[Outcome]:
    """Stores each email's rendered text. Returns outcomes for those that could not be rendered."""
    # Jinja2 is loaded only by a worker that has mail to write.
    from billing.notices.rendering import BrokenTemplate, render

    figures = {f.account.id: f for f in await load_figures(tx, {n.account for n in facts})}
    billed_in = await billing_currencies(tx, figures)
    journal, mails, ended = Journal(ctx.cause), [], []
    for notice, data in facts.items():
        owner = figures[notice.account].account
        account, address = owner.id, owner.email
        bought = {
            "seats": terms_of(owner, tx.catalog, tx.now).seats,
            "addons": owner.addons,
            "billed_in": billed_in.get(account),
        }
        if not address:
            ended.append(Outcome(notice, "skipped", "The account has no email address."))
            message = f"The account {account!r} has no email address, so it gets no billing emails."
            journal.alert_ops(f"no_address:{account}", message, account)
            continue
        plans = PlanComparison(
            figures[account], tx.catalog, tx.now, currency=billed_in.get(account)
        )
        suggested = _suggested_plan(plans, data)
        can_upgrade = bool(suggested) or plans.can_upgrade(data.get("meter"))
        try:
            mail = render(
                ctx.settings,
                tx.catalog,
                notice.kind,
                account,
                {**data, **bought, "suggested_plan": suggested, "can_upgrade": can_upgrade},
                owner.name,
                owner.locale,
            )
        except BrokenTemplate as error:
            ended.append(Outcome(notice, "parked", redact_error(ctx, error.message)))
            continue
        mails.append((notice.id, address, mail.subject, mail.text, mail.html))
    await tx.db.execute(
        """UPDATE tallyd.notices n
           SET recipient = m.recipient, subject = m.subject, text_body = m.text, html_body = m.html
           FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[], $5::text[])
               AS m (id, recipient, subject, text, html)
           WHERE n.id = m.id AND n.id = ANY ($1)""",
        *columns(mails, 5),
    )
    await journal.write(tx)
    return ended


def _suggested_plan(plans: PlanComparison, data: Data) -> str | None:
    """The plan that an email's button names. After a trial, the one that was tried comes first."""
    tried = data.get("trial_plan")
    if data.get("plan", tried) == plans.account.plan:
        offers = plans.offers(data.get("meter"))
    else:
        # It is not about the present plan, so today's usage does not bear on it.
        offers = plans_to_offer(plans.catalog, tried or data.get("plan"), on_trial=bool(tried))
        offers = plans.buyable(offers)
    return tried if tried in offers else next(iter(offers), None)


class Outdated(Exception):
    """Why an email is no longer true. `rearms` is the quota alert, if any, that may be due again."""

    def __init__(self, reason: str, *, rearms: tuple[str, int] | None = None) -> None:
        super().__init__(reason)
        self.rearms = rearms


@dataclass(frozen=True)
class _PendingEmail:
    tx: Transaction
    figures: Figures
    account: Account
    data: Data
    row: Any

    def time(self, name: str) -> datetime:
        return datetime.fromisoformat(self.data[name])


async def check_relevance(tx: Transaction, ids: Sequence[int]) -> dict[int, Data | Outdated]:
    """For each mail, its facts as they are now, or why it must not be sent."""
    rows = await tx.db.fetch(_CURRENT_FACTS, ids)
    figures = {f.account.id: f for f in await load_figures(tx, {row[1] for row in rows})}
    verdicts: dict[int, Data | Outdated] = {}
    for row in rows:
        id, account_id, kind, data = row[:4]
        own = figures[account_id]
        try:
            if row["repeated"]:
                raise Outdated("a later email replaces it")
            email = _PendingEmail(tx, own, own.account.as_of(tx.now, tx.catalog), data, row)
            verdicts[id] = data | to_jsonable_python(RELEVANCE_CHECKS[kind](email))
        except Outdated as outdated:
            verdicts[id] = outdated
    return verdicts


def _quota(email: _PendingEmail) -> Data:
    catalog, now, account = email.tx.catalog, email.tx.now, email.account
    meter, threshold = email.data["meter"], email.data["threshold"]
    quota = email.figures.quotas(catalog, now).get(meter)
    if account.plan is None:
        raise Outdated("the account has no plan now", rearms=(meter, threshold))
    if quota is None or quota.limit is None:
        raise Outdated("the quota no longer applies")
    window = account.window(catalog, now)
    reached = highest_crossed(quota.used, quota.limit, [threshold, *catalog.alerts.thresholds]) or 0
    if reached < threshold:
        if email.data["resets_at"] and email.time("resets_at") <= now:
            raise Outdated("the quota has reset")
        raise Outdated(f"usage is now {quota.used:,} of {quota.limit:,}", rearms=(meter, threshold))
    if reached > threshold:
        raise Outdated(f"usage has since reached {reached}% of the quota")
    facts = quota_facts(catalog, account.plan, meter, window, quota)
    return {**facts, **quota_email_facts(email.tx, email.figures, meter)}


def _trial_ending(email: _PendingEmail) -> Data:
    account, ends = email.account, email.time("trial_ends_at")
    if account.status != "trialing" or ends <= email.tx.now:
        raise Outdated("the trial is over")
    if account.trial_ends_at != ends:
        raise Outdated("the trial's end has moved")
    facts: dict[str, object] = {"trial_plan": account.plan or email.data["trial_plan"]}
    if account.subscription_id:
        facts |= {"subscription": account.subscription_id, "renews": email.row["renews"]}
    return facts


def _trial_expired(email: _PendingEmail) -> Data:
    if email.account.status == "trialing":
        raise Outdated("the account is on trial again")
    if email.account.status != "expired":
        raise Outdated("the account has since subscribed, or been given a plan")
    return {"plan": email.account.plan}


def _payment_failed(email: _PendingEmail) -> Data:
    status, account = email.row["invoice_status"], email.account
    if status == "paid":
        raise Outdated("the invoice has been paid")
    if status == "void" and not email.data.get("voided"):
        raise Outdated("the invoice has been voided")
    if email.data.get("access") == "ended":
        if account.status != "canceled":
            raise Outdated("the account has a plan again")
    elif not account.payment_failed:
        raise Outdated("no failed payment is outstanding")
    return {}


def _deletion_warning(email: _PendingEmail) -> Data:
    if email.account.delete_after != email.time("delete_after"):
        raise Outdated("the account is no longer due for deletion on that date")
    return {}


def _plan_changing(email: _PendingEmail) -> Data:
    # One that is late still goes, since the customer's price has changed.
    if not (email.data["called_off"] or email.row["move_stands"]):
        raise Outdated("the subscription is no longer to be moved")
    return {"is_late": email.time("at") <= email.tx.now}


# Each returns the facts that may have changed, or raises Outdated.
RELEVANCE_CHECKS: dict[MailKind, Callable[[_PendingEmail], Data]] = {
    "quota_warning": _quota,
    "quota_exceeded": _quota,
    "trial_ending": _trial_ending,
    "trial_expired": _trial_expired,
    "payment_failed": _payment_failed,
    "deletion_warning": _deletion_warning,
    "plan_changing": _plan_changing,
}
