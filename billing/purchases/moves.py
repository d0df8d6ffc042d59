"""Moving a plan's subscribers to another plan, or to today's price, at a renewal.

`tallyd.plan_moves` says what is wanted for each subscription. `_advance` reads Stripe and takes one
subscription as far as it can go, so a repeat finishes an attempt that was cut off. A move is due again
whenever its subscription changes: cancelling and resuming, which drops Stripe's schedule, does not lose it.
"""

from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, Literal

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from billing.catalog.model import Catalog
from billing.changes import Change, changing
from billing.context import Context
from billing.errors import BillingError, Conflict, InvalidInput, NotFound, PassingFault
from billing.journal import Data
from billing.plumbing.formatting import format_money
from billing.plumbing.tally import Tally
from billing.purchases.account_lock import LockedAccount, lock_account
from billing.purchases.current import CurrentSubscription, sync_account_subscriptions
from billing.purchases.line_items import LineItem, Phases, plan_line, same_items
from billing.purchases.plan_change import (
    EditableSubscription,
    SubscriptionChange,
    apply_change,
    in_own_currency,
    open_for_change,
    prepare_change,
)
from billing.purchases.previews import change_reductions, renewal_amounts
from billing.purchases.provisioned import catalog_with_prices
from billing.stripe.client import Stripe, StripeRefusal
from billing.subscriptions.sync.subscriptions import sync_subscription

# A renewal that is nearer than this keeps the old price, and the move waits for the next.
LEAST_NOTICE = timedelta(days=7)
# How long a move leaves Stripe's portal free. A session ends an hour after its last use.
PORTAL_VISIT = timedelta(hours=2)
# The schedule is due back this long before the renewal, which gives the job two runs.
BACK_BEFORE_RENEWAL = timedelta(minutes=30)
# After so many passing faults in a row, Stripe is taken to be down.
MAX_FAULTS = 3
PAGE = 500

State = Literal["scheduled", "waiting", "skipped", "moved", "undone"]

_COLUMNS = """m.subscription_id, m.account_id, m.from_plan, m.to_plan, m."interval", m.price,
              m.not_before, m.undo, m.written, m.announced, m.untold"""
_WITH_SUBSCRIPTION = """
    tallyd.plan_moves m JOIN tallyd.subscriptions s ON s.id = m.subscription_id
    JOIN tallyd.accounts a ON a.id = m.account_id
"""
# All that can change what `_advance` decides.
_DIGEST = """md5((
    s.status, s.price_ids, s.quantities, extract(epoch FROM s.cancel_at), s.unpaid_since IS NULL,
    extract(epoch FROM s.current_period_end), a.email IS NULL,
    jsonb_path_query_array(s.versions, '$[*].state.next_terms'))::text)"""
_IS_DUE = f"""NOT m.finished AND m.seen IS DISTINCT FROM {_DIGEST}
              AND (m.in_portal_until IS NULL OR m.in_portal_until <= tallyd.now())"""
# The moves that a request stands for, in the columns of `_Move`. $3 has the prices by interval.
_REQUESTED = """
    SELECT s.id, s.account_id, $1::text, $2::text, s."interval", $3::jsonb ->> s."interval",
           $4::timestamptz, false, m.written, m.announced, m.untold
    FROM tallyd.subscriptions s
    LEFT JOIN tallyd.plan_moves m ON m.subscription_id = s.id AND NOT m.finished
    WHERE s.plan = $1 AND s.account_id IS NOT NULL
      AND s.status NOT IN ('canceled', 'incomplete', 'incomplete_expired')
"""


class MoveOutcome(BaseModel):
    account: str
    subscription: str
    state: State
    # Why it waits, or was skipped.
    reason: str | None = None
    # Of a scheduled move: the renewal, and what a period then costs.
    at: datetime | None = None
    amount: int | None = None
    currency: str | None = None


