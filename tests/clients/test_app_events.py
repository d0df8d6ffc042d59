import json
from typing import get_args

from billing.accounts.packs import give_pack
from billing.journal import AppEvent
from billing.purchases.moves import move_plan
from tallyd.api.app_events import EVENTS
from tests.harness import catalog_text
from tests.purchases.shop import Shop
from tests.standins import AppStandIn


async def pass_time(shop, *spans):
    for span in spans:
        await shop.advance(span)
        for job in ("expire_trials", "roll_over_windows", "apply_retention", "send_notices"):
            await shop.system.run(job)


async def test_every_event_has_exactly_the_fields_that_the_document_gives_it(start):
    with AppStandIn() as app:
        catalog = catalog_text("pooled") + "\n[retention]\ndelete_after_days = 1\n"
        catalog += '[packs.small]\nmeter = "events"\nquantity = 10\n'
        shop = await Shop.open(
            start, catalog, TALLYD_NOTIFY_URL=app.url, TALLYD_NOTIFY_SECRET=app.secret
        )
        system, stripe = shop.system, shop.stripe
        await system.create("leaver")
        await system.use(15_000)
        await shop.buy()
        stripe.close_dispute(stripe.dispute(stripe.all("invoice")[0]), "won")
        await shop.deliver()
        await pass_time(shop, "6d", "2d", "23d")
        failed = stripe.fail_payment(shop.subscription)
        await shop.deliver()
        stripe.pay_invoice(failed)
        await shop.deliver()
        await give_pack(system.ctx, "acme", "small", "goodwill")
        await move_plan(system.ctx, "growth", "pro")
        await system.run("send_notices")
        await shop.post("cancel", immediately=True)
        await pass_time(shop, "1d", "8d")

    assert {event["type"] for event in app.events} == EVENTS.keys() == set(get_args(AppEvent))
    for event in app.events:
        EVENTS[event["type"]].model_validate_json(
            json.dumps(event["data"]), strict=True, extra="forbid"
        )
