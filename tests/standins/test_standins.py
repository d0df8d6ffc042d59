from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import resend
import stripe
from resend.exceptions import ResendError
from standardwebhooks import Webhook

from tallyd_sandbox.stripe_api.state import State
from tests import standins

START = datetime(2027, 1, 31, tzinfo=UTC)
MAIL = {"from": "App <app@example.com>", "to": "a@example.com", "subject": "Hi", "text": "Hello"}


@pytest.fixture
def mail(monkeypatch):
    with standins.ResendStandIn() as server:
        monkeypatch.setattr(resend, "api_key", server.api_key)
        monkeypatch.setattr(resend, "api_url", server.url)
        yield server


@pytest.fixture
def s():
    with standins.StripeStandIn(now=START) as server:
        server.add_price("basic", 1000)
        server.add_price("pro", 3000)
        server.add_price("annual", 30000, "year")
        yield server


@pytest.fixture
def v1(s):
    return stripe.StripeClient(s.api_key, base_addresses={"api": s.url}, max_network_retries=0).v1


def refusal(send, *args):
    with pytest.raises(ResendError) as caught:
        send(*args)
    return caught.value.error_type


def item(sub):
    return sub["items"]["data"][0]


def test_resend_keys_cover_lost_replies_and_concurrent_requests(mail):
    send, key = resend.Emails.send, {"idempotency_key": "k"}
    mail.lose_next()
    assert refusal(send, MAIL, key) == "HttpClientError"
    assert [send(MAIL, key)["id"]] == [sent["id"] for sent in mail.emails]
    assert refusal(send, MAIL | {"text": "Other"}, key) == "invalid_idempotent_request"
    mail.forget_keys()
    release = mail.hang_next(60)
    with ThreadPoolExecutor() as pool:
        pool.submit(send, MAIL, key)
        mail.wait_for(lambda: len(mail.requests) == 4)
        assert refusal(send, MAIL, key) == "concurrent_idempotent_requests"
        release.set()
    assert len(mail.emails) == 2


def test_resend_refuses_bad_batches_and_keeps_its_limits(mail):
    batch = [MAIL, MAIL | {"to": "nobody"}, MAIL | {"tags": [{"name": "a", "value": "b c"}]}]
    assert refusal(resend.Batch.send, batch) == "validation_error"
    assert refusal(resend.Batch.send, [MAIL] * 101) == "validation_error"
    reply = resend.Batch.send(batch, {"batch_validation": "permissive"})
    assert [error["index"] for error in reply["errors"]] == [1, 2]
    assert len(mail.sent(to="a@example.com")) == 1
    mail.daily_quota = 1
    assert refusal(resend.Emails.send, MAIL) == "daily_quota_exceeded"
    mail.rate_limit = 0
    assert refusal(resend.Emails.send, MAIL) == "rate_limit_exceeded"
    assert mail.rate_limit_violations == 1


def test_the_app_takes_only_signed_events_and_its_chaos_follows_the_seed():
    with standins.AppStandIn() as app, httpx.Client(base_url=app.url) as http:
        now, body = datetime.now(UTC), '{"type": "plan.changed"}'
        headers = {
            "webhook-id": "m1",
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": Webhook(app.secret).sign("m1", now, body),
        }
        assert http.post("/", content="{}", headers=headers).status_code == 400
        runs = []
        for _ in range(2):
            app.chaos(7, {429: 0.3, 500: 0.3})
            runs.append(
                [http.post("/", content=body, headers=headers).status_code for _ in range(20)]
            )
        assert runs[0] == runs[1]
        assert set(runs[0]) == {200, 429, 500}
        assert app.received() == [{"type": "plan.changed", "webhook_id": "m1"}]


def test_checkout_paid_later_leads_to_a_payment_that_refunds_only_once(s, v1):
    customer = v1.customers.create({"email": "a@example.com"})
    assert v1.billing_portal.sessions.create({"customer": customer.id}).customer == customer.id
    order = {
        "mode": "subscription",
        "customer": customer.id,
        "line_items": [{"price": "pro", "quantity": 1}],
        "subscription_data": {"metadata": {"plan_key": "pro"}},
    }
    assert v1.checkout.sessions.expire(v1.checkout.sessions.create(order).id).status == "expired"
    session = s.complete_checkout(v1.checkout.sessions.create(order).id, paid=False)
    assert v1.subscriptions.retrieve(session["subscription"]).status == "incomplete"
    s.finish_checkout_payment(session)
    sub = v1.subscriptions.retrieve(session["subscription"], {"expand": ["latest_invoice"]})
    assert (sub.status, sub.metadata.plan_key) == ("active", "pro")
    (paid,) = v1.invoice_payments.list({"invoice": sub.latest_invoice.id}).data
    payment = {"payment_intent": paid.payment.payment_intent}
    refund = v1.refunds.create(payment | {"amount": 2000})
    with pytest.raises(stripe.InvalidRequestError, match="not refunded yet"):
        v1.refunds.create(payment | {"amount": 2000})
    s.fail_refund(refund.id)
    assert v1.refunds.create(payment).amount == 3000
    assert [r.status for r in v1.refunds.list(payment).data] == ["succeeded", "failed"]


