"""5,000 accounts, a third with a subscription, against a model that uses none of tallyd's code."""

import random
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import pytest

from billing.accounts.overview import list_accounts
from billing.stripe.events import read_event
from billing.subscriptions.webhooks.processing import Delivery, process_events
from tests.imports.files import accounts, history, mail_after_every_job
from tests.stripe.scenes import sub_event

NOW, WINDOW = datetime(2027, 1, 1, tzinfo=UTC), timedelta(days=30)
QUOTAS = {"starter": 15_000, "growth": 100_000, "pro": 750_000, None: 0}


@dataclass
class Customer:
    n: int
    created: datetime
    # The status and plan that it should end up with.
    status: str
    plan: str | None
    pays: bool
    usage: list[tuple[str, datetime, int]]

    @property
    def window_start(self):
        return self.created + (NOW - self.created) // WINDOW * WINDOW

    def row(self):
        trial_end = {"trialing": NOW + timedelta(days=5), "none": ""}.get(self.status, self.created)
        customer = f"cus_{self.n}" if self.pays else ""
        assigned = self.plan if self.status == "active" and not self.pays else ""
        cells = (self.n, f"{self.n}@example.com", f"w{self.n}|x{self.n}", self.created, trial_end)
        return ",".join(map(str, (*cells, customer, assigned))) + "\n"

    def event(self):
        named = {"user_id": str(self.n)} if self.n % 3 == 0 else {}
        ids = {"id": f"sub_{self.n}", "customer": f"cus_{self.n}", "metadata": named}
        return sub_event("updated", -9, self.status, f"price_{self.plan or 'pro'}", **ids)


def customers():
    chance = random.Random(15)
    kinds = [
        ("active", "growth", True),
        ("past_due", "pro", True),
        ("canceled", None, True),
        ("active", "pro", False),
        ("trialing", "starter", False),
        *[("expired", None, False), ("none", None, False)] * 2,
    ]
    for n in range(5000):
        created = NOW - timedelta(seconds=chance.randrange(86_400 * 60, 86_400 * 1500))
        # The clock runs on from NOW, so no window may end while the test does.
        if (created - NOW) % WINDOW < timedelta(hours=1):
            created += timedelta(hours=1)
        usage = [
            (
                f"{w}{n}",
                NOW - timedelta(seconds=chance.randrange(86_400 * 45)),
                chance.randrange(70_000),
            )
            for w in "wxx"
        ]
        yield Customer(n, created, *chance.choice(kinds), usage)


async def bring_subscriptions(system, some):
    events = [read_event(each.event()) for each in some if each.pays]
    for start in range(0, len(events), 200):
        await process_events(
            system.ctx, [Delivery.of(event) for event in events[start : start + 200]]
        )


async def bring_usage(system, some):
    rows = "".join(f"{w},events,{n},{at}\n" for each in some for w, at, n in each.usage)
    await history(system, rows, "workspace,meter,quantity,at", no_mail=True)


@pytest.mark.long
async def test_every_account_has_its_plan_window_and_total_and_gets_no_mail(system):
    everyone = list(customers())
    await bring_subscriptions(system, everyone[::2])
    await bring_usage(system, everyone[::4])
    titles = "id,email,workspaces,created_at,trial_ends_at,customer,plan\n"
    done = await accounts(system, titles + "".join(each.row() for each in everyone))
    assert (done.created, done.bad, done.warnings) == (5000, 0, 0)
    await bring_subscriptions(system, everyone[1::2])
    await bring_usage(system, everyone)

    found = {int(account.id): account for account in await list_accounts(system.ctx)}
    over_quota = 0
    for each in everyone:
        account, start = found[each.n], each.window_start
        total = sum(units for _, at, units in each.usage if at >= start)
        assert (account.status, account.plan) == (each.status, each.plan)
        assert (account.window.start, account.window.end) == (start, start + WINDOW)
        assert (account.meters["events"].used, account.meters["events"].limit) == (
            total,
            QUOTAS[each.plan],
        )
        over_quota += bool(each.plan) and total >= QUOTAS[each.plan]
        if each.plan and each.n % 10 == 0:
            assert system.gate.check(f"x{each.n}", meter="events").used == total
    assert over_quota > 100
    assert await mail_after_every_job(system) == []
