"""Seeing what a catalog would do before it is deployed, and `protect_customers`."""

import gc
import json
from unittest.mock import patch

import pytest
import redis

from billing.accounts.adjustments import assign_plan, override_quota
from billing.accounts.packs import give_pack
from billing.catalog.diff import diff_catalogs
from billing.catalog.loader import parse_catalog
from billing.errors import ConfigError, HarmfulDeploy
from billing.operations import deploy_preview
from billing.operations.deploy_preview import preview_deploy
from tallyd.doctor.workers import check_catalog
from tests.harness import command_line
from tests.stripe.scenes import deliver, invoice_event, sub_event
from worker.startup import prepare

TEXT = """
protect_customers = true
default_plan = "free"
[meters.events]
[plans.free]
quotas = { events = 50 }
[plans.pro]
monthly = { amount = 2900, prices = ["price_pro"] }
quotas = { events = 1000 }
features = ["sso"]
[packs.extra]
meter = "events"
quantity = 500
amount = 900
"""
TYPO = TEXT.replace("events = 1000", "events = 100")


@pytest.fixture
async def system(start):
    """`acme` pays for pro and has used 700. `idle` is on the free plan."""
    system = await start(TEXT)
    await system.create("acme")
    await system.create("idle")
    paid = sub_event("created", 0, price="price_pro", price_metadata={"plan_key": "pro"})
    await deliver(system, paid)
    await system.use(700)
    return system


async def preview(system, text):
    return await preview_deploy(system.ctx, parse_catalog(text, {}))


async def deploy(system, text, **options):
    await prepare(system.ctx, parse_catalog(text, {}), **{"release": True} | options)


async def everything(system):
    tables = await system.db.fetch("SELECT tablename FROM pg_tables WHERE schemaname = 'tallyd'")
    return {
        name: sorted(map(str, await system.db.fetch(f"SELECT * FROM tallyd.{name}")))
        for (name,) in tables
    }


async def test_a_typo_in_a_quota_is_shown_refused_and_can_be_forced(system):
    (system.folder / "tallyd.toml").write_text(TYPO)
    stored = await everything(system)
    seen = await system.cli("migrate", "--dry-run", "--json")
    change = {"path": "plans.pro.quotas.events", "before": 1000, "after": 100, "accounts": 1}
    assert seen["changes"] == [change]
    assert [seen[k] for k in ("accounts_blocked", "emails", "harmful")] == [1, 1, True]
    refusal = await system.cli("migrate", "--json", expect=2)
    assert json.JSONDecoder().raw_decode(refusal)[0]["changes"] == [change]
    assert "Blocked at once on events: 1 account (acme)." in refusal and "--force" in refusal
    assert await everything(system) == stored
    assert system.gate.check("acme", "events").allowed

    said = await system.cli("migrate", "--force")
    assert said.splitlines()[:3] == [
        "plans.pro.quotas.events: 1,000 -> 100 (reaches 1 account)",
        "Blocked at once on events: 1 account (acme).",
        "Accounts blocked at once: 1. Emails: 1 (1 quota_exceeded).",
    ]
    assert not system.gate.check("acme", "events").allowed
    assert await system.notices() == [("acme", "quota_exceeded")]
    assert (await preview(system, TYPO)).lines() == ["The catalog is unchanged."]


async def test_the_doctor_shows_what_a_file_that_differs_would_do(system, monkeypatch):
    monkeypatch.chdir(system.folder)
    (system.folder / "tallyd.toml").write_text(TYPO)
    [finding] = [each async for each in check_catalog(system.ctx)]
    assert finding.message.splitlines()[1:] == (await preview(system, TYPO)).lines()
    assert "--force" in finding.fix
    (system.folder / "tallyd.toml").write_text(TEXT.replace("plans.pro", "plans.plus"))
    [finding] = [each async for each in check_catalog(system.ctx)]
    assert "no longer has the plan 'pro'" in finding.message


