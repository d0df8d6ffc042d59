import asyncio

import pytest

from billing.catalog.model import StripeOptions
from billing.purchases.validation import SNAKE_CASE
from billing.stripe.models import METADATA_KEYS
from tests.harness import ADMIN, catalog_text
from tests.purchases.shop import Shop


def statuses(shop):
    return [session["status"] for session in shop.stripe.all("checkout.session")]


def test_our_own_metadata_keys_are_snake_case():
    assert all(SNAKE_CASE.fullmatch(k) for k in (*METADATA_KEYS, StripeOptions().account_key))
    assert not SNAKE_CASE.fullmatch("planKey")


async def test_checkout_leads_to_the_plan_and_then_points_to_change_plan(start):
    shop = await Shop.open(start, catalog_text("pooled") + "[stripe]\nautomatic_tax = true\n")
    shop.stripe.settings["tax/settings"]["defaults"]["tax_behavior"] = "exclusive"
    assert (await shop.post("portal", 409))["error"] == "no_customer"
    link = await shop.post("checkout", plan="GROWTH_ANNUAL", metadata={"ga4_client_id": "1.2"})
    [session] = shop.stripe.all("checkout.session")
    assert link == {"url": session["url"]}
    assert session["success_url"] == session["cancel_url"] == "https://app.example.com"
    assert session["allow_promotion_codes"] and session["automatic_tax"]["enabled"]
    subscription = shop.stripe.get(shop.stripe.complete_checkout(session)["subscription"])
    expected = {"user_id": "acme", "plan_key": "growth_annual", "price_id": "price_growth_annual"}
    expected["tallyd_instance"] = "default"
    assert session["metadata"] == subscription["metadata"] == expected | {"ga4_client_id": "1.2"}

    assert "change-plan" in (await shop.post("checkout", 409, plan="pro"))["message"]
    account = await shop.system.account()
    assert (account["plan"], account["interval"]) == ("growth", "annual")
    link = await shop.post("portal", return_url="https://app.example.com/billing")
    [visit] = shop.stripe.all("billing_portal.session")
    assert (visit["url"], visit["return_url"]) == (link["url"], "https://app.example.com/billing")


async def test_a_double_click_makes_one_customer_and_one_checkout(shop):
    links = await asyncio.gather(*(shop.post("checkout", plan="growth") for _ in range(3)))
    assert links[0] == links[1] == links[2]
    assert len(shop.stripe.all("customer")) == 1
    await shop.post("checkout", plan="growth", interval="annual")
    assert statuses(shop) == ["expired", "open"]


async def test_a_checkout_paid_while_the_next_starts_is_the_only_one(shop):
    await shop.post("checkout", plan="growth")
    [session] = shop.stripe.all("checkout.session")
    listed = len(shop.stripe.calls("GET", "/v1/checkout/sessions"))
    release = shop.stripe.hang_next(9, path="/v1/checkout/sessions", method="GET", after_work=True)
    second = asyncio.create_task(shop.post("checkout", 409, plan="pro"))
    await asyncio.to_thread(
        shop.stripe.wait_for, lambda: shop.stripe.calls("GET", "/v1/checkout/sessions")[listed:]
    )
    shop.stripe.complete_checkout(session)
    release.set()
    assert (await second)["error"] == "already_subscribed"
    assert statuses(shop) == ["complete"]


async def test_a_payment_on_its_way_blocks_checkout_until_it_fails(shop):
    await shop.post("checkout", plan="growth")
    session = shop.stripe.complete_checkout(shop.stripe.all("checkout.session")[0], paid=False)
    assert (await shop.post("checkout", 409, plan="growth"))["error"] == "payment_pending"
    shop.stripe.finish_checkout_payment(session, succeeded=False)
    await shop.post("checkout", plan="growth")
    assert shop.stripe.get(session["subscription"])["ended_at"]
    assert (await shop.system.account())["status"] == "trialing"


@pytest.mark.parametrize("after_work", [False, True])
async def test_stored_500s_neither_wedge_checkout_nor_double_the_customer(shop, after_work):
    for path in ("/v1/customers", "/v1/checkout"):
        shop.stripe.fail_next_for_good(path=path, after_work=after_work)
        await shop.post("checkout", 503, plan="growth")
    await shop.post("checkout", plan="growth")
    assert len(shop.stripe.all("customer")) == 1
    assert statuses(shop) == ["open"]


async def test_a_customer_deleted_in_stripe_is_replaced(shop):
    await shop.post("checkout", plan="growth")
    [old] = shop.stripe.all("customer")
    shop.stripe.delete_customer(old)
    await shop.post("checkout", plan="growth")
    assert shop.stripe.all("checkout.session")[-1]["customer"] != old["id"]


