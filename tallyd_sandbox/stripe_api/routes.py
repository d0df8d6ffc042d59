"""Which request does what."""

from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any

from . import shapes
from .account import Account
from .objects import Json
from .params import check_params
from .testing import TEST_CLOCK
from .wire import ApiError

# Path -> the kind of object, and the stem of the SDK's names for its parameter types.
RESOURCES = {
    "billing_portal/configurations": (
        "billing_portal.configuration",
        "billing_portal.Configuration",
    ),
    "billing_portal/sessions": ("billing_portal.session", "billing_portal.Session"),
    "charges": ("charge", "Charge"),
    "checkout/sessions": ("checkout.session", "checkout.Session"),
    "coupons": ("coupon", "Coupon"),
    "credit_notes": ("credit_note", "CreditNote"),
    "customers": ("customer", "Customer"),
    "disputes": ("dispute", "Dispute"),
    "events": ("event", "Event"),
    "invoice_payments": ("invoice_payment", "InvoicePayment"),
    "invoices": ("invoice", "Invoice"),
    "payment_intents": ("payment_intent", "PaymentIntent"),
    "payment_methods": ("payment_method", "PaymentMethod"),
    "prices": ("price", "Price"),
    "products": ("product", "Product"),
    "promotion_codes": ("promotion_code", "PromotionCode"),
    "refunds": ("refund", "Refund"),
    "subscription_schedules": ("subscription_schedule", "SubscriptionSchedule"),
    "subscriptions": ("subscription", "Subscription"),
    "test_helpers/test_clocks": (TEST_CLOCK, "test_helpers.TestClock"),
    "webhook_endpoints": ("webhook_endpoint", "WebhookEndpoint"),
}


def _profile(params: Json) -> Json:
    return {name: value or None for name, value in params.items() if name != "expand"}


# Each takes the account, the object that the path names, and the parameters.
WRITES: dict[tuple[str, str | None], Callable[[Account, Json, Json], Json]] = {
    ("billing_portal.configuration", "Create"): lambda s, _, p: s._create_portal_configuration(p),
    ("price", "Create"): lambda s, _, p: s._create_price(p),
    ("price", "Update"): lambda s, obj, p: s._update_price(obj, p),
    ("product", "Create"): lambda s, _, p: s._create_product(p),
    ("product", "Update"): lambda s, obj, p: s._update_product(obj, p),
    ("webhook_endpoint", "Create"): lambda s, _, p: s._create_endpoint(p),
    ("webhook_endpoint", "Update"): lambda s, obj, p: s._update_endpoint(obj, p),
    ("billing_portal.session", "Create"): lambda s, _, p: s._create_portal_session(p),
    ("checkout.session", "Create"): lambda s, _, p: s._create_session(p),
    ("checkout.session", "Expire"): lambda s, obj, p: s._expire_session(obj),
    ("customer", "Create"): lambda s, _, p: s.create_customer(**_profile(p)),
    ("customer", "Delete"): lambda s, obj, p: s.delete_customer(obj),
    ("customer", "Update"): lambda s, obj, p: s.update_customer(
        obj, **_profile(p) | {"metadata": p.get("metadata")}
    ),
    ("billing_portal.configuration", "Update"): lambda s, obj, p: s._update_portal_configuration(
        obj, p
    ),
    ("subscription", "Create"): lambda s, _, p: s._create_subscription(p),
    ("invoice", "CreatePreview"): lambda s, _, p: s._preview(p),
    ("invoice", "VoidInvoice"): lambda s, obj, p: s._void_on_request(obj),
    ("invoice", "Pay"): lambda s, obj, p: s._pay_on_request(obj, p),
    ("coupon", "Create"): lambda s, _, p: s._create_coupon(p),
    ("promotion_code", "Create"): lambda s, _, p: s._create_promotion_code(p),
    ("coupon", "Delete"): lambda s, obj, p: s._delete_coupon(obj),
    (TEST_CLOCK, "Create"): lambda s, _, p: s._create_test_clock(p),
    (TEST_CLOCK, "Advance"): lambda s, obj, p: s._advance_test_clock(obj, p),
    (TEST_CLOCK, "Delete"): lambda s, obj, p: s._delete_test_clock(obj),
    ("refund", "Create"): lambda s, _, p: s._create_refund(p),
    ("subscription", "Cancel"): lambda s, obj, p: s._cancel(obj, p),
    ("subscription", "Update"): lambda s, obj, p: s._update(obj, p),
    ("subscription_schedule", "Create"): lambda s, _, p: s._create_schedule(p),
    ("subscription_schedule", "Release"): lambda s, obj, p: s._release(obj, p),
    ("subscription_schedule", "Update"): lambda s, obj, p: s._update_schedule(obj, p),
}
_VERBS = {"void": "VoidInvoice", "create_preview": "CreatePreview"}
# These live by their customer's test clock, and a list that does not ask for them leaves them out.
_ON_CLOCKS = ("customer", "invoice", "subscription", "subscription_schedule")
PAGING = {"created", "ending_before", "expand", "limit", "starting_after"}
PLAIN_FILTERS = {"charge", "customer", "email", "invoice", "payment_intent", "product", "status"}