class MoveReport(BaseModel):
    from_plan: str
    to_plan: str
    dry_run: bool
    scheduled: list[MoveOutcome] = []
    waiting: list[MoveOutcome] = []
    skipped: list[MoveOutcome] = []
    moved: list[MoveOutcome] = []
    undone: list[MoveOutcome] = []


@dataclass
class AdvancedMoves:
    scheduled: Tally = field(default_factory=Tally)
    waiting: Tally = field(default_factory=Tally)
    # Each with its reason.
    skipped: Tally = field(default_factory=Tally)
    moved: Tally = field(default_factory=Tally)
    undone: Tally = field(default_factory=Tally)


@dataclass(frozen=True)
class _Move:
    subscription: str
    account: str
    from_plan: str
    to_plan: str
    interval: str | None
    price: str | None
    not_before: datetime | None
    undo: bool
    written: str | None
    # The data of the last `plan.changing`, while it stands.
    announced: Data | None
    # The data of one that an attempt which was cut off did not queue.
    untold: Data | None

    def outcome(self, state: State, reason: str | None, facts: Data | None) -> MoveOutcome:
        shown = {name: facts[name] for name in ("at", "amount", "currency")} if facts else {}
        return MoveOutcome(
            account=self.account,
            subscription=self.subscription,
            state=state,
            reason=reason,
            **(shown if state == "scheduled" else {}),
        )


@dataclass(frozen=True)
class _Step:
    """Where a move stands once `change`, if any, is written to Stripe."""

    state: State
    reason: str | None = None
    finished: bool = False
    change: SubscriptionChange | None = None
    # What the customer is to be told now.
    news: Data | None = None
    # Whether what the customer was told has been taken back by ops.
    calls_off: bool = False


async def move_plan(
    ctx: Context,
    from_plan: str,
    to_plan: str,
    not_before: datetime | None = None,
    *,
    undo: bool = False,
    dry_run: bool = False,
) -> MoveReport:
    """Asks for a move or takes it back, and carries that out. Workers finish whatever is left."""
    ctx.service(Stripe)
    catalog = await catalog_with_prices(ctx)
    old, new = (_plan_key(catalog, key) for key in (from_plan, to_plan))
    report = MoveReport(from_plan=old, to_plan=new, dry_run=dry_run)
    if undo and not_before:
        raise InvalidInput("invalid_request", "--undo takes no --not-before.")
    asked = (old, new) if undo else (old, new, _prices(catalog, old, new), not_before)
    if dry_run:
        for move in await _would_request(ctx, asked, undo):
            async with lock_account(ctx, move.account) as locked:
                step = await _decide_or_skip(locked, move)
            outcome = move.outcome(step.state, step.reason, step.news or move.announced)
            getattr(report, step.state).append(outcome)
        return report
    ids = await (_request_undo(ctx, old, new) if undo else _request(ctx, asked))
    await _advance_all(ctx, AdvancedMoves(), (old, new))
    for row in await ctx.pool.fetch(
        f"""SELECT {_COLUMNS}, m.state, m.reason FROM tallyd.plan_moves m
            WHERE subscription_id = ANY ($1::text[]) ORDER BY account_id, subscription_id""",
        ids,
    ):
        outcome = _Move(*row[:-2]).outcome(row["state"], row["reason"], row["announced"])
        getattr(report, outcome.state).append(outcome)
    return report


def _plan_key(catalog: Catalog, given: str) -> str:
    key, interval = catalog.require_plan(given)
    if interval != "monthly":
        message = f"A move keeps each subscriber's interval, so name the plan as {key!r}."
        raise InvalidInput("invalid_request", message)
    return key


