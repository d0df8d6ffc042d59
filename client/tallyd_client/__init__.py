"""All that an app imports from tallyd. `tallyd_client.testing` has a gate for the app's tests."""

from tallyd_client.answers import CapUsage, Decision, Entitlements, MeterUsage
from tallyd_client.api import Api, ApiError, AsyncApi
from tallyd_client.async_gate import AsyncGate
from tallyd_client.gate import Gate
from tallyd_client.holds import AsyncHold, Hold

__all__ = [
    "Api",
    "ApiError",
    "AsyncApi",
    "AsyncGate",
    "AsyncHold",
    "CapUsage",
    "Decision",
    "Entitlements",
    "Gate",
    "Hold",
    "MeterUsage",
]
