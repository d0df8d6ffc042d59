"""A meter's `costs`."""

import pytest

from billing.accounts.adjustments import set_exemption
from billing.catalog.loader import parse_catalog
from billing.errors import ConfigError
from billing.operations.explain import explain
from tests.catalogs import CREDITS
from tests.stripe.scenes import alerts, column
from tests.upgrade.released_client import ReleasedGate

DEARER = CREDITS.replace("credits = 5", "credits = 7")


async def test_both_meters_are_counted_or_neither(ai):
    first = ai.gate.consume("a", "large", 170)
    assert (first.meter, first.used, first.limit) == ("large", 170, None)
    assert (first.remaining, first.status) == (30, "warning")
    refused = ai.gate.consume("b", "large", 31)
    assert (refused.meter, refused.used, refused.limit) == ("credits", 850, 1000)
    assert (refused.error, refused.refused_by, refused.remaining) == ("quota_exceeded", None, 150)
    assert ai.gate.consume("b", "small", 147)
    assert [bool(ai.gate.check("a", meter)) for meter in ("large", "small", None)] == [0, 1, 1]
    for _ in range(2):
        used = {name: meter.used for name, meter in ai.gate.entitlements("a").meters.items()}
        assert (used["large"], used["small"], used["credits"]) == (170, 147, 997)
        await ai.run("aggregate_usage")
    assert await ai.notices() == [("acme", "quota_warning")]
    assert await ai.redis.keys("tallyd:*flight:*") == []


async def test_every_route_pays_once_and_reports_show_both(ai, tmp_path):
    for _ in range(2):
        for meter in ("small", "large", "credits"):
            ai.gate.consume("a", meter, 1, id="one request", user="u")
        ai.gate.record("a", "large", 2, id="x" * 200, user="u")
        ai.gate.flush()
        with ReleasedGate.from_url(ai.variables["REDIS_URL"], timeout=10) as released:
            released.consume("a", "large", 4, id="released", user="u")
        await ai.use(-1, "a", "large", id="posted", user="u")
    (file := tmp_path / "usage.csv").write_text(
        "workspace,meter,quantity,id,user\na,large,8,file,u"
    )
    await ai.cli("usage", "import", file)
    report = (await ai.http.get("/v1/accounts/acme/usage/breakdown")).json()["rows"][0]["meters"]
    assert (report["large"], report["small"], report["credits"]) == (14, 1, 72)
    assert (await ai.run("recompute_counters"))["drifted"] == 0

    file.write_text(await ai.cli("usage", "export", "acme", "--format", "csv"))
    await ai.http.delete("/v1/accounts/acme")
    await ai.create("other", "c")
    file.write_text(file.read_text().replace(',"a",', ',"c",'))
    await ai.cli("usage", "import", file)
    assert (
        await ai.db.fetchval("SELECT sum(used) FROM tallyd.counters WHERE meter = 'credits'") == 72
    )


async def test_a_changed_cost_never_reprices_the_past(ai):
    await ai.use(1, "a", "large")
    ai.gate.consume("a", "large", 2)
    await ai.advance("1d")
    await ai.deploy(DEARER.replace("[meters.events]", "[meters.events]\ncosts = { credits = 2 }"))
    before = "2027-01-01T12:00:00Z"
    ai.gate.consume("a", "large", 4, at=before)
    ai.gate.consume("a", "events", 100, at=before)
    ai.gate.consume("a", "large", 10)
    assert ai.gate.check("a", "credits").used == 35 + 70
    await ai.use(8, "a", "large", at=before)
    await ai.use(3, "a", "events")
    await ai.run("recompute_counters")
    assert await ai.used(meter="credits") == ai.gate.check("a", "credits").used == 75 + 70 + 6


async def test_an_undated_correction_is_at_todays_cost_and_the_alert_says_how_to_date_it(ai):
    then = (await ai.advance("1h")).isoformat()
    await ai.use(100, "a", "large", at=then)
    await ai.advance("1d")
    await ai.deploy(CREDITS.replace("credits = 5", "credits = 10"))
    await ai.use(-100, "a", "large")
    assert await ai.used(meter="credits") == -500
    said = await alerts(ai)
    assert "the `at` of the event that it corrects" in said and "the present `costs`" in said
    await ai.use(100, "a", "large")
    await ai.use(-100, "a", "large", at=then)
    assert (await ai.used(meter="large"), await ai.used(meter="credits")) == (0, 0)


async def test_an_exempt_meter_pays_its_costs_until_the_credits_are_exempt_too(ai):
    await set_exemption(ai.ctx, "acme", "large", True)
    assert ai.gate.consume("a", "large", 200)
    assert ai.gate.consume("a", "large", 1).meter == "credits"
    assert not ai.gate.consume("a", "large", 1)
    [line] = await column(ai, "SELECT message FROM tallyd.audit WHERE kind = 'exemption_changed'")
    assert "It still costs credits" in line
    assert "It still costs credits" in str(await explain(ai.ctx, "acme"))
    await set_exemption(ai.ctx, "acme", "credits", True)
    assert ai.gate.consume("a", "large", 1000)


async def test_a_source_pays_for_its_corrections(start, urls):
    query = "SELECT * FROM public.truth WHERE hour >= $1 AND hour < $2"
    source = f'[meters.large.source]\nurl = "{urls["DATABASE_URL"]}"\nquery = "{query}"\n'
    system = await start(CREDITS + source)
    await system.create()
    await system.use(3, meter="large")
    await system.db.execute(
        """CREATE TABLE public.truth AS
           SELECT 'acme' AS workspace, '2027-01-01Z'::timestamptz AS hour, 10 AS quantity"""
    )
    for _ in range(2):
        await system.run("recompute_counters")
        assert await system.used(meter="credits") == 50


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("credits = 5", "credit = 5", "meters.large.costs.credit: there is no meter"),
        ("credits = 5", "credits = 0.5", "meters.large.costs.credits: should be a valid integer"),
        ("credits = 5", "storage = 5", "'storage' must be a `sum` meter"),
        ("credits = 5", "small = 5", "cannot be chained"),
        ("credits = 5", "large = 5", "cannot be chained"),
        ('"events", per = "week"', '"storage", per = "week"', "caps.3.meter: 'storage' must be"),
        ('"events", per = "week"', '"credits", per = "day"', "caps.3: an earlier cap"),
        ('per = "week"', 'per = "month"', "caps.3.per: should be 'hour', 'day'"),
        ('each = "user"', 'eahc = "user"', "caps.1.eahc: unknown key. Did you mean 'each'"),
    ],
)
def test_a_wrong_cost_or_cap_is_named_with_its_place(old, new, fault):
    with pytest.raises(ConfigError, match=fault):
        parse_catalog(CREDITS.replace(old, new), {})
