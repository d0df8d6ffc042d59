"""Against aiosmtpd, a real SMTP server, on loopback."""

import ssl
from contextlib import ExitStack
from email import message_from_bytes, policy

import pytest
import trustme
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from billing.errors import ConfigError
from billing.notices.outbox import list_emails
from billing.plumbing import settings
from billing.plumbing.settings import load_settings
from tallyd.doctor.config import check_mail
from tests.harness import free_port

FROM = {"TALLYD_EMAIL_FROM": "Büro <billing@example.com>"}
LOGIN = "me%40example.com:p%40ss%2Fword-long@"

pytestmark = pytest.mark.filterwarnings("ignore:.*(login_data|Requiring AUTH)")


class Mailbox:
    def __init__(self):
        self.mails, self.sessions, self.refusals, self.lose_replies = [], [], {}, 0

    async def handle_RCPT(self, server, session, envelope, address, options):
        envelope.rcpt_tos.append(address)
        return self.refusals.pop(address, "250 OK")

    async def handle_DATA(self, server, session, envelope):
        self.mails.append(message_from_bytes(envelope.content, policy=policy.SMTPUTF8))
        self.sessions.append(session)
        if self.lose_replies:
            self.lose_replies -= 1
            server.transport.close()
        return "250 OK"


def authenticate(server, session, envelope, mechanism, login):
    return AuthResult(success=tuple(login) == (b"me@example.com", b"p@ss/word-long"), handled=False)


@pytest.fixture
def box():
    return Mailbox()


@pytest.fixture
def listen(box):
    def listen(port=None, **options):
        server = Controller(box, "127.0.0.1", port or free_port(), **options)
        server.start()
        stack.callback(server.stop)
        return f"127.0.0.1:{server.port}"

    with ExitStack() as stack:
        yield listen


async def send(system):
    await system.advance("2h")
    await system.run("send_notices")
    return {mail.account: (mail.state, mail.error) for mail in await list_emails(system.ctx)}


async def test_mail_arrives_whole_over_one_connection(start, listen, box, write):
    system = await start(SMTP_URL=f"smtp://{listen()}", **FROM)
    await write(system, "a", "b", "ü")
    await system.db.execute(
        "UPDATE tallyd.accounts SET name = 'Käse', email = 'a@bücher.example' WHERE id = 'a'"
    )
    assert set((await send(system)).values()) == {("sent", None)}
    first, [stored] = box.mails[0], await list_emails(system.ctx, "a")
    assert (first["From"], first["Subject"]) == (FROM["TALLYD_EMAIL_FROM"], stored.subject)
    assert [part.get_content().replace("\r", "").strip() for part in first.iter_parts()] == [
        stored.text.strip(),
        stored.html.strip(),
    ]
    assert first["To"] == "a@xn--bcher-kva.example" and first["Date"] and not first["Bcc"]
    assert len({mail["Message-ID"] for mail in box.mails}) == 3 and len(set(box.sessions)) == 1


async def test_a_lost_reply_repeats_that_mail_alone_under_its_message_id(start, listen, box, write):
    system = await start(SMTP_URL=f"smtp://{listen()}", **FROM)
    await write(system, "a", "b")
    box.lose_replies = 1
    assert (await send(system))["a"][0] == "pending"
    assert set((await send(system)).values()) == {("sent", None)}
    first, other, again = box.mails
    assert first["Message-ID"] == again["Message-ID"] != other["Message-ID"]


async def test_passing_faults_are_retried_and_a_refusal_parks_one_mail(start, listen, box, write):
    system = await start(SMTP_URL=f"smtp://127.0.0.1:{(port := free_port())}", **FROM)
    await write(system, "a", "b", "c")
    assert {state for state, _ in (await send(system)).values()} == {"pending"}
    listen(port)
    box.refusals = {"a@example.com": "550 No such user", "b@example.com": "451 Greylisted"}
    assert (await send(system))["b"] == ("pending", "The SMTP server answered 451: Greylisted")
    assert (await send(system))["a"] == ("parked", "The SMTP server answered 550: No such user")
    assert [mail["To"] for mail in box.mails] == ["c@example.com", "b@example.com"]


