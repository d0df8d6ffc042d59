import pytest

from billing.journal import Journal
from tests.standins import AppStandIn, ResendStandIn

ENDING = {"trial_plan": "growth", "trial_ends_at": "2028-01-08T00:00:00Z"}


@pytest.fixture(autouse=True)
def retries_wait_for_the_clock(monkeypatch):
    """On a slow machine, a first retry could otherwise fall within the run that failed."""
    for module in ("email_batches", "app_webhook"):
        monkeypatch.setattr(f"billing.notices.{module}.backoff", lambda *_: 60)


@pytest.fixture
def resend():
    with ResendStandIn() as standin:
        yield standin


@pytest.fixture
def app():
    with AppStandIn() as standin:
        yield standin


@pytest.fixture
def mailing(resend):
    """The variables that switch mail on."""
    return {
        "RESEND_API_KEY": resend.api_key,
        "RESEND_API_URL": resend.url,
        "TALLYD_EMAIL_FROM": "Billing <billing@example.com>",
        "TALLYD_RESEND_RATE": "50",
    }


@pytest.fixture
def notifying(app):
    return {"TALLYD_NOTIFY_URL": f"{app.url}/billing", "TALLYD_NOTIFY_SECRET": app.secret}


@pytest.fixture
def write():
    """`await write(system, *accounts)` puts a notice for each in the outbox, and no other."""

    async def write(system, *accounts, kind="trial_ending", data=ENDING):
        journal = Journal("test")
        for account in accounts:
            (journal.emit_event if "." in kind else journal.mail)(account, kind, data)
        async with system.ctx.transaction() as tx:
            await tx.db.execute(
                """INSERT INTO tallyd.accounts (id, email, created_at, window_start, window_end,
                                                status, plan, trial_ends_at)
                   SELECT id, id || '@example.com', $2, $2, $2::timestamptz + interval '30 days',
                          'trialing', 'growth', '2028-01-08Z'
                   FROM unnest($1::text[]) id ON CONFLICT DO NOTHING""",
                accounts,
                tx.now,
            )
            await journal.write(tx)

    return write
