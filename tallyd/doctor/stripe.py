"""Read-only checks of Stripe: prices match the catalog, webhooks arrive, and Checkout works."""

from collections.abc import AsyncIterator, Iterator

from billing.catalog.model import Catalog
from billing.catalog.products import CatalogPrice, catalog_prices, is_retired
from billing.context import Context
from billing.plumbing.formatting import format_money
from billing.purchases.provisioned import catalog_with_prices
from billing.stripe import setup_checks
from billing.stripe.events import NEEDED_EVENTS
from billing.stripe.instance_name import instance_name
from billing.stripe.setup_checks import Price, read_endpoints, read_price
from tallyd.doctor.findings import Finding

# Without these, tallyd knows less of a payment but goes on selling.
_OPTIONAL = ("Disputes", "Credit notes", "Payment methods")


def _mismatches(
    catalog: Catalog, entry: CatalogPrice, price: Price, is_sold: bool
) -> Iterator[str]:
    amount, own = entry.offer.amount, catalog.find_plan(entry.metadata.get("plan_key", ""))
    if ("12 month" if price.every == "1 year" else price.every) != (
        entry.months and f"{entry.months} month"
    ):
        yield f"is billed {f'every {price.every}' if price.every else 'once'} in Stripe"
    if own and (named := catalog.find_plan(price.plan_key or "")) and named[0] != own[0]:
        yield f"has the metadata plan_key {price.plan_key}, which overrides the catalog"
    # An older price is there because it differs.
    if is_sold and not price.active:
        yield "is archived in Stripe"
    if (
        is_sold
        and amount is not None
        and (price.amount, price.currency) != (amount, catalog.currency)
    ):
        cost = (
            "a varying amount"
            if price.amount is None
            else format_money(price.amount, price.currency)
        )
        yield f"costs {cost} in Stripe, not {format_money(amount, catalog.currency)}"


def _currency_mismatches(entry: CatalogPrice, prices: list[Price]) -> Iterator[str]:
    """In each currency, the first listed price that has it is the one sold."""
    for code, amount in entry.offer.currencies.items():
        sold, listed = (
            next((p for p in prices if code in p.amounts), None),
            format_money(amount, code),
        )
        if sold is None:
            yield f"has no price in {code.upper()} in Stripe"
        elif not sold.active and sold is not prices[0]:
            yield f"has its price in {code.upper()} archived in Stripe"
        elif (found := sold.amounts[code]) != amount:
            cost = "a varying amount" if found is None else format_money(found, code)
            yield f"costs {cost} in Stripe, not {listed}"


async def check_prices(ctx: Context) -> AsyncIterator[Finding]:
    catalog = await catalog_with_prices(ctx)
    # A pack with no amount and no price is one that only ops give.
    offers = [
        t
        for t in catalog_prices(catalog)
        if t.months or t.offer.prices or t.offer.amount is not None
    ]
    if not offers:
        return
    if not ctx.settings.stripe_secret_key:
        message = "Prices are not checked, Checkout is off, and missed webhooks are not recovered."
        yield Finding("prices", "warning", message, "Set STRIPE_SECRET_KEY.")
        return
    good = 0
    for entry in offers:
        place, offer = entry.place, entry.offer
        is_sold = not is_retired(catalog, entry.metadata.get("plan_key", ""))
        if is_sold and not offer.prices:
            fix = (
                "Run `tallyd stripe setup`. Or set the environment variable in its "
                "`prices`, then run `tallyd migrate`."
            )
            yield Finding("prices", "warning", f"{place} has no price, so it cannot be sold.", fix)
        prices = []
        for id in offer.prices:
            wrong = ["does not exist in Stripe, in this key's mode"]
            if price := await read_price(ctx, id):
                prices.append(price)
                wrong = list(_mismatches(catalog, entry, price, is_sold and id == offer.prices[0]))
            good += not wrong
            if wrong:
                message = f"{id} of {place} {' and '.join(wrong)}."
                yield Finding("prices", "fault", message, "Correct the catalog, or the price.")
        for fault in _currency_mismatches(entry, prices) if is_sold and prices else ():
            fix = "Correct the catalog's `currencies`, or the price's currency options."
            yield Finding("prices", "fault", f"{place} {fault}.", fix)
    if good:
        yield Finding("prices", "ok", f"{good} price(s) in Stripe match the catalog.")