async def test_without_the_key_a_harmful_deploy_goes_ahead(system):
    await deploy(system, TYPO.replace("protect_customers = true", ""))
    assert not system.gate.check("acme", "events").allowed


async def test_a_starting_worker_keeps_the_deployed_catalog_and_up_refuses(system):
    await deploy(system, TYPO, release=False)
    assert system.gate.check("acme", "events").limit == 1000
    (system.folder / "tallyd.toml").write_text(TYPO)
    system.variables["PORT"] = "0"
    assert "Blocked at once on events" in await system.cli("up", expect=2)
    await deploy(system, TEXT.replace("events = 1000", "events = 2000"), release=False)
    assert system.gate.check("acme", "events").limit == 2000


async def test_a_deploy_that_is_overtaken_is_judged_again(system):
    async def overtaken(ctx, catalog):
        found = await preview_deploy(ctx, catalog)
        await system.deploy(TEXT.replace("events = 50 ", "events = 60 "))
        await system.use(55, "idle", id="once")
        return found

    with patch.object(deploy_preview, "preview_deploy", overtaken), pytest.raises(HarmfulDeploy):
        await deploy(system, 'name = "Renamed"' + TEXT)


async def test_what_becomes_unlimited_or_is_lost_is_named(system):
    deleted = TEXT.replace('quotas = { events = 1000 }\nfeatures = ["sso"]', "")
    assert (await preview(system, deleted)).lines()[:4] == [
        "plans.pro.quotas.events: 1,000 -> unlimited (reaches 1 account)",
        "plans.pro.features: [sso] -> [] (reaches 1 account)",
        "The meter events becomes unlimited on the plan pro: 1 account (acme).",
        "The feature sso is lost on the plan pro: 1 account (acme).",
    ]
    with pytest.raises(HarmfulDeploy, match="becomes unlimited"):
        await deploy(system, deleted)
    left_out = TEXT.replace("events = 1000", "events = 1000, exports = 5") + "[meters.exports]"
    found = await preview(system, left_out)
    assert [(e.message, e.examples) for e in found.effects] == [
        ("The meter exports starts out unlimited on the plan free", ["idle"])
    ]
    assert not found.harmful


async def test_an_edit_reaches_and_harms_only_those_whose_terms_it_sets(system):
    await override_quota(system.ctx, "acme", "events", 5000, "test")
    for text in (TYPO, TEXT.replace("quotas = { events = 1000 }", ""), TEXT.replace("2900", "1")):
        found = await preview(system, text)
        assert ([change.accounts for change in found.changes], found.harmful) == ([0], False)


async def test_a_renamed_meter_strands_usage_overrides_and_packs(system):
    await override_quota(system.ctx, "acme", "events", 50_000, "test")
    await give_pack(system.ctx, "idle", "extra", "test")
    found = await preview(system, renamed := TEXT.replace("events", "calls"))
    assert [(e.message, e.examples) for e in found.effects if e.harmful] == [
        ("A pack of events, which is no longer a `sum` meter, is stranded", ["idle"]),
        ("An override or exemption of the removed meter events is stranded", ["acme"]),
        ("Usage of the removed meter events is stranded", ["acme"]),
    ]
    with pytest.raises(HarmfulDeploy, match="stranded"):
        await deploy(system, renamed)


async def test_a_price_whose_plan_key_overrules_the_file_is_named(system):
    made = "plans.pro.annual 29000 usd", "price_unsold"
    await system.db.execute("INSERT INTO tallyd.stripe_setup VALUES (false, $1, $2)", *made)
    legacy = TEXT.replace("price_pro", "price_new").replace("events = 1000", "events = 500") + (
        '[plans.pro_legacy]\nmonthly = { prices = ["price_pro", "price_unsold"] }\n'
        "quotas = { events = 1000 }"
    )
    found = await preview(system, legacy)
    says = "under pro_legacy, but its plan_key in Stripe says pro, and that wins"
    assert [(e.message, e.accounts) for e in found.effects] == [
        ("Blocked at once on events", 1),
        (f"The file lists price_pro {says}", 1),
        (f"The file lists price_unsold {says}", 0),
    ]


