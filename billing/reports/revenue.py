"""Monthly recurring revenue, how it moved, and what puts it at risk. Currencies are never added up."""

from datetime import datetime, timedelta
from itertools import pairwise

from pydantic import BaseModel

from billing.catalog.products import checked_currency
from billing.catalog.windows import add_months
from billing.context import Context, Transaction
from billing.errors import InvalidInput

MAX_MONTHS = 120
LISTED = 20

# Each account at the month's end, against the end of the month before.
_MOVEMENTS = """
    SELECT coalesce(sum(after), 0) AS mrr, count(*) FILTER (WHERE after > 0) AS paying_accounts,
           coalesce(sum(after) FILTER (WHERE before = 0), 0) AS new,
           coalesce(sum(after - before) FILTER (WHERE before > 0 AND after > before), 0) AS expansion,
           coalesce(sum(before - after) FILTER (WHERE after > 0 AND after < before), 0) AS contraction,
           coalesce(sum(before) FILTER (WHERE after = 0), 0) AS churn
    FROM (SELECT sum(before) AS before, sum(after) AS after FROM (
              SELECT account_id, mrr AS before, 0 AS after FROM tallyd.revenue_at($1) WHERE currency = $3
              UNION ALL
              SELECT account_id, 0, mrr FROM tallyd.revenue_at($2) WHERE currency = $3
          ) ends GROUP BY account_id) accounts
"""
# Also those in which nobody pays any more, since they have a history.
_OTHER_CURRENCIES = """
    SELECT DISTINCT c.currency FROM tallyd.cost_steps c
    JOIN tallyd.subscriptions s ON s.id = c.subscription_id
    WHERE c.currency <> $1 AND c.is_paying AND c.amount > 0 AND s.account_id IS NOT NULL ORDER BY 1
"""
_TRIALS = """
    SELECT count(*) AS started, count(*) FILTER (WHERE has_paid) AS converted,
           count(*) FILTER (WHERE NOT has_paid AND status = 'trialing') AS running
    FROM (SELECT s.status, s.status IN ('active', 'past_due') AND a.subscription_id IS NOT NULL
                     AND a.assigned_plan IS NULL OR a.id IN (
                     SELECT account_id FROM tallyd.subscriptions
                     JOIN tallyd.cost_steps c ON c.subscription_id = id
                     WHERE c.is_paying AND account_id IS NOT NULL) AS has_paid
          FROM tallyd.accounts a JOIN tallyd.standings s ON s.account_id = a.id
          WHERE a.trial_ends_at IS NOT NULL AND a.created_at >= $1) trials
"""
_NEAR_CAP = f"""
    SELECT count(*) OVER () AS total, q.*, (SELECT name FROM tallyd.accounts WHERE id = q.account)
    FROM (SELECT DISTINCT ON (account_id) account_id AS account, meter, used, "limit", status
          FROM tallyd.quotas WHERE "limit" > 0 AND status <> 'ok'
          ORDER BY account_id, used / "limit" DESC) q
    ORDER BY used / "limit" DESC, account LIMIT {LISTED}
"""
_FAILED = f"""
    SELECT count(*) OVER () AS total, a.id AS account, a.name, i.*
    FROM tallyd.accounts a LEFT JOIN LATERAL (
        SELECT currency, sum(amount_due) AS amount, min(coalesce(due_at, created_at)) AS since,
               min(next_attempt_at) AS next_attempt_at
        FROM tallyd.invoices
        WHERE account_id = a.id AND status IN ('open', 'uncollectible')
          AND (failed_attempts <> '{{}}' OR due_at <= $1)
        GROUP BY currency ORDER BY max(created_at) DESC LIMIT 1
    ) i ON true
    WHERE a.payment_failed ORDER BY since, a.id LIMIT {LISTED}
"""


class Month(BaseModel):
    """`mrr` is the last month's, plus `new` and `expansion`, less `contraction` and `churn`."""

    month: str
    mrr: int
    paying_accounts: int
    new: int
    expansion: int
    contraction: int
    churn: int


