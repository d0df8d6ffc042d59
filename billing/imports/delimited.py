"""CSV and its kin as rows: where the header is, which delimiter it has, and each row's cells."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from billing.imports.cells import ERROR, MISSING, ROUNDED, SUMS, unguard
from billing.imports.layouts import IGNORE, Layout, Sample
from billing.imports.text import MAX_LINE, Lines, Row, damage

HEADER_WITHIN = 100


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    titles: list[str]
    fields: list[str]
    layout: Layout

    @property
    def ignored(self) -> list[str]:
        return [t for t, name in zip(self.titles, self.fields, strict=True) if t and name == IGNORE]


def first_lines(lines: Lines) -> list[tuple[int, str]]:
    return [*islice(((n, line[:5000]) for n, line in lines if line.strip()), HEADER_WITHIN)]


def _possible_headers(head: list[tuple[int, str]]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in head:
        for delimiter in "" if line.lstrip().startswith(("{", "[")) else ",;\t|":
            # A sheet's row can hold a line break, which only its own delimiter keeps in quotes.
            with suppress(csv.Error):
                yield number, delimiter, [title.strip() for title in _split(line, delimiter)]


def sample(head: list[tuple[int, str]], layout: Layout) -> Sample:
    """The columns under the line that has the most known titles, even if it lacks a needed one."""

    def known(header: tuple[int, str, list[str]]) -> int:
        return len(set(layout.names(header[2])) - {None})

    if not (best := max(_possible_headers(head), key=known, default=None)) or not known(best):
        return {}
    number, delimiter, titles = best
    columns: dict[str, list[str]] = {title: [] for title in titles if title}
    below = (line for n, line in head if n > number)
    with suppress(csv.Error):
        for cells in csv.reader(below, delimiter=delimiter, skipinitialspace=True):
            for title, cell in zip(titles, map(str.strip, cells), strict=False):
                if title and cell and cell != title and len(cells) > 1:
                    columns[title].append(cell)
    return columns


def has_header(head: list[tuple[int, str]], layout: Layout) -> bool:
    return any(layout.fits(titles) for _, _, titles in _possible_headers(head))


def find_header(head: list[tuple[int, str]], layout: Layout) -> Header | None:
    found = [
        (len(set(layout.names(titles)) - {None}) == 1, number, delimiter, titles)
        for number, delimiter, titles in _possible_headers(head)
        if layout.fits(titles)
    ]
    if not found:
        return None
    # A line with a single known title may be a note above the header.
    _, number, delimiter, titles = min(found, key=lambda each: each[:2])
    return Header(number, delimiter, titles, layout.columns(number, titles), layout)


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def csv_rows(lines: Lines, header: Header) -> Iterator[Row]:
    """A stray quote swallows the lines after it. Those are read again, so it costs one line."""
    waiting: deque[tuple[int, str]] = deque()
    taken: list[tuple[int, str]] = []

    def feed() -> Iterator[str]:
        size = 0
        while line := waiting.popleft() if waiting else next(lines, None):
            if line[0] > header.line:
                size = size + len(line[1]) if taken else 0
                taken.append(line)
                if size > MAX_LINE:
                    return
                yield line[1]

    while True:
        try:
            for cells in csv.reader(
                feed(), delimiter=header.delimiter, skipinitialspace=True, strict=True
            ):
                text = taken[0][1] if len(taken) == 1 else "".join(line for _, line in taken)
                if found := damage(text) or _csv_fields(cells, header):
                    if isinstance(found, str) and len(taken) > 1:
                        break
                    yield taken[0][0], found
                taken.clear()
        except csv.Error:
            pass
        if not taken:
            return
        number, line = taken[0]
        waiting.extendleft(reversed(taken[1:]))
        taken.clear()
        # Spaces after a closing quote are harmless.
        if line.count('"') % 2 or not re.search(r'" +([,;\t|]|\s*$)', line):
            yield number, damage(line) or "a quote is out of place, or is not closed"
        elif found := damage(line) or _csv_fields(_split(line, header.delimiter), header):
            yield number, found


def _csv_fields(cells: list[str], header: Header) -> dict[str, object] | str | None:
    """None for a row to pass over: an empty one, a comment, or the header again."""
    trimmed = [cell.strip() for cell in cells]
    if not any(trimmed) or trimmed == header.titles or (len(cells) == 1 and cells[0][0] == "#"):
        return None
    width, layout = len(header.fields), header.layout
    cut = set(header.fields[len(cells) :]) - {IGNORE}
    # One cell alone is more likely a note under the table than a row.
    if any(trimmed[width:]) or not cut <= layout.dispensable or len(cells) == 1 < width:
        return f"has {len(cells)} cell(s), and the header has {width}"
    # Elsewhere such a row gives itself away, by lacking a workspace or a meter.
    if layout.supplied and (label := next(filter(None, trimmed))).lower().rstrip(":") in SUMS:
        return f"{label!r} looks like a totals row, not {layout.noun}"
    fields: dict[str, object] = {}
    for name, cell, text in zip(header.fields, cells, trimmed, strict=False):
        if name == IGNORE or not text or (text in MISSING and name in layout.dispensable):
            continue
        if text == ERROR:
            if name in layout.dispensable:
                continue
            return f"the cell for {name} holds an error, or a value that is out of range"
        if name in layout.identifiers and ROUNDED.fullmatch(text):
            return f"{name} {text!r} was rounded by a spreadsheet; format that column as text"
        fields[name] = unguard(cell) if cell[0] == "'" else text
    return fields
