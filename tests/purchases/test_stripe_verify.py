"""`tallyd stripe verify`, against the local sandbox."""

import asyncio
import json
import os
import signal
import subprocess
import sys

import pytest
import redis

from billing.errors import ConfigError
from billing.plumbing.settings import load_settings
from tallyd import embedded
from tallyd.verify import rehearsal, stories, verify
from tallyd.verify.scratch import CATALOG, scratch_installation, scratch_variables
from tests.harness import command_line, process_environment
from tests.purchases.shop import Shop
from tests.standins import StripeStandIn


@pytest.fixture
def stripe():
    with StripeStandIn() as standin:
        yield standin


def keys(stripe):
    return {"STRIPE_SECRET_KEY": stripe.api_key, "STRIPE_API_BASE": stripe.url}


@pytest.fixture
async def play(start, stripe, monkeypatch):
    """Plays stories on the tests' servers, and gives the checks by name."""
    monkeypatch.setattr(rehearsal, "EVENT_SECONDS", 0)
    variables = scratch_variables(load_settings(keys(stripe)))
    system = await start(CATALOG, now=None, APP_URL=None, **variables)

    async def play(*chosen):
        done = await verify(system.ctx, asyncio.Event(), print, chosen)
        return {check.name: check for check in done.checks}

    return play


def left_in(stripe):
    kinds = ("customer", "coupon", "test_helpers.test_clock", "product", "price")
    found = [each for kind in (*kinds, "billing_portal.configuration") for each in stripe.all(kind)]
    running = [sub for sub in stripe.all("subscription") if not sub["ended_at"]]
    return [o["id"] for o in found + running if not o.get("deleted") and o.get("active", True)]


@pytest.mark.heavy
async def test_every_story_passes_and_nothing_is_left(play, stripe):
    checks = await play(*stories.STORIES)
    assert checks.pop("portal_seats_on_an_older_price").outcome == "skipped"
    assert [each for each in checks.values() if each.outcome != "passed"] == []
    assert len(checks) >= 14 and left_in(stripe) == []
    assert not any(event["data"]["object"].get("email") for event in stripe.events)


async def test_the_stories_of_currencies_and_trials_pass(play, stripe):
    checks = await play(
        *(stories.checkout, stories.second_currency, stories.adding_a_currency),
        *(stories.promotion_code, stories.trial_at_checkout, stories.remaining_trial_days),
        stories.portal_with_a_quarterly_price,
    )
    assert [each for each in checks.values() if each.outcome != "passed"] == []
    assert left_in(stripe) == []


async def test_a_story_fails_when_stripe_misbehaves(play, stripe, monkeypatch):
    previewed = stripe._previewed
    monkeypatch.setattr(stripe, "_previewed", lambda *given: previewed(*given) | {"total": 1})
    monkeypatch.setattr(stripe, "pay_invoice", lambda invoice: invoice)
    stripe.fail_next(400, path="/v1/refunds", method="POST")
    checks = await play(
        stories.upgrade, stories.declined_renewal, stories.money_back, stories.renewal
    )
    failed = {name: each.detail for name, each in checks.items() if each.outcome == "failed"}
    assert list(failed) == ["upgrade", "declined_renewal", "money_back"]
    assert "to be [1000, 1], but Stripe said [1000, 1" in failed["upgrade"]
    assert "is past_due, and its last invoice open." in failed["declined_renewal"]
    assert "Stripe refused: The request could not be handled." in failed["money_back"]
    assert left_in(stripe) == []


async def test_without_test_clocks_only_the_stories_that_need_time_are_skipped(play, stripe):
    stripe.fail_next(403, times=100, path="/v1/test_helpers")
    checks = await play(stories.renewal, stories.upgrade, stories.money_back)
    assert (skipped := checks.pop("renewal")).outcome == "skipped"
    assert skipped.detail.startswith("The key may not use test clocks.")
    assert {each.outcome for each in checks.values()} == {"passed"} and left_in(stripe) == []


async def test_what_cannot_be_removed_is_named(play, stripe):
    stripe.fail_next(403, times=100, path="/v1/customers", method="DELETE")
    checks = await play(stories.checkout)
    [customer] = left_in(stripe)
    assert checks["clean_up"].outcome == "failed" and customer in checks["clean_up"].detail


async def test_without_embedded_servers_it_leaves_the_deployment_as_it_was(start, monkeypatch):
    def missing(*_, **__):
        raise ConfigError("The embedded servers are not installed.")

    monkeypatch.setattr(embedded, "servers", missing)
    shop = await Shop.open(start)
    system = shop.system

    async def facts():
        with redis.Redis.from_url(system.variables["REDIS_URL"]) as client:
            in_redis = sorted(client.keys()), sorted(client.info("keyspace"))
        return in_redis, await system.db.fetch("SELECT datname FROM pg_database ORDER BY 1")

    before = await facts()
    async with scratch_installation(system.ctx.settings) as ctx:
        done = await verify(ctx, asyncio.Event(), print, [stories.money_back])
    assert {check.outcome for check in done.checks} == {"passed"}
    assert await facts() == before
    await shop.deliver()
    assert await system.db.fetchval("SELECT array_agg(id) FROM tallyd.accounts") == ["acme"]
    assert await shop.alerts() == await system.notices() == []


@pytest.mark.parametrize(
    ("key", "words"), [("sk_live_abc", "is a live key"), ("rk_live_abc", "is a live key")]
)
def test_a_live_key_is_refused(key, words, stripe, tmp_path):
    variables = keys(stripe) | {"STRIPE_SECRET_KEY": key}
    assert words in command_line(variables, "stripe", "verify", cwd=tmp_path, expect=2)
    assert stripe.requests == []


def test_it_says_when_it_would_prove_only_the_local_sandbox(tmp_path):
    # With no key it stops before the first story.
    for sandbox in ("true", "false"):
        said = command_line({"TALLYD_SANDBOX": sandbox}, "stripe", "verify", cwd=tmp_path, expect=2)
        assert ("proves nothing about Stripe" in said) == (sandbox == "true")


@pytest.mark.heavy
def test_ctrl_c_ends_the_command_with_nothing_left(stripe, tmp_path):
    command = [sys.executable, "-m", "tallyd", "stripe", "verify", "--json"]
    variables = process_environment(keys(stripe)) | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(command, env=variables, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        stripe.wait_for(lambda: stripe.all("subscription"), 120)
        process.send_signal(signal.SIGINT)
        checks = json.loads(process.communicate(timeout=120)[0])["checks"]
    assert process.returncode == 130 and left_in(stripe) == []
    assert checks[-2]["outcome"] == "skipped" and checks[-2]["detail"] == "Interrupted."
    assert (checks[-1]["name"], checks[-1]["outcome"]) == ("clean_up", "passed")
