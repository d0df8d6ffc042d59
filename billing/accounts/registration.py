"""Registering accounts, and assigning workspaces to them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta

from billing.accounts.legacy_state import LegacyState, apply_legacy_state
from billing.accounts.profiles import Profile, checked_profile, update_profiles
from billing.accounts.status import refresh_status
from billing.accounts.trials import grant_trial
from billing.catalog.windows import window_of
from billing.changes import Change, changing
from billing.context import Context
from billing.entitlements import account_table
from billing.errors import Conflict, InvalidInput, NotFound
from billing.plumbing.postgres import Connection, Pool
from billing.usage.quarantine import release_quarantined
from tallyd_client.events import InvalidEvent, check_name

# Another account starts at zero, so its time begins now. One that takes its own workspace back
# goes on from where it left.
_ASSIGN = """
    INSERT INTO tallyd.workspaces AS w (id, account_id)
    SELECT * FROM unnest($1::text[], $2::text[]) AS n (id, account) ORDER BY id COLLATE "C"
    ON CONFLICT (id) DO UPDATE
    SET account_id = excluded.account_id,
        since = CASE WHEN w.since IS NULL OR w.former_account_id = excluded.account_id
                     THEN w.since ELSE $3 END
    WHERE w.account_id IS NULL
    RETURNING id, has_held_usage
"""
# The app may use an erased workspace's id again; the erased account's late events may not.
_REUSE_ERASED = """
    WITH forgotten AS (
        DELETE FROM tallyd.erased e USING unnest($1::text[]) id
        WHERE e.kind = 'workspace' AND e.digest = tallyd.digest(id) RETURNING id
    ) UPDATE tallyd.workspaces SET since = $2 WHERE id = ANY (ARRAY(SELECT id FROM forgotten))
"""
_UNASSIGN = """
    WITH owned AS (
        SELECT id, since FROM tallyd.workspaces WHERE id = $2 AND account_id = $1
    ), ended AS (
        INSERT INTO tallyd.tenures SELECT id, $1, since, $3 FROM owned
    )
    UPDATE tallyd.workspaces SET account_id = NULL, former_account_id = $1, since = $3
    WHERE id = (SELECT id FROM owned) RETURNING true
"""


def _workspace_taken(workspace: str) -> Conflict:
    return Conflict("workspace_taken", f"The workspace {workspace!r} belongs to another account.")


async def _assign_workspaces(change: Change, owners: Mapping[str, str]) -> list[str]:
    """Gives each workspace to its locked account. Returns those that have quarantined usage."""
    wanted = list(owners), list(owners.values())
    assigned = await change.db.fetch(_ASSIGN, *wanted, change.now)
    if len(assigned) < len(owners) and (
        taken := await change.db.fetchval(
            """SELECT min(id) FROM unnest($1::text[], $2::text[]) AS n (id, account)
               WHERE account <> (SELECT account_id FROM tallyd.workspaces w WHERE w.id = n.id)""",
            *wanted,
        )
    ):
        raise _workspace_taken(taken)
    if assigned:
        await change.db.execute(_REUSE_ERASED, [id for id, _ in assigned], change.now)
    for id, _ in assigned:
        change.journal.audit(owners[id], "workspace_added", f"Workspace {id} added.")
        change.touch(owners[id])
    return [id for id, has_quarantined in assigned if has_quarantined]


async def _unassign_workspace(change: Change, account_id: str, workspace: str) -> None:
    """Takes a workspace from a locked account, which keeps its usage so far. Idempotent."""
    if await change.db.fetchval(_UNASSIGN, account_id, workspace, change.now):
        change.journal.audit(account_id, "workspace_removed", f"Workspace {workspace} removed.")
        change.touch(account_id)
    elif not await change.db.fetchval(
        "SELECT true FROM tallyd.tenures WHERE account_id = $1 AND workspace = $2",
        account_id,
        workspace,
    ):
        message = f"The account {account_id!r} has no workspace {workspace!r}."
        raise NotFound("unknown_workspace", message)


def checked_name(what: str, value: object) -> str:
    try:
        return check_name(what, value)
    except InvalidEvent as error:
        raise InvalidInput("invalid_request", f"{error}.") from None


@dataclass(frozen=True, slots=True)
class Registration:
    id: str
    profile: Profile = field(default_factory=Profile)
    workspaces: tuple[str, ...] = ()
    past: LegacyState = field(default_factory=LegacyState)


@dataclass
class RegistrationResult:
    created: set[str]
    # The created accounts, and those that only Stripe had named until now.
    new: set[str]
    changed: set[str]
    # Workspaces with usage that was quarantined for want of an owner.
    quarantined: list[str]


def checked_registration(
    account_id: str,
    email: str | None,
    workspaces: Sequence[str] | None,
    name: str | None,
    locale: str | None,
    past: LegacyState,
) -> Registration:
    id = checked_name("id", account_id)
    names = sorted({checked_name("workspace", workspace) for workspace in workspaces or ()})
    return Registration(id, checked_profile(email, name, locale), tuple(names), past)


async def insert_account(change: Change, account_id: str, profile: Profile | None) -> None:
    """Inserts an account with no trial, workspace or plan. Call `refresh_status` next."""
    await _insert(change, [Registration(account_id, profile or Profile())])


async def _insert(change: Change, wanted: Sequence[Registration]) -> set[str]:
    # Whole seconds, because windows are anchored here and the gate counts in seconds.
    now = change.now.replace(microsecond=0)
    rows = []
    for each in wanted:
        profile, since = each.profile, each.past.created_at or now
        window = window_of(change.catalog.window, since, now)
        rows.append(
            (each.id, profile.email, profile.name or None, profile.locale or None, since, *window)
        )
    created = await account_table.insert(change, rows)
    for id in created:
        change.journal.audit(id, "account_created", "Account created.")
    return set(created)


async def registered_ids(db: "Connection | Pool", ids: Collection[str]) -> set[str]:
    """The ids that the app has registered. An account that never had a workspace is Stripe's only."""
    rows = await db.fetch(
        """SELECT id FROM unnest($1::text[]) AS wanted (id)
           WHERE EXISTS (SELECT FROM tallyd.workspaces WHERE account_id = wanted.id OFFSET 0)
              OR EXISTS (SELECT FROM tallyd.tenures WHERE account_id = wanted.id OFFSET 0)""",
        list(ids),
    )
    return {id for (id,) in rows}