def route(account: Account, method: str, path: str, params: Json) -> Json:
    if (method, path) in (("GET", "/v1/account"), ("GET", "/v1/tax/settings")):
        return account.settings[path.removeprefix("/v1/")]
    resource = next((name for name in RESOURCES if f"{path}/".startswith(f"/v1/{name}/")), None)
    unknown = ApiError(f"Unrecognized request URL ({method}: {path}).", 404)
    if resource is None:
        raise unknown
    kind, stem = RESOURCES[resource]
    id, _, suffix = path.removeprefix(f"/v1/{resource}").strip("/").partition("/")
    if (method, kind, suffix) == ("GET", "invoice", "lines"):
        check_params("InvoiceLineItemList", params)
        is_preview = id.startswith("upcoming_in_")
        return account._list_lines(
            shapes.invoice(id) if is_preview else account._find(kind, id), params
        )
    if (method, kind, suffix) == ("POST", "payment_method", "attach"):
        check_params("PaymentMethodAttach", params)
        return account._attach_test_card(id, params)
    if (method, kind, id) == ("POST", "invoice", "create_preview"):
        id, suffix = "", "create_preview"
    if suffix:
        verb = _VERBS.get(suffix, suffix.title()) if method == "POST" else None
    elif method == "DELETE":
        verb = ("Cancel" if kind == "subscription" else "Delete") if id else None
    else:
        verb = {"GET": ("List", "Retrieve"), "POST": ("Create", "Update")}[method][bool(id)]
    if verb not in ("List", "Retrieve") and (kind, verb) not in WRITES:
        raise unknown
    check_params(f"{stem}{verb}", params)

    if verb == "List":
        keep = _filter(kind, {name: params[name] for name in params.keys() - {"test_clock"}})
        if kind in _ON_CLOCKS and not params.keys() & {"customer", "subscription"}:
            clock = params.get("test_clock")
            return account._page(
                kind, path, params, lambda row: account._test_clock_of(row) == clock and keep(row)
            )
        return account._page(kind, path, params, keep)
    if verb == "Retrieve":
        deleted = account.state.objects[kind].get(id, {}).get("deleted")
        return account.state.objects[kind][id] if deleted else account._find(kind, id)
    obj = account._find(kind, id) if id else {}
    with account._at_time_of(account._clock_for(obj, params) if kind in _ON_CLOCKS else None):
        return WRITES[kind, verb](account, obj, params)


def _filter(kind: str, params: Json) -> Callable[[Json], bool]:
    if len(params.get("types", [])) > 20:
        raise ApiError("You may pass at most 20 types.", param="types")
    if "type" in params and "types" in params:
        raise ApiError("Pass only one of type and types.")
    if kind == "subscription":
        params = {"status": "not_canceled"} | params
    tests = [_test(kind, name, value) for name, value in params.items() if name not in PAGING]
    return lambda row: all(test(row) for test in tests)


def _test(kind: str, name: str, value: Any) -> Callable[[Json], bool]:
    match kind, name, value:
        case "subscription", "status", "all":
            return lambda row: True
        case "subscription", "status", "not_canceled":
            return lambda row: row["status"] != "canceled"
        case "subscription", "status", "ended":
            return lambda row: row["status"] in ("canceled", "incomplete_expired")
        case "subscription", "price", _:
            return lambda row: any(i["price"]["id"] == value for i in row["items"]["data"])
        case "invoice", "subscription", _:
            return lambda row: (
                bool(row["parent"])
                and row["parent"]["subscription_details"]["subscription"] == value
            )
        case "invoice_payment", "payment", _:
            return lambda row: row["payment"] == value
        case "checkout.session", "subscription", _:
            return lambda row: row["subscription"] == value
        case "event", "types", _:
            return lambda row: row["type"] in value
        case _, "type", _:
            return lambda row: fnmatchcase(row["type"], value)
        case _, "active", _:
            return lambda row: row["active"] == (value == "true")
        case "promotion_code", "code", _:
            return lambda row: row["code"].lower() == value.lower()
        case "price", "lookup_keys", _:
            return lambda row: row["lookup_key"] in value
    if name not in PLAIN_FILTERS:
        raise NotImplementedError(f"the sandbox cannot filter {kind} by {name}")
    return lambda row: row.get(name) == value
