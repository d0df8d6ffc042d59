"""JSON as rows: one object on each line, or a list of them."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import TextIO

from billing.imports.layouts import IGNORE, Layout, Sample
from billing.imports.text import MAX_LINE, Lines, Row, damage, unreadable

_TOO_MUCH = "JSON with too long a number, or nested too deeply"
# A list, which may be the only member of an object.
_LIST = re.compile(r'[\s\ufeff]*(\{\s*"\w+"\s*:\s*)?\[(?=\s*[{\]])')
_INDENTED = re.compile(r"\s*\{\s*[\r\n]")
_BETWEEN = re.compile(r"[\s,\ufeff\x1a]*")
_decode = json.JSONDecoder().raw_decode


def is_document(start: str) -> bool:
    """As opposed to JSON Lines, where a broken line costs only itself."""
    return bool(_LIST.match(start) or _INDENTED.match(start))


def sample(rows: Iterator[Row]) -> Sample:
    """Of rows that were read without a layout, and so have the file's own keys."""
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
    """Reads a piece at a time, so a list may be of any length, on any number of lines."""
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
