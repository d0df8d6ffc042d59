from unittest.mock import patch

import pytest

from billing.accounts.adjustments import assign_plan
from billing.catalog.loader import parse_catalog
from billing.errors import ConfigError
from billing.operations import catalog_deploy
from tests.catalogs import SMALL
from tests.standins import event, subscription

ROOMIER = SMALL.replace("events = 100,", "events = 200,")


async def test_removing_a_plan_that_accounts_are_on_is_refused_by_name(start):
    system = await start(SMALL)
    await system.create()
    await assign_plan(system.ctx, "acme", "growth", "test")
    without = SMALL.partition("[plans.growth]")[0]
    with pytest.raises(ConfigError, match=r"the plan 'growth', but 1 account.*'acme'"):
        await system.deploy(without)
    assert system.gate.entitlements("acme").plan == "growth"
    await assign_plan(system.ctx, "acme", None, "test")
    await system.deploy(without)
    assert list((await system.ctx.catalog()).plans) == ["free"]


async def test_a_process_of_the_old_build_follows_the_new_catalog_and_undoes_nothing(start):
    old = await start(SMALL)
    await old.create()
    await start(ROOMIER, now=None)
    await old.deploy(SMALL, release=False)
    await old.use(90)
    await old.run_until_idle()
    assert (old.gate.check("acme", "events").limit, await old.notices()) == (200, [])
    await old.deploy(SMALL, release=True)
    assert old.gate.check("acme", "events").limit == 100


async def test_a_worker_finishes_a_deploy_whose_process_died(start):
    system = await start(SMALL)
    for name in "abc":
        await system.create(name)
    changed = parse_catalog(SMALL.replace('default_plan = "free"', 'default_plan = "growth"'), {})
    await catalog_deploy.activate_catalog(system.ctx, changed, even_if_replaced=True)
    with patch.object(catalog_deploy, "CHUNK", 2):
        await system.run_until_idle()
    assert [system.gate.entitlements(name).plan for name in "abc"] == ["growth"] * 3


async def test_a_new_window_rule_or_kind_of_meter_counts_the_usage_anew(start):
    system = await start(SMALL, now="2027-01-20T00:00:00Z")
    await system.create()
    await system.use(10, user="u1")
    await system.advance("15d")
    await system.use_all(
        [{"workspace": "acme", "meter": "events", "quantity": n, "user": "u2"} for n in (4, 3)]
    )
    monthly = 'window = "calendar_month"\n' + SMALL
    for kind, used in (("sum", 7), ("unique_users", 1), ("latest", 3), ("sum", 7)):
        await system.deploy(
            monthly.replace("[meters.events]", f'[meters.events]\naggregation = "{kind}"')
        )
        assert await system.used() == system.gate.check("acme", "events").used == used


async def test_adding_a_missing_price_mends_the_accounts_that_pay_it(start):
    system = await start(SMALL)
    await system.create()
    paid = subscription(price="price_new", metadata={"user_id": "acme"})
    await system.post_webhook(event("customer.subscription.created", paid))
    await system.run_until_idle()
    assert system.gate.entitlements("acme").plan == "free"
    await system.deploy(SMALL.replace('["price_growth"]', '["price_new", "price_growth"]'))
    assert system.gate.entitlements("acme").plan == "growth"


async def test_a_window_that_moves_with_its_usage_mails_no_threshold_again(start):
    system = await start(SMALL, now="2027-01-20T00:00:00Z")
    await system.create()
    await system.use(85)
    await system.deploy('window = "calendar_month"\n' + SMALL)
    await system.run("send_quota_alerts")
    assert await system.notices() == [("acme", "quota_warning")]
