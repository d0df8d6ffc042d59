"""Commands for supporting an account: invoices, Stripe sync, adjustments, packs and erasure."""

from datetime import datetime
from typing import Annotated

import typer

from billing.accounts import adjustments, cap_settings
from billing.accounts.legacy_state import parse_iso_time
from billing.accounts.packs import PackView, give_pack, list_packs, take_pack
from billing.accounts.usage_links import DEFAULT_LIFE, make_link
from billing.catalog.model import CapKind, Each, Per
from billing.context import Context
from billing.errors import InvalidInput
from billing.plumbing.formatting import format_money, parse_duration
from billing.retention import deletion, erasure
from billing.subscriptions.invoices.records import list_invoices
from billing.subscriptions.sync.accounts import link_account, sync_account
from tallyd.cli.account.display import AccountId, Reason, change_and_show
from tallyd.cli.context import call, with_dry_run
from tallyd.cli.output import AsJson, report, report_table, say, table

app = typer.Typer()
Meter = Annotated[str, typer.Argument(help="A meter from the catalog.")]
Overridden = Annotated[
    str, typer.Argument(help="A meter, a limit such as seats, or features.NAME.")
]
Until = Annotated[
    datetime | None,
    typer.Option(
        parser=parse_iso_time, metavar="DATE", help="When it ends, in UTC. Default: never."
    ),
]

_HEADERS = ("pack", "meter", "quantity", "spent", "remaining", "expired", "taken back", "expires")


@app.command()
def invoices(
    id: AccountId,
    limit: Annotated[int, typer.Option(min=1, max=1_000_000, help="The most rows to show.")] = 100,
    as_json: AsJson = False,
) -> None:
    """List the account's invoices, newest first."""
    found = call(list_invoices, id, limit)
    rows = (
        (i.id, i.created_at, i.status, format_money(i.total, i.currency), i.attempts) for i in found
    )
    headers = ("invoice", "created", "status", "total", "attempts")
    report_table({"rows": found}, as_json, headers, rows, "No invoices.")


