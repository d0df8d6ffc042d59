"""Commands that create, import, show and explain accounts."""

import json
import shutil
import sys
import tempfile
from datetime import datetime
from functools import partial
from typing import IO, Annotated

import typer
from pydantic_core import to_jsonable_python

from billing.accounts import overview, registration, trials
from billing.accounts.legacy_state import LegacyState, parse_iso_time
from billing.context import Context
from billing.entitlements.account import Status
from billing.imports.account_reader import AccountReader
from billing.imports.accounts import ImportedAccount, ImportedAccounts, import_accounts
from billing.imports.files.tables import Options
from billing.imports.upsert import put_account
from billing.operations.explain import Explanation
from billing.operations.explain import explain as explain_account
from billing.plumbing.tally import Tally
from tallyd.cli import file_import
from tallyd.cli.account.display import AccountId, change_and_show, print_account, quota_text
from tallyd.cli.context import call, with_dry_run
from tallyd.cli.output import AsJson, plain, report, report_table, say, table

app = typer.Typer()
Workspace = Annotated[str, typer.Argument(help="The workspace's id.")]

_MAX_NAMED = 10


@app.command()
def create(
    id: AccountId,
    email: Annotated[str, typer.Option(help="The address that gets billing emails.")],
    workspace: Annotated[
        list[str] | None,
        typer.Option(
            help=(
                "A workspace (tenant, project, site) that shares the account's quotas. Repeat "
                "for several. Default: one with the account's id."
            )
        ),
    ] = None,
    name: Annotated[str | None, typer.Option(help="The name shown in emails and on pages.")] = None,
    locale: Annotated[
        str | None, typer.Option(help="How to format numbers and dates, such as de_DE.")
    ] = None,
    created_at: Annotated[
        datetime | None,
        typer.Option(
            parser=parse_iso_time, metavar="TIME", help="When the account signed up. Default: now."
        ),
    ] = None,
    trial_ends_at: Annotated[
        datetime | None,
        typer.Option(
            parser=parse_iso_time,
            metavar="TIME",
            help="When its trial ends, instead of the catalog's trial length.",
        ),
    ] = None,
    no_trial: Annotated[bool, typer.Option("--no-trial", help="Do not start a trial.")] = False,
    customer: Annotated[
        str | None, typer.Option(help="An existing Stripe customer, such as cus_123.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Create or update an account.

    If it already exists, the workspaces are added to those it has.
    """
    past = LegacyState(created_at, trial_ends_at, not no_trial, customer=customer)
    change_and_show(
        id,
        as_json,
        lambda ctx: put_account(ctx, id, email, workspace, name=name, locale=locale, past=past),
    )


@app.command()
def show(id: AccountId, as_json: AsJson = False) -> None:
    """Show an account's plan, subscription and usage."""
    report(call(overview.show_account, id), as_json, print_account)


@app.command("list")
def list_accounts(
    search: Annotated[
        str | None, typer.Option(help="Search by id, name, email, workspace or Stripe id.")
    ] = None,
    status: Annotated[Status | None, typer.Option(help="Only accounts with this status.")] = None,
    plan: Annotated[str | None, typer.Option(help="Only accounts on this plan.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, help="The most rows to show.")] = None,
    as_json: AsJson = False,
) -> None:
    """List accounts, by id."""
    found = call(overview.list_accounts, search=search, status=status, plan=plan, limit=limit)
    rows = (
        (a.id, a.email, a.status, a.plan, [f"{m} {quota_text(q)}" for m, q in a.meters.items()])
        for a in found
    )
    headers = ("account", "email", "status", "plan", "usage")
    report_table(found, as_json, headers, rows, "No accounts.")


@app.command()
def add_workspace(id: AccountId, workspace: Workspace, as_json: AsJson = False) -> None:
    """Add a workspace, which shares the account's quotas."""
    change_and_show(id, as_json, lambda ctx: registration.add_workspace(ctx, id, workspace))


@app.command()
def remove_workspace(id: AccountId, workspace: Workspace, as_json: AsJson = False) -> None:
    """Remove a workspace. Its past usage stays with the account."""
    change_and_show(id, as_json, lambda ctx: registration.remove_workspace(ctx, id, workspace))


@app.command()
def trial(id: AccountId, as_json: AsJson = False) -> None:
    """Start the account's trial."""
    change_and_show(id, as_json, lambda ctx: trials.start_trial(ctx, id))


@app.command()
def timeline(id: AccountId, as_json: AsJson = False) -> None:
    """Show the account's history (its audit log)."""
    entries = call(overview.timeline, id)
    rows = ((entry.at, entry.message, entry.cause) for entry in entries)
    report_table({"rows": entries}, as_json, ("at", "what", "cause"), rows)


@app.command("import")
def import_file(
    path: file_import.File,
    dry_run: file_import.DryRun = False,
    strict: file_import.Strict = False,
    date_order: file_import.DateOrder = None,
    timezone: file_import.Timezone = None,
    encoding: file_import.Encoding = None,
    sheet: file_import.Sheet = None,
    column: file_import.Column = None,
    as_json: AsJson = False,
) -> None:
    """Import existing accounts from a file.

    They keep their dates and Stripe customers. No email is sent. The file can be your own, or
    Stripe's export of customers or of subscriptions.
    """
    options = Options(
        encoding, date_order, None, timezone, file_import.parse_columns(column), sheet, strict
    )
    # A dry run's rows wait on disk, since there may be any number of them.
    with tempfile.TemporaryFile("w+", encoding="utf-8") as rows:

        def keep(moved: list[ImportedAccount]) -> None:
            with file_import.writing_to(tempfile.gettempdir()):
                rows.writelines(f"{_as_json(m) if as_json else _row_text(m)}\n" for m in moved)

        read = partial(AccountReader, account_key=lambda: call(_account_key))
        with file_import.open_import(path, read, options) as (reader, after_batch):
            done = call(
                with_dry_run(dry_run, import_accounts),
                reader,
                after_batch,
                keep if dry_run else None,
            )
        rows.seek(0)
        if as_json and dry_run:
            _print_with_rows(done, rows)
            raise typer.Exit(bool(done.bad))
        shutil.copyfileobj(rows, sys.stdout)
    file_import.report_import(done, as_json, _print_import)


async def _account_key(ctx: Context) -> str:
    return (await ctx.catalog()).stripe.account_key


def _as_json(value: object) -> str:
    return json.dumps(to_jsonable_python(value))


def _print_with_rows(done: ImportedAccounts, rows: IO[str]) -> None:
    print(f'{_as_json(done)[:-1]}, "rows": [')
    for number, row in enumerate(rows):
        print("," if number else " ", row, end="")
    print("]}")


def _row_text(moved: ImportedAccount) -> str:
    parts = [
        moved.outcome,
        f"{moved.status}, {f'plan {moved.plan}' if moved.plan else 'no plan'}",
        f"trial end {plain(moved.trial_ends_at)}" if moved.trial_ends_at else None,
        f"window {plain(moved.window.start)} to {plain(moved.window.end)}",
        *(f"{name} {quota_text(quota)}" for name, quota in moved.meters.items() if quota.used),
        "over quota" if moved.over_quota else None,
    ]
    return plain(f"{moved.id}: {'; '.join(filter(None, parts))}")


def _print_tally(tally: Tally, what: str, advice: str = "") -> None:
    if tally.count:
        more = ", and more" if tally.count > _MAX_NAMED else ""
        say(f"{tally.count:,} {what}: {plain(tally.first[:_MAX_NAMED])}{more}. {advice}".strip())


def _print_import(done: ImportedAccounts) -> None:
    say(
        f"{done.created:,} created, {done.updated:,} updated, {done.unchanged:,} unchanged, "
        f"{done.bad:,} bad line(s)."
    )
    if done.stripe_export:
        say(f"The file was read as Stripe's export of {done.stripe_export}.")
    _print_tally(done.without_plan, "without a plan")
    _print_tally(done.over_quota, "at or over quota")
    _print_tally(
        done.customers_without_subscription,
        "customer(s) with no known subscription",
        "`tallyd run reconcile_subscriptions` fetches subscriptions from Stripe." * done.dry_run,
    )
    _print_tally(
        done.assigned_with_customer,
        "with both a customer and a plan",
        "An assigned plan stays when the subscription ends. Leave `plan` empty for "
        "paying customers.",
    )
    if done.stripe_error:
        say(f"{done.stripe_error} Import the file again to read its subscriptions.")


def _print_explanation(found: Explanation) -> None:
    sections = {
        "Plan": found.plan,
        "Usage": found.usage,
        "Stripe": [found.stripe, *map(str, found.differences or ())],
        "Alerts": found.alerts,
    }
    for title, lines in sections.items():
        if lines:
            say("\n".join([title, *(f"  {plain(line)}" for line in lines), ""]))
    say("Mail")
    mails = ((" ", m.created_at, m.kind, m.state, m.error or m.subject) for m in found.mails)
    table(None, mails, "  None.")
    say("\nTimeline")
    table(None, ((" ", entry.at, entry.message, entry.cause) for entry in found.timeline))


@app.command()
def explain(id: AccountId, as_json: AsJson = False) -> None:
    """Explain an account's plan and usage.

    Also shows any difference between tallyd and Stripe.
    """
    report(call(explain_account, id), as_json, _print_explanation)
