"""Accounts from a file."""

import json
import shutil
import sys
import tempfile
from functools import partial
from typing import IO

import typer
from pydantic_core import to_jsonable_python

from billing.context import Context
from billing.imports.account_reader import AccountReader
from billing.imports.accounts import ImportedAccount, ImportedAccounts, import_accounts
from billing.imports.files.tables import Options
from billing.plumbing.tally import Tally
from tallyd.cli import file_import
from tallyd.cli.account.display import quota_text
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, plain, say

app = typer.Typer()

_NAMED = 10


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
        encoding, date_order, None, timezone, file_import.renamed(column), sheet, strict
    )
    # A dry run's rows wait on disk, since there may be any number of them.
    with tempfile.TemporaryFile("w+", encoding="utf-8") as rows:

        def keep(moved: list[ImportedAccount]) -> None:
            with file_import.writing_to(tempfile.gettempdir()):
                rows.writelines(f"{_as_json(m) if as_json else _line(m)}\n" for m in moved)

        read = partial(AccountReader, account_key=lambda: call(_account_key))
        with file_import.reading(path, read, options) as (reader, after_batch):
            done = call(
                lambda ctx: import_accounts(
                    ctx.because(ctx.cause, dry_run=dry_run),
                    reader,
                    after_batch,
                    keep if dry_run else None,
                )
            )
        rows.seek(0)
        if as_json and dry_run:
            _print_with_rows(done, rows)
            raise typer.Exit(bool(done.bad))
        shutil.copyfileobj(rows, sys.stdout)
    file_import.finish(done, as_json, _show)


async def _account_key(ctx: Context) -> str:
    return (await ctx.catalog()).stripe.account_key


def _as_json(value: object) -> str:
    return json.dumps(to_jsonable_python(value))


def _print_with_rows(done: ImportedAccounts, rows: IO[str]) -> None:
    print(f'{_as_json(done)[:-1]}, "rows": [')
    for number, row in enumerate(rows):
        print("," if number else " ", row, end="")
    print("]}")


def _line(moved: ImportedAccount) -> str:
    parts = [
        moved.outcome,
        f"{moved.status}, {f'plan {moved.plan}' if moved.plan else 'no plan'}",
        f"trial end {plain(moved.trial_ends_at)}" if moved.trial_ends_at else None,
        f"window {plain(moved.window.start)} to {plain(moved.window.end)}",
        *(f"{name} {quota_text(quota)}" for name, quota in moved.meters.items() if quota.used),
        "over quota" if moved.over_quota else None,
    ]
    return plain(f"{moved.id}: {'; '.join(filter(None, parts))}")


def _tell(tally: Tally, what: str, advice: str = "") -> None:
    if tally.count:
        more = ", and more" if tally.count > _NAMED else ""
        say(f"{tally.count:,} {what}: {plain(tally.first[:_NAMED])}{more}. {advice}".strip())


def _show(done: ImportedAccounts) -> None:
    say(
        f"{done.created:,} created, {done.updated:,} updated, {done.unchanged:,} unchanged, "
        f"{done.bad:,} bad line(s)."
    )
    if done.stripe_export:
        say(f"The file was read as Stripe's export of {done.stripe_export}.")
    _tell(done.without_plan, "without a plan")
    _tell(done.over_quota, "at or over quota")
    _tell(
        done.customers_without_subscription,
        "customer(s) with no known subscription",
        "`tallyd run reconcile_subscriptions` fetches subscriptions from Stripe." * done.dry_run,
    )
    _tell(
        done.assigned_with_customer,
        "with both a customer and a plan",
        "An assigned plan stays when the subscription ends. Leave `plan` empty for "
        "paying customers.",
    )
    if done.stripe_error:
        say(f"{done.stripe_error} Import the file again to read its subscriptions.")
