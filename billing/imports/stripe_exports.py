"""The files that Stripe's dashboard exports: how they are told, and what their columns give.

Stripe's docs do not list the columns. These are from programs on GitHub that read such files:
jpno72/Stripe_app, docs/import-field-mapping.md (customers, subscriptions and payments), and
vjpixel/diaria-studio, scripts/clarice-stripe-delta.ts (customers). People choose which columns to
export, so none but `id` is relied on.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from billing.imports.files.layouts import IGNORE, Sample, normalise_title
from billing.stripe.models import INSTANCE_KEY

CUSTOMERS, SUBSCRIPTIONS = "customers", "subscriptions"
ID_PREFIXES = {"cus_": CUSTOMERS, "sub_": SUBSCRIPTIONS}
# The statuses of a subscription that gives no plan, and never will.
ENDED = ("", "canceled", "cancelled", "incomplete_expired")
_OTHER_PREFIXES = {"ch_": "payments", "py_": "payments", "pi_": "payments", "in_": "invoices"}
_METADATA = re.compile(r"\(metadata\)$", re.IGNORECASE)
_SUFFIX = re.compile(r"\((metadata|UTC)\)$", re.IGNORECASE)
_TELLING = {
    "createdutc",
    "createddateutc",
    "dateutc",
    "startdateutc",
    "currentperiodstartutc",
    "currentperiodendutc",
    "delinquent",
    "totalspend",
    "paymentcount",
    "cardid",
    "customerdescription",
}
# `Plan` is a price, and the subscription brings its plan along. A subscription's dates are not its
# account's, and Stripe runs its trial. `Account ID` and `Account Name` are the seller's in Stripe.
_NOT_OURS = {"plan": IGNORE, "trialend": IGNORE, "accountname": IGNORE}
_FIELDS = {
    CUSTOMERS: _NOT_OURS | {"id": "customer", "createdutc": "created_at", "status": "status"},
    SUBSCRIPTIONS: _NOT_OURS
    | {
        "id": IGNORE,
        "customerid": "customer",
        "customeremail": "email",
        "customername": "name",
        "created": IGNORE,
        "status": "status",
    },
}


@dataclass(frozen=True)
class Export:
    # What it lists, such as CUSTOMERS.
    kind: str
    sample: Sample
    # Whether both its ids and its titles are Stripe's.
    is_certain: bool = False
    # Whether someone has replaced Stripe's ids.
    has_own_ids: bool = False

    @property
    def metadata_titles(self) -> list[str]:
        return [title for title in self.sample if _METADATA.search(title)]

    def fields(self, own_titles: Mapping[str, str]) -> dict[str, str]:
        """What each title gives to an account. A column that someone added is read as usual."""
        titles = {**own_titles, **_FIELDS.get(self.kind, _NOT_OURS)}
        titles[normalise_title(f"{INSTANCE_KEY} (metadata)")] = "instance"
        if self.has_own_ids:
            titles["id"] = "id"
        return {
            title: IGNORE
            if _all_start(cells, "acct_")
            else titles.get(normalise_title(title), IGNORE)
            for title, cells in self.sample.items()
        }


def _all_start(cells: list[str], *prefixes: str) -> bool:
    return bool(cells) and all(cell.startswith(prefixes) for cell in cells)


def recognise(sample: Sample) -> Export | None:
    """Tells an export by its ids, and by titles that only Stripe writes. None for other files."""
    titles = {normalise_title(title): cells for title, cells in sample.items()}
    ids = titles.get("id", [])
    is_marked = any(map(_SUFFIX.search, sample))
    for prefix, kind in (ID_PREFIXES | (_OTHER_PREFIXES if is_marked else {})).items():
        if _all_start(ids, prefix) or (is_marked and any(id.startswith(prefix) for id in ids)):
            return Export(kind, sample, is_certain=is_marked)
    # One telling title may be in anyone's file.
    if any(map(_METADATA.search, sample)) or (is_marked and len(_TELLING & set(titles)) > 1):
        kind = SUBSCRIPTIONS if "customerid" in titles and "email" not in titles else CUSTOMERS
        return Export(kind, sample, has_own_ids=bool(ids))
    return None
