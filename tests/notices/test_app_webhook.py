import asyncio
import math
from base64 import b64encode

import pytest
from standardwebhooks import Webhook

from tallyd.doctor.config import check_app_webhook
from worker import parked


async def states(system):
    rows = await system.db.fetch("SELECT state FROM tallyd.notices ORDER BY id")
    return [row["state"] for row in rows]


async def test_a_retry_has_the_same_id_and_body(start, notifying, app, write):
    system = await start(**notifying)
    await write(system, "a", kind="payment.failed", data={"invoice": "in_é"})
    app.lose_next()
    await system.run("send_notices")
    await system.advance("30d")
    await system.run("send_notices")
    first, second = app.events
    assert first == second and app.requests[0].body == app.requests[1].body
    assert (first["type"], first["data"]) == ("payment.failed", {"account": "a", "invoice": "in_é"})
    assert first["timestamp"].startswith("2027-01-01T") and await states(system) == ["sent"]


async def test_an_event_is_parked_after_days_of_real_time(start, notifying, app, write):
    system = await start(**notifying)
    await write(system, "a", kind="trial.ending")
    app.fail_next(500, times=math.inf)
    for _ in range(2):
        await system.run("send_notices")
        await system.advance("30d")
    assert await states(system) == ["pending"]
    await system.db.execute("UPDATE tallyd.notices SET unsure_since = now() - interval '3 days'")
    await system.run("send_notices")
    [item] = await parked.list_parked(system.ctx)
    assert "answered 500" in item.reason

    app.heal()
    await parked.retry(system.ctx, [item.id])
    await system.run("send_notices")
    assert await states(system) == ["sent"]
    assert len({request.headers["webhook-id"] for request in app.requests}) == 1


async def test_a_hanging_call_delays_neither_mail_nor_other_events(
    start, mailing, notifying, resend, app, write
):
    system = await start(**mailing, **notifying)
    await write(system, *(f"a{n}" for n in range(40)), kind="trial.ending")
    await write(system, "a0")
    release = app.hang_next(60)
    run = asyncio.create_task(system.run("send_notices"))
    await asyncio.to_thread(app.wait_for, lambda: len(app.events) == 39)
    await asyncio.to_thread(resend.wait_for, lambda: resend.emails)
    assert not run.done()
    release.set()
    await run
    assert len(app.events) == 40 and set(await states(system)) == {"sent"}


@pytest.mark.parametrize("secret", [None, "whsec_", "not base64!", "whsec_AAAA, !"])
async def test_a_bad_secret_parks_with_its_name(start, notifying, app, write, secret):
    system = await start(**notifying | {"TALLYD_NOTIFY_SECRET": secret})
    await write(system, "a", kind="trial.ending")
    await system.run("send_notices")
    [item] = await parked.list_parked(system.ctx)
    assert "TALLYD_NOTIFY_SECRET" in item.reason and not app.requests


async def test_without_a_url_events_are_skipped(system, write):
    await write(system, *(f"a{n}" for n in range(150)), kind="trial.ending")
    assert (await system.run("send_notices"))["app"]["skipped"]["count"] == 150
    assert set(await states(system)) == {"skipped"}


async def test_while_rotating_either_secret_verifies(start, notifying, app, write):
    new = "whsec_" + b64encode(b"n" * 32).decode()
    system = await start(**notifying | {"TALLYD_NOTIFY_SECRET": f"{new}, {app.secret}"})
    await write(system, "a", kind="trial.ending")
    await system.run("send_notices")
    [request] = app.requests
    assert Webhook(new).verify(request.body, request.headers)["type"] == "trial.ending"
    assert await states(system) == ["sent"]
    assert system.ctx.settings.redact(f"{new} {app.secret}") == "[secret] [secret]"


async def test_a_410_ends_the_retries(start, notifying, app, write):
    system = await start(**notifying)
    await write(system, "a", kind="trial.ending")
    app.fail_next(410)
    for _ in range(2):
        await system.run("send_notices")
        await system.advance("1d")
    [item] = await parked.list_parked(system.ctx)
    assert "410" in item.reason and len(app.requests) == 1


@pytest.mark.parametrize(("size", "level"), [(23, "warning"), (24, "ok")])
async def test_a_short_secret_is_warned_of(start, notifying, app, size, level):
    secrets = f"{app.secret},whsec_{b64encode(b'n' * size).decode()}"
    system = await start(**notifying | {"TALLYD_NOTIFY_SECRET": secrets})
    assert [finding.level async for finding in check_app_webhook(system.ctx)] == [level]
