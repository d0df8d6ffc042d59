"""The gate's Lua, the daemon's Python and the SQL views each have the rules; they must agree."""

import asyncio
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest
import redis
from hypothesis import example, given, settings
from hypothesis import strategies as st

from billing.catalog.windows import window_of
from billing.quotas.thresholds import band_of, hard_limit_of
from tallyd_client.scripts import Script

WINDOW = Script("""
    -- uses: windows
    return {window_of(ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]))}
""")
BAND = Script("""
    -- uses: bands
    local used, limit, grace = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
    return {BANDS[band_of(used, limit, grace)], whole(cap_of(limit, grace))}
""")

rules = st.sampled_from(["30d", "calendar_month", "billing_month"])
any_time = st.integers(0, 7_000_000_000).map(lambda s: datetime.fromtimestamp(s, UTC))
month_ends = st.builds(
    lambda year, month, back: datetime(year, month, 1, tzinfo=UTC) - timedelta(seconds=back),
    st.integers(2020, 2104),
    st.integers(1, 12),
    st.integers(0, 4 * 86_400),
)
times = any_time | month_ends


def utc(*parts):
    return datetime(*parts, tzinfo=UTC)


@pytest.fixture
def lua(servers):
    with redis.Redis.from_url(servers["REDIS_URL"], decode_responses=True) as client:
        yield lambda script, *arguments: client.eval(script.source, 0, *arguments)


@settings(max_examples=500)
@given(rules, times, times)
@example("billing_month", utc(2027, 1, 31), utc(2100, 2, 28))
def test_lua_and_python_give_the_same_window(lua, rule, anchor, at):
    window = window_of(rule, anchor, at)
    for moment in (at, window.start, window.end - timedelta(seconds=1)):
        seen = lua(WINDOW, rule, int(anchor.timestamp()), int(moment.timestamp()))
        assert seen == [int(edge.timestamp()) for edge in window]


@settings(max_examples=300)
@given(st.integers(0, 200) | st.integers(0, 2**49), st.integers(0, 1000), st.integers(-2, 2))
def test_lua_and_python_give_the_same_band_around_every_edge(lua, limit, grace, step):
    cap = hard_limit_of(limit, grace)
    for used in (edge + step for edge in (0, limit * 4 // 5, limit, cap)):
        assert lua(BAND, used, limit, grace) == [band_of(used, limit, grace), str(cap)]


async def test_sql_and_python_give_the_same_window(system):
    loop = asyncio.get_running_loop()

    @given(rules, times, times)
    def agree(rule, anchor, at):
        query = system.db.fetchrow("SELECT * FROM tallyd.window_of($1, $2, $3)", rule, anchor, at)
        seen = asyncio.run_coroutine_threadsafe(query, loop).result()
        assert tuple(seen) == window_of(rule, anchor, at)

    await asyncio.to_thread(agree)


@given(rules, times, times)
def test_windows_tile_time_with_no_gap_or_overlap(rule, anchor, at):
    windows = [window_of(rule, anchor, at)]
    assert windows[0].start <= at < windows[0].end
    for _ in range(14):
        windows.append(window_of(rule, anchor, windows[-1].end))
    for before, after in pairwise(windows):
        assert before.end == after.start
        assert window_of(rule, anchor, before.end - timedelta(microseconds=1)) == before


def test_a_monthly_anchor_on_31_january_returns_to_the_months_end():
    anchor, ends = utc(2027, 1, 31, 9), []
    for _ in range(3):
        ends.append(window_of("billing_month", anchor, ends[-1] if ends else anchor).end)
    assert ends == [utc(2027, 2, 28, 9), utc(2027, 3, 31, 9), utc(2027, 4, 30, 9)]


@pytest.mark.parametrize(
    ("used", "grace", "band"),
    [
        (79, 10, "ok"),
        (80, 10, "warning"),
        (99, 10, "warning"),
        (100, 10, "soft_limit"),
        (109, 10, "soft_limit"),
        (110, 10, "hard_limit"),
        (100, 0, "hard_limit"),
    ],
)
def test_the_bands_of_a_limit_of_100(used, grace, band):
    assert band_of(used, 100, grace) == band
