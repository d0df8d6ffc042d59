"""The client of tallyd's HTTP API, on the standard library alone. Each method is one route."""

import asyncio
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Coroutine, Iterable, Mapping
from datetime import UTC, date, datetime
from decimal import Decimal
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from numbers import Integral
from typing import Any, Generic, Self, TypeVar
from urllib.parse import quote, urlencode, urlsplit
from uuid import UUID

from tallyd_client.events import Id, InvalidEvent, Quantity, check_name, check_whole, id_text

Json = dict[str, Any]
Answer = TypeVar("Answer")
# Long, because a change of plan waits for Stripe to charge the card.
TIMEOUT_SECONDS = 120.0


class ApiError(Exception):
    """tallyd refused the call. With no answer at all, it is 503 `unavailable`."""

    def __init__(self, status: int, error: str, message: str) -> None:
        super().__init__(status, error, message)
        self.status, self.error, self.message = status, error, message

    def __str__(self) -> str:
        return f"{self.status} {self.error}: {self.message}"


def segment(field: str, value: object) -> str:
    """An id as one segment of a path."""
    try:
        text = check_name(field, id_text(field, value))
    except InvalidEvent as error:
        raise ApiError(422, "invalid_request", f"{error}.") from None
    # A proxy would resolve these two, like a folder's.
    return "%2E" * len(text) if text in (".", "..") else quote(text, safe="")


def _json_default(value: object) -> object:
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat()
    if isinstance(value, date | UUID):
        return str(value)
    if isinstance(value, Decimal | Integral):
        return check_whole("a number", value)
    raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")


class Endpoint:
    """Sends HTTP requests, each on its own connection, so threads and forks share nothing."""

    def __init__(self, url: str, key: str, timeout: float) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username:
            raise ValueError("url must be tallyd's address, such as http://127.0.0.1:8400")
        if not (key := key.strip()) or not (key.isascii() and key.isprintable()):
            raise ValueError("key must be the value of TALLYD_API_KEY or TALLYD_ADMIN_KEY")
        self._connect = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        self._host, self._prefix, self._timeout = parts.netloc, parts.path.rstrip("/"), timeout
        self._headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}

    def call(self, method: str, path: str, fields: Mapping[str, object]) -> Json:
        """Sends a request. The fields are the query of a GET or DELETE, and otherwise the body."""
        try:
            body = json.dumps(fields, default=_json_default)
        except InvalidEvent as error:
            raise ApiError(422, "invalid_request", f"{error}.") from None
        if method in ("GET", "DELETE"):
            given = {name: value for name, value in json.loads(body).items() if value is not None}
            path, body = f"{path}?{urlencode(given)}" if given else path, ""
        connection = self._connect(self._host, timeout=self._timeout)
        try:
            connection.request(method, self._prefix + path, body or None, self._headers)
            response = connection.getresponse()
            return _read(response.status, response.read())
        except (OSError, HTTPException) as error:
            message = f"tallyd at {self._host} did not answer: {error}."
            raise ApiError(503, "unavailable", message) from error
        finally:
            connection.close()


def _read(status: int, body: bytes) -> Json:
    try:
        answer = json.loads(body)
    except ValueError:
        answer = None
    if isinstance(answer, dict):
        if status < 300:
            return answer
        if "error" in answer and "message" in answer:
            raise ApiError(status, answer["error"], answer["message"])
    message = (
        f"The response (status {status}) did not come from tallyd. Check the URL and any proxy."
    )
    raise ApiError(503, "unavailable", message)


