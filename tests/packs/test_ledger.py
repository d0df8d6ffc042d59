"""The ledger against a plain model: alone, and then in Postgres and the gate."""

import random
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from billing.accounts.adjustments import grant_units, override_quota
from billing.accounts.packs import reverse_pack
from billing.changes import changing
from billing.operations.clock import move_clock
from billing.packs.ledger import Ledger, Lot, QuotaPeriod
from billing.packs.replay import Replay
from tests.packs.model import WINDOW, Model
from tests.packs.shelf import figures, give, rows

START, HOUR = datetime(2027, 1, 1, tzinfo=UTC), timedelta(hours=1)
HOURS = st.integers(1, 3 * WINDOW // 40).map(lambda n: n * 40)
CHANGES = st.one_of(
    st.tuples(st.just("quota"), st.none() | st.integers(0, 12)),
    st.tuples(st.just("subscription"), st.integers(0, 12)),
    st.tuples(st.just("pack"), st.tuples(st.integers(1, 15), st.none() | HOURS)),
    st.tuples(st.just("reversal"), st.integers(0, 15)),
)


def at(hour):
    return None if hour is None else START + hour * HOUR


@settings(max_examples=400)
@given(
    st.dictionaries(HOURS, CHANGES, min_size=2, max_size=8),
    st.lists(st.tuples(HOURS, st.integers(-8, 20)), min_size=3, max_size=20),
)
def test_each_pack_pays_for_what_the_model_says(changes, events):
    model, ledger = Model(5), Ledger([QuotaPeriod(START, "30d", START, 5, opening=0)])
    for hour, (kind, value) in sorted(changes.items()):
        if kind in ("quota", "subscription"):
            ledger.periods.append(QuotaPeriod(at(hour), "30d", START, value))
            ledger.fresh_starts += [at(hour)] * (kind == "subscription")
        elif kind == "pack":
            value = value[0], value[1] and hour + value[1]
            ledger.lots.append(Lot(hour, value[0], at(hour), at(value[1])))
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
    draws = Replay.of(ledger, at(3 * WINDOW)).draws
    spent = [sum(draw.units for draw in draws if draw.lot == lot.id) for lot in ledger.lots]
    assert spent == model.replay(3 * WINDOW)[0]


CATALOG = """
default_plan = "free"
meters.credits = {}
plans.free.quotas = { credits = 20 }
packs.lasting = { meter = "credits", quantity = 25 }
packs.brief = { meter = "credits", quantity = 150, expires_months = 1 }
"""


class Walk:
    """Changes happen on the hour, and usage at half past, so that a late event's place is plain."""

    def __init__(self, system, seed):
        self.system, self.chance, self.model = system, random.Random(seed), Model(20)
        self.hour, self.quota, self.packs = 0, 20, []
        self.drew_in_flight = 0

    async def step(self, hours, part=0.0):
        self.hour += hours
        await move_clock(self.system.ctx, at(self.hour + part))

    async def change(self):
        system, chance = self.system, self.chance
        await self.step(chance.randint(1, 100))
        kind = chance.choice(["pack", "pack", "pack", "quota", "grant", "reversal"])
        if kind == "quota":
            value = self.quota = chance.choice([n for n in (0, 10, 30, None) if n != self.quota])
            await override_quota(system.ctx, "acme", "credits", value, "test")
        elif kind == "grant":
            await grant_units(system.ctx, "acme", "credits", value := 7, "test")
        elif kind == "reversal" and self.packs:
            lot = chance.randrange(len(self.packs))
            value = self.packs[lot], 1 + len(self.model.history) % 25
            async with changing(system.ctx) as change:
                await change.lock_one("acme")
                await reverse_pack(change, lot + 1, value[1], "test")
        else:
            found = await give(system, chance.choice(["lasting", "brief"]))
            new = max(found, key=lambda row: row["granted_at"])
            ends = new["expires_at"] and (datetime.fromisoformat(new["expires_at"]) - START) // HOUR
            kind, value = "pack", (new["quantity"], ends)
            self.packs.append(self.hour)
        self.model.add(self.hour, kind, value)

    async def consume_with_no_worker(self):
        for _ in range(self.chance.randint(0, 10)):
            ends = (v[1] or 0 for _, kind, v in self.model.history if kind == "pack")
            to_expiry = min((end - self.hour for end in ends if end > self.hour), default=1)
            await self.step(self.chance.choice([1, 1, 1, 30, 300, to_expiry]), 0.5)
            units, (before, room) = self.chance.randint(1, 20), self.model.replay(self.hour)
            decision = self.system.gate.consume("acme", "credits", units)
            assert decision.allowed == (room is None or units <= room)
            if decision.allowed:
                self.model.add(self.hour, "use", units)
                assert decision.remaining == (room and room - units)
                self.drew_in_flight += before != self.model.replay(self.hour)[0]

    async def record_late(self):
        await self.step(1, 0.5)
        hour, units = max(self.hour - self.chance.randrange(1000), 0), self.chance.randint(-15, 20)
        await self.system.use(units, meter="credits", at=at(hour + 0.5).isoformat())
        self.model.add(hour, "use", units)

    async def check(self):
        spent, room = self.model.replay(self.hour)
        found = sorted(await rows(self.system), key=lambda row: row["granted_at"])
        assert [row["spent"] for row in found] == spent
        used, limit = await figures(self.system)
        assert room == (None if limit is None else max(limit - used, 0))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.heavy
async def test_postgres_and_the_gate_follow_the_model(start, seed):
    system = await start(CATALOG)
    await system.http.put("/v1/accounts/acme", json={"created_at": START.isoformat()})

    walk = Walk(system, seed)
    for _ in range(25):
        await walk.change()
        await walk.consume_with_no_worker()
        await walk.record_late()
        await system.run(
            walk.chance.choice(["roll_over_windows", "expire_packs", "recompute_counters"])
        )
        await walk.check()
    assert walk.drew_in_flight >= 3