class CurrencyRevenue(BaseModel):
    currency: str
    mrr: int
    paying_accounts: int


class PlanRevenue(BaseModel):
    plan: str | None
    mrr: int
    paying_accounts: int


class TrialConversion(BaseModel):
    """Of accounts created in the months shown. `percent` leaves out trials that are running."""

    started: int
    running: int
    converted: int
    percent: float | None


class NearCap(BaseModel):
    account: str
    name: str | None
    meter: str
    used: int
    limit: int
    status: str


class FailedPayment(BaseModel):
    account: str
    name: str | None
    amount: int | None
    currency: str | None
    since: datetime | None
    next_attempt_at: datetime | None


class Revenue(CurrencyRevenue):
    months: list[Month]
    plans: list[PlanRevenue]
    other_currencies: list[CurrencyRevenue]
    # Running subscriptions whose cost Stripe has not told yet. They are left out.
    unpriced_subscriptions: int
    trials: TrialConversion
    accounts_near_cap: int
    near_cap: list[NearCap]
    accounts_with_failed_payment: int
    failed_payments: list[FailedPayment]


async def revenue(ctx: Context, currency: str | None = None, months: int = 12) -> Revenue:
    """The revenue report up to the present month, in the catalog's currency unless one is named."""
    if not 1 <= months <= MAX_MONTHS:
        raise InvalidInput("invalid_request", f"months must be between 1 and {MAX_MONTHS}.")
    async with ctx.transaction() as tx:
        currency = checked_currency(currency or tx.catalog.currency)
        this_month = tx.now.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        starts = [add_months(this_month, n + 1 - months) for n in range(months)]
        history = await _monthly_movements(tx, starts, currency)
        totals = await tx.db.fetch(
            """SELECT currency, plan, grouping(plan) = 1 AS is_total, sum(mrr) AS mrr,
                      count(DISTINCT account_id) AS paying_accounts
               FROM tallyd.revenue_at($1) WHERE mrr > 0
               GROUP BY currency, ROLLUP (plan) ORDER BY currency, mrr DESC, plan""",
            tx.now,
        )
        now = {r["currency"]: CurrencyRevenue(**r) for r in totals if r["is_total"]}
        others = await tx.db.fetch(_OTHER_CURRENCIES, currency)
        unpriced = await tx.db.fetchval(
            """SELECT count(*) FROM tallyd.subscriptions WHERE account_id IS NOT NULL
               AND status IN ('active', 'past_due') AND amount IS NULL"""
        )
        [trials] = await tx.db.fetch(_TRIALS, starts[0])
        near, failed = await tx.db.fetch(_NEAR_CAP), await tx.db.fetch(_FAILED, tx.now)
    decided = trials["started"] - trials["running"]
    percent = round(100 * trials["converted"] / decided, 1) if decided else None
    return Revenue(
        currency=currency,
        mrr=history[-1].mrr,
        paying_accounts=history[-1].paying_accounts,
        months=history,
        plans=[PlanRevenue(**r) for r in totals if r["currency"] == currency and not r["is_total"]],
        other_currencies=[
            now.get(code) or CurrencyRevenue(currency=code, mrr=0, paying_accounts=0)
            for (code,) in others
        ],
        unpriced_subscriptions=unpriced,
        trials=TrialConversion(**trials, percent=percent),
        accounts_near_cap=near[0]["total"] if near else 0,
        near_cap=[NearCap(**row) for row in near],
        accounts_with_failed_payment=failed[0]["total"] if failed else 0,
        failed_payments=[FailedPayment(**row) for row in failed],
    )


async def _monthly_movements(tx: Transaction, starts: list[datetime], currency: str) -> list[Month]:
    ends = [*(start - timedelta(microseconds=1) for start in starts), tx.now]
    return [
        Month(month=f"{end:%Y-%m}", **(await tx.db.fetch(_MOVEMENTS, before, end, currency))[0])
        for before, end in pairwise(ends)
    ]
