"""Trials that Stripe runs: those that start at Checkout, and the days that a subscriber keeps."""

from datetime import timedelta

import pytest

from billing.catalog.loader import parse_catalog
from billing.entitlements.account import get_account
from billing.errors import ConfigError
from billing.operations.explain import explain
from tests.harness import ADMIN
from tests.purchases.shop import Shop

PLANS = """
[meters.events]
[plans.starter]
monthly = { amount = 900, prices = ["price_starter"] }
quotas = { events = 100 }
[plans.growth]
monthly = { amount = 2_900, prices = ["price_growth"] }
quotas = { events = 1_000 }
"""
CARD = f'[trial]\nstart = "checkout"\ndays = 14\nreset_on_subscribe = true\n{PLANS}'
KEPT = f'[trial]\nplan = "growth"\ndays = 14\nkeep_remaining_days = true\n{PLANS}'


@pytest.fixture
async def shop(start):
    return await Shop.open(start, CARD)


async def stored(shop):
    async with shop.system.ctx.transaction() as tx:
        return await get_account(tx, "acme")


async def due_today(shop, account="acme", plan="growth"):
    await shop.post("checkout", account=account, plan=plan)
    return shop.stripe.all("checkout.session")[-1]["amount_total"]


def test_only_a_trial_at_checkout_needs_no_plan_and_it_has_stripes_limit():
    with pytest.raises(ConfigError, match=r"trial\.plan: this key is required"):
        parse_catalog(CARD.replace("checkout", "explicit"), {})
    with pytest.raises(ConfigError, match="at most 730 days"):
        parse_catalog(CARD.replace("14", "731"), {})


async def test_stripe_runs_the_trial_and_the_paid_window_starts_afresh(shop):
    assert (await shop.system.account())["status"] == "none"
    assert "Checkout" in (await shop.post("trial", 409))["message"]
    await shop.buy("growth")
    await shop.deliver()
    trying = await stored(shop)
    assert (trying.status, trying.plan, shop.charged) == ("trialing", "growth", [0])
    assert trying.trial_ends_at - trying.plan_since == timedelta(days=14)
    await shop.advance("1d")
    await shop.system.use(600)
    await shop.renew("12d")
    await shop.system.run("expire_trials")
    assert "you will be charged" in await shop.last_mail()
    paying = await shop.renew("2d")
    await shop.system.run("expire_trials")
    assert (paying["status"], paying["meters"]["events"]["used"]) == ("active", 0)
    assert (shop.charged, await shop.told("trial_expired")) == ([0, 2900], [])
    assert (await stored(shop)).plan_since == trying.plan_since


async def test_the_page_and_explain_name_the_trial_only_while_it_is_to_be_had(shop):
    async def said():
        page = await shop.system.http.get((await shop.post("usage-link"))["url"])
        return page.text + str(await explain(shop.system.ctx, "acme"))

    before = await said()
    assert "14 days free" in before and "starts a trial of 14" in before
    await shop.buy("starter")
    await shop.deliver()
    after = await said()
    assert "Stripe runs its trial" in after and "days free" not in after


async def test_an_abandoned_checkout_uses_no_trial_and_a_canceled_trial_is_used(shop):
    assert [await due_today(shop, plan=plan) for plan in ("starter", "growth", "growth")] == [0] * 3
    first, second = shop.stripe.all("checkout.session")
    assert (first["status"], second["status"]) == ("expired", "open")
    # No webhook tells of either.
    shop.stripe.cancel_now(shop.stripe.complete_checkout(second)["subscription"])
    assert await due_today(shop) == 2900


async def test_an_open_checkout_with_a_trial_is_not_handed_out_once_that_is_used(shop):
    await due_today(shop)
    [opened] = shop.stripe.all("checkout.session")
    shop.stripe.cancel_now(shop.subscribe(customer=opened["customer"], trial_days=3))
    assert await due_today(shop) == 2900
    assert shop.stripe.get(opened["id"])["status"] == "expired"


async def test_an_account_that_moves_in_gets_a_trial_only_if_it_had_none(shop):
    customer = shop.stripe.create_customer()
    shop.stripe.cancel_now(shop.stripe.subscribe(customer, "price_growth"))
    for account, past, due in (
        ("tried", {"trial_ends_at": "2026-02-01T00:00:00Z"}, 2900),
        ("barred", {"trial": False}, 2900),
        ("paid", {"customer": customer["id"]}, 2900),
        ("new", {}, 0),
    ):
        body = {"created_at": "2026-01-01T00:00:00Z", **past}
        assert (
            await shop.system.http.put(f"/v1/accounts/{account}", json=body, headers=ADMIN)
        ).is_success
        assert await due_today(shop, account) == due, account
    running = {"trial_ends_at": "2027-02-01T00:00:00Z"}
    refused = await shop.system.http.put("/v1/accounts/running", json=running, headers=ADMIN)
    assert "no trial.plan" in refused.json()["message"]


async def test_an_early_subscriber_keeps_the_free_days_and_the_plans_date(start):
    shop = await Shop.open(start, KEPT)
    before = await stored(shop)
    await shop.advance("4d")
    assert await shop.post("checkout", plan="growth") == await shop.post("checkout", plan="growth")
    await shop.buy("growth")
    await shop.deliver()
    after = await stored(shop)
    assert (after.status, after.subscription_id) == ("trialing", shop.id)
    assert (after.trial_ends_at, after.plan_since) == (before.trial_ends_at, before.plan_since)
    assert (await shop.renew("11d"))["status"] == "active"
    await shop.system.run("expire_trials")
    assert (shop.charged, await shop.told("trial_expired")) == ([0, 2900], [])


@pytest.mark.parametrize(
    ("length", "passed", "days"),
    [(14, "12d12h", 2), (14, "13d23h", 1), (14, "15d", 0), (900, "1d", 730)],
)
async def test_the_days_kept_are_within_stripes_limits(start, length, passed, days):
    shop = await Shop.open(start, KEPT.replace("14", str(length)))
    await shop.advance(passed)
    await shop.buy("starter")
    created = shop.subscription["created"]
    assert (shop.subscription["trial_end"] or created) - created == days * 86_400
