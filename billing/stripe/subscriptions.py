"""Changing and cancelling a subscription at Stripe, and previewing the invoice for a change."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

from billing.errors import BillingError, PassingFault
from billing.stripe.client import Stripe, StripeRefusal, idempotent
from billing.stripe.fields import Json, entries, id_of, metadata, part
from billing.stripe.models import ENDED, INSTANCE_KEY
from billing.stripe.reads import invoice_lines

if TYPE_CHECKING:
    from stripe import RequestOptions, Subscription, SubscriptionSchedule
    from stripe.params import SubscriptionUpdateParams

# It says what a change has charged, or where the customer can pay for it.
_WITH_INVOICE: Any = {"expand": ["latest_invoice"]}
# Stripe's codes for a card that needs 3-D Secure.
_NEEDS_AUTHENTICATION = (
    "subscription_payment_intent_requires_action",
    "invoice_payment_intent_requires_action",
    "authentication_required",
)


class Item(NamedTuple):
    # Of the subscription's item that it continues. None for a new one.
    id: str | None
    price: str
    quantity: int


@dataclass(frozen=True)
class Update:
    """A change of a subscription's items, as both the change and its preview send it."""

    # All that the subscription is to have.
    items: tuple[Item, ...]
    proration: str
    new_period: bool = False
    # Stripe's `payment_behavior`.
    if_declined: str | None = None
    # Unix seconds. None is the moment at which Stripe gets the request.
    prorated_at: int | None = None
    # How a trial starts a new period.
    ends_trial: bool = False

    @property
    def is_billed_now(self) -> bool:
        return self.new_period or self.proration == "always_invoice"

    def at(self, moment: int, subscription: Json) -> "Update":
        """The update prorated from this moment, where Stripe allows that.

        It refuses `proration_date` beside `billing_cycle_anchor`. Only classic billing mode starts
        a new period without being told to.
        """
        if self.proration == "none" or (self.new_period and not _is_classic(subscription)):
            return self
        items = entries(subscription["items"])
        start = max(item["current_period_start"] for item in items)
        end = min(item["current_period_end"] for item in items)
        return replace(self, prorated_at=moment) if start <= moment < end else self

    def params(self, subscription: Json) -> dict[str, Any]:
        params: dict[str, Any] = {"proration_behavior": self.proration}
        if changes := item_changes(subscription, self.items):
            params["items"] = changes
        if self.ends_trial:
            params["trial_end"] = "now"
        elif self.prorated_at:
            params["proration_date"] = self.prorated_at
        elif self.new_period:
            params["billing_cycle_anchor"] = {"type": "now"}
        return params

    def is_awaited(self, subscription: Json) -> bool:
        """Whether this update is the subscription's pending update."""
        waiting = entries(part(subscription, "pending_update").get("subscription_items"))
        return bool(waiting) and all(
            any(
                id_of(each.get("price")) == change.get("price")
                and each.get("quantity") in (None, change.get("quantity"))
                for each in waiting
            )
            for change in item_changes(subscription, self.items)
        )


