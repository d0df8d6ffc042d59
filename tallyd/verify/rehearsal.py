"""What a story acts with: an account, its customer on a test clock, and Stripe's public API.

Test clocks: docs.stripe.com/billing/testing/test-clocks/api-advanced-usage. Cards: docs.stripe.com/testing.
"""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from time import monotonic
from typing import Any
from uuid import uuid4

from pydantic_core import to_jsonable_python

from billing.accounts.legacy_state import LegacyState
from billing.accounts.overview import show_account
from billing.catalog.model import Catalog
from billing.context import Context
from billing.errors import BillingError
from billing.imports.upsert import put_account
from billing.operations.clock import move_clock
from billing.operations.stripe_setup import Setup, set_up_stripe
from billing.purchases.checkout import checkout_url
from billing.retention.erasure import erase
from billing.stripe import reads
from billing.stripe.client import Stripe, StripeRefusal
from billing.stripe.fields import Json, part
from billing.stripe.models import INSTANCE_KEY, PRICE_ID
from billing.subscriptions.sync.accounts import link_account
from billing.subscriptions.sync.customers import customers_of
from billing.subscriptions.webhooks.processing import process_event

PAYS, DECLINES = "pm_card_visa", "pm_card_chargeCustomerFail"
NEEDS_AUTHENTICATION = "pm_card_authenticationRequired"
RETURN_URL = "https://example.com/"
# How long Stripe may take to list an event, and to advance a clock.
EVENT_SECONDS, CLOCK_SECONDS = 30.0, 180.0
_CLOCKS = "test_helpers/test_clocks"


class Mismatch(Exception):
    """A story's result is not the expected one. The message gives both."""


class Skipped(Exception):
    """A story cannot be tried. The message says why."""


class Interrupted(Exception):
    """The user has asked to stop."""


def same(what: str, expected: object, found: object) -> None:
    if expected != found:
        raise Mismatch(f"Expected {what} to be {expected!r}, but Stripe said {found!r}.")


