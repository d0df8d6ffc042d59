"""Over random catalogs and accounts, a dry run's counts are what the deploy then does."""

from collections import Counter
from contextlib import suppress
from datetime import timedelta
from itertools import product
from random import Random
from unittest.mock import patch

import pytest

from billing.accounts.adjustments import assign_plan, grant_units, override_quota, set_exemption
from billing.accounts.packs import give_pack
from billing.catalog.model import Catalog
from billing.errors import BillingError
from billing.operations import projection
from billing.operations.deploy_preview import preview_deploy
from tests.standins import event, invoice, subscription
from tests.stripe.scenes import deliver
from worker.startup import prepare

ACCOUNTS = [f"a{n}" for n in range(10)]
PLANS, USERS = ["free", "team", "pro"], ["ann", "bob"]
ROUNDS = 12
PARTS = {
    "window": lambda r: r.choice(["30d", "calendar_month", "billing_month"]),
    "default_plan": lambda r: r.choice(["free", "free", "team", None]),
    "thresholds": lambda r: r.choice([[80, 100], [50, 100, 120], [100], []]),
    "unpaid_days": lambda r: r.choice([None, 0, 10]),
    "unpaid_quota": lambda r: r.choice(["withheld", "renewed"]),
    "order": lambda r: r.sample(PLANS, 3),
    "grace": lambda r: r.choice([0, 10, 50]),
    "cost": lambda r: r.choice([0, 1, 3, 20]),
    "aggregation": lambda r: r.choice(["sum", "unique_users", "latest"]),
    "has_exports": lambda r: r.random() < 0.7,
    "rollover": lambda r: r.choice([{}, {"credits": {"max": 40}}]),
    "per_seat": lambda r: r.choice([{}, {"credits": 10}]),
    "boost": lambda r: r.choice([5, 40]),
    # The plan or add-on that each of these prices is listed under.
    "price_x": lambda r: r.choice([None, "team", "pro"]),
    "price_y": lambda r: r.choice([None, "boost"]),
    **{f"{plan} terms": lambda r: terms(r) for plan in PLANS},
    **{f"{plan} old terms": lambda r: old_terms(r) for plan in PLANS},
}


def terms(r):
    figures = {"credits": [30, 60, 150], "calls": [10, 40], "things": [2, 20], "exports": [0, 9, 9]}
    kinds = list(product(["credits", "calls"], ["day", "window"], ["account", "workspace", "user"]))
    return {
        "quotas": {meter: r.choice(some) for meter, some in figures.items() if r.random() < 0.7},
        "caps": [
            {"meter": meter, "per": per, "each": each, "limit": r.choice([2, 15, 50])}
            for meter, per, each in r.sample(kinds, r.choice([0, 0, 1, 2]))
        ],
    }


def old_terms(r):
    dates = {"before": r.choice(["2027-01-19", "2027-01-25"])}
    dates |= r.choice([{}, {"until": "2027-02-02"}])
    return r.choice([[], [dates | terms(r)]])


def catalog_of(parts):
    meters = {
        "credits": {"grace_percent": parts["grace"]},
        "calls": {"costs": {"credits": parts["cost"]} if parts["cost"] else {}},
        "things": {"aggregation": parts["aggregation"]},
    } | ({"exports": {}} if parts["has_exports"] else {})

    def sold(key):
        prices = [f"price_{key}", *(p for p in ("price_x", "price_y") if parts[p] == key)]
        return {"monthly": {"prices": prices}}

    def known(given):
        return given | {"quotas": {m: n for m, n in given["quotas"].items() if m in meters}}

    return Catalog.model_validate(
        {
            "window": parts["window"],
            "default_plan": parts["default_plan"],
            "trial": {"plan": "team", "days": 7},
            "alerts": {"thresholds": parts["thresholds"]},
            "stripe": {key: parts[key] for key in ("unpaid_days", "unpaid_quota")},
            "meters": meters,
            "plans": {
                plan: sold(plan)
                | known(parts[f"{plan} terms"])
                | {"per_seat": "seats", "quotas_per_seat": parts["per_seat"]}
                | {"rollover": parts["rollover"]}
                | {"grandfathered": [known(old) for old in parts[f"{plan} old terms"]]}
                for plan in parts["order"]
            },
            "addons": {"boost": sold("boost") | {"quotas": {"credits": parts["boost"]}}},
            "packs": {"extra": {"meter": "credits", "quantity": 25, "amount": 900}},
        }
    )