class SubscriptionEditor:
    """Edits one subscription, as last fetched. `key` gives the idempotency key for a step."""

    def __init__(self, stripe: Stripe, key: Callable[[str], str], read: "Subscription") -> None:
        self._stripe, self._key, self._now = stripe, key, read
        self.id = read.id

    @classmethod
    async def open(cls, stripe: Stripe, key: Callable[[str], str], id: str) -> "SubscriptionEditor":
        read = await stripe.call(lambda v1: v1.subscriptions.retrieve_async(id, _WITH_INVOICE))
        return cls(stripe, key, read)

    @property
    def status(self) -> str:
        return self._now.status

    @property
    def body(self) -> dict[str, Any]:
        return self._now.to_dict(for_json=True)

    @property
    def currency(self) -> str:
        return self._now.currency

    @property
    def latest_invoice(self) -> Json:
        return part(self.body, "latest_invoice")

    @property
    def payment_url(self) -> str | None:
        """The invoice's page, if the subscription or its pending update waits for that payment."""
        waits = self._now.pending_update or self.status == "incomplete"
        return self.latest_invoice.get("hosted_invoice_url") if waits else None

    def _options(self, step: str) -> "RequestOptions":
        return idempotent(self._key(f"{step}-{self.id}"))

    async def _read_again(self) -> None:
        self._now = await self._stripe.call(
            lambda v1: v1.subscriptions.retrieve_async(self.id, _WITH_INVOICE)
        )

    async def _update(self, step: str, params: "SubscriptionUpdateParams") -> None:
        self._now = await self._stripe.call(
            lambda v1: v1.subscriptions.update_async(
                self.id, params | _WITH_INVOICE, self._options(step)
            ),
            slow=True,
        )

    async def release_schedule(self) -> None:
        if schedule := id_of(self.body.get("schedule")):
            await self._stripe.call(
                lambda v1: v1.subscription_schedules.release_async(
                    schedule, options=self._options(f"release-{schedule}")
                )
            )
            await self._read_again()

    async def void_pending_update(self) -> None:
        """Voids a pending update's invoice, which can be charged until then and may just have been."""
        if not self._now.pending_update or not (invoice := id_of(self.body["latest_invoice"])):
            return
        try:
            await self._stripe.call(
                lambda v1: v1.invoices.void_invoice_async(invoice, options=self._options("void"))
            )
        except StripeRefusal:
            await self._read_again()
            if self._now.pending_update:
                raise
        else:
            await self._read_again()

    async def undo_cancellation(self) -> None:
        """Revokes a cancellation, and an upgrade that awaits payment."""
        await self.void_pending_update()
        if self._now.cancel_at or self._now.cancel_at_period_end:
            await self.release_schedule()
        if self._now.cancel_at_period_end:
            await self._update("resume", {"cancel_at_period_end": False})
        elif self._now.cancel_at:
            await self._update("resume", {"cancel_at": ""})

    async def before_ending(self) -> None:
        # An invoice that cannot be voided must not keep anyone from leaving.
        with suppress(StripeRefusal):
            await self.void_pending_update()

    async def schedule_cancellation(self) -> None:
        await self.before_ending()
        await self.release_schedule()
        await self._update("cancel", {"cancel_at_period_end": True})

    async def end_now(self, *, credit: bool) -> None:
        """Cancels at once. Stripe ignores idempotency keys here, so it refuses a repeat."""
        await self.before_ending()
        try:
            await self._stripe.call(
                lambda v1: v1.subscriptions.cancel_async(
                    self.id, {"prorate": credit, "invoice_now": credit}, self._options("end")
                ),
                slow=True,
            )
        except (StripeRefusal, PassingFault):
            await self._read_again()
            if self._now.status not in ENDED:
                raise

    @property
    def period(self) -> tuple[int, int]:
        """The current period's start and end, in Unix seconds."""
        item = max(entries(self.body["items"]), key=lambda each: each["current_period_end"])
        return item["current_period_start"], item["current_period_end"]

    async def change_now(self, update: Update, tags: dict[str, str]) -> None:
        """Makes the update. If the card needs 3-D Secure, it becomes a pending update."""
        try:
            await self._change_items("upgrade", update, tags)
        except StripeRefusal as refusal:
            if refusal.stripe_code not in _NEEDS_AUTHENTICATION:
                raise
            await self._drop_items(update)
            waiting = replace(update, if_declined="pending_if_incomplete")
            await self._change_items("confirm", waiting, tags)

    async def _drop_items(self, update: Update) -> None:
        """Removes the items that the update gives up, which a pending update cannot do.

        Their credit goes to the customer's balance, so that the update's invoice is lower by it,
        as its preview was.
        """
        dropped = [each for each in item_changes(self.body, update.items) if each.get("deleted")]
        if not dropped:
            return
        params: Any = {"items": dropped, "proration_behavior": update.proration}
        if update.prorated_at:
            params["proration_date"] = update.prorated_at
        try:
            await self._update("drop", params | {"payment_behavior": "error_if_incomplete"})
        except StripeRefusal as refusal:
            if refusal.stripe_code not in _NEEDS_AUTHENTICATION:
                raise
            # Earlier prorations outweigh the credit. Both wait for the next invoice.
            await self._update("drop-later", params | {"proration_behavior": "create_prorations"})

    async def _change_items(self, step: str, update: Update, tags: dict[str, str]) -> None:
        params: Any = update.params(self.body)
        if tags:
            params["metadata"] = tags
        if update.if_declined:
            params["payment_behavior"] = update.if_declined
        before = self.body
        try:
            await self._update(step, params)
        except PassingFault:
            # The answer may be all that was lost, with the card charged.
            await self._read_again()
            is_made = {item[1:] for item in current_items(self.body)} == {
                i[1:] for i in update.items
            }
            is_new = self.body.get("pending_update") != before.get("pending_update")
            if not is_made and not (is_new and update.is_awaited(self.body)):
                raise

    async def schedule_change(
        self, items: Sequence[Item], months: int | None, tags: dict[str, str]
    ) -> None:
        """Schedules new items for the period's end. `months` is the new period, if it changes."""
        try:
            # One may be there from an earlier change, or from an attempt that stopped half-way.
            schedule = await self._schedule() or await self._stripe.call(
                lambda v1: v1.subscription_schedules.create_async(
                    {"from_subscription": self.id}, self._options("schedule")
                )
            )
            params = await self._schedule_params(schedule, items, months, tags)
            if instance := metadata(self.body).get(INSTANCE_KEY):
                params["metadata"] = {INSTANCE_KEY: instance}
            await self._stripe.call(
                lambda v1: v1.subscription_schedules.update_async(
                    schedule.id, params, self._options("phases")
                )
            )
        except BillingError:
            with suppress(BillingError):
                await self._release_bare_schedule()
            raise

    async def preview_next_phase(self, items: Sequence[Item]) -> "InvoicePreview":
        """The next invoice, if the schedule's next phase had these items of the same interval."""
        if (schedule := await self._schedule()) is None:
            return await preview_update(self._stripe, self.body, Update(tuple(items), "none"))
        details = await self._schedule_params(schedule, items, None, {})
        return await _preview(self._stripe, {"schedule": schedule.id, "schedule_details": details})

    async def _schedule(self) -> "SubscriptionSchedule | None":
        if (id := id_of(self.body.get("schedule"))) is None:
            return None
        return await self._stripe.call(lambda v1: v1.subscription_schedules.retrieve_async(id))

    async def _release_bare_schedule(self) -> None:
        """Releases a schedule that has no change to make, since it would still block the portal."""
        await self._read_again()
        schedule = await self._schedule()
        if schedule and schedule.current_phase and schedule.end_behavior == "release":
            ends = schedule.current_phase.end_date
            if all(each.start_date < ends for each in schedule.phases):
                await self.release_schedule()

    async def _with_discounts(self) -> Json:
        """The subscription with its discounts expanded, which then say when they end."""
        body = self.body
        if not any(each.get("discounts") for each in (body, *entries(body["items"]))):
            return body
        read = await self._stripe.call(
            lambda v1: v1.subscriptions.retrieve_async(
                self.id, {"expand": ["discounts", "items.data.discounts"]}
            )
        )
        return read.to_dict(for_json=True)

    async def _schedule_params(
        self,
        schedule: "SubscriptionSchedule",
        items: Sequence[Item],
        months: int | None,
        tags: dict[str, str],
    ) -> Any:
        body, (start, end) = await self._with_discounts(), self.period
        start = schedule.current_phase.start_date if schedule.current_phase else start
        current, coming = phase(body, current_items(body), start), phase(body, items, end)
        current |= {"start_date": start, "end_date": end}
        is_trial = self._now.status == "trialing"
        if is_trial and self._now.trial_end:
            current["trial_end"] = self._now.trial_end
        every = part(entries(body["items"])[0], "price", "recurring")
        coming["duration"] = {name: every[name] for name in ("interval", "interval_count")}
        if months:
            coming["duration"] = {"interval": "month", "interval_count": months}
        # In flexible billing mode a new interval neither starts nor bills a period by itself.
        if months and not is_trial:
            coming["billing_cycle_anchor"] = "phase_start"
        coming["metadata"] |= tags
        return {
            "phases": [current, coming],
            "end_behavior": "release",
            "proration_behavior": "none",
        }

    async def create_sibling(self, item: Item, tags: dict[str, str]) -> "SubscriptionEditor":
        """Creates a subscription that is paid for as this one is. A declined card makes none.

        One that needs 3-D Secure makes an incomplete one, whose invoice the customer can confirm.
        """
        body = self.body
        params: Any = {
            "customer": id_of(body["customer"]),
            "items": item_changes({"items": []}, [item]),
            "metadata": tags,
            "automatic_tax": {"enabled": self._now.automatic_tax.enabled},
            "default_tax_rates": ids(body.get("default_tax_rates")),
            "currency": self.currency,
        }
        for name in ("collection_method", "days_until_due", "default_payment_method"):
            if body.get(name) is not None:
                params[name] = body[name]

        async def create(behavior: str) -> "Subscription":
            given = params | _WITH_INVOICE | {"payment_behavior": behavior}
            return await self._stripe.call(
                lambda v1: v1.subscriptions.create_async(given, self._options(behavior)), slow=True
            )

        try:
            made = await create("error_if_incomplete")
        except StripeRefusal as refusal:
            if refusal.stripe_code not in _NEEDS_AUTHENTICATION:
                raise
            made = await create("allow_incomplete")
        return SubscriptionEditor(self._stripe, self._key, made)


