"""The gate, for code that blocks. Safe across threads and forks."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from typing import Self, Unpack

from tallyd_client import requests
from tallyd_client.answers import Decision, Entitlements
from tallyd_client.base import BaseGate, Options, invalid_request
from tallyd_client.connection import REDIS_ERRORS, ScriptRunner
from tallyd_client.events import Id, InvalidEvent, Quantity, new_id
from tallyd_client.holds import Hold
from tallyd_client.replies import ASK_AGAIN
from tallyd_client.requests import TTL_SECONDS, Request


class Gate(BaseGate):
    """The gate: each call is one script in Redis. None raises: a fault is a decision too."""

    def __init__(self, url: str, **options: Unpack[Options]) -> None:
        super().__init__(url, **options)
        self._runner = ScriptRunner(url, self._timeout)

    def check(
        self,
        workspace: Id,
        meter: str | None = None,
        feature: str | None = None,
        *,
        resource: str | None = None,
        count: Quantity | None = None,
        quantity: Quantity | None = None,
        user: Id | None = None,
    ) -> Decision:
        """Checks access, and counts nothing. With `quantity`: would so much of the meter fit?

        With `resource`: may the account have `count` of it, such as seats?
        """
        return self._request(
            requests.check, workspace, meter, feature, resource, count, quantity, user
        )

    def consume(
        self,
        workspace: Id,
        meter: str,
        quantity: Quantity = 1,
        *,
        id: Id | None = None,
        at: datetime | str | None = None,
        user: Id | None = None,
        metadata: Mapping[str, object] | None = None,
    ) -> Decision:
        """Counts the usage if all of it fits. The same `id` again is allowed and counted once."""
        return self._request(requests.consume, workspace, meter, quantity, id, at, user, metadata)

    def reserve(
        self,
        workspace: Id,
        meter: str,
        quantity: Quantity,
        *,
        id: Id,
        ttl_seconds: int = TTL_SECONDS,
        user: Id | None = None,
    ) -> Decision:
        """Holds the units if they fit, until `settle`, `release` or the end of `ttl_seconds`."""
        return self._request(requests.reserve, workspace, meter, quantity, id, ttl_seconds, user)

    def settle(
        self,
        workspace: Id,
        meter: str,
        quantity: Quantity,
        *,
        id: Id,
        user: Id | None = None,
        metadata: Mapping[str, object] | None = None,
    ) -> Decision:
        """Ends the hold and counts the real amount, once. It needs no hold, and no room."""
        return self._request(requests.settle, workspace, meter, quantity, id, user, metadata)

    def release(self, workspace: Id, meter: str, *, id: Id) -> Decision:
        """Ends the hold, and counts nothing."""
        return self._request(requests.release, workspace, meter, id)

    @contextmanager
    def reserving(
        self,
        workspace: Id,
        meter: str,
        quantity: Quantity,
        *,
        id: Id | None = None,
        ttl_seconds: int = TTL_SECONDS,
        user: Id | None = None,
    ) -> Iterator[Hold]:
        """`reserve`, with a hold that is released at the end of the block unless it was settled."""
        id = new_id() if id is None else id
        try:
            decision = self.reserve(
                workspace, meter, quantity, id=id, ttl_seconds=ttl_seconds, user=user
            )
        except BaseException:
            # An interrupt, such as a signal's or gevent's timeout, can come after Redis has the call.
            self._release_later(workspace, meter, id)
            raise
        hold = Hold(self, workspace, meter, id, user, decision)
        try:
            yield hold
        finally:
            if hold.is_open:
                hold.release()

    def rate_limit(self, workspace: Id, bucket: str) -> Decision:
        """Counts one request against the workspace's limit per minute."""
        return self._request(requests.rate_limit, workspace, bucket)

    def entitlements(self, workspace: Id, *, user: Id | None = None) -> Entitlements:
        """The plan, features, limits and live usage of the account, with the caps of this `user`."""
        try:
            request = requests.entitlements(workspace, user)
        except InvalidEvent as error:
            return Entitlements(error="invalid_request", message=str(error))
        return self._to_entitlements(request, self._send(request))

    def flush(self) -> bool:
        """Sends what `record` has buffered; false if Redis did not take it all."""
        return self._recorder.flush()

    def close(self) -> None:
        """Sends what `record` has buffered, and disconnects."""
        self._recorder.close()
        self._runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _request(self, build: Callable[..., Request], *arguments: object) -> Decision:
        try:
            request = build(*arguments)
        except InvalidEvent as error:
            return invalid_request(error)
        return self._decide(request, self._send(request))

    def _send(self, request: Request) -> str | None:
        if (call := self._script_call(request)) is None:
            return None
        try:
            while (text := self._runner.run(*call)) and text.startswith(ASK_AGAIN):
                pass
        except REDIS_ERRORS as error:
            self._breaker.failed(error)
            return None
        self._breaker.succeeded()
        return text
