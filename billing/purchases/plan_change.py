"""Taking a subscription from one course to another. A preview reads the same `SubscriptionChange`.

Changing plan or seats: up at once, down at the period's end.
"""

from dataclasses import dataclass, replace
from datetime import timedelta
from hashlib import sha256

from billing.catalog.model import MONTHS, Interval
from billing.context import Context
from billing.errors import Conflict, InvalidInput, PassingFault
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
    chosen_plan,
    describe_items,
    plan_line,
    same_items,
    to_line_items,
    with_plan,
)
from billing.purchases.refunds import finish_refund
from billing.purchases.validation import check_quantity, choose_plan
from billing.stripe import models
from billing.stripe.fields import id_of
from billing.stripe.payments import period_funds, supports_pending_updates
from billing.stripe.subscriptions import Item, SubscriptionEditor, Update, current_items
from billing.subscriptions.mirror.plan_mapping import next_phase_items
from billing.subscriptions.sync.subscriptions import sync_subscription

# A change is prorated from the moment of its preview, if that is no older.
PREVIEW_VALID_FOR = timedelta(hours=24)


@dataclass(frozen=True)
class EditableSubscription:
    """A subscription as it stands."""

    turn: LockedAccount
    held: CurrentSubscription
    editor: SubscriptionEditor
    course: Phases

    def items(self, lines: LineItems) -> tuple[Item, ...]:
        """Each line goes on in the item that has its price, or else its plan or add-on."""
        body = self.editor.body
        present = to_line_items(
            models.subscription(body, self.turn.catalog).terms, self.turn.catalog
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
    of: EditableSubscription
    course: Phases
    # What happens at once, if anything does.
    update: Update | None
    # Whether it revokes a cancellation.
    resumes: bool

    @property
    def stays_canceled(self) -> bool:
        return self.of.held.ends_with_period and not self.resumes

    @property
    def ends_now(self) -> bool:
        """Nothing is left of it, and its period was not paid for."""
        return not self.course.later and self.of.held.period_is_unpaid

    @property
    def digest(self) -> str:
        facts = self.of.editor.period, self.of.course.now, self.course.now
        return sha256(repr(facts).encode()).hexdigest()


async def open_for_change(turn: LockedAccount, held: CurrentSubscription) -> EditableSubscription:
    editor, catalog = await edit_subscription(turn, held.id), turn.catalog
    state = replace(models.subscription(editor.body, catalog), next_terms=held.next_terms)
    now, coming = to_line_items(state.terms, catalog), next_phase_items(state)
    later = to_line_items(coming, catalog) if coming else now
    # A phase may leave out the metadata that names the plan.
    known = {line.price: line for line in now}
    later = tuple(replace(known.get(line.price, line), quantity=line.quantity) for line in later)
    return EditableSubscription(turn, held, editor, Phases(now, later))


async def prepare_change(
    of: EditableSubscription, course: Phases, *, resumes: bool
) -> SubscriptionChange:
    """It only reads. Raises if the change cannot be made."""
    held, editor, turn = of.held, of.editor, of.turn
    if held.ends_with_period and not resumes:
        course = Phases(course.now, course.now)
    elif held.row.cancel_at and not resumes and not course.has_no_scheduled_change:
        message = (
            f"{held.id} is scheduled to cancel, and scheduling a change would undo that. "
            "Resume it first."
        )
        raise Conflict("cancellation_pending", message)
    amendment = SubscriptionChange(of, course, None, resumes)
    if same_items(course.now, of.course.now):
        return amendment
    if held.owes or editor.status == "past_due":
        way = (
            "Start a new Checkout."
            if held.cannot_be_paid
            else "Pay it first, for example in the customer portal."
        )
        message = f"The account {turn.account.id!r} has an unpaid invoice. {way}"
        raise Conflict("payment_overdue", message)
    proration, new_period = await proration_behavior(amendment)
    if new_period:
        course = Phases(course.later, course.later)
    update = Update(of.items(course.now), proration, new_period)
    if update.is_billed_now and await supports_pending_updates(turn.stripe, editor.body):
        # A pending update cannot remove an item, and a schedule's next phase would undo it.
        kept = {item.id for item in update.items}
        can_wait = course.has_no_scheduled_change and all(
            item.id in kept for item in current_items(editor.body)
        )
        update = replace(update, if_declined=f"{'pending' if can_wait else 'error'}_if_incomplete")
    return SubscriptionChange(of, course, update, resumes)


async def proration_behavior(amendment: SubscriptionChange) -> tuple[str, bool]:
    """How it is prorated, and whether it starts a new period.

    Stripe credits the old price's unused time whether or not its money came, or has stayed.
    """
    of, turn, editor = amendment.of, amendment.of.turn, amendment.of.editor
    # A subscription that ends has no next invoice to take the prorations.
    usual = "always_invoice" if amendment.stays_canceled else turn.catalog.stripe.upgrade_proration
    old, new = plan_line(of.course.now), plan_line(amendment.course.now)
    if not (old and new) or old.price == new.price or editor.status == "trialing":
        return usual, False
    waiting = id_of(editor.body["latest_invoice"]) if editor.body.get("pending_update") else None
    found, (start, end) = await period_funds(turn.stripe, editor.id, waiting), editor.period
    # Within one interval the credit only lowers a charge. Across two it could become a balance.
    if found.awaited and old.interval != new.interval:
        message = f"The interval cannot change until the invoice {found.awaited} is paid."
        raise Conflict("payment_pending", message)
    if not found.covers((end - (await turn.ctx.now()).timestamp()) / max(end - start, 1)):
        return "none", True
    # In flexible billing mode, the default, a new interval neither starts nor bills a period.
    return ("always_invoice", True) if old.interval != new.interval else (usual, False)


async def apply_change(amendment: SubscriptionChange) -> None:
    """Each step writes a state, so a repeat finishes an attempt that was cut short."""
    of, course, update = amendment.of, amendment.course, amendment.update
    turn, editor, row = of.turn, of.editor, of.held.row
    if update and update.is_awaited(editor.body):
        return
    revokes = bool(amendment.resumes and row.cancel_at)
    moves = not same_items(course.later, of.course.later)
    if not (update or revokes or moves or of.held.has_unpaid_upgrade):
        return
    # A schedule's next phase would undo the change. One that ends the subscription is left to.
    if course.has_no_scheduled_change and (amendment.resumes or not row.cancel_at):
        await editor.release_schedule()
    await (editor.undo_cancellation() if amendment.resumes else editor.void_pending_update())
    if update:
        await _change_now(amendment, update)
    if not course.has_no_scheduled_change:
        try:
            await _change_later(amendment)
        except PassingFault as fault:
            if not update:
                raise
            await sync_after_write(turn, editor)
            message = (
                f"The upgrade was made, but what follows the period's end was not. {fault.message} "
                "Ask again: nothing is charged twice."
            )
            raise PassingFault(fault.code, message, fault.retry_after) from None
    elif not update:
        what = "cancellation" if revokes else "pending change"
        await turn.audit("resumed", f"The {what} was revoked.", {"subscription": row.id})
    await (sync_after_write(turn, editor) if update else sync_subscription(turn.ctx, row.id))


async def _change_now(amendment: SubscriptionChange, update: Update) -> None:
    of, lines = amendment.of, amendment.course.now
    turn, editor = of.turn, of.editor
    previewed = await turn.ctx.pool.fetchval(
        "SELECT at FROM tallyd.previews WHERE subscription_id = $1 AND digest = $2 AND at > $3",
        editor.id,
        amendment.digest,
        await turn.ctx.now() - PREVIEW_VALID_FOR,
    )
    if previewed:
        update = update.at(int(previewed.timestamp()), editor.body)
    await editor.change_now(update, _tags(of, lines, of.course.now))
    await turn.ctx.pool.execute("DELETE FROM tallyd.previews WHERE subscription_id = $1", editor.id)
    waits, plan = update.is_awaited(editor.body), plan_line(lines)
    message = f"Asked for an upgrade to {describe_items(lines, turn.catalog)}"
    message += ", which awaits payment." if waits else "."
    data = {"plan": plan and plan.key, "awaits_payment": waits}
    await turn.audit("upgrade_requested", message, data)


async def _change_later(amendment: SubscriptionChange) -> None:
    of, course = amendment.of, amendment.course
    if not course.later:
        now_ends = amendment.ends_now
        await (of.editor.end_now(credit=False) if now_ends else of.editor.schedule_cancellation())
        when = "at once, with no credit" if now_ends else "at the period's end"
        message = f"Asked to cancel {of.held.id} {when}."
        await of.turn.audit("cancellation_requested", message, {"subscription": of.held.id})
        return
    now, later = plan_line(course.now), plan_line(course.later)
    months = later.months if now and later and now.interval != later.interval else None
    tags = _tags(of, course.later, course.now)
    await of.editor.schedule_change(of.items(course.later), months, tags)
    message = f"Asked for a change to {describe_items(course.later, of.turn.catalog)} at the period's end."
    data = {"plan": later and later.key, "at": of.held.row.current_period_end}
    await of.turn.audit("downgrade_requested", message, data)


def _tags(of: EditableSubscription, lines: LineItems, before: LineItems) -> dict[str, str]:
    """The metadata names the plan, so it changes with the plan's price."""
    new, old = plan_line(lines), plan_line(before)
    if not (new and new.key) or (old and old.price == new.price):
        return {}
    interval: Interval = next((name for name in MONTHS if name == new.interval), "monthly")
    return models.own_metadata(of.turn.catalog, of.turn.account.id, new.key, interval, new.price)


async def change_plan(
    ctx: Context,
    account_id: str,
    plan: str | None,
    interval: Interval | None = None,
    quantity: int | None = None,
) -> None:
    """Choosing a plan replaces a pending one, and revokes a cancellation. Seats alone do neither."""
    async with lock_account(ctx, account_id) as turn:
        check_plan_request(turn, plan, interval, quantity)
        await finish_refund(turn)
        await apply_change(await prepare_plan_change(turn, plan, interval, quantity))


def check_plan_request(
    turn: LockedAccount, plan: str | None, interval: Interval | None, quantity: int | None
) -> None:
    if (plan, interval, quantity) == (None, None, None):
        raise InvalidInput("invalid_request", "Give a plan, a quantity, or both.")
    check_quantity(quantity)
    if plan is not None and quantity is None:
        choose_plan(turn.catalog, plan, interval)
    elif plan is not None:
        turn.catalog.require_plan(plan)


async def prepare_plan_change(
    turn: LockedAccount, plan: str | None, interval: Interval | None, quantity: int | None
) -> SubscriptionChange:
    if (held := plan_subscription(await sync_account_subscriptions(turn))) is None:
        raise no_subscription(turn)
    opened = await open_for_change(turn, held)
    chosen = chosen_plan(turn.catalog, opened.course, plan, interval, quantity)
    course = with_plan(turn.catalog, opened.course, chosen, quantity)
    return await prepare_change(opened, course, resumes=chosen is not None)
