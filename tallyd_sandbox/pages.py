"""Plain pages in place of Stripe's hosted ones: Checkout, an invoice and the customer portal.

As at Stripe, the id in a page's address is all that opens it.
"""

from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from string import punctuation
from urllib.parse import parse_qsl, quote

from babel.numbers import format_currency
from jinja2 import Environment, FileSystemLoader

from .server import Reply, Request
from .stripe_api.checkout import Checkout
from .stripe_api.objects import Json
from .stripe_api.portal_actions import PortalActions
from .stripe_api.subscriptions import first_item
from .stripe_api.wire import ApiError, integer

# The first part of the page's path, for each kind of object that has one.
PATHS = {"checkout.session": "checkout", "invoice": "invoice", "billing_portal.session": "portal"}
# docs.stripe.com/currencies, "Zero-decimal currencies", "Three-decimal" and "Special cases".
_DECIMALS = {
    **dict.fromkeys("bif clp djf gnf jpy kmf krw mga pyg rwf vnd vuv xaf xof xpf".split(), 0),  # noqa: SIM905
    **dict.fromkeys(("bhd", "jod", "kwd", "omr", "tnd"), 3),
}
_HEADERS = {
    "content-type": "text/html; charset=utf-8",
    "content-security-policy": (
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
    ),
    "cache-control": "no-store",
    "referrer-policy": "no-referrer",
}
_FAILURES = {
    "decline": "Your card was declined.",
    "fail_authentication": "Authentication failed, so nothing was charged.",
}
Form = dict[str, str]


class PageActions(Checkout, PortalActions):
    """The part of an account that the pages act on."""


def _money(amount: int, currency: str) -> str:
    units = Decimal(amount).scaleb(-_DECIMALS.get(currency, 2))
    return format_currency(units, currency.upper(), locale="en_US")


_templates = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters["money"] = _money
_templates.filters["date"] = lambda at: f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d}"


def answer_page(account: PageActions, request: Request) -> Reply:
    """Shows a page. A POST first does what its `action` says."""
    path, _, id = request.path.strip("/").partition("/")
    if path == "app":
        return _render(account, "app")
    kind = next((kind for kind in PATHS if PATHS[kind] == path), None)
    if kind is None or (obj := account.state.objects[kind].get(id)) is None:
        return _render(account, "page", 404, error="The sandbox has no such page.")
    form = (
        dict(parse_qsl(request.body.decode(errors="replace"))) if request.method == "POST" else {}
    )
    action, error, status = form.get("action"), None, 200
    if action in _FAILURES:
        error, status = _FAILURES[action], 402
    elif action and action != "authenticate":
        act = {"checkout": _act_in_checkout, "invoice": _act_on_invoice, "portal": _act_in_portal}
        try:
            onward = act[path](account, obj, form) or request.path
            return Reply(303, b"", {"location": quote(onward, safe=punctuation)})
        except ApiError as refused:
            error, status = str(refused), 400
    values = _portal_values(account, obj) if path == "portal" else {}
    return _render(
        account,
        path,
        status,
        obj=obj,
        error=error,
        authenticating=action == "authenticate",
        **values,
    )


def _render(account: PageActions, name: str, status: int = 200, /, **values: object) -> Reply:
    page = _templates.get_template(f"{name}.html").render(
        values, get=account.get, state=account.state, now=account.now
    )
    return Reply(status, page.encode(errors="replace"), _HEADERS)


def _unknown_action() -> ApiError:
    return ApiError("This page cannot do that.")


def _act_in_checkout(account: PageActions, session: Json, form: Form) -> str | None:
    if form["action"] == "cancel":
        # The session stays open: docs.stripe.com/api/checkout/sessions/create, `cancel_url`.
        return str(session["cancel_url"] or "/app")
    if form["action"] == "currency":
        account.localize_checkout(session, form.get("currency", ""))
        return None
    if form["action"] != "pay":
        raise _unknown_action()
    if session["status"] == "open" and session["mode"] == "subscription" and session["customer"]:
        account.set_card(session["customer"], "working")
    account.complete_checkout(session)
    # docs.stripe.com/payments/checkout/custom-success-page
    return str(session["success_url"] or "").replace("{CHECKOUT_SESSION_ID}", session["id"])


def _act_on_invoice(account: PageActions, invoice: Json, form: Form) -> str | None:
    if form["action"] == "cancel":
        return "/app"
    if form["action"] != "pay":
        raise _unknown_action()
    account.pay_invoice(invoice)
    return None


def _act_in_portal(account: PageActions, session: Json, form: Form) -> str | None:
    shown = _portal_values(account, session)
    sub = next((s for s in shown["subscriptions"] if s["id"] == form.get("subscription")), None)
    match form["action"], form.get("card"):
        case "return", _:
            return str(session["return_url"] or "/app")
        case "card", ("working" | "declined" | "authentication") as card:
            account.set_card(session["customer"], card)
        case "cancel", _ if sub and not sub["schedule"]:
            account.cancel_in_portal(sub)
        case "renew", _ if sub and not sub["schedule"]:
            account.renew_in_portal(sub)
        case "seats", _ if sub and sub["id"] in shown["with_seats"]:
            if not 1 <= (seats := integer(form.get("seats"), "seats")) <= 999_999:
                raise ApiError("Choose from 1 to 999,999 seats.")
            account.set_seats_in_portal(sub, seats, shown["seat_settings"]["proration_behavior"])
        case _:
            raise _unknown_action()
    return None


def _portal_values(account: PageActions, session: Json) -> Json:
    def own(kind: str) -> list[Json]:
        every = reversed(account.state.objects[kind].values())
        return [obj for obj in every if obj["customer"] == session["customer"]]

    subscriptions = [sub for sub in own("subscription") if not sub["ended_at"]]
    features = account.get(session["configuration"])["features"] if session["configuration"] else {}
    settings = features.get("subscription_update", {})
    products = settings.get("products", []) if settings.get("enabled") else []
    prices = [price for product in products for price in product["prices"]]
    return {
        "subscriptions": subscriptions,
        "invoices": own("invoice"),
        "cost": account._cost,
        "card": account.card_of(session["customer"]),
        "seat_settings": settings,
        # docs.stripe.com/customer-management, "Limitations", as for a schedule above.
        "with_seats": [
            sub["id"]
            for sub in subscriptions
            if len(sub["items"]["data"]) == 1
            and first_item(sub)["price"]["id"] in prices
            and not (sub["schedule"] or sub["days_until_due"])
        ],
    }
