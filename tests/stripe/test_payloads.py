"""Without an API key, the payloads are all there is."""

import asyncio
import itertools
import json

import pytest

from tests.harness import ADMIN, catalog_text
from tests.standins import checkout_session, customer, event
from tests.stripe.scenes import (
    ACME,
    T0,
    alerts,
    column,
    deliver,
    invoice_event,
    parked,
    post,
    standing,
    sub_event,
)


async def in_every_order(system, *events):
    """The account after each order of the events, every time from an empty mirror."""
    for order in itertools.permutations(events):
        await system.db.execute(
            """DELETE FROM tallyd.accounts; DELETE FROM tallyd.customers;
               DELETE FROM tallyd.subscriptions; DELETE FROM tallyd.invoices;
               DELETE FROM tallyd.webhook_events"""
        )
        await system.create()
        await deliver(system, *order)
        yield await system.account()


async def test_an_older_event_never_replaces_a_newer(keyless):
    await post(keyless, [sub_event("updated", 5)])
    await post(keyless, [sub_event("created", 0, "incomplete")])
    assert await standing(keyless) == ("active", "growth")
    assert keyless.gate.check("acme", "events").limit == 100_000


async def test_previous_attributes_order_events_of_one_second(keyless):
    async for account in in_every_order(
        keyless,
        sub_event("created", 0, "incomplete"),
        sub_event("updated", 0, "past_due", previous={"status": "incomplete"}),
        sub_event("updated", 0, "active", previous={"status": "past_due"}),
    ):
        assert account["status"] == "active"


async def test_a_change_undone_in_the_same_second_is_undone(keyless):
    running = {"cancel_at": None, "cancel_at_period_end": False}
    async for account in in_every_order(
        keyless,
        sub_event("created", 0),
        sub_event("updated", 9, cancel_at_period_end=True, previous=running),
        sub_event("updated", 9, previous={"cancel_at_period_end": True}),
    ):
        assert account["subscription"]["cancel_at"] is None


async def test_one_event_twice_at_once_has_one_effect(keyless):
    same = sub_event("created", 0)
    answers = await asyncio.gather(*(keyless.post_webhook(same) for _ in range(2)))
    assert [answer.status_code for answer in answers] == [200, 200]
    runs = await asyncio.gather(*(deliver(keyless, same) for _ in range(4)))
    await keyless.run_until_idle()
    assert sorted(run[0]["state"] for run in runs) == ["applied", "repeat", "repeat", "repeat"]
    assert (await column(keyless, "SELECT kind FROM tallyd.audit")).count("customer_linked") == 1


async def test_the_end_of_one_subscription_leaves_the_others_plan(keyless):
    await deliver(
        keyless,
        sub_event("updated", 0, price="price_pro", cancel_at_period_end=True),
        sub_event("created", 1, id="sub_2"),
    )
    assert await standing(keyless) == ("active", "pro")
    await deliver(keyless, sub_event("deleted", 2, "canceled", "price_pro"))
    assert await standing(keyless) == ("active", "growth")


@pytest.mark.parametrize("legacy", [False, True])
async def test_the_period_and_a_cancel_date_are_read_from_old_and_new_shapes(keyless, legacy):
    await deliver(keyless, sub_event("updated", 0, cancel_at=T0 + 86_400, legacy=legacy))
    account = await keyless.account()
    assert account["status"] == "active"
    assert account["subscription"]["current_period_end"] == "2027-02-01T00:00:00Z"
    assert account["subscription"]["cancel_at"] == "2027-01-02T00:00:00Z"


async def test_an_unknown_price_keeps_the_plan_until_the_catalog_has_it(keyless):
    async for account in in_every_order(
        keyless,
        sub_event("created", 0),
        sub_event("updated", 1, price="price_new"),
        sub_event("updated", 2, price="price_new", period_start=T0 + 31 * 86_400),
    ):
        assert account["plan"] == "growth"
        assert account["subscription"]["current_period_end"] == "2027-03-01T00:00:00Z"
        assert "price_new" in await alerts(keyless)
    await keyless.deploy(catalog_text("pooled").replace("${STRIPE_PRICE_PRO}", "price_new"))
    assert await standing(keyless) == ("active", "pro")
    assert await alerts(keyless) == ""


@pytest.mark.parametrize(
    ("fields", "plan", "interval", "disagree"),
    [
        ({"price_metadata": {"plan_key": "PRO"}}, "pro", "monthly", True),
        ({"metadata": ACME | {"plan_key": "scale"}}, "scale", "monthly", True),
        ({"metadata": ACME | {"plan_key": "Pro_Annual"}, "price": "p"}, "pro", "annual", False),
        ({"metadata": ACME | {"plan_key": "pro", "price_id": "gone"}}, "growth", "monthly", False),
    ],
)
async def test_the_plans_sources_count_in_order(keyless, fields, plan, interval, disagree):
    await deliver(keyless, sub_event("created", 0, **fields))
    account = await keyless.account()
    assert (account["plan"], account["interval"]) == (plan, interval)
    assert ("different plans" in await alerts(keyless)) == disagree


