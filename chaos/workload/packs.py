"""Packs that are bought, given, spent, refunded and left to expire, and whether their units add up.

Usage is dated on a day's first second, so it comes before the packs and refunds of that day. Each
account also has a pack too large to run out, so that no mail hangs on the order of arrival.
"""

import math
import random
from collections import Counter
from dataclasses import dataclass
from functools import partial

from chaos.checks import Checker, seconds
from chaos.config import DAY, Round
from chaos.model import Account, Event, Json, Model
from chaos.rig.environment import Environment
from chaos.workload.sender import Sender
from chaos.workload.usage import Traffic

METER, QUOTA = "prepaid", 100
# Units, and the least and the most days that they last.
PACKS = {"bought": (300, 59, 62), "gift": (200, 28, 31), "reserve": (100_000, math.inf, math.inf)}
_PARTS = ("spent", "remaining", "expired", "taken_back")


@dataclass
class Pack:
    key: str
    came: int
    session: Json | None = None
    # Taken from tallyd, since it depends on the second of the grant.
    expires: float = math.inf
    refunded_at: float = math.inf
    refunded: int = 0

    def paid_for(self, at: int) -> int:
        return PACKS[self.key][0] - self.refunded * (self.refunded_at < at)


class Packs:
    def __init__(
        self, env: Environment, model: Model, sender: Sender, checker: Checker, rng: random.Random
    ) -> None:
        self._env, self._sender, self._checker, self._rng = env, sender, checker, rng
        # Those that stay on a plan, as in customers.py.
        self._accounts = [a for n, a in enumerate(model.accounts.values()) if 2 <= n % 10 < 5]
        self._packs: dict[str, dict[str, Pack]] = {a.id: {} for a in self._accounts}
        self._used: dict[str, Counter[int]] = {a.id: Counter() for a in self._accounts}
        self._events = 0
        self.totals: Counter[str] = Counter()
        for account in self._accounts:
            self._give(account, "reserve", 0)

    def _give(self, account: Account, key: str, now: int) -> None:
        body = {"pack": key, "id": f"{key}-{now}", "reason": "chaos"}
        for _ in range(2):
            self._sender.request(self._env.api, "POST", f"/v1/accounts/{account.id}/packs", body)
        self._packs[account.id][body["id"]] = Pack(key, now)

    def shop(self, round: Round, now: int) -> None:
        """Stripe's side of the day. Call it before the day's webhooks are collected."""
        stripe, rng = self._env.stripe, self._rng
        for account in [] if round.workers_down else self._accounts:
            packs = self._packs[account.id]
            if rng.random() < 0.7:
                tags = {"user_id": account.id, "pack_key": "bought"}
                session = stripe.pay_once(f"cus_{account.id}", 1000, tags)
                packs[session["id"]] = Pack("bought", now, session)
            paid = [pack for pack in packs.values() if pack.session and not pack.refunded]
            if paid and rng.random() < 0.3:
                pack, share = rng.choice(paid), rng.choice((40, 100, 100))
                pack.refunded_at, pack.refunded = now, PACKS["bought"][0] * share // 100
                if share == 100 and rng.random() < 0.5:
                    id = stripe.close_dispute(stripe.dispute(pack.session), "lost")["id"]
                    account.disputes += [("dispute.opened", id), ("dispute.closed", id)]
                else:
                    stripe.refund(pack.session, 10 * share)

    def give(self, now: int) -> None:
        for account in self._rng.sample(self._accounts, len(self._accounts) // 2):
            self._give(account, "gift", now)

    def spend(self, round: Round, now: int, traffic: Traffic) -> None:
        rng = self._rng
        for account in self._accounts:
            traffic.consumed += [self._event(account, rng.randint(1, 40), now) for _ in range(4)]
            if not round.workers_down:
                at, used = rng.choice(list(self._used[account.id].items()))
                late = self._event(account, rng.randint(-used // 2, 80), at)
                traffic.posted += [late, late]

    def _event(self, account: Account, quantity: int, at: int) -> Event:
        self._events += 1
        self._used[account.id][at] += quantity
        return Event(f"pack-{self._events}", account.workspaces[0], METER, quantity, at, None)

    def _expected(self, account: Account, now: int) -> dict[str, dict[str, int]]:
        packs = self._packs[account.id]
        spent: Counter[str] = Counter()
        from_quota: Counter[int] = Counter()
        for at, units in sorted(self._used[account.id].items()):
            covered = min(units, QUOTA - from_quota[account.window(at)])
            from_quota[account.window(at)] += covered
            units -= covered
            for id, pack in sorted(packs.items(), key=lambda item: item[1].expires):
                if pack.came < at < pack.expires:
                    taken = max(min(units, pack.paid_for(at) - spent[id]), 0)
                    spent[id], units = spent[id] + taken, units - taken
        expected = {}
        for id, pack in packs.items():
            left, is_over = max(pack.paid_for(now + 1) - spent[id], 0), pack.expires <= now
            parts = spent[id], left * (not is_over), left * is_over
            expected[id] = dict(zip(_PARTS, (*parts, PACKS[pack.key][0] - sum(parts)), strict=True))
        return expected

    def _remaining(self, account: Account) -> int | None:
        return self._env.gate.check(account.workspaces[0], meter=METER).remaining

    def check_gate(self, now: int) -> None:
        for account in self._accounts:
            left = sum(parts["remaining"] for parts in self._expected(account, now).values())
            left += max(QUOTA - account.used(METER, now), 0)
            found = self._env.deadline.until("the gate", partial(self._remaining, account))
            self._checker.expect("packs", f"{account.id} at the gate", left, found)

    def check(self, now: int) -> None:
        """Checks each pack's units, once the day's work has finished."""
        expect = self._checker.expect
        self.totals.clear()
        for account in self._accounts:
            packs = self._packs[account.id]
            rows = self._sender.request(self._env.api, "GET", f"/v1/accounts/{account.id}/packs")
            found = {row["id"]: row for row in rows["rows"]}
            expect(
                "packs", f"{account.id} has", sorted(packs), sorted(r["id"] for r in rows["rows"])
            )
            for id in packs.keys() & found.keys():
                pack, ends = packs[id], found[id]["expires_at"]
                pack.expires = seconds(ends) if ends else math.inf
                _, least, most = PACKS[pack.key]
                is_right = least * DAY <= pack.expires - pack.came <= most * DAY + 3600
                expect("packs", f"{account.id} {id} expires at {ends}", True, is_right)
            for id, parts in self._expected(account, now).items():
                shown = {name: found.get(id, {}).get(name) for name in _PARTS}
                expect("packs", f"{account.id} {id}", parts, shown)
                if packs[id].key != "reserve":
                    self.totals.update(parts | {"packs": 1})
        self.check_gate(now)
