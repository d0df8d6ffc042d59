"""The bounded buffer behind `record`, and the thread that sends it to Redis."""

import atexit
import functools
import logging
import multiprocessing.util
import os
import threading
import time
import weakref
from collections import deque

from tallyd_client import replies, scripts
from tallyd_client.connection import REDIS_ERRORS, ScriptRunner
from tallyd_client.events import Event, encode, entries
from tallyd_client.requests import CallerOptions, Request

FLUSH_SECONDS = 0.05
RETRY_SECONDS = 0.5
BATCH = 2000
_NOT_ENFORCING = CallerOptions(enforce="0", limit_rates="0", unsent="")

# With the real time at which it was added, in microseconds.
_Entry = tuple[Event | None, int, Request | None]

log = logging.getLogger("tallyd_client")
_recorders: "weakref.WeakSet[Recorder]" = weakref.WeakSet()
# By process id, so that no child inherits a lock that is taken.
_fork_locks: dict[int, threading.Lock] = {}


class Recorder:
    def __init__(self, url: str, timeout: float, capacity: int) -> None:
        self._runner = ScriptRunner(url, timeout)
        self._capacity = capacity
        self._offset = 0
        self._reset()
        _recorders.add(self)

    def _reset_if_forked(self) -> None:
        """Resets in a forked child. Servers that fork in C pass over `os.register_at_fork`."""
        if self._pid != (pid := os.getpid()):
            with _fork_locks.setdefault(pid, threading.Lock()):
                if self._pid != pid:
                    self._reset()

    def _reset(self) -> None:
        """Starts empty. After a fork the parent sends its own buffer, with its thread and locks."""
        self._buffer: deque[_Entry] = deque()
        # How many events have been added, and how many of those have left the buffer.
        self._added = self.sent = 0
        self._send_lock = threading.Lock()
        self._count_lock = threading.Lock()
        self._wake = threading.Event()
        self._thread: threading.Thread | None = None
        self._next_log = 0.0
        self._dropped = 0
        self._pid = os.getpid()

    @property
    def dropped(self) -> int:
        self._reset_if_forked()
        return self._dropped

    def add(self, event: Event | None, allowed: Request | None = None) -> int:
        """Buffers an entry: its number, or 0 if dropped. `allowed` is a request to replay in Redis."""
        self._reset_if_forked()
        if len(self._buffer) >= self._capacity:
            if event:
                self.drop(1, "the buffer is full")
            return 0
        with self._count_lock:
            self._buffer.append((event, time.time_ns() // 1000, allowed))
            self._added = number = self._added + 1
        if self._thread is None:
            self._start()
        if len(self._buffer) >= BATCH:
            self._wake.set()
        return number

    def sync_clock(self, seconds: int) -> None:
        """Notes the product's time from the last reply, in case Redis has lost the test clock."""
        offset = seconds * 10**6 - time.time_ns() // 1000
        if abs(offset - self._offset) > 60 * 10**6:
            self._offset = offset + 10**6

    def drop(self, count: int, reason: str) -> None:
        self._reset_if_forked()
        with self._count_lock:
            self._dropped += count
            due = time.monotonic() >= self._next_log
            if due:
                self._next_log = time.monotonic() + 1
        if due:
            log.error("Usage dropped (%d so far): %s", self._dropped, reason)

    def _start(self) -> None:
        with self._count_lock:
            if self._thread is not None:
                return
            self._thread = threading.Thread(target=self._run, name="tallyd-record", daemon=True)
        # A multiprocessing child leaves without running atexit, but does run these.
        _flush_when_child_exits(os.getpid())
        try:
            self._thread.start()
        except RuntimeError:
            self._thread = None  # No thread can start now; the next event or the exit sends it.

    def _run(self) -> None:
        idle_since = time.monotonic()
        while time.monotonic() - idle_since < 5:
            self._wake.wait(FLUSH_SECONDS)
            self._wake.clear()
            if self._buffer:
                if not self.flush():
                    time.sleep(RETRY_SECONDS)
                idle_since = time.monotonic()
        self._thread = None
        if self._buffer:
            self._start()

    def flush(self) -> bool:
        """Sends the buffer. Events leave it only once Redis has them."""
        self._reset_if_forked()
        with self._send_lock:
            for _ in range(0, len(self._buffer), BATCH):
                batch = [self._buffer[i] for i in range(min(len(self._buffer), BATCH))]
                try:
                    if not self._send(batch):
                        return False
                except REDIS_ERRORS:
                    return False
                for _ in batch:
                    self._buffer.popleft()
                self.sent += len(batch)
        return True

    def _send(self, batch: list[_Entry]) -> bool:
        if (offset := self._runner.run(scripts.CLOCK_OFFSET)) is not None:
            self._offset = int(offset)
        events = []
        for event, stamp, allowed in batch:
            micros = stamp + self._offset
            error = allowed and self._replay(allowed, micros)
            if error == "backlog_full":
                return False
            if event and (error or not allowed):
                events.append(event._replace(at=micros) if event.at is None else event)
        received = str(time.time_ns() // 1000 + self._offset)
        lists = map(encode, entries(events))
        return not events or self._runner.run(scripts.APPEND, ("", received, *lists)) == "1"

    def _replay(self, allowed: Request, micros: int) -> str:
        """Replays what the fallback allowed, so that it and its id count at once, with no worker.

        Returns the error, if Redis would not take it so.
        """
        arguments = _NOT_ENFORCING + allowed.dated(micros)
        text = self._runner.run(scripts.GATE_SCRIPTS[allowed.kind], arguments)
        return "unavailable" if text is None else replies.head(text).error

    def close(self) -> None:
        if not (self.flush() or self.flush()):
            with self._send_lock:
                count = sum(event is not None for event, _, _ in self._buffer.copy())
                self.sent += len(self._buffer)
                self._buffer.clear()
            if count:
                self._next_log = 0.0
                self.drop(count, "it could not be written to Redis before the gate closed")
        self._runner.close()


def _close_all() -> None:
    for recorder in list(_recorders):
        recorder.close()


@functools.cache
def _flush_when_child_exits(pid: int) -> None:
    multiprocessing.util.Finalize(None, _close_all, exitpriority=0)


atexit.register(_close_all)
