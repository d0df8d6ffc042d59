import asyncio
import itertools

import pytest

from billing.catalog.loader import parse_catalog
from billing.changes import changing
from billing.operations.stripe_setup import set_up_stripe
from billing.stripe.models import CustomerRef
from billing.subscriptions.mirror.customer_lock import lock_customer
from billing.subscriptions.sync import payments
from billing.subscriptions.sync.payments import reverse_pack_sale
from tallyd.doctor import stripe as doctor
from tests.packs.shelf import ACME, CATALOG, figures, left, rows
from tests.standins import StripeStandIn
from tests.stripe.scenes import T0, alerts, column, deliver, standing

SMALL = {"user_id": "acme", "pack_key": "small"}


@pytest.fixture
def stripe():
    with StripeStandIn(now=T0) as standin:
        standin.add_price("price_pro")
        standin.add_price("price_pack", 1000, recurring=None, type="one_time")
        yield standin


@pytest.fixture
async def system(start, stripe):
    system = await start(CATALOG, STRIPE_SECRET_KEY=stripe.api_key, STRIPE_API_BASE=stripe.url)
    await system.create()
    return system


@pytest.fixture(params=["key", "no key"])
async def either(request, start, stripe):
    key = stripe.api_key if request.param == "key" else None
    system = await start(CATALOG, STRIPE_SECRET_KEY=key, STRIPE_API_BASE=stripe.url)
    await system.create()
    return system


async def checkout(system, stripe, **body):
    answer = await system.http.post(f"{ACME}/checkout", json=body or {"pack": "small"})
    assert answer.status_code == 200, answer.text
    return stripe.all("checkout.session")[-1]


async def test_a_pack_is_bought_beside_a_subscription_and_granted_once(system, stripe):
    early = await checkout(system, stripe)
    stripe.complete_checkout(await checkout(system, stripe, plan="pro"))
    await deliver(system, *stripe.take())
    await system.cli("account", "checkout", "acme", "--pack", "small", "--quantity", 3)
    session = stripe.all("checkout.session")[-1]
    assert (session["mode"], session["amount_total"]) == ("payment", 3000)
    assert SMALL.items() <= session["metadata"].items() and await left(system) == []
    stripe.complete_checkout(early)
    stripe.complete_checkout(session)
    events = stripe.take()
    twins = [each | {"id": each["id"] + "x"} for each in events]
    await asyncio.gather(*(deliver(system, each) for each in events + twins + events))
    assert sorted(await left(system)) == [500, 1500]
    assert (await standing(system), await figures(system)) == (("active", "pro"), (0, 7000))


async def test_a_slow_payment_buys_what_was_offered_and_survives_a_lost_webhook(system, stripe):
    session = stripe.complete_checkout(await checkout(system, stripe), paid=False)
    await system.run("catch_up_events")
    assert await left(system) == []
    await system.deploy(CATALOG.partition("[packs")[0])
    stripe.finish_checkout_payment(session)
    for _ in range(2):
        await system.run("catch_up_events")
    await deliver(system, *stripe.take())
    assert await left(system) == [500]
    stripe.refund(session)
    await system.run("reconcile_subscriptions")
    assert await left(system) == [0]


async def test_only_what_is_paid_is_granted(either, stripe):
    customer = stripe.create_customer()
    slow, failing = (stripe.pay_once(customer, 1000, SMALL, paid=False) for _ in range(2))
    stripe.finish_checkout_payment(failing, succeeded=False)
    await deliver(either, *stripe.take())
    assert await left(either) == []
    stripe.finish_checkout_payment(slow)
    stripe.pay_once(customer, 0, SMALL)
    stripe.pay_once(None, 1000, {"pack_key": "brief"}, client_reference_id="acme")
    await deliver(either, *stripe.take())
    assert await left(either) == [300, 500, 500]


async def test_a_refund_takes_its_share_of_what_is_unspent_until_it_fails(either, stripe):
    session = stripe.pay_once(stripe.create_customer(), 1000, SMALL)
    await deliver(either, *stripe.take())
    await either.use(1100, meter="credits")
    stripe.refund(session, 400)
    await deliver(either, *stripe.take())
    assert await left(either) == [200]
    rest = stripe.refund(session)
    await deliver(either, *stripe.take())
    [row] = await rows(either)
    assert (row["spent"], row["taken_back"], await figures(either)) == (100, 400, (1100, 1100))
    stripe.now += 1
    stripe.fail_refund(rest)
    await deliver(either, *stripe.take())
    assert await left(either) == [200]


