"""Commands that buy, change and cancel a plan."""

from functools import partial
from typing import Annotated

import typer

from billing.catalog.model import Catalog, Interval
from billing.context import Context
from billing.errors import InvalidInput
from billing.plumbing.formatting import format_money
from billing.purchases import addons, cancellation, plan_change, previews, refunds
from billing.purchases.checkout import checkout_url, portal_url
from billing.purchases.line_items import When
from billing.quotas.offers import describe_reduction
from tallyd.cli.account.display import AccountId, buy_and_show, change_and_show
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, plain, report, report_text, say, spell_unlimited, table

app = typer.Typer()

PlanKey = Annotated[
    str | None,
    typer.Argument(
        metavar="PLAN", help="A plan from the catalog, such as growth or growth_annual."
    ),
]
Billed = Annotated[Interval | None, typer.Option(help="The billing interval.")]
Moment = Annotated[
    When | None, typer.Option(help="Default: upgrades now, downgrades at period_end.")
]
Page = Annotated[
    str | None, typer.Option(help="Where Stripe sends the customer afterwards. Default: APP_URL.")
]


@app.command()
def checkout(
    id: AccountId,
    plan: PlanKey = None,
    interval: Billed = None,
    pack: Annotated[
        str | None, typer.Option(help="A prepaid pack to buy instead of a plan.")
    ] = None,
    quantity: Annotated[
        int | None, typer.Option(help="The number of seats or packs. Default: 1.")
    ] = None,
    success_url: Page = None,
    cancel_url: Page = None,
    metadata: Annotated[
        list[str] | None, typer.Option(help="Stripe metadata, as KEY=VALUE. Repeat for several.")
    ] = None,
    currency: Annotated[
        str | None,
        typer.Option(help="Such as eur. Default: a subscriber's own, or Checkout's choice."),
    ] = None,
    promotion_code: Annotated[
        str | None, typer.Option(help="A code to apply, as a customer would type it.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print a link to Stripe Checkout."""
    pairs = {}
    for pair in metadata or ():
        key, equals, pairs[key] = pair.partition("=")
        if not equals:
            raise InvalidInput("invalid_metadata", f"--metadata takes KEY=VALUE, not {pair!r}.")
    start = partial(
        checkout_url, pack=pack, quantity=quantity, currency=currency, promotion_code=promotion_code
    )
    url = call(start, id, plan, interval, success_url, cancel_url, pairs)
    report_text({"url": url}, as_json, url)


@app.command()
def portal(id: AccountId, return_url: Page = None, as_json: AsJson = False) -> None:
    """Print a link to Stripe's customer portal."""
    url = call(portal_url, id, return_url)
    report_text({"url": url}, as_json, url)


@app.command()
def change_plan(
    id: AccountId,
    plan: PlanKey = None,
    interval: Billed = None,
    quantity: Annotated[int | None, typer.Option(help="The number of seats.")] = None,
    when: Moment = None,
    as_json: AsJson = False,
) -> None:
    """Change the plan or the number of seats.

    An upgrade applies immediately. A downgrade applies at the end of the billing period.
    """
    buy_and_show(
        id, as_json, lambda ctx: plan_change.change_plan(ctx, id, plan, interval, quantity, when)
    )


@app.command()
def addon(
    id: AccountId,
    addon: Annotated[str, typer.Argument(help="The add-on's key in the catalog.")],
    quantity: Annotated[int, typer.Argument(help="The new total quantity. 0 removes the add-on.")],
    as_json: AsJson = False,
) -> None:
    """Set the quantity of an add-on.

    An increase applies immediately. A decrease applies at the end of the billing period.
    """
    buy_and_show(id, as_json, lambda ctx: addons.set_addon(ctx, id, addon, quantity))


@app.command()
def preview(
    id: AccountId,
    plan: PlanKey = None,
    interval: Billed = None,
    quantity: Annotated[
        int | None, typer.Option(help="The number of seats, or the add-on's quantity.")
    ] = None,
    addon: Annotated[
        str | None, typer.Option(help="Preview a change to this add-on instead of the plan.")
    ] = None,
    when: Moment = None,
    as_json: AsJson = False,
) -> None:
    """Show what a change would charge and what would fall, without making it."""

    async def look(ctx: Context) -> tuple[previews.Preview, Catalog]:
        return await previews.preview(
            ctx, id, plan, interval, quantity, addon, when
        ), await ctx.catalog()

    seen, catalog = call(look)
    report(seen, as_json, partial(_print_preview, catalog))


def _print_preview(catalog: Catalog, seen: previews.Preview) -> None:
    coming = f"{format_money(seen.next_amount, seen.currency)} at {plain(seen.next_payment_at)}"
    lines = {
        "due now": format_money(seen.amount_due_now, seen.currency),
        "next payment": coming if seen.next_payment_at else "none",
        "quotas this window": spell_unlimited(seen.quotas),
        "takes effect": seen.effective_at,
    }
    falls = [("reduces", describe_reduction(each, catalog)) for each in seen.reductions]
    table(None, [*lines.items(), *falls])


@app.command()
def cancel(
    id: AccountId,
    immediately: Annotated[
        bool, typer.Option("--immediately", help="Cancel now, and credit the unused time.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Cancel the subscription at period end.

    If the current period has not been paid for, it ends immediately.
    """
    change_and_show(id, as_json, lambda ctx: cancellation.cancel(ctx, id, immediately=immediately))


@app.command()
def resume(id: AccountId, as_json: AsJson = False) -> None:
    """Undo a scheduled cancellation or plan change."""
    change_and_show(id, as_json, lambda ctx: cancellation.resume(ctx, id))


@app.command()
def refund(
    id: AccountId,
    reason: Annotated[
        str | None, typer.Option(help="The reason, which is saved in the account's timeline.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the amount.")] = False,
    as_json: AsJson = False,
) -> None:
    """Refund the customer and cancel the subscription.

    The amount follows the catalog's [refunds] policy.
    """
    report(call(refunds.refund, id, reason, dry_run=dry_run), as_json, _print_refund)


def _print_refund(done: refunds.Refund) -> None:
    verb, ends = ("Would refund", "end") if done.dry_run else ("Refunded", "ended")
    amount = format_money(done.amount, done.currency)
    say(f"{verb} {amount}, and {ends} {done.subscription}. {done.explanation}")
