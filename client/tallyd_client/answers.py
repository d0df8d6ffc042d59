"""The gate's results: `Decision` and `Entitlements`."""

from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

_HTTP_STATUS = {
    None: 200,
    "quota_exceeded": 429,
    "rate_limited": 429,
    "trial_expired": 403,
    "subscription_required": 403,
    "feature_not_in_plan": 403,
    "limit_reached": 403,
    "unknown_workspace": 404,
    "id_reused": 409,
    "unavailable": 503,
}


def _iso(moment: datetime | None) -> str | None:
    return None if moment is None else moment.isoformat().replace("+00:00", "Z")


@dataclass(slots=True)
class Decision:
    """May the request go ahead? The figures are as they stand after the call."""

    allowed: bool
    status: str | None = None
    error: str | None = None
    message: str | None = None
    meter: str | None = None
    used: int | None = None
    limit: int | None = None
    resets_at: datetime | None = None
    retry_after: int | None = None
    warning: str | None = None
    is_rate_limit: bool = field(default=False, repr=False)
    # Reserved, and not part of `used`.
    held: int = 0
    # The `per` and `each` of the cap that refused. The figures are then that cap's.
    refused_by: dict[str, str] | None = None
    # `remaining`, where holds, costs or caps have a say in it.
    room: int | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.allowed

    @property
    def remaining(self) -> int | None:
        """How much of the meter could still be consumed now, without grace. None is unlimited."""
        if self.room is not None or self.limit is None:
            return self.room
        return max(self.limit - (self.used or 0), 0)

    @property
    def http_status(self) -> int:
        """The status for the app to pass on; 422 is a mistake in the request."""
        return _HTTP_STATUS.get(self.error, 422)

    @property
    def headers(self) -> dict[str, str]:
        headers = {}
        if self.is_rate_limit and self.resets_at is not None:
            headers["X-RateLimit-Limit"] = str(self.limit)
            headers["X-RateLimit-Remaining"] = str(self.remaining)
            headers["X-RateLimit-Reset"] = str(int(self.resets_at.timestamp()))
        if self.retry_after is not None:
            headers["Retry-After"] = str(self.retry_after)
        return headers

    def to_dict(self) -> dict[str, Any]:
        """The decision as the HTTP API gives it."""
        return {
            "allowed": self.allowed,
            "status": self.status,
            "error": self.error,
            "message": self.message,
            "meter": self.meter,
            "used": self.used,
            "held": self.held,
            "limit": self.limit,
            "remaining": self.remaining,
            "resets_at": _iso(self.resets_at),
            "refused_by": self.refused_by,
            "warning": self.warning,
        }


@dataclass(frozen=True, slots=True)
class MeterUsage:
    used: int
    limit: int | None
    status: str
    held: int = 0


@dataclass(frozen=True, slots=True)
class CapUsage:
    """A cap as it stands for the account, the workspace or the user that was asked about."""

    meter: str
    per: str
    each: str
    used: int
    limit: int | None
    resets_at: datetime


@dataclass(frozen=True, slots=True)
class Entitlements:
    """What a workspace's account may do. With `error` set it may do nothing; None is unlimited."""

    account: str | None = None
    status: str | None = None
    plan: str | None = None
    trial_ends_at: datetime | None = None
    window_start: datetime | None = None
    window_end: datetime | None = None
    features: list[str] = field(default_factory=list)
    limits: dict[str, int | None] = field(default_factory=dict)
    rate_limits: dict[str, int | None] = field(default_factory=dict)
    meters: dict[str, MeterUsage] = field(default_factory=dict)
    error: str | None = None
    message: str | None = None
    warning: str | None = None
    caps: list[CapUsage] = field(default_factory=list)

    @property
    def http_status(self) -> int:
        return 200 if self.account else _HTTP_STATUS.get(self.error, 422)

    def to_dict(self) -> dict[str, Any]:
        return {
            "account": self.account,
            "status": self.status,
            "plan": self.plan,
            "trial_ends_at": _iso(self.trial_ends_at),
            "window": {"start": _iso(self.window_start), "end": _iso(self.window_end)},
            "features": self.features,
            "limits": self.limits,
            "rate_limits": self.rate_limits,
            "meters": {
                name: {"used": meter.used, "limit": meter.limit, "status": meter.status}
                for name, meter in self.meters.items()
            },
            "held": {name: meter.held for name, meter in self.meters.items() if meter.held},
            "caps": [asdict(cap) | {"resets_at": _iso(cap.resets_at)} for cap in self.caps],
            "error": self.error,
            "message": self.message,
            "warning": self.warning,
        }


@lru_cache(4096)
def from_seconds(seconds: str | int) -> datetime:
    return datetime.fromtimestamp(int(seconds), UTC)
