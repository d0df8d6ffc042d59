"""Changing a subscription's plan, seats or add-ons: up at once, down at the period's end.

`prepare_change` decides, with `proration_behavior`. `apply_change` writes the result to Stripe, and
a preview prices the same `SubscriptionChange`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from hashlib import sha256

from billing.catalog.model import MONTHS, Interval
from billing.catalog.products import is_retired
from billing.context import Context
from billing.errors import BillingError, Conflict, InvalidInput
from billing.plumbing.formatting import format_money
from billing.purchases.account_lock import LockedAccount, lock_account
from billing.purchases.current import (
    CurrentSubscription,
    edit_subscription,
    no_subscription,
    plan_subscription,
    sync_account_subscriptions,
    sync_after_write,
)
from billing.purchases.line_items import (
    LineItem,
    LineItems,
    Phases,
    When,
    chosen_plan,
    describe_items,
    is_step_down,
    plan_line,
    same_items,
    to_line_items,
    with_plan,
)
from billing.purchases.refunds import finish_refund
from billing.purchases.validation import check_quantity, choose_plan
from billing.quotas.offers import compare_plans
from billing.stripe import models
from billing.stripe.fields import Json, id_of
from billing.stripe.payments import period_funds, supports_pending_updates
from billing.stripe.subscriptions import (
    Item,
    SubscriptionEditor,
    Update,
    can_bill_in,
    current_items,
)
from billing.subscriptions.mirror.plan_mapping import next_phase_items
from billing.subscriptions.sync.subscriptions import sync_subscription

# A change is prorated from the moment of its preview, if that is no older.
PREVIEW_VALID_FOR = timedelta(hours=24)


@dataclass(frozen=True)
class EditableSubscription:
    """A subscription before a change, with its phases and the editor that writes to it."""

    locked: LockedAccount
    sub: CurrentSubscription
    editor: SubscriptionEditor
    phases: Phases

    def items(self, lines: LineItems) -> tuple[Item, ...]:
        """Stripe's items for `lines`, reusing those of the same price, or else plan or add-on."""
        body = self.editor.body
        present = to_line_items(
            models.subscription(body, self.locked.catalog).terms, self.locked.catalog
        )
        free = dict(zip((item.id for item in current_items(body)), present, strict=True))

        def item(line: LineItem) -> Item:
            fitting = [id for id, had in free.items() if had.price == line.price] or [
                id
                for id, had in free.items()
                if had.kind == line.kind != "other" and (had.kind == "plan" or had.key == line.key)
            ]
            free.pop(id := next(iter(fitting), None), None)
            return Item(id, line.price, line.quantity)

        return tuple(map(item, lines))


@dataclass(frozen=True)
class SubscriptionChange:
    target: EditableSubscription
    phases: Phases
    # What happens at once, if anything does.
    update: Update | None
    # Whether it revokes a cancellation.
    resumes: bool

    @property
    def stays_canceled(self) -> bool:
        return self.target.sub.ends_with_period and not self.resumes

    @property
    def ends_now(self) -> bool:
        """Whether the subscription ends at once: no item is left, and its period is unpaid."""
        return not self.phases.later and self.target.sub.period_is_unpaid

    @property
    def digest(self) -> str:
        facts = self.target.editor.period, self.target.phases.now, self.phases.now
        return sha256(repr(facts).encode()).hexdigest()


@dataclass(frozen=True)
class Outcome:
    # Where the customer pays or confirms, if the change waits for that.
    payment_url: str | None = None
    # If something changed at once: a sentence that says so, and what it cost.
    done: str | None = None


@contextmanager
def after(done: str | None) -> Iterator[None]:
    """An error in this block first says what has been done and charged, if anything."""
    try:
        yield
    except BillingError as error:
        if done:
            error.message = (
                f"{done} What follows the period's end was not changed. {error.message} "
                "If you ask again, nothing is charged twice."
            )
            error.args = (error.message,)
        raise


