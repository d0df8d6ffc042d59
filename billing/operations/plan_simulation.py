"""Past usage set against the quotas of a proposed catalog."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from math import ceil

from billing.catalog.model import Catalog
from billing.catalog.windows import Window
from billing.context import Context, Transaction
from billing.entitlements.account import Account
from billing.entitlements.terms import Terms, plan_terms, terms_of
from billing.errors import InvalidInput
from billing.operations.projection import Page, project_accounts
from billing.quotas.figures import Figures
from billing.usage.counters import find_drift

MAX_WINDOWS = 24
CAVEAT = (
    "Demand that was refused was never recorded, so an account that hit its quota may have wanted "
    "more. Each account is judged by today's plan, seats, add-ons and overrides, without packs, "
    "grants, grace or caps."
)
_SECOND = timedelta(seconds=1)
_COUNTERS = """
    SELECT account_id, meter, window_start, used::text FROM tallyd.counters
    WHERE account_id = ANY ($1::text[]) AND window_start >= $2 AND window_start <= $3
"""
_MRR = """
    SELECT s.account_id, r.currency, r.mrr FROM tallyd.subscriptions s, LATERAL (
        SELECT * FROM tallyd.revenue_at($2) WHERE subscription_id = s.id OFFSET 0) r
    WHERE s.account_id = ANY ($1::text[])
"""

# By meter, and then by the start of each window.
Usage = dict[str, dict[datetime, int]]


@dataclass
class Spread:
    """How a meter's usage is spread over a plan's accounts, each in its busiest window."""

    meter: str
    # The plan's own, as proposed.
    quota: int | None
    would_hit_quota: int
    # Rounded up to three digits.
    p50: int
    p90: int
    p99: int
    max: int


@dataclass
class SimulatedPlan:
    plan: str
    accounts: int = 0
    # Those that reached a quota in any of the windows: a deployed one, and a proposed one.
    hit_quota: int = 0
    would_hit_quota: int = 0
    # What the latter pay a month: in the catalog's currency, and by any other.
    mrr_at_risk: int = 0
    other_mrr_at_risk: dict[str, int] = field(default_factory=dict)
    meters: list[Spread] = field(default_factory=list)


@dataclass
class Simulation:
    windows: int
    currency: str
    plans: list[SimulatedPlan]
    caveat: str = CAVEAT


@dataclass
class _Histogram:
    """Usage is counted by its first three digits, so that memory does not grow with the accounts."""

    counts: Counter[int] = field(default_factory=Counter)
    largest: int = 0
    hits: int = 0

    def add(self, used: int, is_hit: bool) -> None:
        step = 10 ** max(len(str(used)) - 3, 0)
        self.counts[-(-used // step) * step] += 1
        self.largest, self.hits = max(self.largest, used), self.hits + is_hit

    def percentile(self, percent: int) -> int:
        left = ceil(self.counts.total() * percent / 100)
        for used in sorted(self.counts):
            if (left := left - self.counts[used]) <= 0:
                return min(used, self.largest)
        return 0


async def simulate_plans(ctx: Context, proposed: Catalog, windows: int = 3) -> Simulation:
    """Runs each account's last windows, the open one included, against the catalog. It only reads."""
    if not 1 <= windows <= MAX_WINDOWS:
        raise InvalidInput("invalid_windows", f"--windows must be from 1 to {MAX_WINDOWS}.")
    deployed = await ctx.catalog()
    plans = {key: SimulatedPlan(key) for key in proposed.plans}
    spreads: dict[tuple[str, str], _Histogram] = defaultdict(_Histogram)
    repricing = _changed_costs(deployed, proposed)

    async def visit(page: Page) -> None:
        now, at_risk = page.before.now, {}
        past = await _recorded(page.before, [each.before for each in page.accounts], windows)
        moved = [each.after for each in page.accounts if each.recounted]
        recounted = await _recounted(page.after, moved, windows) if moved else {}
        for before, after, _ in page.accounts:
            id = before.account.id
            old, new = (
                terms_of(before.account, deployed, now),
                terms_of(after.account, proposed, now),
            )
            if (key := new.plan or old.plan) is None:
                continue
            plan = plans.get(key) or plans.setdefault(key, SimulatedPlan(key))
            plan.accounts += 1
            usage = past[id]
            plan.hit_quota += any(_hits(old, name, _peak(usage, name)) for name in deployed.meters)
            if id in recounted:
                usage = recounted[id] | _kept_gauges(usage, after, page)
            usage = _repriced(usage, repricing) if repricing else usage
            for meter in proposed.meters:
                peak = _peak(usage, meter)
                spreads[key, meter].add(peak, is_hit := _hits(new, meter, peak))
                if is_hit:
                    at_risk[id] = plan
        for plan in at_risk.values():
            plan.would_hit_quota += 1
        for id, currency, mrr in await page.before.db.fetch(_MRR, list(at_risk), now):
            if currency == proposed.currency:
                at_risk[id].mrr_at_risk += mrr
            else:
                others = at_risk[id].other_mrr_at_risk
                others[currency] = others.get(currency, 0) + mrr

    await project_accounts(ctx, deployed, proposed, visit)
    for (key, meter), seen in spreads.items():
        p50, p90, p99 = map(seen.percentile, (50, 90, 99))
        quota = plan_terms(proposed, key).quotas[meter]
        plans[key].meters.append(Spread(meter, quota, seen.hits, p50, p90, p99, seen.largest))
    return Simulation(windows, proposed.currency, list(plans.values()))


