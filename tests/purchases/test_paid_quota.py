"""Quotas by seat, prorated upgrades and withheld quotas, with Stripe and the gate."""

import random
from calendar import monthrange
from datetime import UTC, datetime
from fractions import Fraction
from inspect import signature

import pytest

from billing.accounts.adjustments import assign_plan, override_quota
from billing.accounts.cap_settings import set_cap
from billing.catalog.loader import parse_catalog
from billing.catalog.model import CapKind
from billing.operations.deploy_preview import preview_deploy
from billing.operations.explain import explain
from tests.packs.shelf import figures, give, left
from tests.purchases.shop import Shop
from tests.upgrade.released_client import CLIENTS

CATALOG = """
window = "billing_month"
default_plan = "free"
stripe = { upgrade_quota = "prorated", unpaid_quota = "withheld", upgrade_proration = "always_invoice" }
meters.credits = {}
packs.small = { meter = "credits", quantity = 500 }
plans.free.quotas = { credits = 10 }
[plans.starter]
monthly = { amount = 900, prices = ["price_starter"] }
annual = { amount = 9000, prices = ["price_starter_annual"] }
quotas = { credits = 1000 }
features = ["api"]
caps = [{ meter = "credits", per = "window", each = "user", limit = 900, adjustable = true }]
[plans.growth]
per_seat = "seats"
monthly = { amount = 2900, prices = ["price_growth"] }
limits = { seats = 2 }
quotas_per_seat = { credits = 3100 }
caps = [{ meter = "credits", per = "window", each = "user", limit = "unlimited", adjustable = true }]
[plans.pro]
monthly = { amount = 7900, prices = ["price_pro"] }
annual = { amount = 79000, prices = ["price_pro_annual"] }
quotas = { credits = 4100 }
"""


async def subscribed(start, price="price_starter", catalog=CATALOG, **options):
    """On 1 January, so that the window has 31 days."""
    shop = await Shop.open(start, catalog, **options)
    shop.subscribe(price)
    await shop.deliver()
    return shop


def switch(shop, plan, quantity=1):
    [item] = shop.subscription["items"]["data"]
    change = {"id": item["id"], "price": f"price_{plan}", "quantity": quantity}
    shop.stripe.change_items(shop.id, change)


async def limit(shop):
    return (await figures(shop.system))[1]


def about(figure):
    """The seconds that the test itself takes can cost a unit."""
    return pytest.approx(figure, abs=1)


async def test_an_upgrade_adds_its_share_and_the_next_window_is_whole_with_no_worker(start):
    shop = await subscribed(start)
    await shop.advance("30d")
    assert (await shop.post("preview", plan="pro"))["quotas"] == {"credits": about(1100)}
    await shop.post("change-plan", plan="pro")
    await shop.deliver()
    assert await limit(shop) == about(1100)
    said = " ".join((await explain(shop.system.ctx, "acme", ask_stripe=False)).usage)
    assert "of the 4,100 from the plan, prorated" in said
    assert not shop.system.gate.consume("acme", "credits", 1101)
    await shop.advance("2d")
    assert await limit(shop) == 4100
    await shop.system.use(1, meter="credits")
    assert await limit(shop) == 4100
    await shop.system.run("end_contracts")
    assert await limit(shop) == 4100


@pytest.mark.parametrize("keyed", [True, False])
async def test_a_late_webhook_counts_from_the_change_and_no_pack_pays_for_it(start, keyed):
    shop = await subscribed(start, keyed=keyed)
    await give(shop.system)
    await shop.advance("10d")
    switch(shop, "pro")
    await shop.advance("5d")
    await shop.system.use(1200, meter="credits")
    assert await left(shop.system) == [300]
    await shop.deliver(shop.stripe.take()[::-1])
    assert (await limit(shop), await left(shop.system)) == (about(3100 + 500), [500])


async def test_a_new_paid_period_is_whole_and_an_annual_plan_goes_by_its_month(start):
    shop = await subscribed(start)
    await shop.advance("10d")
    await shop.post("change-plan", plan="pro", interval="annual")
    await shop.deliver()
    assert await limit(shop) == 4100
    switch(shop, "starter_annual")
    await shop.advance("59d")
    await shop.deliver()
    await shop.advance("21d")
    await shop.post("change-plan", plan="pro", interval="annual")
    assert await limit(shop) == about(2000)


