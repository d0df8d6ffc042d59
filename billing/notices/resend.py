"""The adapter for Resend. Import it only with a key: the SDK is heavy."""

import asyncio
from collections.abc import Sequence

import httpx
import resend
from resend.exceptions import ResendError
from resend.http_client_httpx import HTTPXClient

from billing.context import Context
from billing.notices.email_batches import Accepted, Failure, Fault, Mail
from billing.notices.outbox import redact_error, retry_after

CALL_SECONDS = 15


def _never_connected(error: BaseException | None) -> bool:
    """Whether the request failed before connecting. The SDK wraps the HTTP client's error twice."""
    while error and not isinstance(error, httpx.TransportError):
        error = error.__cause__ or error.__context__
    return isinstance(error, (httpx.ConnectError, httpx.ConnectTimeout))


class Resend:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._http = httpx.AsyncClient(timeout=CALL_SECONDS)

    async def aclose(self) -> None:
        await self._http.aclose()

    async def send(self, mails: Sequence[Mail], key: str) -> Accepted | Failure:
        params: list[resend.Emails.SendParams] = [
            {
                "from": mail.sender,
                "to": [mail.recipient],
                "subject": mail.subject,
                "text": mail.text,
                "html": mail.html,
                "tags": [{"name": "kind", "value": mail.notice.kind}],
            }
            for mail in mails
        ]
        self._configure()
        try:
            async with asyncio.timeout(CALL_SECONDS):
                # Permissive, since otherwise one bad address fails the whole batch.
                reply = await resend.Batch.send_async(
                    params, {"idempotency_key": key, "batch_validation": "permissive"}
                )
            refused = {
                error["index"]: redact_error(self._ctx, f"Resend refused it: {error['message']}")
                for error in reply.get("errors") or ()
            }
            taken = [i for i in range(len(mails)) if i not in refused]
            ids = [mail["id"] for mail in reply.get("data") or ()]
            return Accepted(dict(zip(taken, ids, strict=True)), refused)
        except ResendError as error:
            return self._failure(error)
        except TimeoutError:
            return Failure(Fault.UNKNOWN, f"Resend did not answer within {CALL_SECONDS} s.")
        except (AttributeError, KeyError, TypeError, ValueError, resend.exceptions.NoContentError):
            return Failure(Fault.UNKNOWN, "Resend's reply could not be read.")

    def _configure(self) -> None:
        """Sets the SDK's key, URL and client.

        They are globals, which it reads before it first waits.
        """
        settings = self._ctx.settings
        key = settings.resend_api_key
        resend.api_key = key.get_secret_value() if key else None
        resend.api_url = settings.resend_api_url or "https://api.resend.com"
        resend.default_async_http_client = HTTPXClient(client=self._http)

    def _failure(self, error: ResendError) -> Failure:
        status, name = int(error.code), str(error.error_type)
        said = redact_error(self._ctx, str(error.message))
        wait = retry_after({k.lower(): v for k, v in error.headers.items()}.get("retry-after"))
        if name == "HttpClientError":
            fault = Fault.AWAY if _never_connected(error) else Fault.UNKNOWN
            return Failure(fault, f"Resend could not be reached. {said}")
        if name == "invalid_idempotent_request":
            return Failure(Fault.KEY_USED, said)
        if status == 429:
            fault = Fault.QUOTA if "quota" in name else Fault.BUSY
        elif status in (408, 409, 504):
            fault = Fault.UNKNOWN
        elif status >= 500:
            fault = Fault.BROKEN
        elif status in (401, 403) or "API key" in said:
            advice = "Check RESEND_API_KEY and TALLYD_EMAIL_FROM."
            return Failure(Fault.DENIED, f"Resend answered {status}: {said} {advice}")
        else:
            fault = Fault.INVALID
        return Failure(fault, f"Resend answered {status}: {said}", wait)
