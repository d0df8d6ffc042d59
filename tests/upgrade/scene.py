"""What a saved state holds: 100 days of a few accounts, stopped with work of every kind in hand.

Add to it for a new release, but change nothing: one test reads the states of all releases.
"""

import json
from datetime import UTC, datetime

from tallyd_client import keys
from tests.harness import ADMIN, VARIABLES, System
from tests.standins import ResendStandIn, StripeStandIn

START = datetime(2025, 1, 1, tzinfo=UTC)
CATALOG = """\
name = "Shop Analytics"
window = "30d"

[trial]
plan = "starter"
days = 7

[refunds]
money_back_days = 14

[meters.events]
[meters.visitors]
aggregation = "unique_users"
[meters.storage]
aggregation = "latest"
[meters.credits]
[meters.tokens]
costs = { credits = 5 }

[plans.starter]
monthly = { amount = 900, prices = ["price_starter"] }
quotas = { events = 1_000 }

[plans.growth]
monthly = { amount = 2_900, prices = ["price_growth"] }
quotas = { events = 10_000 }

[plans.pro]
monthly = { amount = 7_900, prices = ["price_pro"] }
quotas = { events = 100_000 }
features = ["forecasts"]

[plans.studio]
per_seat = "seats"
quarterly = { amount = 3_000, prices = ["price_studio"] }
limits = { seats = 1 }
quotas = { credits = 1_000 }
caps = [{ meter = "credits", per = "window", each = "user", limit = 1_500 }]

[addons.more_credits]
quarterly = { amount = 600, prices = ["price_more"] }
quotas = { credits = 100 }

[packs.small]
meter = "credits"
quantity = 500
amount = 1_000
prices = ["price_pack"]
expires_months = 12
"""


def mail_variables(resend):
    return {
        "RESEND_API_KEY": resend.api_key,
        "RESEND_API_URL": resend.url,
        "TALLYD_EMAIL_FROM": "billing@example.com",
    }


async def play(urls, folder):
    """Returns the time on the clock at the end."""
    with StripeStandIn(now=START) as stripe, ResendStandIn() as resend:
        for plan, amount in {"growth": 2900, "pro": 7900, "unlisted": 100}.items():
            stripe.add_price(f"price_{plan}", amount)
        keyed = {"STRIPE_SECRET_KEY": stripe.api_key, "STRIPE_API_BASE": stripe.url}
        system = System(VARIABLES | urls | keyed | mail_variables(resend), folder)
        async with system.stack:
            await system.start(CATALOG, START.isoformat())
            paid = await _the_past(system, stripe)
            await _seats_and_credits(system, stripe)
            await _this_window(system, stripe, resend)
            await _work_in_hand(system, stripe, paid)
            return await system.ctx.now()


async def _ops(system, method, path, **body):
    response = await system.http.request(method, f"/v1/{path}", json=body, headers=ADMIN)
    assert response.is_success, response.text


async def _deliver(system, stripe):
    for event in stripe.take():
        await system.run("process_webhook", event_id=event["id"], payload=json.dumps(event))


async def _the_past(system, stripe):
    await system.create("acme", "shop-a", "shop-b")
    for id in ("lapsed", "refunded", "erased"):
        await system.create(id)
    paid = {
        id: stripe.subscribe(
            stripe.create_customer(f"{id}@example.com"), "price_growth", metadata={"user_id": id}
        )
        for id in ("acme", "refunded")
    }
    await _deliver(system, stripe)
    await system.use(500, "shop-a")
    await _ops(system, "POST", "accounts/refunded/refund")
    await _ops(system, "DELETE", "accounts/erased")
    stripe.advance(await system.advance("100d"))
    await _deliver(system, stripe)
    await system.run_until_idle()
    return paid["acme"]


async def _seats_and_credits(system, stripe):
    """Since 0.2.0."""
    for price, amount in {"price_studio": 3000, "price_more": 600}.items():
        stripe.add_price(price, amount, recurring={"interval": "month", "interval_count": 3})
    stripe.add_price("price_pack", 1000, recurring=None, type="one_time")
    await system.create("studio")
    for bought in {"plan": "studio_quarterly", "quantity": 4}, {"pack": "small"}:
        await _ops(system, "POST", "accounts/studio/checkout", **bought)
        stripe.complete_checkout(stripe.all("checkout.session")[-1])
        await _deliver(system, stripe)
    await _ops(system, "PUT", "accounts/studio/addons/more_credits", quantity=2)
    await _ops(system, "POST", "accounts/studio/change-plan", quantity=3)
    await _deliver(system, stripe)
    stripe.advance(await system.advance("1m"))
    await system.use(260, "studio", "tokens", user="ann")


async def _this_window(system, stripe, resend):
    for id in ("warned", "bounced", "unwarned", "contract"):
        await system.create(id)
    await _ops(system, "POST", "accounts/contract/assign-plan", plan="pro", reason="Signed")
    for action, body in {"overrides": {"limit": 70}, "grants": {"quantity": 7}}.items():
        await _ops(
            system, "POST", f"accounts/contract/{action}", meter="events", reason="Deal", **body
        )
    customer = stripe.create_customer("contract@example.com")
    stripe.subscribe(customer, "price_unlisted", metadata={"user_id": "contract"})
    await _deliver(system, stripe)
    await system.use(1000, "shop-a", id="counted", user="ann", metadata={"note": "it's\n-- née"})
    await system.use(1, "shop-a", "visitors", user="ann")
    await system.use(40, "shop-a", "storage")
    await system.use(9, "unregistered")
    await system.use(800, "warned")
    await _ops(system, "PUT", "views/accounts", query="SELECT count(*) AS n FROM tallyd.accounts")
    await system.run_until_idle()

    resend.bad_addresses.add("bounced@example.com")
    await system.use(800, "bounced")
    await _ops(system, "POST", "jobs/process_webhook", event_id="evt_unknown")
    await system.run_until_idle()


async def _work_in_hand(system, stripe, paid):
    await system.use(800, "unwarned")

    assert system.gate.consume("shop-a", "events", 200, id="taken")
    # As a worker that was killed before it committed.
    assert await system.redis.xreadgroup("aggregators", "worker", {keys.USAGE: ">"})
    assert system.gate.consume("shop-b", "events", 30, id="consumed")
    assert system.gate.consume("shop-b", "visitors", user="bob")
    system.gate.record("shop-b", "events", 4)
    system.gate.record("shop-a", "events", 1000, id="counted")
    assert system.gate.flush()
    for id in ("held", "settled"):
        assert system.gate.reserve("studio", "tokens", 10, id=id, ttl_seconds=86_400, user="ann")
    assert system.gate.settle("studio", "tokens", 8, id="settled")

    stripe.advance(await system.advance("1m"))
    stripe.swap_price(paid, "price_pro")
    for event in stripe.take():
        (await system.post_webhook(event)).raise_for_status()
    await _ops(system, "POST", "jobs/refresh_view", name="accounts")
    await system.create("newcomer")
