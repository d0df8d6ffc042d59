"""The receiver verifies and queues webhooks and usage. No request reaches Postgres or calls out."""

import hmac
import re
import time
from collections.abc import Sequence
from itertools import chain
from typing import Any

import orjson
import structlog
from redis import RedisError
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from billing.errors import BillingError
from billing.plumbing.concurrency import Batcher
from billing.plumbing.redis import Redis, command, run_if_room
from billing.plumbing.retry import outage_reason
from billing.plumbing.settings import Settings
from billing.plumbing.streams import WEBHOOKS, configured_limit
from tallyd.health import health_response, probe_redis, problem_of
from tallyd.web import (
    ApiKeys,
    HttpError,
    handle_error,
    json_response,
    parse_json,
    read_body,
    reject_unknown,
    unavailable,
)
from tallyd_client import keys, scripts
from tallyd_client.events import (
    MAX_AHEAD_MICROS,
    InvalidEvent,
    check_name,
    entries,
    event_from_json,
)
from tallyd_client.scripts import Script

TOLERANCE_SECONDS = 300

MAX_WEBHOOK_BYTES = 2**20
MAX_USAGE_BYTES = 10 * 2**20
MAX_EVENTS = 10_000

# ARGV: each event's id and payload.
_APPEND_WEBHOOKS = Script(f"""
    for i = 1, #ARGV, 2 do
      redis.call('XADD', '{WEBHOOKS.key}', '*', 'id', ARGV[i], 'payload', ARGV[i + 1])
    end
""")

log = structlog.get_logger()


def verify_signature(
    body: bytes, header: str | None, secrets: Sequence[str], wall_clock: float
) -> None:
    """Checks a webhook's Stripe-Signature header.

    The SDK's check takes times in the future and raises on a body that is not UTF-8, and its import
    would cost the receiver much of its memory.
    """
    if not header:
        raise HttpError(401, "missing_signature", "The Stripe-Signature header is missing.")
    parts = [part.strip().partition("=") for part in header.split(",")]
    stamp = next((value for name, _, value in parts if name == "t"), "")
    if not re.fullmatch(r"[0-9]{1,12}", stamp):
        raise HttpError(400, "bad_signature", "The Stripe-Signature header has no timestamp.")
    signed = stamp.encode() + b"." + body
    expected = [hmac.digest(secret.encode(), signed, "sha256").hex().encode() for secret in secrets]
    given = [value.encode() for name, _, value in parts if name == "v1"]
    if not any(hmac.compare_digest(ours, theirs) for ours in expected for theirs in given):
        raise HttpError(400, "bad_signature", "The signature does not match STRIPE_WEBHOOK_SECRET.")
    if abs(wall_clock - int(stamp)) > TOLERANCE_SECONDS:
        message = (
            f"The signature's timestamp is more than {TOLERANCE_SECONDS} seconds from this "
            "server's clock."
        )
        raise HttpError(400, "stale_signature", message)


class Receiver:
    def __init__(self, settings: Settings, redis: Redis) -> None:
        self._settings, self._redis = settings, redis
        self._keys = ApiKeys(settings)
        self._secrets = settings.webhook_secrets
        self._offset = 0
        self._deliveries = Batcher(self._append)
        routes = [
            Route(settings.webhook_path, self._webhook, methods=["POST"]),
            Route("/v1/usage", self._usage, methods=["POST"]),
            Route("/healthz", self._health),
        ]
        self.paths = frozenset(route.path for route in routes)
        self.app = Starlette(
            routes=routes,
            exception_handlers={
                BillingError: handle_error,
                HTTPException: handle_error,
                RedisError: _handle_redis_outage,
                Exception: handle_error,
            },
        )

    async def _webhook(self, request: Request) -> Response:
        if not self._secrets:
            raise unavailable("STRIPE_WEBHOOK_SECRET is not set.", 60, "billing_not_configured")
        body = await read_body(request, MAX_WEBHOOK_BYTES)
        verify_signature(body, request.headers.get("stripe-signature"), self._secrets, time.time())
        try:
            event, payload = parse_json(body), body.decode("utf-8-sig")
            event_id = check_name("id", event.get("id") if isinstance(event, dict) else None)
        except (InvalidEvent, UnicodeDecodeError) as error:
            raise HttpError(400, "invalid_event", f"This is not a Stripe event: {error}.") from None
        if not await self._deliveries.submit(event_id, (event_id, payload)):
            await self._append([(event_id, payload)])
        return json_response({"received": True, "id": event_id})

    async def _append(self, deliveries: Sequence[tuple[str, str]]) -> list[bool]:
        await run_if_room(self._redis, _APPEND_WEBHOOKS, *chain.from_iterable(deliveries))
        return [True] * len(deliveries)

    async def _usage(self, request: Request) -> Response:
        self._keys.require(request)
        reject_unknown("parameter", request.query_params)
        body = parse_json(await read_body(request, MAX_USAGE_BYTES))
        items = body if isinstance(body, list) else [body]
        if len(items) > MAX_EVENTS:
            raise HttpError(413, "too_many_events", f"A batch holds at most {MAX_EVENTS} events.")
        now = await self._now_micros()
        events, rejected = _validate_events(items, now)
        answer = {"accepted": len(events), "rejected": rejected}
        if not events:
            message = (
                f"Every event is invalid: {rejected[0]['error']}."
                if rejected
                else "The list is empty."
            )
            return json_response({"error": "invalid_events", "message": message} | answer, 422)
        limit = configured_limit(self._settings)
        lists = map(orjson.dumps, entries(events))
        if not await run_if_room(self._redis, scripts.APPEND, limit, now, *lists):
            raise unavailable(
                "The usage queue is full, because the workers are behind.", code="backlog_full"
            )
        return json_response(answer, 202)

    async def _now_micros(self) -> int:
        # The last one seen serves while Redis is being rebuilt.
        self._offset = int(await command(self._redis, "HGET", keys.META, "offset") or self._offset)
        return time.time_ns() // 1000 + self._offset

    async def _health(self, request: Request) -> Response:
        return health_response(await probe_redis(self._redis))


def _validate_events(
    items: list[Any], now: int
) -> tuple[list[tuple[Any, ...]], list[dict[str, Any]]]:
    """Events as plain tuples, which cost far less to make and to encode than an `Event` does."""
    events, rejected = [], []
    for index, item in enumerate(items):
        try:
            workspace, meter, quantity, id, at, user, metadata = event_from_json(item)
            if at is None:
                # A microsecond apart, so that of two gauge readings the later in the list stands.
                at = now + index
            elif at > now + MAX_AHEAD_MICROS:
                raise InvalidEvent("at must not be more than an hour ahead")
            events.append((workspace, meter, quantity, id, at, user, metadata))
        except InvalidEvent as error:
            rejected.append({"index": index, "error": str(error)})
    return events, rejected


async def _handle_redis_outage(request: Request, error: Exception) -> Response:
    if not outage_reason(error):
        raise error
    log.warning("request refused", path=request.url.path, reason=f"Redis: {error}")
    return await handle_error(request, unavailable(f"{problem_of(error).message} Retry shortly."))
