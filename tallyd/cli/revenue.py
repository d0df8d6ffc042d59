"""`tallyd revenue`."""

from typing import Annotated

import typer

from billing.plumbing.formatting import format_money
from billing.reports import revenue as reports
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, say, table

_AMOUNTS = ("new", "expansion", "contraction", "churn", "mrr")


def revenue(
    currency: Annotated[
        str | None, typer.Option(help="A currency code, such as eur. Default: the catalog's.")
    ] = None,
    months: Annotated[int, typer.Option(help="How many months to show.")] = 12,
    as_json: AsJson = False,
) -> None:
    """Show monthly recurring revenue, trial conversion, accounts near their cap, and failed payments."""
    report(call(reports.revenue, currency, months), as_json, _print)


def _print(found: reports.Revenue) -> None:
    for each in (found, *found.other_currencies):
        mrr = format_money(each.mrr, each.currency)
        say(f"Monthly recurring revenue: {mrr}, from {each.paying_accounts:,} paying account(s).")
    if found.other_currencies:
        say(f"The months below are in {found.currency.upper()}. --currency shows another.")
    if found.unpriced_subscriptions:
        say(
            f"Left out: {found.unpriced_subscriptions:,} subscription(s) whose amount is "
            "unknown. `tallyd run reconcile_subscriptions` fetches amounts from Stripe. "
            "Tiered prices are not supported."
        )
    say("")
    rows = (
        (
            m.month,
            *(format_money(getattr(m, a), found.currency) for a in _AMOUNTS),
            m.paying_accounts,
        )
        for m in found.months
    )
    table(("month", *_AMOUNTS, "accounts"), rows)
    trials = found.trials
    rate = "" if trials.percent is None else f" ({trials.percent:g}% of finished trials)"
    say(
        f"\nTrials: {trials.started:,} started, {trials.running:,} running, {trials.converted:,} paid{rate}."
    )
    say(f"\nAccounts near their cap: {found.accounts_near_cap:,}")
    if found.near_cap:
        table(
            ("account", "meter", "used", "limit"),
            ((n.account, n.meter, n.used, n.limit) for n in found.near_cap),
        )
    say(f"\nAccounts with a failed payment: {found.accounts_with_failed_payment:,}")
    if found.failed_payments:
        owed = (
            (f.account, f.amount and format_money(f.amount, f.currency), f.since, f.next_attempt_at)
            for f in found.failed_payments
        )
        table(("account", "owes", "since", "next attempt"), owed)
