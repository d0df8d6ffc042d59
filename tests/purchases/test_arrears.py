"""Money that does not arrive."""

import pytest

from billing.accounts.adjustments import assign_plan
from tests.harness import catalog_text
from tests.purchases.shop import Shop
from tests.stripe.scenes import standing

INVOICED = {"collection_method": "send_invoice", "days_until_due": 30}


def subscribe_by_debit(shop, price="price_pro_annual"):
    shop.customer = shop.stripe.create_customer()
    shop.stripe.pay_by(shop.customer, "us_bank_account")
    return shop.subscribe(price)


async def test_a_failed_and_voided_debit_is_a_failed_payment(either, keyed):
    shop = either
    subscribe_by_debit(shop, "price_growth_annual")
    await shop.deliver()
    assert await standing(shop.system) == ("active", "growth") and not await shop.flagged()
    await shop.advance("4d")
    shop.stripe.finish_debit(shop.id, succeeded=False)
    await shop.deliver()
    assert await shop.flagged() and "payment_recovered" not in await shop.timeline()
    assert "subscribe again" in await shop.last_mail()
    assert len(await shop.told("payment_failed")) == 1 and await shop.alerts() == []
    await shop.advance("4d")
    await shop.system.run("review_unpaid")
    assert await shop.alerts() == ["unpaid"]
    if keyed:
        assert "Checkout" in (await shop.post("change-plan", 409, plan="pro_annual"))["message"]
        unpaid = shop.id
        shop.stripe.pay_by(shop.customer, "card")
        await shop.buy("growth")
        await shop.deliver()
        assert (shop.stripe.get(unpaid)["status"], shop.balance) == ("canceled", 0)
        assert await standing(shop.system) == ("active", "growth")
        assert not await shop.flagged() and await shop.alerts() == []


async def test_reconciling_finds_a_voided_debit_whose_events_were_lost(shop):
    subscribe_by_debit(shop)
    shop.stripe.finish_debit(shop.id, succeeded=False)
    await shop.system.run("reconcile_subscriptions")
    assert await shop.flagged()
    assert (await shop.post("cancel"))["status"] == "canceled" and shop.balance == 0


async def test_an_overdue_invoice_is_a_failed_payment_and_unpaid_days_ends_access(start, keyed):
    shop = await Shop.open(start, catalog_text("pooled") + "[stripe]\nunpaid_days = 20\n", keyed)
    shop.subscribe("price_pro_annual", **INVOICED)
    await shop.deliver()
    # No further event comes: the dates alone decide.
    for days, flagged, plan in ((29, False, "pro"), (2, True, "pro"), (20, True, None)):
        await shop.advance(f"{days}d")
        await shop.system.run("review_unpaid")
        assert (await shop.flagged(), (await shop.system.account())["plan"]) == (flagged, plan)
    mail = await shop.last_mail()
    assert "overdue" in mail and "https://invoice.stripe.test/" in mail
    assert await shop.alerts() == ["unpaid"]
    assert not shop.system.gate.check("acme").allowed
    shop.stripe.pay_invoice(shop.id)
    await shop.deliver()
    account = await shop.system.account()
    assert (account["plan"], account["payment_failed"], account["delete_after"]) == (
        "pro",
        False,
        None,
    )
    assert await shop.alerts() == [] and await shop.told("payment.recovered", "app") == [
        {"paid": True}
    ]


async def test_a_card_declined_in_the_first_checkout_is_no_failed_payment(either):
    shop = either
    shop.subscribe(status="incomplete")
    shop.stripe.fail_payment(shop.id)
    await shop.deliver()
    await shop.advance("1d")
    await shop.deliver()
    assert await standing(shop.system) == ("trialing", "starter")
    assert not await shop.flagged() and await shop.system.notices() == []


async def test_only_its_own_payment_or_its_end_clears_the_flag(either):
    shop = either
    failing = shop.subscribe("price_pro")
    shop.stripe.fail_payment(failing)
    await shop.advance("1h")
    shop.subscribe("price_starter")
    await shop.deliver()
    assert await shop.flagged()
    shop.stripe.cancel_now(failing)
    await shop.deliver()
    assert not await shop.flagged() and await shop.told("payment.recovered", "app") == []


async def test_the_mail_for_a_last_attempt_says_that_the_subscription_has_ended(either):
    shop = either
    shop.subscribe()
    await shop.deliver()
    shop.stripe.fail_payment(shop.id, then="canceled")
    await shop.deliver()
    assert "has ended" in await shop.last_mail() and not await shop.flagged()


async def test_a_declined_upgrade_endangers_nothing(start):
    shop = await Shop.open(start, catalog_text("pooled") + "[stripe]\nunpaid_days = 0\n")
    await shop.buy("growth")
    shop.stripe.decline(shop.customer)
    assert (await shop.post("change-plan", plan="pro_annual"))["plan"] == "growth"
    assert "your current plan continues" in await shop.last_mail()
    assert (await shop.post("cancel"))["subscription"]["cancel_at"] == "2027-02-01T00:00:00Z"


