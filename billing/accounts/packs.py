"""An account's prepaid packs: giving one, taking units back, expiry, and the list."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel

from billing.accounts.adjustments import checked_reason
from billing.accounts.registration import checked_name
from billing.catalog.model import Pack
from billing.catalog.windows import add_months
from billing.changes import Change, changing
from billing.context import Context, Transaction
from billing.entitlements import account_table
from billing.entitlements.account import get_account
from billing.errors import Conflict
from billing.plumbing.tally import Tally

CHUNK = 1000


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
    source: Literal["checkout", "ops"]
    # The Checkout session's id, or the id that ops gave.
    id: str | None


async def packs_of(tx: Transaction, account_id: str) -> list[PackView]:
    rows = await tx.db.fetch(
        "SELECT * FROM tallyd.packs WHERE account_id = $1 ORDER BY expires_at, granted_at",
        account_id,
    )
    return [PackView(**row) for row in rows]


async def list_packs(ctx: Context, account_id: str) -> list[PackView]:
    """Every pack that the account ever had, in the order of use."""
    async with ctx.transaction(by_key=True) as tx:
        await get_account(tx, account_id)
        return await packs_of(tx, account_id)


async def give_pack(
    ctx: Context, account_id: str, key: str, reason: str, id: str | None = None
) -> None:
    """Gives a pack without payment. The same `id` again gives nothing more."""
    reason = checked_reason(reason)
    id = None if id is None else checked_name("id", id)
    async with changing(ctx) as change:
        await change.lock_one(account_id)
        given = await change.db.fetchval(
            "SELECT pack FROM tallyd.pack_lots WHERE account_id = $1 AND request_id = $2",
            account_id,
            id,
        )
        if given is None:
            pack = change.catalog.require_pack(key)
            await add_pack(change, account_id, key, pack, f"given: {reason}", request_id=id)
        elif given != key:
            raise Conflict(
                "id_reused", f"The id {id!r} was already used to give the pack {given!r}."
            )


async def add_pack(
    change: Change,
    account_id: str,
    key: str,
    pack: Pack,
    how: str,
    *,
    request_id: str | None = None,
    session_id: str | None = None,
) -> int:
    """Adds a lot to a locked account. The pack is copied, so that no catalog edit reaches it."""
    months = pack.expires_months
    expires_at = add_months(change.now.replace(microsecond=0), months) if months else None
    await account_table.add_pack_meter(change, account_id, pack.meter)
    lot: int = await change.db.fetchval(
        """INSERT INTO tallyd.pack_lots
               (account_id, pack, meter, quantity, granted_at, expires_at, request_id, session_id)
           VALUES ($1, $2, $3, $4, $5, $6, $7, $8) RETURNING id""",
        account_id,
        key,
        pack.meter,
        pack.quantity,
        change.now,
        expires_at,
        request_id,
        session_id,
    )
    data = {"pack": key, "meter": pack.meter, "quantity": pack.quantity, "expires_at": expires_at}
    message = f"Pack {key} of {pack.quantity} {pack.meter} {how}"
    change.journal.audit(account_id, "pack_granted", message, data)
    change.touch(account_id)
    return lot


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