async def test_a_customer_moved_to_another_account_is_replaced(shop):
    await shop.post("checkout", plan="growth")
    [old] = shop.stripe.all("customer")
    await shop.system.create("other")
    body = {"customer": old["id"], "move": True}
    await shop.system.http.post("/v1/accounts/other/link", json=body, headers=ADMIN)
    await shop.post("checkout", plan="growth")
    assert shop.stripe.all("checkout.session")[-1]["customer"] != old["id"]


async def test_bad_requests_are_refused_by_name_before_stripe_is_called(shop):
    for body, named in [
        ({"plan": "grwth"}, "'growth'"),
        ({"plan": "pro_annual", "interval": "monthly"}, "interval"),
        ({"metadata": {"utmSource": "x"}}, "'utmSource' is not snake_case"),
        ({"metadata": {"user_id": "other"}}, "'user_id' is set by tallyd"),
        ({"metadata": {"k" * 41: "x"}}, "longer than 40"),
        ({"metadata": {"note": "x" * 501}}, "'note'"),
        ({"metadata": {"note": "a\0"}}, "NUL"),
        ({"metadata": {f"k{n}": "x" for n in range(48)}}, "47 fit"),
        ({"success_url": "/done"}, "success_url"),
        ({"cancel_url": "http://["}, "cancel_url"),
    ]:
        assert named in (await shop.post("checkout", 422, **{"plan": "pro"} | body))["message"]
    assert shop.stripe.requests == []


async def test_without_a_key_every_action_answers_503(system):
    await system.create()
    for action in ("checkout", "change-plan", "portal", "cancel", "resume", "refund"):
        body = {"plan": "growth"} if action.startswith("ch") else None
        response = await system.http.post(f"/v1/accounts/acme/{action}", json=body, headers=ADMIN)
        assert (response.status_code, response.json()["error"]) == (503, "billing_not_configured")


async def test_the_account_lock_of_a_killed_process_expires(shop):
    await shop.system.db.execute(
        "INSERT INTO tallyd.turns VALUES ('acme', gen_random_uuid(), now() + '0.3 seconds')"
    )
    await shop.post("checkout", plan="growth")
    assert await shop.system.db.fetch("SELECT FROM tallyd.turns") == []


async def test_checkout_by_command(shop):
    link = await shop.system.cli(
        "account", "checkout", "acme", "pro", "--metadata", "utm_source=a=b", "--json"
    )
    [session] = shop.stripe.all("checkout.session")
    assert (session["url"], session["metadata"]["utm_source"]) == (link["url"], "a=b")


@pytest.mark.parametrize("status", ["unpaid", "paused"])
async def test_checkout_ends_a_subscription_that_could_come_back_beside_the_new_one(shop, status):
    await shop.buy("growth")
    shop.stripe.update_subscription(old := shop.id, status=status)
    await shop.buy("pro")
    await shop.deliver()
    assert (shop.stripe.get(old)["status"], shop.subscription["status"]) == ("canceled", "active")
    assert shop.stripe.all("customer")[0]["balance"] == 0
    assert (await shop.system.account())["plan"] == "pro"


async def test_an_unpaid_subscription_that_is_paid_as_checkout_starts_stays(shop):
    await shop.buy("growth")
    shop.stripe.fail_payment(shop.id, then="unpaid")
    listed = len(shop.stripe.calls("GET", "/v1/subscriptions"))
    release = shop.stripe.hang_next(9, path="/v1/subscriptions", method="GET", after_work=True)
    second = asyncio.create_task(shop.post("checkout", 409, plan="pro"))
    await asyncio.to_thread(
        shop.stripe.wait_for, lambda: shop.stripe.calls("GET", "/v1/subscriptions")[listed:]
    )
    shop.stripe.pay_invoice(shop.id)
    release.set()
    assert (await second)["error"] == "already_subscribed"
    assert shop.subscription["status"] == "active"


@pytest.mark.parametrize("managed", [False, True])
async def test_checkout_says_whether_payments_are_managed(start, managed):
    option = f"[stripe]\nmanaged_payments = {str(managed).lower()}\n"
    shop = await Shop.open(start, catalog_text("pooled") + option)
    shop.stripe.managed_payments_by_default = True
    assert await shop.post("checkout", plan="growth") == await shop.post("checkout", plan="growth")
    assert shop.stripe.all("checkout.session")[0]["managed_payments"] == {"enabled": managed}
