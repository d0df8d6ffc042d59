"""What packs add to a meter's limit. The gate's `packs.lua` and the view `quotas` do the same."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

from billing.catalog.windows import Window

# Of the rows of `pack_lots`.
ORDER_OF_USE = "NOT spend_first, coalesce(spend_by, expires_at), granted_at"


def select_pack_balances(now: str, recent: str) -> str:
    """SQL for a column of `tallyd.accounts a`, which reads nothing if it never had a pack."""
    return f"""
        CASE WHEN a.pack_meters <> '{{}}' THEN (SELECT jsonb_object_agg(m, jsonb_build_array(
            floor(extract(epoch FROM {now}))::bigint,
            ARRAY(SELECT ARRAY[extract(epoch FROM granted_at) * 1000000, extract(epoch FROM expires_at),
                               quantity - reversed - spent - trimmed, spend_first::int,
                               is_dated::int, (spend_by IS NOT NULL)::int,
                               extract(epoch FROM trim_at), trim_to]::bigint[]
                  FROM tallyd.pack_lots WHERE account_id = a.id AND meter = m
                    AND quantity - reversed - trimmed > spent
                    AND (expires_at IS NULL OR expires_at > {now})
                  ORDER BY {ORDER_OF_USE}, id),
            ARRAY(SELECT ARRAY[floor(extract(epoch FROM since)), drawn]::bigint[]
                  FROM tallyd.pack_spans
                  WHERE account_id = a.id AND meter = m AND since > {recent} AND drawn > 0),
            ARRAY(SELECT ARRAY[floor(extract(epoch FROM q.since)), floor(extract(epoch FROM q.until)),
                               q.quota]::bigint[]
                  FROM (SELECT *, lead(since) OVER (ORDER BY since) AS until FROM tallyd.pack_terms
                        WHERE account_id = a.id AND meter = m) t,
                  LATERAL (VALUES (t.since, least(t.until, t.trial_ends_at), t.quota),
                                  (t.trial_ends_at, t.until, t.quota_after_trial)) q (since, until, quota)
                  WHERE q.until > q.since AND q.until > {recent} AND q.quota IS NOT NULL),
            (SELECT jsonb_build_array(extract(epoch FROM window_end)::bigint, carries)
             FROM tallyd.pack_heads WHERE account_id = a.id AND meter = m)
        )) FROM unnest(a.pack_meters) m) END
    """


class Unspent(NamedTuple):
    """What is left of a lot."""

    # In microseconds.
    granted: int
    expiry: int | None
    units: int
    spend_first: bool
    is_dated: bool
    is_rolled_over: bool = False


def _unspent(rows: list[list[Any]], now: int) -> list[Unspent]:
    """A lot that time will trim is two: the part that ends then, and the rest."""
    lots = []
    for granted, expiry, units, *kind, trim_at, trim_to in rows:
        if trim_at and trim_at < expiry and units > trim_to:
            if trim_at > now:
                lots.append(Unspent(granted, trim_at, units - trim_to, *kind))
            units = trim_to
        if units:
            lots.append(Unspent(granted, expiry, units, *kind))
    return lots


@dataclass(frozen=True, slots=True)
class PackBalance:
    """An account's packs for one meter. Times are in seconds."""

    as_of: int = 0
    # In the order of use.
    unspent: list[Unspent] = field(default_factory=list)
    # (span's start, units that packs paid for)
    draws: list[tuple[int, int]] = field(default_factory=list)
    # (from, until, quota without grants), for usage that is dated back.
    past_quotas: list[tuple[int, int, int]] = field(default_factory=list)
    # Where lots can be spent first: the end of the last window that was replayed, and each `Carry`.
    window_end: int = 0
    carries: list[tuple[int, int, int]] = field(default_factory=list)

    @classmethod
    def from_column(cls, column: Any) -> dict[str, "PackBalance"]:
        if not column:
            return {}
        return {
            meter: cls(now, _unspent(lots, now), draws, past_quotas, *head or ())
            for meter, (now, lots, draws, past_quotas, head) in column.items()
        }

    def left(self, now: datetime) -> int:
        at = now.timestamp()
        return sum(lot.units for lot in self.unspent if lot.expiry is None or lot.expiry > at)

    def trimmed_to(self, most: int) -> "PackBalance":
        """With no more than so many rolled-over units. The oldest go."""
        lots: list[Unspent] = []
        for lot in reversed(self.unspent):
            units = min(lot.units, most) if lot.is_rolled_over else lot.units
            most -= units * lot.is_rolled_over
            lots[:0] = [lot._replace(units=units)] * (units > 0)
        return replace(self, unspent=lots)

    @property
    def rolled_over(self) -> int:
        return sum(lot.units for lot in self.unspent if lot.is_rolled_over)

    def drawn(self, window: Window) -> int:
        start, end = window.start.timestamp(), window.end.timestamp()
        return sum(units for at, units in self.draws if start <= at < end)

    def limit(self, quota: int, used: int, grace: int, window: Window, now: datetime) -> int:
        """The limit with packs. An account past its quota, as after a downgrade, can use all left."""
        left = self.left(now)
        limit = quota + self.drawn(window) + left
        return max(limit, -(-(used + left) * 100 // (100 + grace))) if left else limit