def _prices(catalog: Catalog, old: str, new: str) -> dict[str, str]:
    """The prices to move to, by interval. Raises if nobody could be moved."""
    if bool(catalog.per_seat(old)) != bool(catalog.per_seat(new)):
        message = f"Only one of {old!r} and {new!r} is sold by the seat, so seats cannot be kept."
        raise InvalidInput("invalid_request", message)
    offers = catalog.plans[new].offers
    unmade = any(not offer.prices and offer.amount is not None for offer in offers.values())
    if unmade or not any(offer.prices for offer in offers.values()):
        message = f"The catalog lacks a price for the plan {new!r}."
        raise InvalidInput("plan_not_for_sale", message + " Run `tallyd stripe setup`." * unmade)
    return {interval: offer.prices[0] for interval, offer in offers.items() if offer.prices}


async def _would_request(ctx: Context, asked: tuple[object, ...], undo: bool) -> list[_Move]:
    query = (
        f"SELECT {_COLUMNS} FROM tallyd.plan_moves m WHERE NOT finished AND from_plan = $1 AND to_plan = $2"
        if undo
        else _REQUESTED
    )
    rows = await ctx.pool.fetch(f"{query} ORDER BY 2, 1", *asked)
    return [replace(_Move(*row), undo=undo) for row in rows]


async def _request(ctx: Context, asked: tuple[object, ...]) -> list[str]:
    """Notes a move for each subscriber, in place of any earlier one. Returns their subscriptions."""
    rows = await ctx.pool.fetch(
        f"""INSERT INTO tallyd.plan_moves AS old (
                subscription_id, account_id, from_plan, to_plan, "interval", price, not_before, undo,
                written, announced, untold, reason)
            SELECT *, 'queued for the job move_plans' FROM ({_REQUESTED}) wanted ORDER BY 1
            ON CONFLICT (subscription_id) DO UPDATE
            SET account_id = excluded.account_id, from_plan = $1, to_plan = $2, price = excluded.price,
                "interval" = excluded."interval", not_before = $4, undo = false, state = 'waiting',
                reason = excluded.reason, finished = false, seen = NULL, in_portal_until = NULL,
                announced = CASE WHEN NOT old.finished THEN old.announced END
            RETURNING subscription_id""",
        *asked,
    )
    return [row[0] for row in rows]


async def _request_undo(ctx: Context, old: str, new: str) -> list[str]:
    rows = await ctx.pool.fetch(
        """UPDATE tallyd.plan_moves
           SET undo = true, seen = NULL, in_portal_until = NULL, state = 'waiting',
               reason = 'queued for the job move_plans'
           WHERE NOT finished AND from_plan = $1 AND to_plan = $2 RETURNING subscription_id""",
        old,
        new,
    )
    return [row[0] for row in rows]


async def advance_moves(ctx: Context) -> AdvancedMoves:
    """Works on every move that is due. Raises a passing fault at the end, so that it is retried."""
    done = AdvancedMoves()
    if fault := await _advance_all(ctx, done):
        raise fault
    return done


async def free_portal(ctx: Context, account_id: str) -> None:
    """Takes a move's schedule off for a visit to Stripe's portal, which cannot cancel beside one.

    `advance_moves` puts it back, unless the customer has chosen otherwise by then.
    """
    query = """SELECT subscription_id, written FROM tallyd.plan_moves
               WHERE account_id = $1 AND NOT finished AND NOT undo AND state = 'scheduled'"""
    if not await ctx.pool.fetch(query, account_id):
        return
    async with lock_account(ctx, account_id) as locked:
        written = {row[0]: row[1] for row in await ctx.pool.fetch(query, account_id)}
        for sub in await sync_account_subscriptions(locked):
            if sub.id in written and not (sub.has_ended or sub.row.cancel_at):
                # The portal is still of use for a card or an invoice.
                with suppress(Conflict, StripeRefusal):
                    await _release_for_visit(locked, sub, written[sub.id])


