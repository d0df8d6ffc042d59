"""A report's parameters, validated once for the API and the command line."""

import re
from collections.abc import Collection
from datetime import UTC, date, datetime, time, timedelta

from billing.context import Transaction
from billing.errors import InvalidInput, NotFound

Bound = str | date | datetime | None
EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)
LATEST = datetime(9000, 1, 1, tzinfo=UTC)


def invalid(name: str, reason: str) -> InvalidInput:
    return InvalidInput("invalid_request", f"{name}: {reason}")


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise invalid(name, f"must be {' or '.join(choices)}, not {value[:40]!r}.")


def check_limit(limit: int, most: int) -> None:
    if not 1 <= limit <= most:
        raise invalid("limit", f"must be between 1 and {most}.")


def bounds(start: Bound, end: Bound) -> tuple[datetime | None, datetime | None]:
    """Parses `start` and `end` as [since, until). An `end` that is a plain date includes that day."""
    since, until = _moment("start", start), _moment("end", end)
    if since and until and until <= since:
        raise invalid("end", "must be after start.")
    return since, until


def _moment(name: str, given: Bound) -> datetime | None:
    if not given:
        return None
    try:
        value = _parse(given.strip()) if isinstance(given, str) else given
        if not isinstance(value, datetime):
            value = datetime.combine(value + timedelta(days=name == "end"), time())
        moment = value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)
    except OverflowError:
        return EARLIEST if value.year < EARLIEST.year else LATEST
    except ValueError:
        examples = "a date (2027-01-05) or a time (2027-01-05T10:00:00Z)"
        raise invalid(name, f"must be {examples}, not {str(given)[:40]!r}.") from None
    return min(max(moment, EARLIEST), LATEST)


def _parse(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        # In a URL, an offset's unescaped plus sign arrives as a space.
        return datetime.fromisoformat(re.sub(r"(:[\d.]+) (\d\d:?\d\d)$", r"\1+\2", text))


async def check_workspace(tx: Transaction, account_id: str, workspace: str | None) -> None:
    """Raises unless the workspace is or was the account's: its past usage stays with the account."""
    if workspace is None or await tx.db.fetchval(
        """SELECT EXISTS (SELECT FROM tallyd.workspaces WHERE id = $2 AND account_id = $1)
               OR EXISTS (SELECT FROM tallyd.tenures WHERE workspace = $2 AND account_id = $1)
               OR EXISTS (SELECT FROM tallyd.usage_summaries
                          WHERE account_id = $1 AND period = 'month' AND workspace = $2)""",
        account_id,
        workspace,
    ):
        return
    raise NotFound("unknown_workspace", f"Account {account_id!r} has no workspace {workspace!r}.")
