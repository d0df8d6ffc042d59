"""`tallyd plans move`, checked against the invoices that follow."""

from datetime import UTC, datetime

import pytest

from billing.errors import InvalidInput, PassingFault
from billing.notices.email_content import check_relevance
from billing.notices.rendering import render
from billing.purchases import moves
from tests.harness import catalog_text
from tests.purchases.shop import Shop


async def move(shop, old="growth", new="pro", *args, **options):
    return await moves.move_plan(shop.system.ctx, old, new, *args, **options)


async def subscribed(shop):
    shop.subscribe()
    await shop.deliver()
    return shop


async def renew(shop, span="32d"):
    await shop.renew(span)
    return await shop.system.run("move_plans")


async def test_a_move_keeps_seats_addons_and_discounts_and_charges_what_it_said(seats):
    await seats.buy("team", quantity=5)
    await seats.set_addon("extra_events", 2)
    seats.stripe.add_discount(seats.id, percent_off=50, duration="repeating", duration_in_months=2)
    known, events = len(seats.charged), len(seats.stripe.events)
    [planned] = (await move(seats, "team", "business", dry_run=True)).scheduled
    assert len(seats.stripe.events) == events and not await seats.told("plan_changing")
    for _ in range(2):
        assert (await move(seats, "team", "business")).scheduled == [planned]
        await seats.system.run("move_plans")
    mail = await seats.last_mail()
    assert all(each in mail for each in ("February 1, 2027", "cost $70.00", "cost $140.00"))
    assert (await seats.system.account())["plan"] == "team"
    assert (await renew(seats))["moved"]["first"] == ["acme"]
    assert seats.charged[known:] == [planned.amount] == [7000]
    account = await seats.system.account()
    assert (account["plan"], account["quantity"]) == ("business", 5)
    assert account["addons"] == {"extra_events": 2}
    assert len(await seats.told("plan_changing")) == 1
    assert len(await seats.told("plan.changing", "app")) == 1


async def test_a_move_to_todays_price_outlasts_choosing_the_plan_and_cancelling(start):
    text = catalog_text("pooled").replace(
        '["${STRIPE_PRICE_GROWTH}"]', '["price_new", "price_growth"]'
    )
    shop = await subscribed(await Shop.open(start, text))
    shop.stripe.add_price("price_new", 3900)
    await move(shop, "growth", "growth")
    assert "price of your Growth plan changes" in await shop.last_mail()
    assert (await shop.post("preview", plan="growth"))["next_amount"] == 3900
    await shop.advance("28d")
    for action in ("cancel", "resume"):
        await shop.post(action)
        await shop.system.run("move_plans")
    await renew(shop, "4d")
    assert shop.charged == [2900, 3900] and len(await shop.told("plan_changing")) == 1
    [again] = (await move(shop, "growth", "growth")).skipped
    assert again.reason == "it already has this price"


@pytest.mark.parametrize(
    ("after", "not_before"), [("25d", None), ("1d", datetime(2027, 2, 2, tzinfo=UTC))]
)
async def test_a_renewal_that_is_too_soon_keeps_the_old_price(shop, after, not_before):
    await (await subscribed(shop)).advance(after)
    assert len((await move(shop, "growth", "starter", not_before)).waiting) == 1
    assert not await shop.told("plan_changing")
    await renew(shop, "31d" if not_before else "7d")
    mail = await shop.last_mail()
    assert "March 1, 2027" in mail and "tracked events: 15,000, down from 100,000" in mail
    await renew(shop)
    assert shop.charged == [2900, 2900, 900]


@pytest.mark.parametrize(
    ("action", "body", "reason"),
    [
        ("cancel", {}, "it is set to cancel"),
        ("change-plan", {"plan": "starter"}, "it has a change of plan pending"),
    ],
)
@pytest.mark.parametrize("first", [True, False])
async def test_the_customers_own_choice_wins(shop, action, body, reason, first):
    await subscribed(shop)
    if not first:
        await move(shop)
    await shop.post(action, **body)
    if first:
        assert [each.reason for each in (await move(shop)).skipped] == [reason]
    else:
        assert (await shop.system.run("move_plans"))["skipped"]["first"] == [f"acme: {reason}"]
    await shop.system.run("send_notices")
    assert not await shop.system.db.fetchval(
        "SELECT count(*) FROM tallyd.notices WHERE kind = 'plan_changing' AND state = 'sent'"
    )
    await renew(shop)
    assert shop.charged == [2900, *[900] * bool(body)]


