"""An account's prepaid packs: giving one, taking units back, expiry, and the list."""

from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import BaseModel

from billing.accounts.adjustments import checked_reason
from billing.accounts.lots import add_pack
from billing.accounts.registration import checked_name
from billing.catalog.model import MAX_PACK
from billing.changes import Change, changing
from billing.context import Context, Transaction
from billing.entitlements.account import get_account
from billing.errors import Conflict, InvalidInput, NotFound
from billing.packs.balance import ORDER_OF_USE
from billing.plumbing.tally import Tally

CHUNK = 1000
_LONGEST_LIFE = timedelta(days=36_525)


class PackView(BaseModel):
    """`quantity` is `spent` plus `remaining` plus `expired` plus `taken_back`."""

    pack: str
    meter: str
    quantity: int
    remaining: int
    expires_at: datetime | None
    spent: int
    expired: int
    taken_back: int
    granted_at: datetime
    source: Literal["checkout", "ops", "plan", "rollover"]
    # The Checkout session's id, the id that ops gave, or `plan:` and the pack's key.
    id: str | None
    # Before the plan's quota, or after it.
    spend: Literal["first", "last"] = "last"


async def packs_of(tx: Transaction, account_id: str) -> list[PackView]:
    rows = await tx.db.fetch(
        f"""SELECT * FROM (
                SELECT *, spend = 'first' AS spend_first, CASE source WHEN 'rollover' THEN
                    max(expires_at) OVER (PARTITION BY source, meter ORDER BY granted_at) END AS spend_by
                FROM tallyd.packs WHERE account_id = $1
            ) p ORDER BY {ORDER_OF_USE}""",
        account_id,
    )
    return [PackView(**row) for row in rows]


async def list_packs(ctx: Context, account_id: str) -> list[PackView]:
    """Every pack that the account ever had, in the order of use."""
    async with ctx.transaction(by_key=True) as tx:
        await get_account(tx, account_id)
        return await packs_of(tx, account_id)


async def give_pack(
    ctx: Context,
    account_id: str,
    key: str,
    reason: str,
    id: str | None = None,
    *,
    quantity: int | None = None,
    expires_at: datetime | None = None,
) -> None:
    """Gives a pack without payment, perhaps in another size. The same `id` again gives nothing more."""
    reason = checked_reason(reason)
    id = None if id is None else checked_name("id", id)
    if quantity is not None and not 1 <= quantity <= MAX_PACK:
        raise InvalidInput("invalid_request", f"quantity must be from 1 to {MAX_PACK:,}.")
    async with changing(ctx) as change:
        await change.lock_one(account_id)
        given = await change.db.fetchrow(
            "SELECT pack, quantity FROM tallyd.pack_lots WHERE account_id = $1 AND request_id = $2",
            account_id,
            id,
        )
        if given is None:
            pack = change.catalog.require_pack(key)
            pack = pack.model_copy(update={"quantity": quantity or pack.quantity})
            ends, how = _checked_expiry(expires_at, change.now), f"given: {reason}"
            await add_pack(change, account_id, key, pack, how, request_id=id, expires_at=ends)
        elif given["pack"] != key or quantity not in (None, given["quantity"]):
            what = f"the pack {given['pack']!r}, of {given['quantity']:,}"
            raise Conflict("id_reused", f"The id {id!r} was already used to give {what}.")


def _checked_expiry(at: datetime | None, now: datetime) -> datetime | None:
    """In the gate's whole seconds."""
    if at is None:
        return None
    at = at.replace(microsecond=0, tzinfo=at.tzinfo or UTC)
    if not now < at <= now + _LONGEST_LIFE:
        message = f"The expiry must be in the next 100 years, and {at.isoformat()} is not."
        raise InvalidInput("invalid_request", message)
    return at.astimezone(UTC)


async def take_pack(
    ctx: Context, account_id: str, key: str, reason: str, id: str | None = None
) -> None:
    """Takes back what is unspent of the gift with this `id`, or of every gift of the pack. Idempotent."""
    reason = checked_reason(reason)
    key, id = checked_name("pack", key), None if id is None else checked_name("id", id)
    async with changing(ctx) as change:
        await change.lock_one(account_id)
        lots = await change.db.fetch(
            """SELECT id, quantity, session_id, expires_at FROM tallyd.pack_lots
               WHERE account_id = $1 AND pack = $2 AND source IS DISTINCT FROM 'rollover'
                 AND ($3::text IS NULL OR $3 IN (request_id, session_id)) ORDER BY id""",
            account_id,
            key,
            id,
        )
        if not lots:
            which = f"{key!r} with the id {id!r}" if id else repr(key)
            raise NotFound("unknown_pack", f"The account {account_id!r} was given no pack {which}.")
        if all(lot["session_id"] for lot in lots):
            message = f"The pack {key!r} was bought. Refund it in Stripe, which takes it back."
            raise Conflict("pack_was_bought", message)
        for lot, quantity, session, expires_at in lots:
            if not session and (expires_at is None or expires_at > change.now):
                await reverse_pack(change, lot, quantity, f"taken back: {reason}")


async def reverse_pack(change: Change, lot: int, units: int, why: str) -> None:
    """Records that so many units of a locked account's lot are not paid for, from now on."""
    row = await change.db.fetchrow(
        """WITH changed AS (
               UPDATE tallyd.pack_lots SET reversed = $2 WHERE id = $1 AND reversed <> $2 RETURNING *
           ), noted AS (
               INSERT INTO tallyd.pack_reversals (lot, at, units) SELECT id, $3, $2 FROM changed
           ) SELECT account_id, pack, meter, least($2, quantity - spent) FROM changed""",
        lot,
        units,
        change.now,
    )
    if row:
        account_id, key, meter, taken = row
        message = f"Pack {key}: {why}. In all, {taken} unspent {meter} are taken back."
        data = {"pack": key, "meter": meter, "taken_back": taken}
        change.journal.audit(account_id, "pack_reversed", message, data)
        change.touch(account_id)


async def expire_packs(ctx: Context) -> Tally:
    """Audits expired packs, and announces the limits that they lower. The gate does not wait."""
    expired = Tally()
    due = "NOT expiry_noted AND expires_at <= $1"
    while True:
        async with changing(ctx) as change:
            ids = await change.db.fetch(
                f"SELECT account_id FROM tallyd.pack_lots WHERE {due} ORDER BY expires_at LIMIT $2",
                change.now,
                CHUNK,
            )
            rows = await change.db.fetch(
                f"""UPDATE tallyd.pack_lots SET expiry_noted = true
                    WHERE account_id = ANY ($2::text[]) AND {due}
                    RETURNING account_id, pack, meter, quantity - reversed - spent""",
                change.now,
                list(await change.lock(id for (id,) in ids)),
            )
            rows.sort(key=tuple)
            for account_id, key, meter, left in rows:
                if left > 0:
                    message = f"Pack {key} expired, with {left} {meter} unspent."
                    data = {"pack": key, "meter": meter, "expired": left}
                    change.journal.audit(account_id, "pack_expired", message, data)
                    change.touch(account_id)
        expired.add([f"{account_id}: {key}" for account_id, key, _, left in rows if left > 0])
        if len(ids) < CHUNK or ctx.dry_run:
            return expired
