"""What a pack's buyer and the app get beside the units: an invoice, and an event."""

import pytest
from stripe import StripeClient

from tallyd_sandbox.stripe_api.wire import ApiError
from tests.purchases.shop import Shop

CATALOG = """
default_plan = "free"
[meters.credits]
[plans.free]
quotas = { credits = 10 }
[packs.small]
meter = "credits"
quantity = 500
prices = ["price_pack"]
[stripe]
"""


async def at_checkout(start, options):
    shop = await Shop.open(start, CATALOG + options)
    shop.stripe.add_price("price_pack", 1000, recurring=None)
    await shop.post("checkout", pack="small")
    return shop, shop.stripe.all("checkout.session")[0]


async def remaining(shop):
    return await shop.system.db.fetchval("SELECT sum(remaining) FROM tallyd.packs")


@pytest.mark.parametrize(
    ("options", "percent_off", "paid"),
    [
        ("", 0, []),
        ("pack_invoices = true", 0, [1000]),
        ("pack_invoices = true", 100, [0]),
        ("pack_invoices = true\nmanaged_payments = true", 0, [1000]),
    ],
)
async def test_a_pack_has_its_invoice_and_one_event(start, options, percent_off, paid):
    shop, session = await at_checkout(start, options)
    shop.stripe.complete_checkout(shop.stripe.discount_payment(session, percent_off))
    events = shop.stripe.take()
    await shop.deliver(events + [each | {"id": f"{each['id']}_again"} for each in events])
    assert [invoice["amount_paid"] for invoice in await shop.invoices()] == paid
    [told] = await shop.told("pack.granted", "app")
    assert (told["quantity"], told["source"], told["id"]) == (500, "checkout", session["id"])
    assert await remaining(shop) == 500 and await shop.alerts() == []


async def test_promotion_codes_can_be_kept_from_packs(start):
    shop, session = await at_checkout(start, "pack_promotion_codes = false")
    with pytest.raises(ApiError, match="no promotion code"):
        shop.stripe.discount_payment(session, 100)


async def test_with_an_invoice_a_refund_and_a_dispute_are_still_the_packs(start):
    shop, session = await at_checkout(start, "pack_invoices = true")
    payment = shop.stripe.complete_checkout(session)["payment_intent"]
    await shop.deliver()
    client = StripeClient(shop.stripe.api_key, base_addresses={"api": shop.stripe.url})
    client.v1.refunds.create({"payment_intent": payment, "amount": 400})
    await shop.deliver()
    assert await remaining(shop) == 300
    shop.stripe.dispute(shop.stripe.get(session))
    await shop.deliver()
    [told] = await shop.told("dispute.opened", "app")
    assert told["pack"] == "small" and (await shop.timeline()).count("dispute_opened") == 1
