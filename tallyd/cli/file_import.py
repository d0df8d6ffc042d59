"""What the commands that import a file share: options, the progress bar and the summary."""

import errno
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, BinaryIO, Protocol, TypeVar, cast

import typer
from rich.console import Console
from rich.progress import Progress

from billing.errors import BillingError, InvalidInput
from billing.imports.files.tables import Options, Table
from billing.imports.report import AfterBatch, BadLine, Remark, Report
from tallyd.cli.output import plain, report, say

Order = StrEnum("Order", ["dmy", "mdy"])

File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A CSV, JSON or Excel file, which may be compressed. Use - for stdin."
    ),
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the result, and change nothing.")]
Strict = Annotated[
    bool, typer.Option("--strict", help="Treat warnings as errors, and skip those lines.")
]
DateOrder = Annotated[
    Order | None, typer.Option(help="The order of day and month in dates such as 03/04/2027.")
]
Timezone = Annotated[
    str | None, typer.Option(help="The time zone of times that have none. Default: UTC.")
]
Encoding = Annotated[
    str | None, typer.Option(help="The file's encoding, if it is not Unicode or Windows-1252.")
]
Sheet = Annotated[str | None, typer.Option(help="The sheet to read from an Excel file.")]
Column = Annotated[
    list[str] | None,
    typer.Option(
        metavar="TITLE=FIELD", help="Map a column to a field, or to `ignore`. Repeat for several."
    ),
]


class HasTable(Protocol):
    table: Table


R = TypeVar("R", bound=HasTable)
D = TypeVar("D", bound=Report)


@contextmanager
def writing_to(place: object) -> Iterator[None]:
    """Names `place` in a failed write's error, which would otherwise be taken for an outage."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
            raise
        raise BillingError("write_failed", f"{place}: {error.strerror}.") from None


@contextmanager
def _rereadable(path: Path) -> Iterator[BinaryIO]:
    """Opens a file to be read more than once, so a pipe is copied to disk first."""
    with sys.stdin.buffer if str(path) == "-" else path.open("rb") as file:
        if file.seekable():
            yield file
            return
        with writing_to(tempfile.gettempdir()), tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            yield cast(BinaryIO, copy)


def parse_columns(column: list[str] | None) -> dict[str, str]:
    columns = {title: name for title, _, name in (c.rpartition("=") for c in column or ())}
    if "" in columns:
        raise InvalidInput("invalid_option", "--column takes TITLE=FIELD, such as shop=workspace.")
    return columns


@contextmanager
def open_import(
    path: Path, read: Callable[[BinaryIO, Options], R], options: Options
) -> Iterator[tuple[R, AfterBatch]]:
    """The checked file, and what the import calls to show how far it has come."""
    bar = Progress(
        console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    )
    with _rereadable(path) as file, ExitStack() as stack:
        if sys.stderr.isatty():
            stack.enter_context(bar)
        task = bar.add_task("Checking", total=None)
        try:
            with writing_to(tempfile.gettempdir()):
                reader = read(file, options)
        except InvalidInput as error:
            raise type(error)(error.code, f"{path}: {error.message}") from None
        bar.update(task, description="Importing", total=reader.table.length)

        def after_batch(rows: int, remarks: list[Remark]) -> None:
            bar.advance(task, rows)
            for each in remarks:
                text = each.error if isinstance(each, BadLine) else f"warning: {each.warning}"
                print(plain(f"{path}, line {each.line}: {text}"), file=sys.stderr)

        yield reader, after_batch


def report_import(done: D, as_json: bool, show: Callable[[D], object]) -> None:
    """Prints an import's summary, and exits 1 if a line was bad."""

    def for_people(done: D) -> None:
        show(done)
        if done.warnings:
            say(f"{done.warnings:,} warning(s). With --strict, those lines are skipped.")
        if done.ignored_columns:
            say(f"Ignored columns: {plain(done.ignored_columns)}.")
        if done.encoding == "cp1252":
            say("The file was read as Windows-1252.")
        if done.dry_run:
            say("This was a dry run. Nothing was changed.")

    report(done, as_json, for_people)
    if done.bad:
        raise typer.Exit(1)
