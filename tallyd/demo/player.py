"""Playing the story to a running tallyd over HTTP, and reading back what it made of each day."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

import httpx

from billing.accounts.overview import AccountView, TimelineEntry
from billing.context import Context
from billing.errors import BillingError
from billing.notices.outbox import list_emails
from billing.operations.clock import move_clock
from tallyd.demo.story import (
    DAYS,
    STORY,
    Act,
    LosesCard,
    PaysWithNewCard,
    SignsUp,
    Subscribes,
    Upgrades,
    Uses,
    usage_events,
)
from tallyd.instance import shared_variables
from worker.status import wait_until_idle

WAIT_SECONDS = 60


@dataclass(frozen=True)
class Line:
    account: str
    source: Literal["timeline", "usage", "mail", "gate"]
    kind: str
    text: str


@dataclass(frozen=True)
class Day:
    day: int
    at: datetime
    lines: list[Line]


def client_of(ctx: Context) -> httpx.AsyncClient:
    key = shared_variables(ctx.settings)["TALLYD_ADMIN_KEY"]
    return httpx.AsyncClient(
        base_url=ctx.settings.own_url,
        headers={"Authorization": f"Bearer {key}"},
        timeout=WAIT_SECONDS,
    )


class Player:
    def __init__(self, ctx: Context, http: httpx.AsyncClient) -> None:
        self._ctx, self._http = ctx, http
        # So that the story ends at present, and a demo that is kept shows today's date.
        self._start = datetime.now(UTC).replace(microsecond=0) - timedelta(days=DAYS)
        self._seen: set[object] = set()
        self._refusals: dict[str, str | None] = {}

    async def days(self) -> AsyncIterator[Day]:
        for day, acts in STORY.items():
            # Ever shorter of whole days, so that no act races a renewal or the end of a trial or window.
            early = timedelta(minutes=30 + day / 2 if day else 0)
            now = await move_clock(self._ctx, self._start + timedelta(days=day) - early)
            lines = []
            for act in acts:
                if isinstance(act, PaysWithNewCard):
                    # The failures and their emails are told before the payment that ends them.
                    await wait_until_idle(self._ctx, WAIT_SECONDS)
                    lines += await self._take_new_lines(act.shop.id)
                await self._perform(act, day)
            await wait_until_idle(self._ctx, WAIT_SECONDS)
            users = {act.shop.id for act in acts if isinstance(act, Uses)}
            for account in await self.accounts():
                lines += _usage(account) if account.id in users else []
                lines += await self._take_new_lines(account.id)
                lines += await self._take_gate_change(account)
            yield Day(day, now, lines)

    async def accounts(self) -> list[AccountView]:
        return [AccountView(**row) for row in (await self._call("GET", "/v1/accounts"))["rows"]]

    async def _call(self, method: str, path: str, **options: Any) -> Any:
        response = await self._http.request(method, path, **options)
        if response.is_error or response.json().get("rejected"):
            raise BillingError("demo_failed", f"{method} {path} was answered: {response.text}")
        return response.json()

    async def _perform(self, act: Act, day: int) -> None:
        match act:
            case SignsUp(shop):
                account = {"email": shop.email, "name": shop.name, "workspaces": shop.workspaces}
                await self._call("PUT", f"/v1/accounts/{shop.id}", json=account)
            case Uses():
                await self._call("POST", "/v1/usage", json=[*usage_events(act, self._start, day)])
            case Subscribes(shop, plan):
                await self._call("POST", f"/v1/accounts/{shop.id}/checkout", json={"plan": plan})
                await self._call("POST", f"/sandbox/accounts/{shop.id}/pay")
            case Upgrades(shop, plan):
                await self._call("POST", f"/v1/accounts/{shop.id}/change-plan", json={"plan": plan})
            case LosesCard(shop):
                await self._call("POST", f"/sandbox/accounts/{shop.id}/decline")
            case PaysWithNewCard(shop):
                customer = f"/sandbox/accounts/{shop.id}"
                await self._call("POST", f"{customer}/decline", json={"enabled": False})
                await self._call("POST", f"{customer}/pay")

    async def _take_new_lines(self, account: str) -> list[Line]:
        rows = (await self._call("GET", f"/v1/accounts/{account}/timeline"))["rows"]
        known: dict[object, Line] = {
            (account, place): Line(account, "timeline", entry.kind, entry.message)
            for place, entry in enumerate(TimelineEntry(**row) for row in rows)
        }
        for mail in reversed(await list_emails(self._ctx, account)):
            known[mail.id] = Line(account, "mail", mail.kind, mail.subject or mail.kind)
        news = [line for key, line in known.items() if key not in self._seen]
        self._seen.update(known)
        return news

    async def _take_gate_change(self, account: AccountView) -> list[Line]:
        """The gate's decision for the account, if it has changed since the last call."""
        response = await self._http.post("/v1/check", json={"workspace": account.workspaces[0]})
        decision = response.json()
        if (refusal := decision["error"]) == self._refusals.get(account.id):
            return []
        self._refusals[account.id] = refusal
        said = f"{refusal}: {decision['message']}" if refusal else "allowed again"
        return [Line(account.id, "gate", refusal or "allowed", f"{response.status_code} {said}")]


def _usage(account: AccountView) -> list[Line]:
    return [
        Line(account.id, "usage", quota.status, f"{quota.used:,} of {quota.limit:,} {meter}")
        for meter, quota in account.meters.items()
    ]
