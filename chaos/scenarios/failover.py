"""What hosted servers do: fail over, go back in time, and fill up.

After each, tallyd has `RIGHT_SECONDS` to be right again. No process is restarted for it.
"""

import os
import signal
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from time import monotonic

from chaos.config import Round
from chaos.model import Event, Json
from chaos.rig.environment import HostedEnvironment, iso
from chaos.rig.faults import frozen
from chaos.rig.replicas import PostgresPair, RedisPair, redis_command
from chaos.simulation import SCHEDULED, Simulation
from chaos.workload.usage import Traffic

RIGHT_SECONDS = 30
# What the small plan has free, once the cache is in it. tallyd keeps up to 4 MB of it from usage.
FREE_BYTES = 6 * 2**20
# Neither has a subscription, so the lost span can do with them as it likes.
PROMOTED, ERASED = "a0000", "a0001"


def run(sim: Simulation) -> dict[str, object]:
    scenes = Scenes(sim)
    first, *rest = sim.config.rounds
    [now] = first.times
    day = sim.prepare(first, now, sim.begin(first))
    sim.env.set_clock(now)
    sim.send(*day)
    sim.check_round(now, [], SCHEDULED)
    acts = (
        *(scenes.demotion, scenes.redis_goes_back, scenes.postgres_goes_back),
        *(scenes.both_go_back, scenes.full_redis),
    )
    for act, round in zip(acts, rest, strict=True):
        scenes.begin(act.__name__, round)
        act()
        sim.check_round(scenes.now, [], ())
    sim.checker.expect("acl", "commands that were refused", [], scenes.redis.denied())
    return sim.check_end(scenes.now) | {
        "right_again_seconds": scenes.seconds,
        "events_lost_and_sent_again": scenes.lost,
    }