@app.command()
def link(
    id: AccountId,
    customer: Annotated[str, typer.Argument(help="The Stripe customer id, such as cus_123.")],
    move: Annotated[
        bool, typer.Option("--move", help="Move the customer here if another account has it.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Link a Stripe customer to the account.

    The customer's subscriptions then apply to this account.
    """
    change_and_show(id, as_json, lambda ctx: link_account(ctx, id, customer, move=move))


@app.command()
def sync(
    id: AccountId,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what differs.")] = False,
    as_json: AsJson = False,
) -> None:
    """Update the account to match Stripe.

    Fetches its subscriptions and invoices. Nothing changes in Stripe.
    """
    found = call(with_dry_run(dry_run, sync_account), id)
    rows = ((each.subject, each.field, each.ours, each.stripe) for each in found)
    headers = ("object", "field", "tallyd had", "Stripe has")
    report_table({"rows": found}, as_json, headers, rows, "No difference from Stripe.")


@app.command()
def extend_trial(
    id: AccountId,
    days: Annotated[int, typer.Option(help="How many days to add.")],
    reason: Reason,
    as_json: AsJson = False,
) -> None:
    """Extend the trial.

    The days are added to its end, or count from now if it has already ended.
    """
    change_and_show(id, as_json, lambda ctx: adjustments.extend_trial(ctx, id, days, reason))


@app.command()
def assign_plan(
    id: AccountId,
    plan: Annotated[str, typer.Argument(help="The plan's key in the catalog.")],
    reason: Reason,
    until: Until = None,
    as_json: AsJson = False,
) -> None:
    """Assign a plan by hand, without Stripe.

    Use it for a custom contract. Stripe keeps charging any existing subscription.
    """
    change_and_show(id, as_json, lambda ctx: adjustments.assign_plan(ctx, id, plan, reason, until))


@app.command()
def unassign_plan(id: AccountId, reason: Reason, as_json: AsJson = False) -> None:
    """Remove a plan that was assigned by hand."""
    change_and_show(id, as_json, lambda ctx: adjustments.assign_plan(ctx, id, None, reason))


@app.command()
def override(
    id: AccountId,
    meter: Overridden,
    limit: Annotated[
        str, typer.Argument(help='A whole number or "unlimited". For a feature, true or false.')
    ],
    reason: Reason,
    until: Until = None,
    as_json: AsJson = False,
) -> None:
    """Override a quota, limit or feature for this account."""
    words = adjustments.OVERRIDE_WORDS
    try:
        value = words[limit.lower()] if limit.lower() in words else int(limit)
    except ValueError:
        takes = (
            "true or false" if meter.startswith("features.") else 'a whole number or "unlimited"'
        )
        raise InvalidInput("invalid_request", f"LIMIT must be {takes}, not {limit!r}.") from None
    change_and_show(
        id, as_json, lambda ctx: adjustments.override_quota(ctx, id, meter, value, reason, until)
    )


@app.command()
def remove_override(
    id: AccountId,
    meter: Overridden,
    reason: Reason,
    as_json: AsJson = False,
) -> None:
    """Remove the override of a quota, limit or feature."""
    change_and_show(id, as_json, lambda ctx: adjustments.remove_override(ctx, id, meter, reason))


@app.command()
def grant(
    id: AccountId,
    meter: Meter,
    quantity: Annotated[int, typer.Argument(help="How many units to grant.")],
    reason: Reason,
    as_json: AsJson = False,
) -> None:
    """Grant free units, which last until the quota resets."""
    change_and_show(id, as_json, lambda c: adjustments.grant_units(c, id, meter, quantity, reason))


@app.command()
def exempt(
    id: AccountId,
    meter: Meter,
    off: Annotated[bool, typer.Option("--off", help="End the exemption.")] = False,
    as_json: AsJson = False,
) -> None:
    """Exempt the account from a meter's quota and caps.

    Its usage is still counted. If it costs credits, they are still charged and can run out.
    """
    change_and_show(id, as_json, lambda ctx: adjustments.set_exemption(ctx, id, meter, not off))


CapPer = Annotated[Per, typer.Option(help="The cap's period.")]
CapEach = Annotated[Each, typer.Option(help="Whom the cap is for.")]
Who = Annotated[str | None, typer.Option(help="One user or workspace. Default: all of them.")]


@app.command()
def set_cap(
    id: AccountId,
    meter: Meter,
    limit: Annotated[int, typer.Argument(help="The most that may be used in each period.")],
    per: CapPer = "window",
    each: CapEach = "account",
    who: Who = None,
    reason: Annotated[
        str | None, typer.Option(help="Needed to go above the plan's figure.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Set an adjustable cap for the account, or for one user or workspace."""
    kind = CapKind(meter, per, each)
    change_and_show(
        id,
        as_json,
        lambda ctx: cap_settings.set_cap(ctx, id, kind, who, limit, reason, is_ops=True),
    )


@app.command()
def remove_cap(
    id: AccountId,
    meter: Meter,
    per: CapPer = "window",
    each: CapEach = "account",
    who: Who = None,
    as_json: AsJson = False,
) -> None:
    """Remove a setting made with `set-cap`."""
    kind = CapKind(meter, per, each)
    change_and_show(id, as_json, lambda ctx: cap_settings.set_cap(ctx, id, kind, who, None))


@app.command()
def caps(id: AccountId, as_json: AsJson = False) -> None:
    """List the settings of the account's adjustable caps."""
    found = call(cap_settings.list_cap_settings, id)
    rows = ((s.meter, s.per, s.each, s.who or "all", s.limit, s.in_effect) for s in found)
    headers = ("meter", "per", "for each", "who", "limit", "in effect")
    report_table(found, as_json, headers, rows, "No cap has been set.")


def _print_packs(packs: list[PackView]) -> None:
    rows = (
        (p.pack, p.meter, p.quantity, p.spent, p.remaining, p.expired, p.taken_back, p.expires_at)
        for p in packs
    )
    table(_HEADERS, rows, "No packs.")


@app.command()
def packs(id: AccountId, as_json: AsJson = False) -> None:
    """List packs and rolled-over units, in the order they are spent."""
    report(call(list_packs, id), as_json, _print_packs)


@app.command("give-pack")
def give(
    id: AccountId,
    pack: Annotated[str, typer.Argument(help="The pack's key in the catalog.")],
    reason: Reason,
    once: Annotated[
        str | None,
        typer.Option("--id", help="An idempotency key: repeating it gives no second pack."),
    ] = None,
    quantity: Annotated[int | None, typer.Option(help="The units. Default: the pack's.")] = None,
    expires: Annotated[
        datetime | None,
        typer.Option(
            parser=parse_iso_time, metavar="DATE", help="Its expiry, in UTC. Default: the pack's."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Give the account a prepaid pack for free."""

    async def action(ctx: Context) -> list[PackView]:
        await give_pack(ctx, id, pack, reason, once, quantity=quantity, expires_at=expires)
        return await list_packs(ctx, id)

    report(call(action), as_json, _print_packs)


@app.command("take-pack")
def take(
    id: AccountId,
    pack: Annotated[str, typer.Argument(help="The key of the pack that was given.")],
    reason: Reason,
    gift: Annotated[
        str | None,
        typer.Option("--id", help="The id of one gift. Default: every gift of the pack."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Take back what is unspent of a pack that was given."""

    async def action(ctx: Context) -> list[PackView]:
        await take_pack(ctx, id, pack, reason, gift)
        return await list_packs(ctx, id)

    report(call(action), as_json, _print_packs)


@app.command()
def usage_link(
    id: AccountId,
    expires_in: Annotated[
        str, typer.Option(metavar="SPAN", help="How long the link works, such as 30m. At most 7d.")
    ] = DEFAULT_LIFE,
    as_json: AsJson = False,
) -> None:
    """Print an expiring link to the account's usage page."""
    report(call(make_link, id, parse_duration(expires_in)), as_json, lambda link: say(link.url))


@app.command()
def erase(id: AccountId, as_json: AsJson = False) -> None:
    """Permanently delete an account and its data.

    Its Stripe subscriptions are canceled.
    """
    report(call(erasure.erase, id), as_json, _print_erasure)


def _print_erasure(done: erasure.Erasure) -> None:
    say(f"Erased {done.id}.")
    for id in done.canceled:
        say(f"Canceled {id}.")
    for id in done.still_running:
        say(f"Stripe may still charge for {id}: cancel it in Stripe's dashboard.")


@app.command()
def deletion_queue(as_json: AsJson = False) -> None:
    """List the accounts that are due for deletion."""
    found = call(deletion.deletion_queue)
    rows = ((a.id, a.email, a.warned_at, a.delete_after) for a in found)
    headers = ("account", "email", "warned", "delete after")
    report_table(found, as_json, headers, rows, "No account is due for deletion.")
