"""A file as checked registrations."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from datetime import datetime
from typing import BinaryIO, NamedTuple

from billing.accounts.legacy_state import LegacyState
from billing.accounts.registration import Registration, checked_name, checked_registration
from billing.errors import BillingError, InvalidInput
from billing.imports.files.layouts import IGNORE, Layout, Sample, normalise_title
from billing.imports.files.tables import Options, Table
from billing.imports.files.text import Row, unreadable
from billing.imports.files.values import SUMS, identifier
from billing.imports.report import BadLine, Remark, Seen, warn_or_reject
from billing.imports.stripe_exports import (
    CUSTOMERS,
    ENDED,
    ID_PREFIXES,
    SUBSCRIPTIONS,
    Export,
    recognise,
)
from billing.subscriptions.sync.customers import check_customer_id
from tallyd_client.events import InvalidEvent

_OPTIONAL = (
    "email",
    "name",
    "locale",
    "workspaces",
    "created_at",
    "trial_ends_at",
    "customer",
    "plan",
    "plan_since",
)
LAYOUT = Layout(
    noun="an account",
    fields=("id", *_OPTIONAL),
    required=("id",),
    titles={
        "accountid": "id",
        "emailaddress": "email",
        "accountname": "name",
        "workspace": "workspaces",
        "workspaceid": "workspaces",
        "workspaceids": "workspaces",
        "created": "created_at",
        "datejoined": "created_at",
        "trialend": "trial_ends_at",
        "trialends": "trial_ends_at",
        "customerid": "customer",
        "stripecustomer": "customer",
        "stripecustomerid": "customer",
    },
    dispensable=frozenset(_OPTIONAL),
    identifiers=frozenset({"id", "workspaces"}),
    times=("created_at", "trial_ends_at", "plan_since"),
    suspects={
        "email": "mail",
        "created_at": "creat|sign(ed)?up|join|regist|since|insertedat",
        "trial_ends_at": "trial",
        "customer": "stripe",
    },
    advice="That is your app's own id for the account, and not Stripe's for the customer. "
    "If its column has another title, name it like this: --column shop=id.",
)


class AccountRow(NamedTuple):
    line: int
    registration: Registration


class AccountReader:
    """A file as registrations. A fault of the whole file raises here, and never in iterating."""

    def __init__(
        self, file: BinaryIO, options: Options, account_key: Callable[[], str] = lambda: "user_id"
    ) -> None:
        """`account_key` gives the catalog's, and is called only for one of Stripe's exports."""
        self._strict, self._account_key = options.strict, account_key
        self._chosen = {normalise_title(title): name for title, name in options.columns.items()}
        self._export: Export | None = None
        # This installation's name. With it, an export's rows that carry another are refused.
        self.instance: str | None = None
        self._id_title = "id"
        self._in_utc: set[str] = set()
        self.table = Table(file, LAYOUT, options, self._layout_of_export)

    @property
    def stripe_export(self) -> str | None:
        """What the file lists, if Stripe's dashboard exported it."""
        return self._export.kind if self._export else None

    def _layout_of_export(self, sample: Sample) -> Layout | None:
        if (export := recognise(sample)) is None:
            return None
        if export.kind not in (CUSTOMERS, SUBSCRIPTIONS) and "id" not in self._chosen.values():
            raise unreadable(
                f"The file is Stripe's export of {export.kind}. "
                "Export the customers or the subscriptions instead."
            )
        fields = export.fields(LAYOUT.renamed({}).titles)
        if not export.has_own_ids and "id" not in self._chosen.values():
            fields = self._with_id_from_metadata(export, fields)
        # What --column says comes first, both for its title and for its field.
        fields = {
            title: self._chosen.get(
                normalise_title(title), IGNORE if name in self._chosen.values() else name
            )
            for title, name in fields.items()
        }
        self._export = export
        self._id_title = next((title for title, name in fields.items() if name == "id"), "id")
        self._in_utc = {
            name for title, name in fields.items() if normalise_title(title).endswith("utc")
        }
        return replace(
            LAYOUT,
            fields=(*LAYOUT.fields, "status", "instance"),
            titles={
                **LAYOUT.titles,
                **{normalise_title(title): name for title, name in fields.items()},
            },
            dispensable=LAYOUT.dispensable | {"status", "instance"},
        )

    def _with_id_from_metadata(self, export: Export, fields: dict[str, str]) -> dict[str, str]:
        key = self._account_key()
        wanted = f"{key} (metadata)"
        # Stripe's keys are exact, but a file may have been retyped.
        alike = (title for title in fields if normalise_title(title) == normalise_title(wanted))
        if found := wanted if wanted in fields else next(alike, None):
            return {t: IGNORE if name == "id" else name for t, name in fields.items()} | {
                found: "id"
            }
        if "id" in fields.values():
            return fields
        others = [
            title
            for title in export.metadata_titles
            if not any(cell.startswith(tuple(ID_PREFIXES)) for cell in export.sample[title])
        ]
        advice = (
            f"Its metadata columns are {', '.join(map(repr, others))}. If one holds that id, "
            "set account_key under [stripe] to its key, or name it like this: "
            "--column 'KEY (metadata)=id'."
            if others
            else "Export it again with the metadata columns. If Stripe does not have your ids, "
            "add them in a column titled account_id."
        )
        raise unreadable(
            f"The file is a list of Stripe's {export.kind}, and lacks the column {wanted!r}, "
            f"which gives your app's own id for each account. {advice}"
        )

    def __iter__(self) -> Iterator[AccountRow | Remark]:
        """A row gives a registration or a bad line, unless it is covered. Its warnings come first."""
        with closing(Seen()) as seen:
            for line, fields in self._rows():
                if isinstance(fields, str):
                    yield BadLine(line, fields)
                    continue
                made_by = str(identifier(fields.get("instance")) or "")
                if self.instance and made_by not in ("", self.instance):
                    yield BadLine(line, f"belongs to the installation {made_by[:100]!r}")
                    continue
                if self.stripe_export == SUBSCRIPTIONS and _is_covered(fields, seen):
                    continue
                try:
                    wanted = self._registration(fields)
                except (BillingError, InvalidEvent) as error:
                    yield BadLine(line, str(error).removesuffix("."))
                    continue
                if found := self._warning(wanted):
                    yield warn_or_reject(line, *found, strict=self._strict)
                if not (found and self._strict):
                    yield _unless_repeated(AccountRow(line, wanted), seen)

    def _rows(self) -> Iterator[Row]:
        """The rows, a paying customer's first: Stripe may have several for one account."""
        if self._export is None:
            return iter(self.table)
        return (row for rank in range(3) for row in self.table if _rank(row[1]) == rank)

    def _id(self, value: object) -> str:
        if value is None and self._export:
            raise InvalidEvent(f"has no {self._id_title}, which gives the account's id")
        id = checked_name("id", identifier(value))
        outright = any(n == "id" and not t.endswith("metadata") for t, n in self._chosen.items())
        if id.strip().startswith(tuple(ID_PREFIXES)) and not outright:
            raise InvalidEvent(f"{id[:40]!r} is an id of Stripe's; an account needs your app's own")
        return id

    def _registration(self, fields: Mapping[str, object]) -> Registration:
        id = self._id(fields.get("id"))
        email, name, locale, customer, plan = (
            _text(key, fields.get(key)) for key in ("email", "name", "locale", "customer", "plan")
        )
        if id.lower() in SUMS and not (email or customer):
            raise InvalidEvent(f"{id!r} looks like a totals row, not an account")
        created_at, trial_ends_at, plan_since = (
            self._time(key, fields.get(key)) for key in LAYOUT.times
        )
        past = LegacyState(
            created_at,
            trial_ends_at,
            False,
            plan,
            customer and check_customer_id(customer),
            plan_since,
        )
        workspaces = _workspaces(fields.get("workspaces"))
        return checked_registration(id, email, workspaces, name, locale, past)

    def _time(self, name: str, value: object) -> datetime | None:
        return None if value is None else self.table.time(name, value, utc=name in self._in_utc)

    def _warning(self, wanted: Registration) -> tuple[str, str] | None:
        if joined := [each for each in wanted.workspaces if "," in each or ";" in each]:
            return f"has no | in the workspaces {joined[0][:40]!r}", "that is one workspace"
        # An old Stripe account may have ids of its own choosing, so this is no certain fault.
        if (customer := wanted.past.customer) and not customer.startswith("cus_"):
            return f"has no cus_ in the customer {customer[:40]!r}", "Stripe may not know it"
        if wanted.past.created_at is None and "created_at" in self.table.given:
            return "has no created_at, unlike other rows", "a new account's window starts now"
        return None


