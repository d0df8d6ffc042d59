"""How an account is addressed: its email address, name and locale."""

import re
import unicodedata
from dataclasses import asdict, dataclass

from billing.changes import Change
from billing.entitlements import account_table
from billing.entitlements.account import Account
from billing.errors import InvalidInput
from billing.plumbing.formatting import parse_locale
from billing.plumbing.postgres import columns

MAX_NAME = 200
ADDRESS = re.compile(r"[^\s@<>,;\"]+@[^\s@<>,;\"]+")
_CHANGED = {
    "email": "Email address changed.",
    "name": "Name changed.",
    "locale": "Locale changed.",
}


@dataclass(frozen=True, slots=True)
class Profile:
    """Changes to a profile. None leaves a field as it is, and an empty name or locale removes it."""

    email: str | None = None
    name: str | None = None
    locale: str | None = None


def is_email_address(email: str) -> bool:
    """Whether this is one address, fit for a header. Only the mail service knows if it exists."""
    return len(email) <= 254 and email.isprintable() and bool(ADDRESS.fullmatch(email))


def checked_profile(
    email: str | None = None, name: str | None = None, locale: str | None = None
) -> Profile:
    if email is not None and not is_email_address(email := email.strip()):
        raise InvalidInput("invalid_email", f"email is not an email address: {email[:80]!r}.")
    if name is not None:
        # One line, because it may stand in a subject.
        name = " ".join(name.split())
        if len(name) > MAX_NAME or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
            message = f"name must have at most {MAX_NAME} characters, and no control character."
            raise InvalidInput("invalid_request", message)
    try:
        return Profile(email, name, locale and parse_locale(locale))
    except ValueError as error:
        raise InvalidInput("invalid_request", f"locale: {error}.") from None


async def update_profiles(change: Change, updates: list[tuple[Account, Profile]]) -> list[str]:
    """Stores the profiles of locked accounts. Returns the ids of those that changed."""
    rows: dict[str, dict[str, str | None]] = {}
    for account, profile in updates:
        old = {field: getattr(account, field) for field in _CHANGED}
        new = old | {f: given or None for f, given in asdict(profile).items() if given is not None}
        if new != old:
            rows[account.id] = new
        for field, message in _CHANGED.items():
            if new[field] != old[field]:
                change.journal.audit(account.id, f"{field}_changed", message)
    if rows:
        # `pass_on_addresses` takes it from here, since no outside call is made in a transaction.
        await change.db.execute(
            """UPDATE tallyd.customers c
               SET former_emails = array_remove(c.former_emails || ARRAY[a.email], NULL)
               FROM unnest($1::text[], $2::text[]) AS n (id, email)
               JOIN tallyd.accounts a ON a.id = n.id AND a.email IS DISTINCT FROM n.email
               WHERE c.account_id = a.id AND NOT c.deleted AND n.email IS NOT NULL""",
            *columns(((id, new["email"]) for id, new in rows.items()), 2),
        )
        await account_table.set_profiles(change, ((id, *new.values()) for id, new in rows.items()))
    return list(rows)
