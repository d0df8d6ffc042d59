"""Another plan, as one account would find it: what would fall, and whether it would be blocked.

Plans need not form one ladder, so a higher plan can have a lower quota. What to offer, and whether
a change applies at once, both follow from `PlanComparison`.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal

from pydantic import BaseModel

from billing.catalog.model import CapKind, Catalog, Each, Per
from billing.catalog.products import currencies, lacks_currency, plans_to_offer, unpriced_plans
from billing.context import Context, Transaction
from billing.entitlements.account import Account, unknown_account
from billing.entitlements.paid_quota import prorated_as_changed
from billing.entitlements.terms import Terms, terms_of
from billing.plumbing.formatting import format_number
from billing.quotas.figures import Figures, Quota, load_figures

Kind = Literal["quota", "cap", "limit", "rate_limit", "feature", "retention_months"]


class Reduction(BaseModel):
    """Something that a change lowers or takes away. Null is unlimited, and a feature has no figures."""

    kind: Kind
    name: str
    before: int | None = None
    after: int | None = None
    # For a cap.
    per: Per | None = None
    each: Each | None = None


def describe_reduction(each: Reduction, catalog: Catalog, locale: str | None = None) -> str:
    """Such as `events: 500, down from 1,000`."""
    name = each.name.replace("_", " ")
    if each.after is None:
        return f"{name}: no longer included"
    label = {
        "quota": catalog.meter_label(each.name),
        "cap": f"{catalog.meter_label(each.name)} per {each.per} for each {each.each}",
        "rate_limit": f"{name} per minute",
        "retention_months": f"months of {name}",
    }.get(each.kind, name)
    before = "unlimited" if each.before is None else format_number(each.before, locale)
    return f"{label}: {format_number(each.after, locale)}, down from {before}"


def reductions(before: Terms, after: Terms) -> list[Reduction]:
    """All in which `after` gives less than `before`."""

    def fallen(
        kind: Kind, old: Mapping[str, int | None], new: Mapping[str, int | None]
    ) -> Iterator[Reduction]:
        for name, figure in new.items():
            if _is_less(figure, old.get(name)):
                yield Reduction(kind=kind, name=name, before=old.get(name), after=figure)

    caps = (
        Reduction(kind="cap", name=cap.meter, before=had, after=limit, per=cap.per, each=cap.each)
        for cap, limit in after.caps.items()
        if _is_less(limit, had := before.caps.get(cap))
    )
    lost = (name for name in before.features if name not in after.features)
    kept_for = ({"usage history": terms.retention_months} for terms in (before, after))
    return [
        *fallen("quota", before.whole_quotas, after.whole_quotas),
        *caps,
        *fallen("limit", before.limits, after.limits),
        *fallen("rate_limit", before.rate_limits, after.rate_limits),
        *(Reduction(kind="feature", name=name) for name in lost),
        *fallen("retention_months", *kept_for),
    ]


def _is_less(one: int | None, other: int | None) -> bool:
    return one is not None and (other is None or one < other)


def extra_cost(catalog: Catalog, old: str | None, new: str | None) -> int | None:
    """How much more `new` costs than `old`, at an interval of both. None if that cannot be said."""
    if old not in catalog.plans or new not in catalog.plans:
        return None
    if bool(catalog.per_seat(old)) != bool(catalog.per_seat(new)):
        return None
    for interval, offer in catalog.plans[old].offers.items():
        rival = catalog.plans[new].offers.get(interval)
        if rival and rival.amount is not None and offer.amount is not None:
            return rival.amount - offer.amount
    return None


def is_step_up(catalog: Catalog, old: str | None, new: str | None) -> bool:
    """Whether `new` is listed after `old`, or costs more."""
    return catalog.rank(new) > catalog.rank(old) or (extra_cost(catalog, old, new) or 0) > 0


@dataclass(frozen=True)
class PlanComparison:
    """Compares plans by an account's usage now, with its add-ons, overrides, grants and packs."""

    figures: Figures
    catalog: Catalog
    now: datetime
    # What it has used of its caps, where the caller knows.
    caps_used: Mapping[CapKind, int] = field(default_factory=dict)
    # Of its running subscription, which binds what it buys.
    currency: str | None = None

    @property
    def account(self) -> Account:
        return self.figures.account.as_of(self.now, self.catalog)

    def adds_block(self, plan: str | None) -> bool:
        """Whether the plan would refuse usage that is allowed now."""
        return bool(self._blocks(self._on(plan)) - self._blocks_now())

    def lifts_block(self, plan: str | None) -> bool:
        """Whether the plan would allow usage that is refused now, and refuse no other."""
        return self._blocks(self._on(plan)) < self._blocks_now()

    def offers(self, meter: str | None = None) -> list[str]:
        """The plans to offer, from the lowest. With a `meter`, only those that give more of it."""
        return self._helpful(self.buyable(plans_to_offer(self.catalog, None)), meter)

    def buyable(self, plans: Iterable[str]) -> list[str]:
        """Those of the plans that may have a price in its currency."""
        catalog = self.catalog
        return [
            key
            for key in plans
            if not lacks_currency(catalog, catalog.plans[key].offers.values(), self.currency)
        ]

    def can_upgrade(self, meter: str | None) -> bool:
        """Whether any plan would help: one to offer, or a higher one that is sold without a price."""
        catalog, own = self.catalog, self.account.plan
        unpriced = [key for key in unpriced_plans(catalog) if is_step_up(catalog, own, key)]
        return bool(self.offers(meter) or self._helpful(unpriced, meter))

    def _helpful(self, plans: Iterable[str], meter: str | None) -> list[str]:
        account, is_blocked = self.account, bool(self._blocks_now())

        def helps(plan: str) -> bool:
            if meter and not self._gives_more(plan, meter):
                return False
            if self.lifts_block(plan):
                return True
            # A trial's own plan is still to be bought.
            is_tried = account.on_own_trial and plan == account.plan
            is_next = is_tried or is_step_up(self.catalog, account.plan, plan)
            return is_next and not is_blocked and not self.adds_block(plan)

        return list(filter(helps, plans))

    def _gives_more(self, plan: str, meter: str) -> bool:
        old, new = (self._quotas(each).get(meter) for each in (self.figures, self._on(plan)))
        if old is None or new is None:
            return True
        has_more = _is_less(old.limit, new.limit) or new.used < old.used
        return has_more and new.status != "hard_limit"

    def _on(self, plan: str | None) -> Figures:
        """The figures once it has subscribed to the plan, which may begin its count anew."""
        account, catalog = self.account, self.catalog
        resets = account.on_own_trial and catalog.trial and catalog.trial.reset_on_subscribe
        has_period = account.interval is not None
        starts_anew = resets or (catalog.window == "billing_month" and not has_period)
        seats = account.quantity if catalog.per_seat(account.plan) else None
        moved = replace(account, plan=plan, status="active", quantity=seats)
        moved = prorated_as_changed(account, moved, catalog, self.now)
        return replace(
            self.figures, account=moved, counters={} if starts_anew else self.figures.counters
        )

    def _quotas(self, figures: Figures) -> dict[str, Quota]:
        return figures.quotas(self.catalog, self.now)

    def _blocks_now(self) -> set[str | CapKind]:
        return self._blocks(self.figures) if self.account.plan else set()

    def _blocks(self, figures: Figures) -> set[str | CapKind]:
        """The quotas and caps that are used up. One of 0 that nobody has met does not count."""
        quotas, caps = self._quotas(figures), terms_of(figures.account, self.catalog, self.now).caps
        return {
            *(name for name, each in quotas.items() if each.used and each.status == "hard_limit"),
            *(
                cap
                for cap, used in self.caps_used.items()
                if used and used >= caps.get(cap, used + 1)
            ),
        }


