"""`tallyd usage`: reports, quarantined events, import and export."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from billing import reports
from billing.context import Context
from billing.errors import InvalidInput
from billing.imports.files.tables import Options
from billing.imports.usage import Imported, UsageReader, import_usage
from billing.reports.export import export
from billing.usage.quarantine import (
    QuarantinedEvent,
    Reason,
    discard_quarantined,
    list_quarantined,
    replay_rejected,
)
from tallyd.cli import file_import
from tallyd.cli.context import call, with_dry_run
from tallyd.cli.output import AsJson, plain, report, report_text, say, table

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)

Account = Annotated[str, typer.Argument(metavar="ACCOUNT", help="The account's id.")]
Workspace = Annotated[str | None, typer.Option(help="Only this workspace.")]
Start = Annotated[
    str | None, typer.Option(help="The start, inclusive: a date or an ISO 8601 time.")
]
End = Annotated[str | None, typer.Option(help="The end: a date (inclusive) or a time (exclusive).")]
Limit = Annotated[int, typer.Option(help="The most rows to show.")]

DecimalMark = StrEnum("DecimalMark", ["point", "comma"])
Format = StrEnum("Format", ["csv", "jsonl"])


@app.command()
def summary(
    account: Account,
    workspace: Workspace = None,
    rolling: Annotated[
        str | None, typer.Option(help="Show a rolling period instead, such as the last 30d.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show usage since the quota last reset."""

    def show(found: reports.Summary) -> None:
        period = f"{plain(found.period_start)} to {plain(found.period_end)}"
        meters = [
            (name, f"{m.used:,} " + ("(unlimited)" if m.limit is None else f"of {m.limit:,}"))
            for name, m in found.meters.items()
        ]
        table(None, [("period", period), ("active users", found.active_users), *meters])

    report(call(reports.summary, account, workspace, rolling), as_json, show)


@app.command()
def history(
    account: Account,
    period: Annotated[str, typer.Option(help="daily or monthly.")] = "daily",
    start: Start = None,
    end: End = None,
    limit: Limit = 90,
    workspace: Workspace = None,
    as_json: AsJson = False,
) -> None:
    """Show usage by UTC day or month, oldest first."""

    def show(found: reports.History) -> None:
        title, form = ("day", "%Y-%m-%d") if period == "daily" else ("month", "%Y-%m")
        table(
            [title, "active users", *_meters(found.rows)],
            ((f"{r.period_start:{form}}", r.active_users, *r.meters.values()) for r in found.rows),
            "No usage in this period.",
        )

    report(call(reports.history, account, period, start, end, limit, workspace), as_json, show)


@app.command()
def breakdown(
    account: Account,
    by: Annotated[str, typer.Option(help="user or workspace.")] = "user",
    start: Start = None,
    end: End = None,
    limit: Limit = 100,
    as_json: AsJson = False,
) -> None:
    """Show the top users or workspaces by usage.

    By default, since the quota last reset.
    """

    def show(found: reports.Breakdown) -> None:
        rows = ((row.key, *row.meters.values()) for row in found.rows)
        table([by, *_meters(found.rows)], rows, f"No usage by any {by} in this period.")

    report(call(reports.breakdown, account, by, start, end, limit), as_json, show)


def _meters(rows: Sequence[reports.HistoryRow | reports.BreakdownRow]) -> list[str]:
    return list(rows[0].meters) if rows else []


