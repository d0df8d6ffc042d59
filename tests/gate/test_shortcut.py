"""An answer that is given again must be the one that the rules would give."""

import asyncio
import re
from collections import Counter
from datetime import timedelta

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from billing.accounts import adjustments
from billing.accounts.packs import give_pack
from tallyd_client import Gate, keys

CATALOG = """
default_plan = "free"
window = "calendar_month"
[trial]
plan = "growth"
days = 14
[meters.events]
grace_percent = 10
[meters.calls]
[meters.tokens]
costs = { events = 2 }
[plans.free]
quotas = { events = 60 }
[plans.growth]
quotas = { events = 200 }
features = ["sso"]
[packs.small]
meter = "events"
quantity = 40
expires_months = 1
"""
EDITS = [
    CATALOG,
    CATALOG.replace("events = 60", "events = 25").replace("grace_percent = 10", ""),
    CATALOG.replace("[meters.calls]", "[meters.calls]\ncosts = { events = 1 }"),
    CATALOG.replace("[plans.free]", '[plans.free]\ncaps = [{meter="calls", per="day", limit=9}]'),
]
METERS = st.sampled_from(["events"] * 4 + ["calls", "tokens"])
QUANTITIES = st.sampled_from([1, 1, 2, 3, 7, 30, 0])
IDS = st.sampled_from(["1", "2", "3"])
CONSUME = st.tuples(st.just("consume"), METERS, QUANTITIES | st.just(-4), st.none() | IDS)
STEPS = st.one_of(
    CONSUME,
    st.tuples(st.just("lax"), METERS, QUANTITIES),
    st.tuples(st.just("dated"), METERS, st.sampled_from([5, 70]), st.sampled_from([1, 20, 35])),
    st.tuples(st.sampled_from(["reserve", "settle"]), METERS, QUANTITIES, IDS),
    st.tuples(st.just("record"), st.sampled_from([-9, 20, 60])),
    st.tuples(st.just("advance"), st.sampled_from(["10m", "7d", "20d"])),
    st.tuples(st.just("deploy"), st.sampled_from(range(len(EDITS)))),
    st.tuples(st.sampled_from(["aggregate", "grant", "pack"])),
)


class Twins:
    """Two accounts that get the same calls. `plain` never has a cached answer."""

    def __init__(self, system, lax, seen):
        self.system, self.lax, self.seen = system, lax, seen
        self.quick, self.plain = self.both = f"quick{seen['walks']}", f"plain{seen['walks']}"

    async def ask(self, call, meter, *arguments, **options):
        await self.system.redis.hdel(keys.ACCOUNT + self.plain, f"cached:{meter}")
        quick, plain = (call(workspace, meter, *arguments, **options) for workspace in self.both)
        self.seen[plain.status, plain.allowed] += 1
        for answer in (quick, plain):
            answer.retry_after = answer.retry_after is not None
        assert quick == plain

    async def take(self, step, *given):
        system, gate = self.system, self.system.gate
        if step in ("consume", "reserve", "settle"):
            await self.ask(getattr(gate, step), *given[:2], id=given[2])
        elif step == "lax":
            await self.ask(self.lax.consume, *given)
        elif step == "dated":
            at = await system.ctx.now() - timedelta(days=given[2])
            await self.ask(gate.consume, *given[:2], at=at)
        elif step == "advance":
            await system.advance(*given)
        elif step == "deploy":
            await system.deploy(EDITS[given[0]])
        elif step == "aggregate":
            await system.run("aggregate_usage")
        elif step == "record":
            events = [{"workspace": w, "meter": "events", "quantity": given[0]} for w in self.both]
            await system.use_all(events)
        for account in self.both:
            if step == "grant":
                await adjustments.grant_units(system.ctx, account, "events", 15, reason="goodwill")
            elif step == "pack":
                await give_pack(system.ctx, account, "small", "test")

    async def walk(self, opening, steps):
        self.seen["walks"] += 1
        await self.take("deploy", 0)
        for account in self.both:
            await self.system.create(account)
        for step in (*opening, *steps):
            await self.take(*step)
            # The first leaves an answer or meets one, and the second is its best chance to be used.
            for meter in ("events", "events", "calls"):
                await self.ask(self.system.gate.consume, meter)
        await self.take("aggregate")
        assert await self.system.used(self.quick) == await self.system.used(self.plain)
        for account in self.both:
            (await self.system.http.delete(f"/v1/accounts/{account}")).raise_for_status()


