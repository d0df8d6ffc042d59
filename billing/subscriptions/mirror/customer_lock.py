"""Locking a Stripe customer, and loading what the mirror knows of it.

All that is written for a customer is written under its lock, which is taken before any account's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from billing.changes import Change
from billing.plumbing.postgres import columns
from billing.stripe.models import CustomerRef
from tallyd_client.events import InvalidEvent, check_name


@dataclass
class LockedCustomer:
    """A locked customer. Every account that it is linked to, pays for or names is locked too."""

    ref: CustomerRef
    # The account that the customer is linked to, and when ops last moved it.
    link: str | None
    moved_at: datetime | None
    deleted: bool
    erased: bool
    # Whether the event has already been applied or ignored.
    seen: bool
    # Whether the subscription in `ref` is for this catalog (None if the mirror does not have it),
    # and the account that it belongs to.
    ours: bool | None
    owner: str | None
    # The account that `ref` names, or else that an earlier event named for it.
    named: str | None
    named_exists: bool
    # Whether the subscription's own metadata has the catalog's `account_key`.
    names_own: bool
    email: str | None

    @property
    def account_id(self) -> str | None:
        """The account that `ref` concerns. Until its subscription is known, the likeliest."""
        if self.ours is not None:
            return self.owner
        return self.named if self.names_own and self.named_exists else self.link

    @property
    def accounts(self) -> set[str]:
        """Ids of the existing accounts that this customer is linked to, pays for or names."""
        return set(filter(None, (self.link, self.owner, self.named if self.named_exists else None)))


def valid_account_id(name: str | None) -> str | None:
    try:
        # U+FFFD stands where a character could not be stored.
        return None if name is None or "\ufffd" in name else check_name("id", name)
    except InvalidEvent:
        return None


async def lock_customers(
    change: Change, refs: Sequence[tuple[CustomerRef, str | None]]
) -> list[LockedCustomer]:
    """Locks the customers and their accounts. Each comes with the id of its event, if any."""
    key = change.catalog.stripe.account_key
    given = (
        (
            p.customer,
            p.subscription,
            valid_account_id(p.account(change.catalog)),
            key in p.own,
            p.email,
            event,
        )
        for p, event in refs
    )
    # `hold_parties` takes the locks. Its stored name has nothing to do with the gate's holds.
    rows = await change.db.fetch(
        "SELECT * FROM tallyd.hold_parties($1, $2, $3, $4, $5, $6)", *columns(given, 6)
    )
    return [LockedCustomer(ref, *row) for (ref, _), row in zip(refs, rows, strict=True)]


async def lock_customer(
    change: Change, ref: CustomerRef, event_id: str | None = None
) -> LockedCustomer:
    return (await lock_customers(change, [(ref, event_id)]))[0]
