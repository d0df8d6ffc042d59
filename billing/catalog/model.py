"""The catalog's sections and keys, and lookups in them."""

from collections.abc import Mapping
from datetime import UTC, date, datetime
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

import orjson
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationError,
)

from billing.errors import InvalidInput, NewerVersion, suggestion
from billing.plumbing.formatting import format_number, parse_locale
from tallyd_client.events import MAX_QUANTITY

Interval = Literal["monthly", "quarterly", "annual"]
MONTHS: dict[Interval, int] = {"monthly": 1, "quarterly": 3, "annual": 12}
# How a subscription is billed. Stripe allows more than the catalog sells.
BillingInterval = Literal["monthly", "quarterly", "annual", "other"]
WindowRule = Literal["30d", "calendar_month", "billing_month"]
Aggregation = Literal["sum", "unique_users", "latest"]
Per = Literal["hour", "day", "week", "window"]
Each = Literal["account", "workspace", "user"]


def _unlimited(value: object) -> object:
    if isinstance(value, str):
        if value.lower() != "unlimited":
            raise ValueError(f'must be a number without quotes, or "unlimited", not {value!r}')
        return None
    return value


def _utc_time(value: object) -> datetime:
    """A date or time of TOML, or the text as which it is stored. Without a zone it is in UTC."""
    try:
        at = datetime.fromisoformat(str(value) if isinstance(value, str | date) else "")
        return at.astimezone(UTC) if at.tzinfo else at.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise ValueError(f"should be a date such as 2027-03-01, not {value!r}") from None


_NAME = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
_LINE = r"^[^\x00-\x1f]+$"
_SNAKE_CASE = r"^[a-z][a-z0-9_]{0,39}$"
_CURRENCY = r"^[A-Za-z]{3}$"
PATTERNS = {
    _NAME: "should be 1 to 64 letters, digits, dots, dashes or underscores",
    _LINE: "should be one line of text",
    _SNAKE_CASE: "should be a snake_case name",
    _CURRENCY: "should be a three-letter code such as usd",
}

# Names go into Redis keys and the gate's replies, so they keep to a small alphabet.
Name = Annotated[str, StringConstraints(pattern=_NAME)]
Text = Annotated[str, StringConstraints(pattern=_LINE)]
Currency = Annotated[str, StringConstraints(pattern=_CURRENCY, to_lower=True)]
Amount = Annotated[int, Field(ge=0, le=MAX_QUANTITY)]
Days = Annotated[int, Field(ge=0, le=36_500)]
Allowance = Annotated[Amount | None, BeforeValidator(_unlimited)]
Time = Annotated[datetime, BeforeValidator(_utc_time)]

# So that the gate can still add up a thousand packs exactly.
MAX_PACK = MAX_QUANTITY // 1024

# Also for a trial that Stripe runs, in a catalog that has no [trial].
REMINDER_DAYS = 2
# The longest trial that Stripe runs.
MAX_STRIPE_TRIAL_DAYS = 730


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Trial(Section):
    # Of tallyd's own trial. One that starts at Checkout is of the plan bought.
    plan: str | None = None
    days: Annotated[Days, Field(ge=1)]
    start: Literal["signup", "explicit", "checkout"] = "signup"
    reminder_days: Days = REMINDER_DAYS
    reset_on_subscribe: bool = False
    keep_remaining_days: bool = False


class Alerts(Section):
    thresholds: list[Annotated[int, Field(ge=1, le=1000)]] = [80, 100]


class StripeOptions(Section):
    account_key: Annotated[str, StringConstraints(pattern=_SNAKE_CASE)] = "user_id"
    automatic_tax: bool = False
    # Of the prices that `tallyd stripe setup` makes. None leaves it to Stripe's tax settings.
    tax_behavior: Literal["exclusive", "inclusive"] | None = None
    pack_invoices: bool = False
    pack_promotion_codes: bool = True
    upgrade_proration: Literal["create_prorations", "always_invoice"] = "create_prorations"
    upgrade_quota: Literal["full", "prorated"] = "full"
    unpaid_quota: Literal["renewed", "withheld"] = "renewed"
    managed_payments: bool = False
    # Ids of prices or products.
    ignore_prices: list[Text] = []
    unpaid_days: Days | None = None