async def subscribe(system, r, id):
    began = int((await system.ctx.now() - timedelta(days=r.choice([0, 3, 12]))).timestamp())
    name, status = f"{id}_{r.getrandbits(32)}", r.choice(["active", "active", "past_due"])
    price = r.choice(["price_team", "price_pro", "price_x", "price_x", "price_boost", "price_y"])
    made = subscription(
        f"sub_{name}",
        f"cus_{id}",
        price,
        status,
        metadata={"user_id": id},
        created=began,
        quantity=r.choice([1, 3]),
    )
    await deliver(system, event("customer.subscription.created", made, began))
    if status == "past_due" and price in ("price_team", "price_pro"):
        owed = invoice(f"in_{name}", f"cus_{id}", made["id"], "open", created=began, price=price)
        await deliver(system, event("invoice.payment_failed", owed, began))


async def live(system, r, catalog):
    """Some time passes, in which accounts buy, are given things, and use them."""
    await system.advance(r.choice(["1m", "1m", "1d", "9d"]))
    await system.run("end_contracts")
    await system.run("roll_over_windows")
    ctx, until = system.ctx, r.choice([None, await system.ctx.now() + timedelta(days=5)])
    for id in r.sample(ACCOUNTS, 3):
        meter = r.choice(list(catalog.meters))
        action, *arguments = r.choice(
            [
                *[(subscribe, system, r, id)] * 3,
                (assign_plan, ctx, id, r.choice([*PLANS, None]), "test", until),
                (override_quota, ctx, id, meter, r.choice([5, 80, None]), "test", until),
                (grant_units, ctx, id, meter, 10, "test"),
                (set_exemption, ctx, id, meter, True),
                *[(give_pack, ctx, id, "extra", "test")] * 2,
            ]
        )
        with suppress(BillingError):
            await action(*arguments)
    await system.use_all(
        [
            {
                "workspace": r.choice(workspaces(r.choice(ACCOUNTS))),
                "meter": r.choice(list(catalog.meters)),
                "quantity": r.choice([1, 4, 15]),
                "user": r.choice(USERS),
            }
            for _ in range(25)
        ]
    )


def workspaces(id):
    return [f"{id}_east", f"{id}_west"]


async def allowed(system, meters):
    """Each question that the real gate answers with yes."""
    owned = await system.db.fetch("SELECT account_id, id FROM tallyd.workspaces")
    return {
        (id, workspace, meter, user)
        for (id, workspace), meter in product(owned, [None, *meters])
        # With a user, a check of `things` would ask whether that one has been counted already.
        for user in ([None] if meter == "things" else [None, *USERS, "newcomer"])
        if system.gate.check(workspace, meter, user=user).allowed
    }


@pytest.mark.parametrize("seed", range(3))
async def test_the_dry_run_counts_what_the_deploy_then_does(start, seed):
    r = Random(seed)
    system = await start("[plans.free]\n", now="2027-01-20T09:10:00Z")
    parts = {name: choose(r) for name, choose in PARTS.items()}
    await prepare(system.ctx, catalog := catalog_of(parts), release=True)
    for id in ACCOUNTS:
        await system.create(id, *workspaces(id))
    seen = Counter()
    for _ in range(ROUNDS):
        await live(system, r, catalog)
        parts |= {name: PARTS[name](r) for name in r.sample(list(PARTS), r.choice([1, 3, 8]))}
        proposed = catalog_of(parts)
        with patch.object(projection, "CHUNK", 5):
            preview = await preview_deploy(system.ctx, proposed)
        meters = [meter for meter in catalog.meters if meter in proposed.meters]
        before, mailed = await allowed(system, meters), len(await system.notices())
        plans = {id: system.gate.entitlements(f"{id}_east").plan for id in ACCOUNTS}

        await prepare(system.ctx, catalog := proposed, release=True)
        blocked = {id for id, *_ in before - await allowed(system, meters)}
        emails = Counter(kind for _, kind in (await system.notices())[mailed:])
        moved = sum(system.gate.entitlements(f"{id}_east").plan != plans[id] for id in ACCOUNTS)
        said = "\n".join(preview.lines())
        assert preview.accounts_blocked == len(blocked), f"{sorted(blocked)}\n{said}"
        assert (preview.emails, preview.emails_by_kind) == (emails.total(), emails), said
        assert sum(e.accounts for e in preview.effects if e.kind == "plan_changed") == moved, said
        seen.update(blocked=len(blocked), emails=emails.total())
    assert seen["blocked"] and seen["emails"]
