"""What packs add to a meter's limit. The gate's `packs.lua` and the view `quotas` do the same."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from billing.catalog.windows import Window


def select_pack_balances(now: str, recent: str) -> str:
    """SQL for a column of `tallyd.accounts a`, which reads nothing if it never had a pack."""
    return f"""
        CASE WHEN a.pack_meters <> '{{}}' THEN (SELECT jsonb_object_agg(m, jsonb_build_array(
            floor(extract(epoch FROM {now}))::bigint,
            ARRAY(SELECT ARRAY[extract(epoch FROM granted_at) * 1000000, extract(epoch FROM expires_at),
                               quantity - reversed - spent]::bigint[]
                  FROM tallyd.pack_lots WHERE account_id = a.id AND meter = m
                    AND quantity - reversed > spent AND (expires_at IS NULL OR expires_at > {now})
                  ORDER BY expires_at, id),
            ARRAY(SELECT ARRAY[floor(extract(epoch FROM since)), drawn]::bigint[]
                  FROM tallyd.pack_spans
                  WHERE account_id = a.id AND meter = m AND since > {recent} AND drawn > 0),
            ARRAY(SELECT ARRAY[floor(extract(epoch FROM q.since)), floor(extract(epoch FROM q.until)),
                               q.quota]::bigint[]
                  FROM (SELECT *, lead(since) OVER (ORDER BY since) AS until FROM tallyd.pack_terms
                        WHERE account_id = a.id AND meter = m) t,
                  LATERAL (VALUES (t.since, least(t.until, t.trial_ends_at), t.quota),
                                  (t.trial_ends_at, t.until, t.quota_after_trial)) q (since, until, quota)
                  WHERE q.until > q.since AND q.until > {recent} AND q.quota IS NOT NULL)
        )) FROM unnest(a.pack_meters) m) END
    """


@dataclass(frozen=True, slots=True)
class PackBalance:
    """An account's packs for one meter. Times are in seconds."""

    as_of: int = 0
    # (granted in microseconds, expiry, units left), in the order of use.
    unspent: list[tuple[int, int | None, int]] = field(default_factory=list)
    # (span's start, units that packs paid for)
    draws: list[tuple[int, int]] = field(default_factory=list)
    # (from, until, quota without grants), for usage that is dated back.
    past_quotas: list[tuple[int, int, int]] = field(default_factory=list)

    @classmethod
    def from_column(cls, column: Any) -> dict[str, "PackBalance"]:
        return {meter: cls(*parts) for meter, parts in column.items()} if column else {}

    def left(self, now: datetime) -> int:
        return sum(n for _, ends, n in self.unspent if ends is None or ends > now.timestamp())

    def drawn(self, window: Window) -> int:
        start, end = window.start.timestamp(), window.end.timestamp()
        return sum(units for at, units in self.draws if start <= at < end)

    def limit(self, quota: int, used: int, grace: int, window: Window, now: datetime) -> int:
        """The limit with packs. An account past its quota, as after a downgrade, can use all left."""
        left = self.left(now)
        limit = quota + self.drawn(window) + left
        return max(limit, -(-(used + left) * 100 // (100 + grace))) if left else limit
