"""Upserting subscriptions into the mirror, and deciding which account each belongs to.

Payloads, fetches, links and new catalogs all end here. No account's status changes here: call
`recompute_billing_status` with the accounts that were touched.

The owner is stored as the row's `account_id`, and its invoices follow. All that reads or acts for
an account finds subscriptions by that column alone, so it never meets a foreign one.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

from pydantic_core import to_jsonable_python

from billing.catalog.model import Catalog
from billing.catalog.products import catalog_prices
from billing.changes import Change
from billing.entitlements import account_table
from billing.entitlements.resolution import LIVE_STATUSES
from billing.journal import clear_alerts
from billing.stripe.fields import UnusablePayload
from billing.stripe.models import ENDED, UNRECORDED, CustomerRef, Price, Subscription
from billing.subscriptions.mirror import links
from billing.subscriptions.mirror.customer_lock import (
    LockedCustomer,
    lock_customers,
    valid_account_id,
)
from billing.subscriptions.mirror.item_history import note_items
from billing.subscriptions.mirror.ordering import VERSIONS, Version, latest_version, prune_versions
from billing.subscriptions.mirror.plan_mapping import (
    PlanColumns,
    addons_in,
    choose_plan,
    plan_changed_to,
    plan_ever_matched,
    plan_price,
)
from billing.subscriptions.mirror.rows import (
    Difference,
    SubscriptionRow,
    load_subscription_rows,
    row_differences,
    write_subscription_rows,
)


@dataclass
class Upserted:
    accounts: set[str] = field(default_factory=set)
    differences: list[Difference] = field(default_factory=list)
    # Account -> a subscription that it had, and that is another product's.
    disowned: dict[str, str] = field(default_factory=dict)


@dataclass
class _Entry:
    """A subscription on its way into the mirror."""

    locked: LockedCustomer
    old: SubscriptionRow | None
    versions: list[Version]
    # What only an earlier payload showed.
    had: PlanColumns | None = None
    past_due_at: datetime | None = None
    read_began: int | None = None
    # Ops are moving its customer.
    moving: bool = False
    # Of the event that is being handled, which may be too old to be among `versions`.
    payload: Version | None = None
    # What a fetch has just shown, unless a later one came first.
    read: Version | None = None

    def __post_init__(self) -> None:
        self.state = latest_version(self.versions).state


class Cost(NamedTuple):
    """A subscription's cost for one period, before discounts and tax. None if an item's is unknown."""

    currency: str | None
    amount: int | None
    period_months: float | None


def ended_status(status: str) -> str:
    if status in ENDED:
        return status
    return "incomplete_expired" if status == "incomplete" else "canceled"


async def upsert_from_payloads(
    change: Change, payloads: Sequence[tuple[LockedCustomer, Version]]
) -> Upserted:
    """Upserts subscriptions from webhook payloads, one for each. Each joins the stored versions."""
    stored = await load_subscription_rows(change, [version.state.id for _, version in payloads])
    entries = []
    for locked, version in payloads:
        old = stored.get(version.state.id)
        kept = VERSIONS.validate_python(old.versions) if old else []
        versions = prune_versions(
            [each for each in kept if each.event != version.event] + [version],
            lambda each: bool(plan_ever_matched(each, change.catalog)),
        )
        entries.append(
            _Entry(locked, old, versions, past_due_at=version.past_due_at, payload=version)
        )
    return await _upsert(change, entries)


async def upsert_from_fetch(
    change: Change, locked: LockedCustomer, state: Subscription, began: int, *, moving: bool = False
) -> Upserted:
    """Upserts a fetched subscription. It replaces all before it, but no fetch that began later."""
    old = (await load_subscription_rows(change, [state.id])).get(state.id)
    versions = [Version("read", began // 1_000_000, state)]
    if old and began < old.read_began:
        versions, began = VERSIONS.validate_python(old.versions), old.read_began
    past_due_at = change.now if latest_version(versions).past_due_at else None
    entry = _Entry(locked, old, versions, None, past_due_at, began, moving)
    entry.read = None if old and began == old.read_began else versions[0]
    return await _upsert(change, [entry])


async def upsert_history(change: Change, locked: LockedCustomer, payload: Version) -> Upserted:
    """Records a past plan or failure that a payload shows, since a fetch shows only the present."""
    had = None if locked.ours else plan_ever_matched(payload, change.catalog)
    if not (had or payload.past_due_at or plan_changed_to(payload, change.catalog)):
        return Upserted(await note_items(change, [payload]))
    old = (await load_subscription_rows(change, [payload.state.id])).get(payload.state.id)
    versions = VERSIONS.validate_python(old.versions) if old else [payload]
    return await _upsert(
        change, [_Entry(locked, old, versions, had, payload.past_due_at, payload=payload)]
    )


async def remap_subscriptions(
    change: Change, refs: Sequence[CustomerRef], *, moving: bool = False
) -> Upserted:
    """Maps stored subscriptions to plans and accounts again, by today's catalog and links."""
    customer_locks = await lock_customers(change, [(ref, None) for ref in refs])
    stored = await load_subscription_rows(change, [ref.subscription for ref in refs])
    entries = [
        _Entry(locked, old, VERSIONS.validate_python(old.versions), moving=moving)
        for locked in customer_locks
        if (old := stored.get(locked.ref.subscription)) and old.versions and not locked.erased
    ]
    return await _upsert(change, entries)


