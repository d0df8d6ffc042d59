"""Packs that a plan or ops give, and taking them back."""

import pytest

from billing.accounts.adjustments import assign_plan
from billing.catalog.loader import parse_catalog
from billing.notices.rendering import render
from billing.operations.deploy_preview import preview_deploy
from billing.stripe.models import pack_metadata, pack_sale
from tests.harness import ADMIN
from tests.packs.shelf import ACME, figures, give, left, rows

CATALOG = """
default_plan = "free"
meters.credits = {}
plans.plain.quotas = { credits = 100 }
plans.free = { quotas = { credits = 100 }, gives = ["welcome"] }
plans.pro = { quotas = { credits = 1000 }, gives = ["welcome", "bonus"] }
packs.welcome = { meter = "credits", quantity = 50, expires_days = 14, spend = "first" }
packs.bonus = { meter = "credits", quantity = 7 }
"""


@pytest.fixture
async def acme(start):
    system = await start(CATALOG)
    await system.create()
    return system


async def post(system, route, **body):
    return await system.http.post(f"{ACME}/{route}", json={"reason": "test", **body}, headers=ADMIN)


async def test_a_plan_gives_once_and_its_gift_is_spent_first_until_it_expires(acme):
    [row] = await rows(acme)
    assert (row["source"], row["spend"], row["expires_at"][:10]) == ("plan", "first", "2027-01-15")
    await acme.use(30, meter="credits")
    for plan in ("pro", "plain", "pro", "free"):
        await assign_plan(acme.ctx, "acme", plan, "test")
    assert (await left(acme), await figures(acme)) == ([20, 7], (30, 157))
    assert "given with a plan" in (await acme.http.get(f"{ACME}/explain", headers=ADMIN)).text
    await acme.advance("14d")
    assert await figures(acme) == (30, 137)


async def test_neither_those_on_the_plan_nor_imported_accounts_are_given_anything(start):
    system = await start(CATALOG.replace(', gives = ["welcome"]', ""))
    await system.create()
    await system.deploy(CATALOG)
    await system.http.put("/v1/accounts/old", json={"created_at": "2026-03-01"})
    for account in ("acme", "old"):
        await system.http.put(f"/v1/accounts/{account}", json={"name": "Again"})
        assert await rows(system, account) == []


async def test_a_gift_of_any_size_and_expiry_is_taken_back_as_far_as_it_is_unspent(acme):
    gift = {"pack": "bonus", "id": "a", "quantity": 400, "expires_at": "2027-01-20"}
    for _ in range(2):
        assert (await post(acme, "packs", **gift)).json()["rows"][1]["expires_at"][
            :10
        ] == "2027-01-20"
    await give(acme, "bonus")
    await acme.use(250, meter="credits")
    for _ in range(2):
        found = (await post(acme, "take-pack", pack="bonus", id="a")).json()["rows"]
        assert [(row["spent"], row["taken_back"]) for row in found] == [(50, 0), (100, 300), (0, 0)]
    assert await figures(acme) == (250, 257)
    for route, body, status in (
        ("packs", gift | {"quantity": 5}, 409),
        ("packs", {"pack": "bonus", "quantity": 0}, 422),
        ("packs", {"pack": "bonus", "expires_at": "2026-01-01"}, 422),
        ("take-pack", {"pack": "bonus", "id": "b"}, 404),
    ):
        assert (await post(acme, route, **body)).status_code == status
    await acme.db.execute("UPDATE tallyd.pack_lots SET session_id = id::text")
    assert (await post(acme, "take-pack", pack="bonus")).json()["error"] == "pack_was_bought"


async def test_the_commands(acme):
    more = "--reason", "test", "--json"
    await acme.cli(
        "account", "give-pack", "acme", "welcome", "--quantity", 9, "--expires", "2028-01-01", *more
    )
    taken = await acme.cli("account", "take-pack", "acme", "welcome", *more)
    assert [row["taken_back"] for row in taken] == [50, 9]


async def test_an_email_offers_no_pack_that_can_only_be_given(acme):
    await acme.use(150, meter="credits")
    data = await acme.db.fetchval("SELECT data FROM tallyd.notices WHERE kind = 'quota_exceeded'")
    for more, offers in (("", False), (", amount = 100", True)):
        catalog = parse_catalog(CATALOG.replace("quantity = 7", f"quantity = 7{more}"), {})
        text = render(acme.ctx.settings, catalog, "quota_exceeded", "acme", data).text
        assert ("buy a pack" in text) == offers


def test_a_checkout_remembers_a_packs_days_and_its_turn():
    catalog = parse_catalog(CATALOG, {})
    for key, pack in catalog.packs.items():
        session = {
            "id": "cs",
            "mode": "payment",
            "metadata": pack_metadata(catalog, "a", key, pack),
        }
        assert dict(pack_sale(session, catalog.model_copy(update={"packs": {}})).pack) == dict(pack)


async def test_the_dry_run_counts_lost_lots_and_gifts(start):
    rolling = CATALOG + "plans.plain.rollover = { credits = {} }"
    system = await start(rolling.replace('default_plan = "free"', 'default_plan = "plain"'))
    await system.create()
    await system.advance("31d")
    await system.use(100, meter="credits")
    await system.advance("30d")
    await system.use(1, meter="credits")
    moved = CATALOG.replace("quotas = { credits = 100 }, gives", "quotas = { credits = 0 }, gives")
    for catalog, blocked in ((moved, 0), (moved.replace(', gives = ["welcome"]', ""), 1)):
        preview = await preview_deploy(system.ctx, parse_catalog(catalog, {}))
        assert "Rolled-over credits are lost at once: 1 account (acme)." in preview.lines()
        assert (preview.harmful, preview.accounts_blocked) == (True, blocked)
