"""What every kind of run shares: the accounts, a day's traffic, and the checks."""

import random
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from time import monotonic

from chaos.checks import Checker, seconds
from chaos.config import DAY, START, Round, RunConfig
from chaos.model import Account, Json, Model
from chaos.rig.environment import Environment
from chaos.workload.customers import Customers
from chaos.workload.other_product import OtherProduct
from chaos.workload.sender import Sender
from chaos.workload.usage import Traffic, Usage

SCHEDULED = (
    *("expire_trials", "roll_over_windows", "recompute_counters", "send_quota_alerts"),
    *("catch_up_events", "reconcile_subscriptions", "apply_retention", "move_plans"),
)


class Simulation:
    def __init__(self, env: Environment, config: RunConfig, pool: Executor, seed: int) -> None:
        self.env, self.config, self.pool, self._seed = env, config, pool, seed
        self._began = monotonic()
        self._webhooks_checked = 0
        self.model = Model()
        self.sender = Sender(env, pool, self.random("sending"))
        self.checker = Checker(env, self.model)
        accounts = pool.map(self._register, (f"a{n:04}" for n in range(config.accounts)))
        self.model.accounts.update((account.id, account) for account in accounts)
        self.customers = Customers(env.stripe, self.model, self.random("customers"))
        self.other_product = OtherProduct(env.stripe, self.model, self.random("neighbour"))
        self.usage = Usage(self.model, self.random("usage"))

    def random(self, purpose: str) -> random.Random:
        return random.Random(f"{self._seed} {purpose}")

    def say(self, text: str) -> None:
        failures = sum(map(len, self.checker.failures.values()))
        print(f"{monotonic() - self._began:5.0f} s  {text}; {failures} failure(s)", flush=True)

    def _register(self, id: str) -> Account:
        workspaces = [f"{id}.0", f"{id}.1"]
        body = {"email": f"{id}@example.com", "workspaces": workspaces}
        shown = self.sender.request(self.env.api, "PUT", f"/v1/accounts/{id}", body)
        return Account(id, seconds(shown["created_at"]), workspaces)

    def begin(self, round: Round) -> list[Account]:
        self.env.stripe.advance(round.times[0])
        filling = self.customers.begin_round(round.times[-1])
        self.other_product.act()
        return filling

    def prepare(self, round: Round, now: int, filling: list[Account]) -> tuple[Traffic, list[Json]]:
        """One day's usage and webhooks. Stripe's side of it has happened when this returns."""
        config, stripe = self.config, self.env.stripe
        share = len(config.rounds) * len(round.days)
        done = config.rounds.index(round) * len(round.days) + round.times.index(now) + 1
        stripe.advance(max(now, stripe.now))
        webhooks = self.customers.act(-(-config.webhooks * done // share))
        count = -(-config.events // share)
        return self.usage.traffic(now, count, filling, gauges=not round.workers_down), webhooks

    def send(self, traffic: Traffic, webhooks: list[Json], seconds: float = 0) -> None:
        allowed, refused = self.sender.send(traffic, webhooks, seconds)
        self.model.acknowledge(traffic.posted + traffic.recorded + allowed)
        self.checker.caps(allowed, refused)

    def check_round(self, now: int, faults: list[Future[None]], jobs: tuple[str, ...]) -> None:
        for fault in faults:
            fault.result()
        env, stripe = self.env, self.env.stripe
        self.model.advance(now, stripe.all("subscription"), stripe.all("invoice"))
        env.wait_until_idle(now, *jobs)
        self.checker.accounts(now)
        # After an outage, the gate pauses its calls for a while.
        env.deadline.until("the gate", lambda: env.gate.check("a0000.0").error != "unavailable")
        for difference in self.checker.gate_differences(now).values():
            self.checker.failures["gate"].append(difference)
        self.say(f"day {(now - START) / DAY:g} checked")

    def check_webhooks(self) -> None:
        self.checker.webhooks(self.customers.webhooks[self._webhooks_checked :])
        self._webhooks_checked = len(self.customers.webhooks)

    def check_writes(self, moved: Iterable[str] = ()) -> int:
        """Checks and counts writes to Stripe. Call it last: it cancels behind the model's back."""
        asked = (
            self.other_product.tempt(self.env) if self.env.variables["STRIPE_SECRET_KEY"] else set()
        )
        return self.other_product.check_writes(self.checker, {*asked, *moved})

    def check_end(self, now: int) -> dict[str, object]:
        checker, env = self.checker, self.env
        checker.raw_events()
        checker.past_usage()
        self.check_webhooks()
        env.cli("wait", "--timeout", "150")
        checker.mail()
        checker.app_events(now)
        checker.nothing_is_left()
        self.say("checked")
        return {
            "accounts": len(self.model.accounts),
            "days": round((now - START) / DAY, 2),
            "events": len(self.model.events),
            "late_events": self.usage.late,
            "repeated_events": self.usage.repeats,
            "webhooks": len(self.customers.webhooks),
            **self.customers.counts,
            "sent": dict(self.sender.counts),
            "mails": dict(Counter(mail["tags"][0]["value"] for mail in env.resend.sent())),
            "app_events": len(env.app.received()),
        }
