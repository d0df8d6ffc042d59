"""The sandbox's Stripe, with a request log, injected faults and webhooks that a test sends."""

from tallyd_sandbox.api_server import StripeServer, error_reply
from tallyd_sandbox.stripe_api.wire import ApiError

from .server import StandIn


class StripeStandIn(StandIn, StripeServer):
    def __init__(
        self,
        api_key="sk_test_standin",
        webhook_secret="whsec_standin",
        now=None,
        rate_limit=None,
        state=None,
    ):
        StandIn.__init__(self, rate_limit)
        StripeServer.__init__(self, api_key, webhook_secret, state)
        if now is not None:
            self.now = now

    def fail_next_for_good(self, times=1, path="", after_work=False):
        """Answer a POST with 500, and replay that 500 for as long as its key lasts."""
        self._add_fault("kept_500_after" if after_work else "kept_500", times, path, "POST", 0)

    def forget_keys(self):
        """Keys also lapse by themselves, 24 hours on by `now`."""
        with self.lock:
            self.state.idempotency_keys.clear()

    def take(self):
        """The undelivered events, which are now the caller's to drop, shuffle or repeat."""
        with self.lock:
            events = self.undelivered()
            self.state.undelivered.clear()
        return events

    def deliver(self, url, events=None):
        """Post events, by default the undelivered ones, and return each one's HTTP status."""
        return list(self.post_events(url, self.take() if events is None else list(events)))

    def answer(self, request):
        if request.method == "POST" and self.is_concurrent(request):
            message = "Another request with this idempotency key is in progress."
            return error_reply(ApiError(message, 409, code="idempotency_key_in_use"))
        return super().answer(request)

    def _execute(self, request, key):
        if request.fault != "kept_500":
            reply = super()._execute(request, key)
        if request.fault in ("kept_500", "kept_500_after"):
            reply = self.failure(500, request)
            reply.headers["stripe-should-retry"] = "false"
        return reply
