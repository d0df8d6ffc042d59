"""Usage from and to files."""

import sys
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from billing.context import Context
from billing.imports.files.tables import Options
from billing.imports.usage import Imported, UsageReader, import_usage
from billing.reports.export import export
from tallyd.cli import file_import
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, plain, say
from tallyd.cli.usage.reports import Account, End, Start, Workspace

app = typer.Typer()

DecimalMark = StrEnum("DecimalMark", ["point", "comma"])
Format = StrEnum("Format", ["csv", "jsonl"])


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
    columns = file_import.renamed(column)
    options = Options(
        encoding, date_order, decimal, timezone, columns, sheet, strict, workspace, meter
    )
    with file_import.reading(path, UsageReader, options) as (reader, after_batch):
        done = call(
            lambda ctx: import_usage(
                ctx.because(ctx.cause, dry_run=dry_run), reader, after_batch, no_mail=no_mail
            )
        )
    file_import.finish(done, as_json, _show)


def _show(done: Imported) -> None:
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
