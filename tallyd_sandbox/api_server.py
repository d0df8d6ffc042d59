"""Stripe's API over HTTP: keys, idempotency and errors on the way in, signed webhooks going out."""

import http.client
from collections.abc import Iterable
from contextlib import closing
from urllib.parse import urlsplit

import orjson

from .server import LoopbackServer, Reply, Request
from .stripe_api.account import Account
from .stripe_api.objects import Json, new_id
from .stripe_api.routes import route
from .stripe_api.state import State
from .stripe_api.times import DAY
from .stripe_api.wire import ApiError, decode_form, sign


class StripeServer(LoopbackServer, Account):
    def __init__(self, api_key: str, webhook_secret: str, state: State | None = None) -> None:
        LoopbackServer.__init__(self)
        Account.__init__(self, state)
        self.api_key = api_key
        self.webhook_secret = webhook_secret
        self.livemode = "_live_" in api_key

    def signed(self, event: Json) -> tuple[bytes, dict[str, str]]:
        """The body and the headers of an event's webhook."""
        body = orjson.dumps(event)
        signature = sign(body, self.webhook_secret)
        return body, {"Content-Type": "application/json", "Stripe-Signature": signature}

    def undelivered(self) -> list[Json]:
        """The events that no endpoint has accepted yet, oldest first."""
        with self.lock:
            waiting = self.state.undelivered
            return [event for event in self.events if event["id"] in waiting] if waiting else []

    def post_events(self, url: str, events: Iterable[Json]) -> Iterable[int | None]:
        """Posts events in order, and yields each one's HTTP status, or None for no answer.

        An event that gets no 2xx counts as undelivered.
        """
        target = urlsplit(url)
        with closing(http.client.HTTPConnection(target.netloc, timeout=30)) as connection:
            for event in events:
                try:
                    connection.request("POST", target.path or "/", *self.signed(event))
                    response = connection.getresponse()
                    response.read()
                    status = response.status
                except (OSError, http.client.HTTPException):
                    connection.close()
                    status = None
                with self.lock:
                    if status is not None and 200 <= status < 300:
                        self.state.undelivered.discard(event["id"])
                    else:
                        self.state.undelivered.add(event["id"])
                yield status

    def failure(self, status: int, request: Request) -> Reply:
        if status == 429:
            return error_reply(ApiError("Too many requests.", 429, code="rate_limit"))
        type = "api_error" if status >= 500 else "invalid_request_error"
        return error_reply(ApiError("The request could not be handled.", status, type))

    def answer(self, request: Request) -> Reply:
        if request.headers.get("authorization") != f"Bearer {self.api_key}":
            return error_reply(ApiError("Invalid API Key provided.", 401))
        request.params = decode_form(f"{request.query}&{request.body.decode()}")
        key = request.idempotency_key if request.method == "POST" else None
        if not key:
            return self._execute(request, None)
        if len(key) > 255:
            return error_reply(ApiError("An idempotency key has at most 255 characters."))
        asked = [request.path, request.params]
        first = self.state.idempotency_keys.get(key)
        if first and self.now < first["at"] + DAY:
            if first["asked"] != asked:
                message = f"The key '{key}' was first used with other parameters."
                return error_reply(ApiError(message, 400, "idempotency_error"))
            headers = first["headers"] | {"idempotent-replayed": "true"}
            return Reply(first["status"], first["body"].encode(), headers)
        reply = self._execute(request, key)
        # A request that fails validation never began, so Stripe keeps no result for it.
        if reply.status not in (400, 404):
            result = {"status": reply.status, "body": reply.body.decode(), "headers": reply.headers}
            self.state.idempotency_keys[key] = {"at": self.now, "asked": asked} | result
        return reply

    def _execute(self, request: Request, key: str | None) -> Reply:
        idle, self._request = self._request, {"id": new_id("req"), "idempotency_key": key}
        try:
            result = route(self, request.method, request.path, request.params)
            result = self._expanded(result, request.params.get("expand", []))
            return Reply.json(result, headers={"request-id": self._request["id"]})
        except ApiError as error:
            return error_reply(error)
        finally:
            self._request = idle


def error_reply(error: ApiError) -> Reply:
    return Reply.json(error.body, error.status)