async def _release_for_visit(
    locked: LockedAccount, sub: CurrentSubscription, written: str | None
) -> None:
    ctx, renews_at = locked.ctx, sub.row.current_period_end
    now, target = await ctx.now(), await open_for_change(locked, sub)
    current, coming = plan_line(target.phases.now), plan_line(target.phases.later)
    if not (current and coming and renews_at) or renews_at - BACK_BEFORE_RENEWAL <= now:
        return
    # A schedule that also has a change of the customer's own must stay.
    kept = replace(current, quantity=coming.quantity)
    unmoved = tuple(kept if line is coming else line for line in target.phases.later)
    if coming.price not in (written, current.price) or not same_items(unmoved, target.phases.now):
        return
    await ctx.pool.execute(
        "UPDATE tallyd.plan_moves SET in_portal_until = $2, seen = NULL WHERE subscription_id = $1",
        sub.id,
        min(now + PORTAL_VISIT, renews_at - BACK_BEFORE_RENEWAL),
    )
    if coming.price != current.price:
        await target.editor.release_schedule()
        await sync_subscription(ctx, sub.id)


async def _advance_all(
    ctx: Context, done: AdvancedMoves, plans: tuple[str, str] | None = None
) -> PassingFault | None:
    """One subscription at a time, which leaves most of Stripe's rate limit to customers."""
    fault, in_a_row = None, 0
    async for subscription, account in _due(ctx, plans):
        if ctx.dry_run:
            done.waiting.add([account])
            continue
        try:
            step, in_a_row = await _advance(ctx, subscription, account), 0
        except NotFound:
            # The account was erased meanwhile, and its move with it.
            continue
        except PassingFault as error:
            fault, in_a_row = error, in_a_row + 1
            if in_a_row == MAX_FAULTS:
                break
            continue
        if step:
            why = f": {step.reason}" if step.state == "skipped" else ""
            getattr(done, step.state).add([account + why])
    return fault


async def _due(ctx: Context, plans: tuple[str, str] | None) -> AsyncIterator[Any]:
    after = ""
    while rows := await ctx.pool.fetch(
        f"""SELECT m.subscription_id, m.account_id FROM {_WITH_SUBSCRIPTION}
            WHERE {_IS_DUE} AND m.subscription_id > $1
              AND ($2::text[] IS NULL OR ARRAY[m.from_plan, m.to_plan] = $2)
            ORDER BY m.subscription_id LIMIT {PAGE}""",
        after,
        plans,
    ):
        for row in rows:
            yield row
        after = rows[-1][0]


async def _advance(ctx: Context, subscription: str, account: str) -> _Step | None:
    """None if another process has done it meanwhile."""
    async with lock_account(ctx, account) as locked:
        row = await ctx.pool.fetchrow(
            f"""SELECT {_COLUMNS}, {_DIGEST} AS digest FROM {_WITH_SUBSCRIPTION}
                WHERE m.subscription_id = $1 AND {_IS_DUE}""",
            subscription,
        )
        if row is None:
            return None
        move = _Move(*row[:-1])
        step = await _decide_or_skip(locked, move, write=True)
        async with changing(ctx) as change:
            await change.lock_one(account)
            # A write changes the subscription, so the next run takes the digest.
            await _record(change, move, step, None if step.change else row["digest"])
        return step


async def _decide_or_skip(locked: LockedAccount, move: _Move, *, write: bool = False) -> _Step:
    try:
        step = await _decide(locked, move)
        if write and step.change:
            if step.state == "scheduled" and (line := plan_line(step.change.phases.later)):
                await locked.ctx.pool.execute(
                    "UPDATE tallyd.plan_moves SET written = $2, untold = $3 WHERE subscription_id = $1",
                    move.subscription,
                    line.price,
                    step.news,
                )
            await apply_change(step.change)
    except PassingFault:
        raise
    except BillingError as error:
        # A key that is not accepted says nothing about this subscription.
        if isinstance(error, StripeRefusal) and error.http_status == 401:
            raise
        if write:
            async with changing(locked.ctx) as change:
                message = (
                    f"The move of {move.subscription} to {move.to_plan} is stuck. {error.message} "
                    "Once that is mended, run `tallyd plans move` again."
                )
                change.journal.alert_ops(f"move:{move.subscription}", message, move.account)
        return _Step("skipped", error.message)
    if write:
        async with changing(locked.ctx) as change:
            change.journal.clear_alert(f"move:{move.subscription}")
    return step


