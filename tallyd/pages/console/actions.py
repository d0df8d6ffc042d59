"""What support can do to an account. Each action calls the function that its command calls."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import ClassVar

from billing.accounts import adjustments, packs
from billing.accounts.legacy_state import parse_iso_time
from billing.accounts.overview import AccountView
from billing.accounts.timeline import audit_reason
from billing.catalog.model import Catalog
from billing.context import Context
from billing.errors import InvalidInput
from billing.plumbing.formatting import DEFAULT_LOCALE, format_money
from billing.purchases import cancellation, refunds
from billing.subscriptions.sync.accounts import sync_account
from tallyd.pages.filters import Formatter, sentence

Values = Mapping[str, str]
_FORMAT = Formatter(None)


@dataclass(frozen=True)
class Field:
    name: str
    label: str
    hint: str = ""
    # By value. Without any, it is a line of text.
    choices: Mapping[str, str] = field(default_factory=dict)
    required: bool = True


_UNTIL = Field(
    "until",
    "Until",
    "A date such as 2027-12-31, in UTC. Leave it empty for no end.",
    required=False,
)


def _until(values: Values) -> datetime | None:
    try:
        return parse_iso_time(values["until"]) if values["until"] else None
    except ValueError as error:
        raise InvalidInput("invalid_request", f"until {error}.") from None


def _integer(values: Values, name: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}|[0-9]{1,3}(,[0-9]{3}){1,5}", text := values[name]):
        raise InvalidInput("invalid_request", f"{name} must be a whole number, not {text[:40]!r}.")
    return int(text.replace(",", ""))


@dataclass
class Action:
    ctx: Context
    account: AccountView
    catalog: Catalog

    key: ClassVar[str]
    title: ClassVar[str]
    about: ClassVar[str]
    moves_money: ClassVar[bool] = False

    def is_offered(self) -> bool:
        return True

    def fields(self) -> list[Field]:
        return []

    async def preview(self) -> list[str]:
        """What to know before filling the form in."""
        return []

    async def consequence(self, values: Values) -> tuple[str, str]:
        """What an action that moves money will do, and the label of the button that confirms it."""
        raise NotImplementedError

    async def perform(self, values: Values) -> str:
        raise NotImplementedError

    def _meters(self) -> dict[str, str]:
        return {name: sentence(self.catalog.meter_label(name)) for name in self.catalog.meters}

    def _is_billed(self) -> bool:
        subscription = self.account.subscription
        is_running = subscription is not None and subscription.status not in (
            "canceled",
            "incomplete_expired",
        )
        return is_running and self.ctx.settings.stripe_secret_key is not None


class ExtendTrial(Action):
    key, title = "extend-trial", "Extend trial"
    about = "Adds days to the trial. If it has already ended, they count from now."

    def is_offered(self) -> bool:
        status = self.account.status
        has_plan = status in ("active", "past_due") or (status == "trialing" and self._is_billed())
        return bool(self.catalog.trial and self.catalog.trial.plan) and not has_plan

    def fields(self) -> list[Field]:
        return [Field("days", "Days")]

    async def perform(self, values: Values) -> str:
        days = _integer(values, "days")
        await adjustments.extend_trial(self.ctx, self.account.id, days, values["reason"])
        return f"The trial was extended by {_FORMAT.counted(days, 'day')}."


class Grant(Action):
    key, title = "grant", "Grant units"
    about = "Adds free units to a quota. They expire when the quota resets."

    def is_offered(self) -> bool:
        return bool(self.catalog.meters)

    def fields(self) -> list[Field]:
        return [Field("meter", "Meter", choices=self._meters()), Field("quantity", "Quantity")]

    async def perform(self, values: Values) -> str:
        meter, quantity = values["meter"], _integer(values, "quantity")
        await adjustments.grant_units(self.ctx, self.account.id, meter, quantity, values["reason"])
        return f"Granted {quantity:,} {self.catalog.meter_label(meter)}."


class GivePack(Action):
    key, title = "give-pack", "Give a pack"
    about = "Gives a prepaid pack for free. Its units carry over when the quota resets."

    def is_offered(self) -> bool:
        return bool(self.catalog.packs)

    def fields(self) -> list[Field]:
        catalog = self.catalog
        choices = {
            key: f"{catalog.pack_name(key, DEFAULT_LOCALE)}: "
            f"{pack.quantity:,} {catalog.meter_label(pack.meter)}"
            for key, pack in catalog.packs.items()
        }
        own = "Leave it empty for the pack's own."
        return [
            Field("pack", "Pack", choices=choices),
            Field("quantity", "Quantity", own, required=False),
            Field("until", "Until", f"A date such as 2027-12-31, in UTC. {own}", required=False),
        ]

    async def perform(self, values: Values) -> str:
        key, units = values["pack"], _integer(values, "quantity") if values["quantity"] else None
        await packs.give_pack(
            self.ctx,
            self.account.id,
            key,
            values["reason"],
            quantity=units,
            expires_at=_until(values),
        )
        return f"The pack {self.catalog.pack_name(key, DEFAULT_LOCALE, units)} was given."


class AssignPlan(Action):
    key, title = "assign-plan", "Assign a plan"
    about = (
        "Sets the plan by hand, for example for a custom contract. Stripe keeps charging "
        "any existing subscription."
    )

    def fields(self) -> list[Field]:
        plans = {key: self.catalog.plan_name(key) for key in self.catalog.plans}
        # No plan can have this key.
        return [
            Field("plan", "Plan", choices=plans | {"-": "None: remove the assigned plan"}),
            _UNTIL,
        ]

    async def perform(self, values: Values) -> str:
        plan = None if values["plan"] == "-" else values["plan"]
        await adjustments.assign_plan(
            self.ctx, self.account.id, plan, values["reason"], _until(values)
        )
        return (
            f"{self.catalog.plan_name(plan)} was assigned." if plan else "No plan is assigned now."
        )


class Override(Action):
    key, title = "override", "Override a limit"
    about = (
        "Sets a custom quota, limit or feature for this account. It stays in place across plan "
        "changes, until it ends or you remove it."
    )

    def is_offered(self) -> bool:
        return bool(self.fields()[0].choices)

    def fields(self) -> list[Field]:
        hint = (
            "A whole number, or “unlimited”. For a feature, “true” or “false”. "
            "Leave it empty to remove the override."
        )
        features = {f"features.{n}": f"Feature: {n}" for n in self.catalog.feature_names()}
        limits = {f"limits.{n}": sentence(n.replace("_", " ")) for n in self.catalog.limit_names()}
        return [
            Field("meter", "Quota or limit", choices=self._meters() | limits | features),
            Field("limit", "New value", hint, required=False),
            _UNTIL,
        ]

    async def perform(self, values: Values) -> str:
        id, meter, reason = self.account.id, values["meter"], values["reason"]
        label = self.catalog.meter_label(meter.removeprefix("limits."))
        feature = meter.removeprefix("features.") if meter.startswith("features.") else None
        if not (given := values["limit"].lower()):
            await adjustments.remove_override(self.ctx, id, meter, reason)
            if feature:
                return f"The feature {feature} follows the plan again."
            return f"The override was removed. The plan's limit of {label} applies again."
        words = adjustments.OVERRIDE_WORDS
        limit = words[given] if given in words else _integer(values, "limit")
        await adjustments.override_quota(self.ctx, id, meter, limit, reason, _until(values))
        if isinstance(limit, bool):
            return f"The feature {feature} is now {'on' if limit else 'off'}."
        return f"The limit of {label} is now {'unlimited' if limit is None else f'{limit:,}'}."


class Sync(Action):
    key, title = "sync", "Sync with Stripe"
    about = (
        "Fetches this account's subscriptions and invoices from Stripe and updates tallyd "
        "to match. Nothing changes in Stripe."
    )

    def is_offered(self) -> bool:
        return self.ctx.settings.stripe_secret_key is not None

    async def perform(self, values: Values) -> str:
        found = await sync_account(self.ctx, self.account.id)
        what = f"Synced with Stripe, with {_FORMAT.counted(len(found), 'correction')}"
        await audit_reason(self.ctx, self.account.id, "synced", what, values["reason"])
        return f"{what}."


class Cancel(Action):
    key, title, moves_money = "cancel", "Cancel subscription", True
    about = "Cancels all of the account's subscriptions in Stripe. No refund is issued."

    def is_offered(self) -> bool:
        return self._is_billed()

    def fields(self) -> list[Field]:
        return [
            Field(
                "when",
                "When",
                choices={"later": "At the end of the billing period", "now": "Immediately"},
            )
        ]

    async def consequence(self, values: Values) -> tuple[str, str]:
        if values["when"] == "now":
            return (
                "The subscription ends now, and this cannot be undone. Unused time that was paid "
                "for becomes a credit in Stripe.",
                "Cancel now",
            )
        if unpaid := await cancellation.ending_early(self.ctx, self.account.id):
            return (
                f"Canceling ends {', '.join(unpaid)} now, because the current period is not paid "
                "for. This cannot be undone. Any other subscription ends with its period.",
                "Cancel now",
            )
        end = self.account.subscription and self.account.subscription.current_period_end
        when = f"on {_FORMAT.date(end)}" if end else "at the end of its billing period"
        return f"The subscription ends {when} and will not renew.", "Cancel at period end"

    async def perform(self, values: Values) -> str:
        at_once = values["when"] == "now"
        is_early = at_once or await cancellation.ending_early(self.ctx, self.account.id)
        await cancellation.cancel(self.ctx, self.account.id, immediately=at_once)
        what = "Canceled immediately" if is_early else "Canceled at period end"
        await audit_reason(self.ctx, self.account.id, "canceled_by_ops", what, values["reason"])
        return f"{what}."


class Refund(Action):
    key, title, moves_money = "refund", "Refund", True
    about = (
        "Refunds the customer according to the catalog's [refunds] policy, and cancels the "
        "subscription immediately."
    )

    def is_offered(self) -> bool:
        return self._is_billed() and self.catalog.refunds is not None

    async def preview(self) -> list[str]:
        return [(await self.consequence({}))[0]]

    async def consequence(self, values: Values) -> tuple[str, str]:
        quote = await refunds.refund(self.ctx, self.account.id, dry_run=True)
        amount = format_money(quote.amount, quote.currency)
        said = (
            f"The customer gets {amount} back, and the subscription ends now. {quote.explanation}"
        )
        return said, f"Refund {amount}"

    async def perform(self, values: Values) -> str:
        done = await refunds.refund(self.ctx, self.account.id, values["reason"])
        return f"Refunded {format_money(done.amount, done.currency)}, and ended the subscription."


ACTIONS = {
    kind.key: kind
    for kind in (ExtendTrial, Grant, GivePack, AssignPlan, Override, Sync, Cancel, Refund)
}