@app.command()
def rejected(
    replay: Annotated[bool, typer.Option("--replay", help="Try to count them again.")] = False,
    discard: Annotated[bool, typer.Option("--discard", help="Delete them permanently.")] = False,
    reason: Annotated[Reason | None, typer.Option(help="Only for this reason.")] = None,
    workspace: Workspace = None,
    meter: Annotated[str | None, typer.Option(help="Only this meter.")] = None,
    limit: Annotated[
        int | None, typer.Option(min=1, max=10**9, help="The most rows to show.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List usage events that could not be counted."""
    chosen, most = (reason, workspace, meter), limit or 1000
    if replay and (discard or chosen != (None, None, None)):
        raise InvalidInput(
            "invalid_option",
            "--replay tries every event, and cannot be combined with other options.",
        )
    if discard and limit:
        raise InvalidInput(
            "invalid_option", "--discard takes --reason, --workspace and --meter, not --limit."
        )

    def show(events: list[QuarantinedEvent]) -> None:
        table(
            ["reason", "workspace", "meter", "quantity", "at", "id"],
            ((e.reason, e.workspace, e.meter, e.quantity, e.at, e.id) for e in events),
            "No rejected event matches."
            if any(chosen)
            else "Every accepted event has been counted.",
        )
        if len(events) == most:
            say(f"These are the first {most:,}. Raise --limit for more.")
        if any(event.reason == "unknown_meter" for event in events):
            say("Add the meter to the catalog, deploy it, and run this again with --replay.")

    if replay:
        report(call(replay_rejected), as_json)
    elif discard:
        done = call(discard_quarantined, *chosen)
        report_text(done, as_json, f"{done.discarded:,} event(s) discarded.")
    else:
        report(call(list_quarantined, most, *chosen), as_json, show)


@app.command("import")
def import_file(
    path: file_import.File,
    workspace: Annotated[
        str | None, typer.Option(help="The workspace of every row, for a file that names none.")
    ] = None,
    meter: Annotated[
        str | None, typer.Option(help="The meter of every row, for a file that names none.")
    ] = None,
    no_mail: Annotated[
        bool,
        typer.Option(
            "--no-mail", help="Send no quota emails for thresholds that this file crosses."
        ),
    ] = False,
    dry_run: file_import.DryRun = False,
    strict: file_import.Strict = False,
    date_order: file_import.DateOrder = None,
    decimal: Annotated[
        DecimalMark | None,
        typer.Option(help="The decimal separator, which decides what 1.200 means."),
    ] = None,
    timezone: file_import.Timezone = None,
    encoding: file_import.Encoding = None,
    sheet: file_import.Sheet = None,
    column: file_import.Column = None,
    as_json: AsJson = False,
) -> None:
    """Import usage events from a file.

    It is idempotent: importing the same file again counts nothing twice.
    """
    columns = file_import.parse_columns(column)
    options = Options(
        encoding, date_order, decimal, timezone, columns, sheet, strict, workspace, meter
    )
    with file_import.open_import(path, UsageReader, options) as (reader, after_batch):
        done = call(with_dry_run(dry_run, import_usage), reader, after_batch, no_mail=no_mail)
    file_import.report_import(done, as_json, _print_import)


def _print_import(done: Imported) -> None:
    say(
        f"{done.counted:,} counted, {done.repeats:,} repeat(s), {done.held:,} held, "
        f"{done.bad:,} bad line(s)."
    )
    if done.held and not done.dry_run:
        say("`tallyd usage rejected` shows why some events are not counted yet.")
    if done.discarded:
        say(f"{done.discarded:,} belonged to erased accounts, and were dropped.")


@app.command("export")
def export_events(
    account: Account,
    format: Annotated[
        Format | None, typer.Option(help="Default: from the extension of --output, or else csv.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Else stdout.")] = None,
    start: Start = None,
    end: End = None,
    workspace: Workspace = None,
    as_json: Annotated[bool, typer.Option("--json", help="Write one JSON list.")] = False,
) -> None:
    """Export an account's raw usage events, oldest first."""
    named_json = output is not None and output.suffix.lower() in (".jsonl", ".ndjson", ".json")
    as_csv = not as_json and (format == Format.csv if format else not named_json)

    async def write(ctx: Context) -> None:
        pages = export(ctx, account, as_csv=as_csv, start=start, end=end, workspace=workspace)
        # The first piece comes after the checks, so a wrong call leaves an existing file alone.
        header = await anext(pages)
        with file_import.writing_to(output or "Standard output"), ExitStack() as stack:
            out = stack.enter_context(output.open("wb")) if output else sys.stdout.buffer
            out.write(b"[" if as_json else header.encode())
            separator = "\n"
            async for page in pages:
                if as_json:
                    page, separator = separator + page[:-1].replace("\n", ",\n"), ",\n"
                if out.isatty():
                    page = plain(page.replace("\r\n", "\n"), lines=True)
                out.write(page.encode())
            out.write(b"\n]\n" if as_json else b"")
            out.flush()

    call(write)