async def _decide(locked: LockedAccount, move: _Move) -> _Step:
    """Reads Stripe and says what to do. It writes nothing there."""
    subs = await sync_account_subscriptions(locked)
    sub = next((each for each in subs if each.id == move.subscription), None)
    if sub is None or sub.has_ended:
        return _Step("skipped", "its subscription has ended", finished=True)
    target = await open_for_change(locked, sub)
    current, coming = plan_line(target.phases.now), plan_line(target.phases.later)
    if current and move.price and move.to_plan in locked.catalog.plans:
        # Without a price in its currency, it is refused below if the move still concerns it.
        with suppress(Conflict):
            wanted = replace(current, price=move.price, key=move.to_plan)
            move = replace(move, price=(await in_own_currency(target, wanted)).price)
    told, now, renews_at = move.announced or {}, await locked.ctx.now(), sub.row.current_period_end

    def is_past(news: Data | None) -> bool:
        return bool(news and renews_at and renews_at > datetime.fromisoformat(news["at"]))

    has_renewed = is_past(told)
    if current and move.untold and is_past(move.untold) and current.price == move.untold["price"]:
        return _Step("moved", finished=True, news=move.untold)
    if has_renewed and current and current.price == told["price"] == move.price:
        return _Step("moved", finished=True)
    if not (current and coming) or (current.key, current.interval) != (
        move.from_plan,
        move.interval,
    ):
        return _Step("skipped", "it has changed its plan or interval", finished=True)
    # Whether the next phase has a move's price, and not one that the customer chose.
    is_ours = coming.price != current.price and coming.price in (move.written, told.get("price"))

    async def without_move(state: State, reason: str | None, *, finished: bool = False) -> _Step:
        change = await _with_price(target, coming, current) if is_ours else None
        stands = bool(told) and told["price"] != current.price and not has_renewed
        return _Step(state, reason, finished, change, calls_off=stands)

    if move.undo:
        return await without_move("undone", None, finished=True)
    if move.price is None or move.to_plan not in locked.catalog.plans:
        reason = f"{move.to_plan} has no {move.interval} price"
        return await without_move("skipped", reason, finished=True)
    if current.price == move.price:
        return await without_move("skipped", "it already has this price", finished=True)
    if not is_ours and (obstacle := _obstacle(locked, sub, target.phases)):
        return _Step("skipped", obstacle)
    if renews_at is None or (move.not_before and renews_at < move.not_before):
        return await without_move("waiting", "it renews before the date given")
    is_told = await _was_told(locked, move, renews_at)
    if not is_told and renews_at < now + LEAST_NOTICE:
        reason = f"it renews too soon for {LEAST_NOTICE.days} days' notice"
        return await without_move("waiting", reason)
    new = replace(coming, price=move.price, key=move.to_plan)
    change = await _with_price(target, coming, new)
    news = None if is_told else await _news(locked, move, change, renews_at)
    return _Step("scheduled", change=None if coming.price == move.price else change, news=news)


def _obstacle(locked: LockedAccount, sub: CurrentSubscription, phases: Phases) -> str | None:
    """Why a subscription cannot be moved as it stands."""
    current, coming = plan_line(phases.now), plan_line(phases.later)
    if sub.row.cancel_at:
        return "it is set to cancel"
    if sub.owes or sub.has_unpaid_upgrade:
        return "it has an unpaid invoice"
    if not sub.is_live:
        return f"its subscription is {sub.row.status}"
    if current and coming and current.price != coming.price:
        return "it has a change of plan pending"
    if sub.next_phase and not phases.differ:
        return "it has a schedule that was made in Stripe"
    return None if locked.account.email else "it has no email address to be told at"