async def remap_customers(
    change: Change, customers: Collection[str], *, moving: bool = False
) -> Upserted:
    if not customers:
        return Upserted()
    rows = await change.db.fetch(
        "SELECT customer_id, id FROM tallyd.subscriptions WHERE customer_id = ANY ($1::text[])",
        list(customers),
    )
    return await remap_subscriptions(change, [CustomerRef(*row) for row in rows], moving=moving)


async def disown(change: Change, locked: LockedCustomer, why: str) -> None:
    """Takes a subscription from its account. With no versions left, no remapping brings it back."""
    id = str(locked.ref.subscription)
    if old := (await load_subscription_rows(change, [id])).get(id):
        row = old._replace(account_id=None, versions=[], addons={}, **PlanColumns()._asdict())
        await write_subscription_rows(change, [row])
        await clear_alerts(change, *subscription_alert_keys(id))
        if old.account_id:
            change.journal.audit(old.account_id, "subscription_left", why, {"subscription": id})


async def _upsert(change: Change, entries: Sequence[_Entry]) -> Upserted:
    exists = {id: True for entry in entries for id in entry.locked.accounts}
    names = {
        name
        for e in entries
        for name in (valid_account_id(e.state.account), e.locked.named)
        if name
    }
    exists |= await links.accounts_exist(change, names - exists.keys())
    seen = [entry.payload or entry.read for entry in entries]
    written = Upserted(await note_items(change, list(filter(None, seen))))
    rows, resolved = [], []
    new_links: dict[str, str] = {}
    for entry in entries:
        locked, old, customer = entry.locked, entry.old, entry.state.customer
        fallback = locked.link or new_links.get(customer) or locked.named
        new, plan_alert = _build_row(change, entry, fallback, exists)
        locked.ours, locked.owner = new.plan_source is not None, new.account_id
        if new.account_id and not locked.link:
            locked.link = new_links.setdefault(customer, new.account_id)
        name = entry.state.account or locked.ref.account(change.catalog) or locked.named
        links.alert_account_mismatch(change, locked, None if new.overruled else name)
        written.differences += _audit_change(change, old, new)
        resolved += _raise_plan_alerts(change, old, new, entry.state, plan_alert)
        if old and old.plan_since != new.plan_since:
            await _correct_plan_since(change, old, new)
        if new != old:
            rows.append(new)
            written.accounts.update(filter(None, (old and old.account_id, new.account_id)))
        if old and old.account_id and not locked.ours:
            written.disowned[old.account_id] = new.id
    customer_locks = [entry.locked for entry in entries]
    await links.create_accounts(change, {id for id in written.accounts if exists.get(id) is False})
    await write_subscription_rows(change, rows)
    await links.save_claims(change, [locked for locked in customer_locks if not locked.ours])
    await links.fill_missing_emails(change, customer_locks)
    await clear_alerts(change, *resolved)
    waited = await remap_customers(change, await links.write_links(change, new_links))
    written.accounts |= waited.accounts
    return written


def _overruled(entry: _Entry, exists: dict[str, bool]) -> str | None:
    old, state = entry.old, entry.state
    if entry.moving:
        return state.account
    if old is None:
        # With a key, the move itself has read all that the customer had.
        return None if entry.read_began else _overruled_unseen(state, entry.locked.moved_at)
    # A row from before names were stored stays where it is, unless it names a real account.
    was_unrecorded = old.account_id and any(
        version["state"].get("account", UNRECORDED) == UNRECORDED for version in old.versions[-1:]
    )
    if was_unrecorded and state.account and not exists.get(state.account):
        return state.account
    return _still_overruled(old.overruled, state)