@pytest.mark.parametrize(("outcome", "kept"), [("won", 500), ("lost", 0)])
async def test_only_a_lost_dispute_takes_a_pack_back(either, stripe, outcome, kept):
    dispute = stripe.dispute(stripe.pay_once(stripe.create_customer(), 1000, SMALL))
    await deliver(either, *reversed(stripe.take()))
    assert await left(either) == [500]
    assert "for the pack small" in (said := await alerts(either)) and "Look it up" not in said
    stripe.close_dispute(dispute, outcome)
    await deliver(either, *stripe.take())
    assert await left(either) == [kept]
    told = "SELECT data ->> 'pack' FROM tallyd.notices WHERE kind LIKE 'dispute.%'"
    lines = "SELECT kind FROM tallyd.audit WHERE kind LIKE 'dispute%' ORDER BY id"
    assert await column(either, told) == ["small", "small"]
    assert await column(either, lines) == ["dispute_opened", "dispute_closed"]


async def test_a_refund_finds_its_pack_in_any_order_and_side_by_side(either, stripe):
    for order in [*itertools.permutations(range(3)), None, None, None]:
        customer = stripe.create_customer()
        stripe.take()
        stripe.refund(stripe.pay_once(customer, 1000, SMALL), 500)
        events = stripe.take()
        if order:
            await deliver(either, *(events[n] for n in order))
        else:
            await asyncio.gather(*(deliver(either, each) for each in events))
    assert await left(either) == [250] * 9


async def test_a_refund_that_overtook_its_sale_waits_for_the_buyer_before_it_locks_the_payment(
    system, stripe, monkeypatch
):
    customer = stripe.create_customer()
    payment = stripe.pay_once(customer, 1000, SMALL)
    await deliver(system, *stripe.take())
    stripe.refund(payment, 500)
    [refund] = (each for each in stripe.take() if each["type"] == "refund.created")

    async def before_the_sale(*_):
        return CustomerRef(None)

    monkeypatch.setattr(payments, "_payer", before_the_sale)
    async with changing(system.ctx) as other:
        await lock_customer(other, CustomerRef(customer["id"]), None)
        await other.lock(["acme"])
        refunding = asyncio.create_task(deliver(system, refund))
        await system.blocked()
        await reverse_pack_sale(other, refund["data"]["object"]["payment_intent"])
    await refunding
    assert await left(system) == [250]


async def test_a_payment_that_grants_nothing_is_told_to_ops_and_can_be_replayed(either, stripe):
    stripe.pay_once(None, 1000, {"pack_key": "small"})
    stripe.pay_once(None, 1000, SMALL | {"pack_key": "large"})
    await deliver(either, *(events := stripe.take()))
    assert (
        "does not name a valid account" in (said := await alerts(either)) and "no such pack" in said
    )
    await either.deploy(CATALOG.replace("packs.brief", "packs.large"))
    await either.cli("webhooks", "replay", events[-1]["id"])
    assert await left(either) == [300] and "no such pack" not in await alerts(either)


async def test_erasure_closes_open_checkouts_and_leaves_no_payment_behind(system, stripe):
    stripe.refund(stripe.complete_checkout(await checkout(system, stripe)), 100)
    await deliver(system, *(events := stripe.take()))
    unpaid = await checkout(system, stripe)
    await system.http.delete(ACME)
    assert stripe.get(unpaid)["status"] == "expired"
    await deliver(system, *(each | {"id": each["id"] + "x"} for each in events[:-2]))
    for table in ("pack_lots", "pack_reversals", "payments", "reversals", "accounts"):
        assert await column(system, f"SELECT count(*) FROM tallyd.{table}") == [0]
    assert not any(await column(system, "SELECT payload ? 'data' FROM tallyd.webhook_events"))


async def test_stripe_setup_makes_a_packs_price_and_the_doctor_checks_it(system, stripe):
    await system.deploy(text := CATALOG.replace('prices = ["price_pack"]', ""))
    refused = await system.http.post(f"{ACME}/checkout", json={"pack": "small"})
    assert refused.json()["error"] == "pack_not_for_sale"
    await set_up_stripe(system.ctx, parse_catalog(text, {}), lambda plan: None)
    price = stripe.all("price")[-1]
    assert (price["unit_amount"], price["recurring"]) == (1000, None)
    listed = (await system.http.get("/v1/plans")).json()["packs"]
    assert [each["price"] and each["price"]["price_id"] for each in listed] == [price["id"], None]
    assert (await checkout(system, stripe))["amount_total"] == 1000
    assert [finding.level async for finding in doctor.check_prices(system.ctx)] == ["ok"]
    stripe.add_price("price_monthly", 1000)
    await system.deploy(CATALOG.replace("price_pack", "price_monthly"))
    assert "billed every 1 month" in (await anext(doctor.check_prices(system.ctx))).message


async def test_a_wrong_request_reaches_no_checkout(system, stripe):
    for body in (
        {},
        {"pack": "small", "plan": "pro"},
        {"pack": "smal"},
        {"pack": "small", "quantity": 0},
        {"pack": "small", "metadata": {"pack_terms": "credits 9999 never"}},
    ):
        assert (await system.http.post(f"{ACME}/checkout", json=body)).status_code == 422
    assert stripe.all("checkout.session") == []
