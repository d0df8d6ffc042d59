"""Parsing the replies of the gate's scripts into decisions and entitlements."""

import json
from dataclasses import dataclass, fields

from tallyd_client.answers import CapUsage, Decision, Entitlements, MeterUsage, from_seconds
from tallyd_client.requests import Request

_MESSAGES = {
    "quota_exceeded": "The quota for {r.meter!r} does not allow this: {r.used} of {r.limit} used.",
    "cap_exceeded": (
        "The cap on {r.meter!r} for each {each} per {per} does not allow this: "
        "{r.used} of {r.limit} used."
    ),
    "quota_withheld": (
        "The quota for {r.meter!r} is withheld, because a payment has failed. It returns once "
        "that is paid."
    ),
    "rate_limited": "Too many {q.bucket!r} requests: the limit is {r.limit} a minute.",
    "trial_expired": "The trial has ended. Choose a plan to continue.",
    "subscription_required": "This account has no plan. Choose one to continue.",
    "feature_not_in_plan": "The feature {q.feature!r} is not in this account's plan.",
    "limit_reached": "This account's plan limits {q.resource!r} to {r.limit}.",
    "unknown_workspace": "No account has the workspace {q.workspace!r}.",
    "unknown_meter": "The catalog has no meter {q.meter!r}.",
    "unknown_bucket": "No plan in the catalog has a rate limit {q.bucket!r}.",
    "unknown_resource": "No plan in the catalog has a limit {q.resource!r}.",
    "user_required": "This needs a user, since {q.meter!r} counts users or has a cap for each one.",
    "invalid_request": "Only a `sum` meter can be reserved and settled, and {q.meter!r} is not one.",
    "time_out_of_range": (
        "`at` is out of range. It is over an hour ahead; or in a window that closed "
        "over 31 days ago; or before the account existed or had this workspace; or in a "
        "trial whose usage a subscription has reset; or over 7 days past a cap's hour, day or "
        "week. Past usage can still be recorded."
    ),
    "id_reused": (
        "This id was already used on {q.meter!r}, with another quantity or user, or by another "
        "kind of call."
    ),
    "unavailable": "Billing is unavailable right now. Try again shortly.",
}
# Errors in the request itself, which stay errors when enforcement is off.
CALLER_ERRORS = frozenset(
    {
        "unknown_meter",
        "unknown_bucket",
        "unknown_resource",
        "user_required",
        "time_out_of_range",
        "id_reused",
        "invalid_request",
    }
)
BANDS = ("ok", "warning", "soft_limit", "hard_limit")
# The script ended as many expired holds as one call should, and there are more.
ASK_AGAIN = "ask_again"
# Remarks: a quota is 0 until a payment is made; a cap limits only the users who have a setting.
WITHHELD, USER_OPTIONAL = "withheld", "user_optional"


@dataclass(slots=True)
class Reply:
    """One line from Lua; an empty field is absent."""

    error: str = ""
    enforce: str = "1"
    now: str = "0"
    features: str = ""
    band: str = ""
    meter: str = ""
    used: str = ""
    limit: str = ""
    cap: str = ""
    resets: str = ""
    start: str = ""
    kind: str = ""
    # Of a gauge: the asking workspace's own part of `used`. Of a sum: a remark, if any.
    reading: str = ""
    held: str = ""
    # What could still be consumed, if that is not simply the limit less `used`.
    room: str = ""
    # Of a cap: "per:each:digest of the workspace or user".
    scope: str = ""
    # Set if the meter has costs or caps: how many of its units one of the asked meter takes.
    weight: str = ""
    account: str = ""


# In a line. The account's id, which comes last, may hold more.
_SEPARATORS = len(fields(Reply)) - 1


def read(line: str) -> Reply:
    return Reply(*line.split("|", _SEPARATORS))


def head(text: str) -> Reply:
    """Parses a reply's first line."""
    return read(text.partition("\n")[0])