def _build_row(
    change: Change, entry: _Entry, fallback: str | None, exists: dict[str, bool]
) -> tuple[SubscriptionRow, str | None]:
    """The subscription's new row, and an alert for ops if its plan is in doubt."""
    old, state, catalog = entry.old, entry.state, change.catalog
    if old and old.customer_id != entry.locked.ref.customer:
        raise UnusablePayload(f"{state.id} belongs to another customer.")
    status = ended_status(state.status) if entry.locked.deleted else state.status
    had = entry.had or (old.plans if old else PlanColumns())
    plans, plan_alert = choose_plan(entry.versions, status, had, catalog)
    overruled = _overruled(entry, exists)
    named = state.account if state.account in exists else None
    account = _owner(plans, named, overruled, fallback)
    counted_at = old.counted_at if old and old.account_id == account else None
    if account and not status.startswith("incomplete"):
        counted_at = counted_at or change.now
    price = plan_price(state.terms, catalog)
    plan_since, plan_changed_at = _plan_times(change, entry, plans.plan)
    new = SubscriptionRow(
        state.id,
        state.customer,
        account,
        *plans,
        overruled=overruled,
        status=status,
        created_at=state.created_at,
        billing_anchor=state.billing_anchor,
        current_period_end=state.current_period_end,
        cancel_at=state.cancel_at,
        trial_end=state.trial_end,
        ended_at=state.ended_at,
        end_reason=state.end_reason,
        counted_at=counted_at,
        plan_since=plan_since,
        plan_changed_at=plan_changed_at,
        past_due_at=max(filter(None, (entry.past_due_at, old and old.past_due_at)), default=None),
        price_ids=[each.id for each in state.terms.prices],
        quantities=[each.quantity for each in state.terms.prices],
        quantity=None if state.account == UNRECORDED else price.quantity if price else 1,
        addons=addons_in(state.terms, catalog),
        **_cost_of(state, price, catalog)._asdict(),
        collection_paused=state.collection_paused,
        discounts=_discounts_of(state, old.discounts if old else []),
        versions=VERSIONS.dump_python(entry.versions, mode="json"),
        read_began=entry.read_began or (old.read_began if old else 0),
    )
    return new, plan_alert


def _plan_times(
    change: Change, entry: _Entry, plan: str | None
) -> tuple[datetime | None, datetime | None]:
    """The row's `plan_since` and `plan_changed_at`.

    A change is dated by its own event. Until that arrives, what first showed the new plan dates it.
    """
    old, payload = entry.old, entry.payload
    since, changed_at = (old.plan_since, old.plan_changed_at) if old else (None, None)
    if old and old.plan and plan != old.plan:
        was, latest = map(
            latest_version,
            (VERSIONS.validate_python(old.versions) or entry.versions, entry.versions),
        )
        # Otherwise it is the catalog that now gives the same items another plan.
        if was.state.terms != latest.state.terms:
            since = (
                change.now if latest.event == "read" else datetime.fromtimestamp(latest.second, UTC)
            )
    if payload and (changed_to := plan_changed_to(payload, change.catalog)):
        at = datetime.fromtimestamp(payload.second, UTC)
        if changed_at is None or at >= changed_at:
            since, changed_at = at if changed_to == plan else max(since or at, at), at
    return since, changed_at


async def _correct_plan_since(change: Change, old: SubscriptionRow, new: SubscriptionRow) -> None:
    """Passes a better date for the same plan on to the account, which otherwise keeps its own."""
    if new.account_id and new.plan and new.plan == old.plan and new.plan_since:
        wrong = old.plan_since or old.created_at
        await account_table.correct_plan_since(
            change, new.account_id, new.plan, wrong, new.plan_since
        )


def _owner(
    plans: PlanColumns, named: str | None, overruled: str | None, fallback: str | None
) -> str | None:
    """A subscription's account: the one `named` in its own metadata, or else its customer's.

    It has none if it is foreign, which it is until a source has named something in the catalog.
    """
    if plans.plan_source is None:
        return None
    return named if named and named != overruled else fallback


def _still_overruled(overruled: str | None, state: Subscription) -> str | None:
    """A move by ops overrules the name that was in the metadata then, and no later one."""
    if overruled == UNRECORDED:
        return state.account
    return overruled if overruled == state.account else None