async def test_an_incomplete_subscription_leaves_the_trial(keyless):
    await deliver(
        keyless,
        sub_event("created", 0, "incomplete"),
        sub_event("updated", 1, "incomplete_expired"),
    )
    assert await standing(keyless) == ("trialing", "starter")


async def test_only_a_paid_checkout_activates_a_waiting_subscription(keyless):
    def checkout(verb, paid):
        made = checkout_session("cs", "cus_1", "sub_1", client_reference_id="acme", **paid)
        return event(f"checkout.session.{verb}", made, T0)

    unpaid = {"payment_status": "unpaid"}
    await deliver(keyless, sub_event("created", 0, metadata={}), checkout("completed", unpaid))
    await deliver(keyless, checkout("async_payment_failed", unpaid))
    assert await standing(keyless) == ("trialing", "starter")
    await deliver(keyless, checkout("async_payment_succeeded", {}))
    assert await standing(keyless) == ("active", "growth")


@pytest.mark.parametrize("order", ["order-17", "acme"])
async def test_a_one_off_sales_reference_names_no_account(keyless, order):
    sale = checkout_session("cs", "cus_9", None, client_reference_id=order, mode="payment")
    await deliver(keyless, event("checkout.session.completed", sale, T0))
    assert await column(keyless, "SELECT id FROM tallyd.accounts") == ["acme"]
    assert await column(keyless, "SELECT id FROM tallyd.customers WHERE account_id > ''") == []


async def test_a_link_beside_a_new_subscription_misses_nothing(system):
    events = []
    for n in range(15):
        paid = checkout_session(None, f"cus_{n}", f"sub_{n}", client_reference_id=f"a{n}")
        events.append(event("checkout.session.completed", paid, T0))
        events.append(sub_event("created", 0, id=f"sub_{n}", customer=f"cus_{n}", metadata={}))
    await asyncio.gather(*(deliver(system, each) for each in events))
    assert await column(system, "SELECT plan FROM tallyd.accounts") == ["growth"] * 15
    assert await column(system, "SELECT id FROM tallyd.workspaces") == []
    assert (await system.account("a0"))["trial_ends_at"] is None


async def test_stripe_fills_in_an_address_and_overwrites_none(keyless):
    for id in ("acme", "newcomer"):
        made = customer(f"cus_{id}", "billing@example.com", metadata={"user_id": id})
        await deliver(keyless, event("customer.updated", made, T0))
    assert (await keyless.account())["email"] == "acme@example.com"
    assert (await keyless.account("newcomer"))["email"] == "billing@example.com"


async def test_a_deleted_customers_subscriptions_stay_ended(keyless):
    gone = event("customer.deleted", customer("cus_1"), T0 + 1)
    async for account in in_every_order(
        keyless, sub_event("created", 0), gone, sub_event("updated", 2)
    ):
        assert (account["status"], account["plan"]) == ("canceled", None)


async def test_two_customers_of_one_new_account_at_once_make_it_once(keyless):
    named = {"metadata": {"user_id": "newcomer"}}
    both = (sub_event("created", 0, id=f"sub_{n}", customer=f"cus_{n}", **named) for n in (1, 2))
    await asyncio.gather(*(deliver(keyless, each) for each in both))
    assert (await keyless.account("newcomer"))["plan"] == "growth"
    assert await column(keyless, "SELECT account_id FROM tallyd.customers") == ["newcomer"] * 2
    made = "SELECT account_id FROM tallyd.audit WHERE kind = 'account_created' ORDER BY 1"
    assert await column(keyless, made) == ["acme", "newcomer"]


async def test_late_events_revive_nothing_of_an_erased_account(keyless):
    await deliver(keyless, sub_event("created", 0), sub_event("deleted", 1, "canceled"))
    assert (await keyless.http.delete("/v1/accounts/acme")).status_code == 200
    gone = event("customer.deleted", customer("cus_1", "acme@example.com", metadata=ACME), T0)
    other = sub_event("created", 3, id="sub_2", customer="cus_2")
    await post(keyless, [gone, gone, sub_event("updated", 2), invoice_event("paid", 2), other])
    for table in ("accounts", "customers", "subscriptions", "invoices"):
        assert await column(keyless, f"SELECT id FROM tallyd.{table}") == []
    assert await column(keyless, "SELECT payload FROM tallyd.webhook_events") == [None] * 6