async def billing_currencies(tx: Transaction, account_ids: Iterable[str]) -> dict[str, str]:
    """The currency of each account's running subscription, if the catalog has more than one."""
    if len(currencies(tx.catalog)) == 1:
        return {}
    rows = await tx.db.fetch(
        """SELECT DISTINCT ON (account_id) account_id, currency FROM tallyd.subscriptions
           WHERE account_id = ANY ($1::text[]) AND currency IS NOT NULL
             AND status NOT IN ('incomplete', 'incomplete_expired', 'canceled')
           ORDER BY account_id, plan IS NULL, created_at DESC""",
        list(account_ids),
    )
    return {row["account_id"]: row["currency"] for row in rows}


async def compare_plans(ctx: Context, account_id: str) -> PlanComparison:
    """For a cap on each user or workspace, the busiest counts."""
    async with ctx.transaction() as tx:
        if not (found := await load_figures(tx, [account_id])):
            raise unknown_account(account_id)
        query = """SELECT meter, per, "each", max(used) FROM tallyd.caps
                   WHERE account_id = $1 AND NOT has_own_limit GROUP BY 1, 2, 3"""
        rows = await tx.db.fetch(query, account_id) if tx.catalog.cap_kinds else []
        currency = (await billing_currencies(tx, [account_id])).get(account_id)
    caps_used = {CapKind(*row[:3]): int(row[3]) for row in rows}
    return PlanComparison(found[0], tx.catalog, tx.now, caps_used, currency)
