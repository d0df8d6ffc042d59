"""The catalog as a pricing page needs it."""

from typing import Literal

from pydantic import BaseModel, Field

from billing.catalog.model import Aggregation, Catalog, Each, Offer, Per, Trial, WindowRule
from billing.catalog.products import checked_currency, currencies
from billing.errors import InvalidInput


class PriceView(BaseModel):
    amount: int | None
    currency: str
    price_id: str | None


class PlanCap(BaseModel):
    meter: str
    per: Per
    each: Each
    limit: int | None
    adjustable: bool = Field(default=False, exclude_if=lambda given: not given)


class PlanRollover(BaseModel):
    # None is no maximum.
    max: int | None
    windows: int


class PlanView(BaseModel):
    key: str
    name: str
    monthly: PriceView | None
    quarterly: PriceView | None
    annual: PriceView | None
    per_seat: str | None
    quotas: dict[str, int | None]
    # Each seat adds this to `quotas`.
    quotas_per_seat: dict[str, int]
    caps: list[PlanCap]
    rollover: dict[str, PlanRollover]
    # Keys of packs.
    gives: list[str]
    limits: dict[str, int | None]
    rate_limits: dict[str, int | None]
    features: list[str]
    retention_months: int | None


class AddonView(BaseModel):
    key: str
    name: str
    monthly: PriceView | None
    quarterly: PriceView | None
    annual: PriceView | None
    quotas: dict[str, int]
    limits: dict[str, int]
    features: list[str]


class PackOffer(BaseModel):
    key: str
    name: str
    meter: str
    quantity: int
    price: PriceView | None
    expires_months: int | None
    expires_days: int | None
    spend: Literal["first", "last"]


class MeterView(BaseModel):
    label: str
    aggregation: Aggregation
    grace_percent: int
    costs: dict[str, int]


class PriceList(BaseModel):
    name: str
    currency: str
    # All that it can be asked for in.
    currencies: list[str]
    window: WindowRule
    default_plan: str | None
    trial: Trial | None
    meters: dict[str, MeterView]
    plans: list[PlanView]
    addons: list[AddonView]
    packs: list[PackOffer]


def price_list(catalog: Catalog, currency: str | None = None) -> PriceList:
    """In the catalog's currency unless one is named. What has no amount in that has no price."""
    known = currencies(catalog)
    code = catalog.currency if currency is None else checked_currency(currency)
    if code not in known:
        message = f"The catalog has no prices in {code}. It has {', '.join(known)}."
        raise InvalidInput("unknown_currency", message)

    def price(offer: Offer | None) -> PriceView | None:
        if offer is None or code not in (catalog.currency, *offer.currencies):
            return None
        sold = offer.prices[0] if offer.prices else None
        return PriceView(amount=catalog.amount_in(offer, code), currency=code, price_id=sold)

    return PriceList(
        name=catalog.name,
        currency=code,
        currencies=known,
        window=catalog.window,
        default_plan=catalog.default_plan,
        trial=catalog.trial,
        meters={
            name: MeterView(
                label=catalog.meter_label(name),
                aggregation=meter.aggregation,
                grace_percent=meter.grace_percent,
                costs=meter.costs,
            )
            for name, meter in catalog.meters.items()
        },
        plans=[
            PlanView(
                key=key,
                name=catalog.plan_name(key),
                monthly=price(plan.monthly),
                quarterly=price(plan.quarterly),
                annual=price(plan.annual),
                per_seat=plan.per_seat,
                quotas={name: plan.base_quotas.get(name) for name in catalog.meters},
                quotas_per_seat=plan.quotas_per_seat,
                caps=[PlanCap(**cap.model_dump()) for cap in plan.caps],
                rollover={name: PlanRollover(**dict(rule)) for name, rule in plan.rollover.items()},
                gives=plan.gives,
                limits=plan.limits,
                rate_limits=plan.rate_limits,
                features=plan.features,
                retention_months=plan.retention_months,
            )
            for key, plan in catalog.plans.items()
            if plan.for_sale
        ],
        addons=[
            AddonView(
                key=key,
                name=catalog.addon_name(key),
                monthly=price(addon.monthly),
                quarterly=price(addon.quarterly),
                annual=price(addon.annual),
                quotas=addon.quotas,
                limits=addon.limits,
                features=addon.features,
            )
            for key, addon in catalog.addons.items()
        ],
        packs=[
            PackOffer(
                key=key,
                name=catalog.pack_name(key),
                meter=pack.meter,
                quantity=pack.quantity,
                price=price(pack) if pack.is_sold else None,
                expires_months=pack.expires_months,
                expires_days=pack.expires_days,
                spend=pack.spend,
            )
            for key, pack in catalog.packs.items()
        ],
    )
