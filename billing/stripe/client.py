"""Calling Stripe: one rate limit for all processes, retries, idempotency keys and our own errors."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeVar

from billing.context import Context
from billing.errors import BillingError, NotConfigured, PassingFault
from billing.plumbing.redis import NOW_MS, run_script
from billing.stripe.fields import part
from tallyd_client.keys import PREFIX
from tallyd_client.scripts import Script

if TYPE_CHECKING:
    from stripe import HTTPXClient, RequestOptions, StripeClient, StripeError
    from stripe._v1_services import V1Services

T = TypeVar("T")

# Stripe allows 25 a second for one endpoint, and for a whole sandbox.
PER_SECOND = 20
TIMEOUT_SECONDS = 10
# For a write that charges a card, and for a page of a list.
SLOW_SECONDS = 40
# How long a write is asked after while Stripe says that it is still carrying it out.
AWAIT_SECONDS = 90
TRIES = 3
MAX_WAIT_MS = 10_000

_NEXT_SLOT, _PAUSE = PREFIX + "stripe:next-turn", PREFIX + "stripe:pause"
# Given the gap between calls, returns the milliseconds until the caller's turn,
# which is not taken if that is too long.
_RESERVE_SLOT = Script(f"""
    {NOW_MS}
    local gap = tonumber(ARGV[1])
    local turn = math.max(tonumber(redis.call('GET', '{_NEXT_SLOT}') or 0), now - gap)
    local paused = redis.call('PTTL', '{_PAUSE}')
    if paused > 0 then turn = math.max(turn, now + paused) end
    if turn - now <= {MAX_WAIT_MS} then
        redis.call('SET', '{_NEXT_SLOT}', whole(turn + gap), 'PX', whole(turn - now + 1000))
    end
    return turn - now
