"""A file as rows of fields. It is surveyed first, so that what is ambiguous imports nothing."""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from itertools import chain
from typing import BinaryIO
from zoneinfo import ZoneInfo

from billing.imports.files import formats, workbooks
from billing.imports.files.layouts import Layout, Sample
from billing.imports.files.text import (
    Row,
    empty,
    find_encoding,
    numbered_lines,
    opened,
    unpacked,
    unreadable,
)
from billing.imports.files.values import (
    date_candidates,
    is_dotted,
    number_candidates,
    read_quantity,
    read_time,
)


@dataclass(frozen=True)
class Options:
    """What a file does not say about itself."""

    encoding: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    # A column's title -> the field that it gives, or "ignore".
    columns: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None
    # A row that would need a warning is a bad line.
    strict: bool = False
    # For every row of a usage file that has no such column.
    workspace: str | None = None
    meter: str | None = None


@dataclass
class _Ambiguity:
    """A convention, which one value may leave open and the file's other values decide."""

    option: str
    shown: set[str] = field(default_factory=set)
    problem: str | None = None

    def see(self, line: int, text: str, candidates: Mapping[str, object]) -> None:
        if len(candidates) == 1:
            self.shown.update(candidates)
        elif self.problem is None and len(set(candidates.values())) > 1:
            ways = " or ".join(f"{self.option} {way}" for way in candidates)
            self.problem = f"Line {line}: {text[:40]!r} can be read in two ways. Give {ways}."

    def answer(self, usual: str | None = None) -> str | None:
        if self.problem is None:
            return None
        if len(self.shown) == 1:
            return next(iter(self.shown))
        if self.shown or usual is None:
            raise unreadable(self.problem)
        return usual


class Table:
    """A surveyed file. A fault of the whole file raises InvalidInput here, never in iterating."""

    def __init__(
        self,
        file: BinaryIO,
        layout: Layout,
        options: Options,
        adapt: Callable[[Sample], Layout | None],
    ) -> None:
        """`adapt` sees the first rows, and may refuse them or answer with a layout for them."""
        self._layout = layout.renamed(options.columns)
        self._zone = _zone(options.timezone)
        self._file = unpacked(file)
        self._sheet, self.encoding = None, "utf-8"
        if workbooks.is_workbook(self._file):
            self._sheet = workbooks.find_sheet(self._file, options.sheet, self._has_header)
        else:
            self.encoding = find_encoding(self._file, options.encoding)
        with closing(self._lines()) as lines:
            head = formats.first_lines(lines)
            if not any(line.strip().strip(',;| \t"') for _, line in chain(head, lines)):
                raise empty()
        self._is_document = formats.is_document("".join(line for _, line in head[:5]))
        self._header = None
        sample = {} if self._is_document else formats.csv_sample(head, self._layout)
        if adapted := adapt(sample or formats.json_sample(self._rows(None))):
            self._layout = adapted.renamed(options.columns)
        self._header = None if self._is_document else self._find_header(head)
        self.ignored_columns = self._header.ignored if self._header else []
        # The number of rows, and the fields that any of them gives.
        self.length = 0
        self.given: set[str] = set()
        self._order, self._decimal = self._survey(options)

    def _lines(self) -> Generator[tuple[int, str], None, None]:
        if self._sheet is not None:
            return self._sheet.lines()
        return numbered_lines(self._file, self.encoding)

    def _has_header(self, head: list[tuple[int, str]]) -> bool:
        return formats.has_header(head, self._layout)

    def _find_header(self, head: list[tuple[int, str]]) -> formats.Header | None:
        """The header of a CSV, or None for JSON Lines."""
        layout = self._layout
        header = formats.find_header(head, layout)
        if header or any(line.lstrip().startswith("{") for _, line in head):
            return header
        wanted = " and ".join(name for name in layout.required if name not in layout.supplied)
        raise unreadable(
            f"Line {head[0][0]}: found neither JSON nor a header with {wanted or 'a known title'}. "
            f"{layout.advice}"
        )

    def __iter__(self) -> Iterator[Row]:
        return self._rows(self._layout)

    def _rows(self, layout: Layout | None) -> Iterator[Row]:
        if self._is_document:
            with opened(self._file, self.encoding) as text:
                yield from formats.document_rows(text, layout)
            return
        with closing(self._lines()) as lines:
            if self._header:
                yield from formats.csv_rows(lines, self._header)
            else:
                yield from formats.line_rows(lines, layout)

    def _survey(self, options: Options) -> tuple[str | None, str | None]:
        order, decimal = _Ambiguity("--date-order"), _Ambiguity("--decimal")
        only_commas = not (self._header and self._header.delimiter == ";")
        only_dots = True
        for line, fields in self:
            self.length += 1
            if isinstance(fields, str):
                continue
            if not self.given.issuperset(fields):
                self.given.update(name for name, value in fields.items() if value is not None)
            for at in map(fields.get, self._layout.times):
                if isinstance(at, str) and (days := date_candidates(at)):
                    order.see(line, at, days)
                    only_dots &= is_dotted(at)
            for quantity in map(fields.get, self._layout.quantities):
                if isinstance(quantity, str) and not quantity.isdecimal():
                    decimal.see(line, quantity, number_candidates(quantity))
                    only_commas &= "." not in quantity
        # With dots the day comes first, unless the file shows otherwise.
        # Where the decimal mark is a comma, files have semicolons; elsewhere 1,200 is thousands.
        return (
            options.date_order or order.answer("dmy" if only_dots else None),
            options.decimal or decimal.answer("point" if only_commas else None),
        )

    def time(
        self, name: str, value: object, clock: object = None, *, utc: bool = False
    ) -> datetime:
        clock = None if clock is None else str(clock)
        return read_time(name, str(value), clock, self._order, UTC if utc else self._zone)

    def quantity(self, value: object) -> object:
        return read_quantity(value, self._decimal) if isinstance(value, str) else value


def _zone(name: str | None) -> tzinfo:
    try:
        return ZoneInfo(name) if name else UTC
    except (KeyError, ValueError, OSError):
        raise unreadable(f"--timezone: {name!r} is not a zone such as Europe/Paris.") from None
