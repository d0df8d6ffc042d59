import asyncio
import math
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from stripe import StripeClient

from billing.catalog.windows import Window, add_months
from billing.errors import Conflict
from billing.purchases.refund_policy import Payment, unused_months
from tests.harness import process_environment
from tests.purchases.shop import Shop

START = datetime(2027, 1, 31, tzinfo=UTC)
YEAR = Window(START, add_months(START, 12))


def refunds(shop):
    return [refund["amount"] for refund in shop.stripe.all("refund")]


def refund_in_dashboard(shop, amount):
    client = StripeClient(shop.stripe.api_key, base_addresses={"api": shop.stripe.url})
    client.v1.refunds.create({"charge": shop.stripe.all("charge")[-1]["id"], "amount": amount})


@pytest.mark.parametrize(("days", "amount"), [(1, 1100), (28, 1100), (29, 1000), (334, 100)])
def test_only_whole_unused_months_count(days, amount):
    quote = unused_months([Payment("pi", 1200, 0, 1200, START)], YEAR, START + timedelta(days))
    assert [part.amount for part in quote.parts] == [amount]


@given(st.integers(1, 10**9), st.floats(0, 1), st.integers(0, 366), st.integers(-1, 400))
def test_a_refund_never_exceeds_what_is_left(paid, refunded, bought, days):
    payment = Payment("pi", paid, int(paid * refunded), paid, START + timedelta(bought))
    try:
        [part] = unused_months([payment], YEAR, START + timedelta(days)).parts
    except Conflict:
        assert days > 334 or not payment.left or paid < 12
    else:
        assert 0 < part.amount <= payment.left


async def test_money_back_is_for_ops_shown_first_and_given_once_per_account(shop):
    await shop.buy("growth")
    assert (await shop.system.http.post("/v1/accounts/acme/refund")).status_code == 403
    refund_in_dashboard(shop, 400)
    shown = await shop.system.cli("account", "refund", "acme", "--dry-run", "--json")
    assert (shown["amount"], shown["currency"], shown["dry_run"]) == (2500, "usd", True)
    assert refunds(shop) == [400] and shop.subscription["status"] == "active"

    done, again = await asyncio.gather(
        shop.post("refund", reason="Changed their mind"), repeat_once_begun(shop)
    )
    assert (done["amount"], again["error"]) == (2500, "already_refunded")
    assert (await shop.system.account())["status"] == "canceled"
    assert shop.stripe.all("customer")[0]["balance"] == 0
    await shop.buy("growth")
    assert "its one money-back refund" in (await shop.post("refund", 409))["message"]
    assert refunds(shop) == [400, 2500]

    shop.stripe.take()
    shop.stripe.fail_refund(shop.stripe.all("refund")[-1])
    await shop.deliver()
    alerts = await shop.system.db.fetch("SELECT account_id, key FROM tallyd.ops_alerts")
    assert [(a, key.partition(":")[0]) for a, key in alerts] == [("acme", "refund_failed")]


async def repeat_once_begun(shop):
    while not await shop.system.db.fetchval("SELECT true FROM tallyd.refunds"):
        await asyncio.sleep(0.01)
    return await shop.post("refund", 409)


async def test_the_money_back_days_start_at_the_purchase_or_an_upgrade_not_a_renewal(shop):
    await shop.buy("starter")
    await shop.advance("32d")
    assert "ended on 2027-01-15" in (await shop.post("refund", 409))["message"]
    await shop.post("change-plan", plan="pro")
    assert (await shop.post("refund", dry_run=True))["amount"] == 900


async def test_an_annual_refund_leaves_out_what_was_paid_for_last_year(shop):
    await shop.buy("growth_annual")
    await shop.advance("100d")
    assert (await shop.post("refund", dry_run=True))["amount"] == 29_000 * 8 // 12
    await shop.post("change-plan", plan="pro_annual")
    await shop.advance("275d")
    assert shop.stripe.all("invoice")[-1]["amount_paid"] > 79_000
    assert (await shop.post("refund"))["amount"] == 79_000 * 11 // 12