class _Routes(ABC, Generic[Answer]):
    def __init__(self, url: str, key: str, *, timeout: float = TIMEOUT_SECONDS) -> None:
        self._endpoint = Endpoint(url, key, timeout)

    @classmethod
    def from_env(cls, *, timeout: float = TIMEOUT_SECONDS) -> Self:
        """From TALLYD_URL and TALLYD_API_KEY."""
        return cls(os.environ["TALLYD_URL"], os.environ["TALLYD_API_KEY"], timeout=timeout)

    @abstractmethod
    def request(self, method: str, path: str, /, **fields: object) -> Answer:
        """Calls any route. The fields are the query of a GET or DELETE, and otherwise the body."""

    def _on(self, account: Id, method: str, route: str = "", /, **fields: object) -> Answer:
        given = {name: value for name, value in fields.items() if value is not None}
        return self.request(method, f"/v1/accounts/{segment('account', account)}{route}", **given)

    def register(
        self,
        account: Id,
        email: str | None = None,
        workspaces: Iterable[Id] | None = None,
        *,
        name: str | None = None,
        locale: str | None = None,
        created_at: date | datetime | str | None = None,
        trial_ends_at: date | datetime | str | None = None,
        trial: bool | None = None,
        customer: str | None = None,
    ) -> Answer:
        """Creates or updates the account. Workspaces are added, and never removed.

        The last four count only when the account is created. `customer` needs the admin key.
        """
        # A string goes as it is, to be refused: as a list it would be a workspace per letter.
        if workspaces is not None and not isinstance(workspaces, str):
            workspaces = list(workspaces)
        return self._on(
            account,
            "PUT",
            email=email,
            workspaces=workspaces,
            name=name,
            locale=locale,
            created_at=created_at,
            trial_ends_at=trial_ends_at,
            trial=trial,
            customer=customer,
        )

    def account(self, account: Id) -> Answer:
        return self._on(account, "GET")

    def erase(self, account: Id) -> Answer:
        """Cancels the account's subscriptions, and removes its data for good."""
        return self._on(account, "DELETE")

    def add_workspace(self, account: Id, workspace: Id) -> Answer:
        return self._on(account, "PUT", f"/workspaces/{segment('workspace', workspace)}")

    def remove_workspace(self, account: Id, workspace: Id) -> Answer:
        return self._on(account, "DELETE", f"/workspaces/{segment('workspace', workspace)}")

    def start_trial(self, account: Id) -> Answer:
        return self._on(account, "POST", "/trial")

    def set_exemption(self, account: Id, meter: str, enabled: bool) -> Answer:
        """An exempt meter is counted, with no quota, caps or alerts. It still pays its `costs`."""
        return self._on(account, "PUT", f"/exemptions/{segment('meter', meter)}", enabled=enabled)

    def set_cap(
        self,
        account: Id,
        meter: str,
        limit: Quantity | None,
        *,
        per: str = "window",
        each: str = "account",
        who: Id | None = None,
        reason: str | None = None,
    ) -> Answer:
        """Sets an adjustable cap for `who`, or for the whole account. None removes the setting."""
        path = f"/v1/accounts/{segment('account', account)}/caps"
        cap = {"meter": meter, "per": per, "each": each, "who": who}
        return self.request("PUT", path, **cap, limit=limit, reason=reason)

    def cap_settings(
        self, account: Id, *, limit: int | None = None, offset: int | None = None
    ) -> Answer:
        return self._on(account, "GET", "/caps", limit=limit, offset=offset)

    def checkout(
        self,
        account: Id,
        plan: str | None = None,
        interval: str | None = None,
        *,
        pack: str | None = None,
        quantity: Quantity | None = None,
        success_url: str | None = None,
        cancel_url: str | None = None,
        metadata: Mapping[str, str] | None = None,
        currency: str | None = None,
        promotion_code: str | None = None,
    ) -> Answer:
        """Opens Checkout for a plan, or else a pack. Send the customer to the answer's `url`."""
        return self._on(
            account,
            "POST",
            "/checkout",
            plan=plan,
            interval=interval,
            pack=pack,
            quantity=quantity,
            success_url=success_url,
            cancel_url=cancel_url,
            metadata=dict(metadata) if metadata else None,
            currency=currency,
            promotion_code=promotion_code,
        )

    def portal(self, account: Id, return_url: str | None = None) -> Answer:
        """Opens the customer portal. Send the customer to the answer's `url`."""
        return self._on(account, "POST", "/portal", return_url=return_url)

    def change_plan(
        self,
        account: Id,
        plan: str | None = None,
        interval: str | None = None,
        *,
        quantity: Quantity | None = None,
        when: str | None = None,
    ) -> Answer:
        """Changes the plan, its seats or both: up at once, and down at the period's end.

        `when` is `now` or `period_end`, to choose the moment yourself.
        """
        choice = {"plan": plan, "interval": interval, "quantity": quantity, "when": when}
        return self._on(account, "POST", "/change-plan", **choice)

    def set_addon(self, account: Id, addon: str, quantity: Quantity) -> Answer:
        """Sets an add-on's quantity: more at once, and fewer at the period's end. 0 removes it."""
        return self._on(account, "PUT", f"/addons/{segment('addon', addon)}", quantity=quantity)

    def preview(
        self,
        account: Id,
        plan: str | None = None,
        interval: str | None = None,
        *,
        quantity: Quantity | None = None,
        addon: str | None = None,
        when: str | None = None,
    ) -> Answer:
        """What `change_plan` or `set_addon` would charge, now and at renewal, and what would fall."""
        choice = {"plan": plan, "interval": interval, "quantity": quantity, "addon": addon}
        return self._on(account, "POST", "/preview", **choice, when=when)

    def cancel(self, account: Id, *, immediately: bool = False) -> Answer:
        return self._on(account, "POST", "/cancel", immediately=immediately)

    def resume(self, account: Id) -> Answer:
        """Revokes a cancellation or a pending change of plan."""
        return self._on(account, "POST", "/resume")

    def usage_link(self, account: Id, expires_in: str | None = None) -> Answer:
        """The answer's `url` opens the account's usage page. `expires_in` is a span, as in `2h`."""
        return self._on(account, "POST", "/usage-link", expires_in=expires_in)

    def usage(
        self, account: Id, *, workspace: Id | None = None, rolling: str | None = None
    ) -> Answer:
        return self._on(account, "GET", "/usage", workspace=workspace, rolling=rolling)

    def usage_history(
        self,
        account: Id,
        period: str | None = None,
        *,
        start: date | datetime | str | None = None,
        end: date | datetime | str | None = None,
        limit: int | None = None,
        workspace: Id | None = None,
    ) -> Answer:
        span = {"start": start, "end": end, "limit": limit}
        return self._on(
            account, "GET", "/usage/history", period=period, workspace=workspace, **span
        )

    def usage_breakdown(
        self,
        account: Id,
        by: str | None = None,
        *,
        start: date | datetime | str | None = None,
        end: date | datetime | str | None = None,
        limit: int | None = None,
    ) -> Answer:
        return self._on(
            account, "GET", "/usage/breakdown", by=by, start=start, end=end, limit=limit
        )

    def packs(self, account: Id) -> Answer:
        """The account's packs, in the order in which they are used."""
        return self._on(account, "GET", "/packs")

    def give_pack(
        self,
        account: Id,
        pack: str,
        reason: str,
        *,
        id: Id | None = None,
        quantity: Quantity | None = None,
        expires_at: datetime | date | str | None = None,
    ) -> Answer:
        """Gives a pack. Needs the admin key. The same `id` again gives nothing more."""
        return self._on(
            account,
            "POST",
            "/packs",
            pack=pack,
            reason=reason,
            id=id,
            quantity=quantity,
            expires_at=expires_at,
        )

    def take_pack(self, account: Id, pack: str, reason: str, *, id: Id | None = None) -> Answer:
        """Takes back what is unspent of one gift, or of every gift of the pack. Needs the admin key."""
        return self._on(account, "POST", "/take-pack", pack=pack, reason=reason, id=id)

    def invoices(self, account: Id, *, limit: int | None = None) -> Answer:
        return self._on(account, "GET", "/invoices", limit=limit)

    def timeline(self, account: Id, *, limit: int | None = None) -> Answer:
        return self._on(account, "GET", "/timeline", limit=limit)

    def plans(self, *, currency: str | None = None) -> Answer:
        """The catalog, for a pricing page."""
        return self.request("GET", "/v1/plans", currency=currency)

    def revenue(self, *, currency: str | None = None, months: int | None = None) -> Answer:
        """The revenue report. Needs the admin key."""
        return self.request("GET", "/v1/revenue", currency=currency, months=months)


class Api(_Routes[Json]):
    """Each method returns its route's JSON, or raises `ApiError`. Safe across threads and forks."""

    def request(self, method: str, path: str, /, **fields: object) -> Json:
        return self._endpoint.call(method, path, fields)


class AsyncApi(_Routes[Coroutine[Any, Any, Json]]):
    """The methods of `Api`, awaited. Each call runs in a thread of the loop's default executor."""

    async def request(self, method: str, path: str, /, **fields: object) -> Json:
        return await asyncio.to_thread(self._endpoint.call, method, path, fields)
