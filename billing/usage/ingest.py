"""Ingesting a batch of usage: whose it is, whether it is new, and whether it can be counted.

An event belongs to the account that owned its workspace at the event's own time.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from billing.changes import Change
from billing.context import Transaction
from billing.entitlements.account import Account
from billing.plumbing.postgres import columns
from billing.plumbing.precedence import yield_to_priority
from billing.usage.caps import republish_caps
from billing.usage.costs import cost_events
from billing.usage.events import EventKey, EventRow, store_events
from billing.usage.rollups import add_to_rollups, group_events
from tallyd_client.events import MAX_AHEAD_MICROS, encode

_OWNER_HISTORIES = """
    SELECT wanted, w.account_id, (SELECT created_at FROM tallyd.accounts WHERE id = w.account_id),
           w.since,
           w.account_id IS NULL AND EXISTS (
               SELECT FROM tallyd.erased
               WHERE kind = 'workspace' AND digest = tallyd.digest(wanted) OFFSET 0),
           CASE WHEN w.since IS NOT NULL OR w.account_id IS NULL THEN ARRAY(
               SELECT (account_id, since, until) FROM tallyd.tenures WHERE workspace = wanted) END
    FROM unnest($1::text[]) wanted
    LEFT JOIN LATERAL (SELECT * FROM tallyd.workspaces WHERE id = wanted OFFSET 0) w ON true
