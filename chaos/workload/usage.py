"""The usage that the app sends.

Within a round a meter passes one threshold at most, or jumps with one event. Otherwise the order of
arrival would decide whether a warning is due.
"""

import random
from dataclasses import dataclass, field

from chaos.model import LIMITS, Account, Event, Model, Notice, cap

LATE, REPEATED = 0.03, 0.05


@dataclass
class Traffic:
    posted: list[Event] = field(default_factory=list)
    recorded: list[Event] = field(default_factory=list)
    consumed: list[Event] = field(default_factory=list)
    # Registered while their usage is already on its way.
    new_workspaces: list[str] = field(default_factory=list)


class Usage:
    def __init__(self, model: Model, rng: random.Random) -> None:
        self._accounts, self._rng = list(model.accounts.values()), rng
        self._weights = [rng.paretovariate(1.5) for _ in self._accounts]
        self._count = 0
        self._earlier: list[Event] = []
        self.repeats = self.late = 0

    def traffic(self, now: int, count: int, filling: list[Account], *, gauges: bool) -> Traffic:
        rng, traffic = self._rng, Traffic()
        for account in rng.sample(self._accounts, len(self._accounts) // 30):
            account.workspaces.append(f"{account.id}.{len(account.workspaces)}")
            traffic.new_workspaces.append(account.workspaces[-1])
        sent = [self._any(a, now) for a in rng.choices(self._accounts, self._weights, k=count)]
        for account in filling:
            sent += self._tokens(account, now)
            traffic.consumed += self._fill(account, "calls", now) + self._fill(
                account, "seats", now
            )
            if gauges and not account.due_notices(now):
                traffic.consumed += self._projects(account, now)
        repeats = rng.choices(sent + self._earlier, k=int(count * REPEATED))
        self._earlier += rng.sample(sent, len(sent) // 10)
        self.repeats += len(repeats)
        sent += repeats
        rng.shuffle(sent)
        traffic.recorded, traffic.posted = sent[: len(sent) // 3], sent[len(sent) // 3 :]
        return traffic

    def uncapped(self, accounts: list[Account], now: int, count: int) -> list[Event]:
        """Events for `consume`, on a meter that no plan limits."""
        chosen = self._rng.choices(accounts, k=count)
        return [
            self._event(account, "events", 1, now)._replace(workspace=account.workspaces[0])
            for account in chosen
        ]

    def _event(
        self, account: Account, meter: str, quantity: int, at: int, user: str | None = None
    ) -> Event:
        self._count += 1
        # Unique, and scattered as an app's own ids are.
        id = f"{self._count * 0x9E3779B97F4B % 2**48:012x}"
        # The gate refuses a workspace until it is registered, so quotas use the first two.
        workspaces = account.workspaces[:2] if meter in LIMITS["small"] else account.workspaces
        return Event(id, self._rng.choice(workspaces), meter, quantity, at, user)

    def _any(self, account: Account, now: int) -> Event:
        rand = self._rng.random
        at = now - int(rand() * 600)
        if (roll := rand()) < LATE:
            self.late += 1
            at = account.created + int(rand() * (now - account.created))
            if roll < LATE / 10:  # On a window's first second, or the one before.
                at = max(account.created, account.window(at) - (rand() < 0.5))
        if (roll := rand()) < 0.1:
            return self._event(account, "visitors", 1, at, f"u{int(rand() * 40)}")
        if roll < 0.15:
            return self._event(account, "storage", int(rand() * 10**9), at)
        return self._event(account, "events", int(rand() * 12) - 1, at)

    def _wanted(self, account: Account, meter: str, now: int) -> tuple[int, int, bool]:
        """The limit, how many units to ask for, and whether that is more than the cap leaves."""
        limit, used = LIMITS[account.standing.plan or ""][meter], account.used(meter, now)
        if self._rng.random() < 0.4:
            return limit, 0, False
        told = (
            Notice(kind, (meter, limit), account.window(now)) in account.told
            for kind in ("quota_warning", "quota_exceeded")
        )
        if any(told):
            return limit, max(cap(meter, limit) - used, 0) + limit // 2, True
        return limit, max(limit * self._rng.choice((3, 4, 4)) // 5 - used, 0), False

    def _fill(self, account: Account, meter: str, now: int) -> list[Event]:
        limit, units, _ = self._wanted(account, meter, now)
        events = []
        while units:
            quantity = 1 if meter == "seats" else min(units, self._rng.randint(1, limit // 4))
            user = f"u{self._count}" if meter == "seats" else None
            events.append(self._event(account, meter, quantity, now, user))
            units -= quantity
        return events

    def _tokens(self, account: Account, now: int) -> list[Event]:
        """Only recorded, so never refused. Either kind of jump skips the warning."""
        if (roll := self._rng.random()) < 0.05:
            return [self._event(account, "tokens", 1000, now)]
        if roll < 0.2 and account.window(now) > account.created:
            return [self._event(account, "tokens", 1000, account.window(now) - 1)]
        return self._fill(account, "tokens", now)

    def _projects(self, account: Account, now: int) -> list[Event]:
        limit, units, too_many = self._wanted(account, "projects", now)
        workspaces = account.workspaces[:1] if units else []
        if too_many:  # Two workspaces each reach for all that is left.
            units = max(limit - account.used("projects", now), 1)
            workspaces = account.workspaces[:2]
        return [
            self._event(
                account, "projects", account.reading("projects", each) + units, now
            )._replace(workspace=each)
            for each in workspaces
        ]