class Retention(Section):
    delete_after_days: Days = 90


class Refunds(Section):
    money_back_days: Days = 0
    prorate_annual: bool = False


class Source(Section):
    # Kept as written, `${NAME}` and all, so that no password is stored with the catalog.
    url: Text
    query: str


class Meter(Section):
    label: Text | None = None
    aggregation: Aggregation = "sum"
    grace_percent: Annotated[int, Field(ge=0, le=1000)] = 0
    source: Source | None = None
    # Each unit also counts as this many of those meters.
    costs: dict[str, Amount] = {}


class CapKind(NamedTuple):
    meter: str
    per: Per
    each: Each

    @property
    def key(self) -> str:
        return ":".join(self)


class Cap(Section):
    meter: str
    per: Per
    each: Each = "account"
    limit: Allowance
    # Whether it can be set for one account, workspace or user.
    adjustable: bool = False

    @property
    def kind(self) -> CapKind:
        return CapKind(self.meter, self.per, self.each)


class Rollover(Section):
    """What becomes of a meter's unused quota at a window's end."""

    # The most rolled-over units that an account has at once.
    max: Allowance = None
    windows: Annotated[int, Field(ge=1, le=120)] = 1


class Offer(Section):
    amount: Amount | None = None
    # The first is sold; the rest are still recognised.
    prices: list[Text] = []
    # The amount in each currency other than the catalog's.
    currencies: dict[Currency, Amount] = {}


class Recurring(Section):
    """What is sold by subscription."""

    name: Text | None = None
    monthly: Offer | None = None
    quarterly: Offer | None = None
    annual: Offer | None = None

    @property
    def offers(self) -> dict[Interval, Offer]:
        return {interval: offer for interval in MONTHS if (offer := getattr(self, interval))}


class Grandfathered(Section):
    """Other terms for the accounts that have had a plan since before a date. None is the plan's."""

    before: Time
    until: Time | None = None
    quotas: dict[str, Allowance] | None = None
    quotas_per_seat: dict[str, Amount] | None = None
    limits: dict[Name, Allowance] | None = None
    rate_limits: dict[Name, Allowance] | None = None
    caps: list[Cap] | None = None
    rollover: dict[str, Rollover] | None = None
    gives: list[str] | None = None
    features: list[Name] | None = None
    retention_months: Annotated[int, Field(ge=1, le=1200)] | None = None


class Plan(Recurring):
    for_sale: bool = True
    # The limit that equals the subscription's quantity.
    per_seat: Name | None = None
    quotas: dict[str, Allowance] = {}
    # Each seat adds this to the quota, which starts from 0 if `quotas` leaves the meter out.
    quotas_per_seat: dict[str, Amount] = {}
    limits: dict[Name, Allowance] = {}
    rate_limits: dict[Name, Allowance] = {}
    caps: list[Cap] = []
    rollover: dict[str, Rollover] = {}
    # Packs, of which an account gets each once.
    gives: list[str] = []
    features: list[Name] = []
    retention_months: Annotated[int, Field(ge=1, le=1200)] | None = None
    grandfathered: list[Grandfathered] = []

    @property
    def base_quotas(self) -> dict[str, int | None]:
        """The quotas before any seat is counted."""
        return dict.fromkeys(self.quotas_per_seat, 0) | self.quotas

    def grandfathered_since(self, since: datetime) -> Grandfathered | None:
        """The entry for those who have had the plan since then, whether or not it has ended."""
        fitting = (each for each in self.grandfathered if since < each.before)
        return min(fitting, key=lambda each: each.before, default=None)

    def with_terms(self, old: Grandfathered) -> "Plan":
        """The plan under grandfathered terms. Tables merge by key, and all else replaces."""
        terms = {
            name: getattr(self, name) | given if isinstance(given, dict) else given
            for name, given in old
            if given is not None and name in Plan.model_fields
        }
        return self.model_copy(update=terms)

    @property
    def variants(self) -> list["Plan"]:
        """The plan under its own terms, and under each of its grandfathered ones."""
        return [self, *map(self.with_terms, self.grandfathered)]


