"""Mail that waits is checked again before it goes."""

import math
from typing import get_args

import pytest

from billing.accounts import adjustments
from billing.journal import MailKind
from billing.notices.email_content import RELEVANCE_CHECKS
from billing.notices.outbox import list_emails
from tests.standins import event, invoice, subscription
from tests.stripe.scenes import deliver

OWNER = {"user_id": "acme"}


@pytest.fixture
async def waiting(start, mailing, resend):
    system = await start(**mailing)
    await system.create()
    resend.daily_quota = 0
    return system


async def tell(system, kind, thing):
    await deliver(system, event(kind, thing, int((await system.advance("1m")).timestamp())))


async def act(system, step):
    verb, _, value = step.partition(" ")
    paying = subscription("sub_1", "cus_1", "price_growth", metadata=OWNER)
    if verb == "use":
        await system.use(int(value))
    elif verb == "wait":
        await system.advance(value)
        for job in ("expire_trials", "apply_retention"):
            await system.run(job)
    elif verb == "extend":
        await adjustments.extend_trial(system.ctx, "acme", int(value), "test")
    elif verb == "grant":
        await adjustments.grant_units(system.ctx, "acme", "events", int(value), "test")
    elif verb == "subscribe":
        await tell(system, "customer.subscription.created", paying | {"id": value or "sub_1"})
    elif verb == "cancel":
        await tell(system, "customer.subscription.deleted", paying | {"status": "canceled"})
    elif verb == "fail":
        await tell(system, "customer.subscription.updated", paying | {"status": "past_due"})
        unpaid = invoice("in_1", "cus_1", "sub_1", status="open", attempt_count=int(value))
        await tell(system, "invoice.payment_failed", unpaid)
    else:
        await tell(system, "invoice.paid", invoice("in_1", "cus_1", "sub_1", attempt_count=3))
    await system.run("send_notices")


async def release(system, resend):
    """The kinds that arrive, and the reasons for what is dropped."""
    resend.daily_quota = None
    resend.heal()
    await system.advance("2h")
    await system.run("send_notices")
    mails = (await list_emails(system.ctx))[::-1]
    assert {mail.state for mail in mails} <= {"sent", "dropped"}
    dropped = [mail.error for mail in mails if mail.state == "dropped"]
    return [mail["tags"][0]["value"] for mail in resend.emails], " ".join(dropped)


def test_every_kind_of_mail_has_a_rule():
    assert set(RELEVANCE_CHECKS) == set(get_args(MailKind))


@pytest.mark.parametrize(
    ("steps", "arrives", "reason"),
    [
        ("wait 6d", ["trial_ending"], ""),
        ("wait 6d, extend 10", [], "end has moved"),
        ("wait 6d, subscribe", [], "trial is over"),
        ("wait 6d, wait 2d", ["trial_expired"], "trial is over"),
        ("wait 8d, subscribe", [], "since subscribed"),
        ("wait 8d, extend 10", [], "on trial again"),
        ("use 12000, use 100", ["quota_warning"], ""),
        ("use 12000, use 3000", ["quota_exceeded"], "since reached 100%"),
        ("use 15000, grant 15000", [], "now 15,000 of 30,000"),
        ("use 15000, use -1", [], "now 14,999 of 15,000"),
        ("use 15000, use -1, wait 2h, use 1", ["quota_exceeded"], "now 14,999"),
        ("use 15000, grant 100, use 100", ["quota_exceeded"], "later email"),
        ("subscribe, use 100000, wait 31d", [], "has reset"),
        ("subscribe, fail 1", ["payment_failed"], ""),
        ("subscribe, fail 1, fail 2", ["payment_failed"], "later email"),
        ("subscribe, fail 1, pay", [], "has been paid"),
        ("subscribe, cancel, wait 83d", ["deletion_warning"], ""),
        ("subscribe, cancel, wait 83d, subscribe sub_2", [], "no longer due"),
    ],
)
async def test_only_what_is_still_true_is_sent(waiting, resend, steps, arrives, reason):
    for step in steps.split(", "):
        await act(waiting, step)
    sent, reasons = await release(waiting, resend)
    assert sent == arrives and reason in reasons and bool(reason) == bool(reasons)


async def test_a_mail_that_waited_has_the_present_figures_and_address(waiting, resend):
    await act(waiting, "use 12000")
    await act(waiting, "use 1500")
    await waiting.http.put("/v1/accounts/acme", json={"email": "new@example.com"})
    await release(waiting, resend)
    [mail] = resend.sent(to="new@example.com")
    assert "90%" in mail["subject"] and "13,500" in mail["text"]


@pytest.mark.parametrize("fault", ["unreachable", "503", "lost reply"])
async def test_the_rest_of_a_failed_batch_is_sent_once(start, mailing, resend, fault):
    system = await start(**mailing)
    for id in ("acme", "other"):
        await system.create(id)
    if fault == "unreachable":
        await act(
            await start(now=None, **mailing | {"RESEND_API_URL": "http://127.0.0.1:1"}), "wait 8d"
        )
    else:
        resend.lose_next() if fault == "lost reply" else resend.fail_next(503, times=math.inf)
        await act(system, "wait 8d")
    await act(system, "subscribe")
    _, reasons = await release(system, resend)
    arrived = ["acme@example.com"] * (fault == "lost reply") + ["other@example.com"]
    assert sorted(mail["to"][0] for mail in resend.emails) == arrived
    assert ("may have been delivered" in reasons) == (fault == "503")
