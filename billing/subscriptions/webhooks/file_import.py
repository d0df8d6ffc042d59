"""Stripe events from files, processed as if they had been delivered."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from billing.context import Context
from billing.errors import InvalidInput
from billing.plumbing.config_files import read_text
from billing.stripe.events import Event, read_event
from billing.stripe.models import EPOCH
from billing.stripe.reads import redis_micros
from billing.subscriptions.webhooks.processing import process_event

_NOT_SPACE = re.compile(r"\S")
_NEXT_VALUE = re.compile(r"^[{\[]", re.MULTILINE)


@dataclass
class Imported:
    read: int = 0
    applied: int = 0
    ignored: int = 0
    repeats: int = 0
    failed: int = 0
    # Each with its place and cause.
    errors: list[str] = field(default_factory=list)


def _values(path: Path, text: str, errors: list[str]) -> Iterator[tuple[str, object]]:
    """The JSON documents in a file, with their places. After a broken one, the next is still read."""
    decoder, at, line, counted = json.JSONDecoder(), 0, 1, 0
    while found := _NOT_SPACE.search(text, at):
        start = found.start()
        line, counted = line + text.count("\n", counted, start), start
        try:
            value, at = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            following = _NEXT_VALUE.search(text, start + 1)
            at = following.start() if following else len(text)
            cause, where = "it is too deep or too long", line
            if isinstance(error, json.JSONDecodeError):
                cause, where = error.msg, error.lineno if error.pos < at else line
            errors.append(f"{path}, line {where}: not JSON: {cause}.")
        else:
            yield f"{path}, line {line}", value


def _events(path: Path, errors: list[str]) -> Iterator[Event]:
    if not (text := read_text(path)).strip():
        errors.append(f"{path}: the file is empty.")
    for place, value in _values(path, text, errors):
        if isinstance(value, dict) and isinstance(value.get("data"), list):
            value = value["data"]
        for number, entry in enumerate(value if isinstance(value, list) else [value], 1):
            try:
                event = read_event(entry)
                kind = event.payload.get("object", "event")
                if "type" not in event.payload or kind not in ("event", "v2.core.event"):
                    raise InvalidInput("invalid_event", f"{event.id} is not a Stripe event.")
            except InvalidInput as error:
                within = f", entry {number}" if isinstance(value, list) else ""
                errors.append(f"{place}{within}: {error.message}")
            else:
                yield event


async def import_events(ctx: Context, paths: Sequence[Path], *, no_mail: bool = False) -> Imported:
    """Processes the files' events, oldest first. An unreadable file stops it before it begins."""
    result = Imported()
    events = [event for path in paths for event in _events(path, result.errors)]
    result.read, result.failed = len(events), len(result.errors)
    arrived = await redis_micros(ctx)
    for event in sorted(events, key=lambda event: event.created_at or EPOCH):
        outcome = await process_event(replace(ctx, no_mail=no_mail), event, arrived)
        if outcome.state == "applied":
            result.applied += 1
        elif outcome.state == "ignored":
            result.ignored += 1
        elif outcome.state == "repeat":
            result.repeats += 1
        else:
            result.failed += 1
            result.errors.append(f"{event.id}: {outcome.note}")
    return result