async def test_a_failed_payment_flags_and_mails_once_per_attempt(keyless):
    await deliver(keyless, sub_event("created", 0))
    for attempt in (1, 1, 2, 2):
        await deliver(keyless, invoice_event("payment_failed", attempt, attempt_count=attempt))
    assert (await keyless.account())["payment_failed"]
    await deliver(keyless, invoice_event("paid", 5), invoice_event("payment_succeeded", 5))
    await deliver(keyless, invoice_event("payment_failed", 3, attempt_count=3))
    assert not (await keyless.account())["payment_failed"]
    assert await keyless.notices() == [("acme", "payment_failed")] * 2
    told = [kind for _, kind in await keyless.notices("app") if kind.startswith("payment")]
    assert told == ["payment.failed", "payment.failed", "payment.recovered"]
    [row] = (await keyless.http.get("/v1/accounts/acme/invoices")).json()["rows"]
    assert (row["id"], row["status"], row["amount_paid"]) == ("in_1", "paid", 2900)


@pytest.mark.parametrize(("paid_at", "flagged"), [(0, True), (20, False)])
async def test_only_a_later_invoices_payment_clears_the_flag(keyless, paid_at, flagged):
    async for account in in_every_order(
        keyless,
        sub_event("created", 0),
        invoice_event("payment_failed", 10, created=T0 + 10),
        invoice_event("paid", paid_at, "in_2", created=T0 + paid_at, legacy=True),
    ):
        assert account["payment_failed"] == flagged


async def test_odd_payloads_are_recorded_and_no_card_is_stored(keyless):
    card = {"id": "pm_1", "object": "payment_method", "card": {"last4": "4242"}}
    odd = sub_event("created", 0, default_payment_method=card)
    odd["data"]["object"]["metadata"] |= {"a\0": "\ud800", "b": float("nan")}
    charge = {"id": "ch_1", "payment_method_details": card}
    events = [
        odd,
        event("charge.succeeded", charge),
        event("customer.subscription.updated", {"id": "sub_9", "status": 7}),
        sub_event("deleted", 5, "canceled") | {"account": "acct_1"},
        {"id": "evt_thin", "object": "v2.core.event", "type": "v1.billing.meter.no_meter_found"},
        {"id": "evt_bare", "type": "invoice.paid", "data": []},
        {"id": "evt_less"},
    ]
    await post(keyless, events)
    assert await standing(keyless) == ("active", "growth")
    assert await parked(keyless) == []
    notes = await column(keyless, "SELECT note FROM tallyd.webhook_events WHERE state = 'ignored'")
    assert len(notes) == 6 and all(notes)
    stored = json.dumps(await column(keyless, "SELECT payload FROM tallyd.webhook_events"))
    assert '"4242"' not in stored and "last4" not in stored and "sub_1" in stored


async def test_no_field_of_the_wrong_type_parks_an_event(keyless):
    checkout = event("checkout.session.completed", checkout_session(metadata=ACME), T0)
    for n, good in enumerate(
        [sub_event("updated", 0), invoice_event("payment_failed", 0), checkout]
    ):
        fields = good["data"]["object"]
        for name, junk in itertools.product(fields, [[10**30], 10**30, "\0"]):
            bad = {"object": fields | {name: junk}, "previous_attributes": {name: {"data": junk}}}
            edited = good | {"id": ascii((n, name, junk)), "data": bad}
            [outcome] = await deliver(keyless, edited)
            assert outcome["state"] in ("applied", "ignored")


async def test_ops_link_a_customer_and_move_it_only_when_they_say_so(keyless):
    async def link(id, **body):
        url = f"/v1/accounts/{id}/link"
        return await keyless.http.post(url, json={"customer": "cus_1"} | body, headers=ADMIN)

    await keyless.create("other")
    await deliver(keyless, sub_event("created", 0, metadata={}))
    refused = await keyless.http.post("/v1/accounts/acme/link", json={"customer": "cus_1"})
    assert refused.status_code == 403
    assert (await link("other")).json()["plan"] == "growth"
    assert (await link("acme")).status_code == 409
    assert (await link("acme", customer="a b")).status_code == 422
    assert (await link("nobody")).status_code == 404
    assert (await link("acme", move=True)).json()["plan"] == "growth"
    assert await standing(keyless, "other") == ("trialing", "starter")


async def test_without_a_key_healing_does_nothing_and_sync_says_why(keyless):
    for job in ("catch_up_events", "reconcile_subscriptions"):
        assert "STRIPE_SECRET_KEY" in (await keyless.run(job))["note"]
    answer = await keyless.http.post("/v1/accounts/acme/sync", headers=ADMIN)
    assert (answer.status_code, answer.json()["error"]) == (503, "billing_not_configured")