async def _with_price(
    target: EditableSubscription, old: LineItem, plan: LineItem
) -> SubscriptionChange:
    """The change that gives the next period this plan's price, and leaves all else as it is."""
    new = replace(plan, quantity=old.quantity)
    later = tuple(new if line is old else line for line in target.phases.later)
    return await prepare_change(target, Phases(target.phases.now, later), resumes=False)


async def _was_told(locked: LockedAccount, move: _Move, at: datetime) -> bool:
    """Whether this price and date were announced, by an email that has not been dropped."""
    told = move.announced
    if not told or (told["price"], datetime.fromisoformat(told["at"])) != (move.price, at):
        return False
    state = await locked.ctx.pool.fetchval(
        """SELECT state FROM tallyd.notices
           WHERE account_id = $1 AND channel = 'email' AND kind = 'plan_changing'
             AND data ->> 'subscription' = $2 ORDER BY id DESC LIMIT 1""",
        move.account,
        move.subscription,
    )
    return bool(state != "dropped")


async def _was_mailed_late(change: Change, move: _Move) -> bool:
    is_late = await change.db.fetchval(
        """SELECT state IN ('pending', 'parked') OR finished_at > (data ->> 'at')::timestamptz
           FROM tallyd.notices
           WHERE account_id = $1 AND channel = 'email' AND kind = 'plan_changing'
             AND data ->> 'subscription' = $2 ORDER BY id DESC LIMIT 1""",
        move.account,
        move.subscription,
    )
    return bool(is_late)


async def _news(
    locked: LockedAccount, move: _Move, change: SubscriptionChange, at: datetime
) -> Data:
    amount, full_amount, currency = await renewal_amounts(change, at)
    facts = {
        "subscription": move.subscription,
        "previous_plan": move.from_plan,
        "plan": move.to_plan,
        "interval": move.interval,
        "price": move.price,
        "at": at,
        "amount": amount,
        "full_amount": full_amount,
        "currency": currency,
        "reductions": await change_reductions(change),
        "called_off": False,
    }
    news: Data = to_jsonable_python(facts)
    return news


async def _record(change: Change, move: _Move, step: _Step, digest: str | None) -> None:
    """Stores a step with its notices. A request that came meanwhile stays due."""
    told, journal = move.announced, change.journal
    news = {**told, "called_off": True} if told and step.calls_off else step.news
    await change.db.execute(
        """UPDATE tallyd.plan_moves SET announced = $2, written = CASE WHEN NOT $3 THEN written END,
               untold = CASE WHEN NOT ($3 OR $4) THEN untold END
           WHERE subscription_id = $1""",
        move.subscription,
        None if step.calls_off else step.news or told,
        step.finished or step.state == "waiting",
        bool(news),
    )
    await change.db.execute(
        """UPDATE tallyd.plan_moves SET state = $2, reason = $3, finished = $4, seen = $5
           WHERE subscription_id = $1
             AND (to_plan, price, not_before, undo) IS NOT DISTINCT FROM ($6, $7, $8, $9)""",
        *(move.subscription, step.state, step.reason, step.finished, digest),
        *(move.to_plan, move.price, move.not_before, move.undo),
    )
    if step.state == "moved" and (news or await _was_mailed_late(change, move)):
        message = (
            f"{move.subscription} was moved to {move.to_plan} at its renewal, before its email about "
            "that had gone out. Consider refunding any difference in Stripe."
        )
        journal.alert_ops(f"late_move:{move.subscription}", message, move.account)
    if not news:
        return
    plan, day = change.catalog.plan_name(news["plan"]), news["at"][:10]
    if news["called_off"]:
        message = f"Ops called off the move to the {plan} plan on {day}."
    else:
        amount = format_money(news["amount"], news["currency"])
        message = f"Ops are moving it to the {plan} plan at {amount}, with the renewal on {day}."
    journal.audit(move.account, "plan_changing", message, news)
    journal.mail(move.account, "plan_changing", news)
    journal.emit_event(move.account, "plan.changing", news)
