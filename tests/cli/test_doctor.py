import pytest

from billing.plumbing.queue import enqueue
from billing.plumbing.settings import load_settings
from billing.stripe.events import NEEDED_EVENTS
from tallyd.doctor import run_checks
from tallyd.embedded import Valkey
from tests.catalogs import SMALL
from tests.harness import free_port
from tests.standins import StripeStandIn

URL = "https://app.example.com/webhooks/stripe"


@pytest.fixture
def stripe():
    with StripeStandIn() as standin:
        yield standin


@pytest.fixture
def durable_redis(tmp_path):
    server = Valkey(tmp_path / "valkey")
    server.start()
    yield server
    server.stop()


@pytest.fixture
async def deployment(durable_redis, stripe, start, tmp_path):
    return await start(
        SMALL,
        REDIS_URL=durable_redis.url,
        STRIPE_SECRET_KEY=stripe.api_key,
        STRIPE_API_BASE=stripe.url,
        RESEND_API_KEY="re_for_tests",
        TALLYD_EMAIL_FROM="Billing <billing@example.com>",
        TALLYD_CATALOG=str(tmp_path / "tallyd.toml"),
    )


async def faults(system, **variables):
    found = await run_checks(load_settings(system.variables | variables))
    assert all(finding.fix for finding in found if finding.level != "ok")
    return {finding.check: finding.message for finding in found if finding.level == "fault"}


async def test_a_sound_deployment_passes(deployment, stripe):
    stripe.add_price("price_growth", 2900, "month")
    stripe.add_webhook_endpoint(URL, list(NEEDED_EVENTS))
    deployment.start_worker()
    await deployment.run_until_idle()
    assert {finding["level"] for finding in await deployment.cli("doctor", "--json")} == {"ok"}


async def test_each_fault_is_found_and_has_its_fix(deployment, stripe):
    await enqueue(deployment.redis, "no_such_job", "1")
    await deployment.run_until_idle()
    await deployment.advance("2h")
    await deployment.redis.config_set("maxmemory-policy", "allkeys-lru")
    await deployment.redis.config_set("appendonly", "no")
    found = await faults(
        deployment, TALLYD_EMAIL_FROM="Billing", TALLYD_NOTIFY_URL="http://127.0.0.1:1"
    )
    assert found.keys() == {
        *("persistence", "eviction", "workers", "schedules", "parked"),
        *("prices", "webhooks", "mail", "app webhook"),
    }
    assert "expire_trials" in found["schedules"]
    assert "price_growth of plans.growth.monthly does not exist" in found["prices"]

    stripe.add_price("price_growth", 3900, "year")
    stripe.add_webhook_endpoint(URL, [event for event in NEEDED_EVENTS if event != "invoice.paid"])
    found = await faults(deployment)
    assert "every 1 year in Stripe and costs $39.00 in Stripe, not $29.00" in found["prices"]
    assert found["webhooks"].endswith("does not send: invoice.paid.")
    assert "Fix: Start `tallyd worker`." in await deployment.cli("doctor", expect=1)


async def test_servers_that_are_away_or_not_migrated_are_findings_too(system):
    away = {
        "DATABASE_URL": f"postgresql://u:p@127.0.0.1:{free_port()}/d",
        "REDIS_URL": f"redis://127.0.0.1:{free_port()}",
    }
    assert (await faults(system, **away)).keys() == {"postgres", "redis"}
    await system.db.execute("DELETE FROM tallyd.migrations WHERE version = 2")
    assert "tallyd migrate" in (await faults(system))["migrations"]


async def test_what_would_stop_checkout_or_delay_renewals_is_found(deployment, stripe):
    stripe.add_price("price_growth", 2900, "month")
    stripe.add_webhook_endpoint(URL)
    stripe.settings["tax/settings"]["status"] = "pending"
    for option, named in (("automatic_tax", "Stripe Tax"), ("managed_payments", "tax code")):
        await deployment.deploy(f"{SMALL}[stripe]\n{option} = true\n")
        assert named in (await faults(deployment))["checkout"]
    stripe.fail_next(403, path="/v1/disputes")
    found = await run_checks(load_settings(deployment.variables))
    warned = " ".join(finding.message for finding in found if finding.level == "warning")
    assert "lacks permission to read: Disputes" in warned and "72 hours" in warned
    assert stripe.calls("POST") == []