async def register_accounts(
    change: Change, wanted: Sequence[Registration], *, overwrite: bool = False
) -> RegistrationResult:
    """Creates or updates accounts. What is not given stays as it is. Call `refresh_status` next.

    Workspaces are added, never taken away: a stale list must not cut a customer off. The legacy
    state is applied at the first registration, or with `overwrite`.
    """
    created = await _insert(change, wanted)
    accounts = await change.lock(each.id for each in wanted)
    if len(accounts) < len(wanted):
        raise Conflict(
            "account_erased", "The account was erased while this request was running. Try again."
        )
    new = accounts.keys() - await registered_ids(change.db, accounts)
    changed = await update_profiles(change, [(accounts[each.id], each.profile) for each in wanted])
    if created:
        await _forget_erasure(change, list(created))
    legacy_states = [
        (accounts[each.id], await _with_trial(change, each) if each.id in created else each.past)
        for each in wanted
        if overwrite or each.id in new
    ]
    changed += await apply_legacy_state(change, legacy_states)
    owners: dict[str, str] = {}
    for each in wanted:
        for workspace in each.workspaces or [each.id] * (each.id in new):
            if owners.setdefault(workspace, each.id) != each.id:
                raise _workspace_taken(workspace)
    touched = set(change.updates)
    quarantined = await _assign_workspaces(change, owners)
    return RegistrationResult(
        created, new, {*changed, *(change.updates.keys() - touched)}, quarantined
    )


async def _with_trial(change: Change, wanted: Registration) -> LegacyState:
    """Adds the catalog's trial. It runs from the account's creation, so an old one gets no fresh one."""
    past, trial = wanted.past, change.catalog.trial
    if past.trial and not past.trial_ends_at and trial and trial.start == "signup":
        if past.created_at:
            return replace(past, trial_ends_at=past.created_at + timedelta(days=trial.days))
        await grant_trial(change, wanted.id, trial)
    return past


async def register(
    ctx: Context,
    account_id: str,
    email: str | None = None,
    workspaces: Sequence[str] | None = None,
    *,
    name: str | None = None,
    locale: str | None = None,
) -> bool:
    """Signs an account up, or updates it; true if it is new."""
    wanted = checked_registration(account_id, email, workspaces, name, locale, LegacyState())
    async with changing(ctx) as change:
        done = await register_accounts(change, [wanted])
        await refresh_status(change, [account_id])
    if done.quarantined:
        await release_quarantined(ctx, done.quarantined)
    return bool(done.created)


async def add_workspace(ctx: Context, account_id: str, workspace: str) -> None:
    checked_name("workspace", workspace)
    async with changing(ctx) as change:
        await change.lock_one(account_id)
        quarantined = await _assign_workspaces(change, {workspace: account_id})
    if quarantined:
        await release_quarantined(ctx, quarantined)


async def remove_workspace(ctx: Context, account_id: str, workspace: str) -> None:
    """Takes a workspace from an account, which keeps its usage so far. Idempotent."""
    async with changing(ctx) as change:
        await change.lock_one(account_id)
        await _unassign_workspace(change, account_id, workspace)


async def _forget_erasure(change: Change, ids: list[str]) -> None:
    """Drops the tombstones of erased ids: the app may use one again; only late events may not."""
    await change.db.execute(
        """DELETE FROM tallyd.erased WHERE kind = 'account'
           AND digest IN (SELECT tallyd.digest(id) FROM unnest($1::text[]) id)""",
        ids,
    )
