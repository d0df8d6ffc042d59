"""Budgets: setting an adjustable cap for an account, or for one of its users or workspaces.

An account's own setting is in its row, and so in its terms. The others have a table, and reach the
gate one by one. A setting has no effect while the plan's cap is missing or is not adjustable.
"""

from pydantic import BaseModel, Field

from billing.accounts.adjustments import checked_reason
from billing.catalog.model import CapKind
from billing.changes import Change, changing
from billing.context import Context
from billing.entitlements import account_table
from billing.entitlements.account import Account, get_account
from billing.entitlements.terms import CapSetting, terms_of
from billing.errors import InvalidInput, NotFound
from tallyd_client.events import MAX_QUANTITY, InvalidEvent, check_identifier

_KEY = """(account_id, meter, per, "each", who) = ($1, $2, $3, $4, $5)"""
_SET = """
    INSERT INTO tallyd.cap_settings AS old VALUES ($1, $2, $3, $4, $5, $6, $7)
    ON CONFLICT (account_id, meter, per, "each", who) DO UPDATE SET "limit" = $6, by_ops = $7
    WHERE (old."limit", old.by_ops) <> ($6, $7) RETURNING true
"""
_LIST = """
    SELECT * FROM (
        SELECT split_part(key, ':', 1), split_part(key, ':', 2), split_part(key, ':', 3), '',
               (value ->> 0)::bigint, (value ->> 1)::boolean
        FROM tallyd.accounts, jsonb_each(cap_settings) WHERE id = $1
        UNION ALL
        SELECT meter, per, "each", who, "limit", by_ops FROM tallyd.cap_settings WHERE account_id = $1
    ) s (meter, per, "each", who, "limit", by_ops)
    ORDER BY who, meter, per, "each" LIMIT $2 OFFSET $3
"""


class AbovePlan(InvalidInput):
    """A cap was to be set above the plan's figure, which takes ops and a reason."""


class CapSettingView(BaseModel):
    meter: str
    per: str
    each: str
    who: str | None = Field(description="The user or workspace. Null for the whole account.")
    limit: int
    in_effect: int | None = Field(
        description="The limit on the present plan. Null if that has no such adjustable cap."
    )


async def set_cap(
    ctx: Context,
    account_id: str,
    kind: CapKind,
    who: str | None,
    limit: int | None,
    reason: str | None = None,
    *,
    is_ops: bool = False,
) -> None:
    """Sets a cap for `who`, or else for the account. None removes the setting. Usage stays as it is."""
    reason = None if reason is None else checked_reason(reason)
    _check_request(kind, who, limit)
    setting = None if limit is None else CapSetting(limit, is_ops and reason is not None)
    async with changing(ctx) as change:
        account = await change.lock_one(account_id)
        if setting:
            await _check_setting(change, account, kind, who, setting)
        if not await _store(change, account, kind, who, setting):
            if kind not in (known := change.catalog.adjustable_cap_kinds):
                raise _not_adjustable(kind, "The catalog", known)
            return
        whose = f"the {kind.each} {who}" if who else f"each {kind.each}"
        whose = "the account" if kind.each == "account" else whose
        what = "no longer has a setting" if limit is None else f"set to {limit:,}"
        message = f"Cap on {kind.meter} per {kind.per} for {whose} {what}"
        data = kind._asdict() | {"who": who, "limit": limit, "reason": reason}
        message += f": {reason}" if reason else "."
        change.journal.audit(account_id, "cap_set", message, data)


def _check_request(kind: CapKind, who: str | None, limit: int | None) -> None:
    if not 0 <= (limit or 0) <= MAX_QUANTITY:
        raise InvalidInput("invalid_request", f"limit must be between 0 and {MAX_QUANTITY}.")
    if who is None:
        return
    if kind.each == "account":
        raise InvalidInput("invalid_request", 'who needs each to be "user" or "workspace".')
    try:
        check_identifier("who", who)
    except InvalidEvent as error:
        raise InvalidInput("invalid_request", f"{error}.") from None


def _not_adjustable(kind: CapKind, owner: str, kinds: list[CapKind]) -> InvalidInput:
    def named(cap: CapKind) -> str:
        return f"{cap.meter} per {cap.per} for each {cap.each}"

    others = f" It has: {'; '.join(map(named, kinds))}." if kinds else ""
    return InvalidInput(
        "not_adjustable", f"{owner} has no adjustable cap on {named(kind)}.{others}"
    )


async def _check_setting(
    change: Change, account: Account, kind: CapKind, who: str | None, setting: CapSetting
) -> None:
    change.catalog.require_meter(kind.meter)
    caps = terms_of(account, change.catalog, change.now).adjustable_caps
    if kind not in caps:
        raise _not_adjustable(kind, f"The account {account.id!r}", list(caps))
    if (most := setting.under(caps[kind])) < setting.limit:
        message = f"The plan allows at most {most:,}. Only an admin can set more, with a reason."
        raise AbovePlan("reason_required", message)
    if who and kind.each == "workspace":
        owner = await change.db.fetchval(
            "SELECT account_id FROM tallyd.workspaces WHERE id = $1", who
        )
        if owner != account.id:
            message = f"The account {account.id!r} has no workspace {who!r}."
            raise NotFound("unknown_workspace", message)


async def _store(
    change: Change, account: Account, kind: CapKind, who: str | None, setting: CapSetting | None
) -> bool:
    """Stores or removes a setting, and tells the gate. False if it was so already."""
    if who is None:
        old = account.cap_settings or {}
        new = {key: each for key, each in old.items() if key != kind.key}
        new |= {kind.key: list(setting)} if setting else {}
        if new != old:
            await account_table.set_cap_settings(change, account.id, new or None)
            change.touch(account.id)
        return new != old
    query = _SET if setting else f"DELETE FROM tallyd.cap_settings WHERE {_KEY} RETURNING true"
    if changed := await change.db.fetchval(query, account.id, *kind, who, *(setting or ())):
        change.touch(account.id, usage_only=True).cap_settings.append((*kind, who))
    return bool(changed)


async def list_cap_settings(
    ctx: Context, account_id: str, limit: int | None = None, offset: int = 0
) -> list[CapSettingView]:
    """The account's own settings, and then those of its users and workspaces by name."""
    async with ctx.transaction() as tx:
        caps = terms_of(await get_account(tx, account_id), tx.catalog, tx.now).adjustable_caps
        rows = await tx.db.fetch(_LIST, account_id, limit, offset)
    views = []
    for meter, per, each, who, figure, by_ops in rows:
        kind = CapKind(meter, per, each)
        in_effect = CapSetting(figure, by_ops).under(caps[kind]) if kind in caps else None
        views.append(
            CapSettingView(**kind._asdict(), who=who or None, limit=figure, in_effect=in_effect)
        )
    return views