async def check_webhooks(ctx: Context) -> AsyncIterator[Finding]:
    settings = ctx.settings
    sells = bool(catalog_prices(await ctx.catalog()))
    if not settings.webhook_secrets and (sells or settings.stripe_secret_key):
        yield Finding(
            "webhooks",
            "fault" if settings.stripe_secret_key else "warning",
            "STRIPE_WEBHOOK_SECRET is not set, so Stripe's webhooks are rejected.",
            "Set it to the signing secret of your endpoint, or of `stripe listen`.",
        )
    if not settings.stripe_secret_key:
        return
    url = settings.outside_url + settings.webhook_path
    ours = [e for e in await read_endpoints(ctx) if e.enabled and e.url.partition("?")[0] == url]
    sent = {event for endpoint in ours for event in endpoint.events}
    missing = ", ".join(event for event in NEEDED_EVENTS if event not in sent and "*" not in sent)
    if not ours:
        yield Finding(
            "webhooks",
            # With no public address it is a developer's machine, which `stripe listen` serves.
            "fault" if settings.public_url or settings.app_url else "warning",
            f"No enabled Stripe endpoint points at {url}.",
            f"Correct TALLYD_PUBLIC_URL, run `tallyd stripe setup`, or add an endpoint with: {missing}.",
        )
    elif missing:
        message = f"The Stripe endpoint at {url} does not send: {missing}."
        yield Finding(
            "webhooks",
            "fault",
            message,
            "Run `tallyd stripe setup`, or add those events in Stripe.",
        )
    else:
        yield Finding("webhooks", "ok", f"Stripe sends the events that tallyd needs to {url}.")
    if sent & {"*", "invoice.created"}:
        message = (
            f"The endpoint at {url} subscribes to invoice.created, so while tallyd is "
            "down Stripe delays renewals by up to 72 hours."
        )
        yield Finding("webhooks", "warning", message, "Send it only the events that tallyd needs.")


async def check_instance(ctx: Context) -> AsyncIterator[Finding]:
    settings, name = ctx.settings, await instance_name(ctx)
    if settings.instance not in (None, name):
        message = f"TALLYD_INSTANCE is {settings.instance!r}, but the database still has {name!r}."
        yield Finding("instance", "warning", message, "Run `tallyd migrate`.")
    if not settings.stripe_secret_key:
        return
    url = settings.outside_url + settings.webhook_path
    endpoints = [each for each in await read_endpoints(ctx) if each.enabled and each.instance]
    if twins := [e.url for e in endpoints if e.instance == name and e.url.partition("?")[0] != url]:
        yield Finding(
            "instance",
            "warning",
            f"The Stripe endpoint at {twins[0]} was also made under the name {name!r}. "
            "Installations with one name adopt each other's subscriptions.",
            "Give each its own TALLYD_INSTANCE. If this one has moved, run `tallyd stripe setup`.",
        )
        return
    others = ", ".join(sorted({str(each.instance) for each in endpoints} - {name}))
    shared = f" It shares the Stripe account with: {others}." if others else ""
    yield Finding("instance", "ok", f"This installation's name in Stripe is {name!r}.{shared}")


async def check_checkout(ctx: Context) -> AsyncIterator[Finding]:
    if not ctx.settings.stripe_secret_key:
        return
    found = [finding async for finding in _checkout_problems(ctx)]
    for finding in found or [Finding("checkout", "ok", "Found no problems with Checkout.")]:
        yield finding


async def _checkout_problems(ctx: Context) -> AsyncIterator[Finding]:
    catalog = await catalog_with_prices(ctx)
    options = catalog.stripe
    if names := await setup_checks.missing_permissions(ctx):
        yield Finding(
            "checkout",
            "warning" if all(name in _OPTIONAL for name in names) else "fault",
            f"The Stripe key lacks permission to read: {', '.join(names)}.",
            "Give the restricted key those permissions in Stripe's dashboard.",
        )
    offers = [entry.offer for entry in catalog_prices(catalog)]
    if not (sold := [offer.prices[0] for offer in offers if offer.prices]):
        return
    if not ctx.settings.app_url:
        message = "APP_URL is not set, so every Checkout request must include a success_url."
        yield Finding("checkout", "warning", message, "Set APP_URL.")
    if ctx.settings.live_mode and await setup_checks.charges_enabled(ctx) is False:
        message = "The Stripe account cannot take live payments."
        yield Finding("checkout", "fault", message, "Activate it in Stripe's dashboard.")
    needs_tax = options.automatic_tax and not options.managed_payments
    if needs_tax and await setup_checks.tax_status(ctx) == "pending":
        message = "stripe.automatic_tax is on, but Stripe Tax is not set up."
        yield Finding("checkout", "fault", message, "Complete the tax settings in Stripe.")
    elif await setup_checks.needs_tax_behavior(ctx, options) and (
        bare := [id for id in sold if (read := await read_price(ctx, id)) and not read.tax_behavior]
    ):
        message = f"stripe.automatic_tax is on, but these have no tax behavior: {', '.join(bare)}."
        fix = f"{setup_checks.TAX_BEHAVIOR_FIX} Give a price of your own its behavior in Stripe."
        yield Finding("checkout", "fault", message, fix)
    for price in sold:
        if wrong := await setup_checks.price_problems(
            ctx, price, needs_tax_code=options.managed_payments
        ):
            message = f"{price} {' and '.join(wrong)}."
            yield Finding("checkout", "fault", message, "Correct that in Stripe.")