@pytest.mark.heavy
async def test_an_account_with_the_shortcut_is_answered_like_its_twin_without(start):
    system, seen, loop = await start(CATALOG), Counter(), asyncio.get_running_loop()
    lax = system.stack.enter_context(
        Gate.from_url(system.variables["REDIS_URL"], timeout=10, enforce=False)
    )
    a_window_spent = [("advance", "15d"), ("pack",), ("record", 60), ("advance", "20d")]

    @settings(max_examples=40, phases=[Phase.generate])
    @given(st.sampled_from([[], a_window_spent]), st.lists(STEPS, min_size=15, max_size=30))
    def walk(opening, steps):
        twins = Twins(system, lax, seen)
        asyncio.run_coroutine_threadsafe(twins.walk(opening, steps), loop).result()

    await asyncio.to_thread(walk)
    assert seen.keys() >= {(band, True) for band in ("ok", "warning", "soft_limit", "hard_limit")}
    assert seen["hard_limit", False]


async def commands_of(system, call):
    """The commands that Redis ran in scripts during the call, each as its words."""
    async with system.redis.monitor() as monitor:
        call()
        await system.redis.echo("done")
        commands = []
        while (seen := await monitor.next_command())["command"] != "ECHO done":
            if seen["client_type"] == "lua":
                commands.append(seen["command"].split(" "))
    return commands


def reads_in(commands):
    """(key, field) of each. Only hashes are read."""
    reads = [words for words in commands if not re.fullmatch("H?SET(NX)?|XADD|HINCRBY", words[0])]
    return {(words[1], field) for words in reads if words[1:] for field in words[2:] or [""]}


@pytest.mark.parametrize(
    "history", ["none", "trial over", "grant", "spent pack", "pack", "hold", "cost", "cap"]
)
async def test_an_answer_is_cached_exactly_if_the_shortcut_reads_all_that_decided_it(
    start, history
):
    system = await start({"cost": EDITS[2], "cap": EDITS[3]}.get(history, CATALOG))
    await system.create()
    meter = "calls" if history in ("cost", "cap") else "events"
    if "pack" in history:
        await give_pack(system.ctx, "acme", "small", "test")
    if history == "spent pack":
        await system.use(240)
    elif history == "grant":
        await adjustments.grant_units(system.ctx, "acme", "events", 15, reason="goodwill")
    elif history == "hold":
        system.gate.reserve("acme", "events", 1, id="r")
    if history in ("trial over", "spent pack", "pack"):
        await system.advance("30d" if history == "pack" else "31d")
    await system.create("plain")
    system.gate.consume("plain", "events")

    async def reads(workspace, meter):
        commands = await commands_of(system, lambda: system.gate.consume(workspace, meter))
        month = (await system.ctx.now()).replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        own = rf"{meter}(:{int(month.timestamp())})?$"
        # The event's id and the workspace differ between the two.
        return {
            (key.removesuffix(workspace), re.sub(own, "METER", field))
            for key, field in reads_in(commands)
            if "\\n" not in field and key != keys.WORKSPACES
        }

    shortcut, rules = await reads("plain", "events"), await reads("acme", meter)
    # Neither of these decides a `consume` of a known workspace.
    unread = rules - shortcut - {(keys.META, "ready"), (keys.META, "rate_limits")}
    is_cached = await system.redis.hexists(keys.ACCOUNT + "acme", f"cached:{meter}")
    assert is_cached == (not unread), unread


async def test_no_write_has_to_end_a_cached_answer(start):
    system = await start(CATALOG)
    await system.create()
    assert system.gate.consume("acme", "events").limit == 200
    terms = await system.redis.hget(keys.ACCOUNT + "acme", "terms")
    await system.redis.hset(keys.ACCOUNT + "acme", "terms", terms.replace(b" 200", b" 999"))
    assert system.gate.consume("acme", "events").limit == 999
    await system.advance("14d")
    assert system.gate.consume("acme", "events").limit == 60
    await system.advance("17d")
    assert system.gate.consume("acme", "events").used == 1


async def test_a_pack_that_a_dated_call_has_spent_is_gone_for_the_next_call(start):
    system = await start(
        'default_plan = "free"\nmeters.events = {}\nplans.free.quotas.events = 1000\n'
        'packs.big = { meter = "events", quantity = 10_000 }'
    )
    await system.create()
    await give_pack(system.ctx, "acme", "big", "test")
    await system.use(1000)
    await system.advance("31d")
    assert system.gate.consume("acme", "events", 1)
    assert system.gate.consume("acme", "events", 10_000, at="2027-01-20T00:00:00Z")
    refused = system.gate.consume("acme", "events", 8000)
    assert (refused.error, refused.used, refused.limit) == ("quota_exceeded", 1, 1000)
