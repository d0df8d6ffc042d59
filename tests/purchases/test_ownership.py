"""A Stripe account that other products use too, and customers who pay for several accounts."""

from stripe import StripeClient

from billing.operations.catalog_deploy import apply_catalog_to_accounts
from tests.harness import ADMIN, catalog_text
from tests.purchases.shop import Shop
from tests.standins import checkout_session
from tests.stripe.scenes import alerts, column, standing


def buy_other_product(shop, account="acme", **options):
    shop.stripe.add_price("price_other", 200, product="prod_other")
    ours = getattr(shop, "id", None)
    other = shop.subscribe("price_other", account, **options)
    shop.id = ours
    return other


async def test_no_action_touches_another_products_subscription_or_checkout(shop):
    await shop.buy("growth")
    other = buy_other_product(shop)
    client = StripeClient(shop.stripe.api_key, base_addresses={"api": shop.stripe.url})
    items, tags = [{"price": "price_other", "quantity": 1}], {"user_id": "acme"}
    session = client.v1.checkout.sessions.create(
        {"mode": "subscription", "customer": shop.customer, "line_items": items, "metadata": tags}
    )
    await shop.post("change-plan", plan="pro")
    await shop.post("cancel")
    await shop.post("resume")
    assert (await shop.post("refund"))["subscription"] == shop.id
    await shop.post("cancel", immediately=True)
    await shop.post("refund", 409)
    await shop.post("change-plan", 409, plan="pro")
    await shop.buy("growth")
    erased = await shop.system.http.delete("/v1/accounts/acme", headers=ADMIN)
    assert erased.json()["canceled"] == [shop.id]
    assert shop.stripe.get(other) == other
    assert shop.stripe.get(session.id)["status"] == "open"
    assert [refund["amount"] for refund in shop.stripe.all("refund")] == [2900]


async def test_another_product_bought_in_the_trial_changes_nothing(either, keyed):
    shop = either
    other = buy_other_product(shop)
    shop.subscribe("price_other", "stranger", shop.stripe.create_customer())
    shop.stripe.fail_payment(other)
    await shop.deliver()
    assert await standing(shop.system) == ("trialing", "starter")
    assert await column(shop.system, "SELECT id FROM tallyd.accounts") == ["acme"]
    assert (await shop.alerts(), await shop.invoices()) == (["price"], [])
    assert not await shop.flagged() and await shop.system.notices() == []
    shop.stripe.cancel_now(other)
    await shop.advance("8d")
    await shop.deliver()
    await shop.system.run("expire_trials")
    account = await shop.system.account()
    assert (account["status"], account["delete_after"]) == ("expired", None)
    if keyed:
        buy_other_product(shop)
        await shop.buy("growth")


async def test_an_unknown_price_keeps_no_plan_alive_but_ours_may_move_to_one(either):
    shop = either
    ours = shop.subscribe("price_pro")
    buy_other_product(shop)
    shop.stripe.add_price("price_special", 5000)
    await shop.deliver()
    shop.stripe.swap_price(ours, "price_special")
    await shop.deliver()
    assert await standing(shop.system) == ("active", "pro")
    shop.stripe.cancel_now(ours)
    await shop.deliver()
    assert await standing(shop.system) == ("canceled", None)


async def test_the_catalog_silences_an_unknown_price_or_adopts_it(either):
    shop, catalog = either, catalog_text("pooled")
    buy_other_product(shop, "newcomer")
    await shop.deliver()
    for listed in ("price_other", "prod_other"):
        await shop.system.deploy(catalog)
        assert await shop.alerts() == ["price"]
        await shop.system.deploy(f'{catalog}[stripe]\nignore_prices = ["{listed}"]\n')
        assert await shop.alerts() == []
    await shop.system.deploy(catalog.replace("${STRIPE_PRICE_SCALE}", "price_other"))
    assert await standing(shop.system, "newcomer") == ("active", "scale")


async def test_an_account_that_the_last_release_left_on_a_plan_is_corrected_and_listed(either):
    shop = either
    other = buy_other_product(shop)
    await shop.deliver()
    await shop.advance("20d")
    # As 0.1.0 stored it, and as the migration leaves it.
    await shop.system.db.execute(
        f"""UPDATE tallyd.subscriptions SET account_id = 'acme', counted_at = created_at;
            UPDATE tallyd.accounts SET status = 'active', subscription_id = '{other["id"]}',
                   plan_source = 'kept: no source names a plan';
            UPDATE tallyd.state SET conform_after = '', conform_subscriptions_after = ''"""
    )
    await apply_catalog_to_accounts(shop.system.ctx)
    assert await standing(shop.system) == ("expired", None)
    assert f"'acme' was active on the plan starter, because of {other['id']}" in await alerts(
        shop.system
    )
    assert await shop.system.notices() == []


