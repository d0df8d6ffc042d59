"""Today's objects as API versions before 2025-03-31 sent them."""

from tallyd_sandbox.stripe_api import shapes
from tallyd_sandbox.stripe_api.objects import copy

LEGACY_VERSION = "2020-08-27"


def _with_legacy(build):
    def built(*args, legacy=False, **fields):
        obj = build(*args, **fields)
        return to_legacy(obj) if legacy else obj

    return built


checkout_session = _with_legacy(shapes.checkout_session)
invoice = _with_legacy(shapes.invoice)
subscription = _with_legacy(shapes.subscription)


def event(type, obj, *args, legacy=False, **fields):
    if legacy:
        obj, fields = to_legacy(copy(obj)), {"api_version": LEGACY_VERSION} | fields
    return shapes.event(type, obj, *args, **fields)


def to_legacy(obj):
    """Changes `obj` in place. One that is already in the old shape stays as it is."""
    if obj.get("object") == "subscription" and "current_period_end" not in obj:
        for item in obj["items"]["data"]:
            for name in ("current_period_start", "current_period_end"):
                obj[name] = item.pop(name)
        _single_discount(obj)
    elif obj.get("object") == "invoice" and "parent" in obj:
        parent = obj.pop("parent")
        obj["subscription"] = parent and parent["subscription_details"]["subscription"]
        obj["paid"] = obj["status"] == "paid"
        obj.setdefault("payment_intent", obj["id"].replace("in_", "pi_", 1))
        obj.setdefault("charge", obj["id"].replace("in_", "ch_", 1))
        for line in obj["lines"]["data"]:
            line |= line.pop("parent")["subscription_item_details"]
            priced = line.pop("pricing")["price_details"]
            line["price"] = {"id": priced["price"], "object": "price", "product": priced["product"]}
            line["metadata"] = parent["subscription_details"]["metadata"] if parent else {}
        _single_discount(obj)
    return obj


def _single_discount(obj):
    discount = next((d for d in obj.pop("discounts") if isinstance(d, dict)), None)
    if discount and "source" in discount:
        coupon = discount.pop("source")["coupon"]
        discount["coupon"] = coupon if isinstance(coupon, dict) else {"id": coupon}
    obj.setdefault("discount", discount)
