"""What is sold changes: each round deploys a catalog, and a retired plan's subscribers are moved.

A deploy changes a quota and a limit that no traffic reaches, so that no mail hangs on its moment.
"""

import subprocess
import sys
from collections import Counter
from contextlib import suppress

from chaos.checks import seconds
from chaos.config import DAY, START, Round
from chaos.model import RETIRED, Account, Notice
from chaos.rig.database import AWAY
from chaos.rig.environment import iso
from chaos.rig.processes import Stuck
from chaos.simulation import Simulation
from chaos.workload.customers import PRICES

OLD_AMOUNT, NEW_PLAN = 700, "medium"
NEW_AMOUNT = PRICES[f"price_{NEW_PLAN}_month"][0]
EVENTS, GRANDFATHERED_BOARDS = 10**12, 50
_GRANDFATHERED = f"""
[[plans.{RETIRED}.grandfathered]]
before = {iso(START + 2 * DAY)[:10]}
limits = {{ boards = {GRANDFATHERED_BOARDS} }}
"""
_UNFINISHED = "SELECT FROM tallyd.plan_moves WHERE state = 'waiting'"


class Pricing:
    def __init__(self, sim: Simulation) -> None:
        self._sim, self._env, self._expect = sim, sim.env, sim.checker.expect
        self._db = sim.env.connect()
        self._file = sim.env.folder / "tallyd.toml"
        self._first = self._file.read_text()
        self._edition = 0
        self._subscribers = sim.customers.set_aside()
        self._subscriptions: dict[str, str] = {}
        # Every third has cancelled, and must be skipped. Without a key, nobody can be moved.
        self._leaving = self._subscribers[::3]
        has_key = bool(sim.env.variables["STRIPE_SECRET_KEY"])
        self.moved = [a for a in self._subscribers if has_key and a not in self._leaving]
        self.counts: Counter[str] = Counter()
        sim.env.stripe.add_price(f"price_{RETIRED}_month", OLD_AMOUNT)

    def subscribe(self) -> None:
        """Call it in the first round."""
        stripe = self._env.stripe
        for account in self._subscribers:
            named = {"user_id": account.id}
            made = stripe.subscribe(
                stripe.create_customer(metadata=named), f"price_{RETIRED}_month", metadata=named
            )
            self._subscriptions[account.id] = made["id"]
            if account in self._leaving:
                stripe.cancel_in_portal(made["id"])

    def change(self, round: Round) -> None:
        """Runs beside a round's faults. The last round goes back to the second catalog."""
        rounds = self._sim.config.rounds
        if (number := rounds.index(round)) == 0:
            return
        self._deploy(1 if round is rounds[-1] else number)
        if number == 1 and self.moved:
            self._move(round.times[0])

    def _insist(self, *arguments: str) -> None:
        """Runs a command until the servers let it finish."""

        def attempt() -> bool:
            try:
                self._env.cli(*arguments)
            except Stuck as failure:
                if "Traceback" in str(failure):
                    raise
                self.counts["commands_tried_again"] += 1
                return False
            return True

        self._env.deadline.until(f"`tallyd {' '.join(arguments)}`", attempt)

    def _deploy(self, edition: int) -> None:
        text = self._first.replace(
            "quotas = { ",
            f"limits = {{ boards = {edition} }}\nquotas = {{ events = {EVENTS + edition}, ",
        ).replace(f"[plans.{RETIRED}]\n", f"[plans.{RETIRED}]\nfor_sale = false\n")
        # A worker that starts meanwhile must find a whole file.
        (new := self._file.with_suffix(".new")).write_text(text + _GRANDFATHERED)
        new.replace(self._file)
        self._insist("migrate")
        self._edition = edition
        self.counts["deploys"] += 1

    def _move(self, now: int) -> None:
        """Kills the command as it first writes to Stripe, has the workers finish, and asks again."""
        env, arguments = self._env, ("plans", "move", RETIRED, NEW_PLAN)

        def has_rows(query: str) -> bool | None:
            with suppress(*AWAY):
                return bool(self._db.rows(query))
            return None

        def interrupt() -> bool | None:
            written = "SELECT FROM tallyd.plan_moves WHERE written IS NOT NULL"
            with subprocess.Popen(
                [sys.executable, "-m", "tallyd", *arguments],
                env=env.variables,
                cwd=env.folder,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            ) as command:
                try:
                    env.deadline.until(
                        "the move", lambda: command.poll() is not None or has_rows(written)
                    )
                    self.counts["moves_killed"] += command.poll() is None
                finally:
                    command.kill()
            return has_rows("SELECT FROM tallyd.plan_moves")

        env.deadline.until("the move to be noted", interrupt)
        self._sim.sender.request(env.api, "POST", "/v1/jobs/move_plans")
        env.deadline.until(
            "the job to finish the move", lambda: has_rows(_UNFINISHED) is False, 0.5
        )
        self._insist(*arguments)
        for account in self.moved:
            account.told[Notice("plan_changing")] = now

    def check_terms(self) -> None:
        """Every account has the terms of the catalog that was deployed last, in the API and at the gate."""
        if not self._edition:
            return
        rows = self._sim.sender.request(self._env.api, "GET", "/v1/accounts?limit=1000")["rows"]
        for row in rows:
            account = self._sim.model.accounts[row["id"]]
            if (plan := account.standing.plan) is None:
                continue
            boards = GRANDFATHERED_BOARDS if plan == RETIRED else self._edition
            expected = {"boards": boards}, EVENTS + self._edition
            live = self._env.gate.entitlements(account.workspaces[0])
            self._expect(
                "terms", account.id, expected, (row["limits"], row["meters"]["events"]["limit"])
            )
            self._expect("gate", account.id, expected, (live.limits, live.meters["events"].limit))

    def check_move(self) -> None:
        """Each was charged the new price from its first renewal on, as its one email said."""
        for account in self._subscribers:
            self._check_subscriber(account)
        self.counts["moved"] = len(self.moved)

    def _check_subscriber(self, account: Account) -> None:
        env, is_moved = self._env, account in self.moved
        invoices = [
            each
            for each in env.stripe.all("invoice")
            if each["parent"]["subscription_details"]["subscription"]
            == self._subscriptions[account.id]
        ]
        renewals = [] if account in self._leaving else [NEW_AMOUNT if is_moved else OLD_AMOUNT] * 2
        self._expect(
            "move", account.id, [OLD_AMOUNT, *renewals], [i["total"] for i in invoices[:3]]
        )
        said = [
            all(words in mail["text"] for words in ("February 1, 2027", f"${NEW_AMOUNT / 100:.2f}"))
            for mail in env.resend.sent()
            if mail["to"] == [f"{account.id}@example.com"]
            and mail["tags"][0]["value"] == "plan_changing"
        ]
        self._expect("move", f"{account.id}'s email", [True] * is_moved, said)
        heard = [
            (seconds(event["data"]["at"]), event["data"]["amount"])
            for event in env.app.received()
            if (event["type"], event["data"]["account"]) == ("plan.changing", account.id)
        ]
        billed = [(each["created"], each["total"]) for each in invoices[1:2] if is_moved]
        self._expect("move", f"{account.id}'s event", billed, heard)
