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


def run(play: Simulation) -> dict[str, object]:
    scenes = Scenes(play)
    first, *rest = play.story.rounds
    [now] = first.times
    day = play.prepare(first, now, play.begin(first))
    play.stage.set_clock(now)
    play.send(*day)
    play.check_round(now, [], SCHEDULED)
    acts = (
        *(scenes.demotion, scenes.redis_goes_back, scenes.postgres_goes_back),
        *(scenes.both_go_back, scenes.full_redis),
    )
    for act, round in zip(acts, rest, strict=True):
        scenes.begin(act.__name__, round)
        act()
        play.check_round(scenes.now, [], ())
    play.checker.expect("acl", "commands that were refused", [], scenes.redis.denied())
    return play.check_end(scenes.now) | {
        "right_again_seconds": scenes.seconds,
        "events_lost_and_sent_again": scenes.lost,
    }


class Scenes:
    def __init__(self, play: Simulation) -> None:
        assert isinstance(play.stage, HostedEnvironment)
        self._play, self._stage, self._expect = play, play.stage, play.checker.expect
        self.postgres, self.redis = play.stage.postgres_pair, play.stage.redis_pair
        self.seconds: dict[str, float] = {}
        self.lost: dict[str, int] = {}
        self._behind: dict[str, str] = {}
        # Those that `Customers` never leaves without a plan.
        self._steady = [a for n, a in enumerate(play.model.accounts.values()) if 2 <= n % 10 < 5]

    def begin(self, name: str, round: Round) -> None:
        """No quota is filled from here on, so what is lost decides no quota mail."""
        play, [self.now], self._name = self._play, round.times, name
        play.begin(round)
        self._traffic, self._webhooks = play.prepare(round, self.now, [])
        self._traffic.consumed = self._consumable(len(self._traffic.recorded) // 5)
        play.sender.register(self._traffic.new_workspaces)
        self._traffic.new_workspaces.clear()

    def demotion(self) -> None:
        """Under traffic. The old primaries stay up, read-only, and keep their connections."""
        play, seconds = self._play, self._play.story.storm_seconds
        sending = play.pool.submit(play.send, self._traffic, self._webhooks, seconds)
        self._stage.patience.pause(seconds / 4)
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
        play, traffic = self._play, self._traffic
        self._call("PUT", "leaver", {"workspaces": ["leaver.0"]})
        self.redis.lag()
        play.send(Traffic(posted=traffic.posted), self._webhooks[::2])
        self._call("DELETE", "leaver")
        self._stage.settle(self.now)
        lost = Traffic(recorded=traffic.recorded, consumed=traffic.consumed)
        with self._workers_frozen():
            play.sender.send(lost, self._webhooks[1::2])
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
        play, stage = self._play, self._stage
        self._limit_memory(FREE_BYTES)
        stage.patience.pause(3)  # Workers look at `maxmemory` each second.
        stage.processes.stop_workers()
        while len(taken := self._consume_until_refused(1000)) == 1000:
            play.model.acknowledge(taken)
        play.model.acknowledge(taken)
        self._expect_named("backlog_full")
        # The backlog's bound has left room for some. `Sender` would wait for ever on a refusal.
        early, late = self._webhooks[:50], self._webhooks[50:]
        url = str(stage.receiver.base_url.join("/webhooks/stripe"))
        self._expect("full", "webhooks' answers", {200}, set(stage.stripe.deliver(url, early)))

        # Stripe's repeats take the rest. Buffers come and go, so the limit is put clear of them.
        while set(stage.stripe.deliver(url, early)) == {200}:
            stage.patience.pause(0, "Redis to fill")
        self._limit_memory(-FREE_BYTES // 20)
        self._expect_named("redis_full")
        self._expect_fault("memory", "maxmemory")
        self._expect("full", "a webhook's answer", [503], stage.stripe.deliver(url, early[:1]))
        stage.processes.start_workers()
        with self._timed():
            play.send(Traffic(), late)
        self._expect_alerts()
        self._limit_memory(50 * FREE_BYTES)
        play.send(self._traffic, [])

    @contextmanager
    def _timed(self) -> Iterator[None]:
        """Until the gate agrees with the model, new work is counted, and `/healthz` is content."""
        play, stage, began = self._play, self._stage, monotonic()
        stage.follow()
        yield
        self._call("PUT", PROMOTED, {})
        play.send(Traffic(posted=self._consumable(5), consumed=self._consumable(5)), [])
        play.model.settle(self.now, stage.stripe.all("subscription"), stage.stripe.all("invoice"))
        while (wrong := self._wrong()) and monotonic() - began < 3 * RIGHT_SECONDS:
            stage.patience.pause(0.2)
        took = self.seconds[self._name] = round(monotonic() - began, 1)
        self._expect(self._name, f"wrong after {took} s", [], wrong[:3])
        self._expect("recovery", f"{self._name} took {took} s", True, took <= RIGHT_SECONDS)
        play.say(f"{self._name}: right again after {took} s")

    def _wrong(self) -> list[str]:
        """Asking after every account takes a core from tallyd, so that waits until none is known."""
        if cause := self._cause():
            return [cause]
        differences = partial(self._play.checker.gate_differences, self.now)
        self._behind = (self._behind and differences(self._behind)) or differences()
        return list(self._behind.values())

    @contextmanager
    def _lost_span(self, *pairs: PostgresPair | RedisPair) -> Iterator[None]:
        """Work that tallyd finishes, and that the replicas never hear of."""
        stage = self._stage
        stage.cli("wait", "--timeout", "150")
        for pair in pairs:
            pair.replicate()
            pair.lag()
        mails, events = len(stage.resend.emails), len(stage.app.events)
        self._play.sender.send(self._traffic, self._webhooks)
        self._call("PUT", "latecomer", {"workspaces": ["latecomer.0"]})
        self._call("POST", f"{PROMOTED}/assign-plan", {"plan": "large", "reason": "a deal"})
        self._call("DELETE", ERASED)
        stage.cli("wait", "--timeout", "150")
        self._expect(
            "coverage", "lost plan", "large", stage.gate.entitlements(f"{PROMOTED}.0").plan
        )
        # The record of sending these is lost with their cause, so they are due once more.
        del stage.resend.emails[mails:], stage.app.events[events:]
        yield

    def _after_lost_span(self) -> None:
        self._expect_gone("latecomer.0")
        self._expect_alerts("postgres_went_back")
        self._send_again(self._traffic)

    def _send_again(self, lost: Traffic) -> None:
        """First checks that exactly this is missing. An app that kept its events can do the same."""
        play, known = self._play, len(self._play.model.events)
        self._stage.settle(self.now)
        play.checker.raw_events()
        play.send(Traffic(posted=lost.posted + lost.recorded + lost.consumed), [])
        self.lost[self._name] = len(play.model.events) - known

    def _consumable(self, count: int) -> list[Event]:
        return self._play.usage.uncapped(self._steady, self.now, count)

    def _consume_until_refused(self, most: int) -> list[Event]:
        taken: list[Event] = []
        for event in self._consumable(most):
            id, workspace, meter, quantity, at, _ = event
            while not self._stage.gate.consume(workspace, meter, quantity, id=id, at=iso(at)):
                if self._cause():
                    return taken
                self._stage.patience.pause(0.1, "the gate")
            taken.append(event)
        return taken

    def _limit_memory(self, free: int) -> None:
        info = redis_command(self.redis.primary, "INFO", "memory")
        used = info["used_memory"] - info["mem_not_counted_for_evict"]
        redis_command(self.redis.primary, "CONFIG", "SET", "maxmemory", used + free)

    def _workers_frozen(self) -> AbstractContextManager[None]:
        return frozen(*(worker.child.pid for worker in self._stage.processes.workers))

    def _call(self, method: str, path: str, body: Json | None = None) -> None:
        self._play.sender.request(self._stage.api, method, f"/v1/accounts/{path}", body)

    def _cause(self) -> str | None:
        cause: str | None = self._stage.api.get("/healthz").json().get("cause")
        return cause

    def _expect_named(self, cause: str) -> None:
        """An open connection may lead to the old server once or twice more."""
        deadline = monotonic() + 10
        while (found := self._cause()) != cause and monotonic() < deadline:
            self._stage.patience.pause(0.2)
        self._expect("health", f"/healthz in {self._name}", cause, found)

    def _expect_fault(self, check: str, words: str) -> None:
        findings = self._stage.cli("doctor", exit_codes=(1,))
        said = [f["message"] for f in findings if (f["check"], f["level"]) == (check, "fault")]
        self._expect("health", f"doctor says {words!r}: {said}", True, words in " ".join(said))

    def _expect_gone(self, workspace: str) -> None:
        self._expect(
            self._name, workspace, "unknown_workspace", self._stage.gate.check(workspace).error
        )

    def _expect_alerts(self, *kinds: str) -> None:
        keys = [each["key"] for each in self._stage.cli("alerts") if "went_back" in each["key"]]
        self._expect("alerts", self._name, {*kinds}, {key.partition(":")[0] for key in keys})
        for key in keys:
            self._stage.cli("alerts", "dismiss", key)
