"""Coupons, and the discounts that they give."""

from typing import Any

from .objects import Json, Ref, new_id
from .store import Store, action
from .times import step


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
        coupon: Json = {
            "id": new_id("coupon"),
            "object": "coupon",
            "created": self.now,
            "amount_off": amount_off,
            "currency": sub["currency"] if amount_off else None,
            "duration": "forever",
            "duration_in_months": None,
            "metadata": {},
            "name": None,
            "percent_off": percent_off,
            "valid": True,
        }
        coupon = self._add(coupon | coupon_fields)
        months = coupon["duration_in_months"]
        discount = self._new(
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
        with self._changing(sub):
            sub["discounts"].append(discount["id"])
        return discount
