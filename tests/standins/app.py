"""The app's own webhook endpoint. It takes any path."""

import base64
import secrets

from standardwebhooks import Webhook, WebhookVerificationError

from tallyd_sandbox.server import Reply

from .server import StandIn


class AppStandIn(StandIn):
    def __init__(self, secret=None, rate_limit=None):
        super().__init__(rate_limit)
        self.secret = secret or "whsec_" + base64.b64encode(secrets.token_bytes(24)).decode()
        self.events = []  # each verified payload, plus "webhook_id"; repeats are kept

    def received(self, type=None):
        """Events as an app would act on them: once per webhook id."""
        with self.lock:
            once = {event["webhook_id"]: event for event in self.events}
        return [event for event in once.values() if type in (None, event.get("type"))]

    def failure(self, status, request):
        return Reply.json(
            {"error": "injected"}, status, {"retry-after": 1} if status == 429 else {}
        )

    def answer(self, request):
        try:
            request.params = Webhook(self.secret).verify(request.body, request.headers)
        except (WebhookVerificationError, ValueError) as error:
            return Reply.json({"error": str(error)}, 400)
        self.events.append(request.params | {"webhook_id": request.headers["webhook-id"]})
        return Reply.json({"received": True})
