"""The adapter for an SMTP server. One connection serves one run."""

import asyncio
import ssl
from collections.abc import Sequence
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from email.errors import MessageError
from email.message import EmailMessage
from email.policy import SMTP, SMTPUTF8
from email.utils import parseaddr
from uuid import NAMESPACE_URL, uuid5

import aiosmtplib

from billing.context import Context
from billing.notices.email_batches import Accepted, Failure, Fault, Mail
from billing.notices.outbox import redact_error
from billing.plumbing.settings import parse_smtp_url

# For connecting and sending together, which must end within the lease.
CALL_SECONDS = 20
_FAULTS = (aiosmtplib.SMTPException, OSError, ValueError)


class _NoTls(aiosmtplib.SMTPException):
    pass


def _envelope_address(address: str) -> str:
    """The address with its domain in IDNA, the spelling that every server takes."""
    local, _, domain = address.rpartition("@")
    return f"{local}@{domain.encode('idna').decode()}"


def _message(mail: Mail, sender: str, recipient: str) -> bytes:
    policy = SMTP if (sender + recipient).isascii() else SMTPUTF8
    message = EmailMessage(policy.clone(cte_type="7bit"))
    identity = uuid5(NAMESPACE_URL, f"{mail.notice} {mail.written_at.isoformat()}")
    message["Message-ID"] = f"<{identity.hex}@{sender.rpartition('@')[2]}>"
    message["From"], message["To"] = mail.sender, recipient
    # The library would decode an encoded word in a name, line breaks and all.
    message["Subject"] = mail.subject.replace("=?", "= ?")
    message["Date"], message["Auto-Submitted"] = datetime.now(UTC), "auto-generated"
    message.set_content(mail.text)
    message.add_alternative(mail.html, subtype="html")
    return message.as_bytes()


class Smtp:
    def __init__(self, ctx: Context) -> None:
        assert ctx.settings.smtp_url
        self._ctx, self._server = ctx, parse_smtp_url(ctx.settings.smtp_url.get_secret_value())
        self._client: aiosmtplib.SMTP | None = None

    async def aclose(self) -> None:
        if self._client:
            with suppress(aiosmtplib.SMTPException, OSError):
                await self._client.quit(timeout=1)
        self._hang_up()

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    async def _connect(self) -> aiosmtplib.SMTP:
        if self._client and self._client.is_connected:
            return self._client
        server = self._server
        self._client = client = aiosmtplib.SMTP(
            hostname=server.host,
            port=server.port,
            use_tls=server.tls,
            # None uses STARTTLS if the server offers it.
            start_tls=None if server.starttls and not server.tls else False,
        )
        await client.connect()
        if server.user:
            if server.needs_tls and not client.get_transport_info("ssl_object"):
                raise _NoTls(
                    "The server offers no TLS, so the password was not sent. "
                    "To send it in the clear, add ?starttls=off"
                )
            await client.login(server.user, server.password)
        return client

    async def check(self) -> Failure | None:
        """Connects and signs in, and sends nothing."""
        try:
            async with asyncio.timeout(CALL_SECONDS / 4):
                await self._connect()
        except _FAULTS as error:
            return self._failure(error, Fault.INVALID, Fault.AWAY)
        return None

    async def send(self, mails: Sequence[Mail], key: str) -> Accepted | Failure:
        if len(mails) > 1:
            return Failure(Fault.INVALID, "It is part of a batch that was made for Resend.")
        [mail] = mails
        try:
            sender, recipient = (
                _envelope_address(parseaddr(mail.sender)[1]),
                _envelope_address(mail.recipient),
            )
            message = _message(mail, sender, recipient)
        except (ValueError, IndexError, MessageError) as error:
            return Failure(
                Fault.INVALID, redact_error(self._ctx, f"An address is not valid: {error}")
            )
        encoding = "ascii" if (sender + recipient).isascii() else "utf-8"
        # What a permanent refusal, and what silence, would mean at each step.
        refused, silent = Fault.DENIED, Fault.AWAY
        try:
            async with asyncio.timeout(CALL_SECONDS):
                client = await self._connect()
                options = [] if encoding == "ascii" else ["SMTPUTF8"]
                if options:
                    refused = Fault.INVALID
                await client.mail(sender, options=options, encoding=encoding)
                refused = Fault.INVALID
                await client.rcpt(recipient, encoding=encoding)
                silent = Fault.UNKNOWN
                await client.data(message)
        except _FAULTS as error:
            self._hang_up()
            return self._failure(error, refused, silent)
        return Accepted({0: None}, {})

    def _failure(self, error: Exception, refused: Fault, silent: Fault) -> Failure:
        said = redact_error(self._ctx, getattr(error, "message", None) or str(error))
        advice = " (Check SMTP_URL and TALLYD_EMAIL_FROM.)" if refused is Fault.DENIED else ""
        if isinstance(error, aiosmtplib.SMTPResponseException) and 400 <= error.code < 600:
            answer = f"The SMTP server answered {error.code}: {said}"
            # Gmail's daily limit, which passes though its code says otherwise.
            if error.message.startswith("5.4.5"):
                return Failure(Fault.QUOTA, answer)
            return (
                Failure(refused, answer + advice)
                if error.code >= 500
                else Failure(Fault.AWAY, answer)
            )
        is_untrusted = isinstance(error.__cause__ or error, ssl.SSLCertVerificationError)
        is_silence = isinstance(error, (OSError, aiosmtplib.SMTPResponseException))
        if is_untrusted or not is_silence:
            return Failure(refused, f"The SMTP server cannot be used: {said}.{advice}")
        return Failure(silent, f"The SMTP server did not answer: {said or 'it timed out'}.")


async def probe(ctx: Context) -> str | None:
    """Why the server cannot be used, if it cannot."""
    async with aclosing(Smtp(ctx)) as smtp:
        failure = await smtp.check()
    return failure.reason if failure else None