def _peak(usage: Usage, meter: str) -> int:
    return max(0, *usage[meter].values()) if meter in usage else 0


def _hits(terms: Terms, meter: str, used: int) -> bool:
    quota = terms.whole_quotas[meter]
    return quota is not None and used >= max(quota, 1)


def _last_windows(account: Account, tx: Transaction, count: int) -> list[Window]:
    found = [account.window(tx.catalog, tx.now)]
    while len(found) < count:
        found.append(account.window(tx.catalog, found[-1].start - _SECOND))
    return found


async def _counters(tx: Transaction, since: dict[str, datetime]) -> dict[str, Usage]:
    """The accounts' stored counters, of the windows that start at each one's own time or later."""
    usage: dict[str, Usage] = {id: {} for id in since}
    earliest = min(since.values(), default=tx.now)
    for id, meter, start, used in await tx.db.fetch(_COUNTERS, list(since), earliest, tx.now):
        if start >= since[id]:
            usage[id].setdefault(meter, {})[start] = int(used)
    return usage


async def _recorded(tx: Transaction, page: list[Figures], count: int) -> dict[str, Usage]:
    since = {each.account.id: _last_windows(each.account, tx, count)[-1].start for each in page}
    usage = await _counters(tx, since)
    # A gauge has a counter only once its window has closed.
    for meter in tx.catalog.meters_of("latest"):
        for figures in page:
            value = figures.used(tx.catalog, meter, figures.account.window(tx.catalog, tx.now))
            usage[figures.account.id].setdefault(meter, {})[tx.now] = value
    return usage


async def _recounted(tx: Transaction, page: list[Figures], count: int) -> dict[str, Usage]:
    """Sums and users in the proposed catalog's windows, as the summaries have them."""
    windows = {each.account.id: _last_windows(each.account, tx, count) for each in page}
    stored = await _counters(tx, {id: own[-1].start for id, own in windows.items()})
    usage: dict[str, Usage] = {
        id: {
            meter: {start: stored[id].get(meter, {}).get(start, 0) for start, _ in own}
            for meter in tx.catalog.meters
        }
        for id, own in windows.items()
    }
    spans = [(id, *window) for id, own in windows.items() for window in own]
    for drift in await find_drift(tx, spans):
        usage[drift.account][drift.meter][drift.window_start] = drift.truth
    return usage


def _kept_gauges(recorded: Usage, after: Figures, page: Page) -> Usage:
    """The proposed catalog's gauges. One that was no gauge before has only its present value."""
    catalog, now = page.after.catalog, page.after.now
    were_gauges = page.before.catalog.meters_of("latest")
    return {
        meter: recorded[meter]
        if meter in were_gauges
        else {now: after.used(catalog, meter, after.account.window(catalog, now))}
        for meter in catalog.meters_of("latest")
    }


def _changed_costs(deployed: Catalog, proposed: Catalog) -> dict[tuple[str, str], int]:
    """By (meter, the meter that it is paid in): how much more each unit would cost."""
    more: Counter[tuple[str, str]] = Counter()
    for catalog, sign in ((proposed, 1), (deployed, -1)):
        for name, meter in catalog.meters.items():
            for paid_in, weight in meter.costs.items():
                more[name, paid_in] += sign * weight
    return {key: n for key, n in more.items() if n and key[0] in proposed.meters}


def _repriced(usage: Usage, more: dict[tuple[str, str], int]) -> Usage:
    """The usage at the proposed costs, taking it that all of it was charged at the deployed ones."""
    repriced = {meter: dict(windows) for meter, windows in usage.items()}
    for (meter, paid_in), extra in more.items():
        for start, used in usage.get(meter, {}).items():
            paid = repriced.setdefault(paid_in, {})
            paid[start] = paid.get(start, 0) + extra * used
    return repriced
