"""A change that has lost its account's lock writes nothing more to Stripe."""

import asyncio
from unittest.mock import patch

import pytest

from billing.errors import PassingFault
from billing.purchases import account_lock
from billing.stripe.checkout import set_email
from billing.stripe.client import Stripe

TAKE_OVER = "UPDATE tallyd.turns SET holder = gen_random_uuid()"


def writes(shop):
    return [call for call in shop.stripe.calls() if call.method != "GET"]


def while_waiting_for_the_rate_limit(shop, statement):
    wait = Stripe._wait_for_turn

    async def waiting(self):
        await wait(self)
        await shop.system.db.execute(statement)

    return patch.object(Stripe, "_wait_for_turn", waiting)


@pytest.mark.parametrize(
    ("action", "fields"),
    [
        ("change-plan", {"plan": "pro"}),
        ("change-plan", {"plan": "starter"}),
        ("cancel", {}),
        ("cancel", {"immediately": True}),
        ("refund", {}),
    ],
)
async def test_no_action_writes_once_another_has_the_lock(shop, action, fields):
    await shop.buy("growth")
    before = writes(shop)
    with while_waiting_for_the_rate_limit(shop, TAKE_OVER):
        answer = await shop.post(action, expect=503, **fields)
    assert answer["error"] == "account_busy" and writes(shop) == before
    assert "lost its lock" in answer["message"] and "changed nothing" in answer["message"]
    assert await shop.system.db.fetchval("DELETE FROM tallyd.turns RETURNING true")
    await shop.post(action, **fields)


async def test_a_change_stops_between_two_writes_and_a_repeat_finishes_it(shop):
    await shop.buy("growth")
    before = len(writes(shop))
    release = shop.stripe.hang_next(30, path="/v1/subscription_schedules", after_work=True)
    changing = asyncio.create_task(shop.post("change-plan", expect=503, plan="starter"))
    await asyncio.to_thread(shop.stripe.wait_for, lambda: shop.subscription["schedule"], 30)
    await shop.system.db.execute("DELETE FROM tallyd.turns")
    release.set()
    assert "may have taken effect" in (await changing)["message"]
    assert len(writes(shop)) == before + 1
    await shop.post("change-plan", plan="starter")
    assert (await shop.renew())["plan"] == "starter"


async def test_a_write_is_not_tried_again_without_the_lock_whoever_sends_it(shop):
    customer, ctx = shop.stripe.create_customer()["id"], shop.system.ctx
    shop.stripe.fail_next(429)
    waits = 0

    async def waiting(self):
        nonlocal waits
        if (waits := waits + 1) == 2:
            await shop.system.db.execute(TAKE_OVER)

    with patch.object(Stripe, "_wait_for_turn", waiting):
        async with account_lock.lock_account(ctx, "acme"):
            with pytest.raises(PassingFault, match="lost its lock"):
                await set_email(ctx.service(Stripe), "key", customer, "new@example.com")
        assert len(writes(shop)) == 1
        await set_email(ctx.service(Stripe), "key", customer, "new@example.com")
    assert len(writes(shop)) == 2


async def test_nothing_is_written_while_postgres_cannot_confirm_the_lock(shop, monkeypatch):
    monkeypatch.setattr(
        account_lock,
        "_RENEW",
        account_lock._RENEW + ", pg_terminate_backend(pg_backend_pid()), pg_sleep(5)",
    )
    answer = await shop.post("checkout", expect=503, plan="growth")
    assert "Postgres did not confirm" in answer["message"] and writes(shop) == []


async def test_a_lease_that_ran_out_and_that_nobody_took_is_renewed(shop):
    await shop.buy("growth")
    with while_waiting_for_the_rate_limit(shop, "UPDATE tallyd.turns SET until = now()"):
        assert (await shop.post("change-plan", plan="pro"))["plan"] == "pro"
