"""The demo's sign-ups, usage and Stripe webhooks. What tallyd makes of them is not written here."""

import hmac
import random
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Literal

from billing.catalog.model import Catalog


@dataclass(frozen=True)
class Shop:
    id: str
    workspaces: tuple[str, ...]
    users: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.id.replace("-", " ").title().replace(" And ", " & ")

    @property
    def email(self) -> str:
        return f"billing@{self.id}.example.com"


@dataclass(frozen=True)
class SignsUp:
    shop: Shop


@dataclass(frozen=True)
class Uses:
    """A shop's usage, spread over the days since `since`."""

    shop: Shop
    quantity: int
    since: int


@dataclass(frozen=True)
class Pays:
    shop: Shop
    plan: str
    outcome: Literal["subscribes", "renews", "is_declined", "changes"]


Act = SignsUp | Uses | Pays

_TEAMS = ("storefront", "checkout", "marketing", "warehouse", "support", "wholesale", "finance")
CLAY = Shop("fern-and-clay", ("clay-online", "clay-studio", "clay-outlet"), _TEAMS)
BOOKS = Shop("harbor-books", ("harbor-online", "harbor-store"), _TEAMS[:4])
KITES = Shop("paper-kites", ("paper-kites",), _TEAMS[:2])
CYCLES = Shop("north-cycles", ("north-cycles",), _TEAMS[:3])

# Day -> what has happened by then, in order.
STORY: dict[int, list[Act]] = {
    0: [SignsUp(CLAY), SignsUp(BOOKS), SignsUp(KITES)],
    2: [Uses(BOOKS, 780, 0), Pays(BOOKS, "starter", "subscribes")],
    3: [Uses(CLAY, 12_300, 0), Uses(KITES, 640, 0)],
    4: [Uses(CLAY, 2_700, 3)],
    5: [Pays(CLAY, "growth", "subscribes")],
    6: [],
    8: [],
    30: [Uses(CLAY, 64_140, 5), Uses(BOOKS, 9_415, 2)],
    32: [Uses(CLAY, 8_900, 30), Pays(BOOKS, "starter", "is_declined")],
    36: [Uses(CLAY, 8_400, 32), Pays(CLAY, "growth", "renews")],
    41: [SignsUp(CYCLES)],
    45: [Uses(CLAY, 81_450, 36), Uses(BOOKS, 6_230, 30), Uses(CYCLES, 3_180, 41)],
}
DAYS = max(STORY)
SHOPS = {shop.id: shop for shop in (CLAY, BOOKS, KITES, CYCLES)}


def usage_events(act: Uses, start: datetime, day: int) -> Iterator[dict[str, object]]:
    """Usage events that add up to the act's quantity, and are the same on every run."""
    dice, shop = random.Random(f"{act.shop.id} {day}"), act.shop
    slots = []
    for past in range(act.since, day):
        busy = (0.6 if past % 7 in (4, 5) else 1) * dice.uniform(0.85, 1.15) * (1 + past / 40)
        for rank, user in enumerate(shop.users):
            for workspace in shop.workspaces:
                for hours in (3, 9, 21):
                    at = start + timedelta(days=past, hours=hours + dice.uniform(0, 2))
                    slots.append(
                        (at, workspace, user, busy * dice.uniform(0.5, 1.5) / (rank + 1.5))
                    )
    total = sum(slot[-1] for slot in slots)
    share, sent = 0.0, 0
    for at, workspace, user, weight in slots:
        share += weight / total
        quantity = round(share * act.quantity) - sent
        sent += quantity
        yield {
            "workspace": workspace,
            "meter": "events",
            "quantity": quantity,
            "at": at.isoformat(),
            "user": f"{user}@{shop.id}.example.com",
        }


PERIOD = timedelta(days=30)
Json = dict[str, Any]


def signature(body: bytes, secret: str) -> str:
    stamp = int(time.time())
    digest = hmac.digest(secret.encode(), b"%d.%b" % (stamp, body), "sha256")
    return f"t={stamp},v1={digest.hex()}"


def events_of(act: Pays, catalog: Catalog, since: datetime, now: datetime) -> list[Json]:
    """Stripe's webhooks for a payment, with the fields that tallyd reads. It subscribed at `since`."""
    name, stamp = act.shop.id.replace("-", "_"), int(now.timestamp())
    declined, first = act.outcome == "is_declined", act.outcome == "subscribes"
    amount = catalog.plans[act.plan].offers["monthly"].amount
    price = {
        "id": f"price_{act.plan}",
        "unit_amount": amount,
        "currency": catalog.currency,
        "recurring": {"interval": "month", "interval_count": 1},
        "metadata": {"plan_key": act.plan},
    }
    item = {
        "id": f"si_{name}",
        "price": price,
        "quantity": 1,
        "current_period_start": stamp,
        "current_period_end": int((now + PERIOD).timestamp()),
    }
    metadata = {catalog.stripe.account_key: act.shop.id}
    subscription = {
        "object": "subscription",
        "id": f"sub_{name}",
        "customer": f"cus_{name}",
        "status": "past_due" if declined else "active",
        "created": int(since.timestamp()),
        "billing_cycle_anchor": int(since.timestamp()),
        "metadata": metadata,
        "items": {"data": [item]},
    }
    invoice = {
        "object": "invoice",
        "id": f"in_{name}_{now:%m%d}_{act.plan}",
        "customer": f"cus_{name}",
        "status": "open" if declined else "paid",
        "created": stamp,
        "currency": catalog.currency,
        "total": amount,
        "amount_due": amount,
        "amount_paid": 0 if declined else amount,
        "attempt_count": 1,
        "billing_reason": "subscription_create" if first else "subscription_cycle",
        "next_payment_attempt": stamp + 3 * 86_400 if declined else None,
        "parent": {"subscription_details": {"subscription": f"sub_{name}", "metadata": metadata}},
    }
    objects = {
        f"customer.subscription.{'created' if first else 'updated'}": subscription,
        "invoice.payment_failed" if declined else "invoice.paid": invoice,
    }
    return [
        {
            "object": "event",
            "id": f"evt_{name}_{now:%m%d}_{act.plan}_{number}",
            "type": kind,
            "created": stamp,
            "livemode": False,
            "data": {"object": body},
        }
        for number, (kind, body) in enumerate(objects.items())
    ]
