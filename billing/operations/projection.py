"""Every account as a deploy of a proposed catalog would leave it, worked out without a write.

It takes the steps of `apply_catalog_to_accounts`, with the same rules: subscriptions are mapped to
plans, arrears judged, statuses resolved and windows recounted. Each page of accounts has a short
transaction of its own, which locks no row.
"""

import gc
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from fnmatch import fnmatchcase
from functools import cache
from typing import NamedTuple

from billing.accounts.lots import gifts_due
from billing.accounts.status import load_subscription_summaries, next_status
from billing.catalog.diff import Edit, diff_catalogs
from billing.catalog.model import MONTHS, Catalog
from billing.context import Context, Transaction
from billing.entitlements.account import Account
from billing.entitlements.resolution import SubscriptionSummary
from billing.entitlements.terms import terms_of
from billing.packs.balance import PackBalance, Unspent
from billing.plumbing.concurrency import task_group
from billing.quotas.figures import Figures, load_figures
from billing.stripe.models import UNRECORDED
from billing.subscriptions.invoices.arrears import Arrears, find_arrears
from billing.subscriptions.invoices.dunning import failure_mail_key
from billing.subscriptions.invoices.records import InvoiceRow, load_invoice_rows
from billing.subscriptions.mirror.ordering import VERSIONS, latest_version
from billing.subscriptions.mirror.plan_mapping import addons_in, choose_plan, plan_price
from billing.subscriptions.mirror.rows import SubscriptionRow, load_subscription_rows
from billing.usage.counters import LAST_READINGS, Span, find_drift
from billing.usage.sweeps import AccountPager

CHUNK = 1000
# Pages in progress at once, so that Postgres does not wait while Python does its part.
CONCURRENCY = 2
# More objects than the pages in progress hold.
_COLLECT_AFTER = 200 * CHUNK
# Resolving a status is most of the work, so it is left out where no edit can change it. These edits
# change none, and the next ones only that of an account with a subscription or an assigned plan.
_MOVE_NOBODY = (
    *(
        f"plans.*.{key}*"
        for key in (
            "quotas",
            "limits",
            "rate_limits",
            "caps",
            "rollover",
            "gives",
            "features",
            "name",
        )
    ),
    *("plans.*.amount", "meters.*", "packs.*", "alerts.*", "schedules.*"),
    *("name", "locale", "window", "protect_customers"),
)
_MOVE_CUSTOMERS = ("plans*", "addons.*", "stripe.*", "trial*", "refunds*", "currency")
# Subscriptions of no account, each with the account that its customer is linked to, or else names.
_UNOWNED = """
    SELECT s.id, coalesce(
        (SELECT account_id FROM tallyd.customers WHERE id = s.customer_id),
        (SELECT named FROM tallyd.claims WHERE subject IN (s.id, s.customer_id)
         ORDER BY subject = s.customer_id LIMIT 1))
    FROM tallyd.subscriptions s
    WHERE account_id IS NULL AND id > $1 AND status NOT LIKE 'incomplete%' ORDER BY id LIMIT $2
"""
# Each subscription's plan, and each price and `plan_key` that it has, had or will have.
_NAMES = """
    SELECT account_id, plan, jsonb_path_query_array(versions, '$[*].*.*.prices[*].id')
        || jsonb_path_query_array(versions, '$[*].*.*.prices[*].plan_key')
        || jsonb_path_query_array(versions, '$[*].*.*.plan_key')
    FROM tallyd.subscriptions WHERE account_id = ANY ($1::text[])
"""
_OWN_READINGS = f"""
    SELECT account_id, meter, workspace, (extract(epoch FROM last_at) * 1000000)::bigint, last_value
    FROM ({LAST_READINGS}) r
    WHERE (SELECT account_id FROM tallyd.workspaces WHERE id = r.workspace) = r.account_id
"""
_IN_SUMMARY = [name for name in SubscriptionSummary._fields if name in SubscriptionRow._fields]

Subscriptions = dict[str, list[SubscriptionSummary]]


class Projected(NamedTuple):
    before: Figures
    after: Figures
    # Its windows or meters change, so that the stored counters no longer apply.
    recounted: bool


@dataclass(frozen=True)
class Page:
    # One transaction, under the deployed catalog and under the proposed one.
    before: Transaction
    after: Transaction
    accounts: list[Projected]
    # (account, `once` key) of each failed payment that would be mailed, unless it has been.
    failure_mails: list[tuple[str, str]]


