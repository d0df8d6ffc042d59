"""An account's terms are worked out in one place, and the SQL views agree with it."""

import asyncio
import re
from dataclasses import fields
from datetime import UTC, datetime, timedelta
from itertools import product
from operator import or_

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from billing.catalog.loader import parse_catalog
from billing.catalog.model import Catalog, Grandfathered
from billing.entitlements.account import Account
from billing.entitlements.terms import next_change, plan_terms, stored_terms, terms_of
from billing.operations.catalog_deploy import write_catalog_tables
from tallyd_client.events import MAX_QUANTITY
from tests.harness import ROOT

NOW = datetime(2027, 1, 1, tzinfo=UTC)
TEXT = """
default_plan = "free"
meters = { events = {}, exports = {} }
plans.free.quotas = { events = 10 }
[plans.team]
per_seat = "seats"
quotas = { events = 1000, exports = 5 }
limits = { projects = 3 }
caps = [{ meter = "exports", per = "day", limit = 2 }]
features = ["sso"]
[addons.boost]
quotas = { events = 100, exports = 1 }
limits = { projects = 2 }
features = ["audit", "sso"]
"""
CATALOG = parse_catalog(TEXT, {})


def account(**given):
    empty = {"addons": {}, "overrides": {}, "exemptions": [], "status": "active"}
    empty |= {"plans_since": {}, "overrides_until": {}}
    return Account(**dict.fromkeys(f.name for f in fields(Account)) | empty | given)


def test_each_figure_is_made_of_its_parts_and_names_them():
    acme = account(
        plan="team",
        quantity=7,
        addons={"boost": 2, "withdrawn": 1},
        overrides={"events": 50},
        exemptions=["exports"],
    )
    terms = terms_of(acme, CATALOG, NOW)
    assert terms.quotas == {"events": 250, "exports": None}
    assert terms.plan_quotas == {"events": 1000, "exports": 5}
    assert (terms.seats, terms.limits) == (7, {"projects": 7, "seats": 7})
    assert (terms.caps, terms.features) == ({}, ("sso", "audit"))
    assert terms.sources == {
        "events": ("override", "addons"),
        "exports": ("exemption",),
        "limit:projects": ("plan", "addons"),
        "limit:seats": ("seats",),
    }
    # As an operator's job asks.
    assert (acme.quota(CATALOG, "events"), acme.seats(CATALOG)) == (250, 7)
    assert (acme.limits(CATALOG), acme.features(CATALOG)) == (terms.limits, ["sso", "audit"])


def test_without_a_plan_nothing_else_gives_anything():
    acme = account(addons={"boost": 1}, overrides={"events": 5}, exemptions=["exports"])
    terms = terms_of(acme, CATALOG, NOW)
    assert (terms.quotas, terms.limits, terms.features) == ({"events": 0, "exports": 0}, {}, ())


def test_terms_change_at_a_trials_end_without_a_write():
    acme = account(plan="team", status="trialing", trial_ends_at=NOW)
    assert next_change(acme, CATALOG) == NOW
    assert terms_of(acme, CATALOG, NOW - timedelta(microseconds=1)) is stored_terms(acme, CATALOG)
    assert terms_of(acme, CATALOG, NOW).quotas == {"events": 10, "exports": None}
    assert next_change(acme.as_of(NOW, CATALOG), CATALOG) is None


def test_like_accounts_share_terms_that_nobody_can_change_but_catalogs_do_not():
    terms = terms_of(account(id="a", plan="free"), CATALOG, NOW)
    assert terms is terms_of(account(id="b", plan="free"), CATALOG, NOW)
    with pytest.raises(TypeError):
        terms.quotas["events"] = 11
    edited = parse_catalog(TEXT.replace("events = 10 ", "events = 20 "), {})
    assert plan_terms(edited, "free").quotas["events"] == 20


METERS, LIMITS = ["events", "exports", "seats"], ["seats", "projects"]
amounts = st.integers(0, 1000) | st.just(MAX_QUANTITY)
allowances = st.none() | amounts
features = st.lists(st.sampled_from(["sso", "audit", "Zip", "api"]), unique=True)


def table(keys, values):
    return st.fixed_dictionaries({}, optional=dict.fromkeys(keys, values))


def record(**parts):
    return st.fixed_dictionaries(parts)


