"""Snapshots of accounts for the gate, and their outbox, `cache_updates`.

Live usage is a snapshot's figure plus the units in flight. A snapshot names every consumed event
that it includes and that may still be in flight, and Redis takes both in one step. So no unit is
ever in both places, or in neither.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from billing.context import Transaction
from billing.entitlements import account_table
from billing.plumbing.postgres import columns
from billing.quotas.figures import BACKDATING, SELECT_FIGURES, SHORT_BACKDATING, Figures

# Of a snapshot in Redis, and of a row of `cache_updates`. One without a number has format 1.
# Raise it when an older daemon would misread either, or lose something by writing over it.
FORMAT = 1
# (meter, per, each, period's start in seconds, workspace or user)
CapSlot = tuple[str, str, str, int, str]

# The keys in the column `settled`, which other releases read too, and the attribute of each.
_STORED = {"landed": "committed", "doubted": "to_verify"} | {
    name: name for name in ("audit", "users", "gauges", "caps", "cap_settings")
}

_QUEUE = f"""
    WITH bumped AS ({account_table.BUMP_VERSIONS}), queued AS (
        INSERT INTO tallyd.cache_updates (account_id, whole, settled)
        SELECT * FROM unnest($1::text[], $2::boolean[], $3::jsonb[])
    )
    SELECT id FROM bumped WHERE pack_meters <> '{{}}'
"""

_OF_CAPS = f"""
    n.whole AND (EXISTS (SELECT FROM tallyd.cap_counters WHERE account_id = a.id)
                 OR EXISTS (SELECT FROM tallyd.cap_settings WHERE account_id = a.id)) AS has_caps,
    CASE WHEN $3 OR n.settled @> '[{{"audit": true}}]' OR n.settled @? '$[*].cap_settings' THEN ARRAY(
        SELECT (k.meter, k.per, k."each", k.who, s."limit", s.by_ops)
        FROM (SELECT DISTINCT key ->> 0, key ->> 1, key ->> 2, key ->> 3
              FROM jsonb_path_query(n.settled, '$[*].cap_settings[*]') key) k (meter, per, "each", who)
        LEFT JOIN LATERAL (
            SELECT * FROM tallyd.cap_settings s
            WHERE (s.account_id, s.meter, s.per, s."each", s.who)
                = (a.id, k.meter, k.per, k."each", k.who) OFFSET 0) s ON true
        UNION ALL
        SELECT (meter, per, "each", who, "limit", by_ops) FROM tallyd.cap_settings
        WHERE ($3 OR n.settled @> '[{{"audit": true}}]') AND account_id = a.id
    ) END AS cap_settings,
    ARRAY(
        SELECT (k.meter, k.per, k."each", k.start, k.who, coalesce((
            SELECT used FROM tallyd.cap_counters c
            WHERE (c.account_id, c.meter, c.per, c."each", c.starts_at, c.who)
                = (a.id, k.meter, k.per, k."each", to_timestamp(k.start), k.who)), 0)::text)
        FROM (SELECT DISTINCT slot ->> 0, slot ->> 1, slot ->> 2, (slot -> 3)::bigint, slot ->> 4
              FROM jsonb_path_query(n.settled, '$[*].caps[*]') slot) k (meter, per, "each", start, who)
        UNION ALL
        SELECT (meter, per, "each", extract(epoch FROM starts_at)::bigint, who, used::text)
        FROM tallyd.cap_counters
        WHERE ($3 OR n.settled @> '[{{"audit": true}}]') AND account_id = a.id
          AND ends_at > $2::timestamptz - interval '24 hours'
              * CASE per WHEN 'window' THEN {BACKDATING.days} ELSE {SHORT_BACKDATING.days} END
    ) AS caps,
"""
_COSTS = f"""
    SELECT (meter, paid_in, weight,
            (extract(epoch FROM greatest(since, 'epoch')) * 1000000)::bigint,
            (extract(epoch FROM least(until, '9999-01-01Z')) * 1000000)::bigint)
    FROM tallyd.costs WHERE until > $2::timestamptz - interval '{2 * BACKDATING.days + 1} days'
