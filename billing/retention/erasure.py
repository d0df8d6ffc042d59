"""Erasing an account. Only digests of its ids stay, so that late events revive nothing."""

import json
import re
from collections import defaultdict
from collections.abc import Collection
from datetime import datetime
from typing import Any

from pydantic import BaseModel

from billing.changes import Change, changing
from billing.context import Context, Transaction
from billing.entitlements import account_table
from billing.entitlements.account import unknown_account
from billing.errors import NotFound
from billing.journal import clear_alerts
from billing.purchases.account_lock import LockedAccount, lock_account
from billing.purchases.checkout import expire_checkouts, usable_customers
from billing.purchases.current import edit_subscription, sync_account_subscriptions
from billing.purchases.refunds import finish_refund
from billing.stripe.models import ENDED
from billing.subscriptions.mirror.upsert import subscription_alert_keys
from billing.subscriptions.sync.customers import erase_from_mirror

CHUNK = 20_000
# These have no foreign key to take them along.
USAGE_TABLES = (
    "usage_events",
    "usage_summaries",
    "usage_by_user",
    "counters",
    "cap_counters",
    "window_users",
    "gauges",
    "source_hours",
    "source_differences",
)
ERASED = "[erased]"
_MENTIONS = "EXISTS (SELECT FROM unnest($1::text[]) name WHERE strpos({}, name) > 0)"


class Erasure(BaseModel):
    id: str
    erased_at: datetime
    canceled: list[str] = []
    # Subscriptions that tallyd could not cancel, having no Stripe key.
    still_running: list[str] = []


async def erase(ctx: Context, account_id: str) -> Erasure:
    """Erases an account, unless Stripe cannot be reached. Erasing again changes nothing."""
    try:
        if ctx.settings.stripe_secret_key is None:
            return await _erase(ctx, account_id, None)
        async with lock_account(ctx, account_id) as locked:
            return await _erase(ctx, account_id, await _end_subscriptions(locked))
    except NotFound:
        erased_at = await ctx.pool.fetchval(
            """SELECT erased_at FROM tallyd.erased
               WHERE kind = 'account' AND digest = tallyd.digest($1)""",
            account_id,
        )
        if erased_at is None:
            raise
        return Erasure(id=account_id, erased_at=erased_at)


async def _end_subscriptions(locked: LockedAccount) -> list[str]:
    await finish_refund(locked)
    await expire_checkouts(locked, await usable_customers(locked))
    running = [sub.id for sub in await sync_account_subscriptions(locked) if not sub.has_ended]
    for id in running:
        await (await edit_subscription(locked, id)).end_now(credit=False)
    return running


async def _erase(ctx: Context, account_id: str, canceled: list[str] | None) -> Erasure:
    await _drop_most_events(ctx, account_id)
    async with changing(ctx) as change:
        db = change.db
        # The strongest lock, so that no row can come to refer to the account meanwhile.
        account = await db.fetchrow(
            "SELECT email FROM tallyd.accounts WHERE id = $1 FOR UPDATE", account_id
        )
        if account is None:
            raise unknown_account(account_id)
        running = await db.fetchval(
            """SELECT ARRAY(SELECT id FROM tallyd.subscriptions
                            WHERE account_id = $1 AND status <> ALL ($2::text[]) ORDER BY id)""",
            account_id,
            ENDED,
        )
        await erase_from_mirror(change, account_id)
        ids = await _record_tombstones(change, account_id)
        await _drop_usage(change, account_id, ids["workspace"])
        await _blank_webhook_events(change, account_id, ids["customer"], account["email"])
        await account_table.delete(change, account_id)
        await _drop_alerts(change, ids)
        unique = filter(None, [*ids["customer"], *ids["subscription"], account["email"]])
        await _redact_mentions(change, _ErasedNames(account_id, ids["workspace"], list(unique)))
        change.touch(account_id)
        still_running = running if canceled is None else []
        for id in still_running:
            change.journal.alert_ops(
                f"erased:{id}",
                f"An account was erased, but Stripe may still charge for {id}. Without "
                "STRIPE_SECRET_KEY tallyd cannot cancel it: do so in Stripe's dashboard.",
            )
    return Erasure(
        id=account_id, erased_at=change.now, canceled=canceled or [], still_running=still_running
    )


async def _drop_most_events(ctx: Context, account_id: str) -> None:
    """Deletes usage events before the row is locked: a batch of everyone's usage may wait for that."""
    while not ctx.dry_run and await ctx.pool.fetchval(
        f"""WITH gone AS (
                DELETE FROM tallyd.usage_events WHERE ctid = ANY (ARRAY(
                    SELECT ctid FROM tallyd.usage_events WHERE account_id = $1 LIMIT {CHUNK}))
                RETURNING 1
            ) SELECT count(*) = {CHUNK} FROM gone""",
        account_id,
    ):
        pass


async def _record_tombstones(change: Change, account_id: str) -> dict[str, list[str]]:
    """Stores digests of its ids, ownerless former workspaces too, and returns the ids by kind."""
    rows = await change.db.fetch(
        """WITH ids (kind, id) AS (
               SELECT 'account', $1::text COLLATE "C"
               UNION SELECT 'workspace', id FROM tallyd.workspaces
                     WHERE account_id = $1 OR (account_id IS NULL AND former_account_id = $1)
               UNION SELECT 'customer', id FROM tallyd.customers WHERE account_id = $1
               UNION SELECT 'subscription', id FROM tallyd.subscriptions WHERE account_id = $1
           ), marked AS (
               INSERT INTO tallyd.erased SELECT kind, tallyd.digest(id), $2 FROM ids
               ON CONFLICT (kind, digest) DO UPDATE SET erased_at = $2
           ) SELECT kind, array_agg(id) FROM ids GROUP BY kind""",
        account_id,
        change.now,
    )
    return defaultdict(list, ((kind, ids) for kind, ids in rows))