async def open_for_change(locked: LockedAccount, sub: CurrentSubscription) -> EditableSubscription:
    editor, catalog = await edit_subscription(locked, sub.id), locked.catalog
    state = replace(models.subscription(editor.body, catalog), next_terms=sub.next_phase)
    now, coming = to_line_items(state.terms, catalog), next_phase_items(state)
    later = to_line_items(coming, catalog) if coming else now
    # A phase may leave out the metadata that names the plan.
    known = {line.price: line for line in now}
    later = tuple(replace(known.get(line.price, line), quantity=line.quantity) for line in later)
    return EditableSubscription(locked, sub, editor, Phases(now, later))


async def in_own_currency(target: EditableSubscription, line: LineItem) -> LineItem:
    """A new item at the first of its prices that has the subscription's currency, which is fixed."""
    catalog, currency = target.locked.catalog, target.editor.currency
    had = {each.price for each in (*target.phases.now, *target.phases.later)}
    if line.price in had or line.key is None:
        return line
    sold = (
        catalog.plans[line.key].offers if line.kind == "plan" else catalog.addons[line.key].offers
    )
    listed = (id for every, o in sold.items() if every == line.interval for id in o.prices)
    for price in dict.fromkeys((line.price, *listed)):
        if price in had or await can_bill_in(target.locked.stripe, price, currency):
            return replace(line, price=price)
    message = (
        f"{target.sub.id} is billed in {currency.upper()}, and {line.key!r} has no "
        f"{line.interval} price in that currency. Nothing was changed."
    )
    raise Conflict("no_price_in_currency", message)


async def prepare_change(
    target: EditableSubscription, phases: Phases, *, resumes: bool
) -> SubscriptionChange:
    """Decides how to reach `phases`, and writes nothing. Raises if the change cannot be made."""
    sub, editor, locked = target.sub, target.editor, target.locked
    if sub.ends_with_period and not resumes:
        phases = Phases(phases.now, phases.now)
    elif sub.row.cancel_at and not resumes and phases.differ:
        message = (
            f"{sub.id} is scheduled to cancel, and scheduling a change would undo that. "
            "Resume it first."
        )
        raise Conflict("cancellation_pending", message)
    priced = {line: await in_own_currency(target, line) for line in {*phases.now, *phases.later}}
    phases = Phases(*(tuple(map(priced.__getitem__, each)) for each in (phases.now, phases.later)))
    change = SubscriptionChange(target, phases, None, resumes)
    if same_items(phases.now, target.phases.now):
        return change
    if sub.owes or editor.status == "past_due":
        way = (
            "Start a new Checkout."
            if sub.cannot_be_paid
            else "Pay it first, for example in the customer portal."
        )
        message = f"The account {locked.account.id!r} has an unpaid invoice. {way}"
        raise Conflict("payment_overdue", message)
    proration, new_period = await proration_behavior(change)
    if new_period:
        phases = Phases(phases.later, phases.later)
    update = Update(target.items(phases.now), proration, new_period)
    if update.is_billed_now and await supports_pending_updates(locked.stripe, editor.body):
        # A pending update cannot remove an item, and a schedule's next phase would undo it.
        kept = {item.id for item in update.items}
        can_wait = not phases.differ and all(item.id in kept for item in current_items(editor.body))
        update = replace(update, if_declined=f"{'pending' if can_wait else 'error'}_if_incomplete")
    return SubscriptionChange(target, phases, update, resumes)


async def proration_behavior(change: SubscriptionChange) -> tuple[str, bool]:
    """Stripe's `proration_behavior` for a change, and whether the change starts a new period.

    Stripe credits the old price's unused time whether or not its money came, or has stayed.
    """
    target, locked, editor = change.target, change.target.locked, change.target.editor
    # A subscription that ends has no next invoice to take the prorations.
    default = "always_invoice" if change.stays_canceled else locked.catalog.stripe.upgrade_proration
    old, new = plan_line(target.phases.now), plan_line(change.phases.now)
    lowers = is_step_down(locked.catalog, old, new)
    if not (old and new) or (old.price == new.price and not lowers) or editor.status == "trialing":
        return default, False
    waiting = id_of(editor.body["latest_invoice"]) if editor.body.get("pending_update") else None
    found, (start, end) = await period_funds(locked.stripe, editor.id, waiting), editor.period
    # Within one interval the credit only lowers a charge. Across two it could become a balance.
    if found.awaited and old.interval != new.interval:
        message = f"The interval cannot change until the invoice {found.awaited} is paid."
        raise Conflict("payment_pending", message)
    if not found.covers((end - (await locked.ctx.now()).timestamp()) / max(end - start, 1)):
        return "none", old.price != new.price
    # The credit waits for the next invoice. As a balance, it could be had beside a refund.
    if lowers and old.interval == new.interval:
        return "none" if change.stays_canceled else "create_prorations", False
    # In flexible billing mode, the default, a new interval neither starts nor bills a period.
    return ("always_invoice", True) if old.interval != new.interval else (default, False)