async def test_one_customer_pays_for_two_accounts_and_each_has_its_own(either, keyed):
    shop = either
    await shop.system.create("beta")
    first, second = shop.subscribe("price_growth"), shop.subscribe("price_pro", "beta")
    shop.stripe.fail_payment(second)
    await shop.deliver()
    assert await standing(shop.system) == ("active", "growth")
    assert await standing(shop.system, "beta") == ("past_due", "pro")
    assert [await shop.flagged(), await shop.flagged("beta")] == [False, True]
    assert [row["subscription"] for row in await shop.invoices()] == [first["id"]]
    assert await shop.alerts() == []
    await shop.system.http.delete("/v1/accounts/acme", headers=ADMIN)
    shop.stripe.pay_invoice(second)
    await shop.deliver()
    assert await standing(shop.system, "beta") == ("active", "pro")
    if keyed:
        assert shop.stripe.get(first)["status"] == "canceled"
        assert (await shop.post("cancel", account="beta"))["subscription"]["cancel_at"]


async def test_a_move_by_ops_wins_over_earlier_metadata_and_not_over_later(either):
    shop = either
    await shop.system.create("beta")
    bought = shop.subscribe()
    await shop.deliver()
    body = {"customer": bought["customer"], "move": True}
    await shop.system.http.post("/v1/accounts/beta/link", json=body, headers=ADMIN)
    await shop.advance("1h")
    shop.stripe.swap_price(bought, "price_pro")
    await shop.deliver()
    assert await standing(shop.system, "beta") == ("active", "pro")
    await shop.advance("1h")
    shop.stripe.update_subscription(bought, metadata={"user_id": "gamma"})
    await shop.deliver()
    assert await standing(shop.system, "gamma") == ("active", "pro")
    assert (await standing(shop.system, "beta"))[0] == "trialing"


async def test_a_subscription_that_ended_before_the_trial_does_not_end_it(either):
    shop = either
    old = shop.subscribe(account="late")
    shop.stripe.cancel_now(old)
    await shop.advance("3d")
    await shop.system.create("late")
    await shop.deliver()
    assert await standing(shop.system, "late") == ("trialing", "starter")


async def test_ops_hear_of_a_quantity_and_of_a_one_off_payment_that_give_nothing(either):
    shop = either
    shop.subscribe(quantity=6)
    tags = {"user_id": "acme", "plan_key": "pro"}
    paid_once = checkout_session(None, shop.customer, None, mode="payment", metadata=tags)
    shop.stripe.emit("checkout.session.completed", paid_once)
    await shop.deliver()
    assert await shop.alerts() == ["one_off", "quantity"]
    assert (await shop.system.account())["limits"] == {"seats": 3}


async def test_an_odd_interval_is_named_truly_and_can_be_left(start):
    shop = await Shop.open(start)
    for months, name in ((3, "quarterly"), (6, "other")):
        every = {"interval": "month", "interval_count": months}
        shop.stripe.add_price(f"price_{name}", recurring=every, metadata={"plan_key": "growth"})
        shop.subscribe(f"price_{name}", name)
        await shop.deliver()
        account = await shop.post("change-plan", account=name, plan="growth")
        assert (account["interval"], account["pending_change"]["interval"]) == (name, "monthly")


async def test_stripe_follows_a_new_address_unless_its_own_was_set_apart(shop):
    async def change_to(email):
        await shop.system.http.put("/v1/accounts/acme", json={"email": email})
        await shop.system.run("pass_on_addresses")
        return shop.stripe.get(shop.customer)["email"]

    await shop.buy()
    await shop.system.http.put("/v1/accounts/acme", json={"email": "new@example.com"})
    await shop.system.run_until_idle()
    assert shop.stripe.get(shop.customer)["email"] == "new@example.com"
    assert await change_to("newer@example.com") == "newer@example.com"
    shop.stripe.update_customer(shop.customer, email="accounts@example.com")
    assert await change_to("newest@example.com") == "accounts@example.com"


async def test_another_products_own_customer_does_not_become_the_accounts(either, keyed):
    shop = either
    theirs = buy_other_product(shop)["customer"]
    await shop.deliver()
    assert "customer_linked" not in await shop.timeline()
    if keyed:
        assert (await shop.post("portal", 409))["error"] == "no_customer"
        await shop.buy()
        assert shop.customer != theirs
