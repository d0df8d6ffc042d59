"""The demo's sign-ups, usage and purchases. What tallyd makes of them is not written here."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta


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
class Subscribes:
    shop: Shop
    plan: str


@dataclass(frozen=True)
class Upgrades:
    shop: Shop
    plan: str


@dataclass(frozen=True)
class LosesCard:
    """A shop's card is declined from now on."""

    shop: Shop


@dataclass(frozen=True)
class PaysWithNewCard:
    shop: Shop


Act = SignsUp | Uses | Subscribes | Upgrades | LosesCard | PaysWithNewCard

_TEAMS = ("storefront", "checkout", "marketing", "warehouse", "support", "wholesale", "finance")
CLAY = Shop("fern-and-clay", ("clay-online", "clay-studio", "clay-outlet"), _TEAMS)
BOOKS = Shop("harbor-books", ("harbor-online", "harbor-store"), _TEAMS[:4])
KITES = Shop("paper-kites", ("paper-kites",), _TEAMS[:2])
CYCLES = Shop("north-cycles", ("north-cycles",), _TEAMS[:3])

# Day -> what has happened by then, in order. The sandbox renews subscriptions by itself, 28 to 31
# days after they start.
STORY: dict[int, list[Act]] = {
    0: [SignsUp(CLAY), SignsUp(BOOKS), SignsUp(KITES)],
    2: [Uses(BOOKS, 780, 0), Subscribes(BOOKS, "starter")],
    3: [Uses(CLAY, 12_300, 0), Uses(KITES, 640, 0)],
    4: [Uses(CLAY, 2_700, 3)],
    5: [Subscribes(CLAY, "growth")],
    6: [],
    8: [Uses(BOOKS, 9_415, 2), Upgrades(BOOKS, "growth")],
    30: [Uses(CLAY, 64_140, 5), Uses(BOOKS, 33_870, 8), LosesCard(BOOKS)],
    34: [Uses(CLAY, 8_900, 30)],
    37: [Uses(CLAY, 8_400, 34), PaysWithNewCard(BOOKS)],
    41: [SignsUp(CYCLES)],
    45: [Uses(CLAY, 78_450, 37), Uses(BOOKS, 24_230, 30), Uses(CYCLES, 3_180, 41)],
}
DAYS = max(STORY)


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
