"""The adapter for the app's webhook: one call in the Standard Webhooks format, and its outcome."""

import asyncio
import base64
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from uuid import UUID

import httpx
import structlog
from pydantic_core import to_json
from standardwebhooks import Webhook

from billing.context import Context
from billing.errors import ConfigError
from billing.journal import Data
from billing.notices.outbox import MAX_BACKOFF_SECONDS, Notice, Outcome, redact_error, retry_after
from billing.plumbing.retry import backoff
from billing.plumbing.settings import Settings

CALL_SECONDS = 15
# The least that the Standard Webhooks spec allows.
SECRET_BYTES = 24
MAKE_SECRET = "Make one with: echo whsec_$(openssl rand -base64 32)"
GIVE_UP_AFTER = timedelta(days=3)

log = structlog.get_logger()


@dataclass(frozen=True)
class Event:
    notice: Notice
    key: UUID
    at: datetime
    data: Data
    tries: int
    failing_for: timedelta


def signing_keys(settings: Settings) -> list[bytes]:
    """The keys in TALLYD_NOTIFY_SECRET. There are several while rotating, and each signs every call."""
    keys = []
    for secret in settings.notify_secrets or [""]:
        # The library passes over what is not base64, and would sign with whatever is left.
        found = re.fullmatch(r"(?:whsec_)?([A-Za-z0-9+/]{2,})={0,2}", secret)
        if not found or len(found[1]) % 4 == 1:
            fault = "is not base64" if secret else "is not set, and TALLYD_NOTIFY_URL needs it"
            raise ConfigError(f"TALLYD_NOTIFY_SECRET {fault}. {MAKE_SECRET}")
        keys.append(base64.b64decode(found[1] + "=="))
    return keys


def weak_secret_warning(keys: list[bytes]) -> str | None:
    if (shortest := min(map(len, keys))) >= SECRET_BYTES:
        return None
    return (
        f"TALLYD_NOTIFY_SECRET has only {shortest} bytes, and should have {SECRET_BYTES} or more."
    )


class AppWebhook:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        keys = signing_keys(ctx.settings)
        self._signers = [Webhook(key) for key in keys]
        if weak := weak_secret_warning(keys):
            log.warning(f"{weak} {MAKE_SECRET}")
        self._http = httpx.AsyncClient(timeout=CALL_SECONDS, headers={"user-agent": "tallyd"})

    async def aclose(self) -> None:
        await self._http.aclose()

    async def deliver(self, event: Event) -> Outcome:
        wait = 0.0
        try:
            async with asyncio.timeout(CALL_SECONDS):
                response = await self._post(event)
        except (TimeoutError, httpx.TimeoutException):
            why = f"The app did not answer within {CALL_SECONDS} s."
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            said = redact_error(self._ctx, str(error) or type(error).__name__)
            why = f"TALLYD_NOTIFY_URL could not be reached: {said}"
        else:
            if response.is_success:
                return Outcome(event.notice, "sent")
            if response.status_code == 410:
                return Outcome(
                    event.notice, "parked", "The app answered 410, so it is not retried."
                )
            why = f"The app answered {response.status_code}."
            wait = retry_after(response.headers.get("retry-after"))
        if event.failing_for >= GIVE_UP_AFTER:
            return Outcome(event.notice, "parked", f"{why} Gave up after {event.tries} tries.")
        return Outcome(
            event.notice, "pending", why, max(wait, backoff(event.tries, MAX_BACKOFF_SECONDS))
        )

    async def _post(self, event: Event) -> httpx.Response:
        data = {"account": event.notice.account, **event.data}
        body = to_json({"type": event.notice.kind, "timestamp": event.at, "data": data}).decode()
        # The app checks a signature's age against its own clock, so this is the wall clock.
        id, now = f"msg_{event.key.hex}", datetime.now(UTC).replace(microsecond=0)
        headers = {
            "content-type": "application/json",
            "webhook-id": id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": " ".join(each.sign(id, now, body) for each in self._signers),
        }
        url = self._ctx.settings.notify_url or ""
        async with self._http.stream("POST", url, content=body, headers=headers) as response:
            # Reading a short body frees the connection for the next call; a long one is left.
            async for _ in response.aiter_raw():
                if response.num_bytes_downloaded > 65_536:
                    break
            return response
