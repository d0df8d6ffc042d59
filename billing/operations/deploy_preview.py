"""The preview of a deploy: each change, whom it reaches, what follows, and whether to refuse it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any, NamedTuple, get_args

from pydantic import TypeAdapter

from billing.catalog.diff import Edit, Path, diff_catalogs
from billing.catalog.model import MONTHS, Catalog
from billing.catalog.products import catalog_prices
from billing.context import Context
from billing.entitlements.terms import Terms, plan_terms, terms_of
from billing.errors import HarmfulDeploy, NewerVersion
from billing.migrations import pending
from billing.operations.catalog_deploy import (
    Overtaken,
    activate_catalog,
    active_body,
    refuse_lost_plans,
)
from billing.operations.deploy_effects import (
    Consequence,
    Kind,
    consequences_of_terms,
    differing_terms,
    emails_due,
    least_announced,
    newly_blocked,
    stranded,
)
from billing.operations.projection import Page, Projected, project_accounts
from billing.stripe.models import PricedItems
from billing.subscriptions.mirror.plan_mapping import matching_plans, plan_price

EXAMPLES = 3
_TERMS = {each.name for each in fields(Terms)}
_ITEMS = TypeAdapter(PricedItems)
# A subscription's first stored version is of its newest second. Text sorts far faster than jsonb.
_ITEMS_PAID_FOR = """
    SELECT items::jsonb, count(DISTINCT account_id), min(account_id)
    FROM (SELECT (versions #>> '{0,state,terms}') COLLATE "C" AS items, account_id
          FROM tallyd.subscriptions
          WHERE status IN ('active', 'trialing', 'past_due') AND versions <> '[]'
            AND account_id IS NOT NULL) s
    GROUP BY items
"""
_BILLED_IN = """
    SELECT count(DISTINCT account_id), (array_agg(DISTINCT account_id ORDER BY account_id))[1:$2]
    FROM tallyd.subscriptions
    WHERE status IN ('active', 'trialing', 'past_due') AND currency = $1 AND account_id IS NOT NULL
"""


@dataclass
class CatalogChange:
    path: str
    before: Any
    after: Any
    # How many it reaches.
    accounts: int | None


@dataclass
class Effect:
    kind: Kind
    message: str
    harmful: bool
    accounts: int = 0
    # The first ids.
    examples: list[str] = field(default_factory=list)


@dataclass
class Preview:
    """The counts are None where they cannot be known, and `note` then says why."""

    changes: list[CatalogChange] = field(default_factory=list)
    effects: list[Effect] = field(default_factory=list)
    accounts_blocked: int | None = 0
    emails: int | None = 0
    emails_by_kind: dict[str, int] = field(default_factory=dict)
    harmful: bool | None = False
    note: str | None = None

    def is_refused(self, catalog: Catalog, force: bool = False) -> bool:
        return bool(self.harmful) and catalog.protect_customers and not force

    def lines(self) -> list[str]:
        """The preview in plain words."""
        lines = [
            f"{change.path}: {_describe_change(change)}"
            + ("" if change.accounts is None else f" (reaches {_accounts(change.accounts)})")
            for change in self.changes
        ]
        lines += [describe_effect(effect) for effect in self.effects]
        if self.note:
            return [*lines, self.note]
        kinds = ", ".join(f"{n:,} {kind}" for kind, n in self.emails_by_kind.items())
        return [
            *lines,
            f"Accounts blocked at once: {self.accounts_blocked:,}. Emails: {self.emails:,}"
            + (f" ({kinds})." if kinds else "."),
        ]


def _accounts(count: int) -> str:
    return f"{count:,} account{'s' * (count != 1)}"


def describe_effect(effect: Effect) -> str:
    more = ", …" * (effect.accounts > len(effect.examples))
    examples = f" ({', '.join(effect.examples)}{more})" if effect.examples else ""
    return f"{effect.message}: {_accounts(effect.accounts)}{examples}."


def _describe_change(change: CatalogChange) -> str:
    table, *rest = change.path.split(".", 3)
    is_allowance = table == "plans" and rest[1:2] in (["quotas"], ["limits"], ["rate_limits"])
    before, after = change.before, change.after
    if is_allowance:
        before, after = ("unlimited" if each is None else each for each in (before, after))
    if before is None:
        return "added" if after == {} else f"added, as {_text(after)}"
    if after is None:
        return "removed" if before == {} else f"removed; was {_text(before)}"
    return f"{_text(before)} -> {_text(after)}"


def _text(value: Any) -> str:
    match value:
        case None:
            return "unlimited"
        case bool():
            return str(value).lower()
        case int():
            return f"{value:,}"
        case list():
            return f"[{', '.join(map(_text, value))}]"
        case dict():
            return "{" + ", ".join(f"{key} = {_text(item)}" for key, item in value.items()) + "}"
    return str(value)


async def activate_if_safe(
    ctx: Context,
    catalog: Catalog,
    *,
    even_if_replaced: bool,
    even_if_newer: bool = False,
    force: bool = False,
    show: Callable[[Preview], object] | None = None,
) -> bool:
    """`activate_catalog` after a preview, which `show` is given and `protect_customers` judges.

    The preview takes no lock, so it is made again if another deploy comes in between.
    """
    while True:
        async with ctx.pool.acquire() as db:
            active = await active_body(db)
            deploys = even_if_replaced or not await db.fetchval(
                "SELECT true FROM tallyd.catalogs WHERE body = $1", catalog.to_store()
            )
        if deploys and (show or (catalog.protect_customers and not force)):
            preview = await preview_deploy(ctx, catalog)
            if show:
                show(preview)
            if preview.is_refused(catalog, force):
                harms = "".join(f"\n  {describe_effect(e)}" for e in preview.effects if e.harmful)
                raise HarmfulDeploy(
                    f"The catalog was not deployed, because of protect_customers:{harms}\n"
                    "If that is what you want, deploy it with --force."
                )
        with suppress(Overtaken):
            return await activate_catalog(
                ctx,
                catalog,
                even_if_replaced=even_if_replaced,
                even_if_newer=even_if_newer,
                replacing=active,
            )


async def preview_deploy(ctx: Context, proposed: Catalog) -> Preview:
    """What deploying this catalog would do now. It writes nothing, whatever the schema's version.

    Raises `ConfigError` if the catalog drops a plan in use, as its deploy would.
    """
    async with ctx.pool.acquire() as db:
        waiting = await pending(db)
        body = None if 1 in waiting else await active_body(db)
    if body is None:
        return Preview(note="This is the database's first catalog.")
    try:
        deployed = Catalog.stored(body)
    except NewerVersion:
        return _uncounted([], "A newer tallyd deployed the catalog, so this one cannot compare it.")
    if deployed.to_store() == proposed.to_store():
        return Preview(note="The catalog is unchanged.")
    edits = diff_catalogs(deployed, proposed)
    if waiting:
        return _uncounted(
            edits,
            f"The effects cannot be counted until {len(waiting)} migration(s) are applied. To "
            "apply only those, run `tallyd migrate` with the file that is deployed.",
        )
    async with ctx.pool.acquire() as db:
        await refuse_lost_plans(db, proposed)
    count = _Count(deployed, proposed, edits, ctx.settings.enforce)
    for plan in proposed.plans.keys() & deployed.plans.keys():
        for each in count.outcome(plan_terms(deployed, plan), plan_terms(proposed, plan), ())[1]:
            count.add(each, 0)
    await project_accounts(ctx, deployed, proposed, count.visit)
    await _add_overruled_prices(ctx, proposed, count)
    await _add_dropped_currencies(ctx, deployed, proposed, count)
    return count.preview()


def _uncounted(edits: list[Edit], note: str) -> Preview:
    changes = [CatalogChange(".".join(path), old, new, None) for path, old, new in edits]
    return Preview(changes, accounts_blocked=None, emails=None, harmful=None, note=note)


class _Outcome(NamedTuple):
    """What accounts with like terms and add-ons share."""

    reached_by: list[Path]
    consequences: list[Consequence]
    terms_differ: bool
    least_announced: float


class _Count:
    """The running totals of a preview, which do not grow with the number of accounts."""

    def __init__(self, old: Catalog, new: Catalog, edits: list[Edit], enforced: bool) -> None:
        self._old, self._new, self._edits, self._enforced = old, new, edits, enforced
        self._reached: Counter[Path] = Counter()
        self._effects: dict[Consequence, Effect] = {}
        self._emails: Counter[str] = Counter()
        self._blocked = 0
        self.outcome = lru_cache(1024)(self._outcome)

    def _outcome(self, old: Terms, new: Terms, addons: tuple[str, ...]) -> _Outcome:
        differing = differing_terms(old, new)
        return _Outcome(
            [e.path for e in self._edits if _reaches(e.path, old, new, addons, differing)],
            list(consequences_of_terms(self._old, old, self._new, new)),
            bool(differing),
            least_announced(self._new, new),
        )

    def add(self, consequence: Consequence, accounts: int, *examples: str) -> None:
        if (effect := self._effects.get(consequence)) is None:
            effect = self._effects[consequence] = Effect(*consequence)
        effect.accounts += accounts
        if len(effect.examples) < EXAMPLES or min(examples, default="") < effect.examples[-1]:
            effect.examples = sorted({*effect.examples, *examples})[:EXAMPLES]

    async def visit(self, page: Page) -> None:
        now, meters_differ = page.before.now, self._old.meters != self._new.meters
        exposed, near = [], []
        alike: dict[tuple[Terms, Terms, tuple[str, ...]], list[Projected]] = defaultdict(list)
        for each in page.accounts:
            old, new = each.before.account, each.after.account
            terms = terms_of(old, self._old, now), terms_of(new, self._new, now)
            alike[*terms, (*old.addons, *new.addons)].append(each)
        for shared, accounts in alike.items():
            outcome = self.outcome(*shared)
            for path in outcome.reached_by:
                self._reached[path] += len(accounts)
            for consequence in outcome.consequences:
                self.add(consequence, len(accounts), *(each.before.account.id for each in accounts))
            all_exposed = outcome.terms_differ or meters_differ
            exposed += [each for each in accounts if all_exposed or each.recounted]
            least = max(outcome.least_announced, 1)
            near += [
                after
                for _, after, _ in accounts
                if after.gauges or (after.counters and max(after.counters.values()) >= least)
            ]
        for id, consequence in stranded(page):
            self.add(consequence, 1, id)
        blocked = await newly_blocked(page, exposed) if self._enforced else {}
        self._blocked += len(blocked)
        for id, consequences in blocked.items():
            for consequence in consequences:
                self.add(consequence, 1, id)
        self._emails.update(await emails_due(page, near))

    def preview(self) -> Preview:
        order = get_args(Kind)
        effects = sorted(self._effects.values(), key=lambda e: (order.index(e.kind), e.message))
        for effect in effects:
            effect.harmful = effect.harmful and effect.accounts > 0
        return Preview(
            [CatalogChange(".".join(p), old, new, self._reached[p]) for p, old, new in self._edits],
            effects,
            self._blocked,
            self._emails.total(),
            dict(sorted(self._emails.items())),
            any(effect.harmful for effect in effects),
        )


def _reaches(
    path: Path, old: Terms, new: Terms, addons: tuple[str, ...], differing: set[Path]
) -> bool:
    """Whether an edit bears on an account. One of a key that is not named here bears on all."""
    match path:
        case ("plans", plan, *_) if plan not in (old.plan, new.plan):
            return False
        case ("plans", _, key, *rest) if key in _TERMS:
            return (key, *rest) in differing
        # Subscribers keep the plan and the price that they have.
        case ("plans", _, key, *_) if key in (*MONTHS, "for_sale"):
            return old.plan != new.plan
        case ("plans",) | ("default_plan",) | ("stripe", *_):
            return old.plan != new.plan
        case ("addons", addon, *_):
            return addon in addons
        case ("meters" | "window" | "alerts", *_):
            return new.plan is not None
        case ("packs" | "trial" | "schedules" | "protect_customers", *_):
            return False
    return True


async def _add_dropped_currencies(ctx: Context, old: Catalog, new: Catalog, count: _Count) -> None:
    """Finds prices that lose a currency in which subscriptions run, whatever their plan."""
    had = {each.place: {each.currency, *each.offer.currencies} for each in catalog_prices(old)}
    for price in catalog_prices(new):
        for code in had.get(price.place, set()) - {price.currency, *price.offer.currencies}:
            accounts, examples = await ctx.pool.fetchrow(_BILLED_IN, code, EXAMPLES) or (0, [])
            if accounts:
                message = (
                    f"{price.place} loses its amount in {code.upper()}, in which subscriptions run"
                )
                count.add(Consequence("currency_dropped", message), accounts, *examples)


async def _add_overruled_prices(ctx: Context, catalog: Catalog, count: _Count) -> None:
    """Finds prices that the file lists under one plan, and a `plan_key` gives to another."""
    for stored, accounts, example in await ctx.pool.fetch(_ITEMS_PAID_FOR):
        items = _ITEMS.validate_python(stored)
        if (found := matching_plans(items, catalog)) and (price := plan_price(items, catalog)):
            whose = "its" if found[0].source == "price metadata" else "the subscription's"
            for each in _overruled(catalog, price.id, found[0].plan, whose):
                count.add(each, accounts, example)
    # `stripe setup` has given a `plan_key` to each price that it made, under `CatalogPrice.key`.
    for key, id in await ctx.pool.fetch("SELECT key, id FROM tallyd.stripe_setup"):
        table, _, rest = key.partition(" ")[0].partition(".")
        if table == "plans" and (plan := rest.rpartition(".")[0]) in catalog.plans:
            for each in _overruled(catalog, id, plan, "its"):
                count.add(each, 0)


def _overruled(catalog: Catalog, price: str, plan: str, whose: str) -> Iterator[Consequence]:
    if (listed := catalog.find_price(price)) and listed[0] != plan:
        yield Consequence(
            "overruled",
            f"The file lists {price} under {listed[0]}, but {whose} plan_key in Stripe says "
            f"{plan}, and that wins",
        )