""")

_write_check: ContextVar[Callable[[], Awaitable[None]] | None] = ContextVar("check", default=None)


class StripeRefusal(BillingError):
    """Stripe said no, and would again. `stripe_code` is its own, such as `resource_missing`."""

    def __init__(self, message: str, http_status: int | None, stripe_code: str | None) -> None:
        declined = http_status == 402
        super().__init__("payment_declined" if declined else "stripe_refused", message)
        self.status = 402 if declined else 502
        self.http_status, self.stripe_code = http_status, stripe_code


class Stripe:
    def __init__(self, ctx: Context) -> None:
        key, base = ctx.settings.stripe_secret_key, ctx.settings.stripe_api_base
        if key is None:
            raise NotConfigured(
                "billing_not_configured", "This needs Stripe, and STRIPE_SECRET_KEY is not set."
            )
        import stripe

        stripe.enable_telemetry = False
        self._redis, self._redact = ctx.redis, ctx.settings.redact
        self._http = [_http_client(each) for each in (TIMEOUT_SECONDS, SLOW_SECONDS)]
        self._quick, self._slow = (
            stripe.StripeClient(
                key.get_secret_value(),
                base_addresses={"api": base} if base else None,
                http_client=http,
                max_network_retries=0,
            )
            for http in self._http
        )

    async def aclose(self) -> None:
        for http in self._http:
            await http.close_async()  # type: ignore[no-untyped-call]

    async def call(
        self, request: Callable[["V1Services"], Awaitable[T]], *, slow: bool = False
    ) -> T:
        """Makes one request, with retries. So a write needs an idempotency key."""
        return await self.call_client(lambda client: request(client.v1), slow=slow)

    async def call_client(
        self, request: Callable[["StripeClient"], Awaitable[T]], *, slow: bool = False
    ) -> T:
        from stripe import StripeError

        tries, deadline = 0, monotonic() + AWAIT_SECONDS
        while True:
            await self._wait_for_turn()
            try:
                return await request(self._slow if slow else self._quick)
            except StripeError as error:
                # The SDK gives a 409 no `code` of its own.
                code = part(error.json_body, "error").get("code")
                if code == "idempotency_key_in_use" and monotonic() < deadline:
                    await asyncio.sleep(0.5)
                    continue
                tries += 1
                fault, headers = self._translate_error(error), error.headers or {}
                if not isinstance(fault, PassingFault):
                    raise fault from None
                if error.http_status == 429:
                    await self._redis.set(_PAUSE, "", px=round(fault.retry_after * 1000))
                if tries == TRIES or headers.get("stripe-should-retry") == "false":
                    raise fault from None
            await asyncio.sleep(0.1 * 2**tries * random.uniform(0.5, 1))

    async def _wait_for_turn(self) -> None:
        while (wait := await run_script(self._redis, _RESERVE_SLOT, 1000 // PER_SECOND)) > 0:
            if wait > MAX_WAIT_MS:
                message = "Too many calls to Stripe are waiting. Try again shortly."
                raise PassingFault("stripe_unavailable", message, wait / 1000)
            await asyncio.sleep(wait / 1000)
            # Another process may have met a 429 meanwhile.
            if not await self._redis.exists(_PAUSE):
                return

    def _translate_error(self, error: "StripeError") -> BillingError:
        from stripe import IdempotencyError

        status = error.http_status
        if isinstance(error, IdempotencyError):
            message = (
                "Stripe has already seen this idempotency key, but the outcome of that "
                "request is unknown."
            )
            return PassingFault("stripe_unavailable", message)
        if status == 429:
            asked = (error.headers or {}).get("retry-after", "")
            seconds = min(max(int(asked), 1), 60) if asked.isdecimal() else 1
            return PassingFault("stripe_unavailable", "Stripe's rate limit was reached.", seconds)
        if status is None:
            return PassingFault("stripe_unavailable", "Stripe could not be reached in time.")
        # A success ends up here when its body was cut short.
        if not 400 <= status < 500 or status in (408, 409, 424):
            return PassingFault("stripe_unavailable", f"Stripe answered {status}.")
        if status == 401:
            # Stripe's own message quotes part of the key.
            return StripeRefusal("Stripe does not accept STRIPE_SECRET_KEY.", status, error.code)
        said = self._redact(error.user_message or f"status {status}")
        words = ("[key]" if "k_live_" in w or "k_test_" in w else w for w in said.split())
        return StripeRefusal(f"Stripe refused: {' '.join(words)[:500]}", status, error.code)


@contextmanager
def before_each_write(check: Callable[[], Awaitable[None]]) -> Iterator[None]:
    """In this block, and in the tasks it starts, `check` can stop any write to Stripe by raising."""
    token = _write_check.set(check)
    try:
        yield
    finally:
        _write_check.reset(token)


def _http_client(timeout: float) -> "HTTPXClient":
    """An HTTP client that runs the write check after any wait for the rate limit, at every retry."""
    from stripe import HTTPXClient

    class Checking(HTTPXClient):
        async def request_async(
            self, method: str, url: str, headers: Mapping[str, str], post_data: Any = None
        ) -> tuple[bytes, int, Mapping[str, str]]:
            if method.lower() != "get" and (check := _write_check.get()):
                await check()
            return await super().request_async(method, url, headers, post_data)

    return Checking(timeout=timeout)


def idempotent(key: str) -> "RequestOptions":
    return {"idempotency_key": key}


async def create_once(
    stripe: Stripe,
    key: str,
    find: Callable[[], Awaitable[T | None]],
    create: Callable[["V1Services", "RequestOptions"], Awaitable[T]],
    spare_keys: int,
) -> T:
    """Creates an object once. It looks first, since Stripe forgets an idempotency key after a day.

    Stripe also replays a 500 for that day, and refuses the key with other parameters. Neither says
    what became of the first request. A key that is spent in such a way gives way to a spare.
    """
    for number in range(spare_keys + 1):
        if (found := await find()) is not None:
            return found
        if (made := await _create_unless_key_spent(stripe, f"{key}-{number}", create)) is not None:
            return made
    raise PassingFault(
        "stripe_unavailable", "The outcome of an earlier attempt at this Stripe request is unknown."
    )


async def _create_unless_key_spent(
    stripe: Stripe, key: str, create: Callable[["V1Services", "RequestOptions"], Awaitable[T]]
) -> T | None:
    from stripe import APIError, IdempotencyError

    failed_just_now = False

    async def request(v1: "V1Services") -> T | None:
        nonlocal failed_just_now
        try:
            return await create(v1, idempotent(key))
        except IdempotencyError:
            return None
        except APIError as error:
            if (error.headers or {}).get("idempotent-replayed") == "true" and not failed_just_now:
                return None
            failed_just_now = True
            raise

    return await stripe.call(request, slow=True)