async def test_an_earlier_plan_counts_with_its_grandfathered_quota(start):
    old = "[[plans.starter.grandfathered]]\nbefore = 2027-01-05\nquotas = { credits = 4100 }\n"
    shop = await subscribed(start, catalog=CATALOG + old)
    await shop.advance("20d")
    await shop.post("change-plan", plan="pro")
    await shop.deliver()
    assert await limit(shop) == 4100


async def test_without_a_subscription_the_seats_are_those_of_the_limit(start):
    shop = await Shop.open(start, CATALOG)
    await assign_plan(shop.system.ctx, "acme", "growth", "test")
    assert await limit(shop) == 6200
    await override_quota(shop.system.ctx, "acme", "seats", 10, "test")
    assert await limit(shop) == 31_000


async def test_an_unpaid_renewal_has_no_quota_until_it_is_paid(start):
    shop = await subscribed(start)
    gate = shop.system.gate
    await give(shop.system)
    shop.stripe.decline(shop.customer)
    assert (await shop.renew())["quota_withheld"]
    assert "quota is withheld" in await shop.last_mail()
    assert gate.check("acme", feature="api") and gate.consume("acme", "credits", 500, user="u")
    refused = gate.consume("acme", "credits", user="u")
    assert (refused.error, "payment has failed" in refused.message) == ("quota_exceeded", True)
    await shop.system.run("aggregate_usage")
    mail = await shop.last_mail()
    assert "withheld, because a payment has failed" in mail and "resets" not in mail
    link = (await shop.post("usage-link"))["url"]
    assert "withheld" in (await shop.system.http.get(link)).text
    shop.stripe.decline(shop.customer, False)
    shop.stripe.pay_invoice(shop.id)
    await shop.deliver()
    assert await figures(shop.system) == (500, 1500)
    assert {"quota_withheld", "quota_restored"} <= set(await shop.timeline())


def fits_on(shop, month, day, units):
    at = datetime(2027, month, day, 12, tzinfo=UTC)
    return shop.system.gate.consume("acme", "credits", units, user=f"u{units}", at=at).allowed


@pytest.mark.parametrize("is_heard_late", [False, True])
async def test_a_date_in_a_prorated_window_does_not_bring_the_whole_quota(start, is_heard_late):
    shop = await subscribed(start)
    await shop.system.use(400, meter="credits", user="u")
    await shop.advance("30d")
    switch(shop, "pro")
    if not is_heard_late:
        await shop.deliver()
    await shop.renew("2d")
    await shop.system.run("end_contracts")
    assert await limit(shop) == 4100
    assert not fits_on(shop, 1, 31, 701) and not fits_on(shop, 1, 5, 701)
    at = datetime(2027, 1, 31, 12, tzinfo=UTC)
    for client in CLIENTS.values():
        with client.Gate.from_url(shop.system.variables["REDIS_URL"], timeout=10) as gate:
            if "at" in signature(gate.consume).parameters:
                assert not gate.consume("acme", "credits", 701, user="v", at=at)
                assert gate.consume("acme", "credits", 100, user="v", at=at)
    assert fits_on(shop, 1, 31, 400)


async def test_a_date_before_an_upgrades_window_gets_the_old_quota(start):
    shop = await subscribed(start)
    await shop.renew()
    await shop.system.use(900, meter="credits", user="u")
    await shop.advance("2s")
    await shop.post("change-plan", plan="pro")
    assert not fits_on(shop, 1, 20, 1001) and fits_on(shop, 1, 20, 1000)
    # The ledger began with what this window had used, so a later pack pays from the right unit.
    await give(shop.system)
    await shop.system.use(await limit(shop) - 900 - 200, meter="credits")
    assert await left(shop.system) == [200]


async def test_a_date_in_a_window_that_was_never_paid_brings_no_quota(start):
    shop = await subscribed(start, catalog=CATALOG.replace("billing_month", "calendar_month"))
    shop.stripe.decline(shop.customer)
    assert (await shop.renew())["quota_withheld"]
    await shop.advance("28d")
    await assign_plan(shop.system.ctx, "acme", "pro", "test")
    assert await limit(shop) == 4100
    assert not fits_on(shop, 2, 15, 1) and not fits_on(shop, 2, 1, 1)
    assert fits_on(shop, 1, 31, 1000)


