"""Stateful stand-ins for Stripe, Resend and the app's webhook, on loopback behind the real SDKs.

All three are context managers with `.url`, and take `rate_limit=` (requests a second):
    .requests, .calls(method, path)    the log: .method .path .params .idempotency_key .status .at
    .wait_for(lambda: ..., timeout)    blocks (in async tests, use asyncio.to_thread)
    .rate_limit_violations
    .fail_next(429, times=1, path="/v1/refunds", method=None, skip=0)    no work is done
    .lose_next(...)                    the work is done and the reply is lost
    .hang_next(seconds, ..., after_work=False) -> Event, which ends the wait when set
    .chaos(seed, {429: 0.05, 500: 0.05, "hang": 0.01, "lose": 0.02}, hang_seconds=2), .heal()

ResendStandIn(api_key=, daily_quota=)
    .emails, .sent(to=, kind=)         dicts as sent, plus "id" and "idempotency_key"
    .bad_addresses, .retry_after, .forget_keys()

AppStandIn(secret=)
    .events                            each verified payload plus "webhook_id", repeats too
    .received(type=)                   once per webhook id

StripeStandIn(api_key=, webhook_secret=, now=)
    client = StripeClient(s.api_key, base_addresses={"api": s.url})
    Methods take ids or objects and return snapshots (dicts); `.get(id)` and `.all(kind)` read anew.
    .now                               Unix seconds; the wall clock until set (takes a datetime)
    .advance(moment or timedelta)      renewals, phases, trial ends, cancellations, expiries
    .add_price(id, unit_amount, interval, metadata=), .add_webhook_endpoint(url, enabled_events)
    .create_customer(email, id=, metadata=), .update_customer(c, email=), .delete_customer(c)
    .subscribe(c, price, metadata=, trial_days=, status=, id=), .update_subscription(sub, **fields)
    .complete_checkout(session, paid=True), .finish_checkout_payment(session, succeeded=True)
    .pay_once(c, amount, metadata, paid=True) -> a session, which .refund and .dispute also take
    .change_items(sub, *items), .swap_price(sub, price), .cancel_in_portal(sub), .cancel_now(sub)
    .pause(sub, collection_only=False), .resume(sub), .add_discount(sub, percent_off=, amount_off=)
    .fail_payment(sub, then=None|"canceled"|"unpaid") -> invoice, .pay_invoice(invoice or sub)
    .decline(c, declining=True)        the card fails on renewals and upgrades
    .pay_by(c, "sepa_debit"), .finish_debit(sub, succeeded=True)
    .subscribe(..., collection_method="send_invoice", days_until_due=30)
    .refuse_finalizing(c), .finalize(invoice), .managed_payments_by_default, .settings
    .refund(invoice, amount=), .fail_refund(refund), .refund_status
    .dispute(invoice), .close_dispute(dispute, "lost"), .credit(invoice, amount=, refunded=)
    .fail_next_for_good(path=, after_work=False)    a 500 that its key replays; .forget_keys()
    .events, .emit(type, obj, **fields), .signed(event) -> (body, headers)
    .deliver(url, events=None) -> statuses; .undelivered(); .take() hands them over unsent
    Checkout starts subscriptions in flexible billing mode, and `subscribe` in classic.
    What Stripe would not allow raises `ApiError`.
    Left out: tax, automatic payment retries, a renewal's hour as a draft, usage-based prices.

Builders that need no server (any other keyword sets that field; `legacy=True` is pre-2025):
    subscription(id, customer, price, status, metadata=, price_metadata=, interval=,
                 period_start=, period_end=)
    invoice(id, customer, subscription, status, amount=, attempt_count=, created=)
    checkout_session(id, customer, subscription, email=, metadata=, client_reference_id=)
    customer(id, email, metadata=), price(id, unit_amount, interval, metadata=)
    event(type, obj, created=, previous=, id=)
    sign(body, secret, timestamp=None) -> the value of the Stripe-Signature header
"""

from tallyd_sandbox.stripe_api.shapes import customer, price
from tallyd_sandbox.stripe_api.wire import ApiError, sign

from .app import AppStandIn
from .resend_api import ResendStandIn
from .stripe_api import StripeStandIn
from .stripe_legacy import checkout_session, event, invoice, subscription

__all__ = [
    "ApiError",
    "AppStandIn",
    "ResendStandIn",
    "StripeStandIn",
    "checkout_session",
    "customer",
    "event",
    "invoice",
    "price",
    "sign",
    "subscription",
]
