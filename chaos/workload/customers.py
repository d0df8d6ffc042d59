"""What happens at Stripe.

A mail must not hang on a race. So an account that a round's date alone will mail is left alone, a
failed payment is an account's last act in its round, and those that fill quotas only upgrade.
"""

import random
from collections import Counter
from typing import Any

from chaos.model import LIMITS, RETIRED, Account, Json, Model

PLANS = [plan for plan in LIMITS if plan != RETIRED]
PRICES = {
    f"price_{plan}_{period}": (1000 * (rank + 1) * months, period)
    for rank, plan in enumerate(PLANS)
    for period, months in (("month", 1), ("year", 10))
}
_SENT = (
    *("customer.subscription.", "invoice.paid", "invoice.payment_failed", "invoice.voided"),
    *("checkout.session.completed", "charge.refunded", "charge.dispute.", "invoice_payment."),
)


class Customers:
    def __init__(self, stripe: Any, model: Model, rng: random.Random) -> None:
        self._stripe, self._rng = stripe, rng
        accounts = list(model.accounts.values())
        # In every ten: two let the trial lapse, three stay on a plan, five come and go.
        self._lapsing = [a for n, a in enumerate(accounts) if n % 10 < 2]
        self._steady = [a for n, a in enumerate(accounts) if 2 <= n % 10 < 5]
        self._restless = [a for n, a in enumerate(accounts) if n % 10 >= 5]
        # Two of those share a customer, and one pays by bank debit.
        self._payers = {
            a.id: f"cus_payer{n // 10}" for n, a in enumerate(accounts) if n % 10 in (4, 8)
        }
        self._debited = {a.id for n, a in enumerate(accounts) if n % 10 == 9}
        self._disputes: list[tuple[Account, str]] = []
        self.counts: Counter[str] = Counter()
        self._subscriptions: dict[str, str] = {}
        self._free: list[Account] = []
        self._seen = 0
        self.webhooks: list[Json] = []
        for price, (amount, period) in PRICES.items():
            stripe.add_price(price, amount, period)
        for payer in set(self._payers.values()):
            stripe.create_customer(id=payer)

    def set_aside(self) -> list[Account]:
        """Gives up one in ten accounts, which would have let their trial lapse, to another workload."""
        taken, self._lapsing = self._lapsing[1::2], self._lapsing[::2]
        return taken

    def begin_round(self, end: int) -> list[Account]:
        """Returns the accounts whose plan will stand still, so that they can fill their quotas."""
        rng, changed = self._rng, set()
        self._free = [a for a in self._restless if not a.due_notices(end)]
        for account in self._restless + self._steady + self._lapsing[::4]:
            if account.due_notices(end):
                continue
            if account.id not in self._subscriptions:
                if account not in self._lapsing or account.standing.status == "expired":
                    self._subscribe(account)
                    changed.add(account.id)
            elif account in self._steady and rng.random() < 0.15:
                plan = rng.choice(PLANS[PLANS.index(account.standing.plan or "") :])
                self._stripe.swap_price(self._subscriptions[account.id], f"price_{plan}_month")
                changed.add(account.id)
        self._dispute()
        return [
            account
            for account in self._steady + self._lapsing
            if account.id not in changed
            and account.standing.plan
            and not any(notice.kind == "trial_expired" for notice in account.due_notices(end))
        ]

    def act(self, at_least: int) -> list[Json]:
        """Has customers act until the run has had so many webhooks, and returns the new ones."""
        known = len(self.webhooks)
        for _ in range(len(self._restless) // 4):
            self._one_act()
        while self._collect() < at_least:
            self._one_act()
        return self.webhooks[known:]

    def _collect(self) -> int:
        new = self._stripe.events[self._seen :]
        self._seen += len(new)
        self.webhooks += [event for event in new if event["type"].startswith(_SENT)]
        return len(self.webhooks)

    def _subscribe(self, account: Account) -> None:
        customer, rng = f"cus_{account.id}", self._rng
        if account.id not in self._subscriptions:
            self._stripe.create_customer(id=customer, metadata={"user_id": account.id})
        if account.id in self._debited:
            self._subscribe_by_debit(account, customer)
            return
        self._subscriptions[account.id] = self._stripe.subscribe(
            self._payers.get(account.id, customer),
            rng.choice(list(PRICES)),
            metadata={"user_id": account.id},
            trial_days=rng.choice((0, 0, 0, 6)),
        )["id"]

    def _subscribe_by_debit(self, account: Account, customer: str) -> None:
        """Later invoices go to a card. Every other debit fails."""
        stripe = self._stripe
        stripe.pay_by(customer, "sepa_debit")
        made = stripe.subscribe(
            customer, self._rng.choice(list(PRICES)), metadata={"user_id": account.id}
        )
        stripe.pay_by(customer, "card")
        self._subscriptions[account.id] = made["id"]
        # A credit from an earlier subscription may have paid it.
        if stripe.get(made["latest_invoice"])["status"] == "open":
            fails = self.counts["failed_debits"] <= self.counts["paid_debits"]
            self.counts["failed_debits" if fails else "paid_debits"] += 1
            stripe.finish_debit(made, succeeded=not fails)

    def _dispute(self) -> None:
        """Decides the last round's debits, and disputes a few payments."""
        stripe, rng = self._stripe, self._rng
        for account, id in self._disputes:
            stripe.close_dispute(id, rng.choice(("won", "lost")))
            account.disputes.append(("dispute.closed", id))
        self._disputes = []
        paying = [a for a in self._steady if a.id in self._subscriptions]
        for account in rng.sample(paying, -(-len(paying) // 6)):
            invoice = stripe.get(stripe.get(self._subscriptions[account.id])["latest_invoice"])
            if invoice["amount_paid"] and not account.disputes:
                self._disputes.append((account, id := stripe.dispute(invoice)["id"]))
                account.disputes.append(("dispute.opened", id))
                self.counts["disputes"] += 1

    def _one_act(self) -> None:
        stripe, rng = self._stripe, self._rng
        # Most of an account's acts share their second with another, which makes order hard.
        stripe.now += rng.random() < 0.01
        if not self._free or rng.random() < 0.2:
            id = self._subscriptions[rng.choice(self._steady).id]
            stripe.update_subscription(id, metadata={"note": str(rng.random())})
            return
        account = rng.choice(self._free)
        if not self._change(account, stripe.get(self._subscriptions[account.id])):
            self._free.remove(account)

    def _change(self, account: Account, subscription: Json) -> bool:
        """Whether the account may act again in this round."""
        stripe, roll, id = self._stripe, self._rng.random(), subscription["id"]
        if subscription["status"] == "canceled":
            if account.standing.status == "canceled" and roll < 0.4:
                self._subscribe(account)
            return False
        if stripe.get(subscription["latest_invoice"])["status"] == "void":
            # After a failed debit it waits for its renewal, or leaves in a later round.
            if account.standing.payment_failed and roll < 0.3:
                stripe.cancel_now(id)
            return False
        if subscription["status"] == "paused":
            stripe.resume(id)
        elif subscription["status"] == "past_due":
            if roll < 0.5:
                stripe.pay_invoice(id)
            else:
                stripe.fail_payment(id, then="canceled" if roll > 0.8 else None)
            return False
        elif roll < 0.15:
            stripe.fail_payment(id)
            return False
        elif roll < 0.22:
            stripe.cancel_now(id)
            return False
        elif roll < 0.29:
            stripe.cancel_in_portal(id)
        elif roll < 0.4 and subscription["status"] == "active":
            stripe.pause(id)
        else:
            stripe.swap_price(id, self._rng.choice(list(PRICES)))
        return True
