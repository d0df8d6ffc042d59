"""The faults: of workers, of the two servers, and of the services that tallyd calls."""

import os
import random
import signal
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from itertools import cycle

import psutil

from chaos.config import Round, RunConfig
from chaos.launcher import CRASH_POINTS
from chaos.rig.environment import Environment

# Longer than tallyd waits for any of the three.
LONG_HANG_SECONDS = 17
_FAULTS = (429, 500, "hang", "lose")


@contextmanager
def frozen(*pids: int) -> Iterator[None]:
    """Suspends processes with their children: each of Postgres's connections is a process."""
    stopped = []
    try:
        for pid in pids:
            stopped.append(parent := psutil.Process(pid))
            parent.suspend()
            for child in parent.children():
                stopped.append(child)
                with suppress(psutil.NoSuchProcess):
                    child.suspend()
        yield
    finally:
        for process in stopped:
            with suppress(psutil.NoSuchProcess):
                process.resume()


class FaultInjector:
    def __init__(
        self, env: Environment, config: RunConfig, pool: Executor, rng: random.Random
    ) -> None:
        self._env, self._config, self._pool, self._rng = env, config, pool, rng
        ways = [*CRASH_POINTS, "SIGKILL", "SIGTERM"]
        self._ways = cycle(rng.sample(ways, len(ways)))
        self._services = {"stripe": env.stripe, "resend": env.resend, "app": env.app}
        self.server_faults: list[str] = []
        # Resend gets few calls, and one 429 from Stripe pauses every worker for a second.
        for service, rates in (
            (env.stripe, (0.002, 0.02, 0.005, 0.02)),
            (env.resend, (0.05, 0.05, 0.05, 0.1)),
            (env.app, (0.01, 0.01, 0.002, 0.01)),
        ):
            service.chaos(rng.random(), dict(zip(_FAULTS, rates, strict=True)), hang_seconds=1)
            # So that the shortest run meets each of them too.
            service.lose_next()
            service.fail_next(429)
            service.fail_next(500)
            service.hang_next(1)

    def begin(self, round: Round, opening: Callable[[], None]) -> list[Future[None]]:
        """Starts a round's faults. `opening` makes the round's scheduled jobs run."""
        if round.long_hangs:
            for service in self._services.values():
                service.hang_next(LONG_HANG_SECONDS, skip=2)
        kills = [(next(self._ways), self._rng.random()) for _ in range(round.kills)]
        # Most scheduled runs are over in the first moments, so their trap is set beforehand.
        early = next((kill for kill in kills if kill[0] == "after_run_before_record"), None)
        if early and self._env.processes.arm(early[0]):
            kills.remove(early)
        opening()
        return [
            self._pool.submit(self._kill, kills),
            self._pool.submit(self._trouble_servers, round.server_faults, self._rng.random()),
        ]

    def heal(self) -> None:
        for service in self._services.values():
            service.heal()

    def service_faults(self) -> dict[str, dict[str, int]]:
        counts = {
            name: Counter(request.fault for request in service.calls())
            for name, service in self._services.items()
        }
        return {
            name: {"calls": count.total()} | {str(fault): count[fault] for fault in _FAULTS}
            for name, count in counts.items()
        }

    def _kill(self, kills: list[tuple[str, float]]) -> None:
        processes, deadline = self._env.processes, self._env.deadline
        for way, roll in kills:
            if way not in CRASH_POINTS or not processes.arm(way):
                self._signal(signal.SIGTERM if way == "SIGTERM" else signal.SIGKILL, roll)
            deadline.pause(2 * roll * self._config.fault_seconds / len(kills))

    def _signal(self, number: signal.Signals, roll: float) -> None:
        """A worker that was dying in a trap already does not count, so another is chosen."""
        processes, deadline = self._env.processes, self._env.deadline
        while True:
            ready = deadline.until("a worker", lambda: [w for w in processes.workers if w.ready])
            (worker := ready[int(roll * len(ready))]).send(number)
            if not processes.trap_of(worker):
                return

    def _trouble_servers(self, faults: tuple[str, ...], roll: float) -> None:
        env = self._env
        for fault in faults:
            env.deadline.pause((0.05 + roll / 10) * self._config.fault_seconds)
            server = env.valkey if fault.endswith("redis") else env.postgres
            if fault.startswith("freeze"):
                with frozen(server.pid):
                    env.deadline.pause(self._config.freeze_seconds)
            else:
                if server is env.postgres:
                    # No checkpoint: it has to recover, as after a crash.
                    os.kill(server.pid, signal.SIGQUIT)
                server.stop()
                env.deadline.pause(1)
                server.start()
            self.server_faults.append(fault)