@dataclass(frozen=True)
class InvoicePreview:
    currency: str
    total: int
    # Of the total: prorations and other items that are no period's own charge.
    extras: int
    # The customer's. A credit is negative.
    balance: int


def _is_classic(subscription: Json) -> bool:
    return part(subscription, "billing_mode").get("type") == "classic"


def defers_earlier_prorations(subscription: Json, update: Update) -> bool:
    """Whether earlier prorations wait for the next invoice, though the update is billed at once."""
    if _is_classic(subscription):
        return not update.new_period
    return update.if_declined == "pending_if_incomplete"


def item_changes(subscription: Json, items: Sequence[Item]) -> list[dict[str, Any]]:
    old = {each["id"]: each for each in entries(subscription["items"])}
    changes: list[dict[str, Any]] = []
    for item in items:
        had = old.pop(item.id, {})
        if (id_of(had.get("price")), _quantity(had)) != (item.price, item.quantity):
            # Stripe sets the quantity back to 1 unless it is restated.
            change = {"price": item.price, "quantity": item.quantity}
            changes.append({"id": item.id, **change} if item.id else change)
    return changes + [{"id": id, "deleted": True} for id in old]


def _quantity(item: Json) -> int:
    quantity: int = 1 if item.get("quantity") is None else item["quantity"]
    return quantity


