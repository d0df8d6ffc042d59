"""`Hold`, which `reserving` yields: a decision that can be settled or released."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from tallyd_client.answers import Decision
from tallyd_client.events import Id, Quantity

if TYPE_CHECKING:
    from tallyd_client.async_gate import AsyncGate
    from tallyd_client.gate import Gate


class _Hold:
    """A hold, with the fields of its decision, such as `error` and `http_status`."""

    def __init__(
        self, gate: Any, workspace: Id, meter: str, id: Id, user: Id | None, decision: Decision
    ) -> None:
        self._gate, self._target, self._user = gate, (workspace, meter), user
        self.id, self.decision, self.allowed = id, decision, decision.allowed
        self.is_open = decision.allowed

    def __bool__(self) -> bool:
        return self.allowed

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "decision"), name)

    def _ended(self, decision: Decision) -> Decision:
        self.is_open &= not decision.allowed
        return decision


class Hold(_Hold):
    _gate: "Gate"

    def settle(
        self, quantity: Quantity, *, metadata: Mapping[str, object] | None = None
    ) -> Decision:
        return self._ended(
            self._gate.settle(
                *self._target, quantity, id=self.id, user=self._user, metadata=metadata
            )
        )

    def release(self) -> Decision:
        return self._ended(self._gate.release(*self._target, id=self.id))


class AsyncHold(_Hold):
    _gate: "AsyncGate"

    async def settle(
        self, quantity: Quantity, *, metadata: Mapping[str, object] | None = None
    ) -> Decision:
        settled = await self._gate.settle(
            *self._target, quantity, id=self.id, user=self._user, metadata=metadata
        )
        return self._ended(settled)

    async def release(self) -> Decision:
        return self._ended(await self._gate.release(*self._target, id=self.id))