async def test_a_declined_upgrade_withholds_nothing(start):
    shop = await subscribed(start)
    await shop.advance("10d")
    shop.stripe.decline(shop.customer)
    await shop.post("change-plan", plan="pro")
    await shop.deliver()
    assert (await shop.flagged(), await limit(shop)) == (True, 1000)


async def test_seats_and_addons_add_their_share_and_down_and_up_again_changes_nothing(start):
    addon = 'addons.boost = { quotas = { credits = 310 }, monthly = { prices = ["price_boost"] } }'
    shop = await subscribed(start, "price_growth", addon + CATALOG)
    shop.stripe.add_price("price_boost", 500)
    await shop.advance("21d")
    await shop.post("change-plan", quantity=3)
    for seats in (1, 3):
        await shop.advance("2s")
        switch(shop, "growth", seats)
        await shop.deliver()
    assert await limit(shop) == about(3100 + 2000)
    await shop.set_addon("boost", 2)
    assert await limit(shop) == about(3100 + 2000 + 200)


async def test_an_upgrade_in_stripes_trial_is_whole(start):
    shop = await Shop.open(start, CATALOG)
    shop.subscribe("price_starter", trial_days=14)
    await shop.deliver()
    await shop.advance("10d")
    switch(shop, "pro")
    await shop.deliver()
    assert await limit(shop) == 4100
    assert (await shop.renew("5d"))["status"] == "active" and await limit(shop) == 4100


async def test_only_what_was_paid_for_rolls_over(start):
    rolling = "quotas = { credits = 4100 }\nrollover = { credits = {} }"
    shop = await subscribed(start, catalog=CATALOG.replace("quotas = { credits = 4100 }", rolling))
    await shop.advance("30d")
    await shop.post("change-plan", plan="pro")
    await shop.renew("2d")
    await shop.system.run("roll_over_windows")
    assert await limit(shop) == about(4100 + 1100)
    assert not fits_on(shop, 1, 31, 1101) and fits_on(shop, 1, 31, 600)
    assert not fits_on(shop, 1, 31, 501)
    await shop.system.run("aggregate_usage")
    assert await limit(shop) == about(4100 + 500)
    shop.stripe.decline(shop.customer)
    await shop.renew("27d")
    await shop.renew("1d")
    await shop.system.run("roll_over_windows")
    assert await limit(shop) == 4100


async def test_released_clients_get_the_share_and_then_the_whole(start):
    shop = await subscribed(start)
    await shop.advance("30d")
    await shop.post("change-plan", plan="pro")
    for expected in (1100, 4100):
        for client in CLIENTS.values():
            with client.Gate.from_url(shop.system.variables["REDIS_URL"], timeout=10) as gate:
                assert gate.check("acme", "credits").limit == about(expected)
        await shop.advance("2d")


async def test_the_dry_run_foresees_whom_withholding_blocks(start):
    shop = await subscribed(start, catalog=CATALOG.replace('"withheld"', '"renewed"'))
    shop.stripe.decline(shop.customer)
    await shop.renew()
    assert await limit(shop) == 1000
    assert (await preview_deploy(shop.system.ctx, parse_catalog(CATALOG, {}))).accounts_blocked == 1
    await shop.system.deploy(CATALOG)
    assert await limit(shop) == 0


WHOLE = {("starter", 1): 1000, ("pro", 1): 4100, ("growth", 1): 3100, ("growth", 3): 9300}
# The most that each plan keeps, for two windows.
ROLLS = {"starter": 1500, "growth": 5000, "pro": 3000}


