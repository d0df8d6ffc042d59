"""The Stripe of `tallyd up --sandbox`: it follows tallyd's clock, saves itself and sends webhooks."""

import logging
import socket
import threading
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol, Self

import orjson

from .api_server import StripeServer, error_reply
from .pages import PATHS, PageActions, answer_page
from .server import Reply, Request
from .stripe_api.objects import Json
from .stripe_api.retries import Retries
from .stripe_api.state import State
from .stripe_api.times import DAY, seconds
from .stripe_api.wire import ApiError

SYNC_SECONDS = 0.5

log = logging.getLogger(__name__)


class Host(Protocol):
    """What the sandbox needs of the program that runs it. It calls these from its own threads."""

    def now(self) -> datetime: ...

    def save(self, state: bytes) -> None: ...

    def set_up_prices(self) -> None: ...


@dataclass(frozen=True)
class Endpoint:
    """Where webhooks go."""

    url: str
    secret: str
    events: Collection[str]


class Sandbox(StripeServer, Retries, PageActions):
    """A change is saved, with its events, before it is answered or any of them is sent."""

    def __init__(
        self,
        host: Host,
        listener: socket.socket,
        api_key: str,
        endpoint: Endpoint,
        saved: bytes | None,
    ) -> None:
        super().__init__(api_key, endpoint.secret, State.load(saved) if saved else None)
        self._host, self._listener, self._endpoint = host, listener, endpoint
        self._unsaved = False
        self._syncing, self._changed = threading.Lock(), threading.Event()
        self._syncer = threading.Thread(target=self._keep_in_sync, daemon=True)

    def _listen(self) -> socket.socket:
        return self._listener

    def __enter__(self) -> Self:
        super().__enter__()
        # The port may be another than last time.
        for kind in PATHS:
            for obj in self.state.objects[kind].values():
                self._link_page(obj)
        return self

    def start_syncing(self) -> None:
        self._syncer.start()

    def __exit__(self, *exc_info: object) -> None:
        super().__exit__(*exc_info)
        self._changed.set()
        if self._syncer.is_alive():
            self._syncer.join()

    def set_price(
        self,
        id: str,
        name: str,
        amount: int,
        currency: str,
        months: int | None,
        currencies: Mapping[str, int] | None = None,
    ) -> None:
        """Makes or replaces a price with an id of the caller's. Its subscribers keep their copy."""
        every = {"interval": "year"} if months == 12 else {"interval_count": months}
        with self.lock:
            had = self.state.currency_options.get(id, {})
            self.add_price(
                id, amount, currency=currency, product=f"prod_{id}", tax_behavior="exclusive"
            )
            options = {code: {"unit_amount": each} for code, each in (currencies or {}).items()}
            # Those who pay in a currency that the catalog has dropped go on doing so.
            self.state.currency_options[id] = had | options
            self._by_id[f"prod_{id}"] |= {"name": name, "active": True, "tax_code": "txcd_10000000"}
            if months:
                self._by_id[id]["recurring"] |= every
            else:
                self._by_id[id] |= {"recurring": None, "type": "one_time"}
            self._unsaved = True

    def sync(self) -> int:
        """Catches up with the catalog and the clock, and sends webhooks. Returns how many wait."""
        with self._syncing:
            self._host.set_up_prices()
            with self.lock:
                self._follow_clock()
                self._save()
                events = self.undelivered()
            for status in self.post_events(self._endpoint.url, events):
                self._unsaved = True
                if status != 200:  # the rest wait too, and so keep their order
                    break
            with self.lock:
                self._save()
                return len(self.state.undelivered)

    def _keep_in_sync(self) -> None:
        is_failing = False
        while not self._stopping.is_set():
            self._changed.clear()
            try:
                self.sync()
                is_failing = False
            except Exception as error:
                if not is_failing:
                    log.warning("The sandbox cannot catch up, and keeps trying: %r", error)
                is_failing = True
            self._changed.wait(SYNC_SECONDS)

    def _follow_clock(self) -> None:
        now = seconds(self._host.now())
        if self.state.now is None or now < self.now:
            self.now = now
        self.advance(now)

    def _save(self) -> None:
        if self._unsaved:
            self._forget_old()
            self._host.save(self.state.dump())
            self._unsaved = False

    def _forget_old(self) -> None:
        """Drops what the API no longer shows, since the whole state is saved at every change."""
        state, now = self.state, self.now
        for event in self.events:
            if self._aged_out(event, now) and event["id"] not in state.undelivered:
                del state.objects["event"][event["id"]]
        keys = state.idempotency_keys.items()
        state.idempotency_keys = {key: first for key, first in keys if now < first["at"] + DAY}
        for id in [id for id in state.invoice_lines if id.startswith("upcoming_")][:-100]:
            del state.invoice_lines[id]

    def _emit(self, type: str, obj: Json, previous: Json | None = None, **fields: object) -> Json:
        event = super()._emit(type, obj, previous, **fields)
        if type not in self._endpoint.events:
            self.state.undelivered.discard(event["id"])
        self._unsaved = True
        self._changed.set()
        return event

    def _add(self, obj: Json, event_type: str | None = None) -> Json:
        self._link_page(obj)
        return super()._add(obj, event_type)

    def _link_page(self, obj: Json) -> None:
        if path := PATHS.get(obj["object"]):
            url = f"{self.url}/{path}/{obj['id']}"
            if obj["object"] == "invoice":
                obj |= {"hosted_invoice_url": url, "invoice_pdf": None}
            elif obj["url"]:
                obj["url"] = url

    def exchange(self, request: Request) -> Reply | None:
        reply = super().exchange(request)
        # The sandbox's own routes answer once their webhooks are sent.
        if (
            request.method == "POST"
            and not request.path.startswith("/v1/")
            and reply
            and reply.status < 400
        ):
            try:
                waiting = self.sync()
            except Exception as error:
                return error_reply(
                    ApiError(f"The sandbox cannot catch up: {error}", 503, "api_error")
                )
            if request.path.startswith("/sandbox/"):
                return Reply.json({"undelivered": waiting})
        return reply

    def answer(self, request: Request) -> Reply:
        self._follow_clock()
        if request.path.startswith("/v1/"):
            reply = super().answer(request)
        elif request.path.startswith("/sandbox/"):
            reply = self._control(request)
        else:
            reply = answer_page(self, request)
        self._unsaved |= request.method != "GET" and request.path != "/sandbox/sync"
        self._save()
        return reply

    def _control(self, request: Request) -> Reply:
        """The routes behind `tallyd sandbox`. Their body names an account's customers."""
        if request.headers.get("authorization") != f"Bearer {self.api_key}":
            return error_reply(ApiError("Invalid API Key provided.", 401))
        try:
            match request.method, request.path.removeprefix("/sandbox/"):
                case "POST", "pay":
                    self._pay_what_is_open(orjson.loads(request.body)["customers"])
                case "POST", "decline":
                    body = orjson.loads(request.body)
                    for customer in body["customers"]:
                        self.set_card(customer, "declined" if body["enabled"] else "working")
                case "POST", "sync":
                    pass
                case _:
                    raise ApiError(f"Unrecognized request URL ({request.path}).", 404)
        except ApiError as error:
            return error_reply(error)
        return Reply.json({})

    def _pay_what_is_open(self, customers: list[str]) -> None:
        """Completes the newest open Checkout, or else pays the newest open invoice."""
        for kind, pay in (
            ("checkout.session", self.complete_checkout),
            ("invoice", self.pay_invoice),
        ):
            for obj in reversed(self.state.objects[kind].values()):
                if obj["customer"] in customers and obj["status"] == "open":
                    if self.card_of(obj["customer"]) == "declined":
                        raise ApiError(
                            "Your card was declined.", 402, "card_error", code="card_declined"
                        )
                    pay(obj)
                    return
        raise ApiError("There is no open Checkout or invoice.", 409, code="nothing_to_pay")
