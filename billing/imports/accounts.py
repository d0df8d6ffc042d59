"""Importing accounts from a file, with their subscriptions from Stripe, so each arrives with its plan.

Each batch commits alone, so a broken-off import is just run again.
"""

import asyncio
import hashlib
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import islice
from typing import NamedTuple

import orjson
from asyncpg import DeadlockDetectedError

from billing.accounts.legacy_state import checked_legacy_state
from billing.accounts.overview import WindowView
from billing.accounts.registration import Registration
from billing.changes import Change, changing
from billing.context import Context, Transaction
from billing.entitlements import account_table
from billing.entitlements.account import Status
from billing.errors import BillingError, Conflict, InvalidInput, PassingFault
from billing.imports.account_reader import AccountReader, AccountRow
from billing.imports.report import AfterBatch, BadLine, LineWarning, Remark, Report, Seen
from billing.imports.upsert import upsert_accounts
from billing.plumbing.concurrency import task_group
from billing.plumbing.postgres import Connection, Pool
from billing.plumbing.tally import Tally
from billing.quotas.figures import Figures, Quota, load_figures
from billing.stripe import reads
from billing.stripe.client import StripeRefusal
from billing.stripe.instance_name import instance_name
from billing.subscriptions.sync.subscriptions import save_subscription

# Each customer takes one of the locks that Postgres has 6,400 of by default.
BATCH = 200
# Batches in progress at once, so that Python and Postgres both have work. They are reported in order.
CONCURRENCY = 3

_CUSTOMERS_PER_QUERY = 5000


@dataclass(frozen=True)
class ImportedAccount:
    """An account as the import leaves it."""

    id: str
    # created, updated or unchanged
    outcome: str
    status: Status
    plan: str | None
    trial_ends_at: datetime | None
    window: WindowView
    meters: dict[str, Quota]
    over_quota: bool


@dataclass
class Counts:
    created: int = 0
    updated: int = 0
    unchanged: int = 0
    without_plan: Tally = field(default_factory=Tally)
    over_quota: Tally = field(default_factory=Tally)
    customers_without_subscription: Tally = field(default_factory=Tally)
    # Accounts with a customer and an assigned plan, which would outlast their subscription.
    assigned_with_customer: Tally = field(default_factory=Tally)
    # Why Stripe could not be read.
    stripe_error: str | None = None
    # "customers" or "subscriptions", for a file that Stripe's dashboard exported.
    stripe_export: str | None = None


@dataclass
class ImportedAccounts(Report, Counts):
    pass


async def import_accounts(
    ctx: Context,
    reader: AccountReader,
    after_batch: AfterBatch | None = None,
    show: Callable[[list[ImportedAccount]], object] | None = None,
) -> ImportedAccounts:
    ctx, table = replace(ctx, no_mail=True), reader.table
    total = ImportedAccounts(
        encoding=table.encoding, ignored_columns=table.ignored_columns, dry_run=ctx.dry_run
    )
    total.stripe_export = reader.stripe_export
    if reader.stripe_export:
        reader.instance = await instance_name(ctx)
    if ctx.settings.stripe_secret_key and "customer" in table.given and not ctx.dry_run:
        legacy = (item.registration.past for item in reader if isinstance(item, AccountRow))
        try:
            await fetch_missing_subscriptions(
                ctx, (past.customer for past in legacy if past.customer)
            )
        except (PassingFault, StripeRefusal) as error:
            total.stripe_error = error.message
    items = iter(reader)
    pending: deque[asyncio.Task[_BatchResult]] = deque()
    async with task_group() as tasks:
        while (batch := list(islice(items, BATCH))) or pending:
            if batch:
                pending.append(tasks.create_task(_import_batch(ctx, batch)))
            if batch and len(pending) < CONCURRENCY:
                continue
            result = await pending.popleft()
            await _add_to_totals(ctx, total, result.rows, result.imported)
            total.note(result.remarks)
            if show:
                show(result.imported)
            if after_batch:
                after_batch(result.lines, result.remarks)
    return total


class _BatchResult(NamedTuple):
    lines: int
    rows: list[AccountRow]
    imported: list[ImportedAccount]
    remarks: list[Remark]


async def _import_batch(ctx: Context, batch: list[AccountRow | Remark]) -> _BatchResult:
    remarks: list[Remark] = [item for item in batch if not isinstance(item, AccountRow)]
    rows = await _valid_rows(ctx, [item for item in batch if isinstance(item, AccountRow)], remarks)
    imported = await _import(ctx, rows, remarks) if rows else []
    remarks.sort(key=lambda remark: remark.line)
    return _BatchResult(
        sum(not isinstance(item, LineWarning) for item in batch), rows, imported, remarks
    )


def _refused(row: AccountRow, error: BillingError) -> BadLine:
    return BadLine(row.line, error.message.removesuffix("."))