def phase(subscription: Json, items: Sequence[Item], start: int) -> dict[str, Any]:
    """A schedule's phase with these items. What a phase does not restate, the subscription loses."""
    old = {each["id"]: each for each in entries(subscription["items"])}
    restated = []
    for item in items:
        had = old.get(item.id, {})
        entry: dict[str, Any] = {
            "price": item.price,
            "discounts": _lasting_discounts(had, start),
            "tax_rates": ids(had.get("tax_rates")),
            "metadata": metadata(had),
        }
        # A metered price has none.
        if not had or had.get("quantity") is not None:
            entry["quantity"] = item.quantity
        restated.append(entry)
    found = {
        "items": restated,
        "discounts": _lasting_discounts(subscription, start),
        "currency": subscription["currency"],
        "default_tax_rates": ids(subscription.get("default_tax_rates")),
        "metadata": metadata(subscription),
    }
    if part(subscription, "automatic_tax").get("enabled"):
        found["automatic_tax"] = {"enabled": True}
    return found


def _lasting_discounts(holder: Json, start: int) -> list[dict[str, str]]:
    """A subscription's or item's discounts for a phase. Stripe refuses one that is over by then."""
    discounts = entries(holder.get("discounts"))
    lasting = [each for each in discounts if (part(each).get("end") or inf) > start]
    return [{"discount": id} for id in ids(lasting)]


def current_items(subscription: Json) -> tuple[Item, ...]:
    return tuple(
        Item(each["id"], str(id_of(each["price"])), _quantity(each))
        for each in entries(subscription["items"])
    )


def ids(given: Sequence[object] | None) -> list[str]:
    return [id for each in given or () if (id := id_of(each))]


async def can_bill_in(stripe: Stripe, price: str, currency: str) -> bool:
    """Whether the price has this currency. If it cannot be read, Stripe is left to say."""
    try:
        read = await stripe.call(
            lambda v1: v1.prices.retrieve_async(price, {"expand": ["currency_options"]})
        )
    except StripeRefusal:
        return True
    return currency in (read.currency, *part(read.to_dict(for_json=True), "currency_options"))


async def preview_update(
    stripe: Stripe, subscription: Json, update: Update, discounts: Sequence[str] | None = None
) -> InvoicePreview:
    """The invoice that the update makes at once, or else the next. `discounts` are those that last."""
    details = update.params(subscription)
    if subscription.get("cancel_at_period_end"):
        details["cancel_at_period_end"] = False
    elif subscription.get("cancel_at"):
        details["cancel_at"] = ""
    params = {"subscription": subscription["id"], "subscription_details": details}
    if discounts is not None and list(discounts) != ids(subscription.get("discounts")):
        params["discounts"] = [{"discount": id} for id in discounts] or ""
    return await _preview(stripe, {"customer": id_of(subscription["customer"])} | params)


async def preview_new_subscription(
    stripe: Stripe, subscription: Json, item: Item
) -> InvoicePreview:
    details = {
        "items": item_changes({"items": []}, [item]),
        "default_tax_rates": ids(subscription.get("default_tax_rates")),
    }
    taxed = {"enabled": bool(part(subscription, "automatic_tax").get("enabled"))}
    currency = subscription["currency"]
    params = {"subscription_details": details, "automatic_tax": taxed, "currency": currency}
    return await _preview(stripe, {"customer": id_of(subscription["customer"])} | params)


async def _preview(stripe: Stripe, params: Any) -> InvoicePreview:
    made = await stripe.call(lambda v1: v1.invoices.create_preview_async(params), slow=True)
    extras = sum(_net(line) for line in await invoice_lines(stripe, made) if _is_extra(line))
    return InvoicePreview(
        made.currency, made.total, extras, made.to_dict().get("starting_balance") or 0
    )


def _is_extra(line: Json) -> bool:
    return part(line, "parent", "subscription_item_details").get("proration") is not False


def _net(line: Json) -> int:
    off = sum(each["amount"] for each in entries(line.get("discount_amounts")))
    taxes = (t for t in entries(line.get("taxes")) if t.get("tax_behavior") == "exclusive")
    return int(line["amount"] - off + sum(tax["amount"] for tax in taxes))
