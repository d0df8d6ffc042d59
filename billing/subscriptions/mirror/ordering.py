"""Ordering a subscription's payloads. Which is the latest depends on the set, never on arrival."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from datetime import UTC, datetime

from pydantic import TypeAdapter

from billing.stripe.models import ENDED, EPOCH, LIFE_CYCLE, Subscription

# Bounds the row's size. Stripe does not change one subscription this often.
MAX_PER_SECOND = 32
_FIELDS = [field.name for field in fields(Subscription)]


@dataclass(frozen=True, slots=True)
class Version:
    event: str
    second: int
    state: Subscription
    # The state that `previous_attributes` describes.
    before: Subscription | None = None
    is_creation: bool = False

    @property
    def past_due_at(self) -> datetime | None:
        """The version's time, if it shows that Stripe was chasing a payment."""
        statuses = {state.status for state in (self.state, self.before) if state}
        return (
            datetime.fromtimestamp(self.second, UTC) if statuses & {"past_due", "unpaid"} else None
        )


VERSIONS = TypeAdapter(list[Version])


def _direction(version: Version) -> tuple[datetime, int, str]:
    state = version.state
    return state.current_period_end or EPOCH, LIFE_CYCLE.index(state.status), version.event


def _has_ended(version: Version) -> bool:
    return version.state.status in ENDED


def _newest_second(versions: Sequence[Version]) -> list[Version]:
    if len(versions) < 2:
        return list(versions)
    newest = max((version.second for version in versions), default=0)
    return sorted((v for v in versions if v.second == newest), key=_direction)[-MAX_PER_SECOND:]


def _before(versions: Sequence[Version], newest: Sequence[Version]) -> list[Version]:
    return _newest_second([version for version in versions if version.second < newest[0].second])


def prune_versions(
    versions: Sequence[Version], names_a_plan: Callable[[Version], bool]
) -> list[Version]:
    """The versions that can still decide the state or the plan, whatever else arrives."""
    if len(versions) == 1:
        return list(versions)
    newest = _newest_second(versions)
    kept = (
        *newest,
        *_before(versions, newest),
        *_newest_second([version for version in versions if _has_ended(version)]),
        *_newest_second([version for version in versions if names_a_plan(version)]),
    )
    return list({version.event: version for version in kept}.values())


def latest_version(versions: Sequence[Version]) -> Version:
    """The latest version: an end if there is one, else by the second, and within it by the chain."""
    versions = [version for version in versions if _has_ended(version)] or versions
    newest = _newest_second(versions)
    if len(newest) == 1:
        return newest[0]
    creations = [version for version in newest if version.is_creation]
    changes = [version for version in newest if not version.is_creation]
    earlier = creations or _before(versions, newest)
    return _end_of_chain(
        changes or creations, latest_version(earlier).state if changes and earlier else None
    )


def _end_of_chain(versions: Sequence[Version], start: Subscription | None) -> Version:
    """The last change within one second: its state is entered more often than it is left."""
    known = [version.state for version in versions] + ([start] if start else [])
    entered: Counter[Subscription] = Counter()
    left: Counter[Subscription] = Counter()
    for version in versions:
        if version.before and version.before != version.state:
            entered[version.state] += 1
            left[_origin(version.before, version.state, known)] += 1
    if start and left[start]:
        entered[start] += 1
    for version in versions:
        if version.state != start and not entered[version.state] and not left[version.state]:
            entered[version.state] = 1
    return max(
        versions, key=lambda v: (entered[v.state] - left[v.state], not left[v.state], _direction(v))
    )


def _origin(before: Subscription, after: Subscription, known: list[Subscription]) -> Subscription:
    """The known state nearest to `before`, since `previous_attributes` can leave fields out."""
    if before in known:
        return before
    changed = _differing(before, after)
    fitting = (state for state in known if not changed & _differing(before, state))
    return min(fitting, key=lambda state: len(_differing(before, state)), default=before)


def _differing(one: Subscription, other: Subscription) -> set[str]:
    return {name for name in _FIELDS if getattr(one, name) != getattr(other, name)}