async def _valid_rows(
    ctx: Context, rows: list[AccountRow], remarks: list[Remark]
) -> list[AccountRow]:
    """Takes out the rows that can be told to be bad without trying them."""
    valid = []
    async with ctx.transaction(by_key=True) as tx:
        erased = await tx.db.fetchval(
            """SELECT ARRAY(SELECT id FROM unnest($1::text[]) id WHERE EXISTS (
                   SELECT FROM tallyd.erased WHERE kind = 'account' AND digest = tallyd.digest(id)))""",
            [row.registration.id for row in rows],
        )
    for row in rows:
        try:
            if (id := row.registration.id) in erased:
                raise Conflict(
                    "erased", f"the account {id!r} was erased; it cannot be imported again"
                )
            # The nearest key would be a bad hint: an assigned plan outlasts the subscription.
            plan = row.registration.past.plan or ""
            if plan.startswith(("price_", "plan_", "prod_")) and not tx.catalog.find_plan(plan):
                raise InvalidInput(
                    "unknown_plan",
                    f"the plan {plan[:40]!r} is an id of Stripe's. A subscription brings its own "
                    "plan, so leave the cell empty, or give --column plan=ignore",
                )
            checked_legacy_state(tx, row.registration.past)
        except (Conflict, InvalidInput) as error:
            remarks.append(_refused(row, error))
        else:
            valid.append(row)
    return valid


async def _import(
    ctx: Context, rows: list[AccountRow], remarks: list[Remark]
) -> list[ImportedAccount]:
    """Imports rows. A batch that fails is halved until the rows at fault stand alone."""
    try:
        async with changing(ctx) as change:
            return await _apply(change, [row.registration for row in rows])
    except (Conflict, InvalidInput, DeadlockDetectedError) as error:
        if len(rows) > 1:
            halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
            return [imported for half in halves for imported in await _import(ctx, half, remarks)]
        if not isinstance(error, BillingError):
            raise
        remarks.append(_refused(rows[0], error))
        return []


def _digest(wanted: Registration) -> bytes:
    """It is stored, so a renamed or added field would make every imported row look changed."""
    return hashlib.sha256(orjson.dumps(wanted).replace(b',"plan_since":null', b"")).digest()[:16]


async def _apply(change: Change, wanted: Sequence[Registration]) -> list[ImportedAccount]:
    digests = {each.id: _digest(each) for each in wanted}
    known = await change.db.fetch(
        "SELECT id, imported_row FROM tallyd.accounts WHERE id = ANY ($1::text[])", list(digests)
    )
    same = {id for id, digest in known if digest == digests[id]}
    outcomes = dict.fromkeys(digests, "unchanged")
    if fresh := [each for each in wanted if each.id not in same]:
        done = await upsert_accounts(change, fresh, overwrite=True)
        outcomes |= dict.fromkeys(done.changed, "updated") | dict.fromkeys(done.new, "created")
        await account_table.set_import_digests(change, {a.id: digests[a.id] for a in fresh})
    found = {figures.account.id: figures for figures in await load_figures(change, digests)}
    return [
        _imported_account(change, found[id], outcome)
        for id, outcome in outcomes.items()
        if id in found
    ]


def _imported_account(tx: Transaction, figures: Figures, outcome: str) -> ImportedAccount:
    account, meters = figures.account.as_of(tx.now, tx.catalog), figures.quotas(tx.catalog, tx.now)
    start, end = account.window(tx.catalog, tx.now)
    full = any(q.used > 0 and q.status in ("soft_limit", "hard_limit") for q in meters.values())
    return ImportedAccount(
        account.id,
        outcome,
        account.status,
        account.plan,
        account.trial_ends_at,
        WindowView(start=start, end=end),
        meters,
        over_quota=full and account.plan is not None,
    )


async def _add_to_totals(
    ctx: Context, total: Counts, rows: list[AccountRow], imported: list[ImportedAccount]
) -> None:
    outcomes = [each.outcome for each in imported]
    total.created += outcomes.count("created")
    total.updated += outcomes.count("updated")
    total.unchanged += outcomes.count("unchanged")
    total.without_plan.add([each.id for each in imported if each.plan is None])
    total.over_quota.add([each.id for each in imported if each.over_quota])
    legacy = {row.registration.id: row.registration.past for row in rows}
    customers = {each.id: customer for each in imported if (customer := legacy[each.id].customer)}
    total.assigned_with_customer.add([id for id in customers if legacy[id].plan])
    total.customers_without_subscription.add(await unsubscribed(ctx.pool, list(customers.values())))


async def unsubscribed(db: "Connection | Pool", customers: Sequence[str]) -> list[str]:
    """The customers of whom the mirror has no subscription of ours."""
    found: list[str] = await db.fetchval(
        """SELECT ARRAY(SELECT c FROM unnest($1::text[]) WITH ORDINALITY u (c, n) WHERE NOT EXISTS (
               SELECT FROM tallyd.subscriptions WHERE customer_id = c AND plan_source IS NOT NULL)
           ORDER BY n)""",
        customers,
    )
    return found


async def fetch_missing_subscriptions(ctx: Context, customers: Iterable[str]) -> None:
    missing, remaining = Tally(), iter(customers)
    with closing(Seen()) as wanted:
        while batch := list(islice(remaining, _CUSTOMERS_PER_QUERY)):
            missing.add(found := await unsubscribed(ctx.pool, batch))
            for customer in found:
                wanted.count(customer)
        # A few are asked for by name. For more, it takes fewer calls to list all subscriptions.
        for only in missing.first if missing.count == len(missing.first) else [None]:
            await _fetch_subscriptions(ctx, only, wanted)


async def _fetch_subscriptions(ctx: Context, only: str | None, wanted: Seen) -> None:
    try:
        async for page in reads.subscriptions(ctx, only):
            for fetched in page:
                try:
                    if wanted.get(fetched.ref().customer or ""):
                        await save_subscription(ctx, fetched)
                except BillingError as error:
                    # Its customer is reported as one without a subscription.
                    if error.code != "unusable_subscription":
                        raise
    except StripeRefusal as refusal:
        if refusal.stripe_code != "resource_missing":
            raise
