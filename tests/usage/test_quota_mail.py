from dataclasses import replace
from fractions import Fraction
from math import inf
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from billing.accounts import adjustments
from billing.migrations import available
from billing.quotas.thresholds import next_alert_state
from tests.catalogs import SMALL

WARNING, EXCEEDED = ("acme", "quota_warning"), ("acme", "quota_exceeded")


class Model:
    """The documented rule, with a switch for each threshold."""

    def __init__(self, thresholds):
        self.thresholds, self.armed = thresholds, set(thresholds)
        self.used, self.quota, self.granted = 0, 100, 0

    @property
    def limit(self):
        return None if self.quota is None else self.quota + self.granted

    def line(self, threshold):
        return inf if self.limit is None else Fraction(self.limit * threshold, 100)

    def below(self):
        return {t for t in self.thresholds if self.used < max(self.line(t), 1)}

    def take(self, verb, units):
        """The threshold that this step mails, if any."""
        limit, was_below = self.limit, self.below()
        if verb == "use":
            self.used += units
        elif verb == "grant":
            self.granted += units
        else:
            self.quota = units
        if self.limit != limit:
            self.armed |= was_below | self.below()
        for t in self.thresholds:
            if self.used < min(self.line(t) * 3 / 4, self.line(t) - 1):
                self.armed.add(t)
        due = self.armed - self.below()
        self.armed -= due
        return max(due, default=None)


STEPS = st.one_of(
    st.tuples(st.just("use"), st.integers(-3, 3) | st.integers(-120, 120)),
    st.tuples(st.just("use"), st.sampled_from([80, 100, 20, -20, -25, -40])),
    st.tuples(st.just("grant"), st.integers(1, 50)),
    st.tuples(st.just("override"), st.sampled_from([None, 0, 1, 3, 90, 100, 1000])),
)


@settings(max_examples=500)
@given(
    st.lists(st.sampled_from([1, 50, 80, 90, 100, 150]), unique=True), st.lists(STEPS, min_size=8)
)
@pytest.mark.heavy
def test_the_rule_agrees_with_the_model_and_a_second_look_changes_nothing(thresholds, steps):
    model, mark = Model(thresholds), None
    for step in steps:
        expected = model.take(*step)
        mark, announced = next_alert_state(mark, model.used, model.limit, thresholds)
        assert announced == expected
        assert next_alert_state(mark, model.used, model.limit, thresholds) == (mark, None)


@given(st.integers(1, 10**6), st.sampled_from([80, 100]), st.lists(st.floats(0.76, 1.2)))
def test_usage_that_hovers_is_announced_once(limit, threshold, shares):
    line = -(-limit * threshold // 100)
    mark, announced = next_alert_state(None, line, limit, [threshold])
    assert announced == threshold
    for used in [line - 1, line, *(int(line * share) + 1 for share in shares), line]:
        mark, announced = next_alert_state(mark, used, limit, [threshold])
        assert announced is None


async def take(system, verb, units):
    if verb == "use":
        await system.use(units)
    elif verb == "plan":
        await adjustments.assign_plan(system.ctx, "acme", units, "test")
    else:
        change = adjustments.grant_units if verb == "grant" else adjustments.override_quota
        await change(system.ctx, "acme", "events", units, "test")


async def mailed(system):
    await system.run("send_quota_alerts")
    rows = await system.db.fetch(
        "SELECT data FROM tallyd.notices WHERE channel = 'email' ORDER BY id"
    )
    return [(data["threshold"], data["limit"]) for (data,) in rows]


@pytest.fixture
async def small(start):
    system = await start(SMALL)
    await system.create()
    return system


async def test_the_stored_marks_follow_the_model(small):
    model, dice, expected = Model([80, 100]), Random(12), []
    for _ in range(120):
        target = (model.limit or 100) * dice.choice([0, 50, 70, 79, 80, 99, 100, 120]) // 100
        step = dice.choice(
            [("use", target - model.used)] * 4
            + [("grant", dice.randint(1, 20)), ("override", dice.choice([None, 50, 100, 1000]))]
        )
        await take(small, *step)
        if threshold := model.take(*step):
            expected.append((threshold, model.limit))
    assert await mailed(small) == expected and len(expected) > 10


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ("use 85, grant 1, grant 1, use 1", [(80, 100)]),
        ("use 80, use 15, grant 10", [(80, 100)]),
        ("use 150, grant 10, grant 10, use 1", [(100, 100)]),
        ("use 100, grant 10, use 5, use 5", [(100, 100), (100, 110)]),
        ("use 100, grant 100, use 60, use 40", [(100, 100), (80, 200), (100, 200)]),
        ("use 100, use -50, grant 10, use 40", [(100, 100), (80, 110)]),
        ("use 100, use -15, use 15", [(100, 100)]),
        ("use 85, override 50, override 100, use 15", [(80, 100), (100, 50), (100, 100)]),
        ("use 100, use -50, grant 10, use 50", [(100, 100), (80, 110)]),
        ("use 100, plan growth, use 400, plan free", [(100, 100), (100, 100)]),
        ("plan growth, use 1000, use -970, use 970", [(100, 1000), (100, 1000)]),
        ("plan growth, use 1000, use -200, plan free", [(100, 1000), (100, 100)]),
        ("use 80, use -1, use 1, use -10, use 10", [(80, 100)]),
    ],
)
async def test_which_thresholds_are_mailed(small, steps, expected):
    for verb, units in map(str.split, steps.split(", ")):
        await take(small, verb, units if verb == "plan" else int(units))
    assert await mailed(small) == expected


async def test_a_jump_past_several_thresholds_sends_the_highest_only(system):
    await system.create()
    await system.use(20_000)
    await system.use(-7_000)
    await system.run("send_quota_alerts")
    assert await system.notices() == [EXCEEDED]


async def test_a_raised_limit_and_a_new_window_arm_the_thresholds_again(start):
    system = await start(SMALL)
    await system.create()
    await system.use(100)
    await adjustments.assign_plan(system.ctx, "acme", "growth", "test")
    assert await system.notices() == [EXCEEDED]
    await system.use(700)
    await system.advance("30d")
    await system.use(800)
    assert await system.notices() == [EXCEEDED, WARNING, WARNING]


async def test_a_threshold_crossed_without_mail_stays_announced(small):
    await small.use(50)
    await adjustments.override_quota(replace(small.ctx, no_mail=True), "acme", "events", 60, "test")
    await small.use(1)
    assert await mailed(small) == []
    await small.use(9)
    assert await mailed(small) == [(100, 60)]


async def test_marks_of_the_first_release_repeat_no_mail_and_hide_none(start):
    system = await start(SMALL, now="2027-01-20T00:00:00Z")
    await system.create()
    await system.use(85)
    await system.use(900, meter="storage")
    await take(system, "grant", 100)
    [migration] = (sql for name, sql in available().values() if name.endswith("_quota_marks.sql"))
    # That release kept a mark as it was while usage was past no threshold.
    await system.db.execute(
        f"""ALTER TABLE tallyd.quota_alerts DROP window_end; DELETE FROM tallyd.notices;
            INSERT INTO tallyd.quota_alerts
            SELECT id, window_start, 'events', 80, 100, 85 FROM tallyd.accounts; {migration}"""
    )
    await system.deploy('window = "calendar_month"\n' + SMALL)
    await system.use(80)
    assert await mailed(system) == [(80, 200)]
