"""CSV and its kin, JSON Lines and JSON lists, as rows of fields."""

import csv
import json
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import TextIO

from billing.imports.files.layouts import IGNORE, Layout, Sample
from billing.imports.files.text import MAX_LINE, Lines, Row, damage, unreadable
from billing.imports.files.values import ERROR, MISSING, ROUNDED, SUMS, unescape_cell

HEADER_WITHIN = 100

_TOO_MUCH = "JSON with too long a number, or nested too deeply"
# A list, which may be the only member of an object.
_LIST = re.compile(r'[\s\ufeff]*(\{\s*"\w+"\s*:\s*)?\[(?=\s*[{\]])')
_INDENTED = re.compile(r"\s*\{\s*[\r\n]")
_BETWEEN = re.compile(r"[\s,\ufeff\x1a]*")
_decode = json.JSONDecoder().raw_decode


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
            # A sheet's row can contain a line break, which only its own delimiter keeps in quotes.
            with suppress(csv.Error):
                yield number, delimiter, [title.strip() for title in _split(line, delimiter)]


def csv_sample(head: list[tuple[int, str]], layout: Layout) -> Sample:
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
    """The rows of a CSV. Lines that a stray quote swallows are read again, so it costs one."""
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
    """A row's fields or fault. None for an empty row, a comment, or the header again."""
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
        fields[name] = unescape_cell(cell) if cell[0] == "'" else text
    return fields


def is_document(start: str) -> bool:
    """Whether this is one JSON document, not JSON Lines, where a broken line costs only itself."""
    return bool(_LIST.match(start) or _INDENTED.match(start))


def json_sample(rows: Iterator[Row]) -> Sample:
    """The columns of rows that were read without a layout, and so have the file's own keys."""
    columns: dict[str, list[str]] = {}
    for _, fields in islice(rows, 100):
        for key, value in () if isinstance(fields, str) else fields.items():
            columns.setdefault(key, []).extend([] if value in (None, "") else [str(value).strip()])
    return columns


def line_rows(lines: Lines, layout: Layout | None) -> Iterator[Row]:
    for number, line in lines:
        if line.strip():
            yield number, damage(line) or _line_fields(line, layout)


def _line_fields(line: str, layout: Layout | None) -> dict[str, object] | str:
    try:
        return _fields(json.loads(line.strip()), layout)
    except json.JSONDecodeError as error:
        return f"not valid JSON at column {error.colno}: {error.msg}"
    except (ValueError, RecursionError):
        return _TOO_MUCH


def document_rows(text: TextIO, layout: Layout | None) -> Iterator[Row]:
    """The rows of a JSON document, read in pieces, so a list may be of any length."""
    piece, at, line = "", 0, 1
    # The brackets that have yet to close.
    closing = ""
    while True:
        if len(piece) - at < MAX_LINE and (more := text.read(2 * MAX_LINE)):
            piece, at = piece[at:] + more, 0
        if at == len(piece):
            break
        if (gap := _BETWEEN.match(piece, at)) and gap[0]:
            end = gap.end()
        elif closing and piece[at] == closing[0]:
            end, closing = at + 1, closing[1:]
        elif not closing and (opening := _LIST.match(piece, at)):
            end, closing = opening.end(), "]}" if opening[1] else "]"
        elif closing == "}":
            raise unreadable(f"Line {line}: the object around the list must hold nothing else.")
        else:
            body, end = _value(piece, at, line)
            yield line, damage(piece[at:end]) or _fields(body, layout)
        line, at = line + piece.count("\n", at, end), end
    if closing:
        raise unreadable(f"Line {line}: the JSON list is not closed. The file may be cut short.")


def _value(piece: str, at: int, line: int) -> tuple[object, int]:
    try:
        return _decode(piece, at)
    except json.JSONDecodeError as error:
        line += piece.count("\n", at, error.pos)
        cause = damage(piece[at : error.pos]) or f"not valid JSON: {error.msg}"
    except (ValueError, RecursionError):
        cause = _TOO_MUCH
    raise unreadable(f"Line {line}: {cause}.")


def _fields(body: object, layout: Layout | None) -> dict[str, object] | str:
    if layout is None:
        return body if isinstance(body, dict) else {}
    if not isinstance(body, dict):
        return f"{layout.noun} must be a JSON object"
    fields: dict[str, object] = {}
    for name, (key, value) in zip(layout.names(list(body)), body.items(), strict=True):
        if name is None:
            known = ", ".join(layout.fields)
            return f"unknown field {key[:40]!r}; {layout.noun} has {known} (see --column)"
        if name in fields:
            return f"more than one field gives {name}"
        if name != IGNORE:
            fields[name] = None if value == "" else value
    return fields