class Addon(Recurring):
    """An add-on. Each unit that is bought adds this much to the account's plan."""

    quotas: dict[str, Amount] = {}
    limits: dict[Name, Amount] = {}
    features: list[Name] = []


class Pack(Offer):
    """Units of a meter that are bought once or given, and outlast the window."""

    name: Text | None = None
    meter: str
    quantity: Annotated[int, Field(ge=1, le=MAX_PACK)]
    expires_months: Annotated[int, Field(ge=1, le=1200)] | None = None
    expires_days: Annotated[Days, Field(ge=1)] | None = None
    # Before the plan's quota, or after it.
    spend: Literal["first", "last"] = "last"

    @property
    def is_sold(self) -> bool:
        return bool(self.prices) or self.amount is not None


def interval_key(key: str, interval: Interval) -> str:
    """How metadata names a plan or an add-on together with its interval."""
    return key if interval == "monthly" else f"{key}_{interval}"


def _by_key(goods: Mapping[str, Recurring], given: str) -> tuple[str, Interval] | None:
    given = given.strip().lower()
    for interval in MONTHS:
        key = given.removesuffix(interval_key("", interval))
        if key in goods:
            return key, interval
    return None


def _by_price(goods: Mapping[str, Recurring], price_id: str) -> tuple[str, Interval] | None:
    for key, each in goods.items():
        for interval, offer in each.offers.items():
            if price_id in offer.prices:
                return key, interval
    return None


