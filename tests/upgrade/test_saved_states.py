"""Every release's saved state opens whole. scene.py tells how the figures here came about."""

import json

import asyncpg
import pytest

from tests.harness import ADMIN
from tests.standins import ResendStandIn
from tests.upgrade import states
from tests.upgrade.scene import mail_variables
from worker.parked import list_parked, retry

STATES = sorted(states.FOLDER.iterdir())
pytestmark = pytest.mark.unmigrated


@pytest.fixture(params=STATES, ids=lambda state: state.name)
def state(request):
    return request.param


@pytest.fixture
def resend():
    with ResendStandIn() as standin:
        yield standin


@pytest.fixture
async def upgraded(state, urls, resend, start):
    await states.restore(state, urls)
    return await start((state / "tallyd.toml").read_text(), now=None, **mail_variables(resend))


async def rows(system, path):
    response = await system.http.get(f"/v1/{path}", headers=ADMIN)
    assert response.status_code == 200, response.text
    return response.json()["rows"]


def test_released_migrations_are_unchanged(state):
    released, current = json.loads((state / "migrations.json").read_text()), states.checksums()
    assert {name: current.get(name) for name in released} == released, (
        "Add a migration instead. If this version is not released yet, run `make saved-state`."
    )


async def test_a_worker_of_the_first_release_is_made_to_wait_before_it_changes_the_mirror(system):
    # That release retries an error of class 57 for ever, and parks a job for most others.
    with pytest.raises(asyncpg.PostgresError, match="Upgrade this process") as raised:
        await system.db.fetch(
            "SELECT * FROM tallyd.hold_customers($1, $2, $3, $4)", *[["cus_1"]] * 4
        )
    assert raised.value.sqlstate == "57P03"


async def test_plans_are_dated_by_the_subscription_or_the_timeline(upgraded):
    acme, contract, warned = [await upgraded.account(id) for id in ("acme", "contract", "warned")]
    assert acme["plan_since"].startswith("2025-01-01")
    assert warned["plan_since"][:16] == warned["created_at"][:16]
    timeline = await rows(upgraded, "accounts/contract/timeline")
    [assigned] = [line["at"] for line in timeline if line["kind"] == "plan_assigned"]
    assert contract["plan_since"][:19] == assigned[:19]


async def test_accounts_keep_their_standing_and_their_history(upgraded):
    expected = {
        "acme": ("active", "growth", 10_000),
        "contract": ("active", "pro", 77),
        "warned": ("trialing", "starter", 1_000),
    }
    for id, standing in expected.items():
        account = await upgraded.account(id)
        limit = account["meters"]["events"]["limit"]
        assert (account["status"], account["plan"], limit) == standing
    assert upgraded.gate.check("lapsed").error == "trial_expired"
    assert upgraded.gate.check("refunded").error == "subscription_required"
    assert upgraded.gate.check("erased").error == "unknown_workspace"
    assert (await upgraded.account("warned"))["trial_ends_at"].startswith("2025-04-18")
    assert (await upgraded.account("acme"))["window"]["start"].startswith("2025-04-01")

    months = await rows(upgraded, "accounts/acme/usage/history?period=monthly&start=2025-01-01")
    assert [month["meters"]["events"] for month in months] == [500, 1000]
    invoices = await rows(upgraded, "accounts/acme/invoices")
    assert [invoice["status"] for invoice in invoices] == ["paid"] * 4
    timeline = await rows(upgraded, "accounts/contract/timeline")
    assert sum("Deal" in line["message"] for line in timeline) == 2
    [alert] = await upgraded.db.fetch("SELECT message FROM tallyd.ops_alerts")
    assert "price_unlisted" in alert["message"]


async def test_usage_in_flight_and_in_the_stream_is_counted_once(upgraded):
    def live():
        meters = upgraded.gate.entitlements("shop-a").meters
        return {name: meters[name].used for name in ("events", "visitors", "storage")}

    assert live() == {"events": 1230, "visitors": 2, "storage": 40}
    assert upgraded.gate.consume("shop-b", "events", 30, id="consumed").used == 1230
    await upgraded.create("late", "unregistered")
    await upgraded.run_until_idle()
    await upgraded.run("recompute_counters")
    assert live() == {"events": 1234, "visitors": 2, "storage": 40}
    assert (await upgraded.used("acme"), await upgraded.used("late")) == (1234, 9)


@pytest.mark.parametrize("state", STATES[1:], ids=lambda state: state.name)
async def test_seats_add_ons_packs_caps_and_holds_carry_over(upgraded):
    account = await upgraded.account("studio")
    assert (account["interval"], account["limits"]) == ("quarterly", {"seats": 4})
    assert (account["addons"], account["pending_change"]["quantity"]) == ({"more_credits": 2}, 3)
    gate = upgraded.gate
    decision = gate.check("studio", "credits", user="bob")
    assert (decision.used, decision.held, decision.limit) == (1340, 50, 1700)
    assert gate.check("studio", "credits", quantity=111, user="ann").refused_by["each"] == "user"

    for id in ("held", "settled"):
        gate.settle("studio", "tokens", 8, id=id)
    await upgraded.run_until_idle()
    assert await upgraded.used("studio", "credits") == 1380
    [pack] = await rows(upgraded, "accounts/studio/packs")
    assert (pack["spent"], pack["remaining"]) == (180, 320)


async def test_queued_jobs_run(upgraded):
    accounts = await upgraded.db.fetchval("SELECT count(*) FROM tallyd.accounts")
    assert await rows(upgraded, "views/accounts") == [{"n": accounts - 1}]
    assert not upgraded.gate.check("shop-a", feature="forecasts")
    await upgraded.run_until_idle()
    assert await rows(upgraded, "views/accounts") == [{"n": accounts}]
    assert upgraded.gate.check("shop-a", feature="forecasts")


async def test_waiting_mail_goes_once_and_parked_work_can_be_retried(upgraded, resend):
    await upgraded.run("send_quota_alerts")
    await upgraded.run_until_idle()
    assert len(resend.emails) == len(resend.sent("unwarned@example.com", "quota_warning")) == 1

    parked = {work.job: work for work in await list_parked(upgraded.ctx)}
    assert sorted(parked) == ["process_webhook", "send_notices"]
    assert parked["process_webhook"].arguments == {"event_id": "evt_unknown"}
    await retry(upgraded.ctx, [parked["send_notices"].id])
    await upgraded.run_until_idle()
    assert len(resend.sent("bounced@example.com", "quota_warning")) == 1
    assert len(resend.emails) == 2
