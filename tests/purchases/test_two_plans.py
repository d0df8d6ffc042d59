"""An account that pays for two plans at once raises an alert, until one of them ends."""

from billing.changes import changing
from billing.journal import list_alerts
from tests.harness import ADMIN
from tests.standins import event, subscription


async def alerted(shop):
    alerts = await list_alerts(shop.system.ctx)
    return [alert.account_id for alert in alerts if alert.key.startswith("two_plans:")]


async def test_a_second_subscription_raises_the_alert_and_its_end_clears_it(either):
    first = either.subscribe("price_growth")
    await either.deliver()
    assert await either.alerts() == []
    second = either.subscribe("price_pro", customer=either.stripe.create_customer())
    await either.deliver()
    [alert] = await list_alerts(either.system.ctx)
    assert (alert.key, alert.account_id) == ("two_plans:acme", "acme")
    assert f"{first['id']} (growth)" in alert.message and f"{second['id']} (pro)" in alert.message
    either.stripe.cancel_now(first["id"])
    await either.deliver()
    assert await either.alerts() == []


async def test_the_alert_follows_a_customer_that_is_moved(either):
    await either.system.create("other")
    either.subscribe("price_growth")
    either.subscribe("price_growth", "other", customer=either.stripe.create_customer())
    await either.deliver()
    for account, expected in (("acme", ["acme"]), ("other", [])):
        move = {"customer": either.customer["id"], "move": True}
        path = f"/v1/accounts/{account}/link"
        (await either.system.http.post(path, json=move, headers=ADMIN)).raise_for_status()
        assert await alerted(either) == expected


async def test_an_add_on_in_a_subscription_of_its_own_is_no_second_plan(seats):
    seats.subscribe("price_team")
    seats.subscribe("price_archive")
    await seats.deliver()
    assert (await seats.system.account())["addons"] and await seats.alerts() == []


async def test_two_plans_as_items_of_one_subscription_raise_an_alert_too(system):
    await system.create()
    one = subscription("sub_1", "cus_1", "price_growth", metadata={"user_id": "acme"})
    items = one["items"]["data"] + subscription("sub_1", "cus_1", "price_pro")["items"]["data"]
    both = one | {"items": one["items"] | {"data": items}}
    await system.post_webhook(created := event("customer.subscription.created", both))
    await system.run_until_idle()
    [alert] = await list_alerts(system.ctx)
    assert "several plans at once: growth, pro" in alert.message
    later = event("customer.subscription.updated", one) | {"created": created["created"] + 9}
    await system.post_webhook(later)
    await system.run_until_idle()
    assert await list_alerts(system.ctx) == []


async def test_within_one_change_the_last_word_on_an_alert_stands(system):
    async with changing(system.ctx) as change:
        change.journal.alert_ops("gone", "It is mended.")
        change.journal.clear_alert("gone")
        change.journal.clear_alert("back")
        change.journal.alert_ops("back", "It is not.")
    assert [alert.key for alert in await list_alerts(system.ctx)] == ["back"]
