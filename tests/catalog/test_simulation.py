"""`tallyd plans simulate`."""

import pytest

from billing.catalog.loader import parse_catalog
from billing.errors import InvalidInput
from billing.operations.plan_simulation import simulate_plans
from tests.standins import price
from tests.stripe.scenes import deliver, sub_event

TEXT = """
default_plan = "free"
[meters.credits]
[meters.calls]
costs = { credits = 1 }
[meters.storage]
aggregation = "latest"
[plans.free]
quotas = { credits = 100, storage = 10 }
[plans.pro]
monthly = { amount = 2900, prices = ["price_pro"] }
quotas = { credits = 1000 }
"""


@pytest.fixture
async def system(start):
    """Two windows, from 20 January: `acme` pays and used 700 then 200, `busy` 100 then 40."""
    system = await start(TEXT, now="2027-01-20T00:00:00Z")
    for id in ("acme", "busy", "idle"):
        await system.create(id)
    await deliver(system, sub_event("created", 0, price=price("price_pro", 2900)))
    await system.use(700, "acme", "calls")
    await system.use(100, "busy", "calls")
    await system.use(8, "idle", "storage")
    await system.advance("31d")
    await system.run("roll_over_windows")
    await system.use(200, "acme", "calls")
    await system.use(40, "busy", "calls")
    await system.use(2, "idle", "storage")
    return system


async def hits(system, text, windows=3):
    found = await simulate_plans(system.ctx, parse_catalog(text, {}), windows)
    return {p.plan: (p.hit_quota, p.would_hit_quota, p.mrr_at_risk) for p in found.plans}


async def test_the_command_shows_who_would_hit_a_quota_and_what_they_pay(system):
    (system.folder / "new.toml").write_text(TEXT.replace("credits = 1000", "credits = 500"))
    free, pro = (await system.cli("plans", "simulate", "new.toml", "--json"))["plans"]
    keys = ("plan", "accounts", "hit_quota", "would_hit_quota", "mrr_at_risk")
    assert [free[key] for key in keys] == ["free", 2, 1, 1, 0]
    assert [pro[key] for key in keys] == ["pro", 1, 0, 1, 2900]
    spread = {"quota": 100, "would_hit_quota": 1, "p50": 0, "p90": 100, "p99": 100, "max": 100}
    assert free["meters"][0] == {"meter": "credits"} | spread
    said = await system.cli("plans", "simulate", "new.toml")
    assert "$29.00" in said and "never recorded" in said
    assert "absent.toml" in await system.cli("plans", "simulate", "absent.toml", expect=2)
    assert (await system.ctx.catalog()).plans["pro"].quotas == {"credits": 1000}


async def test_only_the_windows_asked_for_count(system):
    smaller = TEXT.replace("credits = 1000", "credits = 500").replace("storage = 10", "storage = 5")
    assert await hits(system, smaller) == {"free": (1, 2, 0), "pro": (0, 1, 2900)}
    assert await hits(system, smaller, 1) == {"free": (0, 0, 0), "pro": (0, 0, 0)}
    with pytest.raises(InvalidInput, match="--windows"):
        await hits(system, smaller, 0)


async def test_usage_is_counted_at_the_proposed_costs_and_in_the_proposed_windows(system):
    dearer = TEXT.replace("credits = 1 }", "credits = 3 }")
    assert await hits(system, dearer, 1) == {"free": (0, 1, 0), "pro": (0, 0, 0)}
    await system.advance("10d")
    await system.use(70, "busy", "calls")
    assert (await hits(system, TEXT, 1))["free"] == (1, 1, 0)
    assert (await hits(system, 'window = "calendar_month"' + TEXT, 1))["free"] == (1, 0, 0)
    assert (await hits(system, 'window = "calendar_month"' + TEXT, 3))["free"] == (1, 1, 0)
