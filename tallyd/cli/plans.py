"""`tallyd plans`: the deployed plans, and changing them."""

from collections import Counter
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from billing.catalog.loader import load_catalog
from billing.catalog.price_list import PlanCap, price_list
from billing.operations.plan_simulation import Simulation, simulate_plans
from billing.plumbing.formatting import format_money
from billing.purchases.moves import MoveOutcome, MoveReport, move_plan
from billing.purchases.provisioned import catalog_with_prices
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, report_table, say, spell_unlimited, table
from tallyd.instance import current_variables

app = typer.Typer()


def _cap_text(cap: PlanCap) -> object:
    if not cap.adjustable:
        return cap.limit
    return "adjustable" if cap.limit is None else f"{cap.limit:,}, adjustable"


@app.callback(invoke_without_command=True)
@app.command("list")
def plans(
    called: typer.Context,
    currency: Annotated[
        str | None,
        typer.Option(help="The currency of the prices in --json. Default: the catalog's."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show the plans of the deployed catalog."""
    if called.invoked_subcommand:
        return
    listed = price_list(call(catalog_with_prices), currency)
    rows = (
        (
            p.key,
            p.name,
            spell_unlimited(p.quotas) | {f"{m} per seat": n for m, n in p.quotas_per_seat.items()},
            spell_unlimited(p.limits) | ({p.per_seat: "as bought"} if p.per_seat else {}),
            spell_unlimited(p.rate_limits),
            p.features,
        )
        for p in listed.plans
    )
    extras = [
        (a.key, f"{a.name} (add-on)", a.quotas, a.limits, None, a.features) for a in listed.addons
    ]
    headers = ("plan", "name", "quotas", "limits", "per minute", "features")
    report_table(listed, as_json, headers, [*rows, *extras])
    further: dict[tuple[str, ...], list[tuple[object, ...]]] = {
        ("meter", "each unit also counts as"): [
            (name, meter.costs) for name, meter in listed.meters.items() if meter.costs
        ],
        ("plan", "meter", "cap", "per", "for each"): [
            (p.key, c.meter, _cap_text(c), c.per, c.each) for p in listed.plans for c in p.caps
        ],
        ("plan", "rolls over", "up to", "for windows"): [
            (p.key, meter, "unlimited" if rule.max is None else rule.max, rule.windows)
            for p in listed.plans
            for meter, rule in p.rollover.items()
        ],
        ("plan", "gives"): [(p.key, p.gives) for p in listed.plans if p.gives],
        ("pack", "name", "meter", "quantity", "months to expiry", "or days", "spent"): [
            (p.key, p.name, p.meter, p.quantity, p.expires_months, p.expires_days, p.spend)
            for p in listed.packs
        ],
    }
    for columns, lines in further.items():
        if lines and not as_json:
            say("")
            table(columns, lines)


@app.command()
def simulate(
    file: Annotated[Path, typer.Argument(help="The proposed catalog.")],
    windows: Annotated[
        int, typer.Option(help="How many of each account's last windows, with the open one.")
    ] = 3,
    as_json: AsJson = False,
) -> None:
    """Run past usage against a proposed catalog, to choose its quotas. Nothing is changed."""
    found = call(simulate_plans, load_catalog(file, current_variables()), windows)
    report(found, as_json, _print_simulation)


def _print_simulation(found: Simulation) -> None:
    rows = []
    for p in found.plans:
        amounts = {found.currency: p.mrr_at_risk} | p.other_mrr_at_risk
        mrr = " + ".join(format_money(amount, currency) for currency, amount in amounts.items())
        rows.append((p.plan, p.accounts, p.hit_quota, p.would_hit_quota, mrr))
    table(("plan", "accounts", "hit a quota", "would have", "their MRR"), rows)
    say(f"\nUsage in each account's busiest window, of its last {found.windows}:")
    table(
        ("plan", "meter", "new quota", "would have hit it", "median", "90%", "99%", "most"),
        (
            (p.plan, m.meter, quota, m.would_hit_quota, m.p50, m.p90, m.p99, m.max)
            for p in found.plans
            for m in p.meters
            for quota in ["unlimited" if m.quota is None else m.quota]
        ),
        "There is none.",
    )
    say(f"\n{found.caveat}")


@app.command()
def move(
    from_plan: Annotated[str, typer.Argument(metavar="FROM", help="The plan that they have.")],
    to_plan: Annotated[
        str, typer.Argument(metavar="TO", help="Their new plan. The same one means today's price.")
    ],
    not_before: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M:%S%z"],
            metavar="DATE",
            help="Leave earlier renewals as they are. In UTC, such as 2027-06-01.",
        ),
    ] = None,
    undo: Annotated[
        bool, typer.Option("--undo", help="Call off this move, where it has not taken effect.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what it would do.")] = False,
    as_json: AsJson = False,
) -> None:
    """Move a plan's subscribers, each at a renewal.

    Nothing is prorated, and each gets one email at least 7 days before. It is safe to repeat, and
    if it is interrupted, the workers finish it.
    """
    if not_before and not not_before.tzinfo:
        not_before = not_before.replace(tzinfo=UTC)
    start = partial(move_plan, undo=undo, dry_run=dry_run)
    report(call(start, from_plan, to_plan, not_before), as_json, _print_move)


def _print_move(done: MoveReport) -> None:
    def detail(each: MoveOutcome) -> str | None:
        if each.at and each.amount is not None:
            return f"{format_money(each.amount, each.currency)} from {each.at:%Y-%m-%d}"
        return each.reason

    outcomes = [*done.scheduled, *done.moved, *done.undone, *done.waiting, *done.skipped]
    rows = [(each.account, each.subscription, each.state, detail(each)) for each in outcomes]
    table(("account", "subscription", "move", "detail"), rows, "There is nobody to move.")
    if counts := Counter(each.state for each in outcomes):
        totals = ", ".join(f"{count:,} {state}" for state, count in counts.items())
        say(f"{totals}.{' This was a dry run, so nothing has changed.' * done.dry_run}")