def test_an_upgrade_on_a_failing_card_waits_for_its_invoice(s, v1):
    sub = s.subscribe(s.create_customer(), "basic")
    s.advance(timedelta(days=14))
    s.decline(sub["customer"])
    change = {
        "items": [{"id": item(sub)["id"], "price": "pro"}],
        "proration_behavior": "always_invoice",
        "payment_behavior": "pending_if_incomplete",
    }
    assert item(v1.subscriptions.update(sub["id"], change)).price.id == "basic"
    assert s.pay_invoice(sub)["amount_paid"] == 1000
    assert item(s.get(sub))["price"]["id"] == "pro"
    assert item(s.events[-2]["data"]["previous_attributes"])["price"]["id"] == "basic"
    v1.subscriptions.cancel(sub["id"], {"prorate": True, "invoice_now": True})
    assert v1.customers.retrieve(sub["customer"]).balance == -1500


@pytest.mark.parametrize("price", ["pro", "annual"])
def test_a_schedule_downgrades_at_the_end_of_the_period(s, v1, price):
    sub = s.subscribe(s.create_customer(), price)
    schedule = v1.subscription_schedules.create({"from_subscription": sub["id"]})
    current = schedule.current_phase.to_dict() | {"items": [{"price": price}]}
    after = {"items": [{"price": "basic"}], "duration": {"interval": "month"}}
    v1.subscription_schedules.update(schedule.id, {"phases": [current, after]})
    with pytest.raises(stripe.InvalidRequestError, match="managed by"):
        v1.subscriptions.update(sub["id"], {"cancel_at_period_end": True})
    s.advance(current["end_date"])
    billed = v1.invoices.list({"subscription": sub["id"]}).data
    assert [i.amount_paid for i in billed] == [1000, s.get(price)["unit_amount"]]
    v1.subscription_schedules.release(schedule.id)
    v1.subscriptions.update(sub["id"], {"cancel_at_period_end": True})
    s.advance(timedelta(days=90))
    assert s.get(sub)["ended_at"] == billed[0].lines.data[0].period.end


def test_time_ends_trials_renews_from_the_anchor_and_fails_bad_cards(s, v1):
    plain, failing, leaving = (s.subscribe(s.create_customer(), "pro") for _ in range(3))
    trial = s.subscribe(s.create_customer(), "pro", trial_days=14)
    s.add_discount(plain, percent_off=50)
    s.decline(failing["customer"])
    assert not s.cancel_in_portal(leaving)["cancel_at_period_end"]
    s.advance(datetime(2027, 3, 1, tzinfo=UTC))
    statuses = [s.get(sub)["status"] for sub in (plain, failing, leaving, trial)]
    assert statuses == ["active", "past_due", "canceled", "active"]
    with pytest.raises(standins.ApiError, match="has ended"):
        s.pause(leaving)
    assert s.fail_payment(failing)["attempt_count"] == 2
    expand = {"expand": ["discounts.source.coupon", "latest_invoice.payments"]}
    read = v1.subscriptions.retrieve(plain["id"], expand)
    assert item(read).current_period_end == datetime(2027, 3, 31, tzinfo=UTC).timestamp()
    assert read.discounts[0].source.coupon.percent_off == 50
    assert read.latest_invoice.payments.data[0].amount_paid == 1500
    assert [s.pause(plain)["status"], s.resume(plain)["status"]] == ["paused", "active"]


def test_lists_page_both_ways_and_leave_out_what_stripe_does(s, v1):
    subs = [s.subscribe(s.create_customer(), "pro") for _ in range(25)]
    v1.customers.delete(subs[0]["customer"])
    assert v1.customers.retrieve(subs[0]["customer"]).deleted

    def ids(page):
        return [each.id for each in page.auto_paging_iter()]

    newest_first = [sub["id"] for sub in reversed(subs)]
    assert ids(v1.subscriptions.list()) == newest_first[:-1]
    assert ids(v1.subscriptions.list({"status": "all"})) == newest_first
    paid = [event["id"] for event in s.events if event["type"] == "invoice.paid"]
    assert ids(v1.events.list({"types": ["invoice.paid"], "ending_before": paid[0]})) == paid[1:]
    assert ids(v1.events.list({"created": {"gte": s.now + 1}})) == []
    s.now += 31 * 86400
    assert ids(v1.events.list()) == []