async def test_gmails_daily_limit_is_waited_out(start, listen, box, write):
    system = await start(SMTP_URL=f"smtp://127.0.0.1:{(port := free_port())}", **FROM)
    await write(system, "a")
    listen(port)
    # support.google.com/a/answer/3726730
    box.refusals = {"a@example.com": "550 5.4.5 Daily user sending limit exceeded."}
    assert (await send(system))["a"][0] == "pending"
    assert "5.4.5" in await system.db.fetchval("SELECT message FROM tallyd.ops_alerts")
    box.refusals = {}
    await system.advance("1d")
    await send(system)
    assert [mail["To"] for mail in box.mails] == ["a@example.com"]


@pytest.mark.parametrize("scheme", ["smtp", "smtps"])
@pytest.mark.parametrize("fault", [None, "certificate", "535"])
async def test_tls_and_the_login(start, listen, box, write, tmp_path, monkeypatch, scheme, fault):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    if fault != "certificate":
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    tls = {"tls_context": context} if scheme == "smtp" else {"ssl_context": context}
    host = listen(
        authenticator=authenticate, auth_required=True, auth_require_tls=scheme == "smtp", **tls
    )
    login = LOGIN.replace("long", "wrong") if fault == "535" else LOGIN
    system = await start(SMTP_URL=f"{scheme}://{login}{host}", **FROM)
    await write(system, "a")
    [(state, error)], [finding] = (
        (await send(system)).values(),
        [f async for f in check_mail(system.ctx)],
    )
    if fault:
        assert (state, finding.level, box.mails) == ("parked", "fault", [])
        assert fault in error and "SMTP_URL" in error and fault in finding.message
    else:
        assert (state, finding.level, len(box.mails)) == ("sent", "ok", 1)


@pytest.mark.parametrize(("query", "state"), [("", "parked"), ("?starttls=off", "sent")])
async def test_a_password_leaves_in_the_clear_only_if_the_url_says_so(
    start, listen, write, monkeypatch, query, state
):
    monkeypatch.setattr(settings, "THIS_MACHINE", ())
    host = listen(authenticator=authenticate, auth_require_tls=False)
    system = await start(SMTP_URL=f"smtp://{LOGIN}{host}{query}", **FROM)
    await write(system, "a")
    assert (await send(system))["a"][0] == state


async def test_resend_comes_first_and_its_waiting_mail_can_move_to_smtp(
    start, listen, box, write, mailing, resend
):
    smtp = {"SMTP_URL": f"smtp://{listen()}"}
    system = await start(**mailing, **smtp)
    await write(system, "a", "b")
    resend.daily_quota = 0
    await send(system)
    assert resend.requests and not box.mails
    await send(await start(now=None, **smtp, **FROM))
    assert [mail["To"] for mail in box.mails] == ["a@example.com", "b@example.com"]


@pytest.mark.parametrize(
    "url",
    ["host:25", "http://host:25", "smtp://u:secret/x@host", "smtp://", "smtp://host?x=secret"],
)
def test_a_bad_url_is_named_and_not_repeated(url):
    with pytest.raises(ConfigError, match="SMTP_URL") as raised:
        load_settings({"SMTP_URL": url})
    assert "secret" not in raised.value.message


async def test_an_address_that_the_server_cannot_spell_is_not_blamed_on_the_settings(
    start, listen, write
):
    system = await start(SMTP_URL=f"smtp://{listen(enable_SMTPUTF8=False)}", **FROM)
    await write(system, "jörg")
    [(state, error)] = (await send(system)).values()
    assert state == "parked" and "SMTPUTF8" in error and "SMTP_URL" not in error