class Rehearsal:
    def __init__(self, ctx: Context, stop: asyncio.Event) -> None:
        self.ctx, self._stop, self._stories = ctx, stop, 0
        self.name = str(ctx.settings.instance)
        # The present story's account, and the ids of its objects in Stripe.
        self.account = self.customer = self.subscription = self._clock = ""
        self._since = 0
        self._no_clock_reason = ""
        # By the path of an object that was made: how to delete or archive it.
        self._undo: dict[str, Callable[[], Awaitable[object]]] = {}
        self._setups: list[Setup] = []

    async def _request(self, method: str, path: str, **params: Any) -> Json:
        if method == "post":
            params["idempotency_key"] = f"tallyd-verify-{uuid4()}"
        answer = await self.ctx.service(Stripe).call_client(
            lambda client: client.raw_request_async(method, f"/v1/{path}", **params), slow=True
        )
        return part(answer.data)

    def _check_stop(self) -> None:
        if self._stop.is_set():
            raise Interrupted

    async def get(self, path: str, **params: Any) -> Json:
        self._check_stop()
        return await self._request("get", path, **params)

    async def post(self, path: str, **params: Any) -> Json:
        self._check_stop()
        return await self._request("post", path, **params)

    async def create(self, resource: str, **params: Any) -> Json:
        """Creates an object, such as a coupon, that is deleted at the end."""
        made = await self.post(resource, **params)
        self._delete_later(f"{resource}/{made['id']}")
        return made

    def _delete_later(self, path: str) -> None:
        self._undo[path] = partial(self._request, "delete", path)

    async def set_up(self, catalog: Catalog) -> None:
        """Runs `tallyd stripe setup`. What it makes is archived at the end."""
        await set_up_stripe(self.ctx, catalog, self._setups.append)

    async def begin_story(self) -> None:
        self._stories += 1
        self.account = f"{self.name}-{self._stories}"
        self.customer = self.subscription = self._clock = ""
        # The clock can go back only while there is no account.
        if not await self.ctx.pool.fetchval("SELECT true FROM tallyd.accounts LIMIT 1"):
            await move_clock(self.ctx, datetime.now(UTC))

    async def sign_up(self, *, trial: bool = False, locale: str | None = None) -> None:
        """Registers the account. It has no email address, so neither tallyd nor Stripe can write."""
        past = LegacyState(trial=trial)
        await put_account(self.ctx, self.account, None, None, name=None, locale=locale, past=past)

    async def add_customer(self) -> None:
        """Gives the account a customer with a working card, on a test clock if the key may have one."""
        on_clock, now = {}, int((await self.ctx.now()).timestamp())
        self._since = now
        if not self._no_clock_reason:
            try:
                clock = await self.create(_CLOCKS, frozen_time=now, name=self.account)
            except StripeRefusal as refusal:
                if refusal.http_status != 403:
                    raise
                self._no_clock_reason = f"The key may not use test clocks. {refusal.message}"
            else:
                self._clock, on_clock = clock["id"], {"test_clock": clock["id"]}
                # Events are dated by Stripe's real time.
                self._since = min(now, clock["created"])
        made = await self.create("customers", metadata={INSTANCE_KEY: self.name}, **on_clock)
        self.customer, self._since = made["id"], min(self._since, made["created"]) - 60
        await link_account(self.ctx, self.account, self.customer)
        await self.use_card(PAYS)

    async def use_card(self, card: str) -> None:
        method = await self.post(f"payment_methods/{card}/attach", customer=self.customer)
        default = {"default_payment_method": method["id"]}
        await self.post(f"customers/{self.customer}", invoice_settings=default)

    async def open_checkout(self, plan: str | None = None, **order: Any) -> Json:
        """The session that tallyd makes for an order."""
        url = await checkout_url(self.ctx, self.account, plan, success_url=RETURN_URL, **order)
        async with self.ctx.transaction() as tx:
            [self.customer] = await customers_of(tx, self.account)
        self._delete_later(f"customers/{self.customer}")
        sessions = await self.get("checkout/sessions", customer=self.customer, status="open")
        same("the open Checkout's link", [url], [each["url"] for each in sessions["data"]])
        session: Json = sessions["data"][0]
        return session

    async def subscribe(self, plan: str, quantity: int = 1, **params: Any) -> None:
        """Opens a Checkout, and makes the subscription that it would. The API cannot pay one."""
        await self.sign_up()
        await self.add_customer()
        await self.complete(await self.open_checkout(plan, quantity=quantity), quantity, **params)
        await self.expect(status="active")

    async def complete(self, session: Json, quantity: int = 1, **params: Any) -> None:
        """Expires a Checkout, and makes its subscription. A session does not show its trial."""
        await self.post(f"checkout/sessions/{session['id']}/expire")
        made = await self.post(
            "subscriptions",
            customer=self.customer,
            items=[{"price": session["metadata"][PRICE_ID], "quantity": quantity}],
            currency=session["currency"],
            metadata=session["metadata"],
            payment_behavior="error_if_incomplete",
            **params,
        )
        self.subscription = made["id"]

    async def pass_time(self, **span: float) -> None:
        """Lets time pass if there is a test clock. Stripe limits the updates at one frozen moment."""
        if self._clock:
            await self.advance_to(await self.ctx.now() + timedelta(**span))

    async def pass_period_end(self) -> None:
        """Advances past the period's end, and the hour for which Stripe keeps a renewal a draft."""
        [item, *_] = (await self.get(f"subscriptions/{self.subscription}"))["items"]["data"]
        end = datetime.fromtimestamp(item["current_period_end"], UTC)
        await self.advance_to(end + timedelta(minutes=5))
        await self.advance_to(end + timedelta(hours=3))

    async def advance_to(self, moment: datetime) -> None:
        """Advances Stripe's test clock, and then tallyd's. Without a test clock, skips the story."""
        if not self._clock:
            raise Skipped(self._no_clock_reason)
        path, deadline = f"{_CLOCKS}/{self._clock}", monotonic() + CLOCK_SECONDS
        clock = await self.post(f"{path}/advance", frozen_time=int(moment.timestamp()))
        while clock["status"] == "advancing" and monotonic() < deadline:
            clock = await self.get(path)
            await asyncio.sleep(clock["status"] == "advancing")
        if clock["status"] != "ready":
            raise Skipped(f"Stripe's test clock did not advance: its status is {clock['status']}.")
        if moment > await self.ctx.now() + timedelta(seconds=1):
            await move_clock(self.ctx, moment)

    async def invoices(self) -> list[Json]:
        """The customer's invoices in Stripe, newest first."""
        return list((await self.get("invoices", customer=self.customer, limit=100))["data"])

    async def paid(self) -> list[int]:
        """The amounts that Stripe has collected, oldest first."""
        return [
            each["amount_paid"] for each in (await self.invoices())[::-1] if each["amount_paid"]
        ]

    async def pay_open_invoice(self) -> None:
        await self.use_card(PAYS)
        [invoice] = [each for each in await self.invoices() if each["status"] == "open"]
        customer = await self.get(f"customers/{self.customer}")
        card = customer["invoice_settings"]["default_payment_method"]
        await self.post(f"invoices/{invoice['id']}/pay", payment_method=card)

    async def _apply_events(self) -> None:
        """Processes the story's events as webhooks, and none of the Stripe account's others."""
        listed = [event async for page in reads.events(self.ctx, self._since) for event in page]
        arrived = await reads.redis_micros(self.ctx)
        for event in reversed(listed):
            if event.ref.customer == self.customer:
                (await process_event(self.ctx, event, arrived)).or_raise()

    async def expect(self, **expected: object) -> None:
        """Applies events until the account has these values. `a__b` is the field b within a."""
        deadline = monotonic() + EVENT_SECONDS
        while True:
            self._check_stop()
            await self._apply_events()
            account = to_jsonable_python(await show_account(self.ctx, self.account))
            found = {name: _field(account, name) for name in expected}
            if found == expected:
                return
            if monotonic() >= deadline:
                break
            await asyncio.sleep(1)
        sub = await self.get(f"subscriptions/{self.subscription}", expand=["latest_invoice"])
        raise Mismatch(
            f"Expected the account to have {expected}, but it has {found}. Stripe said that "
            f"{sub['id']} is {sub['status']}, and its last invoice {sub['latest_invoice']['status']}."
        )

    async def end_story(self) -> None:
        """Deletes the story's objects, since Stripe limits test clocks, and erases its account."""
        for row in await self.ctx.pool.fetch("SELECT id FROM tallyd.customers"):
            self._delete_later(f"customers/{row['id']}")
        await self._run_undo()
        keyless = self.ctx.settings.model_copy(update={"stripe_secret_key": None})
        await erase(Context(keyless, self.ctx.pool, self.ctx.redis), self.account)

    async def clean_up(self) -> list[str]:
        """Deletes or archives all that the run made. Returns what is left, each with the reason."""
        steps = [step for setup in self._setups for step in setup.steps if step.id]
        paths = {
            "price": "prices",
            "product": "products",
            "portal": "billing_portal/configurations",
        }
        for step in steps:
            path = f"{paths[step.kind]}/{step.id}"
            self._undo[path] = partial(self._request, "post", path, active=False)
        return await self._run_undo()

    async def _run_undo(self) -> list[str]:
        left = []
        for path, undo in reversed(list(self._undo.items())):
            try:
                await undo()
            except BillingError as error:
                if not (isinstance(error, StripeRefusal) and error.http_status == 404):
                    left.append(f"{path} ({error.message})")
                    continue
            del self._undo[path]
        return left


def _field(account: Any, name: str) -> object:
    for key in name.split("__"):
        account = (account or {}).get(key)
    return account
