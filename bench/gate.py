"""`Gate.consume` beside a PING, a hit in `limits`, the client of 0.2.0, and itself without its shortcut.

One thread times each call. PING goes through redis-py's ordinary client, and `limits` does a
fixed-window hit on the same Redis. They take turns in blocks of 100 calls, over 1,000 workspaces.
A worker counts the consumed events meanwhile, so its load falls on all of them.
"""

from importlib import import_module
from importlib.resources import files

from limits import RateLimitItemPerHour
from limits.storage import RedisStorage
from limits.strategies import FixedWindowRateLimiter
from redis import Redis

from bench.rig.lab import Lab
from bench.rig.results import Row, at_most, expect
from bench.rig.timing import ACCOUNTS, Call, Timings
from tallyd_client import Gate
from tallyd_client.requests import CallerOptions, Consume, Request
from tallyd_client.scripts import Script

_SHORTCUT = "uses: shortcut", "  cache_answer(account, bounds[1], answer)"


class _WithoutShortcut(Gate):
    """Its script neither looks for an answer to give again nor leaves one."""

    def __init__(self, url: str) -> None:
        super().__init__(url, timeout=10)
        body = (files("tallyd_client") / "lua" / "consume.lua").read_text("utf-8")
        expect("the shortcut's places", [body.count(text) for text in _SHORTCUT], [1, 1])
        body = body.replace(_SHORTCUT[0], "uses:").replace(_SHORTCUT[1], "")
        self._script = Script(body, CallerOptions._fields + Consume._fields)

    def _script_call(self, request: Request) -> tuple[Script, tuple[str, ...]] | None:
        call = super()._script_call(request)
        return call and (self._script, call[1])


async def run(lab: Lab) -> list[Row]:
    async with lab.site("gate", ACCOUNTS) as site, site.start("worker"):
        url = site.variables["REDIS_URL"]
        limiter, limit = FixedWindowRateLimiter(RedisStorage(url)), RateLimitItemPerHour(10**9)
        released = import_module("tests.upgrade.released_client").CLIENTS["0.2.0"]
        with (
            Gate.from_url(url, timeout=10) as gate,
            _WithoutShortcut(url) as plain,
            released.Gate.from_url(url, timeout=10) as old,
            Redis.from_url(url) as redis,
        ):
            calls: dict[str, Call] = {
                "consume": lambda workspace, _: gate.consume(workspace, "events"),
                "ping": lambda *_: redis.ping(),
                "limits": lambda workspace, _: limiter.hit(limit, workspace),
                "plain": lambda workspace, _: plain.consume(workspace, "events"),
                "old": lambda workspace, _: old.consume(workspace, "events"),
            }
            timings = Timings(calls, lab.size(100, least=10), lab.runs)
        await site.wait_until_idle()
        expect("units counted", await site.counted(), 3 * timings.turns)

    of, median, p99 = timings.micros, "`Gate.consume`, median", "`Gate.consume`, p99"
    targets = at_most(2, times=True), at_most(1.2, times=True)
    return [
        Row(median, "µs", of("consume"), "PING", of("ping"), *targets),
        Row(p99, "µs", of("consume", 99), "PING", of("ping", 99)),
        Row(median, "µs", of("consume"), "`limits`", of("limits")),
        Row(p99, "µs", of("consume", 99), "`limits`", of("limits", 99)),
        Row(median, "µs", of("consume"), "The same without the shortcut", of("plain")),
        Row(median, "µs", of("consume"), "The client of 0.2.0", of("old")),
    ]
