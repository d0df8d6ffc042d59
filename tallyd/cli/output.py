"""Printing for people or, with `--json`, for programs. Users' text stays text in both."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from typing import Annotated, Any, TypeVar

import typer
from pydantic_core import to_jsonable_python
from rich.console import Console
from rich.table import Table
from rich.text import Text

T = TypeVar("T")
Headers = Sequence[str] | None
Rows = Iterable[Sequence[object]]
AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON.")]

# Control characters would let stored text steer the terminal; these others would reorder it.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(value: object, *, lines: bool = False) -> str:
    """Any value as text that is safe on a terminal."""
    match value:
        case None:
            return "-"
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case datetime():
            return f"{value:%Y-%m-%dT%H:%M:%SZ}"
        case list() | tuple():
            return ", ".join(map(plain, value)) or "-"
        case Mapping():
            pairs = (
                f"{plain(k)}=({plain(v)})" if isinstance(v, Mapping) else f"{plain(k)}={plain(v)}"
                for k, v in value.items()
            )
            return " ".join(pairs) or "-"
    keep = "\n" if lines else None
    return _UNSAFE.sub(lambda c: c[0] if c[0] == keep else ascii(c[0])[1:-1], str(value))


def spell_unlimited(limits: Mapping[str, int | None]) -> dict[str, object]:
    return {name: "unlimited" if limit is None else limit for name, limit in limits.items()}


def console() -> Console:
    """A rich console that wraps only on a terminal, so that a pipe gets each row on one line."""
    found = Console(markup=False, highlight=False, emoji=False)
    if not found.is_terminal:
        found.width = 10_000
    return found


def say(text: str) -> None:
    print(plain(text, lines=True))


def table(headers: Headers, rows: Rows, empty: str = "") -> None:
    grid = Table(box=None, show_header=headers is not None, pad_edge=False)
    for row in rows:
        if not grid.columns:
            for i, value in enumerate(row):
                numeric = headers and type(value) is int
                title = Text(plain(headers[i])) if headers else ""
                grid.add_column(title, overflow="fold", justify="right" if numeric else "left")
        grid.add_row(*(Text(plain(value)) for value in row))
    if not grid.row_count:
        return say(empty)
    out = console()
    with out.capture() as captured:
        out.print(grid)
    return print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def fields(value: Any) -> None:
    """One line for each field of a model, dataclass or mapping."""
    table(None, to_jsonable_python(value).items(), "Done.")


def report(value: T, as_json: bool, for_people: Callable[[T], object] = fields) -> None:
    if as_json:
        print(json.dumps(to_jsonable_python(value), indent=2))
    else:
        for_people(value)


def report_text(value: object, as_json: bool, text: str) -> None:
    report(value, as_json, lambda _: say(text))


def report_table(
    value: object, as_json: bool, headers: Headers, rows: Rows, empty: str = ""
) -> None:
    report(value, as_json, lambda _: table(headers, rows, empty))