@pytest.mark.parametrize("seed", range(6))
async def test_the_gate_follows_a_model_of_money_rollover_seats_budgets_and_packs(start, seed):
    """The model adds up each day's quota, and knows nothing of shortfalls or ledgers."""
    r = random.Random(seed)
    # What is left of each window's unused quota, oldest first.
    catalog, rolls, rolled = CATALOG, ROLLS if seed >= 2 else {}, []
    for plan, most in rolls.items():
        rule = f"rollover.credits = {{ max = {most}, windows = 2 }}"
        catalog = catalog.replace(f"[plans.{plan}]", f"[plans.{plan}]\n{rule}")
    shop = await subscribed(start, catalog=catalog, keyed=seed % 2 == 0)
    system, gate = shop.system, shop.system.gate
    items, days, length, withheld = ("starter", 1), [], 31, False
    from_quota, in_packs, used, budgets, holds = 0, 0, {}, {}, {}

    def quota():
        paid = Fraction(sum(days) + WHOLE[items] * (length - len(days)), length)
        return 0 if withheld else min(int(paid), WHOLE[items])

    def room(user):
        pooled = max(quota() - from_quota, 0) + in_packs + sum(rolled)
        pooled -= sum(n for _, n in holds.values())
        most = {"starter": 900, "growth": 10**9}.get(items[0])
        own = min(most, budgets.get(user, most)) if most else 10**9
        own -= used.get(user, 0) + sum(n for who, n in holds.values() if who == user)
        return max(min(pooled, own), 0)

    def take_oldest(units):
        for i, lot in enumerate(rolled):
            rolled[i], units = max(lot - units, 0), max(units - lot, 0)
        return units

    def trim():
        take_oldest(max(sum(rolled) - rolls.get(items[0], 0), 0))

    def count(user, units):
        nonlocal from_quota, in_packs
        used[user] = used.get(user, 0) + units
        units = take_oldest(units)
        packed = min(max(units - max(quota() - from_quota, 0), 0), in_packs)
        from_quota, in_packs = from_quota + units - packed, in_packs - packed

    async def pause():
        await system.run("aggregate_usage")
        await shop.advance("3s")

    for step in range(60):
        user, units = r.choice("xyz"), r.randrange(1, 500)
        action = r.choice(["use", "use", "hold", "wait", "wait", "switch", "budget", "pack", "pay"])
        if action in ("use", "hold") and abs(room(user) - units) > 3:
            fits = units <= room(user)
            if action == "use":
                assert gate.consume("acme", "credits", units, user=user).allowed == fits
                count(user, units * fits)
            else:
                assert gate.reserve("acme", "credits", units, id=step, user=user).allowed == fits
                holds |= {step: (user, units)} if fits else {}
        elif action == "wait":
            for id, (who, units) in list(holds.items()):
                assert gate.settle("acme", "credits", units, id=id)
                count(who, holds.pop(id)[1])
            await pause()
            span = min(r.randrange(1, 25 if rolls else 9), length - len(days))
            days += [WHOLE[items]] * span
            if renews := len(days) == length:
                rolled[:] = [*rolled[-1:], max(quota() - from_quota, 0)]
                trim()
                withheld = withheld or r.random() < 0.6
                shop.stripe.decline(shop.customer, withheld)
            await shop.advance(f"{span}d")
            if renews:
                # Stripe charges a renewal after an hour. The rest of that day passes too.
                await shop.renew("1d")
                await system.run("roll_over_windows")
                # The credit of a downgrade can pay it.
                withheld = shop.subscription["status"] == "past_due"
                shop.stripe.decline(shop.customer, withheld)
                length = monthrange(*(await system.ctx.now()).timetuple()[:2])[1]
                days, from_quota, used = [WHOLE[items]], 0, {}
        elif action == "switch" and not withheld:
            await pause()
            switch(shop, *(items := r.choice([each for each in WHOLE if each != items])))
            await shop.deliver(r.sample(events := shop.stripe.take(), len(events)))
            trim()
        elif action == "budget" and items[0] != "pro":
            budgets[user] = units if items[0] == "starter" else units * 4
            await set_cap(
                system.ctx, "acme", CapKind("credits", "window", "user"), user, budgets[user]
            )
        elif action == "pack" and in_packs < 600:
            await give(system)
            in_packs += 500
        elif action == "pay" and withheld:
            await pause()
            shop.stripe.decline(shop.customer, withheld := False)
            shop.stripe.pay_invoice(shop.id)
            await shop.deliver()
        # The model counts whole days, and so can be a few units out.
        found = gate.check("acme", "credits", user=user, quantity=0).remaining
        assert found == pytest.approx(room(user), abs=3), (step, action)