async def apply_change(change: SubscriptionChange) -> Outcome:
    """Writes a change to Stripe. Each step writes a state, so a repeat finishes a cut-off attempt."""
    target, phases, update = change.target, change.phases, change.update
    locked, editor, row = target.locked, target.editor, target.sub.row
    if update and update.is_awaited(editor.body):
        return await _await_payment(change)
    revokes = bool(change.resumes and row.cancel_at)
    moves = not same_items(phases.later, target.phases.later)
    if not (update or revokes or moves or target.sub.has_unpaid_upgrade):
        return Outcome()
    # A schedule's next phase would undo the change. One that ends the subscription is left to.
    if not phases.differ and (change.resumes or not row.cancel_at):
        await editor.release_schedule()
    await (editor.undo_cancellation() if change.resumes else editor.void_pending_update())
    if not update:
        if phases.differ:
            await _change_at_period_end(change)
        else:
            what = "cancellation" if revokes else "pending change"
            await locked.audit("resumed", f"The {what} was revoked.", {"subscription": row.id})
        await sync_subscription(locked.ctx, row.id)
        return Outcome()
    earlier = editor.latest_invoice.get("id")
    await _change_now(change, update)
    try:
        if update.is_awaited(editor.body):
            return await _await_payment(change)
        invoice = editor.latest_invoice
        lowers = is_step_down(locked.catalog, plan_line(target.phases.now), plan_line(phases.now))
        cost = _charge(invoice if invoice.get("id") != earlier else {})
        done = f"The {'downgrade' if lowers else 'upgrade'} was made, and {cost}."
        if phases.differ:
            with after(done):
                await _change_at_period_end(change)
        return Outcome(done=done)
    finally:
        await sync_after_write(locked, editor)


def _charge(invoice: Json) -> str:
    if not invoice.get("amount_due"):
        return "nothing was charged now"
    amount = format_money(invoice["amount_due"], invoice["currency"])
    how = "charged" if invoice["status"] == "paid" else "billed"
    return f"{amount} was {how} (invoice {invoice['id']})"


async def _await_payment(change: SubscriptionChange) -> Outcome:
    """Leaves the next phase of a pending update to `awaited_changes.py`.

    If it were scheduled now, the renewal would bill what the customer may never confirm.
    """
    target, editor = change.target, change.target.editor
    had = target.phases.later if editor.body.get("schedule") and target.phases.differ else None
    if change.phases.differ or had:
        phases = {"now": change.phases.now, "later": change.phases.later, "had": had or ()}
        await target.locked.ctx.pool.execute(
            """INSERT INTO tallyd.awaited_changes VALUES ($1, $2, $3)
               ON CONFLICT (subscription_id) DO UPDATE SET invoice_id = $2, phases = $3""",
            editor.id,
            editor.latest_invoice["id"],
            {name: [asdict(line) for line in lines] for name, lines in phases.items()},
        )
    else:
        await target.locked.ctx.pool.execute(
            "DELETE FROM tallyd.awaited_changes WHERE subscription_id = $1", editor.id
        )
    return Outcome(payment_url=editor.payment_url)


