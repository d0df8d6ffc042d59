"""With an API key, an event only says what to read."""

import asyncio
import math

import pytest

from billing.errors import BillingError, PassingFault
from billing.stripe import reads
from billing.stripe.client import Stripe
from billing.stripe.reads import redis_micros
from billing.subscriptions.sync.accounts import sync_account
from billing.subscriptions.sync.subscriptions import save_subscription, sync_subscription
from tests.harness import ADMIN
from tests.stripe.scenes import (
    alerts,
    column,
    deliver,
    parked,
    post,
    standing,
    sub_event,
    subscribe,
)
from worker.parked import list_parked, retry


def reads_of(stripe, subscription):
    return stripe.calls("GET", f"/v1/subscriptions/{subscription['id']}")


async def test_stripes_state_wins_over_the_payload(keyed, stripe):
    bought = subscribe(stripe)
    stale = stripe.take()
    stripe.swap_price(bought, "price_pro")
    stripe.add_discount(bought, percent_off=20, id="SPRING")
    await deliver(keyed, *stale)
    assert await standing(keyed) == ("active", "pro")
    [[discount]] = await column(keyed, "SELECT discounts FROM tallyd.subscriptions")
    assert (discount["coupon"], discount["percent_off"]) == ("SPRING", 20)


async def test_a_burst_of_eight_events_costs_at_most_two_reads(keyed, stripe):
    await keyed.run_until_idle()
    bought = subscribe(stripe)
    stripe.take()
    for n in range(8):
        stripe.update_subscription(bought, metadata={"n": str(n)})
    keyed.start_worker()
    await asyncio.gather(*map(keyed.post_webhook, stripe.take()))
    await keyed.run_until_idle()
    assert await column(keyed, "SELECT state FROM tallyd.webhook_events") == ["applied"] * 8
    assert 1 <= len(reads_of(stripe, bought)) <= 2


async def test_a_read_under_way_does_not_cover_a_later_event(keyed, stripe):
    bought = subscribe(stripe)
    release = stripe.hang_next(30, path="/v1/subscriptions/", after_work=True)
    slow = asyncio.create_task(sync_subscription(keyed.ctx, bought["id"]))
    await asyncio.to_thread(stripe.wait_for, lambda: any(r.status for r in stripe.requests), 30)
    stripe.cancel_now(bought)
    arrived = await redis_micros(keyed.ctx)
    release.set()
    await asyncio.gather(slow, sync_subscription(keyed.ctx, bought["id"], arrived=arrived))
    assert await standing(keyed) == ("canceled", None)


async def test_an_older_page_never_replaces_a_newer_read(keyed, stripe):
    bought = subscribe(stripe)
    [[old]] = [page async for page in reads.subscriptions(keyed.ctx)]
    stripe.swap_price(bought, "price_pro")
    await sync_subscription(keyed.ctx, bought["id"])
    await save_subscription(keyed.ctx, old)
    assert await standing(keyed) == ("active", "pro")


async def test_a_schedules_next_phase_is_pending_until_it_begins(keyed, stripe):
    bought = subscribe(stripe, price="price_pro")
    stripe.update_subscription(bought, metadata={"plan_key": "pro", "price_id": "price_pro"})
    call = keyed.ctx.service(Stripe).call
    made = await call(
        lambda v1: v1.subscription_schedules.create_async({"from_subscription": bought["id"]})
    )
    await deliver(keyed, *stripe.take())
    span = made.current_phase.to_dict()
    phases = [span | {"items": [{"price": "price_pro"}]}, {"items": [{"price": "price_growth"}]}]
    await call(lambda v1: v1.subscription_schedules.update_async(made.id, {"phases": phases}))
    await deliver(keyed, *stripe.take())
    account = await keyed.account()
    assert (account["plan"], account["pending_change"]["plan"]) == ("pro", "growth")
    stripe.advance(span["end_date"])
    await deliver(keyed, *stripe.take())
    account = await keyed.account()
    assert (account["plan"], account["pending_change"]) == ("growth", None)


