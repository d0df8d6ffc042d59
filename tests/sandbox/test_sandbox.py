"""The sandbox by itself: its webhooks, its retries and its pages."""

import json
import socket
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import stripe

from tallyd_sandbox.sandbox import Endpoint, Sandbox
from tallyd_sandbox.server import Reply
from tests.standins.server import StandIn

SENT = ("customer.created", "invoice.paid", "invoice.payment_failed")


class Host:
    moment, saved, is_away = datetime(2027, 1, 1, tzinfo=UTC), None, False

    def now(self):
        return self.moment

    def save(self, state):
        if self.is_away:
            raise ConnectionError
        self.saved = state

    def set_up_prices(self):
        pass


class Receiver(StandIn):
    def answer(self, request):
        signature = request.headers["stripe-signature"]
        stripe.WebhookSignature.verify_header(request.body.decode(), signature, "whsec_1", 300)
        return Reply.json({})

    def failure(self, status, request):
        return Reply.json({}, status)

    def accepted(self):
        return [json.loads(r.body) for r in self.calls() if r.status == 200]


class Rig:
    def __init__(self, stack):
        self.stack, self.host, self.receiver = stack, Host(), stack.enter_context(Receiver())
        self.start()
        self.sandbox.set_price("seat", "<i>Team</i>", 1000, "usd", 1)
        self.customer = self.v1.customers.create({"email": "<b>@example.com"}).id

    def start(self):
        """From what was last saved, as after a kill."""
        endpoint = Endpoint(self.receiver.url, "whsec_1", SENT)
        listener = socket.create_server(("127.0.0.1", 0))
        sandbox = Sandbox(self.host, listener, "sk_test_1", endpoint, self.host.saved)
        self.sandbox = self.stack.enter_context(sandbox)
        base = {"api": sandbox.url}
        self.v1 = stripe.StripeClient("sk_test_1", base_addresses=base, max_network_retries=0).v1

    def advance(self, days):
        self.host.moment += timedelta(days=days)
        self.sandbox.sync()

    def checkout(self, **params):
        order = {"mode": "subscription", "line_items": [{"price": "seat", "quantity": 3}]}
        return self.v1.checkout.sessions.create(order | {"customer": self.customer} | params)

    def subscribe(self):
        return self.sandbox.complete_checkout(self.checkout().id)["subscription"]


@pytest.fixture
def rig():
    with ExitStack() as stack:
        yield Rig(stack)


def test_refused_webhooks_outlast_a_restart_and_arrive_once_in_order(rig):
    httpx.get(rig.checkout().url)
    rig.subscribe()
    rig.receiver.fail_next(503)
    assert rig.sandbox.sync() == 2
    rig.start()
    assert rig.sandbox.sync() == 0
    rig.start()
    rig.sandbox.sync()
    assert [each["type"] for each in rig.receiver.accepted()] == [
        "customer.created",
        "invoice.paid",
    ]


def test_a_change_that_is_not_saved_is_neither_confirmed_nor_sent(rig):
    rig.sandbox.sync()
    rig.host.is_away = True
    with pytest.raises(stripe.APIError):
        rig.v1.customers.create({}, {"idempotency_key": "k"})
    with pytest.raises(ConnectionError):
        rig.sandbox.sync()
    assert len(rig.receiver.accepted()) == 1
    rig.host.is_away = False
    rig.v1.customers.create({}, {"idempotency_key": "k"})
    rig.start()
    assert len(rig.v1.customers.list().data) == 2


def test_a_failed_renewal_is_retried_every_three_days_and_canceled_after_fifteen(rig):
    sub = rig.subscribe()
    rig.sandbox.decline(rig.customer)
    rig.advance(31 + 14)
    assert rig.v1.subscriptions.retrieve(sub).status == "past_due"
    rig.advance(1)
    assert rig.v1.subscriptions.retrieve(sub).status == "canceled"
    failures = [e["created"] for e in rig.receiver.accepted() if e["type"].endswith("failed")]
    assert [(at - failures[0]) / 86400 for at in failures] == [0, 3, 6, 9, 12, 15]


def test_checkout_keeps_text_as_text_and_is_paid_once(rig):
    session = rig.checkout(success_url="https://app.example.com/é?s={CHECKOUT_SESSION_ID}\r\nx: y")
    page = httpx.get(session.url).text
    assert "&lt;i&gt;Team" in page and "&lt;b&gt;@" in page and "$30.00" in page
    for action in ("decline", "fail_authentication"):
        assert httpx.post(session.url, data={"action": action}).status_code == 402
    assert httpx.post(session.url, data={"action": "steal"}).status_code == 400
    assert rig.sandbox.all("subscription") == []

    paid = httpx.post(session.url, data={"action": "pay"})
    assert paid.headers["location"] == f"https://app.example.com/%C3%A9?s={session.id}%0D%0Ax:%20y"
    assert rig.receiver.accepted()[-1]["type"] == "invoice.paid"
    assert httpx.post(session.url, data={"action": "pay"}).status_code == 400
    assert len(rig.sandbox.all("subscription")) == 1
    assert httpx.get(f"{rig.sandbox.url}/checkout/cs_none").status_code == 404


def test_the_portal_changes_seats_the_card_and_a_cancellation(rig):
    sub = rig.subscribe()
    seats = {
        "enabled": True,
        "default_allowed_updates": ["quantity"],
        "products": [{"product": "prod_seat", "prices": ["seat"]}],
        "proration_behavior": "always_invoice",
    }
    settings = rig.v1.billing_portal.configurations.create(
        {"features": {"subscription_update": seats}}
    )
    params = {"customer": rig.customer, "configuration": settings.id}
    url = rig.v1.billing_portal.sessions.create(params).url

    def press(action, expect=303, **form):
        response = httpx.post(url, data={"action": action, "subscription": sub} | form)
        assert response.status_code == expect, response.text
        found = rig.sandbox.get(sub)
        return found["items"]["data"][0]["quantity"], found["cancel_at"] is not None

    assert press("cancel") == (3, True)
    assert press("renew") == press("seats", 400, seats="many") == (3, False)
    for card in ("declined", "authentication"):
        press("card", card=card)
        assert f'value="{card}" selected' in httpx.get(url).text
        assert press("seats", 400, seats="5") == (3, False)
    press("card", card="working")
    assert press("seats", seats="5") == press("seats", seats="2") == (5, False)
    rig.advance(31)
    assert [invoice["total"] for invoice in rig.sandbox.all("invoice")] == [3000, 2000, 2000]
