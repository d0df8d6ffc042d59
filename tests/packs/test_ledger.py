"""The ledger against a plain model: alone, and then in Postgres and the gate."""

import random
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from billing.accounts.adjustments import assign_plan, grant_units, override_quota
from billing.accounts.packs import reverse_pack
from billing.changes import changing
from billing.operations.clock import move_clock
from billing.packs.ledger import Ledger, Lot, QuotaPeriod, RolloverRule
from billing.packs.replay import Replay
from tests.packs.model import WINDOW, Model, Rule
from tests.packs.shelf import figures, give, rows

START, HOUR = datetime(2027, 1, 1, tzinfo=UTC), timedelta(hours=1)
HOURS = st.integers(1, 4 * WINDOW // 40).map(lambda n: n * 40)
RULES = st.builds(
    Rule, st.sampled_from([0, 3, 8, 30]), st.integers(1, 3), st.sampled_from([0, 0, 0, 1])
)
CHANGES = st.one_of(
    st.tuples(st.just("quota"), st.none() | st.integers(0, 12)),
    st.tuples(st.just("subscription"), st.integers(0, 12)),
    st.tuples(st.just("pack"), st.tuples(st.integers(1, 15), st.none() | HOURS, st.booleans())),
    st.tuples(st.just("rollover"), RULES),
    st.tuples(st.just("reversal"), st.integers(0, 15)),
)


def at(hour):
    return None if hour is None else START + hour * HOUR


def rules(rule):
    return (RolloverRule(0, rule.max, rule.windows, 2**40 * rule.is_trial),) * (rule.max > 0)


@settings(max_examples=600)
@given(
    RULES,
    st.dictionaries(HOURS, CHANGES, min_size=2, max_size=8),
    st.lists(st.tuples(HOURS, st.integers(-8, 20)), min_size=3, max_size=20),
)
def test_each_pack_pays_for_what_the_model_says(rule, changes, events):
    model, quota = Model(5), 5
    ledger = Ledger([QuotaPeriod(START, "30d", START, quota, opening=0, rollover=rules(rule))])
    model.add(0, "rollover", rule)
    for hour, (kind, value) in sorted(changes.items()):
        if kind in ("quota", "subscription", "rollover"):
            quota, rule = (quota, value) if kind == "rollover" else (value, rule)
            ledger.periods.append(QuotaPeriod(at(hour), "30d", START, quota, rollover=rules(rule)))
            ledger.fresh_starts += [at(hour)] * (kind == "subscription")
        elif kind == "pack":
            value = value[0], value[1] and hour + value[1], value[2]
            ledger.lots.append(Lot(hour, value[0], at(hour), at(value[1]), spend_first=value[2]))
        elif ledger.lots:
            lot = ledger.lots[value % len(ledger.lots)]
            value = lot.id, min(value, lot.quantity)
            lot.reversals.append((at(hour), value[1]))
        else:
            continue
        model.add(hour, kind, value)
    for hour, units in events:
        span = ledger.span_of(at(hour))
        ledger.usage[span] = ledger.usage.get(span, 0) + units
        model.add(hour, "use", units)
    replay = Replay.of(ledger, now := at(4 * WINDOW))
    spent, trimmed = replay.spent, replay.trimmed
    assert [spent[lot.id] for lot in ledger.lots] == model.replay(4 * WINDOW)[0]
    assert model.rolled == [
        (lot.quantity, spent[lot.id], max(lot.usable(now) - spent[lot.id] - trimmed[lot.id], 0))
        for lot in replay.rolled
    ]


CATALOG = """
default_plan = "free"
meters.credits = {}
plans.free.quotas = { credits = 20 }
packs.lasting = { meter = "credits", quantity = 25 }
packs.brief = { meter = "credits", quantity = 150, expires_months = 1 }
packs.welcome = { meter = "credits", quantity = 15, expires_days = 20, spend = "first" }
plans.long = { quotas = { credits = 20 }, rollover = { credits = { max = 30, windows = 3 } } }
plans.short = { quotas = { credits = 20 }, rollover = { credits = { max = 8 } } }
"""
PLANS = {"free": Rule(), "long": Rule(30, 3), "short": Rule(8)}


class Walk:
    """Changes happen on the hour, and usage at half past, so that a late event's place is plain."""

    def __init__(self, system, seed, rolls):
        self.system, self.chance, self.model = system, random.Random(seed), Model(20)
        self.hour, self.quota, self.packs = 0, 20, []
        self.drew_in_flight, self.rolls, self.plan = 0, rolls, "free"

    async def step(self, hours, part=0.0):
        self.hour += hours
        await move_clock(self.system.ctx, at(self.hour + part))

    async def change(self):
        system, chance = self.system, self.chance
        await self.step(chance.randint(1, 900 if self.rolls else 100))
        kind = chance.choice(["pack", "pack", "pack", "quota", "grant", "reversal"])
        if self.rolls and chance.random() < (0.9 if self.plan == "free" else 0.3):
            self.plan = chance.choice([p for p in (*PLANS, "long", "short") if p != self.plan])
            await assign_plan(system.ctx, "acme", self.plan, "test")
            kind, value = "rollover", PLANS[self.plan]
        elif kind == "quota":
            value = self.quota = chance.choice(
                [n for n in (0, 10, 30, None, *[50, 80] * self.rolls) if n != self.quota]
            )
            await override_quota(system.ctx, "acme", "credits", value, "test")
        elif kind == "grant":
            await grant_units(system.ctx, "acme", "credits", value := 7, "test")
        elif kind == "reversal" and self.packs:
            lot = chance.randrange(len(self.packs))
            value = self.packs[lot], 1 + len(self.model.history) % 25
            async with changing(system.ctx) as change:
                await change.lock_one("acme")
                ids = (
                    "SELECT ARRAY(SELECT id FROM tallyd.pack_lots WHERE source IS NULL ORDER BY id)"
                )
                await reverse_pack(change, (await change.db.fetchval(ids))[lot], value[1], "test")
        else:
            found = await give(
                system, chance.choice(["lasting", "welcome" if self.rolls else "brief"])
            )
            new = max(
                (row for row in found if row["source"] == "ops"), key=lambda row: row["granted_at"]
            )
            ends = new["expires_at"] and (datetime.fromisoformat(new["expires_at"]) - START) // HOUR
            kind, value = "pack", (new["quantity"], ends, new["spend"] == "first")
            self.packs.append(self.hour)
        self.model.add(self.hour, kind, value)

    async def consume_with_no_worker(self):
        for _ in range(self.chance.randint(0, 10)):
            ends = (v[1] or 0 for _, kind, v in self.model.history if kind == "pack")
            to_expiry = min((end - self.hour for end in ends if end > self.hour), default=1)
            await self.step(self.chance.choice([1, 1, 1, 30, 300, to_expiry]), 0.5)
            units, (before, room) = self.chance.randint(1, 20), self.model.replay(self.hour)
            decision = self.system.gate.consume("acme", "credits", units)
            fits = room is None or units <= room
            # The gate does not know what has rolled over since a worker last ran.
            assert decision.allowed <= fits if self.rolls else decision.allowed == fits
            if decision.allowed:
                self.model.add(self.hour, "use", units)
                left = room and room - units
                assert decision.remaining == left or (self.rolls and decision.remaining < left)
                self.drew_in_flight += before != self.model.replay(self.hour)[0]

    async def record_late(self):
        await self.step(1, 0.5)
        hour, units = max(self.hour - self.chance.randrange(1000), 0), self.chance.randint(-15, 20)
        await self.system.use(units, meter="credits", at=at(hour + 0.5).isoformat())
        self.model.add(hour, "use", units)

    async def check(self):
        spent, room = self.model.replay(self.hour)
        found = sorted(await rows(self.system), key=lambda row: row["granted_at"])
        assert [row["spent"] for row in found if row["source"] == "ops"] == spent
        lots = [(r["quantity"], r["spent"], r["remaining"]) for r in found if r["source"] != "ops"]
        assert lots == self.model.rolled
        used, limit = await figures(self.system)
        assert room == (None if limit is None else max(limit - used, 0))


@pytest.mark.parametrize(("seed", "rolls"), [(0, False), (1, False), (2, True), (4, True)])
@pytest.mark.heavy
async def test_postgres_and_the_gate_follow_the_model(start, seed, rolls):
    system = await start(CATALOG)
    await system.http.put("/v1/accounts/acme", json={"created_at": START.isoformat()})

    walk = Walk(system, seed, rolls)
    for _ in range(15 if rolls else 25):
        await walk.change()
        await walk.consume_with_no_worker()
        await walk.record_late()
        await system.run(
            walk.chance.choice(["roll_over_windows", "expire_packs", "recompute_counters"])
        )
        await walk.check()
    assert any(spent for _, spent, _ in walk.model.rolled) if rolls else walk.drew_in_flight >= 3
