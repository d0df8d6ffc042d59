"""What `Gate` and `AsyncGate` share: everything but the I/O."""

import os
from collections.abc import Generator, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Literal, Self, TypedDict, Unpack

from tallyd_client import replies, requests
from tallyd_client.answers import Decision, Entitlements, from_seconds
from tallyd_client.breaker import CircuitBreaker
from tallyd_client.events import Id, InvalidEvent, Quantity, make_event
from tallyd_client.fallback import Fallback
from tallyd_client.recorder import Recorder
from tallyd_client.replies import CALLER_ERRORS, Reply
from tallyd_client.requests import CallerOptions, Consume, Release, Request, Settle
from tallyd_client.scripts import GATE_SCRIPTS, Script

_POLICIES = ("last_answer", "allow", "refuse")
_DEFERRED = "Redis is unavailable, so this process will send this when Redis is back."
_STALE = "Redis is unavailable, so this decision is based on one from the last minute."


class Options(TypedDict, total=False):
    timeout: float
    on_unavailable: Literal["last_answer", "allow", "refuse"]
    buffer_size: int
    enforce: bool
    rate_limits: bool


def _env_flag(variable: str) -> bool:
    return os.environ.get(variable, "").strip().lower() not in {"0", "false", "f", "no", "n", "off"}


class BaseGate:
    def __init__(self, url: str, **options: Unpack[Options]) -> None:
        if unknown := options.keys() - Options.__annotations__.keys():
            raise TypeError(f"unknown options: {', '.join(sorted(unknown))}")
        self._policy = options.get("on_unavailable", "last_answer")
        if self._policy not in _POLICIES:
            raise ValueError(f"on_unavailable must be one of {_POLICIES}, not {self._policy!r}")
        enforce = options.get("enforce", _env_flag("TALLYD_ENFORCE"))
        rate_limits = options.get("rate_limits", _env_flag("TALLYD_RATE_LIMITS"))
        self._caller = CallerOptions(f"{enforce:d}", f"{rate_limits:d}", "")
        self._enforcing = f"{enforce:d}"
        self._timeout = options.get("timeout", 0.5)
        self._breaker = CircuitBreaker()
        self._recorder = Recorder(url, max(self._timeout, 2), options.get("buffer_size", 100_000))
        self._fallback = Fallback(self._recorder)

    @classmethod
    def from_url(cls, url: str, **options: Unpack[Options]) -> Self:
        """A gate on tallyd's Redis. It connects at the first call."""
        return cls(url, **options)

    @property
    def dropped(self) -> int:
        """How many events this process could not keep."""
        return self._recorder.dropped

    def record(
        self,
        workspace: Id,
        meter: str,
        quantity: Quantity = 1,
        *,
        id: Id | None = None,
        at: datetime | str | None = None,
        user: Id | None = None,
        metadata: Mapping[str, object] | None = None,
    ) -> "Recorded":
        """Counts usage that has already happened. Never refuses, raises or blocks."""
        try:
            try:
                event = make_event(workspace, meter, quantity, id, at, user, metadata)
            except InvalidEvent as error:
                # Nobody is there to be refused, and metadata is not worth the usage.
                note = {"metadata_left_out": str(error)}
                event = make_event(workspace, meter, quantity, id, at, user, note)
            self._recorder.add(event)
        except Exception as error:
            self._recorder.drop(1, str(error))
        return _RECORDED

    def _script_call(self, request: Request) -> tuple[Script, tuple[str, ...]] | None:
        """The script and its arguments, or None if Redis is not to be asked."""
        if isinstance(request.arguments, Settle):
            request.arguments = self._fallback.with_user(request.arguments)
        unsent = self._fallback.unsent_units(request)
        if unsent is None or not self._breaker.allows():
            return None
        caller = self._caller._replace(unsent=unsent) if unsent else self._caller
        return GATE_SCRIPTS[request.kind], caller + request.arguments

    def _decide(self, request: Request, text: str | None) -> Decision:
        """The decision from Redis's reply, or from the fallback if `text` is None."""
        if text is None or (reply := replies.head(text)).error == "unavailable":
            return self._decide_without_redis(request)
        is_plain_sum = reply.kind == "sum" and not (reply.error or reply.held or reply.weight)
        if is_plain_sum and isinstance(request.arguments, Consume):
            # The usual case. The general path below adds 3% to a call (`python -m bench gate`).
            self._enforcing = reply.enforce
            self._fallback.store_sum(request.arguments, reply, text)
            used, limit = int(reply.used), int(reply.limit) if reply.limit else None
            resets_at = from_seconds(reply.resets)
            return Decision(True, reply.band, None, None, reply.meter, used, limit, resets_at)
        if reply.error not in CALLER_ERRORS:
            self._fallback.store(request, reply, text)
        if request.kind != "rate_limit":
            self._enforcing = reply.enforce
        decision = replies.decision(request, reply)
        # With enforcement off an error allows too, and a settle is always allowed.
        if reply.error not in ("", "id_reused") and decision.allowed and (event := request.event):
            self._recorder.add(event)
        return decision

    def _decide_without_redis(self, request: Request) -> Decision:
        unavailable = Reply("unavailable", self._enforcing)
        if isinstance(args := request.arguments, Settle | Release):
            cached = self._fallback.end_hold(request, args)
            decision = replies.decision(request, cached or Reply("unavailable"))
            decision.warning = _DEFERRED if cached else None
            return decision
        if self._policy == "allow":
            if event := request.event:
                self._recorder.add(event)
            return Decision(
                True, warning="Redis is unavailable, and this gate is set to fail open."
            )
        cached = self._fallback.reply_to(request) if self._policy == "last_answer" else None
        reply = cached or unavailable
        decision = replies.decision(request, reply)
        if cached:
            decision.warning = _STALE
        # With enforcement off, an error allows too.
        if reply.error and decision.allowed and (event := request.event):
            self._recorder.add(event)
        return decision

    def _release_later(self, workspace: Id, meter: str, id: Id) -> None:
        """Queues a release, for a caller that was interrupted and cannot wait for Redis."""
        with suppress(InvalidEvent):
            self._decide_without_redis(requests.release(workspace, meter, id))

    def _to_entitlements(self, request: Request, text: str | None) -> Entitlements:
        if text is not None and (reply := replies.head(text)).error != "unavailable":
            self._fallback.store(request, reply, text)
            return replies.entitlements(request, text)
        if self._policy != "refuse" and (cached := self._fallback.entitlements(request)):
            return replies.entitlements(request, cached, _STALE)
        return replies.entitlements(request, "unavailable")


class Recorded:
    """What `record` returns. Awaiting it does nothing, so async code may await it or not."""

    def __await__(self) -> Generator[None, None, None]:
        yield from ()


_RECORDED = Recorded()


def invalid_request(error: InvalidEvent) -> Decision:
    return Decision(False, error="invalid_request", message=str(error))