async def project_accounts(
    ctx: Context, deployed: Catalog, proposed: Catalog, visit: Callable[[Page], Awaitable[None]]
) -> None:
    """Calls `visit` with each page of accounts, in no order."""
    # What an earlier deploy has left undone, this one would finish.
    [(is_unfinished, owes_recount)] = await ctx.pool.fetch(
        "SELECT conform_after IS NOT NULL, conform_recounts FROM tallyd.state"
    )
    edits = diff_catalogs(deployed, proposed)
    paths = [".".join(edit.path) for edit in edits if not _only_offers(edit)]
    relists = any(map(_only_offers, edits))
    moves_customers = is_unfinished or not _all_match(paths, _MOVE_NOBODY)
    moves_anyone = is_unfinished or not _all_match(paths, _MOVE_NOBODY + _MOVE_CUSTOMERS)
    kinds = {name: meter.aggregation for name, meter in deployed.meters.items()}
    recounts_all = (
        owes_recount
        or deployed.window != proposed.window
        or any(kinds.get(name) != meter.aggregation for name, meter in proposed.meters.items())
    )
    adopted = await _adopted_subscriptions(ctx, proposed) if moves_customers or relists else {}
    pager = AccountPager(CHUNK)

    def may_move(account: Account, now: datetime) -> bool:
        # What a changed subscription's quota lacks depends on the quotas and on the window.
        if account.window_plans_since:
            return True
        if moves_anyone or account.payment_failed or account.as_of(now, proposed) is not account:
            return True
        if account.id in adopted or (account.assigned_plan and (relists or moves_customers)):
            return True
        return moves_customers and bool(account.subscription_id or account.addons)

    async def visit_pages() -> None:
        while True:
            async with ctx.transaction(by_key=True) as tx:
                if not (ids := [id for id, *_ in await pager.next_page(tx.db, deployed.window)]):
                    return
                before, after = replace(tx, catalog=deployed), replace(tx, catalog=proposed)
                old = await load_figures(before, ids)
                relisted = await _relisted(before, ids, proposed) if relists else ()
                movable = {
                    f.account.id: f.account
                    for f in old
                    if f.account.id in relisted or may_move(f.account, tx.now)
                }
                new, mails = await _with_statuses(after, old, movable, adopted)
                new = [await _with_lots(after, *pair) for pair in zip(old, new, strict=True)]
                accounts = [
                    _recountable(each, then, proposed, recounts_all)
                    for each, then in zip(old, new, strict=True)
                ]
                await _recount(after, [each.after for each in accounts if each.recounted])
                await visit(Page(before, after, accounts, mails))

    with _collecting_seldom():
        async with task_group() as tasks:
            for _ in range(CONCURRENCY):
                tasks.create_task(visit_pages())


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Keeps Python's cycle collector from scanning each page, which is freed without it."""
    usual = gc.get_threshold()
    gc.set_threshold(_COLLECT_AFTER)
    try:
        yield
    finally:
        # Of several at once, only the first has seen the usual threshold.
        if usual[0] != _COLLECT_AFTER:
            gc.set_threshold(*usual)


def _only_offers(edit: Edit) -> bool:
    """Whether an edit adds a plan or changes its prices, which moves only the `_relisted`."""
    match edit.path:
        case ("plans", _):
            return edit.before is None
        case ("plans", _, key, *_):
            return key in MONTHS
    return False


async def _relisted(tx: Transaction, ids: list[str], proposed: Catalog) -> set[str]:
    """The accounts with a subscription whose price or `plan_key` would stand for something else."""

    @cache
    def differs(name: str | None) -> bool:
        finders = Catalog.find_price, Catalog.find_plan
        return name is not None and any(f(tx.catalog, name) != f(proposed, name) for f in finders)

    rows = await tx.db.fetch(_NAMES, ids)
    return {id for id, plan, names in rows if differs(plan) or any(map(differs, names))}


def _all_match(paths: Sequence[str], patterns: Sequence[str]) -> bool:
    return all(any(fnmatchcase(path, pattern) for pattern in patterns) for path in paths)


def _remapped(row: SubscriptionRow, catalog: Catalog) -> tuple[SubscriptionRow, str | None]:
    """A subscription's row under the catalog, and the account that its own metadata names."""
    if not row.versions:
        return row, None
    versions = VERSIONS.validate_python(row.versions)
    state = latest_version(versions).state
    plans, _ = choose_plan(versions, row.status, row.plans, catalog)
    price, addons = plan_price(state.terms, catalog), addons_in(state.terms, catalog)
    quantity = None if state.account == UNRECORDED else price.quantity if price else 1
    named = None if state.account in (UNRECORDED, row.overruled) else state.account
    return row._replace(**plans._asdict(), quantity=quantity, addons=addons), named


def _summary(row: SubscriptionRow) -> SubscriptionSummary:
    return SubscriptionSummary(**{name: getattr(row, name) for name in _IN_SUMMARY})


