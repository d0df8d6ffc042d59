"""A file as checked events."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import BinaryIO
from unicodedata import normalize

from billing.errors import InvalidInput
from billing.imports.cells import identifier
from billing.imports.layouts import IGNORE, Layout, Sample
from billing.imports.remarks import BadLine, Remark, doubt
from billing.imports.seen import Seen
from billing.imports.stripe_exports import CUSTOMERS, SUBSCRIPTIONS, recognise
from billing.imports.tables import Options, Table
from billing.imports.text import unreadable
from tallyd_client.events import Event, InvalidEvent, check_name, make_event

LAYOUT = Layout(
    noun="an event",
    fields=("id", "workspace", "meter", "quantity", "at", "user", "metadata"),
    required=("workspace", "meter"),
    titles={
        "eventid": "id",
        "workspaceid": "workspace",
        "qty": "quantity",
        "timestamp": "at",
        "datetime": "at",
        "date": "at",
        "userid": "user",
    },
    dispensable=frozenset({"id", "user", "metadata"}),
    identifiers=frozenset({"id", "workspace", "user"}),
    times=("at",),
    quantities=("quantity",),
    suspects={"quantity": "", "at": ""},
    completes={"time": "at"},
    advice="If a column has another title, name it like this: --column shop=workspace. "
    "If the file has no such column, give --workspace or --meter.",
)
_NAME_THE_QUANTITY = "Name the column of quantities like this: --column tokens=quantity."
_DEFAULTS = {
    "at": ("time", "it counts now, in the current window"),
    "quantity": ("quantity", "it counts as 1"),
}
_NO_ID = "~"
_canonical = json.JSONEncoder(sort_keys=True, ensure_ascii=False).encode


class Reader:
    """Raises InvalidInput for a fault of the whole file. Iterating raises none."""

    def __init__(self, file: BinaryIO, options: Options) -> None:
        named = {"workspace": options.workspace, "meter": options.meter}
        self._supplied = {name: _checked(name, v) for name, v in named.items() if v is not None}
        self._layout = replace(LAYOUT, supplied=frozenset(self._supplied))
        if len(self._supplied) == len(named):
            self._layout = replace(self._layout, advice=_NAME_THE_QUANTITY)
        self._columns, self._strict = options.columns, options.strict
        self.table = Table(file, self._layout, options, self._check_titles)
        # In JSON, a row beyond the sample may bring a field of its own.
        for name in self._supplied.keys() & self.table.given:
            raise _given_twice(name, name)

    def _check_titles(self, sample: Sample) -> None:
        names = self._layout.renamed(self._columns).names(list(sample))
        for title, name in zip(sample, names, strict=True):
            if name in self._supplied and sample[title]:
                raise _given_twice(name, title)
        # A subscription's Quantity is its seats.
        export = None if {*LAYOUT.required} & {*names} else recognise(sample)
        if export and export.is_certain and export.kind in (CUSTOMERS, SUBSCRIPTIONS):
            raise unreadable(
                f"The file is Stripe's export of {export.kind}, which holds no usage. "
                "`tallyd account import` reads it."
            )

    def __iter__(self) -> Iterator[Event | Remark]:
        """Each row gives an event or a bad line. Its warnings come first."""
        expected = [name for name in _DEFAULTS if name in self.table.given]
        with closing(Seen()) as seen:
            for line, fields in self.table:
                if isinstance(fields, str):
                    yield BadLine(line, fields)
                    continue
                try:
                    event = self._event(fields | self._supplied)
                except InvalidEvent as error:
                    yield BadLine(line, str(error))
                    continue
                if missing := [_DEFAULTS[name] for name in expected if fields.get(name) is None]:
                    names, outcomes = zip(*missing, strict=True)
                    what = f"has no {' and no '.join(names)}, unlike other rows"
                    # With no workspace or meter of its own either, it may be a sum or a note.
                    strict = self._strict or len(self._supplied) == len(LAYOUT.required)
                    yield doubt(line, what, " and ".join(outcomes), strict=strict)
                    if strict:
                        continue
                yield _identified(event, seen) if fields.get("id") is None else event

    def _event(self, fields: Mapping[str, object]) -> Event:
        id, workspace, meter, quantity, at, user, metadata = map(fields.get, LAYOUT.fields)
        if at is not None:
            at = self.table.time("at", at, fields.get("time"))
        elif fields.get("time") is not None:
            raise InvalidEvent("has a time of day, and no date")
        if isinstance(metadata, str):
            try:
                metadata = json.loads(metadata)
            except (ValueError, RecursionError):
                raise InvalidEvent("metadata must be a JSON object") from None
        id = _NO_ID if id is None else identifier(id)
        quantity = self.table.quantity(quantity)
        return make_event(
            identifier(workspace), meter, quantity, id, at, identifier(user), metadata
        )


def _checked(name: str, value: str) -> str:
    """Trimmed as a cell is, so that an option and a column give the same ids."""
    try:
        return check_name(name, value.strip())
    except InvalidEvent as error:
        raise unreadable(f"--{name}: {error}.") from None


def _given_twice(name: str, title: str) -> InvalidInput:
    return unreadable(
        f"--{name} is for a file that names no {name}, and this one does, in {title!r}. Leave "
        f"--{name} out, or overrule the file with --column '{title}={IGNORE}'."
    )


def folded(meter: str) -> str:
    """A meter's name, however it was typed."""
    return normalize("NFKC", meter).strip().casefold()


def _identified(event: Event, seen: Seen) -> Event:
    """Identical rows each count, and the same rows again do not, in whatever form or order.

    Changing what goes into the id would make every earlier import count again.
    """
    metadata = event.metadata and json.loads(event.metadata, parse_float=_plain_number)
    content = [event.workspace, folded(event.meter), event.quantity, event.at, event.user, metadata]
    digest = hashlib.sha256(normalize("NFC", _canonical(content)).encode()).digest()[:16]
    return event._replace(id=f"~row.{digest.hex()}.{seen.count(digest)}")


def _plain_number(text: str) -> float:
    return int(number) if (number := float(text)).is_integer() else number