async def _drop_alerts(change: Change, ids: dict[str, list[str]]) -> None:
    """Clears the alerts about its Stripe objects that were raised before their owner was known."""
    keys = (key for id in ids["subscription"] for key in subscription_alert_keys(id))
    await clear_alerts(change, *keys, *(f"account:{id}" for id in ids["customer"]))


async def _drop_usage(change: Change, account_id: str, workspaces: list[str]) -> None:
    for table in USAGE_TABLES:
        await change.db.execute(f"DELETE FROM tallyd.{table} WHERE account_id = $1", account_id)
    await change.db.execute("DELETE FROM tallyd.workspaces WHERE id = ANY ($1::text[])", workspaces)
    await change.db.execute(
        "DELETE FROM tallyd.usage_held WHERE account_id = $1 OR workspace = ANY ($2::text[])",
        account_id,
        workspaces,
    )
    # Cache updates that are not yet published can name users.
    await change.db.execute("DELETE FROM tallyd.cache_updates WHERE account_id = $1", account_id)


async def _blank_webhook_events(
    change: Change, account_id: str, customers: list[str], email: str | None
) -> None:
    """Empties its webhook events. Their ids stay, so that catching up does not fetch them again."""
    await change.db.execute(
        """WITH emptied AS (
               UPDATE tallyd.webhook_events
               SET payload = NULL, customer_id = NULL, account_id = NULL, state = 'ignored',
                   note = 'Its account was erased.'
               WHERE account_id = $1 OR customer_id = ANY ($2::text[])
                  OR (account_id IS NULL AND strpos(payload::text, to_jsonb($3::text)::text) > 0)
               RETURNING id
           )
           DELETE FROM tallyd.runs WHERE job = 'process_webhook' AND state = 'parked'
               AND arguments ->> 'event_id' IN (SELECT id FROM emptied)""",
        account_id,
        customers,
        email,
    )


class _ErasedNames:
    """The names to redact. `unique` ones can mean nothing else: Stripe's ids, and the email address."""

    def __init__(self, account: str, workspaces: Collection[str], unique: Collection[str]) -> None:
        self._fields = {"account": {account}, "account_id": {account}, "workspace": set(workspaces)}
        names = {account, *workspaces, *unique}
        # As text has them, and as JSON does.
        self.spellings = list({*names, *(json.dumps(n, ensure_ascii=False)[1:-1] for n in names)})
        id, quoted = re.escape(account), re.escape(repr(account))
        # Where sentences name an account, and where the lines of a job's result do.
        in_text = [rf"(?<=account ){quoted}", rf"(?<=uch as ){id}(?='s)"]
        in_text += (rf"(?<![\w@.-]){re.escape(name)}(?![\w@-]|\.\w)" for name in unique)
        self._in_text = re.compile("|".join(in_text))
        self._in_line = re.compile(rf"^{id}(?=$|: )|(?<= for ){id}$")

    def is_own(self, field: str, value: Any) -> bool:
        return isinstance(value, str) and value in self._fields.get(field, ())

    def redact(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._in_text.sub(ERASED, value)
        if isinstance(value, list):
            lines = (self._in_line.sub(ERASED, v) if isinstance(v, str) else v for v in value)
            return [self.redact(line) for line in lines]
        if isinstance(value, dict):
            return {k: ERASED if self.is_own(k, v) else self.redact(v) for k, v in value.items()}
        return value


async def _redact_mentions(tx: Transaction, names: _ErasedNames) -> None:
    """Takes an erased account's names out of records that belong to no account.

    Its own alerts go by their foreign key. Nothing is deleted for its wording, because an account or
    a workspace can be named anything, such as `events` or `unknown_meter`.
    """
    await _redact_runs(tx, names)
    alerts = await tx.db.fetch(
        f"SELECT key, message FROM tallyd.ops_alerts WHERE {_MENTIONS.format('message')}",
        names.spellings,
    )
    await tx.db.executemany(
        "UPDATE tallyd.ops_alerts SET message = $2 WHERE key = $1",
        [(key, names.redact(message)) for key, message in alerts],
    )
    # A view's rows are its query's to give, so it is run again.
    await tx.db.execute(
        f"""UPDATE tallyd.views SET next_refresh_at = $2
            WHERE NOT dropped AND {_MENTIONS.format("rows")}""",
        names.spellings,
        tx.now,
    )


async def _redact_runs(tx: Transaction, names: _ErasedNames) -> None:
    """Deletes the job runs whose arguments, such as `account`, name it, and redacts the others."""
    rows = await tx.db.fetch(
        f"""SELECT id, arguments, result, error FROM tallyd.runs,
                LATERAL (SELECT concat(arguments, result, error) AS said OFFSET 0) s
            WHERE state IN ('done', 'dropped', 'parked') AND {_MENTIONS.format("said")}""",
        names.spellings,
    )
    own = {row["id"] for row in rows if any(names.is_own(*arg) for arg in row["arguments"].items())}
    await tx.db.execute("DELETE FROM tallyd.runs WHERE id = ANY ($1::bigint[])", list(own))
    await tx.db.executemany(
        "UPDATE tallyd.runs SET result = $2, error = $3 WHERE id = $1",
        [
            (id, names.redact(result), names.redact(error))
            for id, _, result, error in rows
            if id not in own
        ],
    )