async def test_cancelling_an_unpaid_year_ends_it_now(shop):
    await shop.buy("pro_annual")
    shop.stripe.decline(shop.customer)
    await shop.advance("366d")
    account = await shop.post("cancel")
    assert (account["status"], account["payment_failed"], shop.balance) == ("canceled", False, 0)


async def test_an_invoice_that_cannot_be_finalized_is_shown_and_alerts_ops(either):
    shop = either
    shop.subscribe()
    shop.stripe.refuse_finalizing(shop.customer)
    await shop.advance("32d")
    await shop.deliver()
    draft = (await shop.invoices())[0]
    assert (draft["status"], await shop.alerts()) == ("draft", ["unfinalized"])
    assert "location" in draft["finalization_error"]
    assert (await shop.timeline()).count("invoice_not_finalized") == 1
    shop.stripe.finalize(draft["id"])
    await shop.deliver()
    assert ((await shop.invoices())[0]["status"], await shop.alerts()) == ("paid", [])


@pytest.mark.parametrize(("method", "waits"), [("card", True), ("sepa_debit", False)])
async def test_an_upgrade_waits_for_its_payment_only_where_stripe_can_do_that(shop, method, waits):
    await shop.buy("growth")
    shop.stripe.pay_by(shop.customer, method)
    assert (await shop.post("change-plan", plan="pro_annual"))["plan"] == "pro"
    assert ("payment_behavior" in shop.stripe.calls("POST")[-1].params) == waits


async def test_a_year_whose_debit_is_on_its_way_does_not_become_a_balance(shop):
    subscribe_by_debit(shop, "price_growth_annual")
    await shop.deliver()
    assert (await shop.post("change-plan", 409, plan="pro"))["error"] == "payment_pending"
    assert shop.balance == 0


async def test_a_subscription_that_gives_nothing_beside_a_higher_one_raises_no_flag(either):
    shop = either
    shop.subscribe("price_pro")
    shop.stripe.fail_payment(shop.subscribe("price_starter"))
    await shop.deliver()
    assert "payment_failed" in await shop.timeline()
    assert not await shop.flagged() and await shop.system.notices() == []


async def test_it_is_flagged_and_told_once_the_higher_one_has_ended(either):
    shop = either
    higher = shop.subscribe("price_pro")
    shop.stripe.fail_payment(shop.subscribe("price_starter"))
    await shop.deliver()
    shop.stripe.cancel_now(higher)
    await shop.deliver()
    assert await shop.flagged() and len(await shop.told("payment_failed")) == 1
    assert len(await shop.told("payment.failed", "app")) == 1


async def test_it_does_not_keep_the_flag_of_a_higher_one_that_is_paid(either):
    shop = either
    higher, lower = shop.subscribe("price_pro"), shop.subscribe("price_starter")
    for each in (higher, lower):
        shop.stripe.fail_payment(each)
    await shop.deliver()
    await shop.advance("1h")
    shop.stripe.pay_invoice(higher)
    await shop.deliver()
    assert not await shop.flagged()


async def test_a_pause_for_a_failed_payment_is_flagged_and_told(either):
    shop = either
    shop.subscribe()
    await shop.renew("1h")
    shop.stripe.fail_payment(shop.id, then="paused")
    await shop.deliver()
    assert await standing(shop.system) == ("paused", None) and await shop.flagged()
    [told] = await shop.told("payment_failed")
    assert told["access"] == "suspended" and told["invoice_url"]
    await shop.advance("1h")
    shop.stripe.pay_invoice(shop.id)
    await shop.deliver()
    assert await standing(shop.system) == ("active", "growth") and not await shop.flagged()


async def test_unpaid_days_reaches_a_debt_from_before_it_was_set(start):
    shop = await Shop.open(start, keyed=False)
    shop.subscribe("price_pro_annual", **INVOICED)
    assert (await shop.renew("228d"))["plan"] == "pro"
    await shop.system.deploy(catalog_text("pooled") + "[stripe]\nunpaid_days = 20\n")
    assert (await shop.system.account())["plan"] is None


async def test_cancelling_a_year_that_could_not_be_invoiced_ends_it_now(shop):
    await shop.buy("pro_annual")
    shop.stripe.refuse_finalizing(shop.customer)
    await shop.advance("366d")
    assert ((await shop.post("cancel"))["status"], shop.balance) == ("canceled", 0)


async def test_a_debt_matters_once_the_assigned_plan_above_it_is_withdrawn(shop):
    await assign_plan(shop.system.ctx, "acme", "pro", "Pilot")
    shop.stripe.fail_payment(shop.subscribe())
    await shop.deliver()
    assert not await shop.flagged()
    await assign_plan(shop.system.ctx, "acme", None, "Over")
    await shop.system.run("review_unpaid")
    assert await shop.flagged() and len(await shop.told("payment_failed")) == 1
