"""Running the steps in `lua/` in small calls, since Redis answers nobody while a script runs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from importlib.resources import files
from typing import Any, NamedTuple

import orjson

from billing.cache import snapshots
from billing.context import Context
from billing.plumbing.redis import run_script
from tallyd_client.scripts import Script

# For one call: workspaces, users, gauge values or events sent, and as many again scanned.
ITEMS = 250

_FILES = ("steps", "legacy", "workspaces", "users_and_gauges", "caps", "in_flight", "account")
_STEPS = Script(
    "".join((files(__package__) / "lua" / f"{name}.lua").read_text("utf-8") for name in _FILES),
    takes=("now", "items", "format", "steps"),
)
# Steps that take several commands for each item, which then counts this many times.
_WEIGHTS = {"gauges": 4, "correct_gauges": 4, "end_holds": 4}
_SCANS = ("disown", "replay", "prune_caps", "prune_cap_settings", "reprice_holds")

# What the script wants done that needs Postgres: the arguments of each request, by its name.
Requests = defaultdict[str, list[tuple[Any, ...]]]


class Step(NamedTuple):
    # The name of a function in `lua/`, and its arguments.
    call: tuple[Any, ...]
    items: int = 1


def chunked_steps(call: tuple[Any, ...], items: Sequence[Any]) -> Iterator[Step]:
    """The call with a list as its last argument, as often as the items need."""
    weight = _WEIGHTS.get(call[0], 1)
    size = ITEMS // weight
    for start in range(0, len(items), size):
        piece = items[start : start + size]
        yield Step((*call, piece), len(piece) * weight)


def _calls(steps: Iterable[Step]) -> Iterator[list[tuple[Any, ...]]]:
    calls: list[tuple[Any, ...]] = []
    items = 0
    for step in steps:
        if calls and items + step.items > ITEMS:
            yield calls
            calls, items = [], 0
        calls.append(step.call)
        items += step.items
    if calls:
        yield calls


async def run_steps(ctx: Context, now: datetime, steps: Iterable[Step]) -> Requests:
    """Runs the steps in order, and the scans that they begin to their end."""
    requests: Requests = defaultdict(list)
    while True:
        scans = []
        for calls in _calls(steps):
            arguments = int(now.timestamp()), ITEMS, snapshots.FORMAT, orjson.dumps(calls)
            for words in await run_script(ctx.redis, _STEPS, *arguments):
                name, *rest = (word.decode() if isinstance(word, bytes) else word for word in words)
                if name in _SCANS:
                    scans.append(Step((name, *rest), ITEMS // 10))
                else:
                    requests[name].append(tuple(rest))
        if not (steps := scans):
            return requests
