"""The sandbox's loopback server, with a request log and injected faults."""

import time
import traceback
from collections import deque

from tallyd_sandbox.server import LoopbackServer

from .faults import Faults


class StandIn(Faults, LoopbackServer):
    """A logged request also has its `fault`, and its `status` once a reply has been sent."""

    def __init__(self, rate_limit=None):
        Faults.__init__(self)
        LoopbackServer.__init__(self)
        self.requests = []
        self.rate_limit = rate_limit
        self.rate_limit_violations = 0
        self._admitted = deque()
        self._in_flight = {}  # idempotency key -> the hanging request that holds it
        self._crashes = []

    def __exit__(self, *exc_info):
        super().__exit__(*exc_info)
        if self._crashes:
            raise AssertionError(f"{type(self).__name__} crashed:\n{self._crashes[0]}")

    def calls(self, method=None, path=""):
        """The logged requests with this method whose path starts with `path`."""
        with self.lock:
            return [
                r for r in self.requests if method in (None, r.method) and r.path.startswith(path)
            ]

    def wait_for(self, predicate, timeout=30):
        """Block until `predicate()` is true, looking again after each request; return its value."""
        with self.lock:
            if result := self.lock.wait_for(predicate, timeout):
                return result
        raise TimeoutError(f"{type(self).__name__} did not see what was awaited in {timeout} s")

    def is_concurrent(self, request):
        return self._in_flight.get(request.idempotency_key, request) is not request

    def _over_limit(self, now):
        if self.rate_limit is None:
            return False
        while self._admitted and self._admitted[0] <= now - 1:
            self._admitted.popleft()
        if len(self._admitted) >= self.rate_limit:
            self.rate_limit_violations += 1
            return True
        self._admitted.append(now)
        return False

    def exchange(self, request):
        request.status = request.fault = None
        key = request.idempotency_key
        with self.lock:
            self.requests.append(request)
            self.lock.notify_all()
            if self._over_limit(request.at):
                request.status = 429
                return self.failure(429, request)
            request.fault, seconds, released = self.draw_fault(request)
            if isinstance(request.fault, int):
                request.status = request.fault
                return self.failure(request.fault, request)
            if request.fault == "hang" and key:
                self._in_flight.setdefault(key, request)
        if request.fault == "hang":
            self._pause(seconds, released)
        with self.lock:
            try:
                reply = self.answer(request)
            except Exception:
                self._crashes.append(traceback.format_exc())
                reply = self.failure(500, request)
            if self._in_flight.get(key) is request:
                del self._in_flight[key]
            self.lock.notify_all()
            if request.fault == "lose":
                return None
            request.status = reply.status
        if request.fault == "slow_reply":
            self._pause(seconds, released)
        return reply

    def _pause(self, seconds, released):
        end = time.monotonic() + seconds
        while not self._stopping.is_set() and (left := end - time.monotonic()) > 0:
            if released.wait(min(left, 0.1)):
                return
