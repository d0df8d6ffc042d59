"""Importing usage from a file. Each batch commits alone, so a broken-off import is just run again."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice
from typing import BinaryIO
from unicodedata import normalize

from billing.changes import changing
from billing.context import Context
from billing.errors import InvalidInput
from billing.imports.files.layouts import IGNORE, Layout, Sample
from billing.imports.files.tables import Options, Table
from billing.imports.files.text import unreadable
from billing.imports.files.values import identifier
from billing.imports.report import (
    AfterBatch,
    BadLine,
    LineWarning,
    Remark,
    Report,
    Seen,
    warn_or_reject,
)
from billing.imports.stripe_exports import CUSTOMERS, SUBSCRIPTIONS, recognise
from billing.usage.ingest import IncomingEvent, IngestResult, ingest_events
from tallyd_client.events import Event, InvalidEvent, check_name, from_micros, make_event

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

BATCH = 5000


class UsageReader:
    """A file as checked events. A fault of the whole file raises here, and never in iterating."""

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
                    yield warn_or_reject(line, what, " and ".join(outcomes), strict=strict)
                    if strict:
                        continue
                yield _with_content_id(event, seen) if fields.get("id") is None else event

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
    """An option's value, trimmed as a cell is, so that both give the same ids."""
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


def _with_content_id(event: Event, seen: Seen) -> Event:
    """Gives a row an id. Identical rows each count; the same rows again, in any form, do not.

    Changing what goes into the id would make every earlier import count again.
    """
    metadata = event.metadata and json.loads(event.metadata, parse_float=_plain_number)
    content = [event.workspace, folded(event.meter), event.quantity, event.at, event.user, metadata]
    digest = hashlib.sha256(normalize("NFC", _canonical(content)).encode()).digest()[:16]
    return event._replace(id=f"~row.{digest.hex()}.{seen.count(digest)}")


def _plain_number(text: str) -> float:
    return int(number) if (number := float(text)).is_integer() else number


@dataclass
class Imported(Report, IngestResult):
    pass


async def import_usage(
    ctx: Context,
    reader: UsageReader,
    after_batch: AfterBatch | None = None,
    *,
    no_mail: bool = False,
) -> Imported:
    table, items = reader.table, iter(reader)
    total = Imported(
        encoding=table.encoding, ignored_columns=table.ignored_columns, dry_run=ctx.dry_run
    )
    with closing(Seen()) as seen:
        while batch := list(islice(items, BATCH)):
            events = [item for item in batch if isinstance(item, Event)]
            async with changing(ctx) as change:
                change.journal.no_mail = no_mail
                incoming = _incoming_events(events, change.catalog.meters, change.now)
                if ctx.dry_run:
                    # Postgres forgets each batch, so it would not see a repeat of an earlier one.
                    incoming = [a for a in incoming if seen.count(_identity(a)) == 1]
                    total.repeats += len(events) - len(incoming)
                total.add(await ingest_events(change, incoming))
            remarks = [item for item in batch if not isinstance(item, Event)]
            total.note(remarks)
            if after_batch:
                after_batch(sum(not isinstance(item, LineWarning) for item in batch), remarks)
    return total


def _identity(event: IncomingEvent) -> str:
    return f"{event.workspace}\n{event.meter}\n{event.id}"


def _incoming_events(
    events: list[Event], meters: Collection[str], now: datetime
) -> list[IncomingEvent]:
    """The events as received now, after their account was created, so each keeps its time."""
    names = {folded(name): name for name in meters}
    return [
        IncomingEvent(
            workspace,
            meter if meter in meters else names.get(folded(meter), meter),
            quantity,
            id,
            now if at is None else from_micros(at),
            user,
            metadata,
            received_at=now,
        )
        for workspace, meter, quantity, id, at, user, metadata in events
    ]
