"""Two installations on one Stripe account, each with an account acme."""

import io

import pytest
from pydantic import SecretStr

from billing.errors import ConfigError
from billing.imports.account_reader import AccountReader
from billing.imports.accounts import import_accounts
from billing.imports.files.tables import Options
from billing.operations.stripe_setup import set_up_stripe
from billing.plumbing.settings import load_settings
from billing.stripe.instance_name import instance_name, store_instance_name
from tallyd.doctor.stripe import check_instance
from tests.harness import ADMIN, catalog_text
from tests.purchases.shop import Shop

PACK = '\n[packs.extra]\nmeter = "events"\nquantity = 500\namount = 500\nprices = ["price_pack"]\n'
OTHER = {"user_id": "acme", "tallyd_instance": "staging"}


@pytest.fixture
async def laptop(start):
    shop = await Shop.open(start, catalog_text("pooled") + PACK, TALLYD_INSTANCE="laptop")
    shop.stripe.add_price("price_pack", 500, recurring=None)
    return shop


async def rename(shop, name, **more):
    ctx = shop.system.ctx
    settings = ctx.settings.model_copy(update={"instance": name, **more})
    await store_instance_name(type(ctx)(settings, ctx.pool, ctx.redis), None)


def stagings(shop, customer_tags=OTHER, tags=OTHER):
    customer = shop.stripe.create_customer(email="acme@example.com", metadata=customer_tags)
    return shop.stripe.subscribe(customer, "price_growth", metadata=tags)


async def test_all_that_tallyd_makes_carries_its_name(laptop):
    await laptop.buy("growth")
    await laptop.post("change-plan", plan="starter")
    await laptop.post("checkout", pack="extra")
    await laptop.post("refund")
    for kind in ("customer", "checkout.session", "subscription", "subscription_schedule", "refund"):
        names = {each["metadata"].get("tallyd_instance") for each in laptop.stripe.all(kind)}
        assert names == {"laptop"}, kind


@pytest.mark.parametrize("tags", [OTHER, {"user_id": "acme"}], ids=["named", "by its customer"])
async def test_another_installations_subscription_is_neither_adopted_nor_cancelled(laptop, tags):
    theirs, system = stagings(laptop, tags=tags), laptop.system
    await laptop.deliver()
    for job in ("catch_up_events", "reconcile_subscriptions"):
        assert (await system.run(job))["failed"]["count"] == 0
    assert (await system.account())["status"] == "trialing"
    assert await laptop.invoices() == await laptop.alerts() == []
    body = {"customer": theirs["customer"]}
    for refused in (
        await system.http.post("/v1/accounts/acme/link", json=body, headers=ADMIN),
        await system.http.put("/v1/accounts/new", json=body, headers=ADMIN),
    ):
        assert (refused.status_code, refused.json()["error"]) == (409, "foreign_object")
    await laptop.buy("starter")
    assert laptop.customer != theirs["customer"]
    erased = await system.http.delete("/v1/accounts/acme", headers=ADMIN)
    assert erased.json()["canceled"] == [laptop.id]
    assert laptop.stripe.get(theirs["id"])["status"] == "active"


async def test_without_a_key_its_events_are_ignored_under_no_account(start):
    shop = await Shop.open(start, keyed=False)
    stagings(shop)
    await shop.deliver()
    assert (await shop.system.account())["status"] == "trialing"
    rows = await shop.system.db.fetch(
        "SELECT state, note, account_id FROM tallyd.webhook_events WHERE type ~ 'subscription'"
    )
    assert set(map(tuple, rows)) == {("ignored", "It belongs to the installation 'staging'.", None)}


async def test_on_a_customer_without_a_name_each_keeps_to_its_own(laptop):
    theirs = stagings(laptop, customer_tags={"user_id": "acme"})
    await laptop.buy("starter")
    assert laptop.customer == theirs["customer"]
    await laptop.system.http.post("/v1/accounts/acme/sync", headers=ADMIN)
    assert (await laptop.system.account())["plan"] == "starter"
    assert [each["subscription"] for each in await laptop.invoices()] == [laptop.id]


@pytest.mark.parametrize("keys", [0, 47])
async def test_another_installations_pack_is_not_granted_even_with_full_metadata(laptop, keys):
    await laptop.post("checkout", pack="extra", metadata={f"k{n}": "x" for n in range(keys)})
    session = laptop.stripe.complete_checkout(laptop.stripe.all("checkout.session")[-1])
    assert len(session["metadata"]) == min(keys + 4, 50)
    await laptop.system.db.execute("UPDATE tallyd.state SET instance_name = 'staging'")
    await laptop.deliver()
    assert await laptop.system.db.fetchval("SELECT count(*) FROM tallyd.pack_lots") == 0


