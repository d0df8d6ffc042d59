"""Each catalog in examples/ does what its first line says."""

from billing.accounts.adjustments import assign_plan


async def test_pooled_has_one_hard_cap_across_all_workspaces(start):
    system = await start("pooled")
    await system.create("acme", "a", "b")
    assert system.gate.consume("a", "events", 10_000)
    assert system.gate.consume("b", "events", 5_000).status == "hard_limit"
    assert not system.gate.consume("a", "events")
    assert not system.gate.check("b")


async def test_grace_has_two_monthly_quotas_with_ten_percent_to_spare(start):
    system = await start("grace", now="2027-01-25T00:00:00Z")
    await system.create()
    steps = [system.gate.consume("acme", "queries", n) for n in (7_999, 1, 2_000, 999, 1, 1)]
    assert [(d.allowed, d.status) for d in steps] == [
        (True, "ok"),
        (True, "warning"),
        (True, "soft_limit"),
        (True, "soft_limit"),
        (True, "hard_limit"),
        (False, "hard_limit"),
    ]
    assert system.gate.consume("acme", "tokens", 5_500_000)
    assert not system.gate.consume("acme", "tokens")
    await system.advance("7d")
    assert system.gate.check("acme").used == 0


async def test_freemium_plans_differ_in_rates_and_resources_and_only_report_usage(start):
    system = await start("freemium")
    account = await system.create()
    assert (account["status"], account["plan"], account["trial_ends_at"]) == ("none", "free", None)
    assert sum(system.gate.rate_limit("acme", "write").allowed for _ in range(35)) == 30
    assert not system.gate.check("acme", resource="websockets", count=201)
    assert system.gate.consume("acme", "api_calls", 10**12).limit is None
    await assign_plan(system.ctx, "acme", "pro", "test")
    assert system.gate.rate_limit("acme", "write").limit == 300
    assert system.gate.check("acme", resource="websockets", count=5_000)


async def test_self_hosted_meters_all_and_refuses_nothing(start):
    system = await start("self-hosted", STRIPE_WEBHOOK_SECRET=None)
    await system.create()
    assert system.gate.consume("acme", "tokens", 10**15)
    assert system.gate.consume("acme", "logins", user="u1")
    await system.run_until_idle()
    assert (await system.account())["meters"] == {
        "queries": {"used": 0, "limit": None, "status": "ok"},
        "tokens": {"used": 10**15, "limit": None, "status": "ok"},
        "logins": {"used": 1, "limit": None, "status": "ok"},
    }
    assert await system.notices() == []


async def test_ai_pays_for_every_models_tokens_in_credits(start):
    system = await start("ai", STRIPE_PRICE_PACK="price_pack")
    await system.create()
    assert system.gate.consume("acme", "small_model_tokens", 5_000)
    assert system.gate.reserve("acme", "large_model_tokens", 3_000, id="r").remaining == 0
    assert system.gate.consume("acme", "small_model_tokens").refused_by["per"] == "day"
    system.gate.settle("acme", "large_model_tokens", 1_000, id="r")
    assert system.gate.check("acme", "credits").used == 10_000
    await assign_plan(system.ctx, "acme", "pro", "test")
    assert system.gate.check("acme", "large_model_tokens", user="u").remaining == 198_000
    await system.run("aggregate_usage")
    await system.advance("31d")
    await system.run("roll_over_windows")
    # The welcome credits paid for all of the first month.
    assert system.gate.entitlements("acme").meters["credits"].limit == 20_000_000