async def _change_now(change: SubscriptionChange, update: Update) -> None:
    target, lines = change.target, change.phases.now
    locked, editor = target.locked, target.editor
    previewed = await locked.ctx.pool.fetchval(
        "SELECT at FROM tallyd.previews WHERE subscription_id = $1 AND digest = $2 AND at > $3",
        editor.id,
        change.digest,
        await locked.ctx.now() - PREVIEW_VALID_FOR,
    )
    if previewed:
        update = update.at(int(previewed.timestamp()), editor.body)
    await editor.change_now(update, _plan_metadata(target, lines, target.phases.now))
    await locked.ctx.pool.execute(
        "DELETE FROM tallyd.previews WHERE subscription_id = $1", editor.id
    )
    waits, plan = update.is_awaited(editor.body), plan_line(lines)
    lowers = is_step_down(locked.catalog, plan_line(target.phases.now), plan)
    what = "an immediate downgrade" if lowers else "an upgrade"
    message = f"Asked for {what} to {describe_items(lines, locked.catalog)}"
    message += ", which awaits payment." if waits else "."
    data = {"plan": plan and plan.key, "awaits_payment": waits}
    await locked.audit("downgrade_requested" if lowers else "upgrade_requested", message, data)


async def _change_at_period_end(change: SubscriptionChange) -> None:
    target, phases = change.target, change.phases
    locked, editor = target.locked, target.editor
    if not phases.later:
        now_ends = change.ends_now
        await (editor.end_now(credit=False) if now_ends else editor.schedule_cancellation())
        when = "at once, with no credit" if now_ends else "at the period's end"
        message = f"Asked to cancel {target.sub.id} {when}."
        await locked.audit("cancellation_requested", message, {"subscription": target.sub.id})
        return
    now, later = plan_line(phases.now), plan_line(phases.later)
    months = later.months if now and later and now.interval != later.interval else None
    tags = _plan_metadata(target, phases.later, phases.now)
    await editor.schedule_change(target.items(phases.later), months, tags)
    items = describe_items(phases.later, locked.catalog)
    message = f"Asked for a change to {items} at the period's end."
    data = {"plan": later and later.key, "at": target.sub.row.current_period_end}
    await locked.audit("downgrade_requested", message, data)


def _plan_metadata(
    target: EditableSubscription, lines: LineItems, before: LineItems
) -> dict[str, str]:
    """The metadata to update. It names the plan, so it changes with the plan's price."""
    new, old = plan_line(lines), plan_line(before)
    if not (new and new.key) or (old and old.price == new.price):
        return {}
    interval: Interval = next((name for name in MONTHS if name == new.interval), "monthly")
    return models.own_metadata(
        target.locked.catalog, target.locked.account.id, new.key, interval, new.price
    )


async def change_plan(
    ctx: Context,
    account_id: str,
    plan: str | None,
    interval: Interval | None = None,
    quantity: int | None = None,
    when: When | None = None,
) -> str | None:
    """Changes plan or seats. Only choosing a plan replaces a pending one and revokes a cancellation.

    Returns the link at which the customer pays or confirms, if the change waits for that.
    """
    async with lock_account(ctx, account_id) as locked:
        check_plan_request(locked, plan, interval, quantity)
        await finish_refund(locked)
        change = await prepare_plan_change(locked, plan, interval, quantity, when)
        return (await apply_change(change)).payment_url


def check_plan_request(
    locked: LockedAccount, plan: str | None, interval: Interval | None, quantity: int | None
) -> None:
    if (plan, interval, quantity) == (None, None, None):
        raise InvalidInput("invalid_request", "Give a plan, a quantity, or both.")
    check_quantity(quantity)
    # A retired plan may be the subscription's own, which only `chosen_plan` can tell.
    if plan is not None and quantity is None and not is_retired(locked.catalog, plan):
        choose_plan(locked.catalog, plan, interval)
    elif plan is not None:
        locked.catalog.require_plan(plan)


async def prepare_plan_change(
    locked: LockedAccount,
    plan: str | None,
    interval: Interval | None,
    quantity: int | None,
    when: When | None = None,
) -> SubscriptionChange:
    if (sub := plan_subscription(await sync_account_subscriptions(locked))) is None:
        raise no_subscription(locked)
    target = await open_for_change(locked, sub)
    chosen = chosen_plan(locked.catalog, target.phases, plan, interval, quantity)
    plans = replace(await compare_plans(locked.ctx, locked.account.id), catalog=locked.catalog)
    phases = with_plan(plans, target.phases, chosen, quantity, when)
    return await prepare_change(target, phases, resumes=chosen is not None)