async def test_one_that_was_adopted_is_given_up(laptop):
    theirs = stagings(laptop, {}, {"user_id": "acme"})
    await laptop.deliver()
    assert (await laptop.system.account())["status"] == "active"
    laptop.stripe.update_subscription(theirs["id"], metadata=OTHER)
    assert (await laptop.post("cancel", 409))["error"] == "no_subscription"
    assert (await laptop.system.account())["subscription"] is None


async def test_a_new_name_keeps_linked_customers_and_no_others(shop):
    await shop.buy("starter")
    await rename(shop, "laptop", former_instance="default")
    tags = {"user_id": "acme", "tallyd_instance": "default"}
    stagings(shop, tags, tags)
    await shop.deliver()
    assert (await shop.system.account())["plan"] == "starter"
    assert (await shop.post("change-plan", plan="pro"))["plan"] == "pro"


@pytest.mark.parametrize("original", ["default", "production"])
async def test_a_renamed_copy_leaves_the_originals_customers_alone(shop, original):
    await shop.buy("starter")
    await shop.deliver()
    await rename(shop, original, former_instance="default")
    # A copy of production's variables may still have the name that production once had.
    await rename(shop, "staging", former_instance=None if original == "default" else "default")
    writes = len(shop.stripe.events)
    assert (await shop.post("cancel", 409))["error"] == "no_subscription"
    assert (await shop.post("portal", 409))["error"] == "no_customer"
    erased = await shop.system.http.delete("/v1/accounts/acme", headers=ADMIN)
    assert erased.json()["canceled"] == [] and len(shop.stripe.events) == writes


async def test_with_a_live_key_a_new_name_must_not_cost_subscribers_their_plans(shop):
    live = {"stripe_secret_key": SecretStr("sk_live_unused")}
    await shop.buy("starter")
    await shop.deliver()
    with pytest.raises(ConfigError, match="set TALLYD_FORMER_INSTANCE=default"):
        await rename(shop, "production", **live)
    assert await instance_name(shop.system.ctx) == "default"
    await rename(shop, "production", former_instance="default", **live)
    # As on upgrading: the subscription is older than names.
    await shop.system.db.execute("UPDATE tallyd.subscriptions SET created_at = '2020-01-01'")
    await rename(shop, "main", **live)
    assert await instance_name(shop.system.ctx) == "main"


async def test_only_a_new_database_takes_a_made_up_name(system):
    await store_instance_name(system.ctx, "local-1")
    assert await instance_name(system.ctx) == "default"
    await system.db.execute("UPDATE tallyd.state SET catalog_id = NULL")
    await store_instance_name(system.ctx, "local-1")
    assert await instance_name(system.ctx) == "local-1"
    with pytest.raises(ConfigError, match="TALLYD_INSTANCE: must be a name"):
        load_settings({"TALLYD_INSTANCE": "my laptop"})


async def test_an_export_leaves_out_another_installations_rows(laptop):
    text = (
        "id,Email,Created (UTC),user_id (metadata),tallyd_instance (metadata)\n"
        "cus_1,a@example.com,2026-01-01 10:00,17,staging\n"
        "cus_2,b@example.com,2026-01-01 10:00,17,laptop\n"
        "cus_3,c@example.com,2026-01-01 10:00,18,\n"
    )
    await import_accounts(laptop.system.ctx, AccountReader(io.BytesIO(text.encode()), Options()))
    links = await laptop.system.db.fetch("SELECT id, account_id FROM tallyd.customers")
    assert dict(links) == {"cus_2": "17", "cus_3": "18"}


async def test_a_renamed_copy_takes_over_neither_portal_nor_endpoint(start):
    shop = await Shop.open(start, TALLYD_INSTANCE="staging")
    ctx = shop.system.ctx
    await set_up_stripe(ctx, await ctx.catalog(), print)
    ctx.settings.public_url = "https://laptop.example.com"
    assert [each.level async for each in check_instance(ctx)] == ["warning"]
    await rename(shop, "laptop")
    ctx.settings.instance = None
    for _ in range(2):
        await set_up_stripe(ctx, await ctx.catalog(), print)
    urls = {e["metadata"]["tallyd_instance"]: e["url"] for e in shop.stripe.all("webhook_endpoint")}
    assert urls == {
        "staging": "https://app.example.com/webhooks/stripe",
        "laptop": "https://laptop.example.com/webhooks/stripe",
    }
    portals = shop.stripe.all("billing_portal.configuration")
    assert [each["metadata"]["tallyd_instance"] for each in portals] == ["staging", "laptop"]
    [found] = [each async for each in check_instance(ctx)]
    assert found.level == "ok" and found.message.endswith("with: staging.")