caps = record(
    meter=st.sampled_from(METERS),
    per=st.sampled_from(["hour", "day", "week", "window"]),
    each=st.sampled_from(["account", "workspace", "user"]),
    limit=allowances,
    adjustable=st.booleans(),
)
terms = {
    "per_seat": st.sampled_from(["seats", None]),
    "quotas": table(METERS, allowances),
    "quotas_per_seat": table(METERS, amounts),
    "limits": table(LIMITS, allowances),
    "rate_limits": table(["api"], allowances),
    "caps": st.lists(
        caps, max_size=3, unique_by=lambda cap: (cap["meter"], cap["per"], cap["each"])
    ),
    "features": features,
}
times = st.sampled_from([NOW + timedelta(days=days) for days in (-3, -2, -1, 1, 2)])
seconds = times.map(lambda at: int(at.timestamp()))
grandfathered = st.fixed_dictionaries(
    {"before": times, "until": st.none() | times},
    optional={name: given for name, given in terms.items() if name in Grandfathered.model_fields},
)
plans = record(
    **terms, grandfathered=st.lists(grandfathered, max_size=2, unique_by=lambda old: old["before"])
)
addons = record(quotas=table(METERS, amounts), limits=table(LIMITS, amounts), features=features)
catalogs = record(
    default_plan=st.sampled_from(["free", None]),
    meters=st.just({meter: {} for meter in METERS}),
    plans=record(free=plans, team=plans),
    addons=record(boost=addons, extra=addons),
).map(Catalog.model_validate)
OVERRIDDEN = [*METERS, "withdrawn", *(f"limit:{name}" for name in LIMITS)]
SWITCHED = ["feature:sso", "feature:Zip"]
SET_CAPS = list(product(["hour", "day", "window"], ["account", "workspace", "user"]))
# By column. Some name what the catalog no longer has.
accounts = record(
    plan=st.sampled_from(["team", "free", "withdrawn", None]),
    status=st.sampled_from(["active", "trialing"]),
    subscription_id=st.sampled_from([None, "sub_1"]),
    trial_ends_at=st.sampled_from([NOW - timedelta(days=1), NOW + timedelta(days=1)]),
    quantity=st.none() | st.integers(0, 50),
    addons=table(["boost", "extra", "withdrawn"], st.integers(1, 5)),
    overrides=st.builds(or_, table(OVERRIDDEN, allowances), table(SWITCHED, st.integers(0, 1))),
    overrides_until=table(OVERRIDDEN + SWITCHED, seconds),
    plans_since=table(["free", "team"], seconds),
    assigned_until=st.none() | times,
    after_assignment=st.none()
    | record(
        status=st.sampled_from(["active", "trialing"]),
        plan=st.sampled_from(["team", "free", None]),
        quantity=st.none() | st.integers(0, 50),
        subscription_id=st.sampled_from([None, "sub_1"]),
    ),
    cap_settings=st.tuples(amounts, st.booleans()).map(
        lambda setting: {f"{m}:{per}:{each}": setting for m in METERS for per, each in SET_CAPS}
    ),
    quota_shortfall=table(METERS, amounts),
    prorated_until=times,
    quota_withheld=st.sampled_from([False, False, True]),
    exemptions=st.lists(st.sampled_from([*METERS, "withdrawn"]), unique=True, max_size=2),
)


def clamped(figures):
    """Add-ons stop at the largest number that the gate can count. The views add on beyond it."""
    return {name: n and min(n, MAX_QUANTITY) for name, n in figures.items()}


async def test_the_sql_views_give_the_same_terms(system):
    await system.create("acme")
    loop = asyncio.get_running_loop()

    async def compare(catalog, row):
        if row["after_assignment"]:  # It is noted only while an assigned plan counts.
            row["status"] = "active"
            row["plans_since"].setdefault(row["plan"] or "", 0)
        async with system.ctx.because("test", dry_run=True).transaction() as tx:
            await write_catalog_tables(tx.db, catalog)
            columns = ", ".join(f"{name} = ${n}" for n, name in enumerate(row, 1))
            await tx.db.execute(f"UPDATE tallyd.accounts SET {columns}", *row.values())
            terms = terms_of(account(**row), catalog, tx.now)
            quotas = await tx.db.fetch('SELECT meter, "limit" FROM tallyd.quotas')
            caps = await tx.db.fetch('SELECT meter, per, "each", "limit" FROM tallyd.caps')
            seen = await tx.db.fetchrow("SELECT * FROM tallyd.entitlements")
        assert dict(quotas) == terms.quotas
        assert {cap[:3]: cap[3] for cap in caps} == terms.caps
        assert clamped(seen["limits"]) == terms.limits
        assert (seen["rate_limits"], tuple(seen["features"])) == (terms.rate_limits, terms.features)

    @settings(max_examples=150)
    @given(catalogs, accounts)
    def agree(catalog, row):
        asyncio.run_coroutine_threadsafe(compare(catalog, row), loop).result()

    await asyncio.to_thread(agree)


# They describe the plans themselves: to the views' tables, and to Stripe.
READ_PLANS = (
    "billing/catalog/",
    "billing/entitlements/terms.py",
    "billing/operations/catalog_deploy.py",
    "billing/operations/stripe_setup.py",
)
# Taking a plan out of the catalog for more than its prices, or asking `Account` as a job may.
WORKS_OUT_TERMS = re.compile(
    r"\.plans(\[[^]]*\](?!\.offers)|\.(get|values|items)\()|= [\w.]*catalog\.plans$"
    r"|\.(quota|limits|features|seats)\([\w.]*catalog",
    re.M,
)


def test_no_other_module_or_template_works_out_terms():
    found = [
        f"{name}: {match[0]}"
        for folder in ("billing", "jobs", "schedules", "tallyd", "worker")
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".py", ".html", ".txt")
        and not (name := path.relative_to(ROOT).as_posix()).startswith(READ_PLANS)
        for match in WORKS_OUT_TERMS.finditer(path.read_text())
    ]
    assert not found, "Use billing.entitlements.terms."