def _text(field: str, value: object) -> str | None:
    if (value := identifier(value)) is None or isinstance(value, str):
        return (value or "").strip() or None
    raise InvalidInput("invalid_request", f"{field} must be text, not {type(value).__name__}.")


def _workspaces(value: object) -> list[str]:
    if isinstance(value, str) and value.startswith("["):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    if isinstance(value, str):
        value = [name for part in value.split("|") if (name := part.strip())]
    names = value if isinstance(value, list) else [] if value is None else [value]
    return [checked_name("workspace", identifier(name)) for name in names]


def _rank(fields: Mapping[str, object] | str) -> int:
    """0 for a row of Stripe's with a running subscription, 1 without, and 2 if it names no account."""
    if isinstance(fields, str) or fields.get("id") is None:
        return 2
    return int(str(fields.get("status") or "").lower() in ENDED)


def _is_covered(fields: Mapping[str, object], seen: Seen) -> bool:
    """Whether an earlier row has said all that this subscription says about an account."""
    account = seen.get(f"the id {identifier(fields.get('id'))!r}")
    customer = seen.get(f"the customer {fields.get('customer')}")
    if fields.get("id") is None:
        return customer is not None
    has_ended = fields.get("status") is not None and _rank(fields) == 1
    return account is not None and (account == customer or has_ended or not fields.get("customer"))


def _unless_repeated(row: AccountRow, seen: Seen) -> AccountRow | BadLine:
    """Refuses a second row about one thing: they would undo each other, unseen by a dry run."""
    wanted = row.registration
    names = [f"the id {wanted.id!r}", *(f"the workspace {w!r}" for w in wanted.workspaces)]
    if wanted.past.customer:
        names.append(f"the customer {wanted.past.customer}")
    for name in names:
        if first := seen.get(name):
            return BadLine(row.line, f"{name} is on line {first} already")
    for name in names:
        seen.put(name, row.line)
    return row