"""

# One statement, so that it sees one moment even without a lock.
_LOAD = f"""
    SELECT {SELECT_FIGURES}, wanted, n.outbox_ids, n.settled, n.whole, n.newer, /* caps */
           CASE WHEN n.whole THEN ARRAY({_COSTS}) END AS costs,
           coalesce(a.version, (extract(epoch FROM statement_timestamp()) * 1000000)::bigint) AS v,
           CASE WHEN n.whole THEN ARRAY(
               SELECT (id, coalesce(extract(epoch FROM since) * 1000000, 0)::bigint::text)
               FROM tallyd.workspaces WHERE account_id = a.id) END AS workspaces
    FROM unnest($1::text[]) wanted
    LEFT JOIN LATERAL (SELECT * FROM tallyd.accounts WHERE id = wanted OFFSET 0) a ON true,
    LATERAL (
        SELECT array_agg(id) AS outbox_ids, $3 OR coalesce(bool_or(whole), false) AS whole,
               jsonb_agg(settled - 'format') FILTER (WHERE NOT newer) AS settled,
               coalesce(bool_or(newer), false) AS newer
        FROM tallyd.cache_updates, LATERAL (
            SELECT coalesce((settled -> 'format')::int, 1) > $4
                   OR settled - '{{format,{",".join(_STORED)}}}'::text[] <> '{{}}') f (newer)
        WHERE account_id = wanted
    ) n
"""
_LOAD_WITH_CAPS = _LOAD.replace("/* caps */", _OF_CAPS)


@dataclass(slots=True)
class CacheUpdate:
    # More than usage changed: the terms and workspaces are sent too.
    whole: bool = False
    # Usage was counted anew, or Redis may be wrong: all that it has of the account is checked.
    audit: bool = False
    # The gate's tokens for consumed events that Postgres now has.
    committed: list[str] = field(default_factory=list)
    # (meter, window's start in seconds, user)
    users: list[tuple[str, int, str]] = field(default_factory=list)
    # (meter, workspace) of new gauge values.
    gauges: list[tuple[str, str]] = field(default_factory=list)
    # Users and gauge values that only the gate took: (meter, workspace, seconds, user).
    to_verify: list[tuple[str, str, int, str | None]] = field(default_factory=list)
    # The caps' figures to be sent.
    caps: list[CapSlot] = field(default_factory=list)
    # (meter, per, each, workspace or user) of the settings that changed.
    cap_settings: list[tuple[str, str, str, str]] = field(default_factory=list)

    def stored(self) -> dict[str, Any] | None:
        stored = {key: value for key, name in _STORED.items() if (value := getattr(self, name))}
        # 0.2.0 fails on a key that it does not know, so format 1 goes unsaid.
        return (stored | {"format": FORMAT} if FORMAT > 1 else stored) or None

    def add(self, stored: Mapping[str, Any]) -> None:
        for key, value in stored.items():
            name = _STORED[key]
            setattr(self, name, value if name == "audit" else getattr(self, name) + value)


@dataclass(slots=True)
class Snapshot:
    account_id: str
    version: int
    # None for an account that has been erased.
    figures: Figures | None
    update: CacheUpdate
    # Each with the microsecond from which it is the account's.
    workspaces: list[tuple[str, str]]
    outbox_ids: list[int]
    # Each slot with its figure: those that changed or, for an audit, all.
    caps: list[tuple[str, str, str, int, str, str]]
    # Whether Postgres has figures or settings of caps for it, which a cache that is new to it must have too.
    has_caps: bool
    # For a whole snapshot: (meter, paid in, weight, since, until), in microseconds.
    costs: list[tuple[str, str, int, int, int]]
    # A newer version queued an update that this one cannot read, so this must not be published.
    has_newer_update: bool = False
    # Like `caps`, each with its limit and `by_ops`, which are None once it is removed.
    cap_settings: Sequence[tuple[str, str, str, str, int | None, bool | None]] = ()


async def queue_cache_updates(tx: Transaction, updates: Mapping[str, CacheUpdate]) -> list[str]:
    """Raises the accounts' versions and fills the outbox. Returns those that have had a pack."""
    rows = ((account, update.whole, update.stored()) for account, update in updates.items())
    return [id for (id,) in await tx.db.fetch(_QUEUE, *columns(rows, 3))]


async def load_snapshots(
    tx: Transaction, ids: Collection[str], *, whole: bool = False
) -> list[Snapshot]:
    snapshots = []
    query = _LOAD_WITH_CAPS if tx.catalog.cap_kinds else _LOAD
    for row in await tx.db.fetch(query, list(ids), tx.now, whole, FORMAT):
        update = CacheUpdate(row["whole"], audit=whole)
        for queued in row["settled"] or ():
            update.add(queued)
        figures = None if row["id"] is None else Figures.from_row(row)
        workspaces, outbox_ids = row["workspaces"] or [], row["outbox_ids"] or []
        rules = row.get("caps", []), row.get("has_caps", False), row["costs"] or []
        snapshot = Snapshot(
            row["wanted"], row["v"], figures, update, workspaces, outbox_ids, *rules
        )
        snapshot.has_newer_update = row["newer"]
        snapshot.cap_settings = row.get("cap_settings") or ()
        snapshots.append(snapshot)
    return snapshots