@pytest.mark.parametrize("after_work", [False, True])
async def test_a_refund_that_met_a_stored_500_is_made_once_by_the_job(shop, after_work):
    await shop.buy("growth_annual")
    await shop.advance("200d")
    shop.stripe.fail_next_for_good(path="/v1/refunds", after_work=after_work)
    await shop.post("refund", 503)
    assert (await shop.system.run("finish_refunds"))["finished"]["count"] == after_work
    await shop.advance("2h")
    await shop.system.run("finish_refunds")
    assert refunds(shop) == [29_000 * 5 // 12]
    assert (await shop.system.account())["status"] == "canceled"
    assert await shop.system.db.fetch("SELECT FROM tallyd.ops_alerts") == []


async def test_a_refund_cut_short_is_finished_by_a_repeat_after_its_key_has_expired(shop):
    await shop.buy("growth_annual")
    await shop.advance("200d")
    shop.stripe.fail_next(500, times=math.inf, method="DELETE")
    await shop.post("refund", 503)
    shop.stripe.heal()
    await shop.advance("40d")
    assert [(await shop.post("refund"))["amount"]] == refunds(shop) == [29_000 * 5 // 12]
    assert shop.subscription["status"] == "canceled"


@pytest.mark.heavy
async def test_the_job_finishes_the_refund_of_a_killed_process(shop):
    await shop.buy("growth")
    release = shop.stripe.hang_next(30, path="/v1/refunds", method="POST", after_work=True)
    with subprocess.Popen(
        [sys.executable, "-m", "tallyd", "account", "refund", "acme"],
        env=process_environment(shop.system.variables),
        cwd=shop.system.folder,
    ) as process:
        try:
            await asyncio.to_thread(shop.stripe.wait_for, lambda: refunds(shop), 30)
        finally:
            process.kill()
    release.set()
    assert shop.subscription["status"] == "active"
    await shop.system.db.execute("UPDATE tallyd.turns SET until = now()")
    assert (await shop.system.run("finish_refunds"))["finished"]["first"] == ["acme"]
    assert refunds(shop) == [2900] and shop.subscription["status"] == "canceled"


async def test_a_refund_made_by_hand_meanwhile_is_not_made_again(shop):
    await shop.buy("growth_annual")
    await shop.advance("200d")
    shop.stripe.fail_next_for_good(path="/v1/refunds")
    await shop.post("refund", 503)
    refund_in_dashboard(shop, 29_000 * 5 // 12)
    assert (await shop.post("refund"))["amount"] == 0
    assert len(refunds(shop)) == 1 and shop.subscription["status"] == "canceled"


async def test_a_refund_that_stripe_refuses_leaves_the_subscription_and_can_be_asked_again(shop):
    await shop.buy("growth")
    shop.stripe.fail_next(400, path="/v1/refunds", method="POST")
    await shop.post("refund", 502)
    assert shop.subscription["status"] == "active"
    assert (await shop.post("refund"))["amount"] == 2900


async def test_no_refund_without_the_catalog_section(start):
    shop = await Shop.open(start, "freemium")
    assert (await shop.post("refund", 409))["error"] == "no_refunds"


async def test_a_year_that_became_a_credit_is_not_also_given_back(shop):
    await shop.buy("growth_annual")
    await shop.advance("180d")
    await shop.post("change-plan", plan="pro")
    assert shop.stripe.all("customer")[0]["balance"] < 0
    assert "for an annual plan" in (await shop.post("refund", 409))["message"]
    assert refunds(shop) == []


@pytest.mark.parametrize(
    "action",
    [
        {"action": "cancel", "immediately": True},
        {"action": "change-plan", "plan": "pro_annual", "expect": 409},
    ],
)
async def test_a_refund_cut_short_is_followed_by_no_credit_and_no_charge(shop, action):
    await shop.buy("growth")
    shop.stripe.fail_next(500, times=math.inf, method="DELETE")
    await shop.post("refund", 503)
    shop.stripe.heal()
    await shop.post(**action)
    assert refunds(shop) == [2900] and shop.subscription["status"] == "canceled"
    assert [invoice["total"] for invoice in shop.stripe.all("invoice")] == [2900]


async def test_a_year_is_refunded_though_its_line_follows_a_page_of_prorations(shop):
    await shop.buy("growth_annual")
    for plan in ("starter", "pro") * 3:
        shop.stripe.swap_price(shop.id, f"price_{plan}_annual", "create_prorations")
    await shop.advance("366d")
    assert shop.stripe.all("invoice")[-1]["lines"]["has_more"]
    assert (await shop.post("refund"))["amount"] == 79_000 * 11 // 12


async def test_a_year_is_refunded_though_its_invoice_is_dated_a_second_before_it(shop):
    await shop.buy("growth_annual")
    items = shop.subscription["items"]
    items["data"][0]["current_period_start"] += 1
    shop.stripe.update_subscription(shop.id, items=items)
    await shop.advance("10d")
    assert (await shop.post("refund"))["amount"] == 29_000 * 11 // 12
