"""`tallyd stripe setup`: planning, by reads alone, what Stripe lacks of the catalog, then making it."""

import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from typing import Literal
from urllib.parse import urlsplit

from billing.catalog.model import Catalog
from billing.catalog.products import CatalogPrice, Product, products
from billing.context import Context
from billing.errors import Conflict
from billing.plumbing.formatting import format_money
from billing.purchases.provisioned import (
    PORTAL,
    catalog_with_prices,
    provisioned_ids,
    save_provisioned_id,
)
from billing.stripe.client import Stripe
from billing.stripe.events import NEEDED_EVENTS
from billing.stripe.instance_name import former_names, instance_name
from billing.stripe.provisioning import PORTAL_PRODUCTS, Provisioner
from billing.stripe.setup_checks import TAX_BEHAVIOR_FIX, needs_tax_behavior, read_endpoints

_APP, _ENDPOINT = "app", "endpoint"
Action = Literal["create", "update", "keep", "skip"]


@dataclass
class Step:
    action: Action
    kind: Literal["product", "price", "portal", "endpoint"]
    name: str
    detail: str
    # At Stripe, once it is known.
    id: str | None = None


@dataclass
class Setup:
    live: bool
    dry_run: bool
    steps: list[Step] = field(default_factory=list)
    # Only when this run made the endpoint. It is stored nowhere.
    signing_secret: str | None = None
    # What will not work as things stand.
    warnings: list[str] = field(default_factory=list)


async def set_up_stripe(
    ctx: Context, catalog: Catalog, show_plan: Callable[[Setup], object]
) -> Setup:
    stripe, known = ctx.service(Stripe), await provisioned_ids(ctx)
    # The first name stays, so that renaming the app makes nothing twice.
    app = known.get(_APP) or _slug(catalog.name)
    provisioner = Provisioner(stripe, app, await instance_name(ctx))
    planner = _Planner(ctx, provisioner, Setup(bool(ctx.settings.live_mode), ctx.dry_run))
    for product in products(catalog):
        await planner.product(product, catalog.stripe.tax_behavior)
    if planner.leaves_tax_open and await needs_tax_behavior(ctx, catalog.stripe):
        planner.setup.warnings.append(
            "With stripe.automatic_tax, Checkout will refuse these prices, which have no tax "
            f"behavior. {TAX_BEHAVIOR_FIX}"
        )
    await planner.portal(catalog, known.get(PORTAL))
    # Last, so that no later failure keeps its secret from being shown.
    await planner.endpoint(known.get(_ENDPOINT))
    show_plan(planner.setup)
    if not ctx.dry_run:
        await save_provisioned_id(ctx, _APP, app)
        await planner.apply()
    return planner.setup


def _amounts(amounts: Mapping[str, int | None]) -> str:
    return " or ".join(format_money(amount or 0, code) for code, amount in amounts.items())


def _slug(text: str) -> str:
    words = re.findall(r"[a-z0-9]+", text.lower())
    return "_".join(words)[:60] or sha256(text.encode()).hexdigest()[:8]


