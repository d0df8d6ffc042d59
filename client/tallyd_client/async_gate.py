"""The gate, for asyncio."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from datetime import datetime
from typing import Self, Unpack

from tallyd_client import requests
from tallyd_client.answers import Decision, Entitlements
from tallyd_client.base import BaseGate, Options, invalid_request
from tallyd_client.connection import REDIS_ERRORS, AsyncScriptRunner
from tallyd_client.events import Id, InvalidEvent, Quantity, new_id
from tallyd_client.holds import AsyncHold
from tallyd_client.replies import ASK_AGAIN
from tallyd_client.requests import TTL_SECONDS, Request


class AsyncGate(BaseGate):
    """The methods of `Gate`, awaited. `record` needs no await, though it takes one."""

    def __init__(self, url: str, **options: Unpack[Options]) -> None:
        super().__init__(url, **options)
        self._runner = AsyncScriptRunner(url, self._timeout)
        # Calls to `reserve` whose task was cancelled, and which Redis has yet to answer.
        self._abandoned: dict[asyncio.Task[Decision], tuple[str, str, str]] = {}

    async def check(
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
        return await self._request(
            requests.check, workspace, meter, feature, resource, count, quantity, user
        )

    async def consume(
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
        return await self._request(
            requests.consume, workspace, meter, quantity, id, at, user, metadata
        )

    async def reserve(
        self,
        workspace: Id,
        meter: str,
        quantity: Quantity,
        *,
        id: Id,
        ttl_seconds: int = TTL_SECONDS,
        user: Id | None = None,
    ) -> Decision:
        await self._wait_for_abandoned((str(workspace), meter, str(id)))
        return await self._request(
            requests.reserve, workspace, meter, quantity, id, ttl_seconds, user
        )

    async def settle(
        self,
        workspace: Id,
        meter: str,
        quantity: Quantity,
        *,
        id: Id,
        user: Id | None = None,
        metadata: Mapping[str, object] | None = None,
    ) -> Decision:
        return await self._request(requests.settle, workspace, meter, quantity, id, user, metadata)

    async def release(self, workspace: Id, meter: str, *, id: Id) -> Decision:
        return await self._request(requests.release, workspace, meter, id)

    @asynccontextmanager
    async def reserving(
        self,
        workspace: Id,
        meter: str,
        quantity: Quantity,
        *,
        id: Id | None = None,
        ttl_seconds: int = TTL_SECONDS,
        user: Id | None = None,
    ) -> AsyncIterator[AsyncHold]:
        id = new_id() if id is None else id
        await self._wait_for_abandoned(key := (str(workspace), meter, str(id)))
        # Redis may place the hold whether or not anyone waits, so the call outlives a cancelled task.
        reserve_task = asyncio.create_task(
            self._request(requests.reserve, workspace, meter, quantity, id, ttl_seconds, user)
        )
        try:
            decision = await asyncio.shield(reserve_task)
        except asyncio.CancelledError:
            self._abandoned[reserve_task] = key
            reserve_task.add_done_callback(self._release_abandoned)
            raise
        hold = AsyncHold(self, workspace, meter, id, user, decision)
        try:
            yield hold
        finally:
            if hold.is_open:
                await hold.release()

    async def rate_limit(self, workspace: Id, bucket: str) -> Decision:
        return await self._request(requests.rate_limit, workspace, bucket)

    async def entitlements(self, workspace: Id, *, user: Id | None = None) -> Entitlements:
        try:
            request = requests.entitlements(workspace, user)
        except InvalidEvent as error:
            return Entitlements(error="invalid_request", message=str(error))
        return self._to_entitlements(request, await self._send(request))

    async def flush(self) -> bool:
        await self._wait_for_abandoned()
        return await asyncio.to_thread(self._recorder.flush)

    async def close(self) -> None:
        await self._wait_for_abandoned()
        await asyncio.to_thread(self._recorder.close)
        await self._runner.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _release_abandoned(self, reserve_task: asyncio.Task[Decision]) -> None:
        key = self._abandoned.pop(reserve_task)
        if (
            reserve_task.cancelled()
            or reserve_task.result()
            or reserve_task.result().error == "unavailable"
        ):
            self._release_later(*key)

    async def _wait_for_abandoned(self, only: tuple[str, str, str] | None = None) -> None:
        """Waits until cancelled reserves' releases are queued: a later one would end a retry's hold."""
        loop = asyncio.get_running_loop()
        abandoned = self._abandoned.copy().items()
        if calls := [c for c, key in abandoned if only in (None, key) and c.get_loop() is loop]:
            await asyncio.wait(calls)

    async def _request(self, build: Callable[..., Request], *arguments: object) -> Decision:
        try:
            request = build(*arguments)
        except InvalidEvent as error:
            return invalid_request(error)
        try:
            return self._decide(request, await self._send(request))
        except asyncio.CancelledError:
            # A stream's task is cancelled when its reader leaves, and its usage must still count.
            if request.ends_hold:
                self._decide(request, None)
            raise

    async def _send(self, request: Request) -> str | None:
        if (call := self._script_call(request)) is None:
            return None
        try:
            text: str = ASK_AGAIN
            while text.startswith(ASK_AGAIN):
                text = await self._runner.run(*call)
        except REDIS_ERRORS as error:
            self._breaker.failed(error)
            return None
        self._breaker.succeeded()
        return text