@pytest.mark.parametrize(
    ("price", "naming"),
    [
        ("price_max", {}),
        ("price_pro", {"price_metadata": {"plan_key": "MAX_ANNUAL"}}),
        ("price_pro", {"metadata": {"user_id": "acme", "plan_key": "max"}}),
    ],
)
async def test_a_new_plan_moves_the_subscribers_whose_price_or_key_names_it(start, price, naming):
    system = await start(TEXT.replace('"price_pro"', '"price_pro", "price_max"'))
    await system.create("acme")
    await deliver(system, sub_event("created", 0, price=price, **naming))
    text = TEXT + '[plans.max]\nmonthly = { prices = ["price_max"] }\n'
    thresholds = gc.get_threshold()
    moves = [e for e in (await preview(system, text)).effects if e.kind == "plan_changed"]
    assert [(e.message, e.examples) for e in moves] == [
        ("Moved from the plan pro to the plan max", ["acme"])
    ]
    assert gc.get_threshold() == thresholds


async def test_a_failed_payment_that_comes_to_matter_is_counted_among_the_emails(system):
    await system.deploy(TEXT + "[plans.gift]")
    await assign_plan(system.ctx, "acme", "gift", "test")
    await deliver(system, invoice_event("payment_failed", 5, billing_reason="subscription_cycle"))
    reordered = TEXT.replace("[plans.pro]", "[plans.gift]\n[plans.pro]")
    assert (await preview(system, reordered)).emails_by_kind == {"payment_failed": 1}
    assert await system.notices() == []
    await system.deploy(reordered)
    assert await system.notices() == [("acme", "payment_failed")]


async def test_a_plan_in_use_that_is_dropped_fails_the_dry_run_as_it_would_the_deploy(system):
    await assign_plan(system.ctx, "idle", "pro", "test")
    with pytest.raises(ConfigError, match="no longer has the plan 'pro'"):
        await preview(system, TEXT.replace("plans.pro", "plans.plus"))


async def test_with_migrations_pending_the_changes_are_listed_and_nothing_is_counted(system):
    last = await system.db.fetchrow(
        """DELETE FROM tallyd.migrations WHERE version = (SELECT max(version) FROM tallyd.migrations)
           RETURNING *"""
    )
    try:
        found = await preview(system, TYPO)
    finally:
        await system.db.execute("INSERT INTO tallyd.migrations VALUES ($1, $2, $3)", *last)
    assert (found.accounts_blocked, found.emails, found.harmful) == (None, None, None)
    assert found.lines()[0] == "plans.pro.quotas.events: 1,000 -> 100"
    assert "until 1 migration(s) are applied" in found.note


@pytest.mark.unmigrated
def test_a_dry_run_leaves_an_empty_database_and_redis_empty(urls, tmp_path):
    (tmp_path / "tallyd.toml").write_text(TEXT)
    assert "first catalog" in command_line(urls, "migrate", "--dry-run", cwd=tmp_path)
    with redis.Redis.from_url(urls["REDIS_URL"]) as client:
        assert client.keys() == []
    assert command_line(urls, "migrate", "--json", cwd=tmp_path)["applied"][0] == "0001_core.sql"


def test_the_diff_covers_any_key_and_shows_no_password():
    source = '[meters.events.source]\nurl = "postgresql://me:secret@db/x"\nquery = "SELECT 1"\n'
    old = parse_catalog(TEXT, {})
    new = parse_catalog(TEXT + source + "[stripe]\nunpaid_days = 3\n[plans.top]", {})
    new = new.model_copy(update={"plans": dict(reversed(new.plans.items()))})
    assert diff_catalogs(old, new) == [
        (("stripe", "unpaid_days"), None, 3),
        (("meters", "events", "source"), None, {"url": "(hidden)", "query": "SELECT 1"}),
        (("plans", "top"), None, {}),
        (("plans",), ["free", "pro"], ["top", "pro", "free"]),
    ]