async def test_stripe_honours_keys_and_fails_in_its_own_shapes(s, v1):
    s.lose_next()
    with pytest.raises(stripe.APIConnectionError):
        v1.customers.create({"name": "A"}, {"idempotency_key": "a"})
    again = await v1.customers.create_async({"name": "A"}, {"idempotency_key": "a"})
    with pytest.raises(stripe.IdempotencyError):
        v1.customers.create({"name": "B"}, {"idempotency_key": "a"})
    s.fail_next_for_good()
    for _ in range(2):
        with pytest.raises(stripe.APIError):
            v1.customers.create({}, {"idempotency_key": "b"})
    assert [customer["id"] for customer in s.all("customer")] == [again.id]
    s.fail_next(429, path="/v1/prices")
    with pytest.raises(stripe.InvalidRequestError, match="unknown parameter"):
        v1.customers.update(again.id, {"colour": "red"})
    with pytest.raises(stripe.RateLimitError):
        v1.prices.list()
    with pytest.raises(stripe.InvalidRequestError) as caught:
        v1.prices.retrieve("gone")
    assert (caught.value.http_status, caught.value.code) == (404, "resource_missing")
    with pytest.raises(stripe.AuthenticationError):
        v1.webhook_endpoints.list(options={"api_key": "sk_test_other"})


def test_events_are_signed_and_stay_undelivered_until_accepted(s):
    s.update_customer(s.create_customer(metadata={"a": "1"}), metadata={"b": "2"})
    body, headers = s.signed(s.events[-1])
    event = stripe.Webhook.construct_event(body, headers["Stripe-Signature"], s.webhook_secret)
    assert event.data.to_dict()["previous_attributes"] == {"metadata": {"b": None}}
    with standins.AppStandIn() as receiver:
        receiver.fail_next(200)
        receiver.fail_next(503)
        assert s.deliver(receiver.url) == [200, 503]
    assert s.undelivered() == s.events[1:]


def test_builders_give_the_old_shapes_on_request():
    sub = standins.subscription(period_start=START, cancel_at_period_end=True)
    old = standins.event("customer.subscription.updated", sub, legacy=True)["data"]["object"]
    assert old["current_period_end"] == item(sub)["current_period_end"] == sub["cancel_at"]
    assert "current_period_end" not in item(old)
    invoice = standins.invoice(subscription=sub, legacy=True)
    assert (invoice["subscription"], "parent" in invoice) == (sub["id"], False)


@pytest.mark.parametrize(
    ("params", "param"),
    [
        ({"subscription_data": {"trial_days": 3}}, "subscription_data[trial_days]"),
        ({"automatic_tax": {"liability": {"type": "self"}}}, "automatic_tax[enabled]"),
        ({"automatic_tax": {"enabled": "yes"}}, "automatic_tax[enabled]"),
        ({"line_items": [{"price": "pro", "quantity": "two"}]}, "line_items[0][quantity]"),
        ({"line_items": {"price": "pro"}}, "line_items"),
        (
            {"subscription_data": {"billing_mode": {"type": "x"}}},
            "subscription_data[billing_mode][type]",
        ),
        ({"metadata": {"a": {"b": "c"}}}, "metadata[a]"),
    ],
)
def test_a_request_is_checked_to_its_full_depth(v1, params, param):
    order = {"mode": "subscription", "line_items": [{"price": "pro", "quantity": 1}]}
    with pytest.raises(stripe.InvalidRequestError) as caught:
        v1.checkout.sessions.create(order | params)
    assert caught.value.param == param


def test_saved_state_loads_whole_and_carries_on(s, v1):
    customer = v1.customers.create({"email": "a@example.com"}, {"idempotency_key": "k"})
    sub = s.subscribe(customer.id, "basic")
    s.swap_price(sub, "pro", "create_prorations")
    s.decline(customer.id)

    with standins.StripeStandIn(state=State.load(s.state.dump())) as again:
        assert again.state == s.state
        assert again.undelivered() == s.events
        client = stripe.StripeClient(again.api_key, base_addresses={"api": again.url}).v1
        repeated = client.customers.create({"email": "a@example.com"}, {"idempotency_key": "k"})
        assert repeated.id == customer.id
        again.advance(timedelta(days=29))
        assert client.subscriptions.retrieve(sub["id"]).status == "past_due"
        assert again.all("invoice")[-1]["total"] == 3000 + 3000 - 1000