@dataclass
class _Planner:
    ctx: Context
    stripe: Provisioner
    setup: Setup
    # Whether one of its prices is to have no tax behavior.
    leaves_tax_open: bool = False
    # Each step with what carries it out, and the key under which its id is remembered.
    _work: list[tuple[Step, Callable[[], Awaitable[str | None]] | None, str | None]] = field(
        default_factory=list
    )

    def _add(
        self,
        step: Step,
        work: Callable[[], Awaitable[str | None]] | None = None,
        key: str | None = None,
    ) -> None:
        self.setup.steps.append(step)
        self._work.append((step, work, key))

    async def apply(self) -> None:
        for step, work, key in self._work:
            if work:
                step.id = await work() or step.id
            if key and step.id:
                await save_provisioned_id(self.ctx, key, step.id)

    def _name(self, place: str) -> str:
        """A product's id, or a price's lookup key."""
        kind, _, key = place.partition(".")
        return f"tallyd_{self.stripe.app}_{kind}_{key.replace('.', '__')}"

    def _require_own(self, what: str, app: str | None) -> None:
        if app != self.stripe.app:
            message = (
                f"Stripe already has {what}, which tallyd did not create. Nothing was changed."
            )
            raise Conflict("not_ours", message)

    async def product(self, product: Product, tax: str | None) -> None:
        wanted = [t for t in product.prices if not t.offer.prices and t.offer.amount is not None]
        id, name = self._name(product.place), product.name
        if wanted:
            step = partial(Step, kind="product", name=product.place, detail=name, id=id)
            if (found := await self.stripe.product(id)) is None:
                self._add(step("create"), partial(self.stripe.create_product, id, name))
            else:
                self._require_own(f"the product {id}", found.app)
                if found.active and found.given_name == name:
                    self._add(step("keep"))
                else:
                    self._add(step("update"), partial(self.stripe.update_product, id, name))
        for price in product.prices:
            if price in wanted:
                await self._price(id, price, tax)
            else:
                lack = (
                    "It has no amount." if price.months else "It has no amount, and is only given."
                )
                why = "The catalog lists its prices." if price.offer.prices else lack
                self._add(Step("skip", "price", price.place, why))

    async def _price(self, product: str, price: CatalogPrice, tax: str | None) -> None:
        lookup_key, amount = self._name(price.place), price.offer.amount or 0
        detail = _amounts({price.currency: amount, **price.offer.currencies}) + (
            f", tax {tax}" if tax else ""
        )
        if found := await self.stripe.price(lookup_key):
            self._require_own(f"a price with the lookup key {lookup_key}", found.app)
            fits = found.can_become(price) and (not tax or found.tax_behavior in (None, tax))
            step = partial(Step, kind="price", name=price.place, detail=detail, id=found.id)
            if fits:
                tax = tax or found.tax_behavior
                self.leaves_tax_open |= not tax
                has_all = price.offer.currencies.keys() <= found.currencies.keys()
                if has_all and tax == found.tax_behavior:
                    self._add(step("keep"), key=price.key)
                else:
                    mend = partial(self.stripe.complete_price, found.id, price, tax)
                    self._add(step("update"), mend, price.key)
                return
            old = _amounts({found.currency: found.amount, **found.currencies})
            detail += f". Subscribers stay on {found.id}, at {old}."
        self.leaves_tax_open |= not tax
        create = partial(self.stripe.create_price, product, lookup_key, price, tax)
        self._add(Step("create", "price", price.place, detail), create, price.key)

    async def portal(self, catalog: Catalog, made_before: str | None) -> None:
        id, marked = await self.stripe.portal(made_before) or (None, "")
        if id:
            self._add(
                Step("keep", "portal", "settings", "Left as they are in Stripe.", id), key=PORTAL
            )
        else:
            detail = (
                "Payment method, billing details, invoices, and cancelling at the period's end."
            )
            self._add(
                Step("create", "portal", "settings", detail), self.stripe.create_portal, PORTAL
            )
        offers = {
            key: plan.offers
            for key, plan in catalog.plans.items()
            if plan.per_seat and plan.for_sale
        }
        facts = repr((offers, catalog.currency, catalog.stripe.upgrade_proration))
        # Keys that are unset leave the mark as earlier versions made it.
        facts = facts.replace(", currencies={}", "") + (catalog.stripe.tax_behavior or "")
        mark = sha256(facts.encode()).hexdigest()[:16] if offers else ""
        if mark != marked:
            named = ", ".join(list(offers)[:PORTAL_PRODUCTS]) or "no plan"
            detail = f"Customers may change their seats on: {named}."
            self._add(
                Step("update", "portal", "seats", detail), partial(self._offer_seats, catalog, mark)
            )

    async def _offer_seats(self, catalog: Catalog, mark: str) -> str:
        """Lets the portal change seats. It reads the ids anew, since this run may have made them."""
        portal, plans = (
            (await provisioned_ids(self.ctx))[PORTAL],
            (await catalog_with_prices(self.ctx, catalog)).plans,
        )
        offers = (
            o
            for plan in plans.values()
            if plan.per_seat and plan.for_sale
            for o in plan.offers.values()
        )
        prices = [offer.prices[0] for offer in offers if offer.prices]
        proration = catalog.stripe.upgrade_proration
        if left_out := await self.stripe.offer_seats(portal, prices, proration, mark):
            self.setup.warnings.append(
                f"Stripe's portal takes {PORTAL_PRODUCTS} products, with one price for each "
                f"interval. Seats on {', '.join(left_out)} can be changed only with change-plan."
            )
        return portal

    async def endpoint(self, made_before: str | None) -> None:
        settings, events = self.ctx.settings, set(NEEDED_EVENTS)
        url = settings.outside_url + settings.webhook_path
        step = partial(Step, kind="endpoint", name=url)
        is_local = urlsplit(url).hostname in ("localhost", "127.0.0.1", "::1")
        if not settings.public_url and (is_local or not settings.app_url):
            self._add(step("skip", detail="Set TALLYD_PUBLIC_URL, or use `stripe listen`."))
            return
        endpoints, detail = await read_endpoints(self.ctx), f"{len(events)} events."
        here = [each for each in endpoints if each.url == url]
        # One of the same app at another address may be another deployment's, so it is left alone.
        # So is one under a former name, since this database may be a renamed copy of that one's.
        names, former = (None, self.stripe.instance), await former_names(self.ctx)
        candidates = [each for each in here if each.instance in (*names, *former)]
        candidates += [e for e in endpoints if e.id == made_before and e.instance in names]
        own = next((each for each in candidates if each.app == self.stripe.app), None)
        right = [each for each in here if each.enabled and set(each.events) == events]
        if own and own in right:
            self._add(step("keep", detail=detail, id=own.id), key=_ENDPOINT)
        elif own:
            update = partial(self.stripe.update_endpoint, own.id, url, NEEDED_EVENTS)
            self._add(step("update", detail=detail, id=own.id), update, _ENDPOINT)
        elif right:
            self._add(
                step("skip", detail="An endpoint with these events already exists.", id=right[0].id)
            )
        else:
            if here and here[0].instance not in names:
                detail += f" The installation {here[0].instance!r} has one with the same URL."
            elif here:
                detail += (
                    f" Once its secret is in use, delete {here[0].id}, which has the same URL."
                )
            self._add(step("create", detail=detail), partial(self._create_endpoint, url), _ENDPOINT)

    async def _create_endpoint(self, url: str) -> str:
        id, self.setup.signing_secret = await self.stripe.create_endpoint(url, NEEDED_EVENTS)
        return id