def slot_fields(line: str) -> tuple[str, str, str]:
    """A line's meter, start and scope, for less than a `Reply` costs."""
    values = line.split("|")
    return values[5], values[10], values[15]


def meter_lines(entitlements: str) -> list[str]:
    return entitlements.split("\n")[3:]


def decision(request: Request, reply: Reply) -> Decision:
    answer = Decision(
        True,
        reply.band or None,
        meter=reply.meter or None,
        used=int(reply.used) if reply.used else None,
        limit=int(reply.limit) if reply.limit else None,
        resets_at=from_seconds(reply.resets) if reply.resets else None,
        is_rate_limit=request.kind == "rate_limit",
        held=int(reply.held or 0),
        room=int(reply.room) if reply.room else None,
    )
    if not reply.error:
        return answer
    per, each, _ = (reply.scope or "::").split(":")
    is_withheld = reply.reading == WITHHELD and reply.error == "quota_exceeded"
    template = _MESSAGES[
        "cap_exceeded" if per else "quota_withheld" if is_withheld else reply.error
    ]
    message = template.format(q=request, r=reply, per=per, each=each)
    if answer.held and reply.error == "quota_exceeded":
        message += f" Another {answer.held} are reserved."
    if request.ends_hold and reply.error != "unavailable":
        answer.warning = message
        return answer
    if reply.enforce == "0" and reply.error not in CALLER_ERRORS:
        answer.warning = f"Allowed because enforcement is off. {message}"
        return answer
    answer.allowed, answer.error, answer.message = False, reply.error, message
    answer.refused_by = {"per": per, "each": each} if per else None
    if answer.held and _fits_once_released(request, reply):
        answer.retry_after = 1
    elif reply.resets and not is_withheld:
        answer.retry_after = max(int(reply.resets) - int(reply.now), 1)
    elif reply.error == "quota_exceeded":
        answer.retry_after = 3600  # No reset frees a gauge or a withheld quota.
    elif reply.error == "unavailable":
        answer.retry_after = 1
    return answer


def _fits_once_released(request: Request, reply: Reply) -> bool:
    needed = int(getattr(request.arguments, "quantity", "") or 1) * int(reply.weight or 1)
    return int(reply.used) + needed <= int(reply.cap or 0)


def _allowances(values: dict[str, int | str]) -> dict[str, int | None]:
    return {name: value if isinstance(value, int) else None for name, value in values.items()}


def _cap_usage(cap: Reply) -> CapUsage:
    per, each, _ = cap.scope.split(":")
    limit = int(cap.limit) if cap.limit else None
    return CapUsage(cap.meter, per, each, int(cap.used), limit, from_seconds(cap.resets))


def entitlements(request: Request, text: str, warning: str | None = None) -> Entitlements:
    reply, rest = head(text), text.split("\n")[1:]
    message = _MESSAGES[reply.error].format(q=request, r=reply) if reply.error else None
    if not rest:
        return Entitlements(error=reply.error, message=message, warning=warning)
    summary, allowances_json, *lines = rest
    status, plan, trial_ends, start, end = summary.split("|")
    allowances = json.loads(allowances_json)
    bounds = [read(line) for line in lines]
    return Entitlements(
        account=reply.account,
        status=status,
        plan=plan or None,
        trial_ends_at=from_seconds(trial_ends) if trial_ends else None,
        window_start=from_seconds(start),
        window_end=from_seconds(end),
        features=reply.features.split(",") if reply.features else [],
        limits=_allowances(allowances["limits"]),
        rate_limits=_allowances(allowances["rates"]),
        meters={
            meter.meter: MeterUsage(
                int(meter.used),
                int(meter.limit) if meter.limit else None,
                meter.band,
                int(meter.held or 0),
            )
            for meter in bounds
            if not meter.scope
        },
        caps=[_cap_usage(cap) for cap in bounds if cap.scope],
        error=reply.error or None,
        message=message,
        warning=warning,
    )
