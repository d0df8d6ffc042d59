import asyncio
import math

import pytest

from billing.errors import NotFound
from billing.notices import resend as adapter
from billing.notices.outbox import list_emails
from worker import parked
from worker.metrics import read_health


async def states(system):
    return {mail.account: mail.state for mail in await list_emails(system.ctx, limit=None)}


async def run_later(system, span="2h"):
    await system.advance(span)
    return (await system.run("send_notices"))["email"]


async def retry_all(system):
    await parked.retry(system.ctx, [item.id for item in await parked.list_parked(system.ctx)])


async def let_real_time_pass(system, span):
    await system.db.execute(
        f"""UPDATE tallyd.notices SET leased_until = leased_until - interval '{span}',
                                      unsure_since = unsure_since - interval '{span}'"""
    )


def recipients(resend):
    return sorted(mail["to"][0].removesuffix("@example.com") for mail in resend.emails)


async def test_a_crossed_threshold_is_mailed_and_told_by_a_worker(
    start, mailing, notifying, resend, app
):
    system = await start(**mailing, **notifying)
    limit = (await system.create())["meters"]["events"]["limit"]
    await system.use(limit * 82 // 100)
    await system.run_until_idle()
    [sent] = resend.sent(to="acme@example.com", kind="quota_warning")
    [stored] = await list_emails(system.ctx)
    assert "82%" in sent["subject"] and "January 31, 2027" in sent["text"]
    assert (stored.state, stored.html, stored.resend_id) == ("sent", sent["html"], sent["id"])
    assert app.received("quota.threshold_crossed")[0]["data"]["account"] == "acme"


async def test_mail_kept_for_want_of_a_key_is_not_sent_once_there_is_one(
    start, mailing, resend, write
):
    system = await start()
    await write(system, "a")
    await system.advance("1m")
    assert (await read_health(system.ctx)).outbox_age_seconds >= 60
    await system.run("send_notices")
    assert (await read_health(system.ctx)).outbox_age_seconds == 0
    await run_later(await start(now=None, **mailing))
    assert await states(system) == {"a": "kept"} and not resend.requests


async def test_many_workers_send_each_mail_once_in_batches_under_the_rate(
    start, mailing, resend, write
):
    resend.rate_limit = 2
    system = await start(**mailing | {"TALLYD_RESEND_RATE": "2"})
    accounts = [f"a{n:03}" for n in range(450)]
    await write(system, *accounts)
    while (await read_health(system.ctx)).outbox_age_seconds:
        await asyncio.gather(*(system.run("send_notices") for _ in range(4)))
    assert recipients(resend) == accounts
    assert len(resend.requests) == 5 and not resend.rate_limit_violations


@pytest.mark.parametrize("fault", ["lost reply", "500", "hang"])
async def test_a_failed_batch_is_repeated_unchanged(
    start, mailing, resend, write, fault, monkeypatch
):
    system = await start(**mailing)
    await write(system, "a", "b")
    with monkeypatch.context() as patch:
        if fault == "hang":
            patch.setattr(adapter, "CALL_SECONDS", 0.3)
            release = resend.hang_next(30, after_work=True)
        else:
            resend.lose_next() if fault == "lost reply" else resend.fail_next(500)
        await system.run("send_notices")
    assert await states(system) == {"a": "pending", "b": "pending"}
    if fault == "hang":
        release.set()
        await asyncio.to_thread(resend.wait_for, lambda: resend.requests[0].status)

    await write(system, "c")
    await system.db.execute("UPDATE tallyd.accounts SET email = 'new@example.com' WHERE id = 'a'")
    await run_later(await start(now=None, **mailing | {"TALLYD_EMAIL_FROM": "x@example.com"}), "9d")
    assert recipients(resend) == ["a", "b", "c"]
    assert set((await states(system)).values()) == {"sent"}


async def test_a_killed_workers_batch_is_taken_over_when_its_lease_ends(
    start, mailing, resend, write
):
    system = await start(**mailing)
    await write(system, "a")
    release = resend.hang_next(30, after_work=True)
    doomed = asyncio.create_task(system.run("send_notices"))
    await asyncio.to_thread(resend.wait_for, lambda: resend.emails)
    doomed.cancel()
    await asyncio.wait([doomed])
    release.set()

    await run_later(system, "30d")
    assert len(resend.requests) == 1 and await states(system) == {"a": "pending"}
    await let_real_time_pass(system, "30 seconds")
    await system.run("send_notices")
    assert recipients(resend) == ["a"] and await states(system) == {"a": "sent"}


async def test_an_outcome_unknown_for_a_day_is_parked_for_ops_to_decide(
    start, mailing, resend, write
):
    system = await start(**mailing)
    await write(system, "a", "b")
    resend.fail_next(500, times=math.inf)
    await system.run("send_notices")
    resend.heal()
    await let_real_time_pass(system, "24 hours")
    await run_later(system)
    first, second = await parked.list_parked(system.ctx)
    assert "may have been sent" in first.reason and not resend.emails

    await parked.retry(system.ctx, [first.id])
    await parked.drop(system.ctx, [second.id])
    await system.run("send_notices")
    assert await states(system) == {"a": "sent", "b": "dropped"} and recipients(resend) == ["a"]
    with pytest.raises(NotFound):
        await parked.retry(system.ctx, [first.id])


async def test_retry_after_delays_every_batch(start, mailing, resend, write):
    system = await start(**mailing)
    await write(system, "a")
    resend.fail_next(429)
    await system.run("send_notices")
    await write(system, "b")
    await run_later(system)
    assert resend.requests[1].at - resend.requests[0].at >= resend.retry_after
    assert recipients(resend) == ["a", "b"]


async def test_mail_outwaits_a_used_up_quota_however_long(start, mailing, resend, write):
    system = await start(**mailing)
    await write(system, "a")
    resend.daily_quota = 0
    await system.run("send_notices")
    await run_later(system, "10m")
    assert len(resend.requests) == 1
    assert await system.db.fetchval("SELECT key FROM tallyd.ops_alerts") == "resend_quota"
    resend.daily_quota = None
    await let_real_time_pass(system, "3 days")
    await run_later(system)
    assert await states(system) == {"a": "sent"}


async def test_a_bad_address_parks_only_its_mail_and_a_retry_uses_the_new_one(
    start, mailing, resend, write
):
    system = await start(**mailing)
    await write(system, "a", "bad", "c", "none")
    await system.db.execute("UPDATE tallyd.accounts SET email = NULL WHERE id = 'none'")
    resend.bad_addresses.add("bad@example.com")
    await system.run("send_notices")
    assert await states(system) == {"a": "sent", "bad": "parked", "c": "sent", "none": "skipped"}
    assert (await list_emails(system.ctx, "c"))[0].resend_id == resend.emails[1]["id"]
    assert await system.db.fetchval("SELECT account_id FROM tallyd.ops_alerts") == "none"

    await system.db.execute("UPDATE tallyd.accounts SET email = 'b@example.com' WHERE id = 'bad'")
    await retry_all(system)
    await system.run("send_notices")
    assert recipients(resend) == ["a", "b", "c"]


async def test_a_batch_refused_as_a_whole_is_sent_one_by_one(start, mailing, resend, write):
    system = await start(**mailing)
    await write(system, "a", "b", "c")
    resend.fail_next(422, times=2)
    await system.run("send_notices")
    assert await states(system) == {"a": "parked", "b": "sent", "c": "sent"}


@pytest.mark.parametrize(
    ("variable", "value"), [("TALLYD_EMAIL_FROM", None), ("RESEND_API_KEY", "re_wrong_key")]
)
async def test_bad_settings_park_mail_until_they_are_mended(
    start, mailing, resend, write, variable, value
):
    system = await start(**mailing | {variable: value})
    await write(system, "a")
    await system.run("send_notices")
    [item] = await parked.list_parked(system.ctx)
    assert item.id == "notice-1" and variable in item.reason
    mended = await start(now=None, **mailing)
    await retry_all(mended)
    await mended.run("send_notices")
    assert recipients(resend) == ["a"]


@pytest.mark.parametrize("arrived", [True, False])
async def test_erasing_a_member_of_an_unanswered_batch_doubles_no_mail(
    start, mailing, resend, write, arrived
):
    system = await start(**mailing)
    await write(system, "a", "b")
    resend.lose_next() if arrived else resend.fail_next(500)
    await system.run("send_notices")
    await system.db.execute("DELETE FROM tallyd.accounts WHERE id = 'a'")
    await run_later(system)
    assert recipients(resend) == (["a", "b"] if arrived else ["b"])
    assert await states(system) == {"b": "parked" if arrived else "sent"}


async def test_a_key_refused_after_a_lost_reply_doubles_no_mail(start, mailing, resend, write):
    system = await start(**mailing)
    await write(system, "a", "b")
    resend.lose_next()
    resend.fail_next(401)
    await system.run("send_notices")
    await run_later(system)
    assert set((await states(system)).values()) == {"parked"}
    await retry_all(system)
    await system.run("send_notices")
    assert recipients(resend) == ["a", "b"] and set((await states(system)).values()) == {"sent"}


async def test_a_dry_run_sends_and_changes_nothing(start, mailing, notifying, resend, app, write):
    system = await start(**mailing, **notifying)
    await write(system, *(f"a{n}" for n in range(120)))
    await write(system, "a0", kind="trial.ending")
    before = await system.db.fetch("SELECT * FROM tallyd.notices ORDER BY id")
    result = await system.run("send_notices", dry_run=True)
    assert (result["email"]["sent"]["count"], result["app"]["sent"]["count"]) == (120, 1)
    assert await system.db.fetch("SELECT * FROM tallyd.notices ORDER BY id") == before
    assert not resend.requests and not app.requests