def _overruled_unseen(state: Subscription, moved_at: datetime | None) -> str | None:
    """The overruled name of a subscription that tallyd first sees after its customer was moved."""
    return state.account if moved_at and state.created_at <= moved_at else None


def _cost_in(price: Price, currency: str | None, catalog: Catalog) -> int | None:
    """An item's cost. A payload has only its price's first currency, so the catalog may have to say."""
    if price.currency == currency or price.cost == price.quantity == 0:
        return price.cost
    if price.local_cost is not None:
        return price.local_cost
    for listed in catalog_prices(catalog):
        if listed.offer.prices[:1] == [price.id] and currency in listed.offer.currencies:
            return listed.offer.currencies[currency] * price.quantity
    return None


def _cost_of(state: Subscription, main: Price | None, catalog: Catalog) -> Cost:
    """The cost for one period of the `main` price. Items with another period are scaled to it."""
    if (main := main or next(iter(state.terms.prices), None)) is None:
        return Cost(state.currency, None, None)
    currency, amount = state.currency or main.currency, 0.0
    for price in state.terms.prices:
        cost = _cost_in(price, currency, catalog)
        if cost is None or not (price.months and main.months):
            return Cost(currency, None, main.months)
        amount += cost * main.months / price.months
    return Cost(currency, min(round(amount), 2**62), main.months)


def _discounts_of(state: Subscription, known: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The discounts to store. A payload may lack their amounts, and must not undo a fetch."""
    whole = {each["id"]: each for each in known if each.get("coupon")}
    given: list[dict[str, Any]] = to_jsonable_python(state.discounts)
    return [
        each if each["percent_off"] or each["amount_off"] else whole.get(each["id"], each)
        for each in given
    ]


def _audit_change(
    change: Change, old: SubscriptionRow | None, new: SubscriptionRow
) -> list[Difference]:
    """Writes what changed to the timeline, and returns it. A foreign subscription is left out."""
    data = {"subscription": new.id}
    if old and old.account_id and old.account_id != new.account_id:
        why = "went to another account" if new.plan_source else "belongs to another product"
        change.journal.audit(old.account_id, "subscription_left", f"{new.id} {why}.", data)
    differences = row_differences(old, new) if new.plan_source else []
    if new.account_id and differences:
        what = "; ".join(str(each).removeprefix(f"{new.id} ") for each in differences)
        message = f"{new.id}: {what}."
        change.journal.audit(
            new.account_id, "subscription_changed", message, data | {"changes": differences}
        )
    return differences


def subscription_alert_keys(id: str) -> tuple[str, str]:
    return f"plan:{id}", f"quantity:{id}"


def _raise_plan_alerts(
    change: Change,
    old: SubscriptionRow | None,
    new: SubscriptionRow,
    state: Subscription,
    plan_alert: str | None,
) -> list[str]:
    """Alerts ops to doubtful plans, prices and quantities. Returns the keys of resolved alerts."""
    alerts = dict(
        zip(
            subscription_alert_keys(new.id),
            (plan_alert, _odd_quantity(new, change.catalog)),
            strict=True,
        )
    )
    ignored = change.catalog.stripe.ignore_prices
    is_adopted = new.plan_source and old and not old.plan_source
    for price in state.terms.prices:
        if is_adopted or price.id in ignored or price.product in ignored:
            alerts[f"price:{price.id}"] = None
        elif not new.plan_source and new.status in LIVE_STATUSES:
            alerts[f"price:{price.id}"] = (
                f"The catalog does not know {price.id}, so subscriptions to it, such as "
                f"{new.id}, are ignored as belonging to another product. If it is yours, "
                "add it to the catalog. If not, list it in stripe.ignore_prices."
            )
    for key, message in alerts.items():
        if message:
            change.journal.alert_ops(key, message, new.account_id)
    return [key for key, message in alerts.items() if not message]


def _odd_quantity(row: SubscriptionRow, catalog: Catalog) -> str | None:
    if (
        row.quantity in (None, 1)
        or catalog.per_seat(row.plan)
        or not row.plan
        or row.status not in LIVE_STATUSES
    ):
        return None
    return (
        f"{row.id} has the quantity {row.quantity}, but its account gets the limits of one "
        f"{row.plan} plan. Correct the quantity in Stripe, or give the plan `per_seat`."
    )
