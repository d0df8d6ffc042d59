"""tallyd's processes, under a supervisor that replaces killed workers, and the run's deadline."""

import signal
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import TypeVar

T = TypeVar("T")
WORKERS = 3
STOP_SECONDS = 30


class Stuck(Exception):
    """The run cannot go on."""


class Deadline:
    """One deadline for every wait in a run."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._ends_at = seconds, monotonic() + seconds
        self._ended = threading.Event()
        self._reason = ""

    def end(self, reason: str = "The run has ended.") -> None:
        """Ends the run: every thread's wait raises."""
        self._reason = self._reason or reason
        self._ended.set()

    def pause(self, seconds: float, what: str = "a pause") -> None:
        if self._ended.wait(max(seconds, 0)):
            raise Stuck(self._reason)
        if monotonic() > self._ends_at:
            raise Stuck(f"The run's {self._seconds:g} s ran out while waiting for {what}.")

    def until(self, what: str, condition: Callable[[], T | None], every: float = 0.2) -> T:
        self.pause(0, what)
        while not (result := condition()):
            self.pause(every, what)
        return result


class Process:
    def __init__(self, command: str, variables: dict[str, str], folder: Path, log: Path) -> None:
        self.command, self.log = command, log
        self.signalled: tuple[signal.Signals, float] | None = None
        self._ready = False
        with log.open("w") as output:
            self.child = subprocess.Popen(
                [sys.executable, "-m", "chaos.launcher", command],
                env=variables,
                cwd=folder,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    @property
    def ready(self) -> bool:
        self._ready = self._ready or f"{self.command} started" in self.log.read_text()
        return self._ready and not self.signalled and self.child.poll() is None

    def send(self, number: signal.Signals) -> None:
        self.signalled = number, monotonic()
        self.child.send_signal(number)


class Processes:
    def __init__(
        self, variables: dict[str, str], folder: Path, logs: Path, deadline: Deadline
    ) -> None:
        self._variables, self._folder, self._logs = variables, folder, logs
        self._deadline = deadline
        self._lock = threading.RLock()
        self._running: list[Process] = []
        self._started = self._wanted = 0
        # By signal, or by the launcher's crash point.
        self.kills: Counter[str] = Counter()
        self.killed_at: list[float] = []
        self.workers_since = monotonic()
        for name in ("armed", "sprung"):
            (folder / name).mkdir()

    def start(self, command: str, **variables: str) -> None:
        with self._lock:
            self._started += 1
            log = self._logs / f"{self._started:02}-{command}.log"
            self._running.append(Process(command, self._variables | variables, self._folder, log))

    @property
    def workers(self) -> list[Process]:
        with self._lock:
            return [each for each in self._running if each.command == "worker"]

    def start_workers(self) -> None:
        self._wanted, self.workers_since = WORKERS, monotonic()

    def wait_until_ready(self) -> None:
        self._deadline.until(
            "the processes to start",
            lambda: len(self.workers) == self._wanted and all(p.ready for p in self._running),
        )

    def stop_workers(self) -> None:
        self.wait_until_ready()
        with self._lock:
            self._wanted = 0
            for worker in self.workers:
                worker.send(signal.SIGTERM)
        self._deadline.until("the workers to stop", lambda: not self.workers)

    def arm(self, place: str) -> bool:
        """Arms a crash point. Returns False if it is still armed."""
        try:
            (self._folder / "armed" / place).touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def supervise(self) -> None:
        with self._lock:
            for process in list(self._running):
                if process.child.poll() is not None:
                    self._running.remove(process)
                    self._reap(process)
                elif process.signalled and monotonic() - process.signalled[1] > STOP_SECONDS:
                    raise Stuck(f"A worker outlived SIGTERM by {STOP_SECONDS} s: {process.log}")
            while len(self.workers) < self._wanted:
                self.start("worker")

    def trap_of(self, process: Process) -> Path | None:
        return next((self._folder / "sprung").glob(f"{process.child.pid}.*"), None)

    def _reap(self, process: Process) -> None:
        process.child.communicate()
        code, sent = process.child.returncode, process.signalled and process.signalled[0]
        sprung = self.trap_of(process)
        if code == -signal.SIGKILL and (sprung or sent == signal.SIGKILL):
            self.kills[sprung.suffix[1:] if sprung else "SIGKILL"] += 1
            self.killed_at.append(monotonic())
        elif code == 0 and sent == signal.SIGTERM:
            self.kills["SIGTERM"] += 1
        else:
            raise Stuck(f"A {process.command} exited by itself, with code {code}: {process.log}")

    def close(self) -> None:
        with self._lock:
            self._wanted = 0
            for process in self._running:
                process.child.kill()
                process.child.communicate()