async def _adopted_subscriptions(ctx: Context, catalog: Catalog) -> Subscriptions:
    """By account, the subscriptions that are ignored now and that this catalog recognises."""
    adopted: Subscriptions = defaultdict(list)
    after = ""
    while True:
        async with ctx.transaction(by_key=True) as tx:
            fallbacks = {row[0]: row[1] for row in await tx.db.fetch(_UNOWNED, after, CHUNK)}
            if not (ids := list(fallbacks)):
                return adopted
            after = ids[-1]
            for stored in (await load_subscription_rows(tx, ids)).values():
                row, named = _remapped(stored, catalog)
                if row.plan_source and (owner := named or fallbacks[row.id]):
                    adopted[owner].append(_summary(row._replace(counted_at=tx.now)))


async def _with_statuses(
    tx: Transaction, page: Sequence[Figures], accounts: dict[str, Account], adopted: Subscriptions
) -> tuple[list[Figures], list[tuple[str, str]]]:
    """The page with these of its accounts resolved anew, and its `failure_mails`."""
    catalog, now = tx.catalog, tx.now
    if not accounts:
        return list(page), []
    stored = await load_subscription_summaries(tx, list(accounts))
    rows = await load_subscription_rows(tx, [s.id for own in stored.values() for s in own])
    invoices: dict[str | None, list[InvoiceRow]] = defaultdict(list)
    for record in await load_invoice_rows(tx, list(stored)):
        invoices[record.invoice.subscription].append(record)
    owing: dict[str, tuple[SubscriptionRow, Arrears]] = {}
    mails = []

    def judged(summary: SubscriptionSummary) -> SubscriptionSummary:
        if (row := rows.get(summary.id)) is None:
            return summary
        row, status = _remapped(row, catalog)[0], summary.status
        if row.id in invoices:
            arrears = find_arrears(row, invoices[row.id], catalog, now)
            status = "unpaid" if arrears and arrears.has_lapsed(now) else row.status
            if arrears:
                owing[row.id] = row, arrears
        return _summary(row)._replace(
            status=status, period_unpaid=summary.period_unpaid, item_history=summary.item_history
        )

    def resolved(figures: Figures) -> Figures:
        if (old := accounts.get(figures.account.id)) is None:
            return figures
        subscriptions = [*map(judged, stored.get(old.id, ())), *adopted.get(old.id, ())]
        new = next_status(old, subscriptions, catalog, now)
        for owed in (owing[each.id] for each in subscriptions if each.id in owing):
            if once := failure_mail_key(*owed, new, catalog):
                mails.append((new.id, once))
        return figures if new == old else replace(figures, account=new)

    return [resolved(figures) for figures in page], mails


async def _with_lots(tx: Transaction, old: Figures, new: Figures) -> Figures:
    """With its rolled-over units trimmed to the proposed terms, and with a new plan's gifts."""
    has_moved = new.account.plan != old.account.plan
    if not (has_moved or new.packs):
        return new
    terms, packs = terms_of(new.account, tx.catalog, tx.now), dict(new.packs)
    for meter, balance in new.packs.items():
        most = terms.rollover[meter].max if meter in terms.rollover else 0
        if most is not None:
            packs[meter] = balance.trimmed_to(most)
    for key in await gifts_due(tx, new.account) if has_moved else ():
        pack = tx.catalog.packs[key]
        balance, gift = (
            packs.get(pack.meter, PackBalance()),
            Unspent(0, None, pack.quantity, False, False),
        )
        packs[pack.meter] = replace(balance, unspent=[*balance.unspent, gift])
    return replace(new, packs=packs)


def _recountable(before: Figures, after: Figures, catalog: Catalog, always: bool) -> Projected:
    old, new = before.account, after.account
    if always or old.anchor(catalog) != new.anchor(catalog):
        return Projected(before, replace(after, counters=dict(after.counters), gauges=[]), True)
    return Projected(before, after, False)


async def _recount(tx: Transaction, page: Sequence[Figures]) -> None:
    """Gives the figures the open window's usage, and the gauges, as the summaries have them."""
    if not page:
        return
    by_id = {figures.account.id: figures for figures in page}
    spans: list[Span] = [(id, *f.account.window(tx.catalog, tx.now)) for id, f in by_id.items()]
    for drift in await find_drift(tx, spans):
        by_id[drift.account].counters[drift.meter, int(drift.window_start.timestamp())] = (
            drift.truth
        )
    if gauges := tx.catalog.meters_of("latest"):
        for id, meter, workspace, at, value in await tx.db.fetch(
            _OWN_READINGS, list(by_id), gauges
        ):
            by_id[id].gauges.append((meter, workspace, at, value))
