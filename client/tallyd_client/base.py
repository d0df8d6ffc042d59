"""What `Gate` and `AsyncGate` share: all but the waiting."""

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


def _switch(variable: str) -> bool:
    return os.environ.get(variable, "").strip().lower() not in {"0", "false", "f", "no", "n", "off"}


class BaseGate:
    def __init__(self, url: str, **options: Unpack[Options]) -> None:
        if unknown := options.keys() - Options.__annotations__.keys():
            raise TypeError(f"unknown options: {', '.join(sorted(unknown))}")
        self._policy = options.get("on_unavailable", "last_answer")
        if self._policy not in _POLICIES:
            raise ValueError(f"on_unavailable must be one of {_POLICIES}, not {self._policy!r}")
        enforce = options.get("enforce", _switch("TALLYD_ENFORCE"))
        rate_limits = options.get("rate_limits", _switch("TALLYD_RATE_LIMITS"))
        self._asker = CallerOptions(f"{enforce:d}", f"{rate_limits:d}", "")
        self._enforcing = f"{enforce:d}"
        self._timeout = options.get("timeout", 0.5)
        self._breaker = CircuitBreaker()
        self._recorder = Recorder(url, max(self._timeout, 2), options.get("buffer_size", 100_000))
        self._memory = Fallback(self._recorder)

    @classmethod
    def from_url(cls, url: str, **options: Unpack[Options]) -> Self:
        """A gate on tallyd's Redis. It connects at the first question."""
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

    def _call(self, question: Request) -> tuple[Script, tuple[str, ...]] | None:
        """The script and its arguments, or None if Redis is not to be asked."""
        if isinstance(question.arguments, Settle):
            question.arguments = self._memory.with_user(question.arguments)
        unsent = self._memory.unsent(question)
        if unsent is None or not self._breaker.allows():
            return None
        asker = self._asker._replace(unsent=unsent) if unsent else self._asker
        return GATE_SCRIPTS[question.kind], asker + question.arguments

    def _decide(self, question: Request, text: str | None) -> Decision:
        """`text` is Redis's reply, or None if it gave none."""
        if text is not None and text[0] == "|" and isinstance(asked := question.arguments, Consume):
            fields = text.split("|", replies.SEPARATORS)
            _, self._enforcing, _, _, band, meter, used, limit, _, resets, start, kind = fields[:12]
            # Counted against one quota with no holds, as nearly all are: this makes no `Reply`.
            if kind == "sum" and not (fields[13] or fields[16]):
                self._memory.keep_sum(asked, (fields[17], meter, start, ""), text)
                most = int(limit) if limit else None
                return Decision(
                    True, band, None, None, meter, int(used), most, from_seconds(resets)
                )
        if text is None or (reply := replies.head(text)).error == "unavailable":
            return self._decide_alone(question)
        if reply.error not in CALLER_ERRORS:
            self._memory.keep(question, reply, text)
        if question.kind != "rate_limit":
            self._enforcing = reply.enforce
        decision = replies.decision(question, reply)
        # With enforcement off an error allows too, and a settle is always allowed.
        if reply.error not in ("", "id_reused") and decision.allowed and (event := question.event):
            self._recorder.add(event)
        return decision

    def _decide_alone(self, question: Request) -> Decision:
        unavailable = Reply("unavailable", self._enforcing)
        if isinstance(asked := question.arguments, Settle | Release):
            kept = self._memory.end_hold(question, asked)
            decision = replies.decision(question, kept or Reply("unavailable"))
            decision.warning = _DEFERRED if kept else None
            return decision
        if self._policy == "allow":
            if event := question.event:
                self._recorder.add(event)
            return Decision(
                True, warning="Redis is unavailable, and this gate is set to fail open."
            )
        recalled = self._memory.answer(question) if self._policy == "last_answer" else None
        reply = recalled or unavailable
        decision = replies.decision(question, reply)
        if recalled:
            decision.warning = _STALE
        # With enforcement off, an error allows too.
        if reply.error and decision.allowed and (event := question.event):
            self._recorder.add(event)
        return decision

    def _release_later(self, workspace: Id, meter: str, id: Id) -> None:
        """Queues a release, for a caller that was interrupted and cannot wait for Redis."""
        with suppress(InvalidEvent):
            self._decide_alone(requests.release(workspace, meter, id))

    def _entitle(self, question: Request, text: str | None) -> Entitlements:
        if text is not None and (reply := replies.head(text)).error != "unavailable":
            self._memory.keep(question, reply, text)
            return replies.entitlements(question, text)
        if self._policy != "refuse" and (kept := self._memory.entitlements(question.workspace)):
            return replies.entitlements(question, kept, _STALE)
        return replies.entitlements(question, "unavailable")


class Recorded:
    """What `record` returns. Awaiting it does nothing, so async code may await it or not."""

    def __await__(self) -> Generator[None, None, None]:
        yield from ()


_RECORDED = Recorded()


def invalid_request(error: InvalidEvent) -> Decision:
    return Decision(False, error="invalid_request", message=str(error))
