"""An account's recorded usage against its limits, as of one moment in Postgres, and its forecast."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from billing.catalog.model import Catalog
from billing.catalog.windows import Window
from billing.context import Transaction
from billing.entitlements.account import ACCOUNT_COLUMNS, Account, account_from_row
from billing.entitlements.terms import stored_terms
from billing.packs.balance import PackBalance, select_pack_balances
from billing.packs.ledger import quota_period_of
from billing.packs.repository import RolledOver, replay_ledgers
from billing.quotas.thresholds import Band, band_of

# The gate judges backdated usage in any window that ended this recently.
BACKDATING = timedelta(days=31)
# The same for the hour, day or week of a cap.
SHORT_BACKDATING = timedelta(days=7)
_RECENT = f"$2::timestamptz - interval '{BACKDATING.days + 32} days'"
SELECT_FIGURES = f"""
    {ACCOUNT_COLUMNS},
    {select_pack_balances("$2::timestamptz", _RECENT)} AS packs,
    (SELECT jsonb_agg(jsonb_build_array(meter, extract(epoch FROM window_start)::bigint, used::text))
     FROM tallyd.counters c WHERE c.account_id = a.id AND c.window_start > {_RECENT}) AS counters,
    (SELECT jsonb_agg(jsonb_build_array(
                meter, workspace, (extract(epoch FROM at) * 1000000)::bigint, value))
     FROM tallyd.gauges g WHERE g.account_id = a.id
       AND (SELECT w.account_id FROM tallyd.workspaces w WHERE w.id = g.workspace) = a.id) AS gauges,
    (SELECT jsonb_agg(jsonb_build_array(meter, floor(extract(epoch FROM granted_at)), quantity))
     FROM tallyd.grants g WHERE g.account_id = a.id AND g.granted_at > {_RECENT}) AS grants
"""
# A burst in a window's first minutes says little about a day.
_SHORTEST = timedelta(days=1)


@dataclass(frozen=True, slots=True)
class Quota:
    used: int
    limit: int | None
    status: Band


@dataclass(slots=True)
class Figures:
    account: Account
    # (meter, window's start in seconds) -> used
    counters: dict[tuple[str, int], int]
    # (meter, workspace, time in microseconds, value)
    gauges: list[tuple[str, str, int, int]]
    # (meter, time in seconds, quantity)
    grants: list[tuple[str, int, int]]
    # By meter.
    packs: dict[str, PackBalance]

    @classmethod
    def from_row(cls, row: Any) -> "Figures":
        counters = {(meter, start): int(used) for meter, start, used in row["counters"] or ()}
        packs = PackBalance.from_column(row["packs"])
        return cls(account_from_row(row), counters, row["gauges"] or [], row["grants"] or [], packs)

    def quotas(self, catalog: Catalog, now: datetime) -> dict[str, Quota]:
        account = self.account.as_of(now, catalog)
        window, terms = account.window(catalog, now), stored_terms(account, catalog)
        quotas = {}
        for name, meter in catalog.meters.items():
            used = self.used(catalog, name, window)
            limit = terms.quotas[name]
            if limit is not None and account.plan is not None:
                limit += self.granted(name, window)
                if name in self.packs and meter.aggregation == "sum":
                    limit = self.packs[name].limit(limit, used, meter.grace_percent, window, now)
            quotas[name] = Quota(used, limit, band_of(used, limit, meter.grace_percent))
        return quotas

    def used(self, catalog: Catalog, meter: str, window: Window) -> int:
        if catalog.meters[meter].aggregation == "latest":
            return sum(value for name, _, _, value in self.gauges if name == meter)
        return self.counters.get((meter, int(window.start.timestamp())), 0)

    def granted(self, meter: str, window: Window) -> int:
        if not self.grants:
            return 0
        start, end = window.start.timestamp(), window.end.timestamp()
        return sum(units for name, at, units in self.grants if name == meter and start <= at < end)


async def load_figures(tx: Transaction, ids: Collection[str]) -> list[Figures]:
    rows = await tx.db.fetch(
        f"SELECT {SELECT_FIGURES} FROM tallyd.accounts a WHERE id = ANY ($1::text[]) ORDER BY id",
        list(ids),
        tx.now,
    )
    return [Figures.from_row(row) for row in rows]


def runs_out_at(
    account: Account, catalog: Catalog, meter: str, quota: Quota, now: datetime
) -> datetime | None:
    """When a quota runs out at this window's average pace. None if it lasts, or has run out already.

    It need last only until it resets or the trial ends. Only sums have a pace: users return, and a
    gauge goes both ways.
    """
    if catalog.meters[meter].aggregation != "sum" or not 0 < quota.used < (quota.limit or 0):
        return None
    window = account.window(catalog, now)
    end = min(window.end, (account.on_own_trial and account.trial_ends_at) or window.end)
    elapsed = max(now - max(account.counts_from(window), account.created_at), _SHORTEST)
    seconds = elapsed.total_seconds() * ((quota.limit or 0) - quota.used) / quota.used
    if seconds >= (end - now).total_seconds():
        return None
    return (now + timedelta(seconds=seconds)).replace(microsecond=0)


async def update_pack_ledgers(tx: Transaction, ids: Collection[str]) -> list[RolledOver]:
    """Brings the pack ledgers of changed accounts up to date, before their snapshots are taken."""
    present = {}
    for figures in await load_figures(tx, ids):
        account = figures.account
        for meter in account.pack_meters:
            granted = figures.granted(meter, account.window(tx.catalog, tx.now))
            present[account.id, meter] = quota_period_of(
                account, tx.catalog, meter, granted, tx.now
            )
    return await replay_ledgers(tx, present)