"""

_AHEAD = timedelta(microseconds=MAX_AHEAD_MICROS)
_BEFORE_SIGN_UP = timedelta(days=1)


class OwnerHistory(NamedTuple):
    owner: str | None
    owner_created_at: datetime | None
    # When it last changed hands.
    since: datetime | None
    erased: bool
    # (account, since, until) of its earlier owners.
    tenures: list[tuple[str, datetime | None, datetime]] | None

    def owner_at(self, at: datetime) -> str | None:
        if self.owner is not None and (self.since is None or at >= self.since):
            return self.owner
        for account, since, until in self.tenures or ():
            if (since is None or since <= at) and at < until:
                return account
        return None

    def may_get_owner(self, at: datetime) -> bool:
        """Whether a registration can still claim usage of this time, which has no owner yet."""
        return not self.erased and (self.since is None or at >= self.since)


async def load_owner_histories(
    tx: Transaction, workspaces: Collection[str]
) -> dict[str, OwnerHistory]:
    return {
        row[0]: OwnerHistory(*row[1:])
        for row in await tx.db.fetch(_OWNER_HISTORIES, list(workspaces))
    }


class IncomingEvent(NamedTuple):
    """A checked event. `metadata` is JSON text; `account` is whom it has been charged to so far."""

    workspace: str
    meter: str
    quantity: int
    id: str
    at: datetime
    user: str | None
    metadata: str | None
    received_at: datetime
    account: str | None = None

    @classmethod
    def unreadable(cls, id: str, text: str, at: datetime) -> "IncomingEvent":
        """An entry that was no event. It is kept all the same, under the empty workspace."""
        return cls("", "", 0, id, at, None, encode({"entry": ascii(text)}), at)


@dataclass
class IngestResult:
    counted: int = 0
    repeats: int = 0
    # Quarantined, and counted once their workspace is registered or the catalog is mended.
    held: int = 0
    # Of erased accounts, or of a time between two owners.
    discarded: int = 0

    def add(self, other: "IngestResult") -> None:
        self.counted += other.counted
        self.repeats += other.repeats
        self.held += other.held
        self.discarded += other.discarded


async def ingest_events(change: Change, events: Sequence[IncomingEvent]) -> IngestResult:
    """Stores and counts the new events, and quarantines those that cannot be counted yet."""
    owners = await load_owner_histories(change, {incoming.workspace for incoming in events})
    kinds = {name: meter.aggregation for name, meter in change.catalog.meters.items()}
    result = IngestResult()
    rows: dict[EventKey, EventRow] = {}
    quarantined: list[tuple[IncomingEvent, str]] = []
    await yield_to_priority()
    for incoming in events:
        workspace, meter, quantity, id, at, user, metadata, received_at, charged_to = incoming
        history = owners[workspace]
        account = history.owner_at(at)
        if charged_to is not None:
            change.touch(charged_to, usage_only=True).committed.append(
                f"{workspace}\n{meter}\n{id}"
            )
            # The gate hears of a move a moment late. What it allowed meanwhile stays where it fitted.
            if at >= received_at and (account or history.tenures or history.may_get_owner(at)):
                account = charged_to
        if account is None and not history.may_get_owner(at):
            result.discarded += 1
        elif not workspace:
            quarantined.append((incoming, "unreadable"))
        elif meter not in kinds:
            quarantined.append((incoming._replace(account=account), "unknown_meter"))
        elif user is None and kinds[meter] == "unique_users":
            quarantined.append((incoming._replace(account=account), "user_required"))
        elif at > received_at and at > max(received_at, change.now) + _AHEAD:
            quarantined.append((incoming, "too_far_ahead"))
        elif account is None:
            quarantined.append((incoming, "unknown_workspace"))
        elif (key := (id, workspace, meter)) not in rows:
            # Usage can outrun its account's registration, and must not fall before the first window.
            created_at = history.owner_created_at
            if created_at and received_at < created_at and account == history.owner:
                outran = created_at - _BEFORE_SIGN_UP <= at < created_at
                at = created_at if outran and kinds[meter] != "latest" else at
            rows[key] = EventRow(at, quantity, workspace, id, account, meter, user, metadata)

    # Raw events go in before the accounts are locked, since that is most of the work.
    await yield_to_priority()
    new = await store_events(change.db, rows)
    costs = await store_cost_events(change, new)
    await yield_to_priority()
    batch, charged = group_events(new + costs), {event.account for event in new}
    await yield_to_priority()
    accounts = await change.lock(charged | change.updates.keys())
    if gone := charged - accounts.keys():
        await change.db.execute(
            "DELETE FROM tallyd.usage_events WHERE account_id = ANY ($1::text[])", list(gone)
        )
        result.discarded += sum(event.account in gone for event in new)
        new = [event for event in new if event.account not in gone]
        batch = group_events(new + [event for event in costs if event.account not in gone])
    _flag_gate_mismatches(change, accounts, events, new)
    await add_to_rollups(change, accounts, batch)
    await _quarantine(change, quarantined)
    result.counted, result.held = len(new), len(quarantined)
    result.repeats = len(events) - result.counted - result.held - result.discarded
    return result


async def store_cost_events(change: Change, new: Sequence[EventRow]) -> list[EventRow]:
    """Stores the events that these new ones bring about, and returns those to be summarised."""
    costs = await cost_events(change, new)
    return await store_events(change.db, {(e.id, e.workspace, e.meter): e for e in costs})


def _flag_gate_mismatches(
    change: Change,
    accounts: Mapping[str, Account],
    events: Sequence[IncomingEvent],
    new: list[EventRow],
) -> None:
    """Flags the gauge values, users and capped units that the gate took, and Postgres did not."""
    others = change.catalog.meters.keys() - change.catalog.meters_of("sum")
    if not (watched := change.catalog.meters if change.catalog.cap_kinds else others):
        return
    if taken := [a for a in events if a.account in accounts and a.meter in watched]:
        counted = {event[:7] for event in new}
        for workspace, meter, quantity, id, at, user, _, _, account in taken:
            if account and (at, quantity, workspace, id, account, meter, user) not in counted:
                if meter in others:
                    suspect = meter, workspace, int(at.timestamp()), user
                    change.touch(account, usage_only=True).to_verify.append(suspect)
                else:
                    republish_caps(change, accounts[account], at, workspace, user)


async def _quarantine(change: Change, quarantined: list[tuple[IncomingEvent, str]]) -> None:
    if not quarantined:
        return
    # The flag shares a row with the owner, so no registration can slip past it.
    await change.db.execute(
        """INSERT INTO tallyd.workspaces (id, has_held_usage)
           SELECT id, true FROM unnest($1::text[]) id ORDER BY id COLLATE "C"
           ON CONFLICT (id) DO UPDATE SET has_held_usage = true""",
        list(
            {
                incoming.workspace
                for incoming, reason in quarantined
                if reason == "unknown_workspace"
            }
        ),
    )
    await change.db.execute(
        """INSERT INTO tallyd.usage_held (workspace, meter, quantity, id, at, user_id, metadata,
                                          received_at, account_id, reason, no_mail)
           SELECT workspace, meter, quantity, id, at, who, data::jsonb, received, account, reason, $11
           FROM unnest($1::text[], $2::text[], $3::bigint[], $4::text[], $5::timestamptz[],
                       $6::text[], $7::text[], $8::timestamptz[], $9::text[], $10::text[])
               WITH ORDINALITY
               AS e (workspace, meter, quantity, id, at, who, data, received, account, reason, n)
           ORDER BY workspace, id, meter, n
           ON CONFLICT DO NOTHING""",
        *columns(((*incoming, reason) for incoming, reason in quarantined), 10),
        change.journal.no_mail,
    )
    for reason in {reason for _, reason in quarantined} - {"unknown_workspace"}:
        message = f"Usage could not be counted ({reason}). See `tallyd usage rejected`."
        change.journal.alert_ops(f"usage:{reason}", message)
