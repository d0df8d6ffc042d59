"""Gates for an app's own tests. They need no server, count nothing and know no billing rule."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple, Self, Unpack

from tallyd_client import requests
from tallyd_client.answers import Decision, Entitlements
from tallyd_client.async_gate import AsyncGate
from tallyd_client.base import Options, Recorded, invalid_request
from tallyd_client.events import (
    Id,
    InvalidEvent,
    Quantity,
    check_identifier,
    check_workspace,
    make_event,
)
from tallyd_client.gate import Gate
from tallyd_client.requests import Request


class Call(NamedTuple):
    """`workspace` is text, whatever it was given as. `arguments` leaves out those that are None."""

    method: str
    workspace: str
    arguments: dict[str, Any]


def _user(user: object) -> str | None:
    return None if user is None or user == "" else check_identifier("user", user)


class _Fake:
    def __init__(self, entitlements: Entitlements | None = None) -> None:
        self.calls: list[Call] = []
        self._entitlements = entitlements
        self._refusals: list[tuple[dict[str, str], Decision]] = []
        self._dropped = 0

    @classmethod
    def from_url(cls, url: str, **options: Unpack[Options]) -> Self:
        """So that the class can stand in for the real one. The arguments are ignored."""
        return cls()

    @property
    def dropped(self) -> int:
        return self._dropped

    def refuse(
        self,
        error: str = "quota_exceeded",
        *,
        workspace: Id | None = None,
        meter: str | None = None,
        feature: str | None = None,
        resource: str | None = None,
        bucket: str | None = None,
        user: Id | None = None,
        refused_by: dict[str, str] | None = None,
    ) -> None:
        """Refuses the questions that name all that is given here. The newest refusal wins.

        `refused_by` is put in the decision. As with the real gate, `settle` and `release` pass.
        """
        message = f"The fake gate refuses this: {error}."
        refusal = Decision(False, error=error, message=message, refused_by=refused_by)
        if refusal.http_status in (200, 422):
            raise ValueError(f"{error!r} is not one of the gate's refusals, such as 'rate_limited'")
        if error == "quota_exceeded":
            refusal.status = "hard_limit"
        if refusal.http_status in (429, 503):
            refusal.retry_after = 60
        names = {"meter": meter, "feature": feature, "resource": resource, "bucket": bucket}
        names["workspace"] = None if workspace is None else check_workspace(workspace)
        names["user"] = _user(user)
        self._refusals.insert(0, ({k: v for k, v in names.items() if v is not None}, refusal))

    def allow(self) -> None:
        """Takes back every refusal."""
        self._refusals.clear()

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
    ) -> Recorded:
        try:
            make_event(workspace, meter, quantity, id, at, user)
        except InvalidEvent:
            self._dropped += 1
        else:
            self._note("record", make_event, workspace, meter, quantity, id, at, user, metadata)
        return Recorded()

    def _note(self, method: str, takes: Callable[..., object], *arguments: object) -> Call:
        named = inspect.signature(takes).bind(*arguments).arguments
        workspace = check_workspace(named.pop("workspace"))
        call = Call(method, workspace, {k: v for k, v in named.items() if v is not None})
        self.calls.append(call)
        return call

    def _answer(self, put: Callable[..., Request], *arguments: object) -> Decision:
        try:
            question = put(*arguments)
        except InvalidEvent as error:
            return invalid_request(error)
        call = self._note(put.__name__, put, *arguments)
        asked = call.arguments | {"workspace": call.workspace}
        asked["user"] = _user(asked.get("user"))
        for names, refusal in () if question.ends_hold else self._refusals:
            if names.items() <= asked.items():
                return replace(refusal, meter=asked.get("meter"))
        return Decision(True, "ok", meter=asked.get("meter"))

    def _entitled(self, workspace: Id) -> Entitlements:
        decision = self._answer(requests.entitlements, workspace)
        if decision.error in ("invalid_request", "unknown_workspace", "unavailable"):
            return Entitlements(error=decision.error, message=decision.message)
        held = self._entitlements or Entitlements(check_workspace(workspace), "active")
        if decision.error in ("trial_expired", "subscription_required"):
            return replace(held, error=decision.error, message=decision.message)
        return held


class FakeGate(_Fake, Gate):
    """Allows every well-formed question until told to `refuse`, and lists them in `calls`."""

    def entitlements(self, workspace: Id) -> Entitlements:
        return self._entitled(workspace)

    def flush(self) -> bool:
        return True

    def close(self) -> None:
        pass

    def _ask(self, put: Callable[..., Request], *arguments: object) -> Decision:
        return self._answer(put, *arguments)


class AsyncFakeGate(_Fake, AsyncGate):
    """`FakeGate` for code that awaits."""

    async def entitlements(self, workspace: Id) -> Entitlements:
        return self._entitled(workspace)

    async def flush(self) -> bool:
        return True

    async def close(self) -> None:
        pass

    async def _ask(self, put: Callable[..., Request], *arguments: object) -> Decision:
        return self._answer(put, *arguments)
