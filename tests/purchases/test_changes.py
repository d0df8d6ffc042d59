import asyncio

import pytest
from stripe import StripeClient

from tests.harness import catalog_text
from tests.purchases.shop import Shop
from tests.stripe.scenes import alerts


async def test_up_is_at_once_and_down_waits_and_both_can_be_repeated_in_a_day(shop):
    await shop.buy("starter")
    assert (await shop.post("change-plan", plan="pro"))["plan"] == "pro"
    for revoke in ({"action": "change-plan", "plan": "pro"}, {"action": "resume"}):
        account = await shop.post("change-plan", plan="growth")
        pending = {"plan": "growth", "interval": "monthly", "at": "2027-02-01T00:00:00Z"}
        assert (account["plan"], account["pending_change"]) == ("pro", pending)
        assert (await shop.post(**revoke))["pending_change"] is None
    await shop.post("change-plan", plan="starter")
    account = await shop.post("change-plan", plan="pro", interval="annual")
    assert (account["interval"], account["pending_change"]) == ("annual", None)
    assert shop.subscription["metadata"]["price_id"] == "price_pro_annual"
    assert (await shop.post("change-plan", plan="pro"))["pending_change"]["interval"] == "monthly"
    assert all(
        request.idempotency_key.startswith("tallyd-") for request in shop.stripe.calls("POST")
    )


async def test_a_downgrade_keeps_discounts_quantity_other_items_and_metadata(shop):
    await shop.buy("growth")
    shop.stripe.add_price("price_addon", 100)
    client = StripeClient(shop.stripe.api_key, base_addresses={"api": shop.stripe.url})
    plan_item = shop.subscription["items"]["data"][0]["id"]
    items = [{"id": plan_item, "quantity": 3}, {"price": "price_addon", "quantity": 2}]
    client.v1.subscriptions.update(shop.id, {"items": items, "metadata": {"utm_source": "ad"}})
    discount = shop.stripe.add_discount(shop.id, percent_off=20)
    await shop.post("change-plan", plan="pro")
    await shop.post("change-plan", plan="growth")
    await shop.post("change-plan", plan="starter")
    await shop.advance("32d")

    after = shop.subscription
    assert shop.prices == ["price_starter", "price_addon"]
    assert [item["quantity"] for item in after["items"]["data"]] == [3, 2]
    assert after["discounts"] == [discount["id"]]
    ours = {"user_id": "acme", "plan_key": "starter", "price_id": "price_starter"}
    assert after["metadata"] == ours | {"utm_source": "ad", "tallyd_instance": "default"}
    account = await shop.post("cancel")
    assert (account["plan"], account["pending_change"]) == ("starter", None)
    assert account["subscription"]["cancel_at"] == "2027-03-01T00:00:00Z"


async def test_an_upgrade_waits_for_its_payment_and_is_billed_once(start):
    catalog = catalog_text("pooled") + '[stripe]\nupgrade_proration = "always_invoice"\n'
    shop = await Shop.open(start, catalog)
    await shop.buy("growth")
    shop.stripe.decline(shop.subscription["customer"])
    shop.stripe.lose_next(path="/v1/subscriptions", method="POST")
    for account in await asyncio.gather(*(shop.post("change-plan", plan="pro") for _ in range(2))):
        assert (account["status"], account["plan"]) == ("active", "growth")
    assert [invoice["status"] for invoice in shop.stripe.all("invoice")] == ["paid", "open"]
    shop.stripe.take()
    shop.stripe.pay_invoice(shop.id)
    await shop.deliver()
    assert (await shop.system.account())["plan"] == "pro"


async def test_a_downgrade_cut_short_by_a_stored_500_is_finished_by_a_repeat(shop):
    await shop.buy("pro")
    shop.stripe.fail_next_for_good(path="/v1/subscription_schedules/")
    await shop.post("change-plan", 503, plan="growth")
    assert (await shop.post("change-plan", plan="growth"))["pending_change"]["plan"] == "growth"
    schedules = shop.stripe.all("subscription_schedule")
    assert [each["status"] for each in schedules] == ["released", "active"]


async def test_cancel_resume_cancel_all_take_effect(shop):
    for action in ("cancel", "resume"):
        assert (await shop.post(action, 409))["error"] == "no_subscription"
    await shop.buy("pro")
    await shop.post("change-plan", plan="growth")
    for _ in range(2):
        account = await shop.post("cancel")
        assert account["subscription"]["cancel_at"] == "2027-02-01T00:00:00Z"
        assert (account["plan"], account["pending_change"]) == ("pro", None)
        assert (await shop.post("resume"))["subscription"]["cancel_at"] is None
    shop.stripe.cancel_in_portal(shop.id)
    assert (await shop.post("resume"))["subscription"]["cancel_at"] is None


async def test_cancelling_at_once_credits_the_unused_time_once(shop):
    await shop.buy("growth")
    await shop.advance("10d")
    shop.stripe.lose_next(method="DELETE")
    await shop.post("cancel", immediately=True)
    account = await shop.system.cli("account", "cancel", "acme", "--immediately", "--json")
    assert (account["status"], account["plan"]) == ("canceled", None)
    assert shop.stripe.all("customer")[0]["balance"] == -round(2900 * 21 / 31)
    await shop.post("change-plan", 409, plan="pro")


