"""Stripe when it is slow. The limits are scaled down, so that these take a moment."""

import math

import pytest

from billing.errors import PassingFault
from billing.stripe import client, reads
from billing.stripe import reads as fetching


async def test_an_upgrade_that_outlasts_its_timeout_is_awaited(shop, monkeypatch):
    monkeypatch.setattr(client, "SLOW_SECONDS", 1.5)
    await shop.buy("growth")
    shop.stripe.hang_next(2.5, path="/v1/subscriptions", method="POST")
    assert (await shop.post("change-plan", plan="pro_annual"))["plan"] == "pro"
    assert len(shop.stripe.all("invoice")) == 2


async def test_an_upgrade_whose_every_answer_is_lost_is_looked_up(shop):
    await shop.buy("growth")
    shop.stripe.lose_next(times=math.inf, path="/v1/subscriptions", method="POST")
    # Stripe then fails the read that follows the look-up, too.
    shop.stripe.fail_next(500, times=math.inf, path="/v1/subscriptions/", method="GET", skip=2)
    assert (await shop.post("change-plan", plan="pro_annual"))["plan"] == "pro"
    assert len(shop.stripe.all("invoice")) == 2


async def test_reconciling_takes_smaller_pages_and_resumes_where_it_stopped(shop, monkeypatch):
    monkeypatch.setattr(reads, "EXPANDED_PAGE", 4)
    monkeypatch.setattr(fetching, "SMALLEST_PAGE", 1)
    monkeypatch.setattr(fetching, "SLOW_PAGE_SECONDS", 0.2)
    for n in range(7):
        shop.subscribe(account=f"a{n}")
    shop.stripe.hang_next(0.3, path="/v1/subscriptions")
    shop.stripe.fail_next(500, times=math.inf, path="/v1/subscriptions", skip=1)
    with pytest.raises(PassingFault):
        await shop.system.run("reconcile_subscriptions")
    assert "limit=1&" in shop.stripe.calls("GET", "/v1/subscriptions")[1].query
    shop.stripe.heal()
    assert (await shop.system.run("reconcile_subscriptions"))["checked"] == 2
    assert (
        await shop.system.db.fetchval("SELECT count(*) FROM tallyd.accounts WHERE plan = 'growth'")
        == 7
    )
