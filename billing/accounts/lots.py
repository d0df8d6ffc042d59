"""Adding a pack to an account's ledger, and what a plan does there: its gifts and its rollover."""

from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

from billing.catalog.model import Pack
from billing.catalog.windows import add_months
from billing.changes import Change
from billing.context import Transaction
from billing.entitlements import account_table
from billing.entitlements.account import Account
from billing.entitlements.terms import stored_terms
from billing.packs.ledger import rollover_rules


async def add_pack(
    change: Change,
    account_id: str,
    key: str,
    pack: Pack,
    how: str,
    *,
    request_id: str | None = None,
    session_id: str | None = None,
    expires_at: datetime | None = None,
    by_plan: bool = False,
) -> int:
    """Adds a lot to a locked account. The pack is copied, so that no catalog edit reaches it."""
    now, is_dated = change.now.replace(microsecond=0), bool(expires_at or pack.expires_days)
    if pack.expires_days and not expires_at:
        expires_at = now + timedelta(days=pack.expires_days)
    elif pack.expires_months and not expires_at:
        expires_at = add_months(now, pack.expires_months)
    await account_table.add_pack_meter(change, [account_id], pack.meter)
    lot: int = await change.db.fetchval(
        """INSERT INTO tallyd.pack_lots (account_id, pack, meter, quantity, granted_at, expires_at,
                                         request_id, session_id, source, spend_first, is_dated)
           VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) RETURNING id""",
        account_id,
        key,
        pack.meter,
        pack.quantity,
        change.now,
        expires_at,
        request_id,
        session_id,
        "plan" if by_plan else None,
        pack.spend == "first",
        is_dated,
    )
    data = {"pack": key, "meter": pack.meter, "quantity": pack.quantity, "expires_at": expires_at}
    message = f"Pack {key} of {pack.quantity} {pack.meter} {how}"
    change.journal.audit(account_id, "pack_granted", message, data)
    source = "checkout" if session_id else "plan" if by_plan else "ops"
    origin = {"source": source, "id": session_id or request_id}
    change.journal.emit_event(account_id, "pack.granted", data | origin)
    change.touch(account_id)
    return lot


async def gifts_due(tx: Transaction, account: Account) -> list[str]:
    """The packs that an account's plan `gives`, and that no plan has given it yet."""
    if not (gives := stored_terms(account, tx.catalog).gives):
        return []
    query = (
        "SELECT request_id FROM tallyd.pack_lots WHERE account_id = $1 AND request_id IS NOT NULL"
    )
    had = {id for (id,) in await tx.db.fetch(query, account.id)}
    return [key for key in gives if f"plan:{key}" not in had]


async def give_plans_packs(change: Change, arrivals: Collection[Account]) -> None:
    """Gives locked accounts that have come to a plan what it `gives`, unless they have had that."""
    for account in arrivals:
        for key in await gifts_due(change, account):
            pack, how = change.catalog.packs[key], f"given with the plan {account.plan}."
            await add_pack(
                change, account.id, key, pack, how, request_id=f"plan:{key}", by_plan=True
            )


async def open_rollover_ledgers(change: Change, accounts: Mapping[str, Account]) -> None:
    """Begins a ledger for each meter that a locked account rolls over, now or after a coming end."""
    catalog = change.catalog
    for meter in catalog.rollover_meters:
        if ids := [
            id
            for id, account in accounts.items()
            if meter not in account.pack_meters
            and rollover_rules(account, catalog, meter, change.now)
        ]:
            await account_table.add_pack_meter(change, ids, meter)
            for id in ids:
                accounts[id].pack_meters = [*accounts[id].pack_meters, meter]
