"""Catching up and reconciling."""

import asyncio
import json
import math
import random
from datetime import timedelta

import pytest

from billing.errors import PassingFault
from billing.stripe.reads import redis_micros
from tests.stripe.scenes import alerts, column, deliver, standing, subscribe

JOBS = ["catch_up_events", "reconcile_subscriptions"]


@pytest.mark.parametrize("job", JOBS)
async def test_a_cancellation_whose_webhook_never_came_is_found(keyed, stripe, job):
    bought = subscribe(stripe)
    await deliver(keyed, *stripe.take())
    stripe.cancel_now(bought)
    tally = "recovered" if job == "catch_up_events" else "corrected"
    assert (await keyed.run(job, dry_run=True))[tally]["count"] == 1
    assert await standing(keyed) == ("active", "growth")
    assert (await keyed.run(job))[tally]["count"] == 1
    assert await standing(keyed) == ("canceled", None)
    assert (await keyed.run(job))[tally]["count"] == 0


@pytest.mark.parametrize("job", JOBS)
async def test_the_first_pass_adopts_in_silence_and_later_ones_mail(keyed, stripe, job):
    bought = subscribe(stripe, "veteran")
    stripe.fail_payment(bought)
    await keyed.run(job)
    await keyed.run(job)
    account = await keyed.account("veteran")
    assert (account["status"], account["payment_failed"]) == ("past_due", True)
    assert account["email"] == "veteran@stripe.example.com"
    assert await keyed.notices() == []
    stripe.fail_payment(bought)
    await keyed.run(job)
    assert await keyed.notices() == [("veteran", "payment_failed")]
    stripe.pay_invoice(bought)
    await keyed.run(job)
    assert not (await keyed.account("veteran"))["payment_failed"]


async def test_catch_up_goes_on_from_its_cursor_and_loses_nothing_to_a_fault(keyed, stripe):
    bought = subscribe(stripe)
    stripe.advance(timedelta(days=1))
    stripe.cancel_in_portal(bought)
    await keyed.run("catch_up_events")
    stripe.advance(timedelta(days=1))
    stripe.cancel_now(bought)
    stripe.fail_next(500, times=3, path="/v1/events")
    with pytest.raises(PassingFault):
        await keyed.run("catch_up_events")
    result = await keyed.run("catch_up_events")
    assert (result["listed"], result["recovered"]["count"]) == (2, 1)


async def test_one_failing_subscription_holds_up_no_other_and_is_tried_again(keyed, stripe):
    bad = subscribe(stripe, status="incomplete")
    stripe.advance(timedelta(hours=1))
    subscribe(stripe, "other")
    stripe.fail_next(500, times=math.inf, path=f"/v1/subscriptions/{bad['id']}")
    assert (await keyed.run("catch_up_events"))["failed"]["count"] == 1
    assert await standing(keyed, "other") == ("active", "growth")
    stripe.heal()
    await keyed.run("catch_up_events")
    assert (await keyed.account())["subscription"]["id"] == bad["id"]


async def test_reconcile_reports_what_it_cannot_use_or_place(keyed, stripe):
    subscribe(stripe)
    odd = stripe.update_subscription(subscribe(stripe, "odd"), status="brand_new")
    stripe.subscribe(stripe.create_customer(), "price_pro")
    result = await keyed.run("reconcile_subscriptions")
    assert (result["checked"], result["failed"]["count"], result["unlinked"]["count"]) == (3, 1, 1)
    assert await standing(keyed) == ("active", "growth")
    assert odd["id"] in await alerts(keyed)


async def test_reconcile_alone_reads_every_page_and_older_unpaid_invoices(
    keyed, stripe, monkeypatch
):
    monkeypatch.setattr("billing.stripe.reads.PAGE", 2)
    bought = subscribe(stripe)
    failed = stripe.fail_payment(bought)
    await deliver(keyed, *stripe.take())
    stripe.swap_price(bought, "price_pro")
    await keyed.run("reconcile_subscriptions")
    assert (await keyed.account())["payment_failed"]
    stripe.pay_invoice(failed)
    for n in range(4):
        subscribe(stripe, f"a{n}", status="canceled")
    assert (await keyed.run("reconcile_subscriptions"))["checked"] == 5
    assert not (await keyed.account())["payment_failed"]
    assert await standing(keyed, "a0") == ("canceled", None)


@pytest.mark.long
async def test_200_accounts_end_as_stripe_has_them_with_half_the_webhooks_lost(
    keyed, stripe, monkeypatch
):
    # The rate limit has a test of its own, and would make this one wait.
    monkeypatch.setattr("billing.stripe.client.Stripe._wait_for_turn", lambda _: asyncio.sleep(0))
    chance = random.Random(4)
    fates = [
        lambda s: None,
        lambda s: stripe.swap_price(s, "price_pro"),
        lambda s: stripe.fail_payment(s),
        lambda s: stripe.pay_invoice(stripe.fail_payment(s)),
        lambda s: stripe.delete_customer(s["customer"]),
        stripe.cancel_in_portal,
        stripe.cancel_now,
        stripe.pause,
    ]
    await keyed.run("catch_up_events")
    bought = [subscribe(stripe, f"a{n}") for n in range(200)]
    stripe.advance(timedelta(days=1))
    for each in bought:
        chance.choice(fates)(each)
    events = stripe.take()
    events = chance.sample(events, len(events) // 2)
    events += chance.sample(events, len(events) // 10)
    chance.shuffle(events)
    queued = await redis_micros(keyed.ctx) // 1000

    async def work(share):
        for each in share:
            arguments = {"event_id": each["id"], "payload": json.dumps(each)}
            await keyed.run("process_webhook", queued_at_ms=queued, **arguments)

    await asyncio.gather(*(work(events[n::4]) for n in range(4)))
    assert len(await column(keyed, "SELECT id FROM tallyd.subscriptions")) < 200
    assert (await keyed.run("catch_up_events"))["failed"]["count"] == 0
    result = await keyed.run("reconcile_subscriptions")
    assert (result["checked"], result["corrected"]["first"]) == (200, [])

    expected = {}
    for each in stripe.all("subscription"):
        live, [item] = each["status"] in ("active", "past_due"), each["items"]["data"]
        expected[each["metadata"]["user_id"]] = (
            each["status"],
            item["price"]["id"].removeprefix("price_") if live else None,
            each["status"] == "past_due",
            item["current_period_end"],
            each["cancel_at"],
        )
    rows = await keyed.db.fetch(
        """SELECT a.id, a.status, a.plan, a.payment_failed,
                  extract(epoch FROM current_period_end), extract(epoch FROM cancel_at)
           FROM tallyd.accounts a JOIN tallyd.subscriptions s ON s.id = a.subscription_id"""
    )
    assert {row[0]: tuple(row[1:]) for row in rows} == expected