async def test_the_same_change_by_the_customer_is_left_alone(shop):
    await (await subscribed(shop)).post("change-plan", plan="starter")
    assert (
        len((await move(shop, "growth", "starter", datetime(2028, 1, 1, tzinfo=UTC))).skipped) == 1
    )
    await move(shop, "growth", "starter", undo=True)
    await renew(shop)
    assert shop.charged == [2900, 900] and not await shop.told("plan_changing")


async def test_a_move_can_be_undone(shop):
    await move(await subscribed(shop))
    await shop.system.run("send_notices")
    assert len((await move(shop, undo=True)).undone) == 1
    assert "We have called off the change" in await shop.last_mail()
    await renew(shop)
    assert shop.charged == [2900, 2900]
    assert [e["called_off"] for e in await shop.told("plan.changing", "app")] == [False, True]


@pytest.mark.parametrize(("down_for", "charged", "told"), [("1h", 7900, "02"), ("27d", 2900, "03")])
async def test_a_crash_before_the_email_is_mended(shop, monkeypatch, down_for, charged, told):
    async def crash(*_):
        raise PassingFault("stripe_unavailable", "Cut off.")

    with monkeypatch.context() as patch:
        patch.setattr(moves, "_record", crash)
        assert len((await move(await subscribed(shop))).waiting) == 1
    assert shop.subscription["schedule"] and not await shop.told("plan_changing")
    await shop.advance(down_for)
    await shop.system.run("move_plans")
    await renew(shop, "7d" if told == "03" else "31d")
    assert shop.charged == [2900, charged]
    assert [each["at"][5:7] for each in await shop.told("plan_changing")] == [told]


@pytest.mark.parametrize("crashes", [True, False])
async def test_a_move_with_no_worker_until_the_renewal_is_owned_up_to(shop, monkeypatch, crashes):
    async def crash(*_):
        raise PassingFault("stripe_unavailable", "Cut off.")

    with monkeypatch.context() as patch:
        if crashes:
            patch.setattr(moves, "_record", crash)
        await move(await subscribed(shop))
    assert (await renew(shop))["moved"]["first"] == ["acme"]
    async with (ctx := shop.system.ctx).transaction() as tx:
        id = await tx.db.fetchval("SELECT id FROM tallyd.notices WHERE kind = 'plan_changing'")
        facts = (await check_relevance(tx, [id]))[id]
    mail = render(ctx.settings, tx.catalog, "plan_changing", "acme", facts)
    assert all(
        "$79.00" in each and "only after that date" in each for each in (mail.text, mail.html)
    )
    assert len(await shop.told("plan.changing", "app")) == 1
    assert await shop.alerts() == ["late_move"]


@pytest.mark.parametrize(
    ("after", "cancels", "charged"),
    [("1d", True, []), ("1d", False, [7900]), ("742h", False, [7900])],
)
async def test_the_portal_can_cancel_before_a_move(shop, after, cancels, charged):
    await move(await subscribed(shop))
    await shop.system.run("send_notices")
    await shop.advance(after)
    await shop.post("portal")
    await shop.deliver()
    await shop.system.run("move_plans")
    assert not shop.subscription["schedule"]
    if cancels:
        shop.stripe.cancel_in_portal(shop.id)
    await shop.advance("2h" if after == "1d" else "100m")
    await shop.system.run("move_plans")
    await renew(shop, "31d" if after == "1d" else "1d")
    assert shop.charged == [2900, *charged] and len(await shop.told("plan_changing")) == 1
    assert not await shop.alerts()


async def test_the_portal_keeps_a_schedule_with_the_customers_own_change(seats):
    await seats.buy("team", quantity=5)
    await seats.deliver()
    await move(seats, "team", "business")
    await seats.post("change-plan", quantity=2)
    await seats.post("portal")
    account = await seats.renew()
    assert (account["plan"], account["quantity"]) == ("business", 2)


async def test_a_price_that_stripe_refuses_is_listed_and_alerts_ops(shop):
    [skipped] = (await move(await subscribed(shop), "growth", "scale")).skipped
    assert "Stripe refused" in skipped.reason and await shop.alerts() == ["move"]
    assert not await shop.told("plan_changing") and not shop.subscription["schedule"]


async def test_what_cannot_be_kept(seats):
    with pytest.raises(InvalidInput, match="seats cannot be kept"):
        await move(seats, "team", "solo")
    await seats.buy("team_quarterly")
    await seats.deliver()
    [skipped] = (await move(seats, "team", "business")).skipped
    assert skipped.reason == "business has no quarterly price"