class Scenes:
    def __init__(self, sim: Simulation) -> None:
        assert isinstance(sim.env, HostedEnvironment)
        self._sim, self._env, self._expect = sim, sim.env, sim.checker.expect
        self.postgres, self.redis = sim.env.postgres_pair, sim.env.redis_pair
        self.seconds: dict[str, float] = {}
        self.lost: dict[str, int] = {}
        self._behind: dict[str, str] = {}
        # Those that `Customers` never leaves without a plan.
        self._steady = [a for n, a in enumerate(sim.model.accounts.values()) if 2 <= n % 10 < 5]

    def begin(self, name: str, round: Round) -> None:
        """No quota is filled from here on, so what is lost decides no quota mail."""
        sim, [self.now], self._name = self._sim, round.times, name
        sim.begin(round)
        self._traffic, self._webhooks = sim.prepare(round, self.now, [])
        self._traffic.consumed = self._consumable(len(self._traffic.recorded) // 5)
        sim.sender.register(self._traffic.new_workspaces)
        self._traffic.new_workspaces.clear()

    def demotion(self) -> None:
        """Fails over under traffic. The old primaries stay up, read-only, with their connections."""
        sim, seconds = self._sim, self._sim.config.fault_seconds
        sending = sim.pool.submit(sim.send, self._traffic, self._webhooks, seconds)
        self._env.deadline.pause(seconds / 4)
        self.redis.switch_over()
        self.postgres.demote()
        self._expect_named("postgres_read_only")
        self.postgres.catch_up()
        self.postgres.promote()
        with self._timed():
            sending.result()
        self._expect_alerts()

    def redis_goes_back(self) -> None:
        """What reached Postgres meanwhile stands. Webhooks come back, and waiting usage is lost."""
        sim, traffic = self._sim, self._traffic
        self._call("PUT", "leaver", {"workspaces": ["leaver.0"]})
        self.redis.lag()
        sim.send(Traffic(posted=traffic.posted), self._webhooks[::2])
        self._call("DELETE", "leaver")
        self._env.wait_until_idle(self.now)
        lost = Traffic(recorded=traffic.recorded, consumed=traffic.consumed)
        with self._workers_frozen():
            sim.sender.send(lost, self._webhooks[1::2])
            self.redis.demote()
            self._expect_named("redis_read_only")
            self._expect_fault("redis", "read-only")
            self.redis.promote()
            self._expect_named("cache_stale")
        with self._timed():
            pass
        self._expect_gone("leaver.0")
        self._expect_alerts("redis_went_back")
        self._send_again(lost)

    def postgres_goes_back(self) -> None:
        """The primary is killed, and Redis is left alone."""
        with self._lost_span(self.postgres):
            os.kill(self.postgres.primary.pid, signal.SIGQUIT)
            self._expect_named("postgres_away")
        self.postgres.promote()
        with self._timed():
            pass
        self._after_lost_span()

    def both_go_back(self) -> None:
        """The old primaries fall silent, and never close a connection."""
        with self._lost_span(self.postgres, self.redis):
            pass
        with frozen(self.postgres.primary.pid, self.redis.primary.pid):
            self.postgres.promote()
            self.redis.promote()
            with self._timed():
                pass
            self._after_lost_span()
        # They wake as primaries. A connection that was idle all along would go on writing to them.
        self.redis.replicate()
        self.postgres.replica.stop()

    def full_redis(self) -> None:
        """Usage and webhooks come while no worker runs. Then new ones start on a Redis with no room."""
        sim, env = self._sim, self._env
        self._limit_memory(FREE_BYTES)
        env.deadline.pause(3)  # Workers look at `maxmemory` each second.
        env.processes.stop_workers()
        while len(taken := self._consume_until_refused(1000)) == 1000:
            sim.model.acknowledge(taken)
        sim.model.acknowledge(taken)
        self._expect_named("backlog_full")
        # The backlog's bound has left room for some. `Sender` would wait for ever on a refusal.
        early, late = self._webhooks[:50], self._webhooks[50:]
        url = str(env.receiver.base_url.join("/webhooks/stripe"))
        self._expect("full", "webhooks' answers", {200}, set(env.stripe.deliver(url, early)))

        # Stripe's repeats take the rest. Buffers come and go, so the limit is put clear of them.
        while set(env.stripe.deliver(url, early)) == {200}:
            env.deadline.pause(0, "Redis to fill")
        self._limit_memory(-FREE_BYTES // 20)
        self._expect_named("redis_full")
        self._expect_fault("memory", "maxmemory")
        self._expect("full", "a webhook's answer", [503], env.stripe.deliver(url, early[:1]))
        env.processes.start_workers()
        with self._timed():
            sim.send(Traffic(), late)
        self._expect_alerts()
        self._limit_memory(50 * FREE_BYTES)
        sim.send(self._traffic, [])

    @contextmanager
    def _timed(self) -> Iterator[None]:
        """Times the wait until the gate matches the model, new work counts and `/healthz` passes."""
        sim, env, began = self._sim, self._env, monotonic()
        env.follow()
        yield
        self._call("PUT", PROMOTED, {})
        sim.send(Traffic(posted=self._consumable(5), consumed=self._consumable(5)), [])
        sim.model.advance(self.now, env.stripe.all("subscription"), env.stripe.all("invoice"))
        while (wrong := self._wrong()) and monotonic() - began < 3 * RIGHT_SECONDS:
            env.deadline.pause(0.2)
        took = self.seconds[self._name] = round(monotonic() - began, 1)
        self._expect(self._name, f"wrong after {took} s", [], wrong[:3])
        self._expect("recovery", f"{self._name} took {took} s", True, took <= RIGHT_SECONDS)
        sim.say(f"{self._name}: right again after {took} s")

    def _wrong(self) -> list[str]:
        """Asking after every account takes a core from tallyd, so that waits until none is known."""
        if cause := self._cause():
            return [cause]
        differences = partial(self._sim.checker.gate_differences, self.now)
        self._behind = (self._behind and differences(self._behind)) or differences()
        return list(self._behind.values())

    @contextmanager
    def _lost_span(self, *pairs: PostgresPair | RedisPair) -> Iterator[None]:
        """Work that tallyd finishes, and that the replicas never hear of."""
        env = self._env
        env.cli("wait", "--timeout", "150")
        for pair in pairs:
            pair.replicate()
            pair.lag()
        mails, events = len(env.resend.emails), len(env.app.events)
        self._sim.sender.send(self._traffic, self._webhooks)
        self._call("PUT", "latecomer", {"workspaces": ["latecomer.0"]})
        self._call("POST", f"{PROMOTED}/assign-plan", {"plan": "large", "reason": "a deal"})
        self._call("DELETE", ERASED)
        env.cli("wait", "--timeout", "150")
        self._expect("coverage", "lost plan", "large", env.gate.entitlements(f"{PROMOTED}.0").plan)
        # The record of sending these is lost with their cause, so they are due once more.
        del env.resend.emails[mails:], env.app.events[events:]
        yield

    def _after_lost_span(self) -> None:
        self._expect_gone("latecomer.0")
        self._expect_alerts("postgres_went_back")
        self._send_again(self._traffic)

    def _send_again(self, lost: Traffic) -> None:
        """First checks that exactly this is missing. An app that kept its events can do the same."""
        sim, known = self._sim, len(self._sim.model.events)
        self._env.wait_until_idle(self.now)
        sim.checker.raw_events()
        sim.send(Traffic(posted=lost.posted + lost.recorded + lost.consumed), [])
        self.lost[self._name] = len(sim.model.events) - known

    def _consumable(self, count: int) -> list[Event]:
        return self._sim.usage.uncapped(self._steady, self.now, count)

    def _consume_until_refused(self, most: int) -> list[Event]:
        taken: list[Event] = []
        for event in self._consumable(most):
            id, workspace, meter, quantity, at, _ = event
            while not self._env.gate.consume(workspace, meter, quantity, id=id, at=iso(at)):
                if self._cause():
                    return taken
                self._env.deadline.pause(0.1, "the gate")
            taken.append(event)
        return taken

    def _limit_memory(self, free: int) -> None:
        info = redis_command(self.redis.primary, "INFO", "memory")
        used = info["used_memory"] - info["mem_not_counted_for_evict"]
        redis_command(self.redis.primary, "CONFIG", "SET", "maxmemory", used + free)

    def _workers_frozen(self) -> AbstractContextManager[None]:
        return frozen(*(worker.child.pid for worker in self._env.processes.workers))

    def _call(self, method: str, path: str, body: Json | None = None) -> None:
        self._sim.sender.request(self._env.api, method, f"/v1/accounts/{path}", body)

    def _cause(self) -> str | None:
        cause: str | None = self._env.api.get("/healthz").json().get("cause")
        return cause

    def _expect_named(self, cause: str) -> None:
        """An open connection may lead to the old server once or twice more."""
        deadline = monotonic() + 10
        while (found := self._cause()) != cause and monotonic() < deadline:
            self._env.deadline.pause(0.2)
        self._expect("health", f"/healthz in {self._name}", cause, found)

    def _expect_fault(self, check: str, words: str) -> None:
        findings = self._env.cli("doctor", exit_codes=(1,))
        said = [f["message"] for f in findings if (f["check"], f["level"]) == (check, "fault")]
        self._expect("health", f"doctor says {words!r}: {said}", True, words in " ".join(said))

    def _expect_gone(self, workspace: str) -> None:
        self._expect(
            self._name, workspace, "unknown_workspace", self._env.gate.check(workspace).error
        )

    def _expect_alerts(self, *kinds: str) -> None:
        keys = [each["key"] for each in self._env.cli("alerts") if "went_back" in each["key"]]
        self._expect("alerts", self._name, {*kinds}, {key.partition(":")[0] for key in keys})
        for key in keys:
            self._env.cli("alerts", "dismiss", key)
