"""Coupons, and the discounts that they give."""

from typing import Any

from .objects import Json, Ref, new_id
from .store import Store, action
from .times import step
from .wire import ApiError, integer, merged


class Discounts(Store):
    @action
    def add_discount(
        self,
        subscription: Ref,
        percent_off: float | None = None,
        amount_off: int | None = None,
        **coupon_fields: Any,
    ) -> Json:
        """Returns the discount. Pass `id`, `name`, `duration` and the like for its coupon."""
        sub = self._running(subscription)
        currency = sub["currency"] if amount_off else None
        off = {"percent_off": percent_off, "amount_off": amount_off, "currency": currency}
        discount = self._new_discount(sub, self._new_coupon(off | coupon_fields))
        with self._changing(sub):
            sub["discounts"].append(discount["id"])
        return discount

    def _create_coupon(self, params: Json) -> Json:
        """docs.stripe.com/api/coupons/create"""
        if ("percent_off" in params) == ("amount_off" in params):
            raise ApiError("Pass one of percent_off and amount_off.")
        if (params.get("duration") == "repeating") != ("duration_in_months" in params):
            raise ApiError("duration_in_months goes with the duration repeating.")
        if params.get("id") in self._by_id:
            raise ApiError("Coupon already exists.", code="resource_already_exists", param="id")
        fields: Json = {"duration": "once", "metadata": merged({}, params.get("metadata"))}
        fields |= {n: params[n] for n in ("id", "name", "currency", "duration") if n in params}
        fields |= {
            n: integer(params[n], n) for n in ("amount_off", "duration_in_months") if n in params
        }
        if "percent_off" in params:
            fields["percent_off"] = float(params["percent_off"])
        return self._new_coupon(fields)

    @action
    def add_promotion_code(self, code: str, customer: str | None = None, **coupon: Any) -> Json:
        """Pass `percent_off`, `duration` and the like for its coupon."""
        promotion = {"type": "coupon", "coupon": self._new_coupon(coupon)["id"]}
        return self._create_promotion_code(
            {"code": code, "customer": customer, "promotion": promotion}
        )

    def _create_promotion_code(self, params: Json) -> Json:
        """docs.stripe.com/api/promotion_codes"""
        coupon = self._find("coupon", params["promotion"].get("coupon"), "promotion")
        return self._new(
            "promotion_code",
            "promo",
            active=params.get("active") != "false",
            code=params.get("code") or new_id("code")[-8:].upper(),
            customer=params.get("customer"),
            promotion={"type": "coupon", "coupon": coupon["id"]},
        )

    def _redeem(self, id: str, customer: str | None, currency: str) -> Json:
        """A promotion code's coupon: docs.stripe.com/billing/subscriptions/coupons."""
        code = self._find("promotion_code", id, "discounts")
        coupon = self._by_id[code["promotion"]["coupon"]]
        if not code["active"] or code["customer"] not in (None, customer):
            raise ApiError("This promotion code cannot be redeemed.", param="discounts")
        if coupon["currency"] not in (None, currency):
            raise ApiError(f"The coupon is not in `{currency}`.", param="discounts")
        return coupon

    def _delete_coupon(self, coupon: Json) -> Json:
        """The discounts that it has given go on."""
        coupon["deleted"] = True
        for code in self.state.objects["promotion_code"].values():
            code["active"] &= code["promotion"]["coupon"] != coupon["id"]
        return {"id": coupon["id"], "object": "coupon", "deleted": True}

    def _new_coupon(self, fields: Json) -> Json:
        coupon: Json = {
            "id": new_id("coupon"),
            "object": "coupon",
            "created": self.now,
            "amount_off": None,
            "currency": None,
            "duration": "forever",
            "duration_in_months": None,
            "metadata": {},
            "name": None,
            "percent_off": None,
            "valid": True,
        }
        coupon |= fields
        # Shown only when expanded: docs.stripe.com/api/coupons/object.
        if options := coupon.pop("currency_options", None):
            self.state.currency_options[coupon["id"]] = options
        return self._add(coupon)

    def _new_discount(self, sub: Json, coupon: Json) -> Json:
        months = coupon["duration_in_months"]
        return self._new(
            "discount",
            "di",
            "customer.discount.created",
            customer=sub["customer"],
            end=months and step(self.now, {"interval": "month"}, months),
            promotion_code=None,
            source={"type": "coupon", "coupon": coupon["id"]},
            start=self.now,
            subscription=sub["id"],
        )
