"""The app and Stripe as senders: each tries again until it is acknowledged."""

import random
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from functools import cache, partial
from time import monotonic
from typing import Any, TypeVar

import httpx
import orjson

from chaos.model import Event, Json
from chaos.rig.environment import Environment, iso
from chaos.rig.processes import Stuck
from chaos.workload.usage import Traffic

T = TypeVar("T")

BATCH, CONSUMERS = 1000, 3
_iso = cache(iso)


class Sender:
    def __init__(self, env: Environment, pool: Executor, rng: random.Random) -> None:
        self._env, self._pool, self._rng = env, pool, rng
        self._delivered: list[Json] = []
        self._began = self._seconds = 0.0
        self._counting = threading.Lock()
        self.counts: Counter[str] = Counter()

    def send(
        self, traffic: Traffic, webhooks: list[Json], seconds: float = 0
    ) -> tuple[list[Event], list[Event]]:
        """Sends the traffic over `seconds`. Returns what the gate allowed, and what it refused."""
        self._began, self._seconds = monotonic(), seconds
        rng, submit = self._rng, self._pool.submit
        self._delivered = self._delivered[-len(webhooks) :] + webhooks
        deliveries = webhooks + rng.choices(self._delivered, k=len(webhooks) // 5)
        rng.shuffle(deliveries)
        others = [
            submit(self._post, traffic.posted),
            submit(self._record, traffic.recorded),
            submit(self._deliver, deliveries),
            submit(self.register, traffic.new_workspaces),
        ]
        # Neighbours are of one account, so the threads race for the same cap.
        shares = [submit(self._consume, traffic.consumed[n::CONSUMERS]) for n in range(CONSUMERS)]
        allowed = [event for share in shares for event in share.result()]
        for future in others:
            future.result()
        refused = list(set(traffic.consumed) - set(allowed))
        self.counts.update(
            posted=len(traffic.posted),
            recorded=len(traffic.recorded),
            consumed=len(allowed),
            refused_at_a_cap=len(refused),
            webhook_deliveries=len(deliveries),
        )
        return allowed, refused

    def request(self, client: httpx.Client, method: str, path: str, body: object = None) -> Any:
        content = None if body is None else orjson.dumps(body)

        def attempt() -> httpx.Response | None:
            with suppress(httpx.TransportError):
                if (response := client.request(method, path, content=content)).status_code != 503:
                    return response
            return None

        response = self._insist(f"{method} {path}", attempt)
        if not response.is_success:
            raise Stuck(f"{method} {path} answered {response.status_code}: {response.text[:500]}")
        return response.json()

    def register(self, workspaces: list[str]) -> None:
        for [workspace] in self._paced(workspaces, 1):
            path = f"/v1/accounts/{workspace.partition('.')[0]}/workspaces/{workspace}"
            self.request(self._env.api, "PUT", path)

    def _insist(self, what: str, attempt: Callable[[], T | None]) -> T:
        if result := attempt():
            return result
        with self._counting:
            self.counts["calls_tried_again"] += 1
        return self._env.deadline.until(what, attempt)

    def _paced(self, items: list[T], size: int) -> Iterator[list[T]]:
        for start in range(0, len(items), size):
            due = self._began + self._seconds * start / len(items)
            self._env.deadline.pause(due - monotonic(), "traffic to be sent")
            yield items[start : start + size]

    def _post(self, events: list[Event]) -> None:
        for batch in self._paced(events, min(BATCH, len(events) // 20 + 1)):
            body = [event._asdict() | {"at": _iso(event.at)} for event in batch]
            answer = self.request(self._env.receiver, "POST", "/v1/usage", body)
            if answer["rejected"]:
                raise Stuck(f"Good usage was rejected: {answer['rejected'][0]}")

    def _record(self, events: list[Event]) -> None:
        gate = self._env.gate
        for batch in self._paced(events, min(BATCH, len(events) // 20 + 1)):
            for id, workspace, meter, quantity, at, user in batch:
                gate.record(workspace, meter, quantity, id=id, at=_iso(at), user=user)
            self._insist("the gate to flush", gate.flush)

    def _consume(self, events: list[Event]) -> list[Event]:
        allowed = []
        for n, [event] in enumerate(self._paced(events, 1)):
            if self._allows(event):
                allowed.append(event)
                if n % 10 == 0 and not self._allows(event):
                    raise Stuck(f"The gate allowed {event}, and refused its repeat.")
        return allowed

    def _allows(self, event: Event) -> bool:
        id, workspace, meter, quantity, at, user = event

        def attempt() -> str | None:
            error = self._env.gate.consume(
                workspace, meter, quantity, id=id, at=_iso(at), user=user
            ).error
            # A timeout may have counted, so the same id is asked again.
            return None if error == "unavailable" else error or "allowed"

        if (answer := self._insist("the gate", attempt)) not in ("allowed", "quota_exceeded"):
            raise Stuck(f"The gate answered {answer} to {event}.")
        return answer == "allowed"

    def _deliver(self, events: list[Json]) -> None:
        url = str(self._env.receiver.base_url.join("/webhooks/stripe"))

        def attempt(event: Json) -> bool:
            [status] = self._env.stripe.deliver(url, [event])
            if status not in (200, 503, None):
                raise Stuck(f"The receiver answered {status} to a webhook.")
            return bool(status == 200)

        for [event] in self._paced(events, 1):
            self._insist("the receiver to take a webhook", partial(attempt, event))
