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
    """A call to a fake gate. `workspace` is always text, and `arguments` leaves out any None."""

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
        self._abandoned: dict[Any, Any] = {}

    @classmethod
    def from_url(cls, url: str, **options: Unpack[Options]) -> Self:
        """A fake gate, so that the class can stand in for the real one. Ignores its arguments."""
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
        """Refuses the calls that name all that is given here. The newest refusal wins.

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
            self._log_call("record", make_event, workspace, meter, quantity, id, at, user, metadata)
        return Recorded()

    def _release_later(self, workspace: Id, meter: str, id: Id) -> None:
        self._answer(requests.release, workspace, meter, id)

    def _log_call(self, method: str, takes: Callable[..., object], *arguments: object) -> Call:
        named = inspect.signature(takes).bind(*arguments).arguments
        workspace = check_workspace(named.pop("workspace"))
        call = Call(method, workspace, {k: v for k, v in named.items() if v is not None})
        self.calls.append(call)
        return call

    def _answer(self, build: Callable[..., Request], *arguments: object) -> Decision:
        try:
            request = build(*arguments)
        except InvalidEvent as error:
            return invalid_request(error)
        call = self._log_call(build.__name__, build, *arguments)
        args = call.arguments | {"workspace": call.workspace}
        args["user"] = _user(args.get("user"))
        for names, refusal in () if request.ends_hold else self._refusals:
            if names.items() <= args.items():
                return replace(refusal, meter=args.get("meter"))
        return Decision(True, "ok", meter=args.get("meter"))

    def _fake_entitlements(self, workspace: Id, user: Id | None) -> Entitlements:
        decision = self._answer(requests.entitlements, workspace, user)
        if decision.error in ("invalid_request", "unknown_workspace", "unavailable"):
            return Entitlements(error=decision.error, message=decision.message)
        entitlements = self._entitlements or Entitlements(check_workspace(workspace), "active")
        if _user(user) is None and entitlements.caps:
            caps = [cap for cap in entitlements.caps if cap.each != "user"]
            entitlements = replace(entitlements, caps=caps)
        if decision.error in ("trial_expired", "subscription_required"):
            return replace(entitlements, error=decision.error, message=decision.message)
        return entitlements


class FakeGate(_Fake, Gate):
    """Allows every well-formed call until told to `refuse`, and lists them in `calls`."""

    def entitlements(self, workspace: Id, *, user: Id | None = None) -> Entitlements:
        return self._fake_entitlements(workspace, user)

    def flush(self) -> bool:
        return True

    def close(self) -> None:
        pass

    def _request(self, build: Callable[..., Request], *arguments: object) -> Decision:
        return self._answer(build, *arguments)


class AsyncFakeGate(_Fake, AsyncGate):
    """`FakeGate` for code that awaits."""

    async def entitlements(self, workspace: Id, *, user: Id | None = None) -> Entitlements:
        return self._fake_entitlements(workspace, user)

    async def flush(self) -> bool:
        return True

    async def close(self) -> None:
        pass

    async def _request(self, build: Callable[..., Request], *arguments: object) -> Decision:
        return self._answer(build, *arguments)
