"""A meter's `costs`: each of its events is followed by an event of the meter that it is paid in.

Those are ordinary events, so counters, caps, alerts and reports know nothing of costs, and a cost
that changes later cannot reach them.
"""

from collections import defaultdict
from collections.abc import Sequence
from hashlib import sha256
from typing import Any

from billing.catalog.model import Catalog
from billing.context import Transaction
from billing.plumbing.postgres import Connection, columns
from billing.usage.events import EventRow
from tallyd_client.events import MAX_QUANTITY, MAX_TEXT, encode

# A meter that the last catalog lacked has no past to protect, so its costs cover imported history.
_RECORD = """
    WITH wanted AS (
        SELECT * FROM unnest($1::text[], $2::text[], $3::bigint[]) AS w (meter, paid_in, weight)
    ), moment AS (
        SELECT tallyd.now() AS at
    ), ended AS (
        UPDATE tallyd.costs SET until = at FROM moment
        WHERE until = 'infinity' AND (meter, paid_in, weight) NOT IN (SELECT * FROM wanted)
    )
    INSERT INTO tallyd.costs (meter, paid_in, weight, since)
    SELECT w.*, CASE WHEN meter IN (SELECT name FROM tallyd.meters UNION SELECT meter FROM tallyd.costs)
                     THEN at ELSE '-infinity' END
    FROM wanted w, moment WHERE (meter, paid_in, weight) NOT IN (
        SELECT meter, paid_in, weight FROM tallyd.costs WHERE until = 'infinity')
"""
_HISTORY = """
    SELECT meter, paid_in, weight, nullif(since, '-infinity'), nullif(until, 'infinity')
    FROM tallyd.costs WHERE meter = ANY ($1::text[]) AND paid_in = ANY ($1::text[])
"""


async def record_costs(db: Connection, catalog: Catalog) -> None:
    """Stores a new catalog's costs. Call it while `tallyd.meters` is still the last one's."""
    costs = (
        (name, *cost) for name, meter in catalog.meters.items() for cost in meter.costs.items()
    )
    await db.execute(_RECORD, *columns(costs, 3))


async def cost_events(tx: Transaction, events: Sequence[EventRow]) -> list[EventRow]:
    """The cost events that follow from these events, at the costs of their own time."""
    history: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
    for meter, *cost in await tx.db.fetch(_HISTORY, tx.catalog.meters_of("sum")):
        history[meter].append((*cost, encode({"cost_of": meter})))
    if not history:
        return []
    return [
        event._replace(
            quantity=max(-MAX_QUANTITY, min(event.quantity * weight, MAX_QUANTITY)),
            id=_id_for(event),
            meter=paid_in,
            metadata=mark,
        )
        for event in events
        for paid_in, weight, since, until, mark in history.get(event.meter, ())
        if (since is None or since <= event.at) and (until is None or event.at < until)
    ]


def _id_for(event: EventRow) -> str:
    """A cost event's id. It is stable, so an export with both events imports as both, once."""
    id = f"~{event.meter}:{event.id}"
    return id if len(id) <= MAX_TEXT else f"~{sha256(id.encode()).hexdigest()}"