class Catalog(Section):
    name: Text = "Your app"
    currency: Currency = "usd"
    locale: Annotated[str, AfterValidator(parse_locale)] | None = None
    window: WindowRule = "30d"
    default_plan: str | None = None
    protect_customers: bool = False
    trial: Trial | None = None
    alerts: Alerts = Alerts()
    stripe: StripeOptions = StripeOptions()
    retention: Retention = Retention()
    refunds: Refunds | None = None
    schedules: dict[str, str] = {}
    meters: dict[Name, Meter] = {}
    # From lowest to highest, under lower-case keys.
    plans: Annotated[dict[Name, Plan], Field(min_length=1)]
    addons: dict[Name, Addon] = {}
    packs: dict[Name, Pack] = {}

    @classmethod
    def stored(cls, body: str) -> Self:
        """It was checked when it was deployed, so whatever fails now is a newer version's."""
        try:
            return cls.model_validate(orjson.loads(body))
        except ValidationError as error:
            places = dict.fromkeys(".".join(map(str, fault["loc"])) for fault in error.errors())
            raise NewerVersion(
                "The deployed catalog comes from a newer version of tallyd, and this one cannot "
                f"read {', '.join(list(places)[:5])}. Upgrade this process, or run "
                "`tallyd migrate` with a catalog that it can read."
            ) from None

    def to_store(self) -> str:
        """Without defaults, so that older versions can read a catalog that uses no new key."""
        return self.model_dump_json(exclude_defaults=True)

    def rank(self, plan: str | None) -> int:
        """A plan's position in the catalog. Higher plans rank higher, and no plan ranks lowest."""
        return list(self.plans).index(plan) if plan in self.plans else -1

    def plan_name(self, plan: str) -> str:
        return (self.plans[plan].name if plan in self.plans else None) or plan

    def amount_in(self, offer: Offer, currency: str | None) -> int | None:
        """What an offer costs in a currency, by default the catalog's. None if it does not say."""
        return offer.amount if currency in (None, self.currency) else offer.currencies.get(currency)

    def meter_label(self, meter: str) -> str:
        label = self.meters[meter].label if meter in self.meters else None
        return label or meter.replace("_", " ")

    def meters_of(self, aggregation: Aggregation) -> list[str]:
        return [name for name, meter in self.meters.items() if meter.aggregation == aggregation]

    @property
    def plan_variants(self) -> list[Plan]:
        return [variant for plan in self.plans.values() for variant in plan.variants]

    @cached_property
    def cap_kinds(self) -> list[CapKind]:
        """The kinds of cap in all plans. Usage counts towards each, whatever the account's plan."""
        return sorted({cap.kind for plan in self.plan_variants for cap in plan.caps})

    @cached_property
    def rollover_meters(self) -> list[str]:
        return sorted({meter for plan in self.plan_variants for meter in plan.rollover})

    @cached_property
    def adjustable_cap_kinds(self) -> list[CapKind]:
        caps = (cap for plan in self.plan_variants for cap in plan.caps)
        return sorted({cap.kind for cap in caps if cap.adjustable})

    def has_other_bounds(self, plan: str | None, meter: str, old: datetime | None = None) -> bool:
        """Whether a cap, or the quota of a meter that it costs, limits the meter on this plan.

        `old` is the `before` of grandfathered terms.
        """
        if (listed := self.plans.get(plan or "")) is None:
            return False
        listed = next(
            (listed.with_terms(g) for g in listed.grandfathered if g.before == old), listed
        )
        costs = self.meters[meter].costs
        capped = {cap.meter for cap in listed.caps if cap.limit is not None}
        return not capped.isdisjoint((meter, *costs)) or any(
            listed.base_quotas.get(paid_in) is not None for paid_in in costs
        )

    def find_plan(self, key: str) -> tuple[str, Interval] | None:
        """The plan with this key, in any case. `KEY_QUARTERLY` and `KEY_ANNUAL` name the interval."""
        return _by_key(self.plans, key)

    def find_price(self, price_id: str) -> tuple[str, Interval] | None:
        return _by_price(self.plans, price_id)

    def find_addon(self, key: str | None, price_id: str = "") -> tuple[str, Interval] | None:
        """The add-on with this key, as `find_plan` takes it, or else with this price."""
        return _by_key(self.addons, key or "") or _by_price(self.addons, price_id)

    def require_addon(self, key: str) -> str:
        if key.lower() in self.addons:
            return key.lower()
        hint = suggestion(key, self.addons)
        raise InvalidInput("unknown_addon", f"The catalog has no add-on {key!r}. {hint}")

    def addon_name(self, key: str) -> str:
        return (self.addons[key].name if key in self.addons else None) or key

    def per_seat(self, plan: str | None) -> str | None:
        return self.plans[plan].per_seat if plan in self.plans else None

    def limit_names(self) -> list[str]:
        named = ((*plan.limits, plan.per_seat) for plan in self.plan_variants)
        return sorted({name for names in named for name in names if name})

    def rate_limit_names(self) -> list[str]:
        return sorted({name for plan in self.plan_variants for name in plan.rate_limits})

    def feature_names(self) -> list[str]:
        goods: list[Plan | Addon] = [*self.plan_variants, *self.addons.values()]
        return sorted({name for each in goods for name in each.features})

    def require_plan(self, key: str) -> tuple[str, Interval]:
        if found := self.find_plan(key):
            return found
        hint = suggestion(key, self.plans)
        raise InvalidInput("unknown_plan", f"The catalog has no plan {key!r}. {hint}")

    def pack_name(self, key: str, locale: str | None = None, units: int | None = None) -> str:
        """A pack without a name is called by its size, or by the `units` in which it was given."""
        if (pack := self.packs.get(key)) is None:
            return key
        quantity = format_number(units or pack.quantity, locale or self.locale)
        return pack.name or f"{quantity} {self.meter_label(pack.meter)}"

    def require_pack(self, key: str) -> Pack:
        if key in self.packs:
            return self.packs[key]
        hint = suggestion(key, self.packs)
        raise InvalidInput("unknown_pack", f"The catalog has no pack {key!r}. {hint}")

    def require_meter(self, name: str) -> Meter:
        if name in self.meters:
            return self.meters[name]
        hint = suggestion(name, self.meters)
        raise InvalidInput("unknown_meter", f"The catalog has no meter {name!r}. {hint}")