async def test_only_a_new_interval_asks_for_a_new_period_and_its_invoice(shop):
    async def asked(plan):
        await shop.post("change-plan", plan=plan)
        params = shop.stripe.calls("POST")[-1].params
        anchor = params.get("phases", [params])[-1].get("billing_cycle_anchor")
        return anchor, params["proration_behavior"], params.get("payment_behavior")

    await shop.buy("starter")
    assert await asked("growth") == (None, "create_prorations", None)
    at_once = {"type": "now"}, "always_invoice", "pending_if_incomplete"
    assert await asked("growth_annual") == at_once
    assert await asked("starter_annual") == (None, "none", None)
    assert await asked("starter") == ("phase_start", "none", None)
    shop.stripe.update_subscription(shop.id, status="trialing", trial_end=shop.stripe.now + 86_400)
    assert await asked("pro") == (None, "create_prorations", None)


def invoices(shop):
    return [(invoice["status"], invoice["total"]) for invoice in shop.stripe.all("invoice")]


@pytest.mark.parametrize("mode", ["flexible", "classic"])
async def test_a_new_interval_is_billed_as_it_takes_effect_in_both_billing_modes(shop, mode):
    await shop.buy("growth")
    shop.stripe.update_subscription(shop.id, billing_mode={"type": mode})
    await shop.advance("10d")
    account = await shop.post("change-plan", plan="growth_annual")
    assert account["subscription"]["current_period_end"].startswith("2028-01-11")
    await shop.post("change-plan", plan="growth")
    await shop.advance("366d")
    year = 29_000 - round(2900 * 21 / 31)
    assert invoices(shop) == [("paid", 2900), ("paid", year), ("paid", 2900)]


async def test_a_schedule_left_by_one_downgrade_takes_the_next_and_tax_stays_on(start):
    shop = await Shop.open(start, catalog_text("pooled") + "[stripe]\nautomatic_tax = true\n")
    shop.stripe.settings["tax/settings"]["defaults"]["tax_behavior"] = "exclusive"
    await shop.buy("pro")
    for plan in ("growth", "starter"):
        await shop.post("change-plan", plan=plan)
        await shop.advance("32d")
    assert [total for _, total in invoices(shop)] == [7900, 2900, 900]
    assert shop.subscription["schedule"] and shop.subscription["automatic_tax"]["enabled"]
    assert (await shop.post("change-plan", plan="pro"))["plan"] == "pro"


@pytest.mark.parametrize(
    "action",
    [
        {"action": "resume"},
        {"action": "change-plan", "plan": "growth"},
        {"action": "change-plan", "plan": "starter"},
        {"action": "cancel"},
        {"action": "cancel", "immediately": True},
        {"action": "refund"},
    ],
)
async def test_an_upgrade_that_awaits_payment_cannot_be_charged_once_given_up(shop, action):
    await shop.buy("growth")
    shop.stripe.decline(shop.subscription["customer"])
    assert (await shop.post("change-plan", plan="pro_annual"))["payment_failed"]
    await shop.post(**action)
    assert invoices(shop)[1][0] == "void"
    await shop.deliver([e for e in shop.stripe.take() if e["type"] == "invoice.voided"])
    assert not (await shop.system.account())["payment_failed"]
    balance = shop.stripe.all("customer")[0]["balance"]
    assert balance == (-2900 if action.get("immediately") else 0)


async def test_an_invoice_that_stripe_will_not_void_stops_a_change_but_no_cancellation(shop):
    await shop.buy("growth")
    shop.stripe.decline(shop.subscription["customer"])
    await shop.post("change-plan", plan="pro_annual")
    shop.stripe.fail_next(400, times=9, path="/v1/invoices", method="POST")
    await shop.post("change-plan", 502, plan="pro")
    assert (await shop.post("cancel"))["subscription"]["cancel_at"]
    assert (await shop.post("cancel", immediately=True))["status"] == "canceled"


async def test_an_unpaid_year_is_not_traded_for_an_upgrade_and_a_credit(shop):
    await shop.buy("growth_annual")
    shop.stripe.decline(customer := shop.subscription["customer"])
    await shop.advance("366d")
    assert (await shop.post("change-plan", 409, plan="pro"))["error"] == "payment_overdue"
    assert shop.stripe.get(customer)["balance"] == 0
    assert (await shop.post("change-plan", plan="starter"))["pending_change"]["plan"] == "starter"
    shop.stripe.pay_invoice(shop.id)
    assert (await shop.post("change-plan", plan="pro"))["plan"] == "pro"


@pytest.mark.parametrize("period", ["never collected", "refunded"])
async def test_cancelling_at_once_credits_only_money_that_was_taken_and_kept(shop, period):
    await shop.buy("growth")
    if period == "refunded":
        client = StripeClient(shop.stripe.api_key, base_addresses={"api": shop.stripe.url})
        client.v1.refunds.create({"charge": shop.stripe.all("charge")[0]["id"]})
    else:
        shop.stripe.pause(shop.id, collection_only=True)
        await shop.advance("32d")
    assert shop.subscription["status"] == "active"
    assert (await shop.post("cancel", immediately=True))["status"] == "canceled"
    assert shop.stripe.all("customer")[0]["balance"] == 0


async def test_a_bank_debit_on_its_way_earns_no_credit_and_ops_are_told(shop):
    await shop.post("checkout", plan="growth")
    session = shop.stripe.complete_checkout(shop.stripe.all("checkout.session")[0], paid=False)
    shop.stripe.update_subscription(session["subscription"], status="active")
    await shop.post("cancel", immediately=True)
    assert shop.stripe.all("customer")[0]["balance"] == 0
    assert "refund the unused time" in await alerts(shop.system)
