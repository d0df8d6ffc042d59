"""Subscriptions: starting, changing, pausing and ending them."""

from collections.abc import Sequence
from typing import Any

from . import shapes
from .invoices import Invoices, is_flexible
from .objects import Json, Ref, copy
from .store import action
from .times import DAY, HOUR, period_end, step
from .wire import ApiError, integer, merged

PENDING_UPDATE_PARAMS = {
    "add_invoice_items",
    "billing_cycle_anchor",
    "cancel_at_period_end",
    "discounts",
    "expand",
    "items",
    "metadata",
    "payment_behavior",
    "proration_behavior",
    "proration_date",
    "trial_end",
    "trial_from_plan",
}


def first_item(sub: Json) -> Json:
    item: Json = sub["items"]["data"][0]
    return item


def priced_items(sub: Json) -> list[Json]:
    return [{"price": i["price"]["id"], "quantity": i["quantity"]} for i in sub["items"]["data"]]


class Subscriptions(Invoices):
    @action
    def subscribe(
        self,
        customer: Ref,
        price: Ref,
        *,
        metadata: Json | None = None,
        trial_days: int = 0,
        trial_until: int | None = None,
        status: str | None = None,
        coupons: Sequence[Json] = (),
        **fields: Any,
    ) -> Json:
        """The first invoice is paid, unless `status` is incomplete, past_due or unpaid."""
        trial_until = self.now + trial_days * DAY if trial_days else trial_until
        status = status or ("trialing" if trial_until else "active")
        sub = shapes.subscription(
            customer=self._find("customer", customer, "customer"),
            price=self._find("price", price, "price"),
            status={"canceled": "active", "incomplete_expired": "incomplete"}.get(status, status),
            metadata=merged({}, metadata),
            period_start=self.now,
            period_end=trial_until,
            **fields,
        )
        self._add(sub)
        sub["discounts"] += [self._new_discount(sub, coupon)["id"] for coupon in coupons]
        invoice = self._invoice(sub, "subscription_create", self._period_lines(sub))
        self._emit("customer.subscription.created", sub)
        if status in ("past_due", "unpaid"):
            self._fail(invoice, last=status == "unpaid")
        elif sub["status"] != "incomplete":
            is_slow = invoice["due_date"] or self._pays_by_debit(sub["customer"])
            (self._collect if is_slow else self._pay)(invoice)
        if status == "canceled":
            self._end(sub)
        elif status == "incomplete_expired":
            self._expire_incomplete(sub)
        return sub

    @action
    def update_subscription(
        self, subscription: Ref, *, metadata: Json | None = None, **fields: Any
    ) -> Json:
        """Set fields outright, such as `status`, and emit the event."""
        sub = self._running(subscription)
        with self._changing(sub):
            sub["metadata"] = merged(sub["metadata"], metadata)
            sub |= fields
        return sub

    @action
    def swap_price(
        self, subscription: Ref, price: str, proration_behavior: str = "always_invoice"
    ) -> Json:
        """As the portal does it: the subscription's metadata stays as it was."""
        sub = self._running(subscription)
        items = [{"id": first_item(sub)["id"], "price": price}]
        return self._update(sub, {"items": items, "proration_behavior": proration_behavior})

    @action
    def change_items(self, subscription: Ref, *items: Json) -> Json:
        """As in the dashboard or the portal, billed at once. An item without `id` is added."""
        params = {"items": list(items), "proration_behavior": "always_invoice"}
        return self._update(self._running(subscription), params)

    @action
    def change_seats_in_portal(self, subscription: Ref, quantity: int) -> Json:
        """Billed at once. Its limits are from docs.stripe.com/customer-management."""
        sub = self._running(subscription)
        if len(sub["items"]["data"]) > 1 or sub["collection_method"] == "send_invoice":
            raise ApiError(
                "The portal cannot update a subscription that has several products, "
                "or that is paid by sent invoice."
            )
        return self.change_items(sub, {"id": first_item(sub)["id"], "quantity": quantity})

    @action
    def cancel_in_portal(self, subscription: Ref) -> Json:
        """Sets `cancel_at`, and leaves `cancel_at_period_end` false."""
        sub = self._running(subscription)
        return self._update(sub, {"cancel_at": first_item(sub)["current_period_end"]})

    @action
    def cancel_now(self, subscription: Ref) -> Json:
        return self._cancel(self._find("subscription", subscription), {})

    @action
    def pause(self, subscription: Ref, collection_only: bool = False) -> Json:
        """Status `paused`, or with `collection_only` just `pause_collection`."""
        if collection_only:
            paused = {"behavior": "void", "resumes_at": None}
            return self.update_subscription(subscription, pause_collection=paused)
        sub = self.update_subscription(subscription, status="paused")
        self._emit("customer.subscription.paused", sub)
        return sub

    @action
    def resume(self, subscription: Ref) -> Json:
        sub = self._running(subscription)
        if sub["status"] != "paused":
            return self.update_subscription(sub, pause_collection=None)
        with self._changing(sub):
            sub |= {"status": "active", "billing_cycle_anchor": self.now}
            self._renew(sub, self.now)
        self._emit("customer.subscription.resumed", sub)
        return sub

    def _create_subscription(self, params: Json) -> Json:
        """docs.stripe.com/api/subscriptions/create, with one item."""
        behavior = params.get("payment_behavior", "allow_incomplete")
        if len(params.get("items", [])) != 1 or behavior == "default_incomplete":
            raise ApiError("The sandbox starts a subscription with one item, and charges it.")
        [item], customer = params["items"], params["customer"]
        price = self._find("price", item["price"], "items")
        currency: str = params.get("currency") or price["currency"]
        taxed = params.get("automatic_tax", {}).get("enabled") == "true"
        self._check_billable(price, currency, taxed)
        self._check_one_currency(customer, currency)
        trial = self._trial(params)
        error = None if any(trial.values()) else self._card_error(customer)
        if error and behavior == "error_if_incomplete":
            raise error
        made = self.subscribe(
            customer,
            price,
            metadata=params.get("metadata"),
            status="incomplete" if error else None,
            **trial,
            coupons=[
                self._find("coupon", each.get("coupon"), "discounts")
                for each in params.get("discounts") or []
            ],
            # The default since docs.stripe.com/changelog/clover/2025-09-30/billing-mode-default-flexible.
            billing_mode=params.get("billing_mode", {"type": "flexible"}),
            quantity=integer(item.get("quantity", 1), "quantity"),
            currency=currency,
            automatic_tax={"enabled": taxed},
        )
        if error:
            self._collect(self._by_id[made["latest_invoice"]])
        return made

    def _trial(self, given: Json, least: int = 1) -> Json:
        """A new subscription's trial, as arguments for `subscribe`. Its end is `least` seconds off.

        The longest is from github.com/stripe/stripe-ruby/issues/804.
        """
        days, end = (
            integer(given[name], name) if name in given else None
            for name in ("trial_period_days", "trial_end")
        )
        if days is not None and end is not None:
            raise ApiError("Pass only one of trial_end and trial_period_days.")
        if (days is not None and days < 1) or (end is not None and end < self.now + least):
            raise ApiError("The trial's end is not far enough in the future.")
        if max((days or 0) * DAY, (end or 0) - self.now) > 730 * DAY:
            raise ApiError("The maximum number of trial period days is 730 (2 years).")
        return {"trial_days": days or 0, "trial_until": end}

    def _check_one_currency(self, customer: str, currency: str) -> None:
        """docs.stripe.com/invoicing/multi-currency-customers"""
        for sub in self.state.objects["subscription"].values():
            if sub["customer"] == customer and not sub["ended_at"] and sub["currency"] != currency:
                raise ApiError(
                    "You cannot combine currencies on a single customer. This customer has an "
                    f"active subscription with currency {sub['currency']}."
                )

    def _update(self, sub: Json, params: Json) -> Json:
        if sub["ended_at"] and set(params) - {"metadata", "cancellation_details", "expand"}:
            raise ApiError("A canceled subscription can only update its details and metadata.")
        behavior = params.get("payment_behavior")
        if behavior == "pending_if_incomplete" and (extra := set(params) - PENDING_UPDATE_PARAMS):
            raise ApiError(f"With pending_if_incomplete, these are not supported: {sorted(extra)}")
        if behavior == "pending_if_incomplete" and (
            sub["days_until_due"] or self._pays_by_debit(sub["customer"])
        ):
            raise ApiError("Pending updates do not support this way of paying.")
        if behavior == "pending_if_incomplete" and any(
            "deleted" in i for i in params.get("items", [])
        ):
            raise ApiError("Pending updates support only an item's price and quantity.")

        # Work on a draft, so that a refusal changes nothing.
        draft = copy(sub)
        draft["metadata"] = merged(sub["metadata"], params.get("metadata"))
        lines, bill_now = self._change_items(sub, draft, params)
        self._change_cancellation(draft, params)
        if "pause_collection" in params:
            draft["pause_collection"] = params["pause_collection"] or None
        changes = {name: value for name, value in draft.items() if value != sub[name]}

        # docs.stripe.com/billing/subscriptions/billing-mode/compare, on pending invoice items.
        if is_flexible(sub):
            with_unbilled = behavior != "pending_if_incomplete"
        else:
            with_unbilled = not all(map(shapes.is_proration, lines))
        billed = [*(self.state.pending_lines.get(sub["id"], []) if with_unbilled else []), *lines]
        error = self._card_error(sub["customer"]) if sum(x["amount"] for x in billed) > 0 else None
        if bill_now and error and behavior == "error_if_incomplete":
            raise error

        with self._changing(sub):
            if sub["pending_update"] and "items" in params:
                self._drop_pending_update(sub)
            if not bill_now:
                self.state.pending_lines.setdefault(sub["id"], []).extend(lines)
            elif not self._collect(self._invoice(sub, "subscription_update", lines, with_unbilled)):
                if behavior == "pending_if_incomplete":
                    self.state.pending_updates[sub["id"]] = changes
                    pending = {
                        "expires_at": self.now + 23 * HOUR,
                        "metadata": changes.get("metadata"),
                        "subscription_items": draft["items"]["data"],
                    }
                    changes = {"pending_update": pending}
                else:
                    changes["status"] = "past_due"
            sub |= changes
        return sub

    def _change_items(self, sub: Json, draft: Json, params: Json) -> tuple[list[Json], bool]:
        """The lines that the change costs, and whether they are billed at once."""
        proration = params.get("proration_behavior", "create_prorations")
        items, old = draft["items"]["data"], first_item(sub)
        for change in params.get("items", []):
            item = next((each for each in items if each["id"] == change.get("id")), None)
            if item is None and "id" in change:
                message = f"No such subscription item: '{change['id']}'"
                raise ApiError(message, code="resource_missing", param="items")
            if item is None:  # without an id, Stripe adds an item beside the old one
                period = old["current_period_start"], old["current_period_end"]
                items.append(item := shapes.subscription_item(sub["id"], None, *period))
            if "price" in change or item["price"] is None:
                item["price"] = copy(self._find("price", change.get("price"), "items"))
                taxed = sub["automatic_tax"]["enabled"]
                self._check_billable(item["price"], sub["currency"], taxed)
            item["quantity"] = integer(change.get("quantity", item["quantity"]), "quantity")
            if change.get("deleted") == "true":
                items.remove(item)
        anchored = params.get("billing_cycle_anchor") == {"type": "now"}
        at = self._proration_date(sub, params)
        if items == sub["items"]["data"] and not anchored:
            return [], False
        if len({step(0, item["price"]["recurring"]) for item in items}) != 1:
            raise ApiError("A subscription needs items, all with one interval.", param="items")
        if sub["status"] == "trialing":
            return [], False
        credit = self._prorations(sub, -1, at) if proration != "none" else []
        recurring = items[0]["price"]["recurring"]
        new_interval = recurring != old["price"]["recurring"]
        if anchored or (new_interval and not is_flexible(sub)):
            draft["billing_cycle_anchor"] = self.now
            self._set_period(draft, self.now, step(self.now, recurring))
            # docs.stripe.com/billing/subscriptions/billing-mode/compare: in flexible mode, a new
            # anchor alone bills no period, and only prorates the time that it adds.
            if is_flexible(sub) and priced_items(draft) == priced_items(sub):
                if proration == "none":
                    return [], False
                return credit + self._prorations(draft, 1), True
            return credit + self._period_lines(draft), True
        if new_interval:  # flexible mode never moves the anchor by itself
            end = period_end(sub["billing_cycle_anchor"], recurring, self.now)
            self._set_period(draft, old["current_period_start"], end)
        if proration == "none":
            return [], False
        return credit + self._prorations(draft, 1, at), proration == "always_invoice"

    def _proration_date(self, sub: Json, params: Json) -> int | None:
        if "proration_date" not in params:
            return None
        # Not in the reference. Stripe's own words, as users report them from sandboxes.
        if "billing_cycle_anchor" in params:
            raise ApiError("You cannot specify `proration_date` when `billing_cycle_anchor=now`")
        at, item = integer(params["proration_date"], "proration_date"), first_item(sub)
        if not item["current_period_start"] <= at <= item["current_period_end"]:
            raise ApiError("proration_date must be within the current period.")
        return at

    def _change_cancellation(self, draft: Json, params: Json) -> None:
        given = [name for name in ("cancel_at", "cancel_at_period_end") if name in params]
        end = first_item(draft)["current_period_end"]
        if not given:
            if draft["cancel_at_period_end"]:
                draft["cancel_at"] = end
            return
        if draft["schedule"]:
            raise ApiError(
                f"The subscription is managed by the subscription schedule `{draft['schedule']}`, "
                "so its cancellation cannot be changed directly. Update the schedule instead."
            )
        if len(given) == 2:
            raise ApiError("Pass only one of cancel_at and cancel_at_period_end.")
        value = params[given[0]]
        if value in ("true", "min_period_end", "max_period_end"):
            at = end
        elif value == "false":  # this does not undo a date that was set through cancel_at
            at = None if draft["cancel_at_period_end"] else draft["cancel_at"]
        else:
            at = integer(value, "cancel_at") if value else None
        draft["cancel_at"], draft["cancel_at_period_end"] = at, value == "true"
        draft["canceled_at"] = (draft["canceled_at"] or self.now) if at else None
        draft["cancellation_details"]["reason"] = "cancellation_requested" if at else None

    def _cancel(self, sub: Json, params: Json) -> Json:
        if sub["ended_at"]:
            message = f"No such subscription: '{sub['id']}'"
            raise ApiError(message, 404, code="resource_missing", param="id")
        if sub["status"] == "incomplete":
            self._expire_incomplete(sub)
            return sub
        credit = self._prorations(sub, -1) if params.get("prorate") == "true" else []
        if params.get("invoice_now") == "true" and (
            credit or self.state.pending_lines.get(sub["id"])
        ):
            self._collect(self._invoice(sub, "subscription_update", credit))
        sub |= {"cancel_at": None, "cancel_at_period_end": False, "canceled_at": self.now}
        self._end(sub)
        return sub

    def _end(self, sub: Json, reason: str = "cancellation_requested") -> None:
        # The invoice of a pending update stays open, as all of a canceled subscription's do.
        self.state.pending_updates.pop(sub["id"], None)
        sub |= {"pending_update": None, "status": "canceled", "ended_at": self.now}
        sub["canceled_at"] = sub["canceled_at"] or self.now
        sub["cancellation_details"]["reason"] = reason
        if schedule := self._by_id.get(sub["schedule"]):
            schedule |= {"status": "canceled", "canceled_at": self.now, "current_phase": None}
            self._emit("subscription_schedule.canceled", schedule)
        self._emit("customer.subscription.deleted", sub)

    def _expire_incomplete(self, sub: Json) -> None:
        self._void(self._by_id[sub["latest_invoice"]])
        with self._changing(sub):
            sub |= {"status": "incomplete_expired", "ended_at": self.now}

    def _drop_pending_update(self, sub: Json) -> None:
        self._void(self._by_id[sub["latest_invoice"]])
        del self.state.pending_updates[sub["id"]]
        sub["pending_update"] = None

    def _renew(self, sub: Json, start: int) -> None:
        recurring = first_item(sub)["price"]["recurring"]
        self._set_period(sub, start, period_end(sub["billing_cycle_anchor"], recurring, start))
        if sub["status"] == "trialing":
            sub["status"] = "active"
        invoice = self._invoice(sub, "subscription_cycle", self._period_lines(sub))
        if sub["pause_collection"]:
            self._void(invoice)
        elif sub["status"] != "unpaid":
            is_overdue = sub["status"] == "past_due" and invoice["due_date"]
            sub["status"] = "active" if self._collect(invoice) and not is_overdue else "past_due"

    @staticmethod
    def _set_period(sub: Json, start: int, end: int) -> None:
        for item in sub["items"]["data"]:
            item |= {"current_period_start": start, "current_period_end": end}
