"""The gate's requests: each call's arguments, validated and in the form that its script takes."""

import json
from dataclasses import dataclass
from json.encoder import encode_basestring as quoted
from typing import NamedTuple

from tallyd_client.events import (
    Event,
    InvalidEvent,
    check_identifier,
    check_metadata,
    check_name,
    check_time,
    check_whole,
    check_workspace,
    encode,
    new_id,
)

TTL_SECONDS = 300
MAX_TTL_SECONDS = 86_400


class CallerOptions(NamedTuple):
    """The calling gate's options, which every script takes first."""

    enforce: str
    limit_rates: str
    # What its fallback has allowed and not sent yet, as ";slot=units...".
    unsent: str


class Check(NamedTuple):
    workspace: str
    meter: str
    feature: str
    resource: str
    wanted: str
    quantity: str
    user: str


class Consume(NamedTuple):
    workspace: str
    meter: str
    quantity: str
    id: str
    # Empty for an id of our own making, which Redis need not remember.
    may_repeat: str
    at: str
    user: str
    # The event as the stream holds it.
    json: str

    @property
    def event(self) -> Event:
        return Event(*json.loads(self.json)[0])


class Reserve(NamedTuple):
    workspace: str
    meter: str
    quantity: str
    id: str
    ttl: str
    user: str
    # Here and in a settle: the time of a call that Redis could not take then.
    at: str = ""


class Settle(NamedTuple):
    workspace: str
    meter: str
    quantity: str
    id: str
    user: str
    metadata: str
    at: str = ""

    @property
    def event(self) -> Event:
        rest = None, self.user or None, self.metadata or None
        return Event(self.workspace, self.meter, int(self.quantity), self.id, *rest)


class Release(NamedTuple):
    workspace: str
    meter: str
    id: str


class RateLimit(NamedTuple):
    workspace: str
    bucket: str


class GetEntitlements(NamedTuple):
    workspace: str
    user: str


Arguments = Check | Consume | Reserve | Settle | Release | RateLimit | GetEntitlements
# By the name of their script, which finds them in `ask`. An empty text is an absent one.
ARGUMENTS: dict[str, type[Arguments]] = {
    "check": Check,
    "consume": Consume,
    "reserve": Reserve,
    "settle": Settle,
    "release": Release,
    "rate_limit": RateLimit,
    "entitlements": GetEntitlements,
}


@dataclass(slots=True)
class Request:
    kind: str
    workspace: str
    arguments: Arguments
    meter: str = ""
    feature: str = ""
    resource: str = ""
    bucket: str = ""

    @property
    def event(self) -> Event | None:
        return self.arguments.event if isinstance(self.arguments, Consume | Settle) else None

    @property
    def ends_hold(self) -> bool:
        return self.kind in ("settle", "release")

    def dated(self, micros: int) -> Arguments:
        """The arguments with their time filled in, for a replay."""
        args = self.arguments
        if isinstance(args, Consume) and not args.at:
            return args._replace(at=str(micros), json=encode([args.event._replace(at=micros)]))
        return args._replace(at=str(micros)) if isinstance(args, Reserve | Settle) else args


def _optional(field: str, value: object) -> str:
    return "" if value is None else check_name(field, value)


def _user(value: object) -> str:
    return "" if value is None or value == "" else check_identifier("user", value)


def _amount(value: object) -> str:
    if value is None:
        raise InvalidEvent("quantity is required")
    if (units := check_whole("quantity", value)) < 0:
        raise InvalidEvent(f"quantity must not be negative, got {units}")
    return str(units)


def check(
    workspace: object,
    meter: object,
    feature: object,
    resource: object,
    count: object,
    quantity: object,
    user: object,
) -> Request:
    if quantity is not None and meter is None:
        raise InvalidEvent("quantity needs a meter")
    if (resource is None) != (count is None):
        raise InvalidEvent("resource and count go together: count is the total after the change")
    names = (
        _optional("meter", meter),
        _optional("feature", feature),
        _optional("resource", resource),
    )
    if "," in names[1]:
        raise InvalidEvent(f"feature must be one name, not {feature!r}")
    wanted = "" if count is None else str(check_whole("count", count))
    units = "" if quantity is None else str(check_whole("quantity", quantity))
    workspace = check_workspace(workspace)
    args = Check(workspace, *names, wanted, units, _user(user))
    return Request("check", workspace, args, *names)


def consume(
    workspace: object,
    meter: object,
    quantity: object,
    id: object,
    at: object,
    user: object,
    metadata: object,
) -> Request:
    """Validates and encodes in one pass: `make_event` and `encode` would add 4% to the call."""
    workspace, meter = check_workspace(workspace), check_name("meter", meter)
    units = "1" if quantity is None else str(check_whole("quantity", quantity))
    event_id = new_id() if id is None else check_identifier("id", id)
    micros = "" if at is None else str(check_time(at))
    who = "" if user is None or user == "" else check_identifier("user", user)
    data = None if metadata is None else check_metadata(metadata)
    entry = (
        f"[[{quoted(workspace)},{quoted(meter)},{units},{quoted(event_id)},{micros or 'null'},"
        f"{quoted(who) if who else 'null'},{quoted(data) if data else 'null'}]]"
    )
    may_repeat = "" if id is None else "1"
    args = Consume(workspace, meter, units, event_id, may_repeat, micros, who, entry)
    return Request("consume", workspace, args, meter)


def reserve(
    workspace: object,
    meter: object,
    quantity: object,
    id: object,
    ttl_seconds: object,
    user: object,
) -> Request:
    ttl = TTL_SECONDS if ttl_seconds is None else check_whole("ttl_seconds", ttl_seconds)
    if not 0 < ttl <= MAX_TTL_SECONDS:
        raise InvalidEvent(f"ttl_seconds must be from 1 to {MAX_TTL_SECONDS}, not {ttl}")
    workspace, meter = check_workspace(workspace), check_name("meter", meter)
    units, hold = _amount(quantity), check_identifier("id", id)
    args = Reserve(workspace, meter, units, hold, str(ttl), _user(user))
    return Request("reserve", workspace, args, meter)


def settle(
    workspace: object, meter: object, quantity: object, id: object, user: object, metadata: object
) -> Request:
    workspace, meter = check_workspace(workspace), check_name("meter", meter)
    try:
        data = None if metadata is None else check_metadata(metadata)
    except InvalidEvent as error:
        # The work has been done, and metadata is not worth the usage.
        data = check_metadata({"metadata_left_out": str(error)})
    units, hold = _amount(quantity), check_identifier("id", id)
    args = Settle(workspace, meter, units, hold, _user(user), data or "")
    return Request("settle", workspace, args, meter)


def release(workspace: object, meter: object, id: object) -> Request:
    workspace, meter = check_workspace(workspace), check_name("meter", meter)
    args = Release(workspace, meter, check_identifier("id", id))
    return Request("release", workspace, args, meter)


def rate_limit(workspace: object, bucket: object) -> Request:
    bucket, workspace = check_name("bucket", bucket), check_workspace(workspace)
    return Request("rate_limit", workspace, RateLimit(workspace, bucket), bucket=bucket)


def entitlements(workspace: object, user: object = None) -> Request:
    workspace = check_workspace(workspace)
    return Request("entitlements", workspace, GetEntitlements(workspace, _user(user)))