async def test_a_failure_that_stripe_knows_to_be_paid_sends_no_mail(keyed, stripe):
    bought = subscribe(stripe)
    stripe.fail_payment(bought)
    late = stripe.take()
    stripe.pay_invoice(bought)
    await deliver(keyed, *late)
    assert not (await keyed.account())["payment_failed"]
    assert await keyed.notices() == []


async def test_a_refund_that_fails_is_told_once(keyed, stripe):
    subscribe(stripe)
    params = {"charge": stripe.all("charge")[0]["id"]}
    refund = await keyed.ctx.service(Stripe).call(lambda v1: v1.refunds.create_async(params))
    stripe.fail_refund(refund.id)
    await deliver(keyed, *stripe.take())
    assert refund.id in await alerts(keyed)
    assert (await column(keyed, "SELECT kind FROM tallyd.audit")).count("refund_failed") == 1


async def test_events_that_are_not_this_keys_are_recorded_and_not_applied(keyed, stripe):
    outcomes = await deliver(keyed, sub_event("created", 0) | {"livemode": True})
    assert stripe.requests == []
    outcomes += await deliver(keyed, sub_event("created", 0))
    assert [outcome["state"] for outcome in outcomes] == ["ignored", "ignored"]
    assert await standing(keyed) == ("trialing", "starter")
    assert "one Stripe account" in await alerts(keyed)


async def test_a_parked_event_is_stored_and_can_be_retried(keyed, stripe):
    await keyed.run_until_idle()
    subscribe(stripe)
    stripe.fail_next(401, path="/v1/subscriptions/")
    await post(keyed, [e for e in stripe.take() if e["type"] == "customer.subscription.created"])
    assert await parked(keyed) == await column(keyed, "SELECT note FROM tallyd.webhook_events")
    [run] = await list_parked(keyed.ctx)
    assert "STRIPE_SECRET_KEY" in run.reason and list(run.arguments) == ["event_id"]
    await retry(keyed.ctx, [run.id])
    await keyed.run_until_idle()
    assert await standing(keyed) == ("active", "growth")


async def test_passing_faults_are_retried_and_others_are_not(keyed, stripe):
    id = subscribe(stripe)["id"]
    stripe.fail_next(429)
    stripe.lose_next()
    assert (await reads.subscription(keyed.ctx, id)).id == id
    stripe.fail_next(400)
    with pytest.raises(BillingError, match="Stripe refused") as refusal:
        await reads.subscription(keyed.ctx, id)
    assert not isinstance(refusal.value, PassingFault) and len(stripe.requests) == 4
    stripe.fail_next(500, times=math.inf)
    with pytest.raises(PassingFault):
        await reads.subscription(keyed.ctx, id)


async def test_two_processes_share_one_rate_limit(keyed, stripe):
    id = subscribe(stripe)["id"]
    await reads.subscription(keyed.ctx, id)
    stripe.rate_limit = 25
    clients = [keyed.ctx.service(Stripe), Stripe(keyed.ctx)]
    await asyncio.gather(
        *(each.call(lambda v1: v1.subscriptions.retrieve_async(id)) for each in clients * 20)
    )
    await clients[1].aclose()
    assert not stripe.rate_limit_violations


async def test_link_and_sync_bring_in_what_stripe_has(keyed, stripe):
    async def ask(route, **body):
        return await keyed.http.post(f"/v1/accounts/acme/{route}", json=body, headers=ADMIN)

    bought = stripe.subscribe(stripe.create_customer(), "price_growth")
    assert (await ask("link", customer="cus_typo")).status_code == 404
    assert (await ask("link", customer=bought["customer"])).json()["plan"] == "growth"
    stripe.swap_price(bought, "price_pro")
    found = await sync_account(keyed.ctx.because("explain", dry_run=True), "acme")
    assert "acme plan: growth -> pro" in map(str, found)
    assert await standing(keyed) == ("active", "growth")
    rows = (await ask("sync")).json()["rows"]
    assert {"subject": "acme", "field": "plan", "ours": "growth", "stripe": "pro"} in rows
    assert (await ask("sync")).json() == {"rows": []}
